"""Accuracy and CPU time on the simulated data sets in frozen/, beside R packages' results on the same files.

python benchmarks/peers.py accuracy [--workers 2] [--out study-results]
python benchmarks/peers.py speed
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import misfit_bayes as mb


@cache
def read(name):
    return pd.read_csv(Path(__file__).parent / "frozen" / name)


def replicate(seed, cell, rep):
    data = mb.read_curves(read(f"{cell}.csv.gz").query(f"rep == {rep}"), domain=(0, 1))
    truth = read("true_beta.csv")
    beta = truth["logistic"] if cell.startswith("logistic") else truth["linear_w1"] * int(cell.rsplit("w", 1)[1])
    simulated = mb.simulation.Simulated(data, beta.to_numpy(), np.zeros(0), np.zeros(0))
    fit = mb.JointModel().fit(data, seed, cores=1, progressbar=False)
    return {
        "joint": simulated.error(fit),
        "MuC": simulated.error(mb.TwoStage(n_imputations=10, bootstrap=False).fit(data, seed)),
        "coverage": simulated.coverage(fit),
        "converged": fit.converged,
    }


def accuracy(workers, out):
    peers = read("peer_results.csv").pivot_table("ise", "cell", "peer", "median")
    cells = [{"cell": cell, "rep": rep} for rep in range(20) for cell in peers.index]
    study = mb.simulation.Study("frozen", replicate, cells, replicates=1)
    with ProcessPoolExecutor(workers, get_context("spawn")) as executor:
        result = mb.simulation.run_study(study, out=out, executor=executor)
    how = {"joint": "median", "MuC": "median", "coverage": "mean", "converged": "sum"}
    table = result.replicates.groupby("cell").agg(how).assign(best_peer=peers.min(axis=1), peer=peers.idxmin(axis=1))
    print(table.round(3).to_string(), f"\n{len(result.failures)} failures")


def speed():
    """The peers ran on another machine, so only large differences mean anything."""
    table = read("peer_scale.csv").pivot(index=["family", "N"], columns="peer", values="fit_cpu_seconds")
    for family, size in table.index:
        data = mb.read_curves(read(f"scale_{family}_N{size}.csv.gz"))
        with warnings.catch_warnings(action="ignore", category=mb.ConvergenceWarning):
            mb.JointModel().fit(data, 1, draws=25, tune=20, progressbar=False)  # So that compiling is not timed.
        start = time.process_time()
        fit = mb.JointModel().fit(data, 1, cores=1, progressbar=False)
        table.loc[(family, size), ["joint", "converged"]] = time.process_time() - start, float(fit.converged)
    print(table.round(1).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["accuracy", "speed"])
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", default="study-results")
    options = parser.parse_args()
    if options.part == "accuracy":
        accuracy(options.workers, options.out)
    else:
        speed()
