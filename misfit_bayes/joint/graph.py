"""The joint model in PyMC. `models/` has the same model written plainly, with explicit scores."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from misfit_bayes.joint.inputs import Inputs
from misfit_bayes.joint.op import CollapsedLogLikelihood


def _inverse_softplus(x: Any) -> Any:
    return x + pt.log1mexp(-x)


class Centring(Transform):
    """Sample a Normal variable as a z-score of its approximate posterior given its prior.

    The approximation has a Gaussian likelihood, with this information and with information times estimate
    equal to `pull`. Where the data say little this is the non-centred form; where they say much, the
    centred one. So no funnel forms at any sample size.
    """

    name = "centred"

    def _frame(self, mean: Any, sd: Any, information: Any, pull: Any) -> tuple[Any, Any]:
        """The approximate posterior's sd, and its mean in those units."""
        precision = 1 / sd**2
        spread = 1 / pt.sqrt(information + precision)
        return spread, spread * (pull + mean * precision)

    def forward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*inputs[-4:])
        return value / spread - centre

    def backward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*inputs[-4:])
        return spread * (value + centre)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._frame(*inputs[-4:])[0])


class RootCentring(Centring):
    """`Centring` for a scaled chi variable, kept positive by a softplus."""

    def _frame(self, df: Any, sd: Any, information: Any, pull: Any) -> tuple[Any, Any]:
        return super()._frame(0, sd, information, pull)

    def forward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*inputs[-4:])
        return _inverse_softplus(value / spread) - centre

    def backward(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*inputs[-4:])
        return spread * pt.softplus(value + centre)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        spread, centre = self._frame(*inputs[-4:])
        return pt.log(spread) - pt.softplus(-value - centre)


class TotalVariance(Transform):
    """Sample a Gaussian outcome's residual sd through its total variance given the visits.

    The data fix sd^2 plus the variance `hidden` in the unseen part of the curves, but hardly the two apart. In sd
    that is a curved ridge, on which NUTS diverges; in the total it is straight. `unit` is about the total's
    standard error, and the width of the softplus that keeps sd^2 positive.
    """

    name = "total"

    def forward(self, value: Any, *inputs: Any) -> Any:
        hidden, unit = inputs[-2:]
        return _inverse_softplus(value**2 / unit) + hidden / unit

    def backward(self, value: Any, *inputs: Any) -> Any:
        hidden, unit = inputs[-2:]
        return pt.sqrt(unit * pt.softplus(value - hidden / unit))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        hidden, unit = inputs[-2:]
        return pt.log(unit / (2 * self.backward(value, *inputs))) - pt.softplus(hidden / unit - value)


# A PyMC transform sees only its variable's parameters, so these three carry what their transforms need as such.
def _centred_normal(name: str, key: str, mean: Any, sd: Any, d: dict[str, Any]) -> Any:
    return pm.CustomDist(
        name, mean, sd, d[f"{key}_information"], d[f"{key}_pull"],
        logp=lambda value, mean, sd, *_: pm.logp(pm.Normal.dist(mean, sd), value),
        random=lambda mean, sd, _, pull, rng, size: rng.normal(mean, sd, size or pull.shape),
        default_transform=Centring(),
    )  # fmt: skip


def _centred_chi(name: str, key: str, df: Any, sd: Any, d: dict[str, Any]) -> Any:
    def logp(value: Any, df: Any, sd: Any, *_: Any) -> Any:
        normaliser = (df / 2 - 1) * np.log(2) + pt.gammaln(df / 2) + df * pt.log(sd)
        return (df - 1) * pt.log(value) - (value / sd) ** 2 / 2 - normaliser

    return pm.CustomDist(
        name, df, sd, d[f"{key}_information"], d[f"{key}_pull"],
        logp=logp,
        random=lambda df, sd, _, __, rng, size: sd * np.sqrt(rng.chisquare(df, size)),
        support_point=lambda _, size, df, sd, *__: sd * pt.sqrt(df),
        default_transform=RootCentring(),
    )  # fmt: skip


def _residual_sd(slopes: Any, d: dict[str, Any]) -> Any:
    """Rayleigh, so flat in the variance near zero. A half-normal favours zero, which sparse visits can't rule out."""
    hidden = ((slopes[:, None] * slopes).ravel() * d["score_covariance"]).sum()
    return pm.CustomDist(
        "dispersion", d["outcome_scale"], hidden, d["variance_unit"],
        logp=lambda value, scale, *_: pt.log(value / scale**2) - (value / scale) ** 2 / 2,
        random=lambda scale, _, __, rng, size: rng.rayleigh(scale, size),
        support_point=lambda _, size, scale, *__: scale,
        default_transform=TotalVariance(),
    )  # fmt: skip


def _loadings(d: dict[str, Any]) -> Any:
    """A (row, component) matrix L for which L L' is distributed as if its entries were independent Normals.

    Only L L' matters, so the rotation is fixed by making some rows triangular. By Bartlett's
    decomposition, chi-distributed diagonal entries then keep the prior as it was.
    """
    decay = pm.Normal("decay", d["decay_mean"], d["decay_sd"])
    row_sd = d["row_scale"] * pt.exp(-decay[d["row_curve"]] * d["row_log_order"])
    pivots = _centred_chi("loading_pivots", "pivot", d["pivot_df"], row_sd[d["pivot_rows"]], d)
    entries = _centred_normal("loading_entries", "entry", 0, row_sd[d["entry_rows"]], d)
    flat = pt.concatenate([pt.zeros(1), pivots, entries])[d["loading_index"]]
    return flat.reshape((d["row_curve"].size, d["pivot_rows"].size))


