"""The joint model for a Gaussian outcome. Run: python models/gaussian.py visits.csv"""

import pymc as pm
from curves import PRIORS, add_curves, main


def build(table, **options):
    y = table.groupby("subject")["outcome"].first()
    with pm.Model() as model:
        eta = add_curves(table, outcome_scale=y.std(ddof=0), **options)
        sd = pm.Weibull("sd", 2, 2**0.5 * PRIORS.outcome_scale)  # Rayleigh
        pm.Normal("outcome", eta, sd, observed=(y - y.mean()) / y.std(ddof=0))
    return model


if __name__ == "__main__":
    main(build)
