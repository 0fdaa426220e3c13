"""Scenarios that reuse the base fit's draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from misfit_bayes.errors import InputError
from misfit_bayes.joint.groups import log_prior
from misfit_bayes.numerics.pareto import pareto_limit
from misfit_bayes.numerics.samples import summarise
from misfit_bayes.pooling.pool import pool
from misfit_bayes.sensitivity.scenario import Context, Finding, Scenario

_SCALES = (
    *("mean_scale", "decay_sd", "noise_scale", "beta_scale", "intercept_sd"),
    *("covariate_sd", "shift_sd", "outcome_scale", "log_shape_sd", "baseline_sd", "residual_scale"),
    *("cluster_scale", "cluster_slope_sd", "bend_sd"),
)


@dataclass(frozen=True)
class PowerScale(Scenario):
    """Raise the top-level priors to these powers: above 1 tightens them, and below 1 loosens them.

    The draws are reweighted, by Pareto-smoothed importance sampling. Where the weights fail, the model is refitted
    with the same prior: each is normal, at least near its peak, so the power divides its sd by a square root.
    """

    powers: Sequence[float] = (0.5, 2.0)
    title = "priors to other powers"

    def __post_init__(self) -> None:
        if not len(self.powers) or not all(0 < power < np.inf and power != 1 for power in self.powers):
            raise InputError("powers must be a list of positive numbers other than 1.")

    def run(self, context: Context) -> list[Finding]:
        return [self._at(power, context) for power in self.powers]

    def _at(self, power: float, context: Context) -> Finding:
        from arviz_stats.base import array_stats

        fit, name = context.fit, f"priors to the power {power:g}"
        log_weights, pareto_k = array_stats.psislw((1 - power) * sum(log_prior(fit).values()), axis=-1)
        weights = np.exp(log_weights) / np.exp(log_weights).sum()
        efficiency = 1 / (weights**2).sum() / len(weights)
        if not (pareto_k <= pareto_limit(len(weights)) and efficiency > 0.1):
            scales = {scale: getattr(fit.model.priors, scale) / np.sqrt(power) for scale in _SCALES}
            other = context.refit(priors=replace(fit.model.priors, **scales))
            failure = f"Pareto k {float(pareto_k):.2f}, efficiency {efficiency:.0%}"
            evidence = f"refitted, since the weights failed ({failure})"
            return Finding("priors", name, other.effects(), converged=other.converged, evidence=evidence)
        values, table = fit.functionals(fit.effect_weights()[0]).reshape(len(weights), -1), fit.effects()
        table[["estimate", "lower", "upper"]] = summarise(values, 0.95, weights)
        table["sd"] = np.sqrt(weights @ (values - weights @ values) ** 2)
        table["mcse"] /= np.sqrt(efficiency)
        return Finding("priors", name, table)


@dataclass(frozen=True)
class OutcomeBlind(Scenario):
    """Impute without the outcome. This is known to pull the estimate towards zero; the scenario shows how far."""

    title = "imputed without the outcome"

    def run(self, context: Context) -> list[Finding]:
        blind = context.fit.impute(context.imputations.n, context.seed, use_outcome=False)
        effects = pool(blind, n_components=context.n_components).effects()
        return [Finding("outcome", self.title, effects, reference="pooled", what_if=True)]
