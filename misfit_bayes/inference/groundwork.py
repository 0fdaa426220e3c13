"""What a fit learns of the curves before sampling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.inference.start import Start, completed_values, fit_start
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.units import Units

_NOISE_RANGE = 1e3  # Beyond this factor from the values' sd, a given noise sd defeats the start or the sampler.


def _check_known_noise(units: Units) -> None:
    given = units.settings.known_noise(units.data)
    for name, sd, spread in zip(units.data.schema.curves, given, units.noise_unit, strict=True):
        if sd < spread / _NOISE_RANGE or sd > spread * _NOISE_RANGE:
            size = "small" if sd < spread else "large"
            raise InputError(
                f"noise_sd={sd:g} is too {size} for {name!r}, whose values have an sd of {spread:.3g} about their "
                "trend. It must be on the scale of any transform, and include day-to-day variation as well as the "
                f"assay's error. Leave it out, so that it is estimated; or give {1.1 * spread / _NOISE_RANGE:.2g} for "
                "values that are all but exact."
            )


def filled_in(data: Curves, response: Response, settings: Settings, like: Scaling | None = None) -> Curves:
    """With a rough draw in place of each censored value."""
    if not data.sides.any():
        return data
    rough = Problem.of(data, response, Scaling.of(data, response, settings, like), settings.n_basis)
    return replace(data, value=rough.in_users_units(completed_values(rough, settings.priors), data))


class Groundwork(NamedTuple):
    """Fits of the same data can share it if they differ only in how the curves act on the outcome.

    It has seen the outcomes, so a fold of cross-validation needs its own. Where values are censored, it comes from data
    in which they are filled in, and `values` are those, standardised and in the problem's order.
    """

    problem: Problem
    values: np.ndarray
    start: Start

    @classmethod
    def of(cls, data: Curves, response: Response, settings: Settings, like: Scaling | None = None) -> "Groundwork":
        """`like` is as in `Scaling.of`."""
        filled = filled_in(data, response, settings, like)
        scaling = Scaling.of(filled, response, settings, like)
        complete = Problem.of(filled, response, scaling, settings.n_basis)
        problem = complete if filled is data else Problem.of(data, response, scaling, settings.n_basis)
        values = complete.value[np.argsort(complete.visit_order)][problem.visit_order]
        asked, robust = settings.asked_components(data), settings.noise == "student_t"
        _check_known_noise(units := Units(data, response, scaling, settings))
        start = fit_start(replace(problem, value=values), settings.priors, asked, robust, units.known_noise)
        return cls(problem, values, start)
