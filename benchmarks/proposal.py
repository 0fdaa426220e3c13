"""Do a proposal's weighted draws agree with a long run of NUTS? On random simulated designs of 10,000 subjects or more.

    python benchmarks/proposal.py FOLDER [--seeds SEED ...]

A gap is in posterior sds, and is the largest over the level and rise effects, or over beta at 11 times. "z" is the
largest of all gaps in Monte Carlo errors. "halves" sets two chains of NUTS against its other two, to show the gaps
that chance alone makes. Where NUTS would take over there is nothing to compare, so the fit stops.
Each fit's draws are kept in FOLDER, and a later call goes on where this one stopped.
"""

import argparse
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import misfit_bayes as mb
from misfit_bayes.inference.rounds import Run
from misfit_bayes.simulation.random_designs import draw_design, simulate, terms

ENDS = (0.025, 0.975)
# Designs in which a proposal is tried. Most with a bend or two curves are passed over, since NUTS takes very long.
SEEDS = (0, 2, 6, 7, 9, 10, 11, 12, 14, 15, 16, 18, 21, 26, 29, 30, 31, 37, 42, 44, 46, 50, 51, 58, 65, 66, 69, 74)
SEEDS += (78, 79, 80, 85)


class TurnedToNuts(Exception):
    pass


def stop(run, _):
    raise TurnedToNuts("fell back" if run.notes else "not tried")


def sampled(path, model, data, seed, **options):
    if not path.exists():
        start = time.process_time()
        try:
            fit = model.fit(data, seed, cores=1, progressbar=False, **options)
        except TurnedToNuts as reason:
            np.savez(path, method=str(reason))
        else:
            seconds, (weights, _) = time.process_time() - start, fit.effect_weights(np.linspace(*data.domain, 11))
            draws = fit._functional_samples(weights)
            draws = draws.reshape(4, len(draws) // 4, -1, draws.shape[-1])  # (chain, draw, any, effect)
            np.savez(path, method=fit.sampler["method"], converged=fit.converged, seconds=seconds, draws=draws)
    return np.load(path)


def estimates(draws):
    """The mean and the interval's ends, and their Monte Carlo errors."""
    errors = [array_stats.mcse(draws, 0, 1), *(array_stats.mcse(draws, 0, 1, "quantile", end) for end in ENDS)]
    return np.array([draws.mean(axis=(0, 1)), *np.quantile(draws, ENDS, axis=(0, 1))]), np.array(errors)


def gaps(draws, reference):
    (ours, our_errors), (theirs, their_errors) = estimates(draws), estimates(reference)
    gap = np.abs(ours - theirs) / reference.std(axis=(0, 1))
    found = {"z": (np.abs(ours - theirs) / np.hypot(our_errors, their_errors)).max()}
    for name, part in {"effects": gap[..., :2], "beta": gap[..., 2:]}.items():
        found |= {f"{name}: mean": part[0].max(), f"{name}: ends": part[1:].max()}
    return found


def compare(folder, seed):
    rng = np.random.default_rng([24, seed])
    design = draw_design(rng) | {"size": "20000" if seed % 8 == 7 else "10000"}
    data, model = simulate(design, rng).data, mb.JointModel(design["family"], **terms(design))
    with patch.object(Run, "_pilot", stop):
        default = sampled(folder / f"{seed}-default.npz", model, data, seed)
    row = {"seed": seed, "family": design["family"], "method": str(default["method"])}
    if "draws" in default:
        long = sampled(folder / f"{seed}-long.npz", model, data, 1000 + seed, sampler="nuts", draws=1000)
        if not long["converged"]:
            long = sampled(folder / f"{seed}-longer.npz", model, data, 2000 + seed, sampler="nuts", draws=4000)
        row |= {name: default[name].item() for name in ("converged", "seconds")}
        row |= {f"long: {name}": long[name].item() for name in ("converged", "seconds")}
        row |= gaps(default["draws"], long["draws"])
        row |= {f"halves, {name}": gap for name, gap in gaps(*np.split(long["draws"], 2)).items() if "ends" in name}
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    table = pd.DataFrame(compare(given.folder, seed) for seed in given.seeds)
    print(table.round(2).to_string(index=False), table["method"].value_counts().to_string(), sep="\n\n")
