"""Departures from missing-at-random: a pattern-mixture shift of what the visits did not see."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from misfit_bayes.data.table import listing
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError, check_choice, check_probability
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.pooling.pool import pool
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.results.labels import level_label
from misfit_bayes.sensitivity.scenario import Context, Finding, Scenario

_GRID = 200
_BLOWN_UP = 1.25  # An interval this many times as wide as at delta = 0 may be failing.


def signed(delta: float) -> str:
    return f"{'+' * int(delta >= 0)}{format_number(delta)}"


def conclusion(effects: pd.DataFrame) -> np.ndarray:
    """1 or -1 where the interval lies wholly above or below zero, and otherwise 0."""
    return ((effects["lower"] > 0) * 1 - (effects["upper"] < 0)).to_numpy()


def unseen_part(fit: JointFit, curve: int, reach: float) -> np.ndarray:
    """Coefficients (subject, curve, function) of a shift of one curve by 1 wherever it was not seen.

    The shift is 0 at each of the subject's visits, and grows linearly to 1 at a distance of `reach` times the
    domain's length. It is then projected on the basis, which smooths it and keeps its average.
    """
    data, (start, stop) = fit.data, fit.data.domain
    grid, mine = (np.arange(_GRID) + 0.5) / _GRID, data.visit_curve == curve
    # Subjects lie 3 apart on one line, so that one search finds everyone's nearest visits.
    visits = np.r_[-np.inf, 3 * data.visit_subject[mine] + (data.time[mine] - start) / (stop - start), np.inf]
    points = 3 * np.arange(data.n_subjects)[:, None] + grid
    after = np.searchsorted(visits, points)
    unseen = np.minimum(np.minimum(visits[after] - points, points - visits[after - 1]) / reach, 1)
    shift = np.zeros((data.n_subjects, data.n_curves, fit.basis.size))
    shift[:, curve] = unseen @ np.linalg.pinv(fit.basis(start + (stop - start) * grid)).T
    return shift


@dataclass(frozen=True, eq=False)
class _Search:
    """Walks from delta = 0 along a path of deltas of one sign. `pooled` and its `effects` should be cached."""

    pooled: Callable[[float], Pooled]
    effects: Callable[[float], pd.DataFrame]
    tolerance: float

    def _before_separation(self, path: list[float]) -> list[float]:
        """The path, cut where the first imputation is perfectly separated."""
        for position, far in enumerate(path):
            if self.pooled(far).separated:
                near = path[position - 1] if position else 0.0
                while abs(far - near) > 5 * self.tolerance:
                    middle = (near + far) / 2
                    near, far = (near, middle) if self.pooled(middle).separated else (middle, far)
                return [*path[:position], near]
        return path

    def _change(self, row: int, path: list[float]) -> float:
        start = conclusion(self.effects(0.0))[row]
        for near, far in zip([0.0, *path], path, strict=False):
            if (now := conclusion(self.effects(far))[row]) != start:
                end = "lower" if (start or now) > 0 else "upper"
                return brentq(lambda delta, end=end: self.effects(delta)[end].iloc[row], near, far, xtol=self.tolerance)
        return np.nan

    def _blown_up(self, row: int, delta: float) -> bool:
        """Short of separation, a Wald interval already widens faster than its estimate grows (Hauck and Donner)."""
        base = self.effects(0.0)
        if np.isnan(delta) or not self.pooled(0.0).response.levels or not conclusion(base)[row]:
            return False
        widening, growth = (self.effects(delta)[name].iloc[row] / base[name].iloc[row] for name in ("sd", "estimate"))
        return widening > _BLOWN_UP and widening * growth > 1

    def run(self, path: list[float]) -> tuple[np.ndarray, float]:
        """Each effect's tipping point, or NaN; and how far the search went."""
        path = self._before_separation(path)
        changes = np.array([self._change(row, path) for row in range(len(self.effects(0.0)))])
        blown = np.array([self._blown_up(row, delta) for row, delta in enumerate(changes)])
        stop = min([*changes[blown], path[-1] if path else 0.0], key=abs)
        return np.where(blown | (np.abs(changes) > abs(stop)), np.nan, changes), stop


