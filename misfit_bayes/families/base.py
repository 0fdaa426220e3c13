"""What every family must say, and the defaults: one linear predictor eta, and a log link."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError
from misfit_bayes.families.coding import Coding
from misfit_bayes.families.records import (
    Array,
    GraphTerms,
    NoInputs,
    OutcomeScaling,
    OutcomeStart,
    OwnDraws,
    PredictorSamples,
    Subjects,
    Terms,
)
from misfit_bayes.families.regression import Outcome
from misfit_bayes.kernel.blocks import log_outcome_density
from misfit_bayes.numerics.rejection import draw_log_concave
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.numerics.samples import even_normals, summarise
from misfit_bayes.priors import Priors


class Family(ABC):
    """The distribution of an outcome given its linear predictor. Its log density must be concave in eta."""

    name: str
    effect_scale: str  # What an effect is, as in "log odds ratio".
    model_description: str  # For the methods paragraph, as in "a logistic regression".
    kernel_code: int  # The likelihood that the kernel integrates.
    graph_name = "plain"  # Families that add nothing to the graph share one compilation.
    dispersion_name: str | None = None
    regression: type[Outcome] = Outcome

    takes_exposure = False
    takes_followup = False
    predictor_per_level = False
    discrete = True
    predicts_risk = False

    # The two-stage estimator. `conditional_caution` says what is wrong with imputing given this outcome.
    two_stage_method = "MuC"
    allows_conditional = True
    conditional_caution = ""
    components_given_outcome = True  # The paper takes them within classes for every outcome but a Gaussian one.

    # The data.

    @abstractmethod
    def code(self, data: Curves, values: np.ndarray) -> Coding:
        """Check and code the outcome, whose distinct values are given."""

    @abstractmethod
    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        """`y` is coded, and NaN where missing."""

    def standardise(self, y: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        return snap((y - scaling.centre) / scaling.scale)

    def eta_unit(self, scaling: OutcomeScaling) -> float:
        """What a change of 1 in the standardised eta is in the user's units."""
        return 1.0

    def eta_origin(self, scaling: OutcomeScaling) -> float:
        return 0.0

    def prevalence_shift(self, y: np.ndarray, prevalence: float) -> float:
        raise InputError(f"prevalence corrects a binary outcome, but the family is {self.name}. Leave it out.")

    # The distribution.

    @abstractmethod
    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        """The part of log p(y | eta) that holds eta, and its first two derivatives."""

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        """What the kernel leaves out of log p(y | eta)."""
        return 0.0

    @abstractmethod
    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """The outcome's quantile function."""

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 600))

    # Sampling.

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each linear predictor, the y and offset of a quick regression that tells the sampler where to start."""
        return [(subjects.y, subjects.offset)]

    def start_dispersion(self, y: np.ndarray, eta: np.ndarray) -> float:
        return 1.0

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        """A named tuple of the arrays that `graph_terms` reads, and the unconstrained start of its variables."""
        return NoInputs(), {}

    def graph_terms(self, inputs: Any, y: Array, offset: Array, slopes: Array) -> GraphTerms:
        """Add the family's own variables to the current PyMC model. `slopes` are the scores' effects on eta."""
        import pytensor.tensor as pt

        return GraphTerms(pt.ones(1), y, offset)

    def explicit_log_likelihood(self, inputs: Any, eta: Array) -> Array:
        """In PyTensor, given eta (subject, predictor). Needed only with `predictor_per_level`."""
        raise NotImplementedError

    def fixed_log_likelihood(self, y: np.ndarray) -> float:
        """The sum of `constant` over these outcomes, unless `graph_terms` has it."""
        return float(np.broadcast_to(self.constant(y, 1.0), y.shape).sum())

    def log_prior(self, draws: OwnDraws, priors: Priors) -> dict[str, np.ndarray]:
        """For each of its own parameters, standardised so that the prior is the normal N(0, 1) or rests on it."""
        return {}

    def draw_prior(self, scaling: OutcomeScaling, priors: Priors, n: int, rng: np.random.Generator) -> OwnDraws:
        return OwnDraws(np.ones(n), np.zeros((n, 0)))

    # After sampling. Given the visits, eta (draw, subject, predictor) varies as root @ N(0, I).

    def kernel_outcome(self, subjects: Subjects, draws: OwnDraws) -> tuple[np.ndarray, np.ndarray]:
        """The y that `terms` takes, and what the family's own parameters add to eta; both (draw, subject)."""
        shape = (len(draws.dispersion), len(subjects.y))
        return np.broadcast_to(subjects.y, shape), np.zeros(shape)

    def log_likelihood(self, subjects: Subjects, draws: OwnDraws, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        """log p(outcome | visits) in the user's units, (draw, subject)."""
        y, offset = self.kernel_outcome(subjects, draws)
        variance = (root**2).sum(axis=(2, 3))
        value = log_outcome_density(self.kernel_code, y, eta[..., 0] + offset, variance, draws.dispersion)
        value += np.where(np.isnan(y), 0.0, self.constant(y, draws.dispersion[:, None]))
        return value - np.log(subjects.outcome_scaling.scale)

    def draw_standard_predictor(
        self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw (eta - mean) / sd exactly, given y, where eta is N(mean, sd^2) before y is seen. All are flat."""

        def log_density(z: np.ndarray, at: Any) -> Terms:
            value, slope, bend = self.terms(y[at], mean[at] + sd[at] * z, dispersion[at])
            return value - z * z / 2, sd[at] * slope - z, 1 - sd[at] ** 2 * bend

        return draw_log_concave(log_density, self.longest_newton_step / (sd + 1e-12), rng)

    longest_newton_step = 1.0  # In eta, on the way to that density's mode.

    def condition_normals(
        self, normals: np.ndarray, y: np.ndarray, eta: np.ndarray, root: np.ndarray, dispersion: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        """Turn N(0, I) draws (case, score) into draws given y. The outcome depends on one direction only."""
        sd = np.maximum(np.linalg.norm(root[:, 0], axis=1), 1e-150)
        direction = root[:, 0] / sd[:, None]
        along = self.draw_standard_predictor(y, eta[:, 0], sd, dispersion, rng)
        return normals + direction * (along - np.einsum("nj,nj->n", direction, normals))[:, None]

    def simulate(
        self, subjects: Subjects, draws: OwnDraws, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Standardised outcomes (draw, subject), from uniform numbers `level` of that shape."""
        return self.quantile(level, self.mean(eta[..., 0]), draws.dispersion[:, None])

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """Rows of estimate, lower and upper. `shift` is `prevalence_shift`, and `interval` "mean" or "outcome"."""
        mean = self.mean(samples.eta[..., 0])
        if interval == "mean":
            return summarise(mean, prob)
        result = summarise(self.quantile(special.ndtr(even_normals(1)), mean, samples.dispersion[:, None]), prob)
        result[:, 0] = mean.mean(axis=0)
        return result
