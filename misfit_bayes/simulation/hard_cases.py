"""Studies of single departures from the paper's designs, each pushed further than the stress study takes it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from misfit_bayes.association import association_test
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.parallel import stream
from misfit_bayes.results.prediction import Predictor
from misfit_bayes.simulation import designs
from misfit_bayes.simulation.measures import by_cell, fit_alone
from misfit_bayes.simulation.random_designs import HAZARDS, Shape
from misfit_bayes.simulation.study import Study
from misfit_bayes.two_stage.estimator import TwoStage

ADDED_CURVES: dict[str, Shape] = {
    "growth": lambda t: 14 * t**0.6,
    "steep growth": lambda t: 1000 * t**0.6,
    "sharp fall": lambda t: 50 * np.exp(-30 * t),
    "spurt": lambda t: 20 / (1 + np.exp((0.4 - t) / 0.02)),
    "cycles": lambda t: 5 * np.sin(8 * np.pi * t),
    "seasons": lambda t: 5 * np.sin(40.7 * np.pi * t + 1) + np.cos(81.4 * np.pi * t),
    "step": lambda t: 100.0 * (t > 0.43),
}


def _added_curves(seed: int, family: str) -> dict[str, float]:
    """How far each curve moves the level or the rise effect, in posterior standard deviations."""
    data = designs.glm(family, 200, 4, random_seed=seed).data
    sets = [data, *(replace(data, value=data.value + curve(data.time)) for curve in ADDED_CURVES.values())]
    fits = [fit_alone(each, seed, family=family) for each in sets]
    base, *others = (fit.effects() for fit in fits)
    shifts = [((other["estimate"] - base["estimate"]).abs() / base["sd"]).max() for other in others]
    return dict(zip(ADDED_CURVES, shifts, strict=True)) | {"converged": float(np.mean([fit.converged for fit in fits]))}


def _largest(results: pd.DataFrame) -> pd.DataFrame:
    table = results[list(ADDED_CURVES)].agg(["median", "max"]).T.rename_axis("added curve").reset_index()
    return table.assign(converged=results["converged"].mean())


def _cases_seen_more(rng: np.random.Generator, curves: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(y >= np.quantile(y, 0.93), 8, 2)


def null_data(seed: int, case: str, family: str) -> Curves:
    """Data in which the last curve has no effect."""
    if case == "idle curve":
        return designs.glm(family, 200, 2, betas=[2.0, 0.0], correlation=0.8, random_seed=seed).data
    if case == "many covariates":
        data = designs.glm(family, 60, 3, betas=[0.0], confounding=0.5, random_seed=seed).data
        covariates = np.hstack([data.covariates, stream(seed, 1).standard_normal((60, 11))])
        return replace(data, covariates=covariates, covariate_names=tuple(f"w{j}" for j in range(12)))
    if case == "rare cases seen more":
        return designs.logistic(400, lambda _, __, y: np.where(y, 8, 2), n_cases=8, beta=0.0, random_seed=seed).data
    if family == "binary":
        return designs.logistic(400, _cases_seen_more, n_cases=40, beta=0.0, random_seed=seed).data
    return designs.glm(family, 400, _cases_seen_more, betas=[0.0], censoring=0.88, random_seed=seed).data


def _rejection(seed: int, case: str, family: str) -> dict[str, float]:
    return {"rejected": association_test(null_data(seed, case, family), family).table["pvalue"].iloc[-1] < 0.05}


def with_hazard(seed: int, hazard: str, n_subjects: int) -> Curves:
    """Survival data with a level effect of 1, followed for 3 units of time."""
    simulated = designs.glm("survival", n_subjects, 6, betas=[1.0], noise_variance=0.1, random_seed=seed)
    time = HAZARDS[hazard](stream(seed, 1).exponential(size=n_subjects) / np.exp(simulated.eta))
    return replace(simulated.data, outcome=1.0 * (time <= 3), followup=np.minimum(time, 3))


def distance_from_kaplan_meier(result: Predictor) -> float:
    """The mean predicted risk's largest distance, in standard errors, at the deciles of the event times."""
    from statsmodels.duration.survfunc import SurvfuncRight

    data = result.data
    assert data.followup is not None and data.landmark is not None
    deciles = np.quantile(data.followup[data.outcome == 1], np.arange(1, 10) / 10, method="lower")
    observed = SurvfuncRight(data.followup, data.outcome)
    at = np.searchsorted(observed.surv_times, deciles)
    predicted = result.predict_survival(data, time=data.landmark + deciles)["estimate"].mean("subject").to_numpy()
    return float(np.max(np.abs(predicted - observed.surv_prob[at]) / observed.surv_prob_se[at]))


def _hazard(seed: int, hazard: str) -> dict[str, float]:
    data = with_hazard(seed, hazard, 600)
    joint, two_stage = fit_alone(data, seed), TwoStage("MeU").fit(data)
    return {
        "joint distance": distance_from_kaplan_meier(joint),
        "two-stage distance": distance_from_kaplan_meier(two_stage),
        "joint level": joint.effects()["estimate"].iloc[0],
        "two-stage level": two_stage.effects()["estimate"].iloc[0],
        "converged": joint.converged,
    }


def _two_stage(seed: int, family: str, method: str) -> dict[str, float]:
    """The true level effect is 1."""
    data = designs.glm(family, 1000, 2, random_seed=seed).data
    result = TwoStage(method, 2, 20, family=family).fit(data, seed)
    level = result.effects().iloc[0]
    return {
        "level": level["estimate"],
        "coverage": level["lower"] < 1 < level["upper"],
        "converged": not result.separated,
    }


STUDIES = (
    Study(
        "added-curves",
        _added_curves,
        [{"family": "gaussian"}, {"family": "binary"}],
        5,
        _largest,
        description="how far adding a fixed curve to every subject moves the effects",
    ),
    Study(
        "hard-nulls",
        _rejection,
        [
            *(
                {"case": case, "family": family}
                for case in ("cases seen more", "many covariates")
                for family in FAMILIES
            ),
            {"case": "rare cases seen more", "family": "binary"},
        ],
        500,
        batch=50,
        description="the association test's size with outcome-dependent visits, and with many covariates",
    ),
    Study(
        "idle-curve",
        _rejection,
        [{"case": "idle curve", "family": family} for family in ("gaussian", "binary", "poisson", "survival")],
        100,
        batch=10,
        description="the size of an idle curve's test, at correlation 0.8 and two visits",
    ),
    Study(
        "hazards",
        _hazard,
        [{"hazard": hazard} for hazard in HAZARDS],
        3,
        by_cell,
        description="predicted risk against Kaplan-Meier, for five baseline hazards",
    ),
    Study(
        "two-stage-families",
        _two_stage,
        [
            {"family": family, "method": method}
            for family in ("poisson", "negative_binomial", "gamma")
            for method in ("MuC", "MeU")
        ],
        100,
        batch=20,
        description="the two-stage level effect for counts and gamma outcomes, with two visits",
    ),
)
