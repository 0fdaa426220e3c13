"""The numbers that a saved fit must keep giving.

`format_1/numbers.json` holds them as commit c2e2d1e gave them, `format_2/` as 6adbe58 did, and `format_3/` as
979c63e did.
"""

import numpy as np


def zero_inflated(eta):
    """The family of the saved fit whose family is a function."""
    import pymc as pm

    return pm.ZeroInflatedPoisson.dist(psi=pm.Beta("psi", 2, 2), mu=pm.math.exp(eta))


def numbers(fit):
    new, ends = fit.data.take(np.arange(3)), ["estimate", "lower", "upper"]
    times = np.linspace(*fit.data.domain, 3)
    groups = fit.add_groups()
    found = {
        "effects": fit.effects(time=None if fit.data.events_during_visits else times)[ends],
        "parameters": fit.parameters(),
        "predictions": fit.predict(new, **{"landmark": 0.5} if fit.data.events_during_visits else {}),
        "curves": fit.predict_curves(new, time=times).to_dataarray(),
        "imputed curves": fit.impute(2, 1).curves(times)[:, :3],
        "imputed scores": fit.impute(2, 1).scores[:, :3],
    }
    for group in ("log_likelihood", "log_prior", "posterior_predictive", "prior", "prior_predictive"):
        for name, array in groups[group].items():
            found[f"{group} {name}"] = np.median(array)
            found[f"{group} {name} middle"] = np.quantile(array, [0.38, 0.62])
    return {name: np.ravel(values).tolist() for name, values in found.items()}
