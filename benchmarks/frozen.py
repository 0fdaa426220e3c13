"""Accuracy on frozen simulated data sets, beside R packages' results on the same files.

Run: python benchmarks/frozen.py DATA/frozen [--workers 2]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import misfit_bayes as mb

read = cache(pd.read_csv)


def replicate(folder, seed, cell, rep):
    data = mb.read_curves(read(folder / f"{cell}.csv.gz").query(f"rep == {rep}"), domain=(0, 1))
    truth = read(folder / "true_beta.csv")
    beta = truth["logistic"] if cell.startswith("logistic") else truth["linear_w1"] * int(cell.rsplit("w", 1)[1])
    simulated = mb.simulation.Simulated(data, beta.to_numpy(), np.zeros(0), np.zeros(0))
    fit = mb.JointModel().fit(data, seed, cores=1, progressbar=False)
    return {
        "joint": simulated.error(fit),
        "projected": simulated.error(fit.projected(2)),
        "MuC": simulated.error(mb.TwoStage(n_imputations=10).fit(data, seed)),
        "coverage": simulated.coverage(fit),
        "converged": fit.converged,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", default="study-results")
    options = parser.parse_args()
    peers = read(options.folder / "peer_results.csv").pivot_table("ise", "cell", "peer", "median")
    cells = [{"cell": cell, "rep": rep} for rep in range(20) for cell in peers.index]
    study = mb.simulation.Study("frozen", partial(replicate, options.folder), cells, replicates=1)
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as executor:
        result = mb.simulation.run_study(study, out=options.out, executor=executor)
    how = {"joint": "median", "projected": "median", "MuC": "median", "coverage": "mean", "converged": "sum"}
    table = result.replicates.groupby("cell").agg(how).assign(best_peer=peers.min(axis=1), peer=peers.idxmin(axis=1))
    print(table.round(3).to_string(), f"\n{len(result.failures)} failures")


if __name__ == "__main__":
    main()
