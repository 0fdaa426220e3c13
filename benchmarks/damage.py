"""Random damage to a saved fit and to the cache: flipped bits, blocks of zeros or of random bytes, and cut-off ends.

Run: python benchmarks/damage.py [--damages 200] [--fits 8]. It uses a cache of its own, so it compiles first.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections import Counter
from itertools import cycle, islice
from pathlib import Path

import numpy as np

import misfit_bayes as mb
from misfit_bayes.engine import cache

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.damage import damaged

FIT = """
import hashlib, sys, misfit_bayes as mb
fit = mb.JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False)
fit.save(sys.argv[1])
print(hashlib.sha256(fit.draws.beta.tobytes()).hexdigest())
"""


def fit_afresh(path):
    """In a new process: its exit code, and a hash of its draws."""
    run = subprocess.run([sys.executable, "-c", FIT, path], capture_output=True, text=True)
    return run.returncode, run.stdout


def opens(path):
    try:
        mb.load(path)
    except mb.InputError:
        return False
    return True


def tried(paths, count, is_used, rng):
    """What becomes of each damage, to the files in turn."""
    results = Counter()
    for path in islice(cycle(paths), count):
        whole = path.read_bytes()
        path.write_bytes(damaged(whole, rng))
        results["used" if is_used(path) else "refused"] += 1
        path.write_bytes(whole)
    assert all(map(is_used, paths))
    return dict(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--damages", type=int, default=200)
    parser.add_argument("--fits", type=int, default=8)
    options, rng = parser.parse_args(), np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["MISFIT_BAYES_CACHE"], saved = f"{folder}/cache", Path(folder) / "fit.nc"
        wanted, files = fit_afresh(saved), sorted(cache.cache_directory().iterdir())
        print("Saved fit:", tried([saved], options.damages, opens, rng))
        print(f"Cache of {len(files)} files:", tried(files, options.damages, lambda at: cache._fetch(at.name), rng))
        for path in islice(cycle(files), options.fits):
            path.write_bytes(damaged(path.read_bytes(), rng))
            same = fit_afresh(saved) == wanted
            print(f"{path.name}: the same draws, {same}; made again, {bool(cache._fetch(path.name))}", flush=True)


if __name__ == "__main__":
    main()
