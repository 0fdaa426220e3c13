"""What every term must say, and the defaults: one linear predictor eta, and a likelihood that the kernel knows.

Given a subject's visits, the scores z are normal, and so are the rows eta = offset + A z. A term gets their mean and
covariance, and integrates the outcome's likelihood over them. docs/architecture.md says how to add one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from misfit_bayes.families.base import Family
from misfit_bayes.families.records import NUMPY, Array, Maths, OutcomeScaling, Own, Subjects, Terms
from misfit_bayes.kernel.blocks import pad
from misfit_bayes.numerics.rejection import draw_log_concave
from misfit_bayes.priors import Prior, Priors

type Arrays = dict[str, Array]


class Given(NamedTuple):
    """Eta given the visits: `mean` (predictor, subject) and `covariance` (predictor^2, subject), padded to whole
    blocks; and the `nodes` of the term's `rule`."""

    mean: Array
    covariance: Array
    nodes: Array


class OutcomeStart(NamedTuple):
    """A rough dispersion; the mean covariance of a subject's scores given the visits; and the `subjects` who have an
    outcome, with their rough `eta`."""

    dispersion: Any
    score_covariance: np.ndarray
    subjects: Subjects
    eta: np.ndarray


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


@dataclass(frozen=True, eq=False)
class Term:
    """`names` are its own variables in the PyMC model, and `notes` what a fit should say of it."""

    family: Family

    names: ClassVar[tuple[str, ...]] = ()
    notes: ClassVar[tuple[str, ...]] = ()
    longest_newton_step: ClassVar[float] = 1.0  # In eta, on the way to its mode given the outcome.

    # The likelihood, written once for NumPy and for PyTensor.

    def rows(self, subjects: Subjects) -> Arrays:
        """What `log_likelihood` reads of the data. Subjects come last, padded to whole blocks."""
        y = pad(subjects.y, np.nan)
        filled = np.nan_to_num(y, nan=1.0)
        values, which = np.unique(filled, return_inverse=True) if self.family.discrete else (filled, np.arange(len(y)))
        return {"y": y[None], "y_values": values, "which_value": which}

    def log_unit(self, subjects: Subjects) -> np.ndarray:
        """What to take from each subject's `log_likelihood` for a density in the user's units."""
        return np.full(len(subjects.y), np.log(subjects.outcome_scaling.scale))

    def log_likelihood(self, maths: Maths, rows: Arrays, own: Own, given: Given) -> Array:
        """Each subject's log p(outcome | visits). Without an outcome, any finite number."""
        integral = maths.integral(self.family.kernel_code, rows["y"], *given[:2], own.dispersion, given.nodes)
        constant = self.family.constant(rows["y_values"], own.dispersion[0], maths)
        return integral + (constant[rows["which_value"]] if np.ndim(constant) else constant)

    def rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        """The nodes at resolution 0 to 3, if the integral has a fixed rule. The sampler picks among them."""
        return np.zeros(0)

    @property
    def in_one_pass(self) -> bool:
        """Whether the likelihood is one integral over eta plus an offset, which `kernel.ops.in_one_pass` can fuse."""
        return True

    # Its own parameters.

    def priors(self, subjects: Subjects, priors: Priors) -> dict[str, Prior]:
        return {}

    def near(self, start: OutcomeStart, priors: Priors) -> "Term":
        """The term for these data and priors, if its variables or its integral depend on them."""
        return self

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        """The arrays that `add_variables` and `own` read, and the unconstrained start of each variable."""
        return {}, {}

    def add_variables(self, add_prior: Callable[..., Array], data: Arrays, slopes: Array) -> None:
        """To the current PyMC model. `add_prior` adds one of `priors`, and `slopes` are the scores' effects on eta."""
        for name in self.names:
            add_prior(name)

    def own(self, model: Any, data: Arrays) -> Own:
        """From the variables of a PyMC model."""
        return Own(model["dispersion"] if "dispersion" in self.names else np.ones(1), np.zeros(0), np.zeros(0))

    def variance(self, dispersion: Array) -> Array:
        """The dispersion, on a scale where it adds up with eta's variance."""
        return dispersion**2

    def log_prior(self, draws: Own, subjects: Subjects, priors: Priors) -> Arrays:
        """By group, as `Prior.log_density` gives them."""
        return {prior.group: prior.log_density(draws.dispersion) for prior in self.priors(subjects, priors).values()}

    def variables(self, fitted: Reported) -> Variables:
        """The intercept and the family's own parameters, in the user's units."""
        arrays: dict[str, Any] = {"intercept": (("category",), fitted.intercept)}
        if self.family.dispersion_name:
            arrays[self.family.dispersion_name] = ((), fitted.own.dispersion * fitted.scaling.eta_scale)
        return Variables(arrays, {})

    def trends(self, subjects: Subjects) -> list[np.ndarray]:
        """For each linear predictor whose effects are taken to be proportional over levels or over time: the direction
        of `Own.extra` that runs from the first of those to the last."""
        return []

    # A quick regression that tells the sampler where to start.

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each linear predictor, the y of `Family.terms` and an offset."""
        return [(subjects.y, subjects.offset)]

    def start_terms(self, subjects: Subjects, eta: np.ndarray) -> tuple[Any, Array, Array]:
        """A rough dispersion at this eta, and the log likelihood's slope and bend."""
        return 1.0, *self.family.terms(subjects.y, eta, 1.0)[1:]

    # After sampling. Given the visits, eta (draw, subject, predictor) varies as root @ N(0, I).

    def log_outcome(self, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray) -> np.ndarray:
        """`log_likelihood` in the user's units, (draw, subject); zero where there is no outcome."""
        (_, n, size), rows = eta.shape, self.rows(subjects)
        covariance, nodes = np.einsum("snqj,snrj->nsqr", root, root), self.rule(size, 2 if size < 3 else 1)
        means, covariances = (
            np.moveaxis(pad(each.reshape(n, len(eta), -1)), 0, 2) for each in (eta.swapaxes(0, 1), covariance)
        )
        terms = [
            self.log_likelihood(NUMPY, rows, Own(dispersion[None], extra), Given(mean, spread, nodes))[:n]
            for dispersion, extra, mean, spread in zip(*draws[:2], means, covariances, strict=True)
        ]
        return np.where(np.isnan(subjects.y), 0.0, terms - self.log_unit(subjects))

    def for_each(self, draws: Own, subjects: Subjects) -> Own:
        """With a dispersion (draw, subject), if these subjects differ in it."""
        return draws

    def draw_along(
        self, terms: Callable[[np.ndarray, Any], Terms], mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """`draw_predictor`, exactly, for a concave log likelihood: `terms` of eta at some flat places."""
        centre, spread = mean.ravel(), sd.ravel()

        def log_density(z: np.ndarray, at: Any) -> Terms:
            value, slope, bend = terms(centre[at] + spread[at] * z, at)
            return value - z * z / 2, spread[at] * slope - z, 1 - spread[at] ** 2 * bend

        return draw_log_concave(log_density, self.longest_newton_step / (spread + 1e-12), rng).reshape(mean.shape)

    def draw_predictor(
        self, subjects: Subjects, draws: Own, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw (eta - mean) / sd given the outcome, where eta is N(mean, sd^2) before that; (draw, subject)."""
        y, dispersion = np.tile(subjects.y, len(mean)), self.for_each(draws, subjects).by_subject
        dispersion = np.broadcast_to(dispersion, mean.shape).ravel()
        return self.draw_along(lambda eta, at: self.family.terms(y[at], eta, dispersion[at]), mean, sd, rng)

    def condition_normals(
        self, normals: np.ndarray, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        """Turn N(0, I) draws (draw, subject, score) into draws given the outcome, which sees one direction only."""
        sd = np.maximum(np.linalg.norm(root[:, :, 0], axis=2), 1e-150)
        direction = root[:, :, 0] / sd[..., None]
        along = self.draw_predictor(subjects, draws, eta[..., 0], sd, rng)
        return normals + direction * (along - np.einsum("snj,snj->sn", direction, normals))[..., None]

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Standardised outcomes (draw, subject), from uniform numbers `level` of that shape."""
        return self.family.outcomes(level, self.family.mean(eta[..., 0]), self.for_each(draws, subjects))


class SpannedTerm(Term):
    """Its one variable, times the matrix `span`, is `Own.extra`."""

    def span(self, subjects: Subjects) -> np.ndarray:
        raise NotImplementedError

    def start(self, subjects: Subjects, rough: OutcomeStart) -> tuple[Arrays, Arrays]:
        return {"span": (span := self.span(subjects))}, {self.names[0]: np.zeros(span.shape[1])}

    def own(self, model: Any, data: Arrays) -> Own:
        return Own(np.ones(1), data["span"] @ model[self.names[0]], np.zeros(0))

    def log_prior(self, draws: Own, subjects: Subjects, priors: Priors) -> Arrays:
        prior = self.priors(subjects, priors)[self.names[0]]
        return {prior.group: prior.log_density(draws.extra @ np.linalg.pinv(self.span(subjects)).T)}
