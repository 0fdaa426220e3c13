"""The two-stage estimator on the paper's designs, beside the figures of Petrovich, Reimherr and Daymont."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.association import association_test
from misfit_bayes.pooling.pool import pool
from misfit_bayes.simulation import designs
from misfit_bayes.simulation.study import Study
from misfit_bayes.two_stage.estimator import TwoStage
from misfit_bayes.two_stage.parameters import ImputationParameters

_METHODS = ("MeC", "MuC", "MeU", "MuU")
_SIGNALS = (0, 5, 10)
PAPERS_MUC = TwoStage("MuC", 2, 10, bootstrap=False)

# Median integrated squared error with known parameters, by (N, m, J): each method at w = 0, then at 5, then at 10.
_KNOWN = {
    (200, 2, 1): (0.00, 0.00, 0.00, 0.00, 12.39, 12.38, 12.39, 12.38, 49.54, 49.52, 49.55, 49.52),
    (200, 2, 2): (0.05, 0.01, 0.05, 0.01, 4.95, 3.30, 3.40, 7.68, 13.83, 13.16, 13.46, 30.80),
    (200, 2, 3): (0.74, 0.02, 0.74, 0.02, 5.26, 3.31, 5.02, 7.73, 13.96, 13.17, 17.99, 30.95),
    (200, 2, 4): (12.09, 0.06, 12.09, 0.06, 138.17, 0.10, 28.24, 7.55, 43.55, 0.23, 77.33, 30.14),
    (200, 2, 5): (177.30, 0.19, 177.30, 0.19, 198.40, 0.21, 430.48, 8.07, 59.15, 0.34, 1125.15, 31.71),
    (200, 2, 6): (2149.97, 0.57, 2149.97, 0.57, 764.15, 0.53, 5096.74, 9.35, 205.31, 0.58, 13141.37, 35.26),
    (100, 2, 4): (28.24, 0.13, 28.24, 0.13, 139.05, 0.17, 64.86, 7.71, 43.35, 0.28, 175.47, 30.72),
    (400, 2, 4): (5.45, 0.03, 5.45, 0.03, 139.33, 0.07, 14.16, 7.58, 43.43, 0.21, 40.06, 30.30),
    (800, 2, 4): (2.89, 0.02, 2.89, 0.02, 138.29, 0.06, 6.54, 7.49, 43.36, 0.19, 19.22, 30.02),
    (200, 5, 4): (3.89, 0.10, 3.89, 0.10, 67.63, 0.13, 7.65, 4.12, 32.47, 0.24, 17.73, 16.45),
    (200, 10, 4): (1.82, 0.14, 1.82, 0.14, 30.47, 0.16, 2.64, 2.69, 23.54, 0.27, 5.71, 10.31),
    (200, 20, 4): (1.08, 0.19, 1.08, 0.19, 10.84, 0.22, 1.45, 1.83, 14.09, 0.31, 2.41, 6.95),
}
# MuC at J = 2 with estimated parameters, by (design, N, m): at w = 0, 5 and 10, or the logistic design's one figure.
ESTIMATED = {
    ("linear", 100, 2): (0.16, 6.90, 22.37),
    ("linear", 200, 2): (0.11, 6.15, 20.96),
    ("linear", 400, 2): (0.04, 5.37, 16.92),
    ("linear", 800, 2): (0.02, 4.74, 15.17),
    ("linear", 200, 5): (0.03, 4.57, 15.50),
    ("linear", 200, 10): (0.02, 3.97, 14.33),
    ("linear", 200, 20): (0.02, 3.73, 14.08),
    ("t", 200, 2): (0.04, 5.16, 18.88),
    ("t", 200, 5): (0.02, 4.00, 13.85),
    ("t", 200, 10): (0.01, 3.60, 13.38),
    ("t", 200, 20): (0.01, 3.44, 13.11),
    ("logistic", 100, 2): (20.46,),
    ("logistic", 200, 2): (11.96,),
    ("logistic", 400, 2): (4.08,),
    ("logistic", 800, 2): (2.79,),
    ("logistic", 400, 5): (0.73,),
    ("logistic", 400, 10): (0.46,),
    ("logistic", 400, 20): (0.28,),
}


def simulate(seed: int, design: str, n: int, m: int, w: float) -> designs.Simulated:
    if design == "logistic":
        return designs.logistic(n, m, random_seed=seed)
    return designs.linear(n, m, w, df=4 if design == "t" else None, random_seed=seed)


@cache
def _true_parameters(w: float) -> ImputationParameters:
    return designs.linear(signal=w, random_seed=0).parameters


def _known(seed: int, n: int, m: int, w: float) -> dict[str, float]:
    simulated, errors = designs.linear(n, m, w, random_seed=seed), {}
    converged = []
    counts = [j for (*cell, j) in _KNOWN if cell == [n, m]]
    for method in _METHODS:
        imputations = TwoStage(method, max(counts), 10, parameters=_true_parameters(w)).impute(simulated.data, seed + 1)
        imputations = replace(imputations, draw=cache(imputations.draw))
        functions = imputations.basis(simulated.time) @ imputations.components[0]
        for j in counts:
            pooled = pool(imputations, n_components=j)
            converged.append(not pooled.separated)
            beta = functions[:, :j] @ pooled.rubin.estimate[1:]
            errors[f"{method} {j}"] = np.mean((beta - simulated.beta) ** 2)
    return errors | {"converged": np.mean(converged)}


def median_with_error(values: pd.Series) -> tuple[float, float]:
    """The median, and its standard error from the order statistics around it."""
    step = min(1 / np.sqrt(len(values)), 0.5)
    return float(values.median()), float(values.quantile(0.5 + step) - values.quantile(0.5 - step)) / 4


def _summarise_known(results: pd.DataFrame) -> pd.DataFrame:
    """`z` is the gap beyond the paper's rounding, over the Monte Carlo error of two runs like this one."""
    rows, cells = [], dict(list(results.groupby(["n", "m", "w"])))
    for (n, m, j), figures in _KNOWN.items():
        for (w, method), paper in zip([(w, method) for w in _SIGNALS for method in _METHODS], figures, strict=True):
            ours, error = median_with_error(cells[n, m, w][f"{method} {j}"])
            z = np.sign(ours - paper) * max(abs(ours - paper) - 0.005, 0) / max(np.sqrt(2) * error, 1e-12)
            rows.append((n, m, j, w, method, ours, error, paper, z, cells[n, m, w]["converged"].mean()))
    return pd.DataFrame(rows, columns=["n", "m", "J", "w", "method", "error", "mcse", "paper", "z", "converged"])


