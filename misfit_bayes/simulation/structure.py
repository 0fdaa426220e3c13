"""Studies of bends, groups, formulas, sites, matched sets and mediation. Each asks one question of the joint model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.data.reading import read_curves
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.numerics.basis import covariance_root
from misfit_bayes.numerics.samples import even_normals
from misfit_bayes.parallel import stream
from misfit_bayes.simulation.designs import COVARIANCES, TIME
from misfit_bayes.simulation.measures import covers, fit_briefly
from misfit_bayes.simulation.study import Study

type Found = dict[str, float]


@dataclass(frozen=True, eq=False)
class Trial:
    """One replicate's random numbers, and the family of its outcome."""

    rng: np.random.Generator
    family: str

    def curves(self, n: int) -> np.ndarray:
        return self.rng.standard_normal((n, len(TIME))) @ covariance_root(COVARIANCES["smooth"]())

    def outcome(self, eta: np.ndarray) -> np.ndarray:
        return 1 * (self.rng.random(len(eta)) < special.expit(eta)) if self.family == "binary" else self.rng.normal(eta)

    def table(self, curves: np.ndarray, y: np.ndarray, visits: int, noise: float, **columns: Any) -> pd.DataFrame:
        subject = np.repeat(np.arange(len(curves)), visits)
        when = self.rng.integers(0, len(TIME), len(subject))
        table = pd.DataFrame(
            {"subject": subject, "time": TIME[when], "value": self.rng.normal(curves[subject, when], noise)}
        )
        return table.join(pd.DataFrame({"outcome": y, **columns}), on="subject")

    def fit(self, table: pd.DataFrame, reading: dict[str, Any], **settings: Any) -> JointFit:
        data, seed = read_curves(table, domain=(0, 1), **reading), int(self.rng.integers(2**32))
        return fit_briefly(data, seed, family=self.family, **settings)


def _against(rows: pd.DataFrame, truth: Any) -> Found:
    """The estimates over their truths, and their coverage, on average."""
    truth = np.broadcast_to(truth, len(rows))
    return {"estimate over truth": (rows["estimate"] / truth).mean(), "covered": covers(rows, truth).mean()}


def _advises(fit: JointFit, option: str) -> Found:
    return {"flagged without": bool(fit.assumptions()["advice"].str.contains(option).any())}


def _u_shape(trial: Trial) -> Found:
    x = trial.curves(1500)
    table = trial.table(x, trial.outcome(1.2 * x.mean(axis=1) ** 2 - 2.2), 5, 0.5)
    rows = trial.fit(table, {}, nonlinear="level").dose_response([-1.5, -1, 1, 1.5])
    return _against(rows, 1.2 * (rows["value"] ** 2 - rows["reference"] ** 2)) | _advises(
        trial.fit(table, {}), "nonlinear"
    )


def _no_bend(trial: Trial) -> Found:
    x = trial.curves(600)
    fit = trial.fit(trial.table(x, trial.outcome(x.mean(axis=1)), 4, 0.5), {}, nonlinear="level")
    return _against(fit.effects()[:1], 1) | {"claimed": fit.bend_test()["pvalue"].iloc[0] < 0.05}


def _one_arm(trial: Trial) -> Found:
    x, arm = trial.curves(1000), trial.rng.integers(0, 2, 1000)
    table = trial.table(x, trial.outcome(arm * x.mean(axis=1)), 2, 1.0, arm=arm)
    return _against(trial.fit(table, {"covariates": ["arm"]}, by="arm").differences()[:1], 1)


def _no_difference(trial: Trial) -> Found:
    """One arm's curves rise, and vary twice as much."""
    arm = trial.rng.integers(0, 2, 600)
    x = trial.curves(600) * (0.7 + 0.7 * arm[:, None]) + np.outer(arm, TIME)
    fit = trial.fit(trial.table(x, trial.outcome(x.mean(axis=1)), 2, 1.0, arm=arm), {"covariates": ["arm"]}, by="arm")
    return _against(fit.effects()[::2], 1) | {"claimed": not covers(fit.differences()[:1], np.zeros(1))[0]}


def _age_bends(trial: Trial) -> Found:
    age = trial.rng.standard_normal(800)
    x = 0.85 * trial.curves(800) + 0.4 * age[:, None] ** 2
    table = trial.table(x, trial.outcome(x.mean(axis=1) + 0.4 * age**2 - 0.8), 4, 0.5, age=age)
    fit, straight = (trial.fit(table, each) for each in ({"formula": "cr(age, df=4)"}, {"covariates": ["age"]}))
    return _against(fit.effects()[:1], 1) | _advises(straight, "formula")


def _sites(trial: Trial) -> Found:
    site = trial.rng.integers(0, 15, 2400)
    x = 0.85 * trial.curves(2400) + 0.5 * trial.curves(15)[site]
    table = trial.table(x, trial.outcome(x.mean(axis=1) + trial.rng.normal(0, 0.6, 15)[site]), 4, 0.5, site=site)
    return _against(trial.fit(table, {"cluster": "site"}).effects()[:1], 1)


def _matched_pairs(trial: Trial) -> Found:
    x = trial.curves(180)
    first = trial.outcome(x[::2].mean(axis=1) - x[1::2].mean(axis=1))
    table = trial.table(x, np.column_stack([first, 1 - first]).ravel(), 6, 0.3, pair=np.arange(180) // 2)
    return _against(trial.fit(table, {"matched": "pair"}).effects()[:1], 1)


def _mediation(trial: Trial) -> Found:
    """The direct effect is too small for a ratio to mean much, so its own mean is given."""
    treated = np.arange(800) % 2
    x = trial.curves(800) - 1.6 * np.outer(treated, TIME)
    table = trial.table(x, trial.outcome(x.mean(axis=1) - 0.2 * treated), 4, 0.5, treated=treated)
    rows = trial.fit(table, {"covariates": ["treated"]}).mediation("treated")
    eta = np.sqrt(COVARIANCES["smooth"]().mean()) * even_normals(1) + [0, -0.2, -1]
    none, direct, both = (
        special.logit(special.expit(eta).mean(axis=0)) if trial.family == "binary" else eta.mean(axis=0)
    )
    truth = np.array([both - none, direct - none, both - direct])
    found = {"covered": covers(rows, truth).mean(), "direct": rows["estimate"]["direct"], "true direct": truth[1]}
    return _against(rows.drop("direct"), truth[[0, 2]]) | found


_QUESTIONS: dict[str, Callable[[Trial], Found]] = {
    "a U": _u_shape,
    "no bend": _no_bend,
    "an effect in one arm": _one_arm,
    "no difference": _no_difference,
    "age bends": _age_bends,
    "sites": _sites,
    "matched pairs": _matched_pairs,
    "mediation": _mediation,
}


def _replicate(seed: int, question: str, family: str) -> Found:
    return _QUESTIONS[question](Trial(stream(seed), family))


STUDY = Study(
    "structure",
    _replicate,
    [
        {"question": question, "family": family}
        for question in _QUESTIONS
        for family in ("gaussian", "binary")[question == "matched pairs" :]
    ],
    100,
    description="bends, groups, formulas, sites, matched sets and mediation",
)
