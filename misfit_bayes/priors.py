"""The joint model's priors, as plain data."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.display import Block, Summarised
from misfit_bayes.errors import InputError, check_choice
from misfit_bayes.numerics.bends import N_BENDS

DECAY_BEND = 8.0  # The sharpness of the softplus that keeps the loadings' decay above its floor.
# Of a history's effects. Where visits are few, a normal prior with the same sd lets the effect run off with the noise.
HISTORY_DF = 3.0
_MEANINGS = {
    "mean_scale": "coefficient k of the mean less its trend ~ Normal(0, mean_scale k^-mean_decay), or wider",
    "loading_scale": "row k of the loadings ~ Normal(0, loading_scale k^-p / sqrt(components))",
    "decay_mean": "p ~ Normal(decay_mean, decay_sd)",
    "least_decay": "a smaller p counts as this; 1 is as rough as Brownian motion",
    "noise_scale": "noise sd ~ noise_scale Chi(noise_chi)",
    "noise_chi": "2 is a Rayleigh prior, and 1 a half-normal",
    "noise_df": "degrees of freedom of Student-t noise",
    "beta_scale": "tau ~ HalfNormal(beta_scale); with history, an effect ~ Student-t with this sd, a slope a third",
    "beta_decay": "beta coefficient k ~ Normal(0, tau k^-beta_decay)",
    "beta_detail": "from k = 3 on, a second tau ~ HalfNormal(beta_detail beta_scale); 0 for none",
    "intercept_sd": "intercept ~ Normal(link of the mean outcome, intercept_sd)",
    "covariate_sd": "covariate effect ~ Normal(0, covariate_sd)",
    "shift_sd": "a covariate's effect on a score ~ Normal(0, shift_sd)",
    "outcome_scale": "Gaussian outcome's residual sd ~ Rayleigh(outcome_scale)",
    "log_shape_mean": "gamma or negative binomial shape ~ LogNormal(log_shape_mean, log_shape_sd)",
    "residual_scale": "extra sd of eta ~ HalfNormal(residual_scale); 0 for no guard against misfit, in any family",
    "group_sd": "with by, a group's log sd of each score, and of the noise, ~ Normal(the average, group_sd)",
    "cluster_scale": "sd between clusters, of eta and of each score ~ HalfNormal(cluster_scale)",
    "cluster_slope_sd": "effect of a cluster's mean curve, for k = 1 and 2, ~ Normal(0, cluster_slope_sd); 0 for none",
    "bend_sd": "with nonlinear, coefficient k of a bend ~ Normal(0, bend_sd k^-2)",
    "baseline_sd": "step in the log of the baseline hazard over the sample's ~ Normal(0, baseline_sd)",
}

_MAY_BE_ZERO = ("beta_detail", "residual_scale", "cluster_slope_sd")


class Prior(NamedTuple):
    """That of one variable, a vector. `kind` says how it is made from a normal with this mean and sd: "normal",
    "half_normal", "log_normal", "student_t" with `df`, or "chi", the length of `df` of them. `group` names its term in
    ArviZ's log_prior."""

    group: str
    kind: str
    sd: Any
    mean: Any
    df: Any

    @classmethod
    def of(cls, group: str, kind: str, sd: Any, mean: Any = 0.0, df: Any = 1.0) -> "Prior":
        return cls(group, kind, *(np.ravel(each).astype(float) for each in np.broadcast_arrays(sd, mean, df)))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """For each draw, that of the underlying normal, up to a constant. So a power rescales the prior.

        Student's t has its own density, of which a power rescales the peak.
        """
        values = np.log(values) if self.kind == "log_normal" else values
        squares = ((values.reshape(len(values), -1) - self.mean) / self.sd) ** 2
        return -0.5 * ((self.df + 1) * np.log1p(squares / self.df) if self.kind == "student_t" else squares).sum(axis=1)


