"""Out-of-fold risks on two trials, beside those of R packages on the same folds.

Run: python benchmarks/landmarks.py DATA/landmark [prothro] [pbc7]
"""

import argparse
from pathlib import Path

import pandas as pd

import misfit_bayes as mb
from misfit_bayes.comparison.scores import score, score_table
from misfit_bayes.families.registry import code_response

TRIALS = {"prothro": (["treat"], 5), "pbc7": (["age", "sex", "drug"], 6)}  # The covariates and the horizon.


def read(folder, name):
    """The data, and each subject's fold."""
    table, covariates = pd.read_csv(folder / f"{name}.csv"), TRIALS[name][0]
    markers = table.columns.drop(["subject", "time", "outcome", "followup", "fold", *covariates]).tolist()
    data = mb.read_curves(table, value=markers, covariates=covariates, followup="followup", landmark=2, domain=(0, 2))
    return data, table.set_index("subject")["fold"]


def compare(folder, name):
    (data, folds), horizon = read(folder, name), TRIALS[name][1]
    result = mb.cross_validate(data, folds=folds, horizon=horizon, random_seed=1)
    ours = result.predictions["estimate"].unstack("model")[result.table.index]
    risks = ours.join(pd.read_csv(folder / f"{name}_peers.csv", index_col="subject").drop(columns="fold"))
    response = code_response(data)
    scores = {model: score(data, response, own.to_frame("estimate"), horizon) for model, own in risks.items()}
    print(f"\n{name}: {data.n_subjects} subjects; converged: {result.converged}")
    print(score_table(scores).filter(regex="^(auc|brier)").round(4).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trials", nargs="*", choices=TRIALS)
    options = parser.parse_args()
    for trial in options.trials or TRIALS:
        compare(options.folder, trial)
