"""Simulated data with the truth attached: the paper's designs, and ways to vary them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.schema import Schema
from misfit_bayes.display import Block, Summarised
from misfit_bayes.errors import MAX_ROWS, InputError, check_choice, check_count
from misfit_bayes.families.categorical import category_probabilities
from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.parallel import Seed, resolve_seed, stream
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.two_stage.parameters import ImputationParameters

TIME = np.linspace(0, 1, 100)

type Function = Callable[[np.ndarray], Any] | np.ndarray | float
type VisitPattern = int | np.ndarray | Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def matern(smoothness: float = 2.5, length: float = 0.5) -> np.ndarray:
    """The Matern covariance of variance 1 on `TIME`. The defaults are the paper's."""
    distance = np.sqrt(2 * smoothness) * TIME[1:] / length
    by_lag = (
        distance**smoothness * special.kv(smoothness, distance) / (special.gamma(smoothness) * 2 ** (smoothness - 1))
    )
    return np.r_[1.0, by_lag][np.abs(np.subtract.outer(*[np.arange(len(TIME))] * 2))]


COVARIANCES: dict[str, Callable[[], np.ndarray]] = {
    "smooth": matern,
    "rough": lambda: matern(0.5),
    "straight lines": lambda: 0.75 + 3 * np.outer(TIME - 0.5, TIME - 0.5),
    "fanning": lambda: matern() * np.outer(0.3 + 1.3 * TIME, 0.3 + 1.3 * TIME),
}


@cache
def _paper_process() -> tuple[np.ndarray, np.ndarray]:
    return matern(), covariance_root(matern())


def _process(covariance: Any) -> tuple[np.ndarray, np.ndarray]:
    if covariance is None:
        return _paper_process()
    matrix = np.asarray(covariance(TIME[:, None], TIME) if callable(covariance) else covariance, dtype=float)
    if matrix.shape != (len(TIME),) * 2:
        raise InputError(f"covariance must be a function of two times, or a {len(TIME)} x {len(TIME)} matrix on TIME.")
    return matrix, covariance_root(matrix)


def _on_grid(function: Function) -> np.ndarray:
    values = np.asarray(function(TIME) if callable(function) else function, dtype=float)
    if values.shape not in ((), TIME.shape):
        raise InputError(f"beta must be a number, a function of time, or {len(TIME)} values on TIME.")
    return values + 0 * TIME


@dataclass(frozen=True, repr=False, eq=False)
class Simulated(Summarised):
    """Simulated data and their truth, on the 100 times of `TIME`.

    `beta` is (time,) and `curves` (subject, time), each with a further axis for several curves or categories.
    `eta` is each subject's linear predictor.
    """

    data: Curves
    beta: np.ndarray
    curves: np.ndarray
    eta: np.ndarray
    known: Callable[[], ImputationParameters] | None = None
    time = TIME

    @cached_property
    def parameters(self) -> ImputationParameters:
        """The true imputation parameters, for `TwoStage(parameters=...)`."""
        if self.known is None:
            raise InputError("Only the linear and logistic designs have imputation parameters in closed form.")
        return self.known()

    def to_frame(self) -> pd.DataFrame:
        return self.data.to_frame()

    def error(self, result: CoefficientEstimate) -> float:
        """The integrated squared error of an estimate of beta."""
        return float(((result.coefficient(TIME)["estimate"].to_numpy() - self.beta) ** 2).mean())

    def coverage(self, result: CoefficientEstimate, prob: float = 0.95) -> float:
        """The share of the grid at which the pointwise band holds beta."""
        band = result.coefficient(TIME, prob)
        return float(((band["lower"].to_numpy() <= self.beta) & (self.beta <= band["upper"].to_numpy())).mean())

    def _summary(self) -> list[Block]:
        title, *rest = self.data._summary()
        return [f"Simulated: {title}", *rest]


def simulated_curves(
    visits: tuple[np.ndarray, ...], y: np.ndarray, w: np.ndarray, names: tuple[str, ...], w_names: tuple[str, ...]
) -> Curves:
    """From the sorted visits' subjects, curves, times and values; the outcome; and the covariates."""
    labels, (subject, curve, time, value) = pd.Index(np.arange(1, len(y) + 1), name="subject"), visits
    schema = Schema(curves=names, values=names, several_curves=len(names) > 1, covariates=w_names)
    notes = ("These data are simulated.",)
    return Curves(labels, subject, curve, time, value, y, w, (0.0, 1.0), w_names, schema=schema, notes=notes)


