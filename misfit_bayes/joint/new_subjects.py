"""What a fit says of new subjects, from their visits: samples of their linear predictors and curves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.reading import read_new
from misfit_bayes.errors import check_probability
from misfit_bayes.families.records import Own, PredictorSamples
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.numerics.samples import N_SAMPLES, even_normals, spaced, summarise
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.results.labels import mark, time_grid, with_curves
from misfit_bayes.results.prediction import Predictor, in_chunks
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scores import Scores
from misfit_bayes.standard.settings import Settings
from misfit_bayes.terms.hazard import cumulative_hazards


class NewSubjects[Model: Settings](Posterior[Model], Predictor):
    """The part of `JointFit` that predicts."""

    @cached_property
    def _prediction_draws(self) -> Draws:
        count = 128 if self.model.noise == "student_t" else 512
        return self.draws[spaced(len(self.draws), count)]

    def _new_scores(self, new: Curves) -> Scores:
        unknown = replace(self.response, y=np.full(new.n_subjects, np.nan))
        scaling = replace(self.scaling, trends=self.scaling.trends.for_new_subjects())
        problem = Problem.of(new, unknown, scaling, self.model.n_basis).in_clusters_of(self.problem)
        return self.scores(self._prediction_draws, problem)

    def _normals(self, dimension: int) -> np.ndarray:
        """(draw, sample, dimension): the even points that go with each prediction draw."""
        return even_normals(dimension, skip=1).reshape(len(self._prediction_draws), -1, dimension)

    @one_blas_thread()
    def _predictor_samples(self, new: Curves) -> PredictorSamples:
        scores = self._new_scores(new)
        eta = scores.predictor_samples(scores.given_visits(stream(0)), self._normals)
        eta = self.units.predictor(eta, scores.draws).reshape(N_SAMPLES, new.n_subjects, -1)[:, scores.problem.rank]
        own = scores.problem.term.for_each(self.units.own(scores.draws), scores.problem.outcomes(scores.problem.rank))
        return PredictorSamples(eta, Own(*(np.repeat(part, N_SAMPLES // len(scores.draws), axis=0) for part in own)))

    def _cumulative_hazard(self, followup: np.ndarray) -> np.ndarray:
        scaling, draws = self.scaling.outcome, self._prediction_draws
        hazards = cumulative_hazards(draws.extra, followup / scaling.exposure_scale, scaling)
        return np.repeat(hazards, N_SAMPLES // len(draws), axis=0)

    def _curve_samples(self, new: Curves) -> Iterator[np.ndarray]:
        """Samples (sample, subject, curve, function) of curves given the visits, a few subjects at a time."""
        for chunk in in_chunks(new, 64):
            yield self._over_completions(chunk, self._curves_of_complete)[0]

    def _curves_of_complete(self, chunk: Curves) -> tuple[np.ndarray]:
        scores = self._new_scores(chunk)
        given = scores.given_visits(stream(0))
        z = given.mean[:, None] + np.einsum("snjk,srk->srnj", given.root, self._normals(self.n_components))
        rows = scores.curves(z.reshape(len(z), -1, self.n_components)).reshape(N_SAMPLES, chunk.n_subjects, -1)
        return (self.units.curves(rows[:, scores.problem.rank]),)

    def _blind_moments(self, new: Curves, projection: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate(
            [part.reshape(*part.shape[:2], -1) @ projection for part in self._curve_samples(new)], axis=1
        )
        mean = values.mean(axis=0)
        return mean, np.einsum("sni,snj->nij", values - mean, values - mean) / len(values)

    def predict_curves(
        self, new_visits: Any, subjects: Any = None, *, time: ArrayLike | None = None, prob: float = 0.95
    ) -> xr.Dataset:
        """Reconstruct subjects' curves from their visits alone.

        The pointwise band is for the curve itself, without measurement error. The result has `estimate`, `lower`
        and `upper` over subject and time. Pass `fit.data` for the fitted subjects. Any transform is undone, which
        makes the estimate a median.
        """
        new, grid = read_new(new_visits, subjects, self.data), time_grid(self.data, time)
        check_probability("prob", prob)
        basis = block_diag(*[self.basis(grid)] * new.n_curves)
        values = np.array(
            [
                summarise((basis @ own.reshape(N_SAMPLES, -1).T).T, prob)
                for part in self._curve_samples(new)
                for own in part.swapaxes(0, 1)
            ]
        )
        values = values.reshape(new.n_subjects, new.n_curves, -1, 3) + self.units.remainder(grid)[..., None]
        for curve in range(new.n_curves):
            values[:, curve] = self.data.on_users_scale(values[:, curve], curve)
        coords = {"subject": new.subjects.to_numpy(), "time": grid, "end": ["estimate", "lower", "upper"]}
        array = xr.DataArray(values, coords, ("subject", "curve", "time", "end"))
        return mark(with_curves(array, self.data).to_dataset("end").assign_attrs(prob=prob), self.converged)