@dataclass(frozen=True, repr=False)
class Priors(Summarised):
    """Prior settings; print them to see what each one means.

    They apply after time is scaled to [0, 1], and values (less their trend), covariates and a Gaussian outcome to
    unit variance, so the defaults suit any units. k = 1, 2, ... counts basis functions in order of roughness.

    Examples
    --------
    >>> Priors(beta_scale=1.0).beta_scale
    1.0
    """

    mean_scale: float = 1.0
    mean_decay: float = 1.5
    loading_scale: float = 1.0
    decay_mean: float = 1.75
    decay_sd: float = 0.6
    noise_scale: float = 1.0
    noise_df: float = 4.0
    beta_scale: float = 2.7
    beta_decay: float = 1.25
    intercept_sd: float = 2.5
    covariate_sd: float = 2.5
    shift_sd: float = 0.5
    outcome_scale: float = 1.0
    log_shape_mean: float = 1.0
    log_shape_sd: float = 1.5
    baseline_sd: float = 1.5
    beta_detail: float = 1.5
    noise_chi: float = 2.0
    least_decay: float = 1.0
    residual_scale: float = 1.0
    group_sd: float = 0.4
    cluster_scale: float = 1.0
    bend_sd: float = 1.5
    cluster_slope_sd: float = 1.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            signed = name.endswith(("_mean", "_decay"))
            finite = isinstance(value, Real) and np.isfinite(float(value))
            if not (finite and (signed or value > 0 or (name in _MAY_BE_ZERO and value == 0))):
                raise InputError(
                    f"The prior's {name} must be a {'finite' if signed else 'positive'} number; got {value!r}."
                )
            object.__setattr__(self, name, float(value))
        if self.noise_chi % 1:
            raise InputError(f"The prior's noise_chi must be a whole number; got {self.noise_chi!r}.")

    @classmethod
    def coerce(cls, priors: "Priors | Mapping[str, float] | None") -> "Priors":
        """Priors from themselves, or from the settings that differ from the defaults."""
        if isinstance(priors, Priors):
            return priors
        if priors is not None and not isinstance(priors, Mapping):
            raise InputError("priors must be mb.Priors(...) or a dict such as {'beta_scale': 1.0}.")
        for name in priors or {}:
            check_choice("A prior's name", name, [field.name for field in fields(cls)])
        return cls(**(priors or {}))

    def mean_sd(self, order: np.ndarray) -> np.ndarray:
        return self.mean_scale * order**-self.mean_decay

    def loading_sd(self, order: np.ndarray, decay: np.ndarray | float, n_components: np.ndarray | int) -> np.ndarray:
        return self.loading_scale * order**-decay / np.sqrt(n_components)

    @property
    def decay_floor(self) -> float:
        """Rougher curves could bend to single outliers, in ways that make separate modes of the posterior."""
        return min(self.least_decay, self.decay_mean - self.decay_sd)

    def beta_shape(self, order: np.ndarray) -> np.ndarray:
        return order**-self.beta_decay

    def beta_scales(self, n_curves: int) -> np.ndarray:
        """The prior scale of each tau: those of the curves' level and trend, then any of their detail."""
        scales = [self.beta_scale, self.beta_detail * self.beta_scale] if self.beta_detail else [self.beta_scale]
        return np.repeat(scales, n_curves)

    def beta_groups(self, order: np.ndarray) -> np.ndarray:
        """Which tau each coefficient has, from their orders (curve, function), or those of one curve.

        Under one tau, a beta without level or trend would pull it to zero, and the band would then shut out the
        shapes that sparse visits can't see.
        """
        order = np.atleast_2d(order)
        detail = (order > 2) & (self.beta_detail > 0)
        return (np.arange(len(order))[:, None] + len(order) * detail).ravel()

    def history_scales(self, kinds: tuple[str, ...]) -> np.ndarray:
        """Of Student's t. Over a domain of length 1, a curve's slope varies about three times as much as its value."""
        sds = np.array([self.beta_scale / (3 if kind == "slope" else 1) for kind in kinds])
        return sds * np.sqrt(1 - 2 / HISTORY_DF)

    @property
    def bend_sds(self) -> np.ndarray:
        return self.bend_sd * np.arange(1.0, N_BENDS + 1) ** -2

    def linear_sd(self, n_covariates: int) -> np.ndarray:
        return np.r_[self.intercept_sd, np.full(n_covariates, self.covariate_sd)]

    def _summary(self) -> list[Block]:
        rows = [(name, value, _MEANINGS.get(name, "")) for name, value in asdict(self).items()]
        return ["Priors, on the standardised scale", pd.DataFrame(rows, columns=["setting", "value", "meaning"])]
