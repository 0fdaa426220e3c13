"""CPU seconds of first fits with empty caches, and of warm ones; also of an earlier release, if you name one.

    python benchmarks/compiling.py [--before CHECKOUT] [--sizes 200 2000 20000]

The two releases take turns, each in a process of its own, so that a change in the machine's speed falls on both.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

KINDS = {
    "binary": ({"family": "binary"}, "normal"),
    "gaussian": ({"family": "gaussian"}, "normal"),
    "survival, two curves": ({"family": "survival", "betas": [1.0, 0.0]}, "normal"),
    "negative binomial, Student-t noise": ({"family": "negative_binomial"}, "student_t"),
    "ordinal": ({"family": "ordinal"}, "normal"),
}
SEEDS = {200: 6, 2000: 3, 20_000: 3}  # By the number of subjects.


def serve():
    """For each line "kind;table;seed", fit, and print the CPU time since the last line, or since the start."""
    import misfit_bayes as mb

    warnings.simplefilter("ignore")
    spent = 0.0
    for line in sys.stdin:
        kind, table, seed = line.split(";")
        design, noise = KINDS[kind]
        survival = {"followup": "followup", "landmark": 1, "value": ["x1", "x2"]} if "survival" in kind else {}
        data = mb.read_curves(table, domain=(0, 1), **survival)
        mb.JointModel(design["family"], noise=noise).fit(data, int(seed), progressbar=False)
        print(time.process_time() - spent, flush=True)
        spent = time.process_time()


def start(checkout, cache):
    settings = {
        "PYTHONPATH": checkout,
        "MISFIT_BAYES_CACHE": cache,
        "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
    }
    environment = os.environ | {name: str(value) for name, value in settings.items()}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)


def compare(releases, label, kind, n_subjects, seeds):
    """Both read one table, since their simulators may differ."""
    import misfit_bayes as mb

    totals = [0.0] * len(releases)
    for seed in seeds:
        with tempfile.NamedTemporaryFile(suffix=".parquet") as table:
            simulated = mb.simulation.glm(n_subjects=n_subjects, random_seed=seed, **KINDS[kind][0])
            simulated.to_frame().to_parquet(table.name)
            for index, release in enumerate(releases):
                print(kind, table.name, seed, sep=";", file=release.stdin)
                totals[index] += float(release.stdout.readline()) / len(seeds)
    print(f"{label:6}{kind:36}{n_subjects:7}", *(f"{total:8.1f}" for total in totals), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--before", type=Path)
    parser.add_argument("--sizes", type=int, nargs="*", choices=SEEDS, default=list(SEEDS), help="Of the warm fits.")
    given = parser.parse_args()
    checkouts = {"now": Path(__file__).resolve().parents[1]} | ({"before": given.before} if given.before else {})
    print(f"{'fit':6}{'kind':36}{'n':>7}", *(f"{name:>8}" for name in checkouts))
    with tempfile.TemporaryDirectory() as scratch:
        releases = [start(checkout, f"{scratch}/{name}") for name, checkout in checkouts.items()]
        for kind in KINDS:
            compare(releases, "first", kind, 200, [0])
        for n_subjects in given.sizes:
            for kind in KINDS:
                compare(releases, "warm", kind, n_subjects, range(1, 1 + SEEDS[n_subjects]))
        for release in releases:
            release.communicate()


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main()
