"""What every estimate of the coefficient function can report."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.data.bends import unit_changes
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import NEEDS_LANDMARK
from misfit_bayes.display import Block, Summarised, format_number
from misfit_bayes.errors import InputError, check_choice, check_probability
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import Basis
from misfit_bayes.parallel import one_blas_thread
from misfit_bayes.results.dose_response import DoseResponse, Interval
from misfit_bayes.results.finding import findings
from misfit_bayes.results.labels import mark, tidy, time_grid, with_betas, with_curves
from misfit_bayes.results.periods import chance_of_largest, clearest_direction, period_edges
from misfit_bayes.results.summary import (
    covariate_rows,
    curve_rows,
    difference_blocks,
    summary_blocks,
    summary_table,
    with_covariate_rows,
    with_dose_rows,
)
from misfit_bayes.shapes import Form, period_names

_AVERAGE_SLOPES = "Average slopes of an effect that may bend; see dose_response"
_PER_DOUBLING = {"per_doubling": "estimate", "per_doubling_lower": "lower", "per_doubling_upper": "upper"}

type Trajectory = Callable[[np.ndarray], ArrayLike] | pd.Series | float


class CoefficientEstimate(DoseResponse, Summarised):
    """An estimate of beta(t), held as coefficients (predictor, curve, function) on an orthonormal basis.

    There is one linear predictor, except for a categorical outcome: one per level past the first. With
    `by`, the groups take the predictors' place.
    """

    data: Curves
    response: Response
    basis: Basis
    converged: bool
    caution = ""  # What is wrong with the intervals.

    @abstractmethod
    def _interval(self, weights: np.ndarray, prob: float, simultaneous: bool) -> Interval:
        """Summarise linear functionals of beta.

        `weights` is (group, row, curve, function) and each result is (predictor, group, row).
        A simultaneous interval holds over the rows of a group.
        """

    @abstractmethod
    def _monte_carlo(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """The functionals' Monte Carlo error, "mcse", and any other measure of their quality."""

    @abstractmethod
    def _functional_samples(self, weights: np.ndarray) -> np.ndarray:
        """Samples of the functionals, (sample, predictor, group, row)."""

    @abstractmethod
    def _mixed(self, weights: np.ndarray, response: Response) -> "CoefficientEstimate":
        """The estimate of these combinations (new, old) of the betas, which `response` labels."""

    def _prior_marks(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """How far each functional's interval is the prior's, if there is a prior."""
        return {}

    @property
    def family(self) -> str:
        return self.response.family.name

    @property
    def forms(self) -> tuple[Form, ...]:
        """How each curve's beta is read from its coefficients."""
        return (Form(self.basis),) * self.data.n_curves

    @property
    def slope_caution(self) -> str:
        """`caution`, for what is linear in the curves."""
        return "; ".join(filter(None, [self.caution, _AVERAGE_SLOPES * bool(self.response.bent)]))

    def _each_curve(self, rows: np.ndarray) -> np.ndarray:
        """From (row, function), or (curve, row, function), to weights with a group for each curve."""
        rows = np.broadcast_to(rows, (self.data.n_curves, *rows.shape[-2:]))
        return np.einsum("gc,grk->grck", np.eye(self.data.n_curves), rows)

    def _need_function(self, what: str) -> None:
        if self.response.history:
            raise InputError(
                f"{what} needs a beta(t), and this hazard follows the curve instead; see effects(). {NEEDS_LANDMARK}"
            )

    def _values(self, time: np.ndarray) -> np.ndarray:
        return np.array([form.values(time) for form in self.forms])

    def _labelled(self, columns: Mapping[str, np.ndarray], **coords: ArrayLike) -> xr.Dataset:
        dims = ("category", "curve", *coords)
        arrays = {name: with_betas(xr.DataArray(a, coords, dims), self.response) for name, a in columns.items()}
        return xr.Dataset({name: with_curves(array, self.data) for name, array in arrays.items()})

    def _per_curve(self, rows: np.ndarray, prob: float, band: str, time: np.ndarray) -> xr.Dataset:
        simultaneous = check_choice("band", band, ("pointwise", "simultaneous")) == "simultaneous"
        interval = self._interval(self._each_curve(rows), check_probability("prob", prob), simultaneous)
        return self._labelled(interval._asdict(), time=time).assign_attrs(prob=prob, band=band)

    @one_blas_thread()
    def coefficient(self, time: ArrayLike | None = None, prob: float = 0.95, band: str = "pointwise") -> xr.Dataset:
        """The coefficient function beta(t), in the user's units.

        Parameters
        ----------
        time
            Times inside the domain. The default is 101 equally spaced ones.
        prob
            The band's probability.
        band
            "pointwise", or "simultaneous" for a band that holds at all those times at once.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper` over "time", and over "curve" and "category"
            where the analysis has them.
        """
        self._need_function("coefficient")
        grid = time_grid(self.data, time)
        return mark(self._per_curve(self._values(grid), prob, band, time=grid), self.converged, self.slope_caution)

    def level_velocity(self, time: ArrayLike | None = None, prob: float = 0.95, band: str = "pointwise") -> xr.Dataset:
        """Split beta(t) into its average over time ("level") and the rest ("velocity").

        The level acts on a subject's average value. The rest integrates to zero, so it acts only on
        how the value changes. The result is like that of `coefficient`, with a further dimension "part".
        """
        self._need_function("level_velocity")
        grid = time_grid(self.data, time)
        average = self.level_and_rise()[0] / np.ptp(self.basis.domain)
        level = self._per_curve(np.tile(average, (len(grid), 1)), prob, "pointwise", time=grid)
        velocity = self._per_curve(self._values(grid) - average, prob, band, time=grid)
        both = xr.concat([level, velocity], "part").assign_coords(part=["level", "velocity"])
        return mark(both.assign_attrs(band=band), self.converged, self.slope_caution)

    def contrast(self, difference: Trajectory | Mapping[str, Trajectory], prob: float = 0.95) -> pd.DataFrame:
        """The effect on the linear predictor of a difference d(t) between two trajectories.

        That is the integral of beta(t) d(t): a difference in means, a log odds ratio, a log rate ratio
        or a log hazard ratio, according to the family.

        Parameters
        ----------
        difference
            A function of time; a Series indexed by times that span the domain, which is interpolated
            linearly; or a number, for a constant shift. With several curves, a dict of these by curve.
            It is on the scale of any transform.
        """
        self._need_function("contrast")
        check_probability("prob", prob)
        names = self.data.schema.curves
        parts: Mapping[str, Any]
        if isinstance(difference, Mapping):
            parts = difference
        elif len(names) == 1:
            parts = {names[0]: difference}
        else:
            raise InputError(f"Say which curve differs, as in contrast({{{names[0]!r}: ...}}).")
        weights = np.zeros((1, 1, len(names), self.basis.size))
        for name, trajectory in parts.items():
            curve = names.index(check_choice("The curve", name, names))
            nodes, rule = self.forms[curve].rule()
            weights[0, 0, curve] = _evaluate(trajectory, nodes) @ rule
        table = pd.DataFrame({k: v[:, 0, 0] for k, v in self._interval(weights, prob, False)._asdict().items()})
        for name, labels in (("category", self.response.categories), ("group", self.response.group_names)):
            if labels:
                table.insert(0, name, list(labels))
        return mark(table, self.converged, self.slope_caution)

    def level_and_rise(self) -> np.ndarray:
        """The coefficients (2, function) of a curve that is 1 throughout, and of one that rises by 1 around zero."""
        return unit_changes(self.basis)

    def effect_weights(self, time: ArrayLike | None = None) -> tuple[np.ndarray, list[str]]:
        """The rows of `effects` as functionals of beta, and their names. One that the shape fixes is exactly zero."""
        if (history := self.response.history) and time is None:
            rows = self._each_curve(np.eye(len(history.kinds)) * history.used[..., None])
            return rows, [f"{kind} +1" for kind in history.kinds]
        self._need_function("An effect at a time")
        both, names = self.level_and_rise(), ["level +1", "rise +1"]
        rows = self._each_curve(np.array([both * ~form.fixes(both)[:, None] for form in self.forms]))
        if time is not None:
            grid = time_grid(self.data, time)
            rows = np.concatenate([rows, self._each_curve(self._values(grid))], axis=1)
            names += [f"beta({format_number(t, 4)})" for t in grid]
        return rows, names

    def effects(self, prob: float = 0.95, time: ArrayLike | None = None) -> pd.DataFrame:
        """Two contrasts that sum beta up, with their Monte Carlo error; and beta itself at any given times.

        "level +1" is the effect of a trajectory one unit higher throughout. "rise +1" is that of one with the same
        average that rises, linearly, by one unit more over the domain. A unit of a logged curve is a factor of e;
        the columns `per_doubling`, `per_doubling_lower` and `per_doubling_upper` are for a factor of 2.

        Where the hazard follows the curve, there is a row for each kind of history instead, such as "value +1".
        """
        weights, names = self.effect_weights(time)
        columns = self._interval(weights, check_probability("prob", prob), False)._asdict() | self._monte_carlo(weights)
        columns["mcse"] = np.where(columns["sd"] == 0, 0.0, columns["mcse"])
        columns |= self._per_doubling(columns)
        return mark(tidy(self._labelled(columns, effect=names)), self.converged, self.slope_caution)

    def differences(self, prob: float = 0.95, time: ArrayLike | None = None) -> pd.DataFrame:
        """With `by`: each group's `effects` less those of the first group, which `attrs["reference"]` names."""
        if not (groups := self.response.groups):
            raise InputError("differences compares the groups of by. Fit again with by naming a covariate.")
        later = replace(self.response, groups=replace(groups, names=groups.names[1:]))
        every = np.eye(len(groups.names))
        table = self._mixed(every[1:] - every[0], later).effects(prob, time)
        table.attrs["reference"] = groups.names[0]
        return table

    def differences_summary(self) -> list[Block]:
        """Any `differences`, in the units of `summary`, for print."""
        if not self.response.groups:
            return []
        return difference_blocks(self.differences(), self.data, self.response)

    def _per_doubling(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        logged = np.array([self.data.schema.transforms.get(name) == "log" for name in self.data.schema.curves])
        factor = np.where(logged, np.log(2), np.nan)[:, None]
        return {name: factor * columns[source] for name, source in _PER_DOUBLING.items() if logged.any()}

    def periods(self, edges: ArrayLike | None = None, prob: float = 0.95) -> pd.DataFrame:
        """When does the curve matter? The effect of being one unit higher during each period, and equal otherwise.

        Parameters
        ----------
        edges
            Times inside the domain, in rising order: [0, 1, 3] gives two periods. An edge just outside is taken for
            the domain's end. The default is the domain's thirds, or the periods of the model's `shape`. Periods that
            fill the domain add up to the level effect.

        Returns
        -------
        pandas.DataFrame
            A row for each period, with its `start` and `end`, and `estimate`, `sd`, `lower` and `upper`. `p_largest` is
            the probability that its effect per unit of time is the largest in `direction`, the sign of the clearest
            effect: for a protective marker, the most protective. A joint fit adds `prior_share`, the share of the
            effect's variance that the prior on beta sets, and `mostly_prior` where that is over half. Pooled and
            two-stage periods are those of a few components, and no evidence of timing.
        """
        self._need_function("periods")
        edges = period_edges(self.data, edges, self.forms)
        weights = self._each_curve(np.array([form.over(edges) for form in self.forms]))
        columns = self._interval(weights, check_probability("prob", prob), False)._asdict()
        samples, shape = self._functional_samples(weights), columns["estimate"].shape
        columns["p_largest"] = chance_of_largest(samples, edges)
        columns["direction"] = np.broadcast_to(clearest_direction(samples), shape)
        columns |= self._prior_marks(weights) | self._per_doubling(columns)
        ends = {"start": np.broadcast_to(edges[:-1], shape), "end": np.broadcast_to(edges[1:], shape)}
        cautions = list(filter(None, (self._timing_caution, self.slope_caution)))
        table = tidy(self._labelled(ends | columns, period=period_names(edges)))
        table = mark(table, self.converged, next(iter(cautions), ""))  # Two would crowd the numbers out of the header.
        table.attrs |= {"caution": "; ".join(cautions)} if cautions else {}
        return table

    @property
    def _timing_caution(self) -> str:
        """Why the periods say less about timing than they seem to."""
        imposed = any(form.description for form in self.forms)
        return "Timing is assumed, by shape" if imposed else ""

    def _covariate_effects(self, weights: np.ndarray, prob: float) -> np.ndarray | None:
        """Estimates and intervals (predictor, row, 3) of these combinations (row, covariate) of the covariates'
        effects, unless this is an estimate of beta alone."""
        return None

    def _summary_table(self, prob: float, with_covariates: bool) -> pd.DataFrame:
        labels, weights = curve_rows(self.data, self.forms, *self.effect_weights(), self.response.history)
        estimate, _, lower, upper = self._interval(weights[None], prob, False)
        values = np.stack([estimate, lower, upper], axis=-1)[:, 0]
        for index, each in enumerate(self.response.bent if self.bends else ()):
            labels, values = with_dose_rows(labels, values, self.data, each, *self._dose_rows(index, prob))
        table = summary_table(labels, values, self.data, self.response)
        if with_covariates and self.data.covariate_names:
            labels, weights = covariate_rows(self.data)
            if (effects := self._covariate_effects(weights, prob)) is not None:
                table = with_covariate_rows(table, labels, effects, self.data, self.response)
        return table

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The table for a paper: the effects of the curves and the covariates, as ratios where the family has them.

        Returns
        -------
        pandas.DataFrame
            `outcome` is the event or outcome, `term` a curve or covariate, and `comparison` how two subjects differ in
            it, such as "twice as high throughout". `estimate`, `lower` and `upper` are of `measure`, such as
            "odds ratio". The curves' rows are the numbers of `finding`. With `by`, they have a `group`.
        """
        table = self._summary_table(check_probability("prob", prob), with_covariates=True)
        table.attrs["prob"] = prob
        return mark(table, self.converged, self._summary_caution)

    @property
    def _summary_caution(self) -> str:
        return self.caution

    @property
    def finding(self) -> str:
        """The level and rise effects in words: a line for each curve, and for each category or cause."""
        lines = findings(self._summary_table(0.95, with_covariates=False), self.data, self.response)
        flag = "" if self.converged else "NOT CONVERGED: "
        return "\n".join(f"{flag}{line}{self._finding_limits}" for line in lines)

    @property
    def _finding_limits(self) -> str:
        """What a reader who sees the sentence alone must know."""
        return ""

    def _effects_summary(self) -> list[Block]:
        cautions = [f"{self.caution}."] if self.caution else []
        return [
            *summary_blocks(self.summary(), self.response),
            *self.bends_summary(),
            *self.differences_summary(),
            *cautions,
        ]


def _evaluate(trajectory: Trajectory, time: np.ndarray) -> np.ndarray:
    if isinstance(trajectory, pd.Series):
        known = trajectory.sort_index()
        if known.index[0] > time.min() or known.index[-1] < time.max():
            raise InputError("The trajectory's times must span the whole domain; add its two ends.")
        values: Any = np.interp(time, known.index.to_numpy(float), known.to_numpy(float))
    else:
        values = trajectory(time) if callable(trajectory) else trajectory
    values = np.asarray(values, dtype=float)
    if values.shape not in ((), time.shape) or not np.isfinite(values).all():
        raise InputError(
            "A trajectory must be a number, a Series indexed by time, or a function that returns "
            "a finite number for each time in an array."
        )
    return np.broadcast_to(values, time.shape)
