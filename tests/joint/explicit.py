"""The posteriors of the plain scripts in models/, which sample the scores explicitly.

Those take minutes, so their summaries are stored. To sample again: python -m tests.joint.explicit [FAMILY ...]
"""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pymc as pm
from arviz_stats.base import array_stats

import misfit_bayes as mb
from misfit_bayes.families.registry import code_response
from misfit_bayes.inference.groundwork import filled_in
from misfit_bayes.simulation.cohorts import with_rival
from misfit_bayes.simulation.during import cohort

# Hazards that follow the curve: their history, and the cohort's design.
HISTORIES = {
    "value": (("value",), {}),
    "slope": (("value", "slope"), {"covariance": "straight lines", "noise": 0.3, "intervals": 24}),
    "two causes": (("value",), {"rival": "one", "intervals": 6}),
    "delayed entry": (("value",), {"entry": "late"}),
}
FAMILIES = ("gaussian", "binary", "survival", "competing", "several curves", "censored", *HISTORIES)
COMPONENTS = dict.fromkeys(FAMILIES, 3) | {"several curves": [2, 2]}  # A list is what the default chooses.
QUANTITIES = ("beta", "mean", "variance", "noise_sd")
SCRIPTS, STORED = Path(__file__).parents[2] / "models", Path(__file__).parents[1] / "reference/explicit_posteriors.json"


def data_and_script(family):
    """Simulated data, and the script's model of them. SCRIPTS must be on the import path."""
    if family in HISTORIES:
        history, design = HISTORIES[family]
        simulated = cohort(np.random.default_rng(2), size=100, visits=5, **design)
        return simulated.data, importlib.import_module("history").build(simulated.table, 3, history)
    if family == "several curves":
        table, values = mb.simulation.glm("gaussian", 60, 4, betas=[1.0, 0.0], random_seed=2).to_frame(), ["x1", "x2"]
        table["x2"] += 0.7 * table["x1"].groupby(table["subject"]).transform("mean").fillna(0)  # They correlate.
        data = mb.read_curves(table, value=values)
        curve, row = np.divmod(mb.JointModel(n_components=COMPONENTS[family])._prepare(data)[0].loadings.pivot_rows, 10)
        anchors = {name: row[curve == index] for index, name in enumerate(values)}
        return data, importlib.import_module("gaussian").build(table, values=values, anchors=anchors)
    if family == "censored":  # Below a limit that differs by subject, and above one that does not.
        table = mb.simulation.glm("gaussian", 60, 4, random_seed=2).to_frame()
        value, least = table["value"], np.where(table["subject"] % 2, -0.3, -0.8)
        cells = np.select([value < least, value > 1.5], [[f"<{each}" for each in least], ">1.5"], value.astype(str))
        data = mb.read_curves(table.assign(value=cells))
        table = data.to_frame().assign(guess=filled_in(data, code_response(data), mb.JointModel()).value)
        return data, importlib.import_module("gaussian").build(table, n_components=3)
    values, design, reading, options = ["value"], {}, {}, {"n_components": 3}
    if family == "survival":
        values, design = ["x1", "x2"], {"betas": [1.0, 0.0], "confounding": 0.5}
        reading = {"covariates": ["w"], "followup": "followup", "landmark": 1.0}
        options |= {"values": values, "covariates": ["w"]}
    if family == "competing":
        table = with_rival(2, 60, yearly=True).to_frame().assign(outcome=lambda t: t["outcome"].cat.codes)
        reading = {"event": 1, "competing": [2], "followup": "followup", "landmark": 1.0}
    else:
        table = mb.simulation.glm(family, 60, 4, random_seed=2, **design).to_frame()
    script_table = table.assign(followup=table["followup"] - 1) if "followup" in table else table
    model = importlib.import_module(family).build(script_table, **options)
    return mb.read_curves(table, value=values, **reading), model


def signature(model):
    """The log density and each reported quantity's mean at one point. These change if the model or its data do."""
    rng = np.random.default_rng(0)
    point = {name: 0.3 * rng.normal(size=start.shape) for name, start in model.initial_point().items()}
    outputs = [model.logp(), *(each.mean() for each in model.replace_rvs_by_values(model.deterministics))]
    return [float(each) for each in model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)]


def summary(draws):
    """The means and standard deviations of a (chain, draw, ...) array, and their Monte Carlo errors."""
    draws = np.asarray(draws)
    found = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    errors = {f"{name} error": array_stats.mcse(draws, chain_axis=0, draw_axis=1, method=name) for name in found}
    return {name: np.ravel(values) for name, values in (found | errors).items()}


def at_some_times(draws):
    """Of a function of time; any other array stays whole."""
    draws = np.atleast_3d(draws)
    return draws[..., ::20] if draws.shape[-1] > 100 else draws


def _sampled(family):
    data, model = data_and_script(family)
    options = {"nuts_sampler": "nutpie", "target_accept": 0.9, "progressbar": False}
    posterior = pm.sample(4000, chains=4, random_seed=1, model=model, **options)["posterior"]
    stored = {"signature": signature(model)}
    for curve in data.schema.curves:
        prefix = f"{curve}::" * (data.n_curves > 1)
        draws = {name: posterior.get(prefix + name) for name in QUANTITIES}
        if causes := [posterior[name] for name in ("cause_1::beta", "cause_2::beta") if name in posterior]:
            draws["beta"] = np.stack(causes, axis=2)
        draws = {name: at_some_times(each) for name, each in draws.items()} | {"average": posterior[f"{prefix}average"]}
        stored[curve] = {
            name: {statistic: values.round(6).tolist() for statistic, values in summary(each).items()}
            for name, each in draws.items()
        }
    return stored


if __name__ == "__main__":
    sys.path.insert(0, str(SCRIPTS))
    sampled = {family: _sampled(family) for family in sys.argv[1:] or FAMILIES}
    STORED.write_text(json.dumps(json.loads(STORED.read_text()) | sampled) + "\n")
