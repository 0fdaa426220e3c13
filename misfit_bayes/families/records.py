"""What families are given by the joint model, and what they give back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from misfit_bayes.numerics.hazard import Hazard, StepHazard

type Array = Any  # Flat: a NumPy array on its way to the graph, and a PyTensor variable within it.
# What a fit adds to a model's own names, and a user's variable therefore can't be called.
POSTERIOR_NAMES = (
    *("variance", "eigenfunctions", "eigenvalues", "intercept", "covariate_effect", "loadings", "converged"),
    *("chain", "draw", "time", "curve", "component", "covariate", "subject", "visit"),
)

type Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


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
    hazard: Hazard | None = None
    eta_centre: float = 0.0
    eta_scale: float = 1.0
    causes: tuple[StepHazard, ...] = ()  # In place of `hazard`, if events compete.


class Subjects(Protocol):
    """Each subject's standardised outcome, log exposure, follow-up and kept columns."""

    @property
    def y(self) -> np.ndarray: ...
    @property
    def offset(self) -> np.ndarray: ...
    @property
    def followup(self) -> np.ndarray: ...
    @property
    def outcome_scaling(self) -> OutcomeScaling: ...
    @property
    def columns(self) -> Mapping[str, np.ndarray]: ...


class Outcomes(NamedTuple):
    """`Subjects` that are nothing more."""

    y: np.ndarray
    offset: np.ndarray
    followup: np.ndarray
    outcome_scaling: OutcomeScaling
    columns: Mapping[str, np.ndarray] = {}


class Own(NamedTuple):
    """A family's own parameters. As draws, `dispersion` is (draw,) and `extra` (draw, any); in the graph both are flat.

    The dispersion is 1 where there is none. `extra` is a log baseline hazard, cutpoints, or a function's variables.
    """

    dispersion: Array
    extra: Array


class OutcomeStart(NamedTuple):
    """A rough dispersion, and the mean covariance of a subject's scores given the visits."""

    dispersion: Any
    score_covariance: np.ndarray


class NoInputs(NamedTuple):
    """For a family that adds no data to the graph."""


class GivenVisits(NamedTuple):
    """In the graph: what the integral over eta needs. Subjects come last, padded to whole blocks.

    `y` is NaN where there is no outcome, `mean` is (predictor, subject) and `covariance` (predictor^2, subject).
    `sizes` is the kernel's, and `nodes` the family's `integration_rule`.
    """

    y: Array
    mean: Array
    covariance: Array
    sizes: Array
    nodes: Array


class Reported(NamedTuple):
    """What a family needs to report its parameters. `level` is the standardised eta of the average subject, and
    `intercept` eta in the user's units where curves and covariates are zero; both are (draw, predictor)."""

    own: Own
    level: np.ndarray
    intercept: np.ndarray
    scaling: OutcomeScaling
    levels: tuple[str, ...]
    landmark: float | None


class Variables(NamedTuple):
    """For ArviZ: by name, the dimensions after the draw and the array; and their coordinates."""

    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]]
    coords: dict[str, Any]


class PredictorSamples(NamedTuple):
    """Draws of eta (sample, subject, predictor), and of the family's own parameters, in the user's units."""

    eta: np.ndarray
    own: Own
    columns: Mapping[str, np.ndarray] = {}


def normal_log_density(scores: np.ndarray) -> np.ndarray:
    """Up to a constant, for standard normal scores (draw, ...)."""
    return -0.5 * (scores**2).reshape(len(scores), -1).sum(axis=1)
