"""Designs drawn at random from the ways in which real data depart from the paper's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from misfit_bayes.data.bursts import merged
from misfit_bayes.data.covariates import with_amount, with_formula
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.formula import Formula
from misfit_bayes.families.categorical import category_probabilities
from misfit_bayes.families.log_link import LogLink
from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.simulation.designs import COVARIANCES, TIME, Simulated, simulated_curves
from misfit_bayes.simulation.misread import censored_below, in_bursts

type Shape = Callable[[np.ndarray], np.ndarray]

_MEANS: dict[str, Shape] = {
    "flat": lambda t: 0 * t,
    "growing": lambda t: 14 * t**0.6,
    "falling sharply": lambda t: 20 * np.exp(-15 * t),
    "cyclic": lambda t: 3 * np.sin(6 * np.pi * t),
}
_SET_SIZE = 4
_NOISES = {"low": 0.2, "medium": 0.5, "high": 1.0}
_NOISE_CHANGES: dict[str, Shape] = {
    "none": lambda t: 1 + 0 * t,
    "growing": lambda t: 0.5 + t,
    "high at first": lambda t: 0.75 + 1.25 * np.exp(-5 * t),
}
_BETAS: dict[str, Shape] = {
    "zero": lambda t: 0 * t,
    "constant": lambda t: 1 + 0 * t,
    "linear": lambda t: 3 * t - 1,
    "sine": lambda t: 3 * np.sin(2 * np.pi * t),
    "hump": lambda t: -3 * np.cos(2 * np.pi * t),
    "early": lambda t: 4 * np.exp(-(((t - 0.25) / 0.15) ** 2)),
    "late": lambda t: 4 * np.exp(-5 * (1 - t)),
}
# From a unit exponential to an event time: the inverse of the cumulative baseline hazard.
HAZARDS: dict[str, Shape] = {
    "constant": lambda h: 2 * h,
    "Weibull 0.5": lambda h: 2 * h**2,
    "Weibull 5": lambda h: 2 * h**0.2,
    "two peaks": lambda h: np.interp(h, [0, 0.02, 0.5, 0.55, 1.3, 1.5, 100], [0, 0.3, 0.6, 2, 2.4, 4, 400]),
    "yearly": lambda h: np.ceil(2 * h),
}
AXES: dict[str, tuple[str, ...]] = {
    "family": tuple(FAMILIES),
    "size": ("120", "300", "800"),
    "mean": tuple(_MEANS),
    "covariance": tuple(COVARIANCES),
    "visits": (
        "two",
        "one to nine",
        "fixed waves",
        "uneven waves",
        "early, with dropout",
        "more if the outcome is high",
    ),
    "noise": tuple(_NOISES),
    "noise change": tuple(_NOISE_CHANGES),
    "beta": tuple(_BETAS),
    "covariates": ("none", "a confounder", "four"),
    "curves": ("1", "2"),
    "hazard": tuple(HAZARDS),
    "competing event": ("none", "one"),
    "missing covariates": ("none", "a tenth, at random", "a quarter, more if the outcome is high"),
    "strength": ("weak", "strong"),
    "dispersion": ("as modelled", "overdispersed"),
    "censored values": ("none", "a tenth", "four tenths"),
    "bursts": ("none", "merged"),
    "groups": ("none", "the same effect", "different effects"),
    "clusters": ("none", "eight sites", "families", "matched sets"),
    "bend": ("none", "allowed but absent", "a U"),
    "formula": ("none", "a spline"),
}
# Levels are equally likely, except that survival must fill five hazards, and that slow fits are rarer.
_WEIGHTS = {
    "family": {"survival": 3.0, "categorical": 0.6},
    "size": {"800": 0.7},
    "curves": {"2": 0.25},
    "competing event": {"one": 0.7},
    "missing covariates": {"none": 2.5},
    "censored values": {"none": 5.0},
    "bursts": {"none": 5.0},
    "groups": {"none": 5.0},
    "clusters": {"none": 5.0, "matched sets": 0.7},
    "bend": {"none": 6.0},
    "formula": {"none": 4.0},
}


def _has_two_predictors(design: Mapping[str, str]) -> bool:
    return design["family"] == "categorical" or design.get("competing event") == "one"


def _has(design: Mapping[str, str], axis: str) -> bool:
    return design.get(axis, "none") != "none"


def terms(design: Mapping[str, str]) -> dict[str, Any]:
    """The options of `JointModel` and `association_test` that this design calls for."""
    return {
        "by": "arm" if _has(design, "groups") else None,
        "nonlinear": {"x1": "level"} if _has(design, "bend") else None,
    }


def draw_design(rng: np.random.Generator) -> dict[str, str]:
    """A level of each axis that applies."""
    design = {}
    for axis, levels in AXES.items():
        weights = np.array([_WEIGHTS.get(axis, {}).get(level, 1.0) for level in levels])
        design[axis] = levels[rng.choice(len(levels), p=weights / weights.sum())]
    if design["clusters"] == "matched sets":
        design["family"] = "binary"
    if design["family"] != "survival":
        del design["hazard"], design["competing event"]
    if design["covariates"] == "none":
        del design["missing covariates"], design["formula"]
    if _has_two_predictors(design):
        del design["groups"], design["clusters"], design["bend"]
    if not isinstance(FAMILIES[design["family"]], LogLink):
        del design["dispersion"]
    return design


def _covariates(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """The first drives both curves and outcome. The others are binary, skewed and rare."""
    columns = [rng.standard_normal(n), rng.random(n) < 0.5, rng.exponential(size=n), rng.permutation(n) < n // 20]
    return np.column_stack(columns)[:, : {"none": 0, "a confounder": 1, "four": 4}[kind]]


def _with_blanks(covariates: np.ndarray, pattern: str, severity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In all but the rare covariate."""
    if pattern == "none":
        return covariates
    chance = np.where(severity > np.quantile(severity, 0.75), 0.55, 0.15)[:, None] if "outcome" in pattern else 0.1
    blank = (rng.random(covariates.shape) < chance) & (np.arange(covariates.shape[1]) < 3)
    return np.where(blank, np.nan, covariates)


