"""Outcomes given as functions, against built-in families and against PyMC models with explicit scores.

Run: python benchmarks/functions.py [--subjects 200] [--only NAME ...]. All data are simulated.

"Largest z" is the largest difference in a posterior mean or sd, in Monte Carlo errors. "Imputation z" is the root mean
square of that for the subjects' average curves, which is 1 if they agree. "Cost" is in CPU time, without compilation,
over that of the nearest built-in family.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats

import misfit_bayes as mb
from misfit_bayes.curves.trends import Trends

sys.path.insert(0, str(Path(__file__).parents[1] / "models"))
warnings.simplefilter("ignore")

# Each outcome's function and nearest family. The first three have the built-in priors, for an outcome of sd 1.
CASES = {
    "gaussian": (lambda eta: pm.Normal.dist(eta, pm.Weibull("sigma", 2, 2**0.5)), "gaussian"),
    "binary": (lambda eta: pm.Bernoulli.dist(logit_p=eta), "binary"),
    "negative_binomial": (
        lambda eta: pm.NegativeBinomial.dist(mu=pm.math.exp(eta), alpha=pm.LogNormal("shape", 1, 1.5)),
        "negative_binomial",
    ),
    "student_t": (lambda eta: pm.StudentT.dist(nu=4, mu=eta, sigma=pm.Gamma("sigma", 4, 5)), "gaussian"),
    "zero_inflated": (lambda eta: pm.ZeroInflatedPoisson.dist(pm.Beta("psi", 2, 2), pm.math.exp(eta)), "poisson"),
}


def simulate(name, n_subjects):
    simulated, rng = mb.simulation.glm(CASES[name][1], n_subjects, random_seed=1), np.random.default_rng(1)
    y = simulated.data.outcome
    if name == "student_t":
        y = simulated.eta + rng.standard_t(4, n_subjects)
    if name == "zero_inflated":
        y = rng.poisson(3 * np.exp(simulated.eta)) * (rng.random(n_subjects) < 0.7)
    if CASES[name][1] == "gaussian":
        y = (y - y.mean()) / y.std()
    return replace(simulated.data, outcome=y * 1.0, exposure=None, schema=replace(simulated.data.schema, exposure=None))


def timed_fit(family, data):
    model = mb.JointModel(family, priors={"residual_scale": 0})  # The explicit models have no residual in eta.
    model.fit(data, 1, draws=8, chains=1, progressbar=False)
    start = time.process_time()
    return model.fit(data, 1, cores=1, progressbar=False), time.process_time() - start


def draws(fit):
    """With the trend as the explicit models have it, which is not straightened."""
    trends = Trends(tuple(replace(trend, shown_heights=None) for trend in fit.scaling.trends.by_curve))
    imputations = replace(fit, scaling=replace(fit.scaling, trends=trends)).impute(1000, 1)
    averages = [imputations.draw(m)[:, 0, 0] / np.sqrt(np.ptp(fit.data.domain)) for m in range(1000)]
    return dict(fit.idata["posterior"].items()) | {"average": np.reshape(averages, (4, 250, -1))}


def explicit(function, fit):
    from curves import add_curves

    scaling = fit.scaling.outcome
    with pm.Model() as model:
        eta = add_curves(fit.data.to_frame(), outcome_scale=scaling.eta_scale, n_components=fit.n_components)
        model.register_rv(function(scaling.eta_centre + scaling.eta_scale * eta), "outcome", observed=fit.data.outcome)
    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(compiled, chains=4, seed=1, target_accept=0.9, progress_bar=False)["posterior"]


def z_scores(ours, theirs, step=1):
    ours, theirs = np.atleast_3d(ours)[..., ::step], np.atleast_3d(theirs)[..., ::step]
    scores = []
    for method, statistic in (("mean", np.mean), ("sd", np.std)):
        errors = (array_stats.mcse(each, chain_axis=0, draw_axis=1, method=method) for each in (ours, theirs))
        scores.append((statistic(ours, axis=(0, 1)) - statistic(theirs, axis=(0, 1))) / np.hypot(*errors))
    return np.concatenate(scores)


def row(name, n_subjects, check):
    (function, family), data = CASES[name], simulate(name, n_subjects)
    (fit, seconds), (built_in, built_in_seconds) = timed_fit(function, data), timed_fit(family, data)
    result = {"outcome": name, "converged": fit.converged, "CPU s": seconds, "cost": seconds / built_in_seconds}
    if check:
        ours, theirs = draws(fit), draws(built_in) if name == family else explicit(function, fit)
        shared = ["beta", "variance", "noise_sd", *([] if name == family else fit.problem.term.names)]
        result["largest z"] = max(np.abs(z_scores(ours[each], theirs[each], 20)).max() for each in shared)
        result["imputation z"] = np.sqrt(np.mean(z_scores(ours["average"], theirs["average"]) ** 2))
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--subjects", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--cost-only", action="store_true")
    options = parser.parse_args()
    rows = [row(name, options.subjects, not options.cost_only) for name in options.only]
    print(pd.DataFrame(rows).round(2).to_string(index=False))
