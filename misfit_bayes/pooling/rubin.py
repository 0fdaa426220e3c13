"""Rubin's rules, for any estimates and their covariances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from misfit_bayes.display import Block, Summarised
from misfit_bayes.errors import InputError
from misfit_bayes.pooling.fitted import degrees_of_freedom, estimates_of
from misfit_bayes.results.hypothesis import HypothesisTest


@dataclass(frozen=True, repr=False, eq=False)
class PooledEstimates(Summarised):
    """Estimates (imputation, parameter) and the mean of their covariances, pooled.

    The total covariance is within + (1 + 1/m) between. Degrees of freedom follow Barnard and Rubin (1999).
    """

    estimates: np.ndarray
    within: np.ndarray
    df_complete: float
    names: tuple[str, ...]

    @classmethod
    def from_arrays(
        cls,
        estimates: ArrayLike,
        covariances: ArrayLike,
        df_complete: float | None,
        names: Sequence[str] | None,
    ) -> "PooledEstimates":
        if names is None and isinstance(estimates, pd.DataFrame):
            names = list(map(str, estimates.columns))
        try:
            values, spreads = np.array(estimates, dtype=float, ndmin=1), np.array(covariances, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            raise InputError(
                "Estimates and covariances must be arrays of numbers, with a row per imputation."
            ) from None
        if len(values) < 2:
            raise InputError("Rubin's rules need at least 2 imputations, to measure the variance between them.")
        values, shape = values.reshape(len(values), -1), spreads.shape
        m, k = values.shape
        if k == 1 and spreads.size == m:
            spreads = spreads.reshape(m, 1, 1)
        if spreads.shape != (m, k, k) or (names is not None and len(names) != k):
            raise InputError(
                f"{m} estimates of {k} parameters need covariances of shape {(m, k, k)}, and {k} names; got {shape}."
            )
        if not (np.isfinite(values).all() and np.isfinite(spreads).all() and (np.einsum("mkk->mk", spreads) > 0).all()):
            raise InputError("Estimates must be finite and variances positive. Look for an analysis that failed.")
        if df_complete is not None and not df_complete > 0:
            raise InputError(f"df_complete must be positive, or None for a large sample; got {df_complete!r}.")
        labels = tuple(names or (f"parameter_{j + 1}" for j in range(k)))
        return cls(values, spreads.mean(axis=0), np.inf if df_complete is None else df_complete, labels)

    @classmethod
    def from_results(
        cls, results: Sequence[Any], df_complete: float | None, names: Sequence[str] | None
    ) -> "PooledEstimates":
        """From fitted statsmodels results. The complete-data df are by default their own."""
        tables, covariances = zip(*map(estimates_of, results), strict=True)
        if not all(table.index.equals(tables[0].index) for table in tables):
            raise InputError("The results have different parameters. Fit the same model to each completed table.")
        if df_complete is None:
            df_complete = min(map(degrees_of_freedom, results))
        return cls.from_arrays(np.array(tables), covariances, df_complete, names or list(tables[0].index))

    @property
    def estimate(self) -> np.ndarray:
        return self.estimates.mean(axis=0)

    @cached_property
    def between(self) -> np.ndarray:
        deviations = self.estimates - self.estimate
        return deviations.T @ deviations / max(len(deviations) - 1, 1)

    @property
    def total(self) -> np.ndarray:
        return self.within + (1 + 1 / len(self.estimates)) * self.between

    def about(self, estimate: np.ndarray) -> "PooledEstimates":
        """The same spread around another estimate, with the distance between the two added to the variance."""
        gap = estimate - self.estimate
        return replace(self, estimates=self.estimates + gap, within=self.within + np.outer(gap, gap))

    def combine(self, weights: np.ndarray, prob: float = 0.95) -> dict[str, np.ndarray]:
        """Pool each linear combination of the parameters in the rows of `weights`."""
        m, estimate = len(self.estimates), weights @ self.estimate
        within, between = (np.maximum(((weights @ v) * weights).sum(axis=-1), 0) for v in (self.within, self.between))
        total = within + (1 + 1 / m) * between
        riv = (total - within) / np.maximum(within, 1e-300)
        missing = np.maximum(riv / (1 + riv), 1e-4)  # The floor is that of R's mice.
        df = (m - 1) / missing**2 if m > 1 else np.full(estimate.shape, self.df_complete)
        if m > 1 and np.isfinite(self.df_complete):
            observed = (self.df_complete + 1) / (self.df_complete + 3) * self.df_complete * (1 - missing)
            df = df * observed / (df + observed)
        sd = np.sqrt(total)
        margin = sd * special.stdtrit(df, (1 + prob) / 2)
        return {
            "estimate": estimate,
            "sd": sd,
            "lower": estimate - margin,
            "upper": estimate + margin,
            "df": df,
            "pvalue": 2 * special.stdtr(df, -np.abs(estimate) / np.maximum(sd, 1e-300)),
            "fmi": (riv + 2 / (df + 3)) / (riv + 1) if m > 1 else np.full(estimate.shape, np.nan),
            "mcse": np.sqrt(between / m),
            "riv": riv,
            "within": within,
            "between": between,
            "total": total,
        }

    @property
    def table(self) -> pd.DataFrame:
        """A row per parameter, with a 95% interval.

        `fmi` is the fraction of missing information, `riv` the relative increase in variance, and `mcse` the
        Monte Carlo error of the estimate from using finitely many imputations.
        """
        return pd.DataFrame(self.combine(np.eye(len(self.names))), index=pd.Index(self.names, name="term"))

    def test(self, terms: Sequence[int] | None = None) -> HypothesisTest:
        """The pooled Wald test D1 that these parameters (by position; by default all) are zero.

        The denominator df are those of Li, Raghunathan and Rubin (1991), or of Reiter (2007) in a small sample.
        """
        index = np.arange(len(self.names)) if terms is None else np.asarray(terms)
        m, k, scale = len(self.estimates), len(index), np.sqrt(np.diag(self.within)[index])
        within, between = (v[np.ix_(index, index)] / np.outer(scale, scale) for v in (self.within, self.between))
        estimate = self.estimate[index] / scale
        riv = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
        statistic = estimate @ np.linalg.solve(within, estimate) / (k * (1 + riv))
        df = _d1_df(max(riv, 1e-100), k, m, self.df_complete) if m > 1 else self.df_complete
        pvalue = special.fdtrc(k, df, statistic) if df < 1e12 else special.chdtrc(k, k * statistic)
        return HypothesisTest("Pooled Wald test (D1)", float(statistic), float(pvalue), (k, float(df)))

    def _summary(self) -> list[Block]:
        return [f"Rubin's rules over {len(self.estimates)} imputations", self.table.loc[:, :"mcse"].reset_index()]


def _d1_df(riv: float, k: int, m: int, df_complete: float) -> float:
    t = k * (m - 1)
    if t <= 4:
        return min(t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2, df_complete)
    large = 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    if np.isinf(df_complete):
        return large
    a, complete = riv * t / (t - 2), (df_complete + 1) / (df_complete + 3) * df_complete
    c1, c2 = complete - 2 * (1 + a), complete - 4 * (1 + a)
    if c2 <= 0:  # Reiter's expansion tends to 4 here, and fails beyond.
        return min(4.0, df_complete)
    terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
