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


FITS = {name.replace(" ", "_"): partial(_case, name) for name in CASES}
FITS |= {"shapes": _shapes, "seasons": _seasons, "wide": _wide, "function": _function, "changed": _changed}
FITS |= {"extra_zeros": _extra_zeros, "history": _history}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.MisfitWarning)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name in sys.argv[2:] or FITS:
        fit = FITS[name]()
        fit.save(folder / f"{name}.nc")
        (folder / f"{name}.json").write_text(json.dumps(numbers(fit)) + "\n")
