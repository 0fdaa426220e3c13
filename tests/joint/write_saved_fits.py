"""Save a small fit of every family and option, with the numbers that it gives. All data are simulated.

Run this once, with the commit that releases a format: `python -m tests.joint.write_saved_fits FOLDER`. Never write a
released format's folder again. Names of cases after the folder write only those.
"""

import json
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import misfit_bayes as mb
from misfit_bayes.simulation.during import cohort
from tests.cases import CASES, CHANGES
from tests.joint.saved_numbers import numbers, zero_inflated

_SMALL = {"draws": 8, "chains": 2, "progressbar": False}


def _glm(family, n_visits=4, **design):
    return mb.simulation.glm(family, 60, n_visits, random_seed=3, **design)


def _case(name):
    design, settings = CASES[name]
    simulated = CHANGES.get(name, lambda same: same)(_glm(**design))
    return mb.JointModel(design["family"], **settings).fit(simulated.data, 1, **_SMALL)


def _shapes():
    data = _glm("gaussian", betas=[1.0, 0.0, 0.5]).data
    model = mb.JointModel(n_components=[2, 1, 1], n_basis=6, shape={"x1": "last", "x2": "linear", "x3": "constant"})
    return model.fit(data, 1, **_SMALL)


def _seasons():
    """With noise that grows over time, and ArviZ's further groups in the file."""
    data = _glm("gaussian", 8, noise_variance=0.01).data
    noise = 2 * data.time * np.random.default_rng(1).standard_normal(data.n_visits)
    fit = mb.JointModel().fit(replace(data, value=data.value + noise + 5 * np.sin(16 * np.pi * data.time)), 1, **_SMALL)
    fit.add_groups("log_likelihood", "log_prior")
    return fit


def _wide():
    """Waves in a wide table, with labels that are text, a flag, levels, a code for blanks, and a square root."""
    rng = np.random.default_rng(1)
    level = rng.normal(size=60)
    table = pd.DataFrame({f"cd4_{week}": (9 + level + rng.normal(0, 0.5, 60)) ** 2 for week in (0, 4, 8, 16, 24)})
    table = table.assign(
        id=[f"{number:03}" for number in range(60)],
        died=np.where(level + rng.logistic(size=60) > 0, "Y", ""),
        arm=rng.choice(["placebo", "low", "high"], 60),
    )
    table.loc[3, "cd4_8"] = -9
    options = {"wide": True, "flags": ["died"], "missing": [-9], "transform": "sqrt", "drop_duplicates": True}
    return mb.JointModel().fit(mb.read_curves(table, "id", "week", "cd4", "died", ["arm"], **options), 1, **_SMALL)


def _function():
    return mb.JointModel(zero_inflated).fit(_glm("poisson").data, 1, **_SMALL)


def _extra_zeros():
    data = _glm("poisson", betas=[0.5]).data
    return mb.JointModel("poisson").fit(
        replace(data, outcome=(9 + data.outcome) * (np.arange(60) % 3 > 0)), 1, **_SMALL
    )


def _changed():
    import pymc as pm

    data = _glm("binary").data
    with mb.JointModel().build(data) as model:
        pm.Normal("assay_study", model["noise_sd"] + pm.Normal("assay_bias", 0, 0.1), 0.05, observed=0.7)
    return mb.JointModel().fit(data, 1, model=model, **_SMALL)


def _history():
    """A hazard that follows the curve, with a learnt weight, delayed entry and a competing event."""
    data = cohort(np.random.default_rng(1), size=60, entry="late", rival="one").data
    return mb.JointModel(history=["slope", "weighted"], window=0.5).fit(data, 1, **_SMALL)


def _history_with_options():
    """A hazard that follows the value and the average, in two arms and six sites, with a limit and heavy tails."""
    table = cohort(np.random.default_rng(2), size=60, confounder="one").table
    table = table.assign(arm=table["subject"] % 2, site=table["subject"] % 6, w=table["w"].mask(table["subject"] < 4))
    options = {"followup": "followup", "limits": (-1, None), "merge_within": 0.02}
    data = mb.read_curves(table, covariates=["w", "arm"], cluster="site", **options)
    return mb.JointModel(history=["value", "average"], by="arm", noise="student_t").fit(data, 1, **_SMALL)


def _with_columns(family):
    table, rng = _glm(family).to_frame(), np.random.default_rng(1)
    columns = {
        "age": rng.uniform(20, 80, 61),
        "body mass": rng.uniform(18, 35, 61),
        "crp": np.where(np.arange(61) % 6, rng.lognormal(0, 1.2, 61), np.nan),
        "arm": rng.choice(["high", "low", "placebo"], 61),
        "ward": rng.integers(1, 4, 61),
        "years": rng.uniform(1, 3, 61),
    }
    return table.assign(**{name: values[table["subject"]] for name, values in columns.items()})


def _formula(formula):
    return mb.JointModel().fit(mb.read_curves(_with_columns("gaussian"), formula=formula, domain=(0, 1)), 1, **_SMALL)


def _dated():
    """Dates in a long table, counts with exposure, a skewed covariate with blanks, and a kept column."""
    table, born = _with_columns("poisson"), pd.Timestamp("2001-02-03")
    table = table.assign(time=born + pd.to_timedelta((1000 * table["time"]).round(), "D"), born=born, test="hdl")
    options = {"curve": "test", "origin": "born", "exposure": "years", "keep": ["arm"], "categorical": ["ward"]}
    return mb.JointModel("poisson").fit(mb.read_curves(table, covariates=["crp", "ward"], **options), 1, **_SMALL)


def _third_status():
    """It counts as censoring."""
    table = _glm("survival", betas=[1.0], censoring=0.6).to_frame()
    table["outcome"] += 2 * (table["outcome"] == 0) * (table["subject"] % 2)
    options = {"event": 1, "competing": [], "followup": "followup", "landmark": 1, "domain": (0, 1)}
    return mb.JointModel().fit(mb.read_curves(table, **options), 1, **_SMALL)


FITS = {name.replace(" ", "_"): partial(_case, name) for name in CASES}
FITS |= {"shapes": _shapes, "seasons": _seasons, "wide": _wide, "function": _function, "changed": _changed}
FITS |= {"extra_zeros": _extra_zeros, "history": _history, "history_with_options": _history_with_options}
FITS |= {
    "splines": partial(_formula, "bs(age, df=4) + poly(`body mass`, 2) + C(arm, Treatment('placebo')) + log(crp)"),
    "interactions": partial(_formula, "cr(age, df=3) * C(ward) + scale(`body mass`):arm + I(center(years) ** 2)"),
    "arithmetic": partial(
        _formula, "I((age > 50) + (years > 2)) + maximum(age, 60) + np.sqrt(years) + I(arm == 'low')"
    ),
    "dated": _dated,
    "third_status": _third_status,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.MisfitWarning)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name in sys.argv[2:] or FITS:
        fit = FITS[name]()
        fit.save(folder / f"{name}.nc")
        (folder / f"{name}.json").write_text(json.dumps(numbers(fit)) + "\n")
