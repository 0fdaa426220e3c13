"""The joint model for a censored time. Run: python models/survival.py visits.csv

The file also needs a column `followup`, counted from the landmark; `outcome` is 1 for an event.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from curves import PRIORS, add_curves, main

from misfit_bayes.numerics.hazard import hazard_basis, hazard_knots


def build(table, **options):
    subjects = table.groupby("subject")[["outcome", "followup"]].first()
    event, time = (
        subjects["outcome"].to_numpy(),
        (subjects["followup"] / subjects["followup"].max()).to_numpy(),
    )
    splines, integrals = hazard_basis(hazard_knots(time[event == 1]), time)
    with pm.Model() as model:
        eta = add_curves(table, level=np.log(event.sum() / time.sum()), **options)
        walk = pt.cumsum(pt.concatenate([[0.0], pm.Normal("steps", 0, PRIORS.baseline_sd, shape=splines.shape[1] - 1)]))
        baseline = pt.exp(walk - walk.mean())
        pm.Potential("survival", event * (pt.log(splines @ baseline) + eta) - (integrals @ baseline) * pt.exp(eta))
    return model


if __name__ == "__main__":
    main(build)
