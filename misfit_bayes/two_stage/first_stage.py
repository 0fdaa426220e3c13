"""The first stage of the two-stage estimator: the model of the curves, and what each imputation takes from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from misfit_bayes.curves.gaussian import CurveModel
from misfit_bayes.curves.trends import Trends
from misfit_bayes.data.covariates import completed
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response
from misfit_bayes.inference.groundwork import filled_in
from misfit_bayes.numerics.basis import principal_components
from misfit_bayes.parallel import run_all, stream
from misfit_bayes.standard.settings import Settings
from misfit_bayes.two_stage.clusters import cluster_columns
from misfit_bayes.two_stage.limits import redrawn, with_expected_values
from misfit_bayes.two_stage.models import Grouped, Models, fit_models
from misfit_bayes.two_stage.parameters import ImputationParameters
from misfit_bayes.two_stage.suitability import components_given_outcome

_SETS = 5  # With blank covariates, the model is fitted to this many completed data sets.
_BURN_IN, _CENSORED_SETS = 5, 25  # Of the chain that draws censored values, whose sets follow each other closely.


def _copies(
    data: Curves, filled: Curves, models_for: Callable[[Curves], Models], design: np.ndarray, rng: np.random.Generator
) -> list[Curves]:
    """Data augmentation, from `filled`: in turn, a model for the completed data, and the censored values under it."""
    chain = [filled]
    for _ in range(_BURN_IN + _CENSORED_SETS):
        chain.append(redrawn(data, chain[-1], models_for(chain[-1]), design, rng))
    return chain[-_CENSORED_SETS:]


@dataclass(frozen=True, eq=False)
class Design:
    """The columns on which the curves' mean depends: 1, the covariates, and then the `further` ones.

    The model is fitted to the `known` subjects, who have them all. `covariates` gives an imputation's.
    """

    data: Curves
    covariates: Callable[[int], np.ndarray]
    further: np.ndarray
    known: np.ndarray

    @property
    def n_blind(self) -> int:
        """The number of columns that a new subject has."""
        return 1 + self.data.covariates.shape[1]

    def __call__(self, m: int) -> np.ndarray:
        own = completed(self.data, self.covariates(m)).covariates
        return np.column_stack([np.ones(self.data.n_subjects), own, self.further])


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`estimate` is given the whole design, and `blind` given the covariates alone. `overall` is given nothing.

    `copies` are the known subjects, with draws for any censored values. Imputation m has the next of those in turn,
    and `bootstrapped[m]` is of a fit to that copy.
    """

    response: Response
    design: Design
    estimate: Models
    blind: Models
    overall: CurveModel
    copies: Sequence[Curves]
    bootstrapped: Sequence[Models] = ()

    @classmethod
    def given(cls, known: ImputationParameters, response: Response, design: Design, conditional: bool) -> "FirstStage":
        model = blind = known.marginal
        if conditional:
            model = known.conditional(response)
            if components_given_outcome(response.family):
                blind = model.without(design(0)[design.known], 1)
        models, rows = Models.of(response, model), design(0)[design.known]
        data = design.data.take(np.flatnonzero(design.known))
        copies = _copies(data, data, lambda _: models, rows, stream(0)) if data.sides.any() else [data]
        return cls(response, design, models, Models.of(response, blind), known.marginal, copies)

    @classmethod
    def fit(
        cls, response: Response, design: Design, conditional: bool, rank: int, n_imputations: int,
        n_bootstrapped: int, seed: int, executor: Any,
    ) -> "FirstStage":  # fmt: skip
        """Censored values start from the joint model's rough filling, which also serves for the trends."""
        known, seen = design.known, np.flatnonzero(design.known)
        rough = filled_in(design.data, response, Settings())
        trends = Trends.of(rough, response if conditional else None)
        data, filled = design.data.take(seen), rough.take(seen)
        if data.schema.cluster:
            columns = cluster_columns(filled, design(0)[known], design.n_blind, trends)
            context = np.zeros((len(known), columns.shape[1]))
            context[known] = columns
            design = replace(design, further=np.hstack([context, design.further]))
        rows, rng = design(0)[known], stream(seed, 3)
        copies = [filled] * (min(n_imputations, _SETS) if design.data.lacks_covariates else 1)
        if data.sides.any():

            def models_for(copy: Curves) -> Models:
                estimate, drawn = fit_models(copy, response, rows, rank, trends, min(n_bootstrapped, 1), rng)
                return drawn[0] if drawn else estimate

            copies = _copies(data, filled, models_for, rows, rng)
        each = ceil(n_bootstrapped / len(copies))
        tasks = [
            (copy, response, design(m % n_imputations)[known], rank, trends, each, stream(seed, 1, m))
            for m, copy in enumerate(copies)
        ]
        estimates, others = zip(*run_all(fit_models, tasks, executor), strict=True)
        estimate, in_turn = Models.average(estimates), [one for turn in zip(*others, strict=True) for one in turn]
        blind, overall = estimate.without(data, rows, design.n_blind), estimate.whole.without(rows, 1)
        return cls(response, design, estimate, blind, overall, copies, in_turn)

    def completed(self, m: int) -> Curves:
        """The data, with the covariates of imputation m."""
        return completed(self.design.data, self.design.covariates(m))

    @cached_property
    def _known_rows(self) -> np.ndarray:
        return self.design(0)[self.design.known]

    @cached_property
    def expected(self) -> Grouped:
        """The known subjects, with the expected value of any that is censored."""
        data = self.design.data.take(np.flatnonzero(self.design.known))
        return with_expected_values(data, self.estimate, self._known_rows)

    def components(self, models: Models) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and components of the curves under these estimated models."""
        model, rows, n_blind = models.whole, self._known_rows, self.design.n_blind
        if components_given_outcome(self.response.family):
            model, rows = replace(model, effects=model.effects[:n_blind]), rows[:, :n_blind]
        return principal_components(model.without(rows, 1).covariance, model.basis)

    def predict(self, new: Curves, onto: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of a projection of new subjects' curves, given their visits alone."""
        models, design = self.blind.for_new_subjects(), np.column_stack([np.ones(new.n_subjects), new.covariates])
        visits = with_expected_values(new, models, design)
        return models.means(visits, design) @ onto, models.gathered(visits, design, lambda part: part.covariance(onto))
