"""What families and terms are given, and what they give back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from misfit_bayes.kernel.calls import integrals
from misfit_bayes.numerics.hazard import Hazard
from misfit_bayes.numerics.samples import even_normals

type Array = Any  # A NumPy array, or a PyTensor variable.
# What a fit adds to a model's own names, and a user's variable therefore can't be called.
POSTERIOR_NAMES = (
    *("variance", "eigenfunctions", "eigenvalues", "intercept", "covariate_effect", "loadings", "converged"),
    *("eta_residual_sd", "eta_residual"),
    *("chain", "draw", "time", "curve", "component", "covariate", "subject", "visit"),
)

type Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


class Maths(NamedTuple):
    """The functions in which a likelihood is written. `integral` is the first result of `kernel.calls.integrals`.

    `average(function, mean, *rows)` applies any other integral over eta to some `subjects`' rows. Where an effect
    bends, it and `integral` also average over the bend.
    """

    exp: Callable[..., Array]
    log: Callable[..., Array]
    gammaln: Callable[..., Array]
    where: Callable[..., Array]
    concatenate: Callable[..., Array]
    integral: Callable[..., Array]
    average: Callable[..., Array] = lambda function, *rows, subjects=None: function(*rows)


NUMPY = Maths(np.exp, np.log, special.gammaln, np.where, np.concatenate, lambda *each: integrals(*each)[0])


@dataclass(frozen=True, eq=False)
class OutcomeScaling:
    """The standardised outcome is (y - centre) / scale.

    `baseline_level` is the crude value of each standardised linear predictor, on which the intercept's prior is
    centred. `exposure_scale` is the mean exposure, or the longest follow-up. In the user's units, eta is
    `eta_centre` + `eta_scale` times the standardised one.
    """

    baseline_level: np.ndarray
    centre: float = 0.0
    scale: float = 1.0
    exposure_scale: float = 1.0
    eta_centre: float = 0.0
    eta_scale: float = 1.0
    hazards: tuple[Hazard, ...] = ()  # One for each cause.


@dataclass(frozen=True, eq=False)
class Subjects:
    """Each subject's standardised outcome, log exposure, follow-up and kept columns; and group, cluster and entry.

    Those are zero where there are none. A cluster of -1 is one that was not fitted.
    """

    y: np.ndarray
    offset: np.ndarray
    followup: np.ndarray
    outcome_scaling: OutcomeScaling
    columns: Mapping[str, np.ndarray]
    group: np.ndarray
    cluster: np.ndarray
    entry: np.ndarray

    @property
    def n_causes(self) -> int:
        return len(self.outcome_scaling.hazards)

    @property
    def enter_late(self) -> bool:
        """Whether any had to survive some hazard in order to enter."""
        last = np.array([self.entry.max()])
        return any(each.exposure(last).sum() > 1e-9 for each in self.outcome_scaling.hazards)

    def outcomes(self, chosen: np.ndarray) -> "Subjects":
        y, offset, followup, group = (each[chosen] for each in (self.y, self.offset, self.followup, self.group))
        columns = {name: values[chosen] for name, values in self.columns.items()}
        return Subjects(
            y, offset, followup, self.outcome_scaling, columns, group, self.cluster[chosen], self.entry[chosen]
        )


class Own(NamedTuple):
    """A family's own parameters. As draws, `dispersion` is (draw,) and `extra` (draw, any); in the graph both are flat.

    The dispersion is 1 where there is none. `extra` is a log baseline hazard, cutpoints, a function's variables, or
    what multiplies each group's dispersion.
    `residual_sd` is that of a normal residual on eta: (draw, 1), or (draw, 0) where there is none.
    """

    dispersion: Array
    extra: Array
    residual_sd: Array = np.zeros((1, 0))

    @property
    def by_subject(self) -> np.ndarray:
        """Draws of the dispersion, (draw, subject or 1)."""
        return self.dispersion.reshape(len(self.dispersion), -1)

    @property
    def residual_variance(self) -> Array:
        return (self.residual_sd**2).sum(axis=-1)


class PredictorSamples(NamedTuple):
    """Draws of eta (sample, subject, predictor), and of the family's own parameters, in the user's units.

    eta lacks any residual, but has the family's `residual_shift`.
    """

    eta: np.ndarray
    own: Own
    columns: Mapping[str, np.ndarray] = {}

    @property
    def residual(self) -> np.ndarray:
        """(sample, 1), on a coordinate that the samples of eta leave free."""
        return np.sqrt(self.own.residual_variance)[:, None] * even_normals(1, skip=63)