def _visits(pattern: str, severity: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each visit's subject and time."""
    n = len(severity)
    if pattern.endswith("waves"):  # A tenth of the later visits are missed.
        waves = np.linspace(0, 1, rng.integers(3, 7)) ** (2 if pattern == "uneven waves" else 1)
        subject, wave = np.nonzero((rng.random((n, len(waves))) > 0.1) | (waves == 0))
        return subject, waves[wave]
    last = np.ones(n)
    if pattern == "two":
        counts = np.full(n, 2)
    elif pattern == "one to nine":
        counts = rng.integers(1, 10, n)
    elif pattern == "early, with dropout":
        last = np.minimum(0.2 + rng.exponential(0.8, n), 1)
        counts = 1 + rng.poisson(5 * last)
    else:
        counts = np.where(severity > np.quantile(severity, 0.75), 8, 2)
    subject = np.repeat(np.arange(n), counts)
    return subject, last[subject] * rng.random(len(subject))


def _outcome(design: Mapping[str, str], eta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The outcome, and for survival the follow-up."""
    family, level = design["family"], rng.random(len(eta))
    if family == "survival":
        event = HAZARDS[design["hazard"].replace("yearly", "constant")](-np.log(level) / np.exp(eta))
        leaving, cause = rng.uniform(0, 10, len(eta)), 1.0
        if design.get("competing event") == "one":  # Its hazard is constant.
            rival = 4 * rng.exponential(size=len(eta)) / np.exp(-0.5 * eta)
            event, cause = np.minimum(event, rival), 1.0 + (rival < event)
        if design["hazard"] == "yearly":
            event, leaving = np.ceil(event), np.ceil(leaving)
        leaving = np.minimum(leaving, 3)
        return cause * (event <= leaving), np.minimum(event, leaving)
    if family == "categorical":
        chances = category_probabilities(np.outer(eta, [1, -0.5]))
        return 1.0 * (chances.cumsum(axis=1)[:, :-1] < level[:, None]).sum(axis=1), np.zeros(0)
    if design.get("clusters") == "matched sets":
        keys = (eta - np.log(-np.log(level))).reshape(-1, _SET_SIZE)
        return 1.0 * (keys == keys.max(axis=1, keepdims=True)).ravel(), np.zeros(0)
    if family == "binary":
        eta = eta + special.logit(rng.choice([0.1, 0.3, 0.5]))
    if design.get("dispersion") == "overdispersed":  # By a log-normal factor, or else by a gamma one.
        eta = eta + (rng.normal(0, 0.7, len(eta)) if rng.random() < 0.5 else np.log(rng.gamma(2, 0.5, len(eta))))
    mean = FAMILIES[family].mean(eta + 0.5 * isinstance(FAMILIES[family], LogLink))
    return FAMILIES[family].example(level, mean), np.zeros(0)


def _as_measured(data: Curves, design: Mapping[str, str], rng: np.random.Generator) -> Curves:
    """With each visit as the average of a burst of three; and with the lowest values of each curve censored.

    The limit is constant while the mean is within 1 of its median, and follows it beyond. So the censored share varies
    over time, but no period is wholly censored.
    """
    if design["bursts"] == "merged":
        data = merged(in_bursts(data, rng), 0.0)[0]
    share = {"none": 0, "a tenth": 0.1, "four tenths": 0.4}[design["censored values"]]
    mean = _MEANS[design["mean"]](data.time)
    drift = mean - np.clip(mean - np.median(mean), -1, 1)
    return censored_below(data, share, drift) if share else data


def _clusters(design: Mapping[str, str], n: int, rng: np.random.Generator) -> np.ndarray:
    """Each subject's. Sites differ tenfold in size, and many families are of one."""
    if design["clusters"] == "eight sites":
        return rng.choice(8, n, p=np.geomspace(1, 10, 8) / np.geomspace(1, 10, 8).sum())
    return np.arange(n) // _SET_SIZE if design["clusters"] == "matched sets" else rng.integers(0, n // 2, n)


def _with_terms(data: Curves, design: Mapping[str, str], arm: np.ndarray, cluster: np.ndarray) -> Curves:
    if _has(design, "groups"):
        data = with_amount(data, "arm", 1.0 * arm)
        data = replace(data, schema=replace(data.schema, covariates=data.covariate_names))
    if _has(design, "formula"):
        data = with_formula(data, Formula(" + ".join(["cr(w1, df=4)", *data.covariate_names[1:]])))
    if _has(design, "clusters"):
        schema = replace(data.schema, keep={"site": ()}, cluster="site", matched=design["clusters"] == "matched sets")
        data = replace(data, kept=1.0 * cluster[:, None], schema=schema)
    return data


def simulate(design: Mapping[str, str], rng: np.random.Generator) -> Simulated:
    """Data of this design, with `beta` as (predictor or group, curve, time). Beside a U, it is the average slope.

    A second curve is idle, and correlates at 0.6. A second group's curves rise, and vary more.
    """
    n, n_curves = int(design["size"]), int(design["curves"])
    covariates = _covariates(design["covariates"], n, rng)
    mixing, root = covariance_root(0.6 + 0.4 * np.eye(n_curves)), covariance_root(COVARIANCES[design["covariance"]]())
    curves, (arm, cluster) = mixing @ rng.standard_normal((n, n_curves, len(TIME))) @ root, np.zeros((2, n), dtype=int)
    eta = covariates @ np.array([0.5, 0.4, -0.3, 0.0])[: covariates.shape[1]]
    if _has(design, "groups"):
        arm = 1 * (rng.random(n) < 0.4)
        curves += arm[:, None, None] * (0.4 * curves + TIME - 0.5)
    if _has(design, "clusters"):
        cluster = _clusters(design, n, rng)
        curves = 0.85 * curves + 0.5 * (mixing @ rng.standard_normal(curves.shape) @ root)[cluster]
        eta += rng.normal(0, 0.6, n)[cluster]
    confounder = covariates[:, :1].sum(axis=1)
    if _has(design, "formula"):
        confounder, eta = confounder + 0.5 * (confounder**2 - 1), eta + 0.25 * (confounder**2 - 1)
    curves += 0.4 * confounder[:, None, None] * (0.5 + TIME)
    beta = np.zeros((n_curves, len(TIME)))
    beta[0] = rng.choice([-1, 1]) * rng.uniform(0.5, 1.25) * _BETAS[design["beta"]](TIME)
    beta *= 2 if design["strength"] == "strong" else 1
    factors = [1, -0.5] if _has_two_predictors(design) or design.get("groups") == "different effects" else [1, 1]
    betas = np.multiply.outer(factors[: 1 + (_has_two_predictors(design) or _has(design, "groups"))], beta)
    eta += np.trapezoid((curves * betas[arm]).sum(axis=1), TIME)
    if design.get("bend") == "a U":
        level = np.trapezoid(curves[:, 0], TIME)
        eta += 0.4 * (((level - level.mean()) / level.std()) ** 2 - 1)
    y, followup = _outcome(design, eta, rng)

    severity = ((y == 1) - followup if len(followup) else y) + 1e-6 * rng.random(n)
    mean, parts = _MEANS[design["mean"]], []
    for curve in range(n_curves):
        subject, time = _visits(design["visits"], severity, rng)
        left = np.minimum((time * (len(TIME) - 1)).astype(int), len(TIME) - 2)
        weight = time * (len(TIME) - 1) - left
        own = (1 - weight) * curves[subject, curve, left] + weight * curves[subject, curve, left + 1]
        noise = _NOISES[design["noise"]] * _NOISE_CHANGES[design["noise change"]](time) * rng.standard_normal(len(time))
        parts.append((subject, np.full(len(time), curve), time, mean(time) + own + noise))
    visits = [np.concatenate(each) for each in zip(*parts, strict=True)]
    order = np.lexsort(visits[::-1])

    covariates = _with_blanks(covariates, design.get("missing covariates", "none"), severity, rng)
    names, covariate_names = ("x1", "x2")[:n_curves], ("w1", "w2", "w3", "w4")[: covariates.shape[1]]
    data = simulated_curves(tuple(each[order] for each in visits), y, covariates, names, covariate_names)
    if len(followup):
        data = replace(data, followup=followup, landmark=1.0, schema=replace(data.schema, followup="followup"))
    if design.get("competing event") == "one":
        data = replace(data, outcome_levels=("0", "1", "2"), schema=replace(data.schema, competing=True))
    return Simulated(
        _as_measured(_with_terms(data, design, arm, cluster), design, rng), betas, curves + mean(TIME), eta
    )
