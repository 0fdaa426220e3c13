"""Studies of misfitted outcomes, few waves, limits of detection and bursts. The true level effect is always 1."""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.comparison.disagreement import disagreement
from misfit_bayes.data.bursts import merged
from misfit_bayes.data.curves import Curves
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.parallel import stream
from misfit_bayes.simulation import designs
from misfit_bayes.simulation.designs import TIME, Simulated
from misfit_bayes.simulation.measures import covers, fit_alone
from misfit_bayes.simulation.study import Study
from misfit_bayes.two_stage.estimator import TwoStage

type Outcome = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _counts(factor: Callable[[np.random.Generator, int], Any]) -> Outcome:
    return lambda eta, rng: rng.poisson(3 * np.exp(eta) * factor(rng, len(eta)))


# The family that is fitted, and how the outcome really follows from eta.
OUTCOMES: dict[str, tuple[str, Outcome]] = {
    "Poisson": ("poisson", _counts(lambda rng, n: 1)),
    "mildly overdispersed": ("poisson", _counts(lambda rng, n: rng.gamma(8, 1 / 8, n))),
    "strongly overdispersed": ("poisson", _counts(lambda rng, n: rng.gamma(1.5, 1 / 1.5, n))),
    "zero-inflated": ("poisson", _counts(lambda rng, n: rng.random(n) < 0.7)),
    "log-normal counts": ("negative_binomial", _counts(lambda rng, n: rng.lognormal(0, 1, n))),
    "log-normal": ("gamma", lambda eta, rng: rng.lognormal(eta, 1)),
    "heavy tails": ("gaussian", lambda eta, rng: eta + rng.standard_t(2.5, len(eta))),
    "probit": ("binary", lambda eta, rng: rng.random(len(eta)) < special.ndtr(eta / 1.7)),
}
_WAVES = {
    "two, with noise_sd": (0, 99),
    "three": (0, 50, 99),
    "three, uneven": (0, 20, 99),
    "four": (0, 33, 66, 99),
    "four, uneven": (0, 10, 40, 99),
}


def _effects(fit: JointFit, simulated: Simulated) -> dict[str, float]:
    table = fit.effects()
    covered = covers(table, np.trapezoid(simulated.beta * [np.ones_like(TIME), TIME - 0.5], TIME))
    return {
        "level": table["estimate"].iloc[0],
        "width": (table["upper"] - table["lower"]).iloc[0],
        "level covered": covered[0],
        "rise covered": covered[1],
        "converged": fit.converged,
    }


def with_outcome(seed: int, outcome: str, n_subjects: int = 800) -> Simulated:
    simulated = designs.glm("gaussian", n_subjects, noise_variance=0.25, random_seed=seed)
    y = OUTCOMES[outcome][1](simulated.eta, stream(seed, 1))
    return replace(simulated, data=replace(simulated.data, outcome=1.0 * y))


def _misfit(seed: int, outcome: str) -> dict[str, float]:
    simulated, family = with_outcome(seed, outcome), OUTCOMES[outcome][0]
    fit, blind = (
        fit_alone(simulated.data, seed, family=family),
        TwoStage("MeU", family=family).fit(simulated.data, seed),
    )
    return _effects(fit, simulated) | {
        "MeU level": blind.effects()["estimate"].iloc[0],
        "said to disagree": bool(disagreement(fit, blind, seed)),
    }


def in_waves(seed: int, waves: str, noise_sd: float, explained: float, curves: str = "smooth") -> Simulated:
    """The curve explains this share of a Gaussian outcome's variance."""
    seen, covariance = np.tile(np.isin(np.arange(len(TIME)), _WAVES[waves]), (400, 1)), designs.COVARIANCES[curves]()
    design: dict[str, Any] = {"betas": [1.0], "covariance": covariance, "noise_variance": noise_sd**2}
    simulated = designs.glm("gaussian", len(seen), seen, random_seed=seed, **design)
    y = stream(seed, 1).normal(simulated.eta, np.sqrt(covariance.mean() * (1 / explained - 1)))
    return replace(simulated, data=replace(simulated.data, outcome=y))


def _waves(seed: int, waves: str, noise_sd: float, explained: float, curves: str) -> dict[str, float]:
    simulated = in_waves(seed, waves, noise_sd, explained, curves)
    return _effects(fit_alone(simulated.data, seed, noise_sd=noise_sd if "noise_sd" in waves else None), simulated)


def censored_below(data: Curves, share: float, drift: Any = 0.0) -> Curves:
    """With this share of each curve's values known only to lie at or below a limit, which moves by `drift`."""
    limit = pd.Series(data.value - drift).groupby(data.visit_curve).transform("quantile", share).to_numpy() + drift
    return replace(data, value=np.maximum(data.value, limit), censored=-1 * (data.value <= limit))


def in_bursts(data: Curves, rng: np.random.Generator) -> Curves:
    """With three measurements in place of each visit, which share its error and add a small one of their own."""
    data = data.keep_visits(np.repeat(np.arange(data.n_visits), 3))
    return replace(data, value=rng.normal(data.value, 0.2))


def _limits(seed: int, values: str) -> dict[str, float]:
    simulated = designs.glm("gaussian", 400, betas=[1.0], noise_variance=0.25, random_seed=seed)
    data = simulated.data
    if values == "merged bursts":
        data = merged(in_bursts(data, stream(seed, 1)), 0.0)[0]
    elif values != "as measured":
        data = censored_below(data, {"a tenth censored": 0.1, "four tenths censored": 0.4}[values])
    start = time.process_time()
    return _effects(fit_alone(data, seed), simulated) | {"CPU s": time.process_time() - start}


def _by_outcome(results: pd.DataFrame) -> pd.DataFrame:
    squares = {"RMSE": (results["level"] - 1) ** 2, "MeU RMSE": (results["MeU level"] - 1) ** 2}
    means = results.drop(columns="replicate").assign(**squares).groupby("outcome", sort=False).mean()
    return means.assign(**{name: np.sqrt(means[name]) for name in squares}).reset_index()


STUDIES = (
    Study(
        "misfit",
        _misfit,
        [{"outcome": outcome} for outcome in OUTCOMES],
        50,
        _by_outcome,
        description="the effects, beside MeU's, when the outcome does not follow its family",
    ),
    Study(
        "waves",
        _waves,
        [
            dict(zip(("waves", "noise_sd", "explained", "curves"), cell, strict=True))
            for cell in (
                *product(_WAVES, (0.2, 0.7), (0.1, 0.6), ["smooth"]),
                *product(["three"], (0.2, 0.7), [0.6], ["rough", "straight lines"]),
            )
        ],
        40,
        description="the level effect with two to four fixed waves",
    ),
    Study(
        "limits",
        _limits,
        [{"values": each} for each in ("as measured", "a tenth censored", "four tenths censored", "merged bursts")],
        100,
        description="the level effect and the cost with censored values, and with bursts",
    ),
)
