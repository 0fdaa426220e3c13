"""Out-of-fold risks on two trials, beside those of R packages on the same folds, if you have them.

Run: python benchmarks/landmarks.py DATA/landmark [prothro] [pbc7] [--seed 1]. README.md describes the files.
"""

import argparse
from pathlib import Path

import pandas as pd

import misfit_bayes as mb
from misfit_bayes.comparison.scores import score, score_table
from misfit_bayes.families.registry import code_response

TRIALS = {"prothro": (["treat"], 5), "pbc7": (["age", "sex", "drug"], 6)}  # The covariates and the horizon.


def folds_of(table):
    """Those of the peers' risks, or five drawn at random."""
    return table.set_index("subject")["fold"] if "fold" in table else 5


def print_scores(result, data, horizon, peers):
    """Of the cross-validated risks of the subjects in `data`, and of those in the file `peers`, if there is one."""
    risks = result.predictions["estimate"].unstack("model")[result.table.index]
    if peers.exists():
        risks = risks.join(pd.read_csv(peers, index_col="subject").drop(columns="fold"))
    risks, response = risks.loc[data.subjects], code_response(data)
    scores = {model: score(data, response, own.to_frame("estimate"), horizon) for model, own in risks.items()}
    print(f"\n{peers.stem.removesuffix('_peers')}: {data.n_subjects} subjects; converged: {result.converged}")
    print(score_table(scores).filter(regex="^(auc|brier)").round(4).to_string(), flush=True)


def compare(folder, name, seed):
    table, (covariates, horizon) = pd.read_csv(folder / f"{name}.csv"), TRIALS[name]
    markers = [each for each in table if each not in ("subject", "time", "outcome", "followup", "fold", *covariates)]
    data = mb.read_curves(table, value=markers, covariates=covariates, followup="followup", landmark=2, domain=(0, 2))
    result = mb.cross_validate(data, folds=folds_of(table), horizon=horizon, random_seed=seed)
    print_scores(result, data, horizon, folder / f"{name}_peers.csv")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("trials", nargs="*", choices=TRIALS)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for trial in options.trials or TRIALS:
        compare(options.folder, trial, options.seed)
