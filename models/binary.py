"""The joint model for an outcome of 0 or 1. Run: python models/binary.py visits.csv"""

import pymc as pm
from curves import add_curves, main
from scipy.special import logit


def build(table, **options):
    y = table.groupby("subject")["outcome"].first()
    with pm.Model() as model:
        eta = add_curves(table, level=logit(y.mean()), **options)
        pm.Bernoulli("outcome", logit_p=eta, observed=y)
    return model


if __name__ == "__main__":
    main(build)
