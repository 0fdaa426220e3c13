"""What families are given by the joint model, and what they give back."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from misfit_bayes.numerics.hazard import Hazard

type Array = Any  # Flat: a NumPy array on its way to the graph, and a PyTensor variable within it.
type Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class OutcomeScaling:
    """The standardised outcome is (y - centre) / scale.

    `baseline_level` is the crude value of each standardised linear predictor, on which the intercept's prior is
    centred. `exposure_scale` is the mean exposure, or the longest follow-up.
    """

    baseline_level: np.ndarray
    centre: float = 0.0
    scale: float = 1.0
    exposure_scale: float = 1.0
    hazard: Hazard | None = None


class Subjects(Protocol):
    """Each subject's standardised outcome, log exposure and follow-up."""

    @property
    def y(self) -> np.ndarray: ...
    @property
    def offset(self) -> np.ndarray: ...
    @property
    def followup(self) -> np.ndarray: ...
    @property
    def outcome_scaling(self) -> OutcomeScaling: ...


class OwnDraws(NamedTuple):
    """Draws of a family's own parameters: `dispersion` (draw,), and the log `baseline` hazard (draw, piece)."""

    dispersion: np.ndarray
    baseline: np.ndarray


class OutcomeStart(NamedTuple):
    """A rough dispersion, and the mean covariance of a subject's scores given the visits."""

    dispersion: float
    score_covariance: np.ndarray


class NoInputs(NamedTuple):
    """For a family that adds no data to the graph."""


class GraphTerms(NamedTuple):
    """The kernel's dispersion, y and offset, and the log likelihood's terms that hold a parameter but not eta."""

    dispersion: Array
    y: Array
    offset: Array
    rest: Array = 0


class PredictorSamples(NamedTuple):
    """Draws of eta (sample, subject, predictor), and of the family's dispersion (sample,)."""

    eta: np.ndarray
    dispersion: np.ndarray
