"""The model's free variables, on the standardised scale."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from misfit_bayes.families.records import Array
from misfit_bayes.kernel.memory import Parameters as KernelParameters
from misfit_bayes.model.clusters import ClusterEffects, add_intercepts, add_shifts, set_intercepts, through_curves
from misfit_bayes.model.covariates import CovariateModel
from misfit_bayes.model.groups import Spread
from misfit_bayes.model.inputs import DATA_PREFIX, DRAWN, OWN, WEIGHT_STRETCH, Inputs
from misfit_bayes.model.loadings import Loadings, add_loadings, arrange
from misfit_bayes.numerics.history import scale_shares
from misfit_bayes.standard.history import step_rows
from misfit_bayes.terms.base import Arrays
from misfit_bayes.transforms import flat_in_log, positive_flat, projected_normal, residual_sd, unit_gamma


class Steps(NamedTuple):
    """As `standard.history.step_rows` gives them."""

    rows: Array
    constants: Array


class Parameters(NamedTuple):
    """As in `Draws`. `weights` multiply the visits' precisions, and are empty for normal noise.
    `depths` are how far the censored values lie beyond their limits. `bends` (group, effect, function) is None unless
    an effect bends, and `bend_rows` is as in `Problem`. `steps` is None unless the hazard follows the curves."""

    loadings: Loadings
    mean: Array
    noise: Array
    shift: Array
    beta: Array
    linear: Array
    covariates: CovariateModel | None
    weights: Array
    depths: Array
    spread: Spread | None
    clusters: ClusterEffects | None
    bends: Array
    bend_rows: Array
    steps: Steps | None = None

    def for_kernel(self) -> KernelParameters:
        beta, linear = self.beta, self.linear
        if self.bends is not None:  # The quantities that eta bends in are further rows of each group.
            rows = pt.broadcast_to(self.bend_rows, (beta.shape[0], *self.bend_rows.shape))
            beta = pt.concatenate([beta[:, None], rows], axis=1).reshape((-1, beta.shape[1]))
            constants = pt.zeros((self.bend_rows.shape[0], linear.shape[1]))[:, 0].set(self.bend_rows @ self.mean)
            linear = pt.concatenate([linear, constants])
        if self.steps:  # The rows are the state of `model.history`, for each group.
            n_causes, size = linear.shape[0], self.loadings.own.shape[1]
            slopes = pt.tile(pt.eye(n_causes + size)[:, n_causes:], (beta.shape[0] // n_causes, 1))
            linear = pt.concatenate([linear, pt.zeros((size, linear.shape[1]))])
        else:
            slopes = self.loadings.on_kernel_scores(beta)
        part = self.loadings.for_kernel(self.mean, self.noise, self.shift, slopes, linear)
        if self.spread:
            part = part.with_spread(*self.spread)
        if self.covariates:
            part = self.covariates.for_kernel(part)
        return KernelParameters(*part[:6], pt.ones(1), part.normaliser, part.precision(bool(self.spread)))

    def shifts_for_kernel(self) -> Array:
        """The clusters', (cluster, score), with zero for any missing amounts."""
        assert self.clusters
        shifts = self.loadings.in_kernel_order(self.clusters.shifts)
        if not self.covariates:
            return shifts
        return pt.concatenate([shifts, pt.zeros((shifts.shape[0], self.covariates.inputs.amount_columns.size))], axis=1)

    @property
    def noise_by_group(self) -> Array:
        """(group, curve)."""
        return self.noise * self.spread.noise if self.spread else self.noise[None]


