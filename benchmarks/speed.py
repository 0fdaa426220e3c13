"""Speed and memory, side by side in one run. Run it on an idle machine.

    python benchmarks/speed.py [--data DATA] [--only PART ...]

The part `waves` needs DATA/studies/star.csv; see README.md.
"""

import argparse
import importlib
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import misfit_bayes as mb

QUANTITIES = ["beta", "mean", "variance", "noise_sd"]
sys.path.insert(0, str(Path(__file__).parents[1] / "models"))
warnings.simplefilter("ignore")


def timed(function, clock=time.perf_counter):
    start = clock()
    return function(), clock() - start


def fit(data, seed=1, **settings):
    return mb.JointModel(**settings).fit(data, seed, progressbar=False)


def warm_up(data, **settings):
    """Compile, or load from the cache, so that neither is timed."""
    extremes = np.argsort(data.outcome)[[0, 1, -2, -1]]  # Events may be rare.
    some = data.take(np.union1d(np.arange(0, data.n_subjects, 1 + data.n_subjects // 300), extremes))
    mb.JointModel(**settings).fit(some, 1, draws=8, tune=8, chains=1, progressbar=False).impute(1).draw(0)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(function, *arguments).result()


def peak_mb():
    if sys.platform == "linux":  # There, getrusage also counts the parent's memory.
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def worst(idata):
    """The smallest bulk ESS and the largest R-hat, over the whole grid."""
    from arviz_stats.base import array_stats

    draws = np.concatenate([np.atleast_3d(idata["posterior"][name]) for name in QUANTITIES], axis=2)
    return array_stats.ess(draws, chain_axis=0, draw_axis=1).min(), array_stats.rhat(
        draws, chain_axis=0, draw_axis=1
    ).max()


def tables():
    frozen = Path(__file__).parent / "frozen"
    simulated = {name: pd.read_csv(frozen / f"scale_{name}_N800.csv.gz") for name in ("linear", "logistic")}
    return {"pbc": mb.datasets.pbc().to_frame()} | simulated


def efficiency(folder):
    """ESS per CPU second. Ours is the whole of `fit`; the script's is sampling alone, with nutpie's defaults."""
    import nutpie

    ratios = []
    for name, table in tables().items():
        data = mb.read_curves(table)
        warm_up(data)
        ours, seconds = timed(lambda data=data: fit(data), time.process_time)
        script = importlib.import_module(ours.family).build(table, n_components=ours.n_components)
        compiled = nutpie.compile_pymc_model(script, var_names=QUANTITIES)
        plain, plain_seconds = timed(
            lambda c=compiled: nutpie.sample(c, chains=4, seed=1, progress_bar=False), time.process_time
        )
        (ess, _), (plain_ess, plain_rhat) = worst(ours.idata), worst(plain)
        ratios.append(ess / seconds / (plain_ess / plain_seconds))
        yield {
            "data": name,
            "ESS": ess,
            "CPU s": seconds,
            "script ESS": plain_ess,
            "script CPU s": plain_seconds,
            "script R-hat": plain_rhat,
            "ratio": ratios[-1],
        }
    yield {"data": "geometric mean", "ratio": np.exp(np.log(ratios).mean())}


def described(result, seconds):
    return {
        "subjects": result.data.n_subjects,
        "components": result.n_components,
        "fit s": seconds,
        "converged": result.converged,
        "draws": result.sampler["draws"],
        "gradients a draw": float(result.idata["sample_stats"]["n_steps"].mean()),
        "R-hat": result.checks.table["r_hat"].max(),
        "ESS": result.checks.table["ess_bulk"].min(),
    }


def _large(n_subjects):
    data = mb.simulation.linear(n_subjects, 6, random_seed=1).data
    warm_up(data)
    result, seconds = timed(lambda: fit(data))
    row = described(result, seconds)
    row["impute+pool s"] = timed(lambda: mb.pool(result.impute(200, 1)))[1]
    row["two-stage s"] = timed(lambda: mb.TwoStage(n_imputations=10).fit(data, 1))[1]
    return row | {"peak MB": peak_mb()}


def scaling(folder):
    for n_subjects in (200, 800, 8000, 80_000):
        yield in_new_process(_large, n_subjects)


def options(folder):
    """CPU time per effective draw at 2,000 simulated subjects, over that of the plain case above it."""
    from misfit_bayes.simulation.cohorts import with_blanks, with_rival

    linear, glm = mb.simulation.linear, mb.simulation.glm
    for name, data, settings, plain in (
        ("6 visits", linear(2000, 6, random_seed=1).data, {}, True),
        ("60 visits", linear(2000, 60, random_seed=1).data, {}, False),
        ("Student-t noise", linear(2000, 6, random_seed=1).data, {"noise": "student_t"}, False),
        ("two covariates", with_blanks(1, "gaussian", 2000, blanks=False), {}, True),
        ("a quarter of each blank", with_blanks(1, "gaussian", 2000), {}, False),
        ("binary", glm("binary", 2000, 6, random_seed=1).data, {}, True),
        ("three categories", glm("categorical", 2000, 6, random_seed=1).data, {"family": "categorical"}, False),
        ("survival", glm("survival", 2000, 4, betas=[1.0], random_seed=1).data, {}, True),
        ("competing events", with_rival(1, 2000).data, {}, False),
    ):
        warm_up(data, **settings)
        row = described(*timed(lambda data=data, settings=settings: fit(data, **settings), time.process_time))
        if plain:
            base = row["fit s"] / row["ESS"]
        yield {"case": name, **row, "cost": row["fit s"] / row["ESS"] / base}


def waves(folder):
    """The STAR pupils, beside a simulated set with as many subjects, visits and covariates, and least squares."""
    import statsmodels.formula.api as smf

    if folder is None:
        return
    table, covariates = pd.read_csv(folder / "studies/star.csv"), ["sex", "ses", "cltype"]
    data = mb.read_curves(table, "id", "grade", "read", "math3", covariates)
    twin = mb.simulation.glm("gaussian", data.n_subjects, data.visit_counts[:, 0], random_seed=1).data
    twin = replace(twin, covariates=np.nan_to_num(data.covariates), covariate_names=data.covariate_names)
    pupils = table.pivot(index="id", columns="grade", values="read").add_prefix("read")
    pupils = pupils.join(table.groupby("id")[["math3", *covariates]].first())
    plain = smf.ols("math3 ~ read0 + read1 + read2 + sex + ses + cltype", pupils).fit()
    total = plain.t_test("read0 + read1 + read2")
    lower, upper = total.conf_int()[0]
    plain_width = upper - lower
    yield {"data": "STAR, by least squares", "estimate": total.effect.item(), "lower": lower, "upper": upper}
    warm_up(data), warm_up(twin)
    for seed in (1, 2, 3):
        (result, seconds), (_, usual) = (timed(partial(fit, each, seed), time.process_time) for each in (data, twin))
        level = result.effects().iloc[0][["estimate", "lower", "upper"]]
        ratios = {"cost": seconds / usual, "width over least squares'": (level["upper"] - level["lower"]) / plain_width}
        yield {"data": "STAR", "converged": result.converged, "CPU s": seconds, **level, **ratios}


def latency(folder):
    with tempfile.TemporaryDirectory() as scratch:
        empty = os.environ | {
            "MISFIT_BAYES_CACHE": f"{scratch}/cache",
            "PYTENSOR_FLAGS": f"base_compiledir={scratch}/pytensor",
        }
        mb.simulation.linear(100_000, 10, random_seed=1).to_frame().to_csv(f"{scratch}/visits.csv", index=False)
        for task, arguments in {
            "import": ["-c", "import misfit_bayes"],
            "check a million visits": ["-m", "misfit_bayes", "check", "visits.csv"],
            "demo, empty cache": ["-m", "misfit_bayes", "demo"],
            "demo again": ["-m", "misfit_bayes", "demo"],
        }.items():
            command = [sys.executable, *arguments]
            yield {
                "task": task,
                "s": timed(
                    lambda c=command: subprocess.run(c, cwd=scratch, env=empty, check=True, capture_output=True)
                )[1],
            }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (latency, efficiency, options, waves, scaling)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    for name in given.only:
        print(f"\n{name}\n{pd.DataFrame(parts[name](given.data)).round(4).to_string(index=False)}", flush=True)
