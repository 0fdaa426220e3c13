"""The tasks for which users wait longest, in wall seconds, beside an earlier release. Run it on an idle machine.

    python benchmarks/waits.py [CASE ...] [--data DATA] [--before CHECKOUT] [--seeds 3] [--patience FACTOR]

A CASE may be the start of several names, as `compare` is.
Each seed simulates other data, or fits real data afresh. DATA has real/nafld_*.csv.gz, real/framingham.csv and
landmark/pbc7.csv; without it, their cases are skipped. Compiling is not timed. With --patience, the earlier release is
stopped once it has taken that many times as long, and its ratio is then an upper bound.
"""

import argparse
import multiprocessing
import os
import signal
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

# A peer's CPU seconds on one core of an AMD EPYC.
PEERS = {"seven_markers": "pencal 2.2.4: 4"}


def simulated(design, *arguments, seed, folder=None, **options):
    """Like each case, it gives the arguments of `read_curves`."""
    import misfit_bayes as mb

    result = getattr(mb.simulation, design)(*arguments, random_seed=seed, **options)
    data, reading = result.data, {"covariates": list(result.data.covariate_names)}
    if data.followup is not None:
        reading |= {"followup": "followup", "landmark": data.landmark}
    return result.to_frame(), reading | ({"value": list(data.schema.curves)} if data.n_curves > 1 else {})


def survival(seed, folder):
    table, reading = simulated("glm", "survival", 75_000, confounding=0.5, seed=seed)
    rng = np.random.default_rng([seed, 1])
    people = pd.DataFrame({"age": rng.normal(50, 10, 75_000), "sex": rng.integers(2, size=75_000)})
    table = table.join(people.set_index(table["subject"].unique()), on="subject")
    return table, reading | {"covariates": ["w", "age", "sex"]}


def during_visits(size, seed, folder):
    from misfit_bayes.simulation.during import cohort

    return cohort(np.random.default_rng(seed), size=size)


def million(seed, folder):
    """Simulated in parts, since the designs keep every subject's whole curve."""
    parts = [simulated("linear", 50_000, 6, seed=20 * seed + part)[0] for part in range(20)]
    return pd.concat(part.assign(subject=part["subject"] + 50_000 * i) for i, part in enumerate(parts)), {}


def seven_markers(seed, folder):
    """The PBC trial, from the R package pencal."""
    table, covariates = pd.read_csv(folder / "landmark/pbc7.csv"), ["age", "sex", "drug"]
    markers = [each for each in table if each not in ("subject", "time", "outcome", "followup", "fold", *covariates)]
    return table, {"value": markers, "covariates": covariates, "followup": "followup", "landmark": 2, "domain": (0, 2)}


def two_curves(seed, folder):
    """The NAFLD cohort of Allen et al., from the R package survival. In that file, "chol" is a copy of "hdl"."""
    visits, people = (pd.read_csv(folder / f"real/nafld_{name}.csv.gz") for name in ("visits", "subjects"))
    visits = visits.assign(value=np.log(visits["value"])).query("test != 'sbp'")
    reading = {"subject": "id", "time": "days", "curve": "test", "outcome": "status", "covariates": ["age", "male"]}
    return visits.merge(people, on="id"), reading | {"followup": "futime", "landmark": 0}


def framingham(*more, seed, folder):
    reading = {"covariates": ["age", "sex", "smoker", *more], "categorical": list(more)}
    return pd.read_csv(folder / "real/framingham.csv"), reading


SIMULATED = {
    "rare_events": partial(simulated, "cohort"),
    "gaussian": partial(simulated, "linear", 75_000, 6),
    "survival": survival,
    "million": million,
    "ten_curves": partial(simulated, "glm", "binary", 5000, betas=[1.0, -0.5, *[0.0] * 8]),
    **{
        f"{task}_{size}": partial(simulated, "glm", "binary", size)
        for task in ("sensitivity", "shapes", "two_stage")
        for size in (200, 8000)
    },
    **{
        f"compare_{name}_{size}": partial(during_visits, size)
        if name == "history"
        else partial(simulated, "glm", name, size)
        for name in ("gaussian", "binary", "survival", "history")
        for size in (200, 2000, 20_000)
    },
}
REAL = {
    "seven_markers": seven_markers,
    "two_curves": two_curves,
    "two_stage_markers": seven_markers,
    "framingham": partial(framingham),
    "framingham_blanks": partial(framingham, "educ"),
}


