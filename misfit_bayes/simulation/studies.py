"""The named studies that `misfit-bayes study` runs."""

from dataclasses import replace
from typing import Any

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import check_choice
from misfit_bayes.parallel import stream
from misfit_bayes.pooling.pool import pool
from misfit_bayes.sensitivity.analysis import sensitivity_analysis
from misfit_bayes.simulation import (
    calibration,
    cohorts,
    designs,
    during,
    hard_cases,
    misread,
    paper,
    stress,
    structure,
    timing,
    two_stage,
)
from misfit_bayes.simulation.measures import by_cell, covers, fit_alone
from misfit_bayes.simulation.study import Study

_SHAPES: dict[str, dict[str, Any]] = {
    "ramp": {"beta": lambda t: 6 * t},
    "bump": {"beta": lambda t: 8 * np.exp(-(((t - 0.4) / 0.15) ** 2) / 2)},
    "constant": {"beta": 2.0},
    "rough": {"covariance": lambda s, t: np.exp(-np.abs(s - t) / 0.5)},
}


def _accuracy(seed: int, design: str, n: int, m: int, w: float) -> dict[str, float]:
    if design in _SHAPES:
        simulated = designs.linear(n, m, w, random_seed=seed, **_SHAPES[design])
    else:
        simulated = paper.simulate(seed, design, n, m, w)
    fit = fit_alone(simulated.data, seed + 1)
    pooled = pool(fit.impute(100, seed + 2), n_components=2)
    leading = np.linalg.eigh(simulated.parameters.covariance)[1][:, -2:]
    return {
        "error": simulated.error(fit),
        "MuC error": simulated.error(paper.PAPERS_MUC.fit(simulated.data, seed + 3)),
        "coverage": simulated.coverage(fit),
        "pooled coverage": replace(simulated, beta=leading @ leading.T @ simulated.beta).coverage(pooled),
        "converged": fit.converged,
    }


def _two_curves(seed: int, correlation: float) -> dict[str, float]:
    betas = [lambda t: 1 + 2 * np.cos(np.pi * t), 0.0]
    simulated = designs.glm("gaussian", 200, 3, betas=betas, correlation=correlation, random_seed=seed)  # type: ignore[arg-type]
    fit = fit_alone(simulated.data, seed + 1)
    coverage = covers(fit.coefficient(simulated.time), simulated.beta).mean(axis=1)
    rejects = fit.association.table["pvalue"] < 0.05
    return {
        "active coverage": coverage[0],
        "idle coverage": coverage[1],
        "active rejected": rejects[1],
        "idle rejected": rejects[2],
        "converged": fit.converged,
    }


def _survival(seed: int, censoring: float) -> dict[str, float]:
    """Calibration compares predicted with observed survival of fresh, uncensored subjects, in thirds."""
    simulated = designs.glm("survival", censoring=censoring, random_seed=seed)
    fit, fresh = fit_alone(simulated.data, seed + 1), designs.glm("survival", censoring=0, random_seed=seed + 2)
    assert fresh.data.followup is not None
    band = fit.predict_survival(fresh.data, time=1.6).isel(time=0)
    predicted, survived = band["estimate"].to_numpy(), fresh.data.followup > 0.6
    result = {"coverage": simulated.coverage(fit)}
    result["survival coverage"] = covers(band, np.exp(-(0.6**1.5) * np.exp(fresh.eta))).mean()
    for name, third in zip(("low", "middle", "high"), np.array_split(predicted.argsort(), 3), strict=True):
        result |= {f"{name} predicted": predicted[third].mean(), f"{name} observed": survived[third].mean()}
    return result | {"converged": fit.converged}


def _prediction(seed: int, m: int) -> dict[str, float]:
    fit = fit_alone(designs.linear(200, m, random_seed=seed).data, seed + 1)
    fresh = designs.linear(200, m, random_seed=seed + 2)
    return {
        "outcome coverage": covers(fit.predict(fresh.data), fresh.data.outcome).mean(),
        "mean coverage": covers(fit.predict(fresh.data, interval="mean"), fresh.eta).mean(),
        "curve coverage": covers(fit.predict_curves(fresh.data, time=fresh.time[::9]), fresh.curves[:, ::9]).mean(),
        "converged": fit.converged,
    }


def with_typing_errors(data: Curves, seed: int, share: float = 0.03) -> Curves:
    """Move this share of the values by 5 to 15 standard deviations, up or down."""
    rng, value = stream(seed, 9), data.value.copy()
    wrong = rng.choice(len(value), round(share * len(value)), replace=False)
    value[wrong] += rng.choice([-1, 1], len(wrong)) * rng.uniform(5, 15, len(wrong)) * data.value.std()
    return replace(data, value=value)