@dataclass(frozen=True, eq=False)
class Writer:
    """Adds variables to a model that has the data variables of `inputs`."""

    model: pm.Model
    inputs: Inputs

    @property
    def data(self) -> Arrays:
        return {name: self.model[DATA_PREFIX + name] for name in self.inputs.data}

    def record(self, arrays: Any) -> Any:
        """A record of arrays as one of data variables."""
        return arrays and type(arrays)(*(self.model[DATA_PREFIX + name] for name in arrays._fields))

    def add_prior(self, name: str, *centring: Array) -> Array:
        """One of `Inputs.priors`, or None if the model lacks it. A chi variable needs `TotalVariance`'s centring."""
        if name not in self.inputs.priors:
            return None
        sd, mean, df = (self.data[f"{name}_prior_{part}"] for part in ("sd", "mean", "df"))
        match self.inputs.priors[name].kind:
            case "normal":
                return pm.Normal(name, mean, sd)
            case "half_normal":
                return pm.HalfNormal(name, sd)
            case "student_t":
                return pm.StudentT(name, df, mu=mean, sigma=sd)
            case "log_normal":
                return pm.LogNormal(name, mean, sd)
        return residual_sd(name, df, sd, *centring)

    def _beta(self, loadings: Array) -> Array:
        if self.inputs.problem.history:
            return self._spanned(self.add_prior("beta_coefficients"))
        c = self.record(self.inputs.centring)
        scales = [self.add_prior(name) for name in ("beta_scale", "beta_detail_scale") if name in self.inputs.priors]
        root = c.slope_root
        if "slope_drift" in self.data:
            root += (loadings - self.data["loading_start"]).T @ self.data["slope_drift"]
        sd, seen = pt.concatenate(scales)[c.beta_group] * c.beta_sd, c.beta_span.T @ loadings @ root
        return self._spanned(projected_normal("beta_coefficients", sd, seen, c.slope_pull))

    def _spanned(self, parameters: Array) -> Array:
        """From the parameters of beta's shape to its coefficients, (predictor, row)."""
        if (used := self.data.get("history_used")) is not None:
            return parameters.reshape((-1, used.size)) * used.ravel()
        span = self.data["beta_span"]
        return parameters.reshape((-1, span.shape[0])) @ span.T

    def _loadings(self) -> Loadings:
        records = self.record(self.inputs.loadings), self.record(self.inputs.groups)
        variables = self.model["loading_pivots"], self.model["loading_entries"]
        if (span := self.data.get("loading_span")) is not None:
            span += (self.model["unequal_noise"] @ self.data["span_changes"]).reshape(span.shape)
        return arrange(*records, span, *variables)

    def _noise(self) -> Array:
        return pt.where(self.data["known_noise"] > 0, self.data["known_noise"], self.model["noise"])

    def _spread(self) -> Spread | None:
        return self.inputs.spread and Spread.of(self.record(self.inputs.spread), self.model)

    def _linear(self) -> Array:
        """Matched sets have intercepts of their own, so no data see the common one."""
        linear = self.model["linear_coefficients"].reshape((-1, 1 + self.data["shift_pull"].shape[0]))
        return linear[:, 0].set(0) if self.inputs.problem.matched else linear

    def _set_intercepts(self) -> Array:
        c, beta = self.record(self.inputs.clusters), self._spanned(self.model["beta_coefficients"])
        return set_intercepts(c, self.data, self._linear(), beta, self._loadings().whole, self.model["set_rates"])

    def _clusters(self, p: Parameters) -> ClusterEffects:
        c = self.record(self.inputs.clusters)
        shifts = add_shifts(c, self.data, p.mean, p.shift)
        if not self.inputs.problem.matched:
            beta = p.steps.rows.reshape((p.beta.shape[0], -1, p.mean.size)).mean(axis=1) if p.steps else p.beta
            expected = through_curves(shifts, self.add_prior("cluster_slopes"), p.loadings.whole)
            return ClusterEffects(shifts, add_intercepts(c, self.data, p.linear, beta, expected))
        flat_in_log("set_rates", c.intercepts_information)
        return ClusterEffects(shifts, self._set_intercepts())

    def with_steps(self, p: Parameters) -> Parameters:
        if not (history := self.inputs.problem.history):
            return p
        shares = pt.ones((p.beta.shape[0] * self.data["history_used"].shape[0], 1))
        shares = scale_shares(self.model["memory_position"], pt.exp) if history.is_learnt else shares
        return p._replace(steps=Steps(*step_rows(p.beta, shares, p.mean, self.data)))

    def add_parameters(self) -> Parameters:
        """All but the term's own."""
        inputs, data, c = self.inputs, self.data, self.record(self.inputs.centring)
        add_loadings(self.record(inputs.loadings), self.add_prior("decay"))
        if "span_changes" in data:
            pm.Normal("unequal_noise", shape=data["span_changes"].shape[:1])
        mean, _ = self.add_prior("mean_coefficients"), self.add_prior("noise", 0.0, c.noise_usual, c.noise_unit)
        loadings, noise = self._loadings(), self._noise()
        shift = weights = depths = pt.zeros(0)
        size, covariates = loadings.whole.shape[1], None
        if "score_shift" in inputs.priors:
            sd, seen = data["score_shift_prior_sd"][:size], loadings.whole.T @ c.shift_root
            shift = projected_normal("score_shift", sd, seen, c.shift_pull)
        beta = self._beta(loadings.whole)
        self.add_prior("linear_coefficients")
        linear = self._linear()
        if inputs.gaps:
            slopes, sd = self.add_prior("covariate_slopes"), self.add_prior("covariate_sd")
            covariates = CovariateModel(self.record(inputs.gaps), slopes, sd)
        if inputs.spread:
            Spread.add_variables(self.record(inputs.spread))
        if inputs.weighted:
            weights = unit_gamma("visit_weights", data["weight_shape"], data["n_visits"], WEIGHT_STRETCH)
        if inputs.censored:
            depths = positive_flat(
                "censored_depths", data["depth_unit"], data["depth_by_mean"] @ mean - data["depth_zero"]
            )
        shift = shift.reshape((c.shift_pull.shape[0], size))
        bends, bend_rows = self.add_prior("bend_coefficients"), data.get("bend_rows")
        bends = None if bends is None else bends.reshape((beta.shape[0], data["bend_rows"].shape[0], -1))
        of_subjects = covariates, weights, depths, self._spread(), None, bends, bend_rows
        p = Parameters(loadings, mean, noise, shift, beta, linear, *of_subjects)
        self.add_prior("memory_position")
        p = self.with_steps(p)
        return p._replace(clusters=self._clusters(p)) if inputs.clusters else p

    def drawn_variables(self) -> Arrays:
        """What `Inputs.unpack` reads, once the model has its parameters."""
        model = self.model
        variables = {name: model[name] for name in DRAWN if name in model.named_vars}
        variables |= zip(OWN, map(pt.as_tensor, self.inputs.term.own(model, self.data)), strict=True)
        if spread := self._spread():
            variables |= {"own/group_root": spread.root, "own/group_noise": spread.noise}
        if self.inputs.problem.matched:
            variables |= {"own/cluster_intercepts": self._set_intercepts(), "own/linear": self._linear()}
        elif "cluster_slopes" in variables:
            parts = model["cluster_shifts"], model["cluster_slopes"], self._loadings().whole
            variables["cluster_intercepts"] += through_curves(*parts)
        beta = self._spanned(model["beta_coefficients"])
        return variables | {"loadings": self._loadings().whole, "noise": self._noise(), "beta_coefficients": beta}