def _observe(
    curves: np.ndarray, y: np.ndarray, visits: VisitPattern, noise_variance: float, rng: np.random.Generator
) -> Curves:
    """Noisy visits of curves (subject, curve, time), at grid times drawn without replacement."""
    n, n_curves, size = curves.shape
    masks = []
    for curve in range(n_curves):
        pattern = np.asarray(visits(rng, curves[:, curve], y) if callable(visits) else visits)
        if pattern.shape != (n, size):
            if (
                pattern.shape not in ((), (n,))
                or pattern.dtype.kind not in "iu"
                or pattern.min() < 0
                or pattern.max() > size
            ):
                raise InputError(f"n_visits must give 0 to {size} visits for each subject, or a (subject, time) mask.")
            pattern = rng.permuted(np.arange(size) < np.broadcast_to(pattern, n)[:, None], axis=1)
        masks.append(pattern.astype(bool))
    subject, curve_index, when = np.nonzero(np.stack(masks, axis=1))
    value = curves[subject, curve_index, when] + np.sqrt(noise_variance) * rng.standard_normal(len(when))
    names = ("value",) if n_curves == 1 else tuple(f"x{c + 1}" for c in range(n_curves))
    return simulated_curves((subject, curve_index, TIME[when], value), y, np.zeros((n, 0)), names, ())


def _normals(rng: np.random.Generator, n_subjects: int, *shape: int) -> np.ndarray:
    return rng.standard_normal((check_count("n_subjects", n_subjects, 1, MAX_ROWS), *shape, len(TIME)))


def linear(
    n_subjects: int = 200,
    n_visits: VisitPattern = 2,
    signal: float = 5.0,
    *,
    beta: Function | None = None,
    covariance: Any = None,
    noise_variance: float = 0.5,
    df: float | None = None,
    random_seed: Seed = None,
) -> Simulated:
    """The paper's linear design: Y = integral of beta X + N(0, 1).

    Parameters
    ----------
    n_visits
        Visits per subject: a number, one number each, or a function of (rng, curves, outcome) that returns
        such numbers or a (subject, time) mask.
    signal, beta
        beta(t) is signal * sin(2 pi t), unless `beta` gives another.
    covariance
        A function of two times, or a matrix on `TIME`. The default is `matern()`.
    df
        Makes the curves multivariate t, with `covariance` as the scale matrix. The paper uses 4.

    Examples
    --------
    >>> linear(n_subjects=50, n_visits=3, random_seed=1).data.n_visits
    150
    """
    rng, (matrix, root) = stream(resolve_seed(random_seed)), _process(covariance)
    truth = signal * np.sin(2 * np.pi * TIME) if beta is None else _on_grid(beta)
    curves = _normals(rng, n_subjects) @ root
    if df is not None:
        curves /= np.sqrt(rng.chisquare(df, (n_subjects, 1)) / df)
    eta, cross = curves @ truth / len(TIME), matrix @ truth / len(TIME)
    data = _observe(curves[:, None], eta + rng.standard_normal(n_subjects), n_visits, noise_variance, rng)

    def known() -> ImputationParameters:
        return ImputationParameters(TIME, 0 * TIME, matrix, noise_variance, cross, 0.0, 1 + cross @ truth / len(TIME))

    return Simulated(data, truth, curves, eta, None if df else known)


def logistic(
    n_subjects: int = 400,
    n_visits: VisitPattern = 2,
    *,
    n_cases: int | None = None,
    beta: Function | None = None,
    covariance: Any = None,
    noise_variance: float = 0.5,
    random_seed: Seed = None,
) -> Simulated:
    """The paper's logistic design: Gaussian curves whose mean is C beta higher among the cases.

    By default that difference is the sum of the first two eigenfunctions, and each subject is a case with
    probability one half. The other arguments are those of `linear`.

    Examples
    --------
    >>> int(logistic(n_subjects=100, n_cases=10, random_seed=1).data.outcome.sum())
    10
    """
    rng, (matrix, root), size = stream(resolve_seed(random_seed)), _process(covariance), len(TIME)
    if beta is None:
        values, vectors = np.linalg.eigh(matrix / size)
        beta = np.sqrt(size) * (vectors[:, -2:] * np.sign(vectors[0, -2:]) / values[-2:]).sum(axis=1)
    truth, curves = _on_grid(beta), _normals(rng, n_subjects) @ root
    if n_cases is None:
        share, y = 0.5, rng.integers(2, size=n_subjects).astype(float)
    else:
        share = check_count("n_cases", n_cases, 1, n_subjects - 1) / n_subjects
        y = (rng.permutation(n_subjects) < n_cases).astype(float)
    gap = matrix @ truth / size
    curves += y[:, None] * gap
    eta = special.logit(share) + (curves - gap / 2) @ truth / size

    def known() -> ImputationParameters:
        return ImputationParameters(TIME, share * gap, matrix, noise_variance, class_means=np.outer([0, 1], gap))

    return Simulated(_observe(curves[:, None], y, n_visits, noise_variance, rng), truth, curves, eta, known)


