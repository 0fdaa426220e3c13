"""Regress the outcome on each imputation's scores, and pool."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.response import case_control_shift
from misfit_bayes.display import Block
from misfit_bayes.errors import InputError, check_choice, warn
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.numerics.chisquare import weighted_chisquare_tail
from misfit_bayes.parallel import one_blas_thread
from misfit_bayes.pooling.effects import NOT_CONVERGED, Interval, mark
from misfit_bayes.pooling.imputations import Imputations, count_components
from misfit_bayes.pooling.prediction import N_SAMPLES, Predictor, PredictorSamples, even_normals
from misfit_bayes.pooling.regression import Outcome
from misfit_bayes.pooling.rubin import HypothesisTest, PooledEstimates


@dataclass(repr=False, eq=False)
class Pooled(Predictor):
    """The pooled regression on the first few components. Its beta estimates the true one's projection on them.

    `rubin` holds the coefficients: for each linear predictor, the intercept (but for survival), the covariates
    and the scores, with covariates and scores centred. `baseline` is `Outcome.breslow`, averaged.
    """

    imputations: Imputations
    n_components: int
    rubin: PooledEstimates
    dispersion: float
    baseline: np.ndarray | None
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        source = self.imputations
        self.data, self.response, self.basis = source.data, source.response, source.basis
        self.converged, self.prevalence = source.converged, source.prevalence

    @cached_property
    def _projection(self) -> np.ndarray:
        return self.imputations.projection(self.n_components)

    @property
    def _positions(self) -> np.ndarray:
        """Where each coefficient is in `rubin`, (predictor, term)."""
        n_predictors = len(self.response.levels) - 1 if self.family == "categorical" else 1
        return np.arange(len(self.rubin.names)).reshape(n_predictors, -1)

    def _weights(self, weights: np.ndarray) -> np.ndarray:
        """Functionals of beta as functionals of the coefficients, (predictor, group, row, coefficient)."""
        on_scores = weights.reshape(*weights.shape[:2], -1) @ self._projection
        selectors = np.eye(len(self.rubin.names))[self._positions[:, -on_scores.shape[-1] :]]
        return on_scores @ selectors[:, None]

    def _interval(self, weights: np.ndarray, prob: float, simultaneous: bool) -> Interval:
        weights = self._weights(weights)
        pooled = self.rubin.combine(weights, prob)
        estimate, sd = pooled["estimate"], pooled["sd"]
        if not simultaneous:
            return Interval(estimate, sd, pooled["lower"], pooled["upper"])
        scaled = weights @ self._root / np.maximum(sd, 1e-300)[..., None]
        normal = np.quantile(np.abs(scaled @ even_normals(len(self._root)).T).max(axis=2), prob, axis=-1)
        margin = sd * special.stdtrit(pooled["df"], np.maximum(special.ndtr(normal), (1 + prob) / 2)[..., None])
        return Interval(estimate, sd, estimate - margin, estimate + margin)

    def _monte_carlo(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        pooled = self.rubin.combine(self._weights(weights))
        return {"mcse": pooled["mcse"], "fmi": pooled["fmi"]}

    @cached_property
    def _root(self) -> np.ndarray:
        scale = np.sqrt(np.diag(self.rubin.total))
        return scale[:, None] * covariance_root(self.rubin.total / np.outer(scale, scale))

    @property
    def table(self) -> pd.DataFrame:
        """The intercept, the covariates' effects and the scores' coefficients, as in `PooledEstimates.table`.

        The intercept is the alpha of g(E Y) = alpha + gamma'w + integral of beta X, with nothing centred.
        """
        positions, change = self._positions, np.eye(len(self.rubin.names))
        if self.family != "survival":
            centres = np.r_[self.data.covariates.mean(axis=0), self.imputations.mean.ravel() @ self._projection]
            change[positions[:, :1], positions[:, 1:]] = -centres
        estimates = self.rubin.estimates @ change.T
        estimates[:, 0] += case_control_shift(self.response, self.prevalence)
        uncentred = replace(self.rubin, estimates=estimates, within=change @ self.rubin.within @ change.T)
        return mark(uncentred.table, self.converged)

    def test(self, method: str = "wald", curve: str | None = None) -> HypothesisTest:
        """Test beta = 0 from the pooled coefficients. Neither test is calibrated; `association_test` is.

        Parameters
        ----------
        method
            "wald", the pooled Wald test D1; or "norm", the paper's test of the integral of beta squared.
        curve
            Test this curve's beta alone.
        """
        check_choice("method", method, ("wald", "norm"))
        names = self.data.schema.curves
        chosen = slice(None) if curve is None else [names.index(check_choice("curve", curve, names))]
        positions = self._positions[:, -self._projection.shape[1] :].reshape(-1, len(names), self.n_components)[
            :, chosen
        ]
        index = positions.ravel()
        if method == "wald":
            result = self.rubin.test(index.tolist())
        else:
            sizes = np.sqrt(self.imputations.eigenvalues[chosen, :1])  # Curves may differ in their units.
            scale = np.broadcast_to(sizes / sizes[0], positions.shape).ravel()
            statistic = float(((self.rubin.estimate[index] * scale) ** 2).sum())
            weights = np.linalg.eigvalsh(self.rubin.total[np.ix_(index, index)] * np.outer(scale, scale))
            result = HypothesisTest("Squared-norm test", statistic, weighted_chisquare_tail(statistic, weights))
        notes = tuple(filter(None, (NOT_CONVERGED * (not self.converged), self.imputations.test_caution)))
        for note in notes:
            warn(note)
        return replace(result, notes=notes)

    def _interval_caveat(self, interval: str) -> str:
        source = self.imputations
        # The residuals of outcome-blind means hold the curves' uncertainty; those of conditional means don't.
        return "the uncertainty of the curves" * (source.means_only and (interval == "mean" or source.used_outcome))

    def _predictor_samples(self, new: Curves) -> PredictorSamples:
        mean, covariance = self.imputations.blind(new, self._projection)
        n_scores, n_coefficients = mean.shape[1], len(self._root)
        normals = even_normals(n_scores + n_coefficients, skip=2)
        coefficients = (self.rubin.estimate + normals[:, n_scores:] @ self._root.T)[:, self._positions]
        intercept = np.ones((new.n_subjects, int(self.family != "survival")))
        centred = [
            new.covariates - self.data.covariates.mean(axis=0),
            mean - self.imputations.mean.ravel() @ self._projection,
        ]
        eta = np.hstack([intercept, *centred]) @ coefficients.transpose(0, 2, 1)
        if not self.imputations.means_only:  # A regression on predicted scores has absorbed their error already.
            root = covariance_root(covariance)
            eta += np.einsum(
                "sqi,nij,sj->snq", coefficients[..., -n_scores:], root, normals[:, :n_scores], optimize=True
            )
        if new.exposure is not None:
            eta += np.log(new.exposure)[:, None]
        return PredictorSamples(eta, np.full(N_SAMPLES, self.dispersion))

    def _cumulative_hazard(self, followup: np.ndarray) -> np.ndarray:
        # Taken as independent of the coefficients, which is nearly so with centred predictors.
        assert self.baseline is not None
        times, hazard, variance = self.baseline
        at = np.searchsorted(times, followup, side="right")
        return np.r_[0, hazard][at] * np.exp(even_normals(1, skip=1) * np.r_[0, np.sqrt(variance) / hazard][at])

    def _summary(self) -> list[Block]:
        source = self.imputations
        how = (
            "one imputation of conditional means" if source.means_only else f"Rubin's rules over {source.n} imputations"
        )
        return [
            f"Regression on {self.n_components} components: {how}, from {source.source}",
            *[NOT_CONVERGED] * (not self.converged),
            self.response.note,
            *self._effects_summary(),
            self.table[["estimate", "sd", "lower", "upper", "df", "fmi", "mcse"]].reset_index(),
            *source.association()._summary(),
            *source.notes,
            *self.notes,
        ]


@one_blas_thread()
def _pool_imputations(imputations: Imputations, n_components: float) -> Pooled:
    data, count = imputations.data, count_components(n_components, imputations.eigenvalues)
    if count > imputations.components.shape[2]:
        raise InputError(
            f"Only {imputations.components.shape[2]} components were imputed. Ask for fewer, or impute more."
        )
    if imputations.n < 2 and not imputations.means_only:
        raise InputError("Rubin's rules need at least 2 imputations, to measure the variance between them.")
    outcome, projection = Outcome.of(data, imputations.response), imputations.projection(count)
    covariates, centre = data.covariates - data.covariates.mean(axis=0), imputations.mean.ravel() @ projection
    fits, baselines = [], []
    for m in range(imputations.n):
        design = outcome.design(covariates, imputations.draw(m).reshape(data.n_subjects, -1) @ projection - centre)
        fits.append(outcome.fit(design))
        if outcome.family == "survival":
            baselines.append(outcome.breslow(design @ fits[-1].coefficients[0]))
    names = ["intercept"] * (outcome.family != "survival") + [
        *data.covariate_names,
        *imputations.score_names(count),
    ]
    if outcome.family == "categorical":
        names = [f"{level}: {name}" for level in imputations.response.levels[1:] for name in names]
    rubin = PooledEstimates(
        np.array([fit.coefficients.ravel() for fit in fits]),
        np.mean([fit.covariance for fit in fits], axis=0),
        float((outcome.y.sum() if outcome.family == "survival" else len(outcome.y)) - design.shape[1]),
        tuple(names),
    )
    rubin = replace(rubin, df_complete=max(rubin.df_complete, 1.0))
    notes = []
    if separated := sum(fit.separated for fit in fits):
        notes.append(
            f"Separation: in {separated} of {len(fits)} imputations the scores predict the outcome perfectly, so these "
            "estimates and intervals mean little. Use fewer components, or the joint model's posterior."
        )
        warn(notes[-1])
    dispersion = float(np.mean([fit.dispersion for fit in fits]))
    return Pooled(
        imputations, count, rubin, dispersion, np.mean(baselines, axis=0) if baselines else None, tuple(notes)
    )


@overload
def pool(imputations: Imputations, *, n_components: float = ...) -> Pooled: ...
@overload
def pool(
    imputations: ArrayLike,
    covariances: ArrayLike,
    *,
    df_complete: float | None = ...,
    names: Sequence[str] | None = ...,
) -> PooledEstimates: ...
def pool(
    imputations: Any,
    covariances: Any = None,
    *,
    n_components: float = 2,
    df_complete: float | None = None,
    names: Sequence[str] | None = None,
) -> Pooled | PooledEstimates:
    """Pool by Rubin's rules.

    Parameters
    ----------
    imputations
        `Imputations`, on whose scores the outcome is then regressed. Or the estimates from an analysis of
        your own, (imputation,) or (imputation, parameter).
    covariances
        With your own estimates: their variances, or covariances (imputation, parameter, parameter).
    n_components
        With `Imputations`: the number of components of each curve, or the share of variance to reach.
    df_complete, names
        With your own estimates: the residual df of one analysis (by default infinite), and the parameters' names.

    Examples
    --------
    >>> pool([13, 14, 15, 16, 17], [3, 4, 5, 6, 7]).table[["estimate", "total", "df"]].round(3).values
    array([[15.   ,  8.   , 28.444]])
    """
    if isinstance(imputations, Imputations):
        if covariances is not None or df_complete is not None or names is not None:
            raise InputError("With Imputations, the only option is n_components=, given by name.")
        return _pool_imputations(imputations, n_components)
    if covariances is None:
        raise InputError("pool takes the result of fit.impute(), or estimates together with their covariances.")
    return PooledEstimates.from_arrays(imputations, covariances, df_complete, names)
