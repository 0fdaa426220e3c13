"""The joint model for events during the visits. Run: python models/history.py visits.csv

The file also needs a column `followup`, on the clock of the visits, and may have one called `entry`. `outcome` is 0
if censored, and otherwise the cause: 1, 2 and so on. No visit may come after the end of follow-up.
"""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from curves import PRIORS, K, add_curve, main

from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.numerics.hazard import baseline_span, hazards_in_pieces, piece_times
from misfit_bayes.numerics.history import slope
from misfit_bayes.priors import HISTORY_DF


def normal_grid(dimension, count=5):
    """Gauss-Hermite nodes (node, dimension), and their log weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    log_weights = np.log(list(product(weights / weights.sum(), repeat=dimension))).sum(axis=1)
    return np.array(list(product(nodes, repeat=dimension))), log_weights


def build(table, n_components=4, history=("value",)):
    """`history` holds "value", "slope" or both. With delayed entry, the cost grows fivefold with each component."""
    subjects = table.assign(entry=table.get("entry", table["time"].min())).groupby("subject").first()
    start, stop = min(table["time"].min(), subjects["entry"].min()), subjects["followup"].max()
    entry, end = ((subjects[name].to_numpy() - start) / (stop - start) for name in ("entry", "followup"))
    cause = subjects["outcome"].to_numpy()

    # Follow-up is cut into pieces, in each of which the curve is read at one time.
    hazards, basis = hazards_in_pieces(end, cause, entry), SplineBasis(size=K)
    middles = piece_times(hazards, 0.5)
    rows = np.array([{"value": basis(middles), "slope": slope(basis, middles)}[kind] for kind in history])
    # An event lies in the interval that ends at its time, and a censored subject survives that interval.
    seen = hazards[0].last_seen(end)
    before = np.maximum(np.where(cause > 0, hazards[0].interval_start(end), seen), entry)

    with pm.Model() as model:
        z, (grid, log_weights) = pm.Normal("z", shape=(len(subjects), n_components)), normal_grid(n_components)
        loadings, scale = add_curve(table, "value", z, (start, stop), np.zeros((len(subjects), 0)))
        units = scale / np.where(np.array(history) == "slope", stop - start, 1)
        survived, within, entering = 0, [], 0
        for number, hazard in enumerate(hazards, start=1):
            last = np.maximum(hazard.exposure(seen) - hazard.exposure(before), 0)[cause > 0]
            span = baseline_span(np.bincount(last[cause[cause > 0] == number].argmax(axis=1), minlength=hazard.size))
            with pm.Model(f"cause_{number}"):
                b = pm.StudentT("b", HISTORY_DF, sigma=PRIORS.history_scales(history))
                pm.Deterministic("beta", b / units)
                level = pm.Normal("alpha", 0, PRIORS.intercept_sd)
                level += span @ pm.Normal("steps", 0, PRIORS.baseline_sd, shape=span.shape[1])
            slopes = pt.tensordot(b, rows, 1) @ loadings  # (piece, component)
            rate = pt.exp(level + z @ slopes.T)
            survived += (rate * hazard.exposure(before)).sum()
            within.append((rate[cause > 0] * last).sum(axis=1))
            entering += hazard.exposure(entry) @ pt.exp(level + grid @ slopes.T).T
        within = pt.stack(within)
        own = within[cause[cause > 0] - 1, np.arange(np.count_nonzero(cause))]
        pm.Potential("survived", -survived)
        pm.Potential("events", pt.log1mexp(-within.sum(axis=0)) + pt.log(own / within.sum(axis=0)))
        if entry.any():  # Each subject is in the data only by surviving to entry.
            pm.Potential("entered", -pt.logsumexp(log_weights - entering, axis=1))
    return model


if __name__ == "__main__":
    main(build)