def task(mb, case, data, seed):
    """What is timed."""
    fit = partial(mb.JointModel().fit, data, seed, progressbar=False)
    if case.startswith("sensitivity"):
        return partial(mb.sensitivity_analysis, fit(), progressbar=False)
    if case.startswith("compare"):
        return partial(mb.compare, fit(chains=1, draws=200, tune=100))  # Longer chains would not change its time.
    if case.startswith("shapes"):
        return partial(mb.compare_shapes, data, random_seed=seed)
    two_stage = mb.TwoStage("MuC" if data.followup is None else "MeU")
    return partial(two_stage.fit, data, seed) if case.startswith("two_stage") else fit


def warm_up(mb, case, data, seed):
    """On few subjects, but enough for a proposal. Events may be rare."""
    some = np.union1d(np.arange(0, data.n_subjects, max(data.n_subjects // 3000, 1)), np.argsort(data.outcome)[-40:])
    if case.startswith("compare"):
        task(mb, case, data.take(np.arange(200)), seed)()
    elif case.startswith(("sensitivity", "shapes", "two_stage")):
        task(mb, case, data.take(some), seed)()
    else:
        mb.JointModel().fit(data.take(some), seed, draws=25, tune=20, progressbar=False)


def measure(checkout, case, table, reading, seed, warm, limit=0):
    """In a process of its own, for at most `limit` seconds."""
    if checkout:
        sys.path.insert(0, os.fspath(checkout))
    import misfit_bayes as mb

    warnings.simplefilter("ignore")
    data = mb.read_curves(table, **reading)
    if warm:
        warm_up(mb, case, data, seed)
    run, start, cpu = task(mb, case, data, seed), time.perf_counter(), time.process_time()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        result = run()
    except KeyboardInterrupt:
        if not 0 < limit <= time.perf_counter() - start:
            raise
        return {"s": limit, "CPU s": np.nan, "converged": "stopped"}
    signal.setitimer(signal.ITIMER_REAL, 0)
    row = {"s": time.perf_counter() - start, "CPU s": time.process_time() - cpu}
    row |= {"converged": getattr(result, "converged", True)}
    if isinstance(result, mb.JointFit):
        row |= {"method": result.sampler.get("method", "nuts"), "ESS": result.checks.table["ess_bulk"].min()}
    return row


def compare(case, folder, before, seeds, patience):
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as now, ProcessPoolExecutor(1, spawn) as then:
        for seed in range(1, 2 if case == "million" else 1 + seeds):
            arguments = case, *(SIMULATED | REAL)[case](seed=seed, folder=folder), seed, seed == 1
            row = {"seed": seed} | now.submit(measure, None, *arguments).result()
            if before:
                earlier = then.submit(measure, before, *arguments, patience * row["s"]).result()
                row |= {f"{name} before": earlier[name] for name in ("s", "converged")}
                row |= {"ratio": row["s"] / earlier["s"], "CPU ratio": row["CPU s"] / earlier["CPU s"]}
            yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=", ".join(SIMULATED | REAL))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--before", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--patience", type=float, default=0)
    given = parser.parse_args()
    every, cases = SIMULATED | REAL, []
    for asked in given.cases:
        found = [asked] if asked in every else [name for name in every if name.startswith(asked)]
        cases += found or parser.error(f"There is no case {asked!r}.")
    if not given.data and set(cases) & set(REAL):
        parser.error("Cases of real data need --data.")
    for name in cases or SIMULATED | (REAL if given.data else {}):
        rows = pd.DataFrame(compare(name, given.data, given.before, given.seeds, given.patience))
        peer = f" (CPU s of {PEERS[name]})" if name in PEERS else ""
        print(f"\n{name}{peer}\n{rows.round(2).to_string(index=False)}", flush=True)
