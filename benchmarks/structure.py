"""The CPU time of bends, groups, clusters, matched sets and formulas, over that of the plain fit of the same table.

    python benchmarks/structure.py [--seeds 3] [--data DATA]

DATA is a folder with studies/star.csv and events/nafld_*.csv.gz. With it, those are fitted instead.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import misfit_bayes as mb
from misfit_bayes.simulation.structure import Trial

N = 1200
# The arguments of `read_curves`, and those of `JointModel`.
OPTIONS = {
    "formula": ({"covariates": None, "formula": "cr(age, df=4) + arm"}, {}),
    "by": ({}, {"by": "arm"}),
    "nonlinear": ({}, {"nonlinear": "level"}),
    "5 clusters": ({"cluster": "of_5"}, {}),
    "50 clusters": ({"cluster": "of_50"}, {}),
    "400 clusters": ({"cluster": "of_400"}, {}),
    "400 matched sets": ({"matched": "of_400"}, {}),
}


def timed_fit(data, seed, **settings):
    model = mb.JointModel(**settings)
    model.fit(data, seed, draws=8, tune=8, chains=1, progressbar=False)  # So that compiling is not timed.
    start = time.process_time()
    fit = model.fit(data, seed, cores=1, progressbar=False)
    return fit, time.process_time() - start


def simulated_table(seed, family, count):
    """With effects of this many clusters. A binary outcome has one case in each of 400 sets."""
    trial = Trial(rng := np.random.default_rng(seed), family)
    age, arm, cluster = rng.normal(size=N), rng.integers(0, 2, N), np.arange(N) % count
    curves = 0.85 * trial.curves(N) + 0.5 * trial.curves(count)[cluster]
    eta = curves.mean(axis=1) + 0.3 * age + 0.3 * arm + rng.normal(0, 0.6, count)[cluster]
    keys = (eta + rng.gumbel(size=N)).reshape(-1, 400)
    y = trial.outcome(eta) if family == "gaussian" else 1 * (keys == keys.max(axis=0)).ravel()
    return trial.table(curves, y, 4, 0.5, age=age, arm=arm, **{f"of_{count}": cluster})


def simulated(seeds):
    for name, (reading, settings) in OPTIONS.items():
        count = int(name.split()[0]) if name[0].isdigit() else 400
        for seed in range(seeds):
            table = simulated_table(seed, "binary" if seed % 2 or "matched" in reading else "gaussian", count)
            plain = {"covariates": ["age", "arm"]}
            fit, seconds = timed_fit(mb.read_curves(table, **plain | reading), seed, **settings)
            usual = timed_fit(mb.read_curves(table, **plain), seed)[1]
            yield {"option": name, "seed": seed, "converged": fit.converged, "CPU s": seconds, "cost": seconds / usual}


def real(folder):
    """Tennessee STAR, from the R package mlmRev; and the NAFLD cohort of Allen et al., from the R package survival."""
    star = mb.read_curves(
        folder / "studies/star.csv", "id", "grade", "read", "math3", ["sex", "ses", "cltype"], cluster="school"
    )
    visits, people = (pd.read_csv(folder / f"events/nafld_{name}.csv.gz") for name in ("visits", "subjects"))
    sets = mb.read_curves(
        visits.query("marker == 'hdl'"), outcome="case", covariates=["age"], subjects=people, matched="matched_set",
        domain=(-1826, 0), outside="drop", transform="log",
    )  # fmt: skip
    for name, data, settings in (("STAR by class type", star, {"by": "cltype"}), ("NAFLD's sets", sets, {})):
        start = time.process_time()
        fit = mb.JointModel(**settings).fit(data, 1, progressbar=False)
        print(fit, flush=True)
        yield {"data": name, "converged": fit.converged, "CPU s": time.process_time() - start}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print(pd.DataFrame(real(given.data) if given.data else simulated(given.seeds)).round(2).to_string(index=False))
