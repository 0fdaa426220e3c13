"""What a fit learns of the curves before sampling."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response
from misfit_bayes.inference.start import Start, completed_values, fit_start
from misfit_bayes.standard.problem import Problem
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.units import Units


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
        known = Units(data, response, scaling, settings).known_noise
        return cls(problem, values, fit_start(replace(problem, value=values), settings.priors, asked, robust, known))