def _outcome_terms(family: str, slopes: Any, d: dict[str, Any]) -> tuple[Any, Any, Any, Any]:
    """A family's dispersion, y and offset, and the terms of its log likelihood that are free of eta."""
    if family == "gaussian":
        return _residual_sd(slopes, d), d["y"], d["offset"], 0
    if family in ("gamma", "negative_binomial"):
        dispersion = pm.LogNormal("dispersion", d["log_shape_mean"], d["log_shape_sd"])
        shape, y, counts = dispersion[0], d["outcome_values"], d["outcome_counts"]
        own = (shape - 1) * pt.log(y) if family == "gamma" else pt.gammaln(y + shape) - pt.gammaln(y + 1)
        return (
            dispersion,
            d["y"],
            d["offset"],
            (counts * own).sum() + counts.sum() * (shape * pt.log(shape) - pt.gammaln(shape)),
        )
    if family == "survival":
        steps = pm.Normal("baseline_steps", 0, d["baseline_sd"])
        size = d["baseline_sd"].size + 1
        baseline = pt.exp(d["baseline_walk"].reshape((size, size - 1)) @ steps)
        cumulative = baseline @ d["whole_exposure"].reshape((size, -1))
        share = baseline @ d["last_exposure"].reshape((size, -1)) / cumulative[d["event_rows"]]
        return pt.ones(1), d["y"][d["event_rows"]].set(share), pt.log(cumulative), 0
    return pt.ones(1), d["y"], d["offset"], 0


def _collapsed(family: str, d: dict[str, Any], p: dict[str, Any], weights: Any) -> Any:
    slopes = (p["loadings"] * p["beta"][:, None]).sum(axis=0)
    dispersion, y, offset, rest = _outcome_terms(family, slopes, d)
    scale = d["scale"]
    if weights is not None:
        scale = pt.zeros_like(scale)[d["visit_position"]].set(pt.sqrt(weights))
        rest += pt.log(weights).sum() / 2
    value = CollapsedLogLikelihood()(
        d["sizes"], d["edges"], d["basis"], d["value"], scale, d["covariates"], y, offset,
        p["loadings"].ravel(), p["mean"], p["noise"], p["shift"], slopes, p["linear"], dispersion,
    )[0]  # fmt: skip
    return value + rest + d["constant"][0] - (d["visit_counts"] * pt.log(p["noise"])).sum()


def _categorical(d: dict[str, Any], p: dict[str, Any], weights: Any) -> Any:
    """With several linear predictors the integral has several dimensions, so the scores stay explicit."""
    loadings, n_rows, n_components = p["loadings"], d["row_curve"].size, d["pivot_rows"].size
    n_predictors = d["beta_group"].size // n_rows
    design = d["design"].reshape((d["score_pull"].size // n_components, -1))
    shift = pt.concatenate([pt.zeros(n_components), p["shift"]]).reshape((-1, n_components))
    scores = _centred_normal("scores", "score", (design @ shift).ravel(), 1, d).reshape((-1, n_components))
    basis = d["basis"].reshape((-1, n_rows))
    fitted = basis @ p["mean"] + ((basis @ loadings) * scores[d["visit_subject"]]).sum(axis=1)
    sd = p["noise"][d["visit_curve"]] / (1 if weights is None else pt.sqrt(weights))
    slopes = p["beta"].reshape((n_predictors, n_rows)) @ loadings
    eta = (design @ p["linear"].reshape((n_predictors, -1)).T + scores @ slopes.T)[d["seen"]]
    outcome = (d["indicators"] * eta.ravel()).sum() - pt.softplus(pt.logsumexp(eta, axis=1)).sum()
    return pm.logp(pm.Normal.dist(fitted, sd), d["value"]).sum() + outcome


def build_graph(inputs: Inputs, keep_empty: bool = False) -> pm.Model:
    """The model on the standardised scale.

    With `keep_empty`, variables of size zero stay in, so that the graph suits any other data too.
    """
    with pm.Model(check_bounds=False) as model:
        # pm.Data would refuse the NaN that marks a missing outcome, and narrow the integers.
        d = {name: pytensor.shared(array, name=name) for name, array in inputs.arrays.items()}
        for variable in d.values():
            model.register_data_var(variable)
        p = {"loadings": _loadings(d), "shift": d["shift_sd"]}
        p["mean"] = pm.Normal("mean_coefficients", 0, d["mean_sd"])
        p["noise"] = pm.HalfNormal("noise", d["noise_scale"])
        if keep_empty or inputs.arrays["shift_sd"].size:
            p["shift"] = pm.Normal("score_shift", 0, d["shift_sd"])
        scales = [pm.HalfNormal("beta_scale", d["beta_scale_sd"])]
        if keep_empty or inputs.arrays["beta_detail_sd"].size:
            scales.append(pm.HalfNormal("beta_detail_scale", d["beta_detail_sd"]))
        beta_sd = pt.concatenate(scales)[d["beta_group"]] * d["beta_shape"]
        p["beta"] = _centred_normal("beta_coefficients", "beta", 0, beta_sd, d)
        p["linear"] = pm.Normal("linear_coefficients", d["linear_mean"], d["linear_sd"])
        weights = None
        if inputs.noise == "student_t":
            weights = pm.Gamma("visit_weights", d["weight_shape"], d["weight_shape"])
        if inputs.family == "categorical":
            pm.Potential("likelihood", _categorical(d, p, weights))
        else:
            pm.Potential("likelihood", _collapsed(inputs.family, d, p, weights))
    return model
