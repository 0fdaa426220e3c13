"""Whether the default two-stage estimate's intervals and tests keep their levels."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.reading import read_curves
from misfit_bayes.parallel import stream
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.simulation import designs, during
from misfit_bayes.simulation.cohorts import with_blanks
from misfit_bayes.simulation.measures import by_cell, covers
from misfit_bayes.simulation.study import Study
from misfit_bayes.two_stage.estimator import TwoStage


def _projected(beta: np.ndarray) -> np.ndarray:
    """The level and rise effects of its projection on the first two components of the paper's curves."""
    leading = np.linalg.eigh(designs.matern())[1][:, -2:]
    return np.array([np.ones(len(designs.TIME)), designs.TIME - 0.5]) @ leading @ leading.T @ beta / len(designs.TIME)


def _judged(result: Pooled, truth: np.ndarray) -> dict[str, float]:
    """The first curve's effects, in the first group."""
    effects, found = result.effects().iloc[:2], {"converged": float(not result.separated)}
    columns = covers(effects, truth), effects["estimate"].to_numpy() - truth, effects["sd"].to_numpy()
    for name, covered, bias, sd in zip(("level", "rise"), *columns, strict=True):
        found |= {f"{name} covered": covered, f"{name} bias": bias, f"{name} standard error": sd}
    return found


def _paper(seed: int, design: str, m: int, w: float) -> dict[str, float]:
    """In the logistic design, w=1 is the paper's effect."""
    if design == "linear":
        simulated = designs.linear(200, m, w, random_seed=seed)
    else:
        simulated = designs.logistic(400, m, beta=None if w else 0.0, random_seed=seed)
    result = TwoStage().fit(simulated.data, seed + 1)
    tests = {f"{method} test rejects": result.test(method).pvalue < 0.05 for method in ("wald", "norm")}
    return _judged(result, _projected(simulated.beta)) | tests


def _hazard_ratio(seed: int) -> dict[str, float]:
    design, data = during.random_cohort(seed)
    effect = TwoStage().fit(data, seed).effects().head(1)
    return {axis: during.AXES[axis].index(choice) for axis, choice in design.items()} | {
        "over truth": effect["estimate"].item() / design["effect"],
        "covered": covers(effect, np.array([design["effect"]])).item(),
        "sd over truth": effect["sd"].item() / abs(design["effect"]),
    }


def _beta(time: np.ndarray) -> np.ndarray:
    return 1 + 2 * np.cos(np.pi * time)


def _plain(seed: int, family: str = "gaussian", n_visits: Any = 3, **options: Any) -> Curves:
    return designs.glm(family, 300, n_visits, **{"betas": [_beta], **options}, random_seed=seed).data


def _with_limit(seed: int, family: str = "gaussian") -> Curves:
    """A third of the values lie below it."""
    data = _plain(seed, family)
    return replace(data, value=np.maximum(data.value, -0.5), censored=-1 * (data.value < -0.5))


def _in_waves(seed: int) -> Curves:
    return _plain(seed, n_visits=np.tile(np.isin(np.arange(100), [0, 40, 99]), (300, 1)))


def _in_sites(seed: int) -> Curves:
    """The 15 sites differ in their curves and, apart from that, in their outcomes."""
    table, (curve, outcome) = _plain(seed).to_frame(), stream(seed, 1).normal(0, [[0.3], [0.5]], (2, 15))
    site = table["subject"] % 15
    table["value"] += curve[site]
    table["outcome"] += (curve + outcome)[site]
    return read_curves(table.assign(site=site), cluster="site", domain=(0, 1))


def _in_pairs(seed: int) -> Curves:
    table = _plain(seed, "binary").to_frame()
    outcomes = table.groupby("subject")["outcome"].first()
    table["pair"] = table["subject"].map(outcomes.groupby(outcomes).cumcount())
    return read_curves(table[table["pair"] < outcomes.value_counts().min()], matched="pair", domain=(0, 1))


def _in_arms(seed: int) -> Curves:
    return read_curves(_plain(seed).to_frame().eval("arm = subject % 2"), covariates=["arm"], domain=(0, 1))


OPTIONS: dict[str, Callable[[int], Curves]] = {
    "sites": _in_sites,
    "matched pairs": _in_pairs,
    "by": _in_arms,
    "two curves": lambda seed: _plain(seed, betas=[_beta, 0.0]),
    "limit": _with_limit,
    "limit, survival": lambda seed: _with_limit(seed, "survival"),
    "three waves": _in_waves,
    "blank covariates": lambda seed: with_blanks(seed, "gaussian"),
    "survival": lambda seed: _plain(seed, "survival"),
    "poisson": lambda seed: _plain(seed, "poisson"),
    "ordinal": lambda seed: _plain(seed, "ordinal"),
}


def _option(seed: int, option: str) -> dict[str, float]:
    family = option if option in ("poisson", "ordinal") else "auto"
    settings = TwoStage(n_imputations=40, family=family, by="arm" if option == "by" else None)
    return _judged(settings.fit(OPTIONS[option](seed), seed + 1), _projected(_beta(designs.TIME)))


STUDIES = (
    Study(
        "two-stage",
        _paper,
        [
            {"design": design, "m": m, "w": w}
            for design, signals in (("linear", (0, 5, 10)), ("logistic", (0, 1)))
            for m in (2, 5)
            for w in signals
        ],
        300,
        by_cell,
        batch=10,
        description="the default two-stage intervals and pooled tests, on the paper's designs",
    ),
    Study(
        "two-stage-options",
        _option,
        [{"option": option} for option in OPTIONS],
        100,
        by_cell,
        batch=10,
        description="those intervals with clusters, limits, waves, blanks and other families",
    ),
    Study(
        "two-stage-hazards",
        _hazard_ratio,
        [{}],
        300,
        during.by_level,
        batch=10,
        description="two-stage hazard ratios without a landmark, over random designs",
    ),
)
