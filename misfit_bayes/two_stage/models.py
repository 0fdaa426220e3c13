"""The imputation models of the two-stage estimator: one for all subjects, and one for each group of `by`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from misfit_bayes.curves.gaussian import Conditional, CurveModel, average, estimate, resampled
from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.clusters import cluster_index
from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.parallel import stream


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
    def known(cls, response: Response, model: CurveModel) -> "Models":
        return cls(response, model, (model,))

    @classmethod
    def fit(cls, data: Curves, response: Response, designs: list[np.ndarray], rank: int, trends: Trends) -> "Models":
        """Each is the mean of those for these designs."""
        whole = average([estimate(data, design, rank, trends) for design in designs])
        if not response.groups:
            return cls.known(response, whole)
        each = (
            average([estimate(data.take(who), design[who], rank, trends) for design in designs])
            for who in _members(data, response)
        )
        return cls(response, whole, tuple(each))

    def without(self, data: Curves, design: np.ndarray, n_kept: int) -> "Models":
        """As `CurveModel.without`, for the fitted subjects."""
        pairs = zip(self.by_group, _members(data, self.response), strict=True)
        each = tuple(model.without(design[who], n_kept) for model, who in pairs)
        return replace(self, whole=self.whole.without(design, n_kept), by_group=each)

    def for_new_subjects(self) -> "Models":
        trends = self.whole.trends.for_new_subjects() if self.whole.trends else None
        return replace(self, by_group=tuple(replace(model, trends=trends) for model in self.by_group))

    def given(self, data: Curves, design: np.ndarray) -> list[tuple[np.ndarray, Conditional]]:
        """The positions of each group's subjects, and their curves given the visits."""
        pairs = zip(self.by_group, _members(data, self.response), strict=True)
        return [(who, Conditional(model, data.take(who), design[who])) for model, who in pairs if len(who)]

    def gathered(self, data: Curves, design: np.ndarray, measure: Callable[[Conditional], np.ndarray]) -> np.ndarray:
        """Something of each subject's curves given the visits, in the subjects' order."""
        places, values = zip(*((who, measure(part)) for who, part in self.given(data, design)), strict=True)
        return np.concatenate(values)[np.argsort(np.concatenate(places))]

    def errors(self, data: Curves, design: np.ndarray) -> Iterator[np.ndarray]:
        """Draws of the change that the models' sampling error makes in each subject's mean."""
        pairs = zip(self.by_group, _members(data, self.response), strict=True)
        own = self.gathered(data, design, lambda part: part.mean)
        for others in zip(*(resampled(model, data.take(who), design[who]) for model, who in pairs), strict=True):
            yield replace(self, by_group=others).gathered(data, design, lambda part: part.mean) - own


def bootstrapped(
    data: Curves, response: Response, design: np.ndarray, strata: np.ndarray, rank: int, trends: Trends, seed: int,
    index: int,
) -> Models:  # fmt: skip
    """Fitted to one resample: of whole clusters, or else of subjects within strata."""
    rng = stream(seed, 1, index)
    if data.schema.cluster:
        cluster = cluster_index(data)
        copies = np.bincount(rng.integers(0, count := cluster.max() + 1, count), minlength=count)
        chosen = np.repeat(np.arange(data.n_subjects), copies[cluster])
        if len(np.unique(response.group_of(data)[chosen])) < len(response.group_names):
            raise InputError("Some group of by is in too few clusters to resample them. Leave bootstrap out.")
    else:
        groups = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
        chosen = np.concatenate([rng.choice(group, len(group)) for group in groups])
    return Models.fit(data.take(chosen), response, [design[chosen]], rank, trends)
