"""Studies of what real cohorts bring: missing covariates and competing events."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.data.reading import read_curves
from misfit_bayes.numerics.hazard import incidence_steps
from misfit_bayes.parallel import stream
from misfit_bayes.pooling.pool import pool
from misfit_bayes.results.prediction import Predictor
from misfit_bayes.simulation import designs
from misfit_bayes.simulation.measures import by_cell, covers, fit_alone
from misfit_bayes.simulation.study import Study
from misfit_bayes.two_stage.estimator import TwoStage

_EFFECTS = {"level +1": 1.0, "age": 0.5, "smoker[past]": 0.25, "smoker[yes]": 0.5}
# By family: smoking's levels, the outcome's effect on the log odds of a blank, and a draw of the outcome.
_BLANK_DESIGNS = {
    "gaussian": (["no", "yes"], 1.0, lambda eta, rng: rng.normal(eta)),
    "binary": (["no", "yes", "past"], 1.5, lambda eta, rng: 1.0 * (eta + rng.logistic(size=len(eta)) > 0)),
}


def with_blanks(seed: int, family: str, n_subjects: int = 400, blanks: bool = True) -> Curves:
    """Age and smoking go with the curve, and each is blank for about a quarter, more often if the outcome is high."""
    simulated, rng = designs.glm("gaussian", n_subjects, 4, noise_variance=0.25, random_seed=seed), stream(seed, 1)
    (levels, slope, draw_outcome), level = _BLANK_DESIGNS[family], simulated.curves.mean(axis=1)
    age = 0.6 * level + 0.8 * rng.standard_normal(n_subjects)
    utilities = np.outer(level, [0, 1, 0.5][: len(levels)]) + rng.gumbel(size=(n_subjects, len(levels)))
    smoker = pd.Series(np.array(levels)[utilities.argmax(axis=1)])
    eta = simulated.eta + 0.5 * age + smoker.map({"no": 0, "past": 0.25, "yes": 0.5}).to_numpy()
    y = draw_outcome(eta, rng)
    chance = special.expit(slope * y - 2) * blanks
    people = pd.DataFrame({"age": age, "smoker": smoker}).mask(rng.random((n_subjects, 2)) < chance[:, None])
    people = people.assign(subject=simulated.data.subjects, outcome=y)
    visits = simulated.to_frame().drop(columns="outcome")
    return read_curves(visits, covariates=["age", "smoker"], subjects=people, domain=(0, 1))


def _missing(seed: int, family: str) -> dict[str, float]:
    """Each method's error in each effect, and whether its interval covers."""
    fit = fit_alone(data := with_blanks(seed, family), seed)
    pooled, two_stage = pool(fit.impute(50, seed)), TwoStage(n_imputations=50).fit(data, seed)
    result: dict[str, float] = {"converged": fit.converged}
    for method, estimate, terms in (
        ("joint", fit, fit.parameters().rename(lambda term: term.removeprefix("covariate_effect[")[:-1])),
        ("pooled", pooled, pooled.table),
        ("two-stage", two_stage, two_stage.table),
    ):
        rows = pd.concat([estimate.effects().set_index("effect"), terms])
        for term in filter(rows.index.__contains__, _EFFECTS):
            value, lower, upper = rows.loc[[term], ["estimate", "lower", "upper"]].to_numpy(float)[0] - _EFFECTS[term]
            result |= {f"{method}/{term}/error": value, f"{method}/{term}/covered": lower < 0 < upper}
    return result