@dataclass(frozen=True, eq=False)
class DeltaShift(Scenario):
    """Suppose that in one group, the curves are higher by delta wherever the visits did not see them.

    Parameters
    ----------
    group
        Subject labels, or a boolean Series indexed by them. By default, the subjects with the event, with the last
        category, or with an outcome above the median.
    deltas
        In the units of the values, after any transform. By default from -2 to 2 standard deviations of the curves. The
        tipping point, at which an effect's 95% interval starts or stops holding zero, is sought within their range. The
        search stops where the shift all but separates the outcome's groups, since intervals then blow up anyway.
    curve
        The curve to shift. By default each in turn.
    reach
        The distance from a visit, as a share of the domain, at which a curve counts as wholly unseen.
    """

    group: Any = None
    deltas: Sequence[float] | None = None
    curve: str | None = None
    reach: float = 0.2
    title = "the shift of unseen curves"
    is_slow = True

    def __post_init__(self) -> None:
        check_probability("reach", self.reach)
        deltas = self.deltas
        if deltas is not None and not (np.ndim(deltas) == 1 and len(deltas) and np.isfinite(deltas).all()):
            raise InputError("deltas must be a list of finite numbers.")

    def members(self, fit: JointFit) -> tuple[np.ndarray, str]:
        y, outcome, subjects = fit.response.y, fit.data.schema.outcome, fit.data.subjects
        if self.group is None and fit.response.levels:
            event = level_label(fit.data, fit.response, fit.response.levels[fit.response.event])
            return y == fit.response.event, f"subjects with {event}"
        if self.group is None:
            above = y > np.nanmedian(y)
            return above if above.any() else y == np.nanmax(y), f"subjects in the upper half of {outcome}"
        labels = self.group
        if isinstance(labels, pd.Series) and labels.dtype.kind == "b":
            labels = labels.index[labels]
        chosen, known = pd.Index(np.atleast_1d(labels)).astype(str), subjects.astype(str)
        if not len(chosen) or not chosen.isin(known).all():
            raise InputError(
                f"The group must name fitted subjects, but has {listing(chosen[~chosen.isin(known)]) or 'no one'}. "
                "Give subject labels, or a boolean Series indexed by them."
            )
        return known.isin(chosen), f"the {chosen.nunique():,} chosen subjects"

    def run(self, context: Context) -> list[Finding]:
        names = context.fit.data.schema.curves
        curves = range(len(names)) if self.curve is None else [names.index(check_choice("curve", self.curve, names))]
        return [finding for curve in curves for finding in self._shift(curve, context)]

    def _shift(self, curve: int, context: Context) -> list[Finding]:
        fit, base = context.fit, context.imputations
        members, group = self.members(fit)
        shift, name = unseen_part(fit, curve, self.reach) * members[:, None, None], fit.data.schema.curves[curve]
        name = fit.data.curve_label(name)
        sd = float(np.sqrt(base.eigenvalues[curve].sum() / np.ptp(fit.data.domain)))
        usual = sd * np.array([-2, -1, -0.5, 0, 0.5, 1, 2])
        deltas = sorted(set(map(float, usual if self.deltas is None else self.deltas)))
        if base.n * shift.size < 2e7:  # Drawn together, since both come from one draw of the scores.
            kept = [(base.draw(m), base.completed(m).plain.covariates) for m in range(base.n)]
            base = replace(
                base, draw=lambda m: kept[m][0], imputed_covariates=base.imputed_covariates and (lambda m: kept[m][1])
            )
        base = replace(base, own_components=base.own_components and cache(base.own_components))

        @cache
        def pooled(delta: float) -> Pooled:
            return pool(replace(base, draw=lambda m: base.draw(m) + delta * shift), n_components=context.n_components)

        search = _Search(pooled, cache(lambda delta: pooled(delta).effects()), 0.01 * sd)
        below, first = search.run([delta for delta in deltas[::-1] if delta < 0])
        above, last = search.run([delta for delta in deltas if delta > 0])
        reached = [delta for delta in deltas if first <= delta <= last]
        searched = {"from": first, "to": last, "curve_sd": sd, "separation": reached != deltas}
        points = [
            {"shifted": name, "group": group, **label, "below": below[row], "above": above[row], **searched}
            for row, label in enumerate(
                search.effects(0.0).loc[:, :"effect"].rename(columns={"group": "by"}).to_dict("records")
            )
        ]
        return [
            Finding(
                "delta",
                f"unseen {name} {signed(delta)}",
                search.effects(delta) if delta in reached else None,
                reference="pooled",
                what_if=True,
                evidence=f"in {group}" if delta in reached else "that shift all but separates the outcome's groups",
                delta=delta,
                tipping_points=points if delta == deltas[0] else [],
            )
            for delta in deltas
        ]
