"""Speed and memory, side by side in one run. Run it on an idle machine.

    python benchmarks/speed.py [--data DATA] [--only PART ...] [--before CHECKOUT]

DATA is a folder with real/{pbc,content,dti6,medfly4}.csv, real/nafld_*.csv.gz,
studies/star.csv and frozen/scale_*_N800.csv.gz. Without it, the PBC example and two simulated sets
stand in, and the fits of other real data are skipped. CHECKOUT holds an earlier release, against which the part
`before` times this one.
The part `ten_curves` is long, and runs only if it is named.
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


def _large(design, *arguments):
    data = getattr(mb.simulation, design)(*arguments, random_seed=1).data
    warm_up(data)
    result, seconds = timed(lambda: fit(data))
    row = described(result, seconds)
    row["impute+pool s"] = timed(lambda: mb.pool(result.impute(200, 1)))[1]
    row["two-stage s"] = timed(lambda: mb.TwoStage(n_imputations=10).fit(data, 1))[1]
    return row | {"peak MB": peak_mb()}


def scaling(folder):
    for n in (800, 8000, 80_000):
        yield in_new_process(_large, "linear", n, 6)


def cohort(folder):
    yield in_new_process(_large, "cohort")


def _use_checkout(checkout):
    """In a new process, before anything has been loaded from the package."""
    sys.path.insert(0, str(checkout))
    for name in [name for name in sys.modules if name.startswith("misfit_bayes")]:
        del sys.modules[name]
    globals()["mb"] = importlib.import_module("misfit_bayes")


def _fit_times(folder, checkout):
    if checkout:
        _use_checkout(checkout)
    sets = {name: mb.read_curves(table) for name, table in tables(folder).items()}
    rows = {}
    for name, data in (sets | {"cohort": mb.simulation.cohort(random_seed=1).data}).items():
        warm_up(data)
        seeds = [1] if name == "cohort" else range(1, 6)
        fits = [described(*timed(lambda data=data, seed=seed: fit(data, seed))) for seed in seeds]
        rows[name] = pd.DataFrame(fits).mean().to_dict()
    return rows


def before(folder, checkout):
    """Means over five seeds, but for the cohort."""
    then, now = (in_new_process(_fit_times, folder, each) for each in (checkout, None))
    for name, row in now.items():
        earlier = {"s before": then[name]["fit s"], "ESS before": then[name]["ESS"]}
        yield {"data": name, **row, **earlier, "time ratio": row["fit s"] / then[name]["fit s"]}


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


def threads(folder):
    """One chain on the simulated cohort."""
    data, fits = mb.simulation.cohort(random_seed=1).data, []
    warm_up(data)
    for cores in (1, 2):
        fits.append(timed(lambda cores=cores: mb.JointModel().fit(data, 1, chains=1, cores=cores, progressbar=False)))
        same = np.array_equal(fits[0][0].beta_draws, fits[-1][0].beta_draws)
        yield {"cores": cores, **described(*fits[-1]), "speed-up": fits[0][1] / fits[-1][1], "same draws": same}


def star(folder):
    """The STAR pupils, beside a simulated set with as many subjects, visits and covariates, and least squares."""
    import statsmodels.formula.api as smf

    table, covariates = pd.read_csv(folder / "studies/star.csv"), ["sex", "ses", "cltype"]
    data = mb.read_curves(table, "id", "grade", "read", "math3", covariates)
    twin = mb.simulation.glm("gaussian", data.n_subjects, data.visit_counts[:, 0], random_seed=1).data
    twin = replace(twin, covariates=np.nan_to_num(data.covariates), covariate_names=data.covariate_names)
    pupils = table.pivot(index="id", columns="grade", values="read").add_prefix("read")
    pupils = pupils.join(table.groupby("id")[["math3", *covariates]].first())
    plain = smf.ols("math3 ~ read0 + read1 + read2 + sex + ses + cltype", pupils).fit()
    plain_width = np.ptp(plain.t_test("read0 + read1 + read2").conf_int())
    warm_up(data), warm_up(twin)
    for seed in (1, 2, 3):
        (result, seconds), (_, usual) = (timed(partial(fit, each, seed), time.process_time) for each in (data, twin))
        level = result.effects().iloc[0][["estimate", "lower", "upper"]]
        ratios = {"cost": seconds / usual, "width over least squares'": (level["upper"] - level["lower"]) / plain_width}
        yield {"data": "STAR", "converged": result.converged, "CPU s": seconds, **level, **ratios}


def waves(folder):
    """A real cohort in three waves."""
    if folder is not None:
        yield from star(folder)


def ten_curves(folder):
    for n in (200, 20_000):
        data = mb.simulation.glm("binary", n, 4, betas=[1.0, -0.5, *[0.0] * 8], random_seed=1).data
        warm_up(data)
        yield described(*timed(lambda data=data: fit(data)))


def records(folder):
    """The NAFLD cohort of Allen et al., from the R package survival."""
    if folder is None:
        return
    visits, people = (pd.read_csv(folder / f"real/nafld_{name}.csv.gz") for name in ("visits", "subjects"))
    visits = visits.assign(value=np.log(visits["value"])).query("test == 'hdl'")
    people = people[people["id"].isin(visits["id"])]
    died = (people["status"] == 1) & (people["futime"] <= 1826)
    people = people.assign(dead=died.astype(float).where(died | (people["futime"] >= 1826)))
    shared = {"subject": "id", "time": "days", "covariates": ["age", "male"], "subjects": people}
    data = mb.read_curves(visits, outcome="dead", **shared)
    warm_up(data)
    yield {"model": "HDL, death in 5 years", **described(*timed(lambda: fit(data)))}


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
    pbc = mb.datasets.pbc()
    yield {"task": "compare_shapes on PBC", "s": timed(lambda: mb.compare_shapes(pbc, random_seed=1))[1]}
    yield {
        "task": "second fit, 200 new subjects",
        "s": timed(lambda: fit(mb.simulation.linear(200, 5, random_seed=2).data))[1],
    }


if __name__ == "__main__":
    usual = (latency, convergence, efficiency, options, waves, records, scaling, cohort, threads)
    parts = {part.__name__: part for part in (*usual, ten_curves, before)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=[part.__name__ for part in usual])
    parser.add_argument("--before", type=Path)
    given = parser.parse_args()
    if "before" in given.only and not given.before:
        parser.error("The part 'before' needs --before.")
    for name in dict.fromkeys([*given.only, *(["before"] if given.before else [])]):
        rows = before(given.data, given.before) if name == "before" else parts[name](given.data)
        print(f"\n{name}\n{pd.DataFrame(rows).round(4).to_string(index=False)}", flush=True)