def _estimated(seed: int, **cell: Any) -> dict[str, float]:
    simulated = simulate(seed, **cell)
    result = PAPERS_MUC.fit(simulated.data, seed + 1)
    return {"error": simulated.error(result), "converged": not result.separated}


def _summarise_estimated(results: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (
            design,
            n,
            m,
            w,
            *median_with_error(cell["error"]),
            ESTIMATED[design, n, m][_SIGNALS.index(w)],  # type: ignore[index]
            cell["converged"].mean(),
        )
        for (design, n, m, w), cell in results.groupby(["design", "n", "m", "w"], sort=False)
    ]
    table = pd.DataFrame(rows, columns=["design", "n", "m", "w", "error", "mcse", "paper", "converged"])
    return table.assign(ratio=table["error"] / table["paper"])


def _rejections(seed: int, case: str) -> dict[str, float]:
    if case.endswith("confounded"):
        data = designs.glm(case.split(",")[0], 200, 2, betas=[0.0], confounding=0.8, random_seed=seed).data
    else:
        beta = {"null": 0.0, "constant 0.25": 0.25, "w=1": None}[case]
        data = designs.linear(signal=1, beta=beta, random_seed=seed).data
    result = {"association_test": association_test(data).pvalue < 0.05}
    if case in ("null", "w=1"):
        pooled = PAPERS_MUC.fit(data, seed + 1)
        result |= {"MuC norm test": pooled.test("norm").pvalue < 0.05, "converged": not pooled.separated}
    return dict(result)


STUDIES = (
    Study(
        "known-parameters",
        _known,
        [{"n": n, "m": m, "w": w} for n, m in dict.fromkeys(cell[:2] for cell in _KNOWN) for w in _SIGNALS],
        1000,
        _summarise_known,
        batch=100,
        description="the paper's three tables with known imputation parameters",
    ),
    Study(
        "estimated-parameters",
        _estimated,
        [
            {"design": d, "n": n, "m": m, "w": w}
            for (d, n, m), paper in ESTIMATED.items()
            for w in _SIGNALS[: len(paper)]
        ],
        100,
        _summarise_estimated,
        batch=20,
        description="MuC in the paper's N, m, multivariate-t and logistic tables",
    ),
    Study(
        "tests",
        _rejections,
        [{"case": case} for case in ("null", "gaussian, confounded", "binary, confounded", "w=1", "constant 0.25")],
        1000,
        batch=50,
        description="rejection rates at the 5% level, with N=200 and m=2",
    ),
)
