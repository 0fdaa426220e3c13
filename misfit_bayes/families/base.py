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
    GivenVisits,
    NoInputs,
    OutcomeScaling,
    OutcomeStart,
    Own,
    PredictorSamples,
    Reported,
    Subjects,
    Terms,
    Variables,
)
from misfit_bayes.families.regression import Outcome
from misfit_bayes.kernel.blocks import log_outcome_density
from misfit_bayes.numerics.rejection import draw_log_concave
from misfit_bayes.numerics.rounding import snap
from misfit_bayes.numerics.samples import N_SAMPLES, even_normals, summarise
from misfit_bayes.priors import Priors


class Family(ABC):
    """The distribution of an outcome given its linear predictor. docs/architecture.md says how to add one.

    The defaults suit a likelihood that the kernel knows, and whose log is concave in eta.
    """

    name: str
    effect_scale: str  # What an effect is, as in "log odds ratio".
    model_description: str  # For the methods paragraph, as in "a logistic regression".
    kernel_code: int  # The likelihood that the kernel integrates.
    one_pass = True  # The kernel does all: it needs no `graph_log_likelihood` but the default, for one predictor.
    graph_name = "plain"  # Families that add nothing to the graph share one compilation.
    dispersion_name: str | None = None
    regression: type[Outcome] | None = Outcome

    takes_exposure = False
    takes_followup = False
    predictor_per_level = False
    predicts_levels = False  # Predictions have a row for each level.
    discrete = True
    built_in = True
    can_compute = True  # False for a function that a saved fit was loaded without.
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

    def cautions(self, data: Curves) -> list[str]:
        """What a fit should warn of."""
        return []

    @abstractmethod
    def scaling(self, data: Curves, y: np.ndarray) -> OutcomeScaling:
        """`y` is coded, and NaN where missing."""

    def standardise(self, y: np.ndarray, scaling: OutcomeScaling) -> np.ndarray:
        return snap((y - scaling.centre) / scaling.scale)

    def scaling_notes(self, scaling: OutcomeScaling) -> list[str]:
        return []

    def imputation_terms(self, data: Curves, y: np.ndarray) -> np.ndarray:
        """(subject, term): what joins the outcome itself in a regression that imputes a covariate."""
        return np.zeros((len(y), 0))

    def prevalence_shift(self, y: np.ndarray, prevalence: float) -> float:
        raise InputError(f"prevalence corrects a binary outcome, but the family is {self.name}. Leave it out.")

    # The distribution.

    def terms(self, y: np.ndarray, eta: np.ndarray, dispersion: Any) -> Terms:
        """The part of log p(y | eta) that holds eta, and its first two derivatives."""
        raise NotImplementedError

    def constant(self, y: np.ndarray, dispersion: Any) -> Any:
        """What the kernel leaves out of log p(y | eta)."""
        return 0.0

    def quantile(self, level: np.ndarray, mean: np.ndarray, dispersion: Any) -> np.ndarray:
        """The outcome's quantile function."""
        raise NotImplementedError

    def example(self, level: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Outcomes for a simulated design, from uniform numbers `level`."""
        return self.quantile(level, mean, 3.0)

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

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        """For that regression: a rough dispersion at this eta, and the log likelihood's slope and bend."""
        dispersion = self.start_dispersion(subjects.y, eta)
        return dispersion, *self.terms(subjects.y, eta, dispersion)[1:]

    def graph_inputs(self, subjects: Subjects, priors: Priors, start: OutcomeStart) -> tuple[Any, dict[str, Any]]:
        """A named tuple of the arrays that the `graph_` methods read, and the unconstrained start of its variables."""
        return NoInputs(), {}

    def integration_rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        """The nodes at resolution 0 to 3, if the integral over eta has a fixed rule. The sampler picks among them."""
        return np.zeros(0)

    def graph_variables(self, inputs: Any, slopes: Array) -> Own:
        """Add the family's own variables to the current PyMC model. `slopes` are the scores' effects on eta."""
        return Own(np.ones(1), np.zeros(0))

    def variable_shapes(self) -> dict[str, tuple[int, ...]]:
        """The unconstrained shapes of those of its free variables that are not vectors of any length."""
        return {}

    def own_names(self) -> tuple[str, ...]:
        """The variables from which `own_draws` is made."""
        return ("dispersion",) if self.dispersion_name else ()

    def own_draws(self, values: dict[str, np.ndarray], n: int, inputs: Any) -> Own:
        """From `n` flattened draws of each variable."""
        return Own(values["dispersion"][:, 0] if self.dispersion_name else np.ones(n), np.zeros((n, 0)))

    def graph_outcome(self, inputs: Any, own: Own, y: Array) -> tuple[Array, Array]:
        """`kernel_outcome`, in PyTensor."""
        return y, 0.0

    def graph_constant(self, inputs: Any, y: Array, dispersion: Array) -> Array:
        """`constant`, in PyTensor."""
        return 0.0

    def graph_rest(self, inputs: Any, own: Own) -> Array:
        """The sum of `graph_constant` over the outcomes, unless `fixed_log_likelihood` has it."""
        return 0.0

    def graph_log_likelihood(self, inputs: Any, own: Own, given: GivenVisits) -> Array:
        """Each subject's log p(outcome | visits) in PyTensor, without `graph_constant`; zero where y is NaN."""
        import pytensor.tensor as pt

        from misfit_bayes.kernel.ops import Integrals

        y, offset = self.graph_outcome(inputs, own, given.y)
        moments = pt.concatenate([given.mean + offset, given.covariance]).ravel()
        return Integrals()(given.sizes, y, moments, own.dispersion, given.nodes)[0]

    def fixed_log_likelihood(self, y: np.ndarray) -> float:
        """The sum of `constant` over these outcomes, unless `graph_rest` has it."""
        return float(np.broadcast_to(self.constant(y, 1.0), y.shape).sum())

    def log_prior(self, draws: Own, priors: Priors, scaling: OutcomeScaling) -> dict[str, np.ndarray]:
        """By name, log densities (draw,) up to constants, each as the normal that underlies the prior."""
        return {}

    def draw_prior(self, subjects: Subjects, priors: Priors, n: int, rng: np.random.Generator) -> Own:
        return Own(np.ones(n), np.zeros((n, 0)))

    # After sampling. Given the visits, eta (draw, subject, predictor) varies as root @ N(0, I).

    def variables(self, fitted: Reported) -> Variables:
        """The intercept and the family's own parameters, in the user's units."""
        arrays: dict[str, Any] = {"intercept": (("category",), fitted.intercept)}
        if self.dispersion_name:
            arrays[self.dispersion_name] = ((), fitted.own.dispersion * fitted.scaling.eta_scale)
        return Variables(arrays, {})

    def check_computable(self) -> None:
        if not self.can_compute:
            raise InputError(
                "This needs the outcome's likelihood, and files hold no code. Load the fit with "
                "mb.load(path, family=function), giving the function that it was fitted with."
            )

    def kernel_outcome(self, subjects: Subjects, draws: Own) -> tuple[np.ndarray, np.ndarray]:
        """The y that `terms` takes, and what the family's own parameters add to eta; both (draw, subject)."""
        shape = (len(draws.dispersion), len(subjects.y))
        return np.broadcast_to(subjects.y, shape), np.zeros(shape)

    def log_likelihood(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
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

    def draw_predictor(
        self, y: np.ndarray, mean: np.ndarray, sd: np.ndarray, draws: Own, subjects: Subjects,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        """`draw_standard_predictor` for arrays (draw, subject)."""
        dispersion = np.repeat(draws.dispersion, y.shape[1])
        return self.draw_standard_predictor(y.ravel(), mean.ravel(), sd.ravel(), dispersion, rng).reshape(y.shape)

    def condition_normals(
        self, normals: np.ndarray, y: np.ndarray, eta: np.ndarray, root: np.ndarray, draws: Own,
        subjects: Subjects, rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        """Turn N(0, I) draws (draw, subject, score) into draws given y. The outcome depends on one direction only."""
        sd = np.maximum(np.linalg.norm(root[:, :, 0], axis=2), 1e-150)
        direction = root[:, :, 0] / sd[..., None]
        along = self.draw_predictor(y, eta[..., 0], sd, draws, subjects, rng)
        return normals + direction * (along - np.einsum("snj,snj->sn", direction, normals))[..., None]

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Standardised outcomes (draw, subject), from uniform numbers `level` of that shape."""
        return self.quantile(level, self.mean(eta[..., 0]), draws.dispersion[:, None])

    def pooled_own(self, dispersion: float, baseline: np.ndarray) -> Own:
        """Samples to predict with after pooling, from the mean dispersion and `Outcome.baseline`."""
        return Own(np.full(N_SAMPLES, dispersion), np.zeros((N_SAMPLES, 0)))

    def predict(self, samples: PredictorSamples, prob: float, interval: str, shift: float) -> np.ndarray:
        """Rows of estimate, lower and upper. `shift` is `prevalence_shift`, and `interval` "mean" or "outcome"."""
        mean = self.mean(samples.eta[..., 0])
        if interval == "mean":
            return summarise(mean, prob)
        result = summarise(self.quantile(special.ndtr(even_normals(1)), mean, samples.own.dispersion[:, None]), prob)
        result[:, 0] = mean.mean(axis=0)
        return result