def bias_and_coverage(results: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for family, own in results.groupby("family", sort=False):
        for name, errors in own.filter(like="/error").dropna(axis=1).items():
            method, term, _ = str(name).split("/")
            coverage, converged = own[f"{method}/{term}/covered"].mean(), own["converged"].mean()
            rows.append((family, method, term, errors.mean(), errors.sem(), coverage, converged))
    return pd.DataFrame(rows, columns=["family", "method", "effect", "bias", "mcse", "coverage", "converged"])


def with_rival(seed: int, n_subjects: int = 400, yearly: bool = False) -> designs.Simulated:
    """Deaths come early and transplants late. The curve's level raises the first hazard, and its rise the second."""
    simulated, rng = designs.glm("survival", n_subjects, 4, betas=[1.0], random_seed=seed), stream(seed, 1)
    beta = np.array([simulated.beta, 4 * designs.TIME - 2.5])
    eta = simulated.curves @ beta.T / len(designs.TIME)
    times = 2.5 * (rng.exponential(size=eta.shape) / np.exp(eta)) ** [1.3, 0.7]
    first, leaving = times.min(axis=1), np.minimum(rng.uniform(0, 10, n_subjects), 4)
    if yearly:
        first, leaving = np.ceil(first), np.ceil(leaving)
    data = replace(
        simulated.data,
        outcome=(1.0 + times.argmin(axis=1)) * (first <= leaving),
        outcome_levels=("alive", "dead", "transplanted"),
        followup=np.minimum(first, leaving),
        schema=replace(simulated.data.schema, competing=True),
    )
    return designs.Simulated(data, beta, simulated.curves, eta)


def distance_from_aalen_johansen(result: Predictor) -> float:
    """The mean predicted incidence's largest distance, in standard errors, at the deciles of each cause's times."""
    from statsmodels.duration.survfunc import CumIncidenceRight

    data, distances = result.data, []
    assert data.followup is not None and data.landmark is not None
    observed = CumIncidenceRight(data.followup, data.outcome.astype(int))
    for index, cause in enumerate(result.response.categories):
        deciles = np.quantile(data.followup[data.outcome == 1 + index], np.arange(1, 10) / 10, method="lower")
        predicted = result.predict_incidence(data, time=data.landmark + deciles, cause=cause)["estimate"]
        at = np.searchsorted(observed.times, deciles)
        distances.append((predicted.mean("subject") - observed.cinc[index][at]) / observed.cinc_se[index][at])
    return float(np.abs(distances).max())


def _true_incidences(eta: np.ndarray, horizon: float) -> np.ndarray:
    """Under `with_rival`, (subject, cause)."""
    hazards = (np.linspace(0, horizon, 500)[:, None] / 2.5) ** (1 / np.array([1.3, 0.7])) * np.exp(eta)[:, None]
    return incidence_steps(hazards[:, :-1], hazards[:, 1:]).sum(axis=1)


def _competing(seed: int, times: str) -> dict[str, float]:
    """Coverage of beta, and of the incidences of 100 fresh subjects at two years from the landmark."""
    simulated, fresh = with_rival(seed, yearly=times == "yearly"), with_rival(seed + 1, 100)
    fit = fit_alone(simulated.data, seed)
    result, truth = {"distance": distance_from_aalen_johansen(fit)}, _true_incidences(fresh.eta, 2.0)
    for cause, beta, incidence in zip(fit.response.categories, simulated.beta, truth.T, strict=True):
        band = fit.coefficient(designs.TIME).sel(category=cause)
        risks = fit.predict(fresh.data, horizon=3.0, cause=cause)
        result[f"{cause}: beta"] = covers(band, beta).mean()
        result[f"{cause}: incidence"] = covers(risks, incidence).mean()
    return result | {"hazard check size": (fit.hazard_check()["pvalue"] < 0.05).mean(), "converged": fit.converged}


STUDIES = (
    Study(
        "missing-covariates",
        _missing,
        [{"family": "gaussian"}, {"family": "binary"}],
        100,
        bias_and_coverage,
        description="bias and coverage when a quarter of two covariates are blank",
    ),
    Study(
        "competing-events",
        _competing,
        [{"times": "exact"}, {"times": "yearly"}],
        25,
        by_cell,
        description="predicted incidence against Aalen-Johansen, and coverage for both causes",
    ),
)
