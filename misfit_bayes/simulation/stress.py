"""Coverage, test size and convergence over random designs."""

import time

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from misfit_bayes.association import association_test
from misfit_bayes.data.screening import screen
from misfit_bayes.data.subject_screening import screen_subjects
from misfit_bayes.parallel import stream
from misfit_bayes.simulation.designs import TIME
from misfit_bayes.simulation.measures import covers, fit_alone
from misfit_bayes.simulation.random_designs import AXES, draw_design, simulate, terms

_MEASURES = [
    *("level", "rise", "band", "band under half", "periods", "test size", "idle curve size"),
    *("warned", "flagged", "checks' cost", "converged", "first try"),
]


def replicate(seed: int) -> dict[str, float]:
    """One design, fitted with the defaults. Levels are returned as positions in `AXES`.

    Coverage is that of the first curve's beta. The test's size comes from further data of the same design with
    beta = 0, so that every replicate counts towards it. The data are clean, so any warning is false;
    and so is a failed assumption, but for the dispersion of overdispersed Poisson counts.
    """
    design = draw_design(stream(seed, 0))
    simulated, family = simulate(design, stream(seed, 1)), design["family"]
    start = time.process_time()
    fit = fit_alone(simulated.data, seed, family=family, **terms(design))
    fitted, flagged = time.process_time(), not fit.assumptions()["holds"].all()
    checking = (time.process_time() - fitted) / (fitted - start)

    beta = simulated.beta  # (predictor, curve, time)
    covered = covers(fit.coefficient(TIME), beta)[:, 0].mean()
    effects = np.trapezoid(beta[:, :, None] * [np.ones_like(TIME), TIME - 0.5], TIME)
    level, rise = covers(fit.effects(), effects)[:, 0].mean(axis=0)
    periods = np.diff(CubicSpline(TIME, beta, axis=2).antiderivative()(np.linspace(0, 1, 4)))
    null = simulate(design | {"beta": "zero", "curves": "1", "bend": "none"}, stream(seed, 2)).data
    misfitted = family == "poisson" and design["dispersion"] == "overdispersed"
    return {axis: AXES[axis].index(choice) for axis, choice in design.items()} | {
        "level": level,
        "rise": rise,
        "band": covered,
        "band under half": covered < 0.5,
        "periods": covers(fit.periods(), periods)[:, 0].mean(),
        "test size": association_test(null, family, **terms(design)).pvalue < 0.05,
        "idle curve size": fit.association.table["pvalue"].iloc[-1] < 0.05 if design["curves"] == "2" else np.nan,
        "warned": bool(screen(simulated.data, str) or screen_subjects(simulated.data.plain)),
        "flagged": np.nan if misfitted else flagged,
        "checks' cost": checking,
        "converged": fit.converged,
        "first try": fit.converged and not fit.sampler["restarts"],
    }


def by_level(results: pd.DataFrame) -> pd.DataFrame:
    """A row for all replicates, and one for each level of each axis."""
    groups = {("all", "all"): results}
    for axis, levels in AXES.items():
        if axis in results:
            groups |= {(axis, levels[int(rows[axis].iloc[0])]): rows for _, rows in results.groupby(axis)}
    return pd.DataFrame(
        {"axis": axis, "setting": setting, "replicates": len(rows), **rows[_MEASURES].mean()}
        for (axis, setting), rows in groups.items()
    )
