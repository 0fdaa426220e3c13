"""Hazards that follow the curve, on real data: beside published estimates and peers' risks, and their cost.

    python benchmarks/histories.py DATA [published] [prediction] [calibration] [cost] [records]

DATA has landmark/{prothro,aids}.csv and events/nafld_*.csv.gz; see README.md.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from landmarks import folds_of, print_scores
from statsmodels.duration.survfunc import SurvfuncRight

import misfit_bayes as mb
from misfit_bayes.comparison.landmarks import from_landmark

# The covariates; the landmark and horizon of the peers' risks; and three landmarks, with a length of time.
TRIALS = {
    "prothro": (["treat"], 2, 5, (1, 2, 4), 3),
    "aids": (["drug", "gender", "prev_oi", "azt"], 6, 16, (2, 6, 12), 6),
}


def trial(folder, name, **options):
    table = pd.read_csv(folder / f"landmark/{name}.csv")
    return table, mb.read_curves(table, followup="followup", **{"covariates": TRIALS[name][0]} | options)


def timed_fit(data, seed=1, **settings):
    model = mb.JointModel(**settings)
    model.fit(data, seed, draws=8, tune=8, chains=1, progressbar=False)  # So that compiling is not timed.
    start = time.process_time()
    return model.fit(data, seed, progressbar=False), time.process_time() - start


def published(folder):
    table = mb.datasets.pbc_visits().eval("year = day / 365.25").eval("end = futime / 365.25")

    def pbc(covariates, value="bili", transform="log", **events):
        events = events or {"event": [1, 2]}
        return mb.read_curves(
            table, "id", "year", value, "status", covariates, followup="end", transform=transform, **events
        )

    causes = pbc(["age", "trt"], ["bili", "protime"], {"bili": "log"}, event=2, competing=[1])
    models = {
        "PBC: value": (pbc(["sex"]), "value"),
        "PBC: value and slope": (pbc(["sex"]), ["value", "slope"]),
        "PBC: causes": (causes, "value"),
        "PBC: weighted": (pbc(["trt", "age"]), "weighted"),
        "aids: value": (trial(folder, "aids", covariates=["drug"])[1], "value"),
    }
    for name, (data, history) in models.items():
        fit = mb.JointModel(history=history).fit(data, 1, progressbar=False)
        print(f"\n{name}: {fit.checks.verdict}", mb.compare(fit, n_imputations=50).table.round(3).to_string(), sep="\n")
        print(fit.parameters().round(3).to_string(), flush=True)


def prediction(folder):
    for name, (_, landmark, horizon, *_) in TRIALS.items():
        table, data = trial(folder, name)
        result = mb.cross_validate(data, folds=folds_of(table), landmark=landmark, horizon=horizon, random_seed=1)
        print_scores(result, from_landmark(data, landmark), horizon, folder / f"landmark/{name}_peers.csv")


def calibration(folder):
    """The mean risk in each third less Kaplan-Meier's, in its standard errors."""
    for name, (*_, landmarks, within) in TRIALS.items():
        table, data = trial(folder, name)
        fit = mb.JointModel().fit(data, 1, progressbar=False)
        for landmark in landmarks:
            at_risk = table[table["followup"] > landmark]
            risk = fit.predict(at_risk, landmark=landmark, within=within)["estimate"]
            subjects, gaps = at_risk.groupby("subject").first().assign(risk=risk), []
            for _, own in subjects.groupby(pd.qcut(risk, 3), observed=True):
                curve = SurvfuncRight(own["followup"], own["outcome"])
                at = np.searchsorted(curve.surv_times, landmark + within, side="right") - 1
                gaps.append((own["risk"].mean() - 1 + curve.surv_prob[at]) / curve.surv_prob_se[at])
            print(f"{name}, from {landmark} to {landmark + within}:", np.round(gaps, 2), flush=True)


def cost(folder):
    both = trial(folder, "prothro")[1], trial(folder, "prothro", landmark=2)[1]
    for seed in range(1, 6):
        (fit, seconds), (_, usual) = (timed_fit(data, seed) for data in both)
        print(f"prothro: {seconds:.1f} CPU s, {seconds / usual:.1f} times the landmark fit's. {fit.checks.verdict}")


def records(folder):
    """Run it alone for its peak memory. Visits before the index date inform the curves."""
    visits, people = (pd.read_csv(folder / f"events/nafld_{name}.csv.gz") for name in ("visits", "subjects"))
    data = mb.read_curves(
        visits.query("marker == 'hdl'"), outcome="event", covariates=["age", "male"], subjects=people.assign(index=0),
        followup="followup", entry="index", transform="log",
    )  # fmt: skip
    start = time.perf_counter()
    print(mb.JointModel().fit(data, 1, progressbar=False))
    print(f"{time.perf_counter() - start:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (published, prediction, calibration, cost, records)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", choices=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.parts or parts:
        parts[part](options.folder)
