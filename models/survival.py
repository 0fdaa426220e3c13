"""The joint model for a censored time. Run: python models/survival.py visits.csv

The file also needs a column `followup`, counted from the landmark; `outcome` is 1 for an event.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from curves import PRIORS, add_curves, main

from misfit_bayes.numerics.hazard import StepHazard


def build(table, **options):
    subjects = table.groupby("subject")[["outcome", "followup"]].first()
    event, time = subjects["outcome"].to_numpy() == 1, subjects["followup"].to_numpy()
    hazard = StepHazard.of(time, event)
    time = hazard.last_seen(time)
    # An event lies in the interval that ends at this time, and a censored subject survives that interval.
    whole, before = hazard.exposure(time), hazard.exposure(np.where(event, hazard.interval_start(time), time))
    with pm.Model() as model:
        rate = pt.exp(add_curves(table, **options))
        walk = pt.cumsum(pt.concatenate([[0.0], pm.Normal("steps", 0, PRIORS.baseline_sd, shape=hazard.size - 1)]))
        baseline = pt.exp(walk - walk.mean())
        pm.Potential("survived", -rate * (before @ baseline))
        pm.Potential("died", pt.log1mexp(-rate[event] * ((whole - before)[event] @ baseline)))
    return model


if __name__ == "__main__":
    main(build)
