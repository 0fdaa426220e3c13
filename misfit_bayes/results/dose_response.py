"""How the outcome changes with a curve's level or rise, where that effect may bend."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from misfit_bayes.data.bends import KINDS, Bends, unit_changes
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.scales import SCALES
from misfit_bayes.display import format_number
from misfit_bayes.errors import MAX_GRID, InputError, check_choice, check_probability, warn
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import Basis
from misfit_bayes.numerics.bends import N_BENDS, bend_basis
from misfit_bayes.results.hypothesis import in_p
from misfit_bayes.results.labels import in_group, mark
from misfit_bayes.shapes import flat_numbers


def _rounded(values: np.ndarray) -> np.ndarray:
    """To a hundredth or so of their range."""
    return values.round(2 - int(np.floor(np.log10(np.ptp(values))))) + 0.0


class Interval(NamedTuple):
    estimate: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class DoseResponse:
    """The part of an estimate that `nonlinear` adds. `bends` is None without it."""

    data: Curves
    response: Response
    basis: Basis
    converged: bool
    caution: str

    @property
    def bends(self) -> Bends | None:
        return None

    def _dose_interval(self, on_beta: np.ndarray, on_bends: np.ndarray, prob: float) -> Interval:
        """(group, row), for weights (row, curve, function) on beta and (row, effect, function) on the bends."""
        raise NotImplementedError

    def _bend_pvalues(self) -> np.ndarray:
        """Of the test that each bend is zero, (group, effect)."""
        raise NotImplementedError

    def _some_curves(self) -> np.ndarray:
        """The subjects' coefficients in a few imputations, (any, curve * function)."""
        raise NotImplementedError

    @cached_property
    def _doses(self) -> np.ndarray:
        """Each bent quantity's percentiles 0 to 100 among the subjects, as it is modelled; (percentile, effect)."""
        assert self.bends
        return np.percentile(self._some_curves() @ self.bends.measures.T, np.arange(101), axis=0)

    def _shown(self, index: int, modelled: np.ndarray) -> np.ndarray:
        curve, kind = self.response.bent[index]
        return self.data.on_users_scale(modelled, curve) if kind == "level" else modelled

    def _against_median(self, index: int, modelled: np.ndarray, prob: float) -> Interval:
        assert self.bends
        (curve, kind), median = self.response.bent[index], self._doses[50, index]
        on_beta = np.zeros((len(modelled), self.data.n_curves, self.basis.size))
        on_beta[:, curve] = np.outer(modelled - median, unit_changes(self.basis)[KINDS.index(kind)])
        values = bend_basis((np.r_[median, modelled] - self.bends.centre[index]) / self.bends.sd[index])
        on_bends = np.zeros((len(modelled), len(self.response.bent), N_BENDS))
        on_bends[:, index] = values[1:] - values[0]
        return self._dose_interval(on_beta, on_bends, prob)

    def _modelled(self, index: int, values: ArrayLike | None) -> np.ndarray:
        (curve, kind), doses = self.response.bent[index], self._doses[:, index]
        if values is None:
            return np.linspace(doses[1], doses[99], 41)
        given, name = flat_numbers(values), self.data.schema.curves[curve]
        scale = SCALES.get(self.data.schema.transforms.get(name, "")) if kind == "level" else None
        if not 1 <= len(given) <= MAX_GRID or not np.isfinite(given).all() or (scale and not scale.allows(given).all()):
            raise InputError(f"Give a list of numbers{f' {scale.needs}' if scale else ''}, in the units of {name!r}.")
        modelled = scale.forward(given) if scale else given
        if ((modelled < doses[0]) | (modelled > doses[-1])).any():
            low, high = map(format_number, self._shown(index, doses[[0, -1]]))
            warn(
                f"The subjects' {kind}s of {name!r} run from {low} to {high}. Beyond that, the effect is extrapolated."
            )
        return modelled

    def dose_response(
        self, values: ArrayLike | None = None, prob: float = 0.95, *, curve: str | None = None
    ) -> pd.DataFrame:
        """With `nonlinear`: the effect on the linear predictor of each level or rise, against the median subject's.

        The two subjects' curves differ by a constant, or by a straight line around zero, and in nothing else.

        Parameters
        ----------
        values
            Levels, which are averages over the domain, in the units of the measurements; for a logged curve, geometric
            means. Or rises from start to end, on the scale of any transform. By default, 41 from the subjects' 1st
            to their 99th percentile.
        curve
            Which one, if several bend. By default each, unless values are given.

        Returns
        -------
        pandas.DataFrame
            A row for each `value`, with the median as `reference`, and `estimate`, `sd`, `lower` and `upper`.
        """
        if not self.bends:
            cure = "Fit again with nonlinear='level'" + ", which needs a landmark" * bool(self.response.history)
            raise InputError(f"dose_response needs an effect that may bend. {cure}.")
        names = [self.data.schema.curves[each.curve] for each in self.response.bent]
        chosen = range(len(names)) if curve is None else [names.index(check_choice("curve", curve, names))]
        if values is not None and len(chosen) > 1:
            raise InputError(f"Say which curve the values are of, as in curve={names[0]!r}.")
        parts = []
        for index in chosen:
            modelled, median = self._modelled(index, values), self._doses[50, index]
            interval = self._against_median(index, modelled, check_probability("prob", prob))
            for group, columns in zip(self.response.group_names or [None], np.swapaxes(interval, 0, 1), strict=True):
                labels = {"group": group} if group else {}
                labels |= {"curve": names[index]} if self.data.schema.several_curves else {}
                shown = {"value": self._shown(index, modelled), "reference": self._shown(index, median)}
                parts.append(pd.DataFrame(labels | shown | dict(zip(Interval._fields, columns, strict=True))))
        return mark(pd.concat(parts, ignore_index=True), self.converged, self.caution)

    def dose_percentiles(self, percentiles: list[int], curve: str) -> np.ndarray:
        """Of the level or rise that this curve's effect bends in, as `dose_response` takes them."""
        index = [self.data.schema.curves[each.curve] for each in self.response.bent].index(curve)
        return self._shown(index, self._doses[percentiles, index])

    def _dose_rows(self, index: int, prob: float) -> tuple[list[str], np.ndarray]:
        """The 10th and 90th percentiles against the median: their words, and (group, row, 3)."""
        modelled = self._doses[[10, 90, 50], index]
        *ends, median = (format_number(each, 6) for each in _rounded(self._shown(index, modelled)))
        words = "{} on average, against {}" if self.response.bent[index].kind == "level" else "rising by {}, against {}"
        estimate, _, lower, upper = self._against_median(index, modelled[:2], prob)
        return [words.format(end, median) for end in ends], np.stack([estimate, lower, upper], axis=-1)

    def bend_test(self) -> pd.DataFrame:
        """With `nonlinear`: for each effect that may bend, the `pvalue` of a Wald test that it is a straight line."""
        if not self.bends:
            raise InputError("bend_test needs a fit with nonlinear. For any other, see assumptions().")
        rows = [
            {"group": group, "curve": self.data.schema.curves[curve], "effect": kind, "pvalue": pvalue}
            for group, own in zip(self.response.group_names or [None], self._bend_pvalues(), strict=True)
            for (curve, kind), pvalue in zip(self.response.bent, own, strict=True)
        ]
        return mark(pd.DataFrame(rows).dropna(axis=1, how="all"), self.converged)

    def bends_summary(self) -> list[str]:
        """`bend_test`, for print."""
        lines = []
        for row in self.bend_test().to_dict("records") if self.bends else []:
            effect = f"the {row['effect']} effect of {row['curve']}{in_group(self.response, row.get('group'))}"
            lines.append(f"Test that {effect} is a straight line: {in_p(row['pvalue'])}.")
        return (
            [*lines, "For an effect that may bend, the rows set the 10th and 90th percentiles against the median."]
            if lines
            else []
        )
