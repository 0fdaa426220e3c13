"""The joint model for two competing events. Run: python models/competing.py visits.csv

The file also needs a column `followup`, counted from the landmark; `outcome` is 1 or 2 for an event, and 0 if censored.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from curves import PRIORS, add_curves, main

from misfit_bayes.numerics.hazard import StepHazard


def build(table, **options):
    subjects = table.groupby("subject")[["outcome", "followup"]].first()
    cause, time = subjects["outcome"].to_numpy(), subjects["followup"].to_numpy()
    event = np.flatnonzero(cause)
    with pm.Model() as model:
        rates, before, within = pt.exp(add_curves(table, causes=["cause_1", "cause_2"], **options)), [], []
        for k in (1, 2):
            hazard = StepHazard.of(time, cause == k, cause > 0)
            steps = pm.Normal(f"cause_{k}::steps", 0, PRIORS.baseline_sd, shape=hazard.size - 1)
            walk = pt.cumsum(pt.concatenate([[0.0], steps]))
            baseline, end = pt.exp(walk - walk.mean()), hazard.last_seen(time)
            start = np.where(cause > 0, np.minimum(hazard.interval_start(time), end), end)
            before.append(rates[k - 1] * (hazard.exposure(start) @ baseline))
            within.append(rates[k - 1] * ((hazard.exposure(end) - hazard.exposure(start)) @ baseline))
        # No event before the last interval, some event within it, and that event of the cause that was seen.
        total = sum(within)[event]
        pm.Potential("survived", -sum(before))
        pm.Potential("ended", pt.log1mexp(-total) + pt.log(pt.stack(within)[cause[event] - 1, event] / total))
    return model


if __name__ == "__main__":
    main(build)
