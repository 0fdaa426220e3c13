"""Values in place of the censored ones, under the two-stage estimator's own models of the curves."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from misfit_bayes.curves.gaussian import Conditional, CurveModel, OnBasis
from misfit_bayes.data.curves import Curves
from misfit_bayes.numerics.rejection import draw_beyond
from misfit_bayes.two_stage.models import Grouped, Models

_SWEEPS, _EM_STEPS = 3, 15


def _refilled(
    model: CurveModel, visits: OnBasis, limits: np.ndarray, design: np.ndarray, rounds: int,
    curves_of: Callable[[Conditional], np.ndarray], noise_beyond: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> OnBasis:  # fmt: skip
    """In turn, the curves given the values, and the censored values given the curves."""
    data, censored = visits.data, visits.data.sides != 0
    sd = model.noise_sd[data.visit_curve[censored]]
    for _ in range(rounds if censored.any() else 0):
        mean, value = visits.values(curves_of(Conditional(model, visits, design)))[censored], data.value.copy()
        value[censored] = mean + sd * noise_beyond((limits[censored] - mean) / sd, data.sides[censored])
        visits = visits._replace(data=replace(data, value=value))
    return visits


def _mean_beyond(limit: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Of what `draw_beyond` draws."""
    return side * np.sqrt(2 / np.pi) / special.erfcx(side * limit / np.sqrt(2))


def redrawn(data: Curves, filled: Curves, models: Models, design: np.ndarray, rng: np.random.Generator) -> Curves:
    """A few sweeps of a Gibbs sampler, from a `filled` copy of the data."""
    value, steps = data.value.copy(), (lambda given: given.draw(rng), lambda limit, side: draw_beyond(limit, side, rng))
    for model, (who, visits) in zip(models.by_group, models.grouped(filled), strict=True):
        own = np.isin(data.visit_subject, who)
        value[own] = _refilled(model, visits, data.value[own], design[who], _SWEEPS, *steps).data.value
    return replace(data, value=value)


def with_expected_values(data: Curves, models: Models, design: np.ndarray) -> Grouped:
    """Each is its mean given the subject's likeliest curve, which EM finds. Draws would blur a predicted curve."""
    return [
        (who, _refilled(model, own, own.data.value, design[who], _EM_STEPS, lambda given: given.mean, _mean_beyond))
        for model, (who, own) in zip(models.by_group, models.grouped(data), strict=True)
    ]