def _typing_errors(seed: int, m: int) -> dict[str, float]:
    simulated = designs.linear(200, m, random_seed=seed)
    damaged = with_typing_errors(simulated.data, seed)
    fits = {
        "clean": fit_alone(simulated.data, seed + 1),
        "normal": fit_alone(damaged, seed + 1),
        "student_t": fit_alone(damaged, seed + 1, noise="student_t"),
    }
    errors = {f"{name} error": simulated.error(fit) for name, fit in fits.items()}
    return errors | {"converged": float(np.mean([fit.converged for fit in fits.values()]))}


def _at_random(rng: np.random.Generator, curves: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1 + rng.poisson(3, len(y))


def _more_if_sicker(rng: np.random.Generator, curves: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Ignorable: the visits follow the outcome, which the model conditions on."""
    return 1 + rng.poisson(3 * np.exp(0.4 * y / y.std()))


def cases_attend_when_high(rng: np.random.Generator, curves: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Not ignorable: cases come as often as controls, but at times when their own curve is high."""
    order = np.argsort(-(3 * y[:, None] * curves + rng.gumbel(size=curves.shape)), axis=1)
    return np.argsort(order, axis=1) < _at_random(rng, curves, y)[:, None]


def _sensitivity(seed: int, fault: str) -> dict[str, float]:
    """The true level effect is zero in every case."""
    if fault == "cases attend when high":
        data = designs.logistic(400, cases_attend_when_high, beta=0.0, random_seed=seed).data
    else:
        visits = _more_if_sicker if fault == "more visits if sicker" else _at_random
        data = designs.linear(200, visits, random_seed=seed).data
    data = with_typing_errors(data, seed) if fault == "typing errors" else data
    fit = fit_alone(data, seed + 1, n_components=1 if fault == "too few components" else "auto")
    result = sensitivity_analysis(fit, cores=1, progressbar=False)
    flags, level = result.table.groupby("kind", sort=False)["flag"].any(), result.tipping_points.iloc[0]
    refits = result.table[result.table["kind"].isin(["components", "basis", "noise", "visits"])]
    return {
        "level": fit.effects()["estimate"].iloc[0],
        "any flag": flags.any(),
        **flags.drop(["base", "delta", "outcome"]),
        "level tips below, in curve sd": level["below"] / level["curve_sd"],
        "converged": np.mean([fit.converged, *refits.groupby("scenario")["converged"].all()]),
    }


_FAULTS = ("none", "typing errors", "too few components", "more visits if sicker", "cases attend when high")


def _cells(*rows: tuple[str, int, int, int]) -> list[dict[str, Any]]:
    return [dict(zip(("design", "n", "m", "w"), row, strict=True)) for row in rows]


STUDIES = {
    study.name: study
    for study in (
        *paper.STUDIES,
        *two_stage.STUDIES,
        *hard_cases.STUDIES,
        *misread.STUDIES,
        structure.STUDY,
        *during.STUDIES,
        *cohorts.STUDIES,
        *timing.STUDIES,
        Study(
            "stress",
            stress.replicate,
            [{}],
            450,
            stress.by_level,
            description="coverage, test size and convergence over random designs",
        ),
        Study(
            "joint-accuracy",
            _accuracy,
            _cells(*(("linear", 200, 2, w) for w in (0, 5, 10)), ("logistic", 400, 2, 0)),
            100,
            by_cell,
            description="the joint model's error and coverage on the paper's sparsest designs",
        ),
        Study(
            "joint-shapes",
            _accuracy,
            _cells(*((shape, 200, 5, 5) for shape in _SHAPES)),
            40,
            by_cell,
            description="the same with other coefficient functions, and a rougher covariance",
        ),
        Study("joint-large", _accuracy, _cells(("linear", 5000, 6, 5)), 10, by_cell, description="the same at N=5,000"),
        Study(
            "calibration",
            calibration.ranks,
            [{"family": "gaussian"}, {"family": "binary"}],
            300,
            calibration.uniformity,
            description="simulation-based calibration of beta and the noise",
        ),
        Study("prediction", _prediction, [{"m": 2}, {"m": 5}], 20, description="coverage for fresh subjects"),
        Study(
            "typing-errors", _typing_errors, [{"m": 5}], 20, by_cell, description="Student-t noise with 3% gross errors"
        ),
        Study(
            "sensitivity",
            _sensitivity,
            [{"fault": fault} for fault in _FAULTS],
            6,
            description="how often each kind of scenario flags a planted fault",
        ),
        Study(
            "two-curves",
            _two_curves,
            [{"correlation": 0.6}],
            100,
            description="two correlated curves, one of them idle",
        ),
        Study("survival", _survival, [{"censoring": 0.5}], 100, description="coverage and calibration with censoring"),
    )
}


def named_study(name: str) -> Study:
    return STUDIES[check_choice("The study", name, STUDIES)]
