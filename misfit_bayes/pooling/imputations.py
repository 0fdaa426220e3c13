"""Completed data sets, from either estimator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.bends import Bends
from misfit_bayes.data.covariates import completed
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block, Summarised, counted
from misfit_bayes.errors import MAX_COMPONENTS, InputError, check_count, warn
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import Basis
from misfit_bayes.results.hypothesis import HypothesisTest
from misfit_bayes.results.labels import mark, time_grid, warning_unless, with_curves


def check_components(n_components: object) -> None:
    """A number of components, or a share of variance."""
    if not (isinstance(n_components, Real) and 0 < float(n_components) < 1):
        check_count("n_components, unless it is a share of variance below 1,", n_components, 1, MAX_COMPONENTS)


def count_components(n_components: float, eigenvalues: np.ndarray) -> int:
    """How many components to use: the number given, or the fewest that reach that share in every curve."""
    check_components(n_components)
    if not isinstance(n_components, Integral):
        shares = np.cumsum(eigenvalues, axis=1) / eigenvalues.sum(axis=1, keepdims=True)
        return int((shares < n_components).sum(axis=1).max()) + 1
    available = int((eigenvalues > 1e-12 * eigenvalues[:, :1]).sum(axis=1).min())
    if n_components > available:
        raise InputError(
            f"The imputations have {available} components, so n_components can't be {n_components}. Ask for fewer."
        )
    return int(n_components)


@dataclass(frozen=True, repr=False, eq=False)
class Imputations(Summarised):
    """Imputed curves, from either estimator. Pass them to `pool`, or analyse them yourself.

    Each imputation is drawn again, identically, whenever it is needed, so none is stored.

    Attributes
    ----------
    n
        The number of imputations.
    draw
        Maps 0 ... n - 1 to that imputation's curves, as coefficients (subject, curve, function) on `basis`.
    mean
        The mean curves, (curve, function).
    components, eigenvalues
        The common components of each curve, on which every imputation is scored:
        (curve, function, component), orthonormal, and (curve, component).
    blind
        Maps new subjects, and a matrix that projects their coefficients, to the mean and covariance of that
        projection given their visits alone.
    association
        Runs the calibrated test of beta = 0 on these data.
    test_caution
        What is wrong with a pooled test of these imputations.
    interval_caution
        What is wrong with pooled intervals, in a line that goes with each of them.
    bootstrapped
        Whether a two-stage estimator's first stage was.
    own_components
        Maps 0 ... n - 1 to the components of the parameters behind that imputation, if these vary.
    model_errors
        For imputations of means: draws of the change in them that the curve model's sampling error makes. With these,
        a Cox model is also corrected for the part of the curves that the means lack.
    trends
        `mean` and `draw` hold their projection on `basis`, and `curves` adds the rest.
    imputed_covariates
        If any are missing, maps 0 ... n - 1 to the completed ones that go with that imputation; with a formula, its
        variables. See `covariates`.
    bends, bend_sd
        With `nonlinear`, the quantities that effects bend in. For imputations of means, `bend_sd` maps 0 ... n - 1 to
        each subject's standardised sd of those, given the visits.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> mb.TwoStage(n_imputations=5).impute(mb.datasets.pbc(), random_seed=1).scores.shape
    (5, 179, 2)
    """

    data: Curves
    response: Response
    basis: Basis
    n: int
    draw: Callable[[int], np.ndarray]
    mean: np.ndarray
    components: np.ndarray
    eigenvalues: np.ndarray
    source: str
    blind: Callable[[Curves, np.ndarray], tuple[np.ndarray, np.ndarray]]
    association: Callable[[], HypothesisTest]
    converged: bool = True
    prevalence: float | None = None
    means_only: bool = False
    used_outcome: bool = True
    test_caution: str = ""
    notes: tuple[str, ...] = ()
    interval_caution: str = ""
    bootstrapped: bool = False
    own_components: Callable[[int], np.ndarray] | None = None
    model_errors: Callable[[], Iterator[np.ndarray]] | None = None
    trends: Trends | None = None
    imputed_covariates: Callable[[int], np.ndarray] | None = None
    bends: Bends | None = None
    bend_sd: Callable[[int], np.ndarray] | None = None

    def __len__(self) -> int:
        return self.n

    def completed(self, m: int) -> Curves:
        """The data, with the covariates of imputation m."""
        return completed(self.data, self.imputed_covariates(m)) if self.imputed_covariates else self.data

    def covariates(self, m: int) -> np.ndarray:
        """The encoded covariates of imputation m, from 0, with any blanks filled in; (subject, covariate)."""
        return self.completed(m).covariates

    def projection(self, n_components: int) -> np.ndarray:
        """The matrix from all curves' coefficients, end to end, to their first scores, end to end."""
        return block_diag(*self.components[..., :n_components])

    def score_names(self, n_components: int) -> list[str]:
        prefixes = [f"{name} " if self.data.schema.several_curves else "" for name in self.data.schema.curves]
        return [f"{prefix}score_{j + 1}" for prefix in prefixes for j in range(n_components)]

    def _label(self, values: np.ndarray, **last: ArrayLike) -> xr.DataArray:
        coords = {"imputation": np.arange(1, self.n + 1), "subject": self.data.subjects.to_numpy(), **last}
        array = xr.DataArray(values, dims=("imputation", "subject", "curve", *last), coords=coords)
        return mark(with_curves(array, self.data), self.converged)

    def _scores(self, m: int) -> np.ndarray:
        """(subject, curve, component)."""
        return np.einsum("nck,ckj->ncj", self.draw(m) - self.mean, self.components)

    @cached_property
    def scores(self) -> xr.DataArray:
        """Scores on the common components, (imputation, subject, component), with "curve" if there are several."""
        values = [self._scores(m) for m in range(self.n)]
        return self._label(np.stack(values), component=np.arange(1, self.components.shape[2] + 1))

    def curves(self, time: ArrayLike | None = None) -> xr.DataArray:
        """The imputed curves at these times, (imputation, subject, time), with "curve" if there are several.

        Any transform is undone.
        """
        grid = time_grid(self.data, time)
        values = np.empty((self.n, self.data.n_subjects, self.data.n_curves, len(grid)))
        functions, remainder = self.basis(grid).T, self.remainder(grid)
        for m in range(self.n):
            values[m] = self.draw(m) @ functions + remainder
        for curve in range(self.data.n_curves):
            values[:, :, curve] = self.data.on_users_scale(values[:, :, curve], curve)
        return self._label(values, time=grid)

    def remainder(self, time: np.ndarray) -> np.ndarray:
        """The part of the mean curves that is too sharp for `basis`, (curve, time)."""
        return self.trends.remainder(self.basis, time) if self.trends else np.zeros((self.data.n_curves, len(time)))

    def _doses(self, m: int) -> pd.DataFrame:
        """With `nonlinear`, the levels or rises that effects bend in, on the scale of any transform."""
        if not self.bends:
            return pd.DataFrame()
        names = [f"{self.data.schema.curves[curve]} {kind}" for curve, kind in self.response.bent]
        return pd.DataFrame(self.draw(m).reshape(self.data.n_subjects, -1) @ self.bends.measures.T, columns=names)

    def frames(self) -> Iterator[pd.DataFrame]:
        """The completed data sets, one at a time: a row per subject, with the outcome, covariates and scores.

        Examples
        --------
        >>> import misfit_bayes as mb
        >>> next(mb.TwoStage().impute(mb.datasets.pbc(), random_seed=1).frames()).columns.tolist()
        ['subject', 'outcome', 'score_1', 'score_2']
        """
        names = self.score_names(self.components.shape[2])
        outcome, event = self.data.schema.outcome, self.data.event_column
        if event != outcome:
            warn(
                f"In these tables {outcome!r} is 0 for the event, as its name says. To model the event, use {event!r}."
            )
        for m in range(self.n):
            subjects = self.completed(m).subject_table().reset_index()
            scores = pd.DataFrame(self._scores(m).reshape(len(subjects), -1), columns=names)
            yield mark(pd.concat([subjects, scores, self._doses(m)], axis=1), self.converged)

    def to_frame(self) -> pd.DataFrame:
        """The tables of `frames`, stacked, after a column "imputation"."""
        table = pd.concat(self.frames(), ignore_index=True)
        table.insert(0, "imputation", np.repeat(np.arange(1, self.n + 1), len(table) // self.n), allow_duplicates=True)
        return table

    @property
    def description(self) -> str:
        """What was imputed, and how often."""
        if not self.means_only:
            return f"{self.n} imputations"
        if self.n > 1:
            return f"conditional means for {self.n} imputations of covariates"
        return "one imputation of conditional means"

    def _summary(self) -> list[Block]:
        what = "curves and missing covariates" if self.imputed_covariates else "curves"
        title = f"{counted(self.n, 'imputation')} of {self.data.n_subjects:,} subjects' {what}, from {self.source}"
        return [title, *warning_unless(self.converged), *self.notes]
