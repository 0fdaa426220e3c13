"""The curve half of the joint model, with explicit scores, which the other scripts here share."""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from misfit_bayes import Priors
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.numerics.noise_shape import fit_noise_shape
from misfit_bayes.numerics.trend import fit_trend
from misfit_bayes.priors import DECAY_BEND

PRIORS, K = Priors(), 10
ORDER, GRID = np.arange(1.0, K + 1), SplineBasis(size=K)(np.linspace(0, 1, 101))


def own_loadings(rows, n_scores):
    """Rows of unit variance, for a curve with as many scores of its own as it has anchoring `rows`.

    Those rows load freely on all scores, which correlates the curves. The others load only on what those span.
    """
    anchors = pm.Normal("anchor_loadings", shape=(len(rows), n_scores)) / np.sqrt(n_scores)
    own_scores = pt.linalg.solve_triangular(pt.linalg.cholesky(anchors @ anchors.T), anchors, lower=True)
    others = pm.Normal("raw_loadings", shape=(K - len(rows), len(rows))) @ own_scores / np.sqrt(len(rows))
    return pt.concatenate([anchors, others])[np.argsort([*rows, *np.setdiff1d(range(K), rows)])]


def add_curve(table, name, z, domain, known, spread=None, anchors=None):
    """Add one curve and its visits to the current model; return its standardised loadings, and their scale.

    `z` are the scores, and `spread` their covariance if that is not the identity. The trend allows for the columns
    `known` of each subject. With `anchors`, the curve has scores of its own, as in `own_loadings`.

    A column `censored` is -1 where the true value is at most the recorded one, and 1 where it is at least that. The
    trend and the priors' scale then come from a column `guess`, which has a likely value in place of each of those.
    """
    seen, length, n_components = table[name].notna().to_numpy(), np.ptp(domain), z.type.shape[1]
    subject = pd.factorize(table["subject"], sort=True)[0][seen]
    time, value = table["time"][seen].to_numpy(), table[name][seen].to_numpy()
    basis, times = SplineBasis(size=K)((time - domain[0]) / length), np.linspace(*domain, len(GRID))
    pm.modelcontext(None).add_coord("time", times)

    guess = table.get("guess", table[name])[seen].to_numpy()
    trend = fit_trend(subject, time, guess, domain, known)
    residual, scale = value - trend.close(time), np.std(guess - trend.close(time))
    decay = pm.Normal("decay", PRIORS.decay_mean, PRIORS.decay_sd)
    decay = PRIORS.decay_floor + pt.softplus(DECAY_BEND * (decay - PRIORS.decay_floor)) / DECAY_BEND
    if anchors is None:
        loadings = pm.Normal("raw_loadings", shape=(K, n_components)) / np.sqrt(n_components)
    else:
        loadings = own_loadings(anchors, n_components)
    loadings *= (PRIORS.loading_scale * ORDER**-decay)[:, None]
    trend_sd = trend.coefficient_sd(SplineBasis(domain, K)) / (scale * np.sqrt(length))
    m = pm.Normal("m", 0, np.maximum(PRIORS.mean_scale * ORDER**-PRIORS.mean_decay, 2 * trend_sd))
    noise = pm.Weibull("noise", 2, 2**0.5 * PRIORS.noise_scale)  # Rayleigh

    fitted = basis @ m + pt.sum((basis @ loadings) * z[subject], axis=1)
    if "censored" in table:
        side, recorded = table["censored"][seen].to_numpy(), residual / scale
        lower, upper = np.where(side < 0, recorded, -np.inf), np.where(side > 0, recorded, np.inf)
        pm.Censored("visits", pm.Normal.dist(fitted, noise), lower, upper, observed=recorded)
    else:
        shape = np.exp(fit_noise_shape(subject, time, residual, domain)(time))
        pm.Normal("visits", fitted, noise * shape, observed=residual / scale)

    # The identified quantities, in the user's units.
    pm.Deterministic("mean", trend.smooth(times) + scale * (GRID @ m), dims="time")
    functions, spread = scale * GRID @ loadings, np.eye(n_components) if spread is None else spread
    pm.Deterministic("variance", pt.sum(functions @ spread * functions, axis=1), dims="time")
    pm.Deterministic("noise_sd", scale * noise * trend.noise_correction(len(time)))
    centre = np.trapezoid(trend.smooth(times), times) / length
    pm.Deterministic("average", centre + scale * (m[0] + z @ loadings[0]))  # Each subject's, over time.
    return loadings, scale


def add_curves(
    table, level=0.0, outcome_scale=1.0, n_components=4, values=("value",), covariates=(), causes=(), anchors=None
):
    """Add the curves and their coefficient functions to the current model; return each subject's linear predictor.

    Subjects come in the sorted order of their labels. `level` is the intercept's prior mean, and `outcome_scale`
    the number by which the outcome was divided. With the names of several `causes`, the result is (cause, subject).

    The curves share all scores, unless `anchors` gives each one's rows for `own_loadings`.
    """
    if anchors:
        n_components = sum(map(len, anchors.values())) + 2
    domain = table["time"].min(), table["time"].max()
    known = table.groupby("subject")[[*covariates, "outcome"]].first()
    if causes:
        known = pd.get_dummies(known, columns=["outcome"], drop_first=True, dtype=float)
    known = ((known - known.mean()) / known.std(ddof=0)).to_numpy()

    z = pm.Normal("z", shape=(len(known), n_components))
    prefixes = [f"{cause}::" for cause in causes] or [""]
    eta = [pm.Normal(f"{prefix}alpha", level, PRIORS.intercept_sd) for prefix in prefixes]
    spread = np.eye(n_components)  # The scores' covariance over all subjects.
    if covariates:
        w = known[:, : len(covariates)]
        shifts = w @ pm.Normal("shift", 0, PRIORS.shift_sd, shape=(w.shape[1], n_components))
        z, spread = z + shifts, spread + shifts.T @ shifts / len(w)
        for k, prefix in enumerate(prefixes):
            eta[k] += w @ pm.Normal(f"{prefix}gamma", 0, PRIORS.covariate_sd, shape=w.shape[1])

    for name in values:
        with pm.Model(name if len(values) > 1 else ""):
            loadings, scale = add_curve(table, name, z, domain, known, spread, anchors and anchors[name])
            tau = pm.HalfNormal("tau", PRIORS.beta_scales(1))  # One for the level and the trend, one for the detail.
            b_sd = tau[PRIORS.beta_groups(ORDER)] * ORDER**-PRIORS.beta_decay
            for k, prefix in enumerate(prefixes):
                b = b_sd * pm.Normal(f"{prefix}raw_b", shape=K)
                eta[k] += z @ (b @ loadings)
                pm.Deterministic(f"{prefix}beta", GRID @ b * outcome_scale / (scale * np.ptp(domain)), dims="time")
    return pt.stack(eta) if causes else eta[0]


def main(build):
    parser = argparse.ArgumentParser(description="Fit a CSV file with the columns subject, time, value and outcome.")
    parser.add_argument("file")
    parser.add_argument("--components", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int)
    options = parser.parse_args()
    with build(pd.read_csv(options.file), n_components=options.components):
        idata = pm.sample(options.draws, chains=4, nuts_sampler="nutpie", random_seed=options.seed)
    shown = idata.isel(time=slice(None, None, 10), missing_dims="ignore")
    betas = [name for name in idata["posterior"].data_vars if name.endswith("beta")]
    print(az.summary(shown, var_names=[*betas, "noise_sd"], ci_prob=0.95))
    az.diagnose(shown, var_names=[*betas, "mean", "variance", "noise_sd"])