# Percentages with 1, 2, ... 23 visits. The paper gives the running totals 14, 24, 49 and 98 at 1, 2, 5 and 10 visits.
_COHORT_VISITS = np.r_[14, 10, 8, 8, 9, 11, 12, 12, 9, 5, 0.5 ** np.arange(13)]


def cohort(n_subjects: int = 74_428, n_cases: int = 85, *, random_seed: Seed = None) -> Simulated:
    """A simulated cohort of the size, rarity and visit counts of the paper's, with the curves of `logistic`.

    Examples
    --------
    >>> cohort(2000, 10, random_seed=1).data.n_subjects
    2000
    """

    def counts(rng: np.random.Generator, curves: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 + rng.choice(len(_COHORT_VISITS), len(y), p=_COHORT_VISITS / _COHORT_VISITS.sum())

    return logistic(n_subjects, counts, n_cases=n_cases, random_seed=random_seed)


def glm(
    family: str = "gaussian",
    n_subjects: int = 300,
    n_visits: VisitPattern = 4,
    *,
    betas: Sequence[Function] = (lambda t: 1 + 2 * np.cos(np.pi * t),),
    correlation: float = 0.6,
    confounding: float = 0.0,
    censoring: float = 0.5,
    covariance: Any = None,
    noise_variance: float = 0.5,
    random_seed: Seed = None,
) -> Simulated:
    """Gaussian curves, and an outcome of any family given them.

    Parameters
    ----------
    family
        Counts have an exposure. The gamma and negative binomial shape is 3. The three categories have log odds
        0, eta and -eta. Survival is Weibull with shape 1.5 from a landmark at time 1.
    betas
        One coefficient function for each curve.
    correlation
        Between any two curves.
    confounding
        If not zero, a covariate "w" adds this much to eta, and this much times 0.5 + t to each curve.
    censoring
        The expected share of survival times that are censored.

    Examples
    --------
    >>> glm("survival", betas=[1.0, 0.0], random_seed=1).data.schema.curves
    ('x1', 'x2')
    """
    check_choice("family", family, FAMILIES)
    rng, truth = stream(resolve_seed(random_seed)), np.array([_on_grid(beta) for beta in betas])
    mixing = covariance_root(correlation + (1 - correlation) * np.eye(len(truth)))
    w = rng.standard_normal(n_subjects)
    curves = mixing @ _normals(rng, n_subjects, len(truth)) @ _process(covariance)[1]
    curves += confounding * w[:, None, None] * (0.5 + TIME)
    eta = np.einsum("nct,ct->n", curves, truth) / len(TIME) + confounding * w
    level, extras, columns = rng.random(n_subjects), dict[str, Any](), dict[str, Any]()
    if family == "categorical":
        y = (category_probabilities(np.outer(eta, [1, -1])).cumsum(axis=1)[:, :-1] < level[:, None]).sum(axis=1) * 1.0
        extras["outcome_levels"], truth = ("a", "b", "c"), np.stack([truth, -truth])
    elif family == "survival":
        from scipy.optimize import brentq

        event = (-np.log(level) / np.exp(eta)) ** (1 / 1.5)
        rate = brentq(lambda r: np.mean(-np.expm1(-r * event)) - censoring, 0, 1e6)
        leaving = rng.exponential(1 / max(rate, 1e-12), n_subjects)
        y, columns["followup"] = (event <= leaving) * 1.0, "followup"
        extras = {"followup": np.minimum(event, leaving), "landmark": 1.0}
    else:
        mean = FAMILIES[family].mean(eta)
        if family in ("poisson", "negative_binomial"):
            extras["exposure"], columns["exposure"] = rng.uniform(0.5, 4, n_subjects), "exposure"
            mean = mean * extras["exposure"]
        y = FAMILIES[family].example(level, mean)
    if confounding:
        extras |= {"covariates": w[:, None], "covariate_names": ("w",)}
        columns["covariates"] = ("w",)
    data = _observe(curves, y, n_visits, noise_variance, rng)
    data = replace(data, schema=replace(data.schema, **columns), **extras)
    return Simulated(data, truth.squeeze(), curves if len(betas) > 1 else curves[:, 0], eta)
