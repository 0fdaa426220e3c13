"""Speed and memory, side by side in one run. Run it on an idle machine.

    python benchmarks/speed.py [--data DATA] [--only PART ...]

DATA is a folder with real/{pbc,content,dti6,medfly4}.csv, real/nafld_*.csv.gz and frozen/scale_*_N800.csv.gz.
Without it, the PBC example and two simulated sets stand in, and the health-record fits are skipped.
"""

import argparse
import importlib
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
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


def warm_up(data):
    """Compile, or load from the cache, so that neither is timed."""
    mb.JointModel().fit(
        data.take(np.arange(0, data.n_subjects, 1 + data.n_subjects // 1500)), 1, draws=8, progressbar=False
    ).impute(1).draw(0)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(function, *arguments).result()


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def worst(idata):
    """The smallest bulk ESS and the largest R-hat, over the whole grid."""
    from arviz_stats.base import array_stats

    draws = np.concatenate([np.atleast_3d(idata["posterior"][name]) for name in QUANTITIES], axis=2)
    return array_stats.ess(draws, chain_axis=0, draw_axis=1).min(), array_stats.rhat(
        draws, chain_axis=0, draw_axis=1
    ).max()


def tables(folder):
    if folder is None:
        simulated = {
            "linear": mb.simulation.linear(800, 6, random_seed=1),
            "logistic": mb.simulation.logistic(800, 6, random_seed=1),
        }
        return {name: source.to_frame() for name, source in ({"pbc": mb.datasets.pbc()} | simulated).items()}
    paths = {name: f"real/{name}.csv" for name in ("pbc", "content", "dti6", "medfly4")}
    paths |= {f"{name} 800": f"frozen/scale_{name}_N800.csv.gz" for name in ("linear", "logistic")}
    return {name: pd.read_csv(folder / path) for name, path in paths.items()}


def efficiency(folder):
    """ESS per CPU second. Ours is the whole of `fit`; the script's is sampling alone, with nutpie's defaults."""
    import nutpie

    ratios = []
    for name, table in tables(folder).items():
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


def convergence(folder):
    for name, table in list(tables(folder).items())[: 4 if folder else 1]:
        fits = [fit(mb.read_curves(table), seed) for seed in (1, 2, 3)]
        ess, rhat = np.transpose([worst(each.idata) for each in fits])
        divergent = max(each.checks.divergences / each.checks.n_draws for each in fits)
        yield {"data": name, "least ESS": ess.min(), "largest R-hat": rhat.max(), "most divergent %": 100 * divergent}


def _whole_analysis(data):
    from misfit_bayes.joint.sampler.callbacks import Density

    warm_up(data)
    two_stage = timed(lambda: mb.TwoStage(n_imputations=10).fit(data, 1))[1]
    result, seconds = timed(lambda: fit(data))
    pooling = timed(lambda: mb.pool(result.impute(200, 1)))[1]
    memory, inputs = peak_mb(), result.model._prepare(data)[1]
    point = np.concatenate(list(inputs.point.values()))
    density = Density(inputs, point, np.eye(len(point)))
    gradient = np.median([timed(lambda: density(0 * point))[1] for _ in range(50)])
    return {
        "subjects": data.n_subjects,
        "components": result.n_components,
        "gradient ns/subject": 1e9 * gradient / data.n_subjects,
        "fit s": seconds,
        "R-hat": result.checks.table["r_hat"].max(),
        "ESS": result.checks.table["ess_bulk"].min(),
        "impute+pool s": pooling,
        "two-stage s": two_stage,
        "peak MB": memory,
    }


def scaling(folder):
    for n in (800, 8000, 80_000):
        yield in_new_process(_whole_analysis, mb.simulation.linear(n, 6, random_seed=1).data)


def cohort(folder):
    yield in_new_process(_whole_analysis, mb.simulation.cohort(random_seed=1).data)


def records(folder):
    """The NAFLD cohort of Allen et al., from the R package survival."""
    if folder is None:
        return
    visits, people = (pd.read_csv(folder / f"real/nafld_{name}.csv.gz") for name in ("visits", "subjects"))
    visits = visits.assign(value=np.log(visits["value"])).query("test != 'sbp'")
    people = people[people["id"].isin(visits["id"])]
    died = (people["status"] == 1) & (people["futime"] <= 1826)
    people = people.assign(dead=died.astype(float).where(died | (people["futime"] >= 1826)))
    shared = {"subject": "id", "time": "days", "covariates": ["age", "male"], "subjects": people}
    for name, data in {
        "HDL, death in 5 years": mb.read_curves(visits.query("test == 'hdl'"), outcome="dead", **shared),
        "HDL and cholesterol, survival": mb.read_curves(
            visits, curve="test", outcome="status", followup="futime", landmark=0, **shared
        ),
    }.items():
        warm_up(data)
        result, seconds = timed(lambda data=data: fit(data))
        yield {
            "model": name,
            "subjects": data.n_subjects,
            "components": result.n_components,
            "fit s": seconds,
            "checks": result.checks.verdict,
        }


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
    fit(mb.simulation.linear(150, 3, random_seed=1).data)
    yield {
        "task": "second fit, 200 new subjects",
        "s": timed(lambda: fit(mb.simulation.linear(200, 5, random_seed=2).data))[1],
    }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (latency, convergence, efficiency, scaling, cohort, records)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    for part in options.only:
        print(f"\n{part}\n{pd.DataFrame(parts[part](options.data)).round(3).to_string(index=False)}", flush=True)
