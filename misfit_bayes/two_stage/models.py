"""The imputation models of the two-stage estimator: one for all subjects, and one for each group of `by`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from misfit_bayes.curves.gaussian import Conditional, CurveFit, CurveModel, OnBasis, average
from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.mixed import MixedModel
from misfit_bayes.standard.waves import likeliest_noise, wave_times

type Grouped = list[tuple[np.ndarray, OnBasis]]  # The positions of each group's subjects, and their visits.


def _members(data: Curves, response: Response) -> list[np.ndarray]:
    group = response.group_of(data)
    return [np.flatnonzero(group == each) for each in range(len(response.group_names) or 1)]


@dataclass(frozen=True, eq=False)
class Models:
    """Groups impute by their own models, so that a difference in their curves' spread is not taken for one in beta."""

    response: Response
    whole: CurveModel
    by_group: tuple[CurveModel, ...]

    @classmethod
    def of(cls, response: Response, whole: CurveModel, *by_group: CurveModel) -> "Models":
        return cls(response, whole, by_group or (whole,))

    @classmethod
    def average(cls, each: Sequence["Models"]) -> "Models":
        by_group = tuple(map(average, zip(*(models.by_group for models in each), strict=True)))
        return cls(each[0].response, average([models.whole for models in each]), by_group)

    def without(self, data: Curves, design: np.ndarray, n_kept: int) -> "Models":
        """As `CurveModel.without`, for the fitted subjects."""
        pairs = zip(self.by_group, _members(data, self.response), strict=True)
        each = tuple(model.without(design[who], n_kept) for model, who in pairs)
        return replace(self, whole=self.whole.without(design, n_kept), by_group=each)

    def for_new_subjects(self) -> "Models":
        trends = self.whole.trends.for_new_subjects() if self.whole.trends else None
        return replace(self, by_group=tuple(replace(model, trends=trends) for model in self.by_group))

    def grouped(self, data: Curves) -> Grouped:
        """These serve for the bootstrapped models too."""
        pairs = zip(self.by_group, _members(data, self.response), strict=True)
        return [(who, model.on_basis(data.take(who))) for model, who in pairs]

    def given(self, visits: Grouped, design: np.ndarray) -> list[tuple[np.ndarray, Conditional]]:
        """The positions of each group's subjects, and their curves given the visits."""
        pairs = zip(self.by_group, visits, strict=True)
        return [(who, Conditional(model, own, design[who])) for model, (who, own) in pairs if len(who)]

    def gathered(self, visits: Grouped, design: np.ndarray, measure: Callable[[Conditional], np.ndarray]) -> np.ndarray:
        """Something of each subject's curves given the visits, in the subjects' order."""
        places, values = zip(*((who, measure(part)) for who, part in self.given(visits, design)), strict=True)
        return np.concatenate(values)[np.argsort(np.concatenate(places))]

    def means(self, visits: Grouped, design: np.ndarray) -> np.ndarray:
        """The curves' coefficients that the visits predict, (subject, curve * function)."""
        return self.gathered(visits, design, lambda part: part.mean)


def _noise_of_waves(waves: tuple[np.ndarray, ...], fit: MixedModel) -> np.ndarray:
    """A few waves don't show the noise. EM then takes too much for it, so the joint model's prior settles it."""
    each = zip(waves, np.split(fit.loadings, len(waves)), fit.noise_sd, strict=True)
    return np.array([likeliest_noise(times, loadings, sd) if len(times) else np.nan for times, loadings, sd in each])


def fit_models(
    data: Curves, response: Response, design: np.ndarray, rank: int, trends: Trends, n_bootstrapped: int,
    rng: np.random.Generator,
) -> tuple[Models, list[Models]]:  # fmt: skip
    """The estimate, and this many that other samples might have given."""
    noise = partial(_noise_of_waves, wave_times(data, [None] * data.n_curves)) if n_bootstrapped else None
    fits = [CurveFit(data, design, rank, trends, noise)]
    if response.groups:
        fits += [CurveFit(data.take(who), design[who], rank, trends, noise) for who in _members(data, response)]
    others = zip(*(fit.bootstrapped(n_bootstrapped, rng) for fit in fits if n_bootstrapped), strict=True)
    return Models.of(response, *(fit.model for fit in fits)), [Models.of(response, *each) for each in others]
