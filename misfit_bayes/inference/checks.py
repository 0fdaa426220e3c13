"""Convergence checks on the identified quantities. nutpie runs none of its own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from misfit_bayes.display import Block, Summarised
from misfit_bayes.numerics.samples import spaced

MAX_RHAT, MIN_ESS, MAX_DIVERGENT = 1.01, 400, 0.005
_TAILS = (0.05, 0.95)  # The quantiles whose ESS is the tail ESS (Vehtari and others, 2021).

_CURVE_CAUSE = (
    "The visits may support two descriptions of the curves, as gross errors, skewed values or repeated rows cause. "
    "Look at mb.plot_trajectories(data); then correct or transform the values."
)
_CAUSES = {
    "noise_sd": _CURVE_CAUSE,
    "mean": _CURVE_CAUSE,
    "variance": _CURVE_CAUSE,
    "beta": "The curves may all but determine the outcome. Try a tighter prior, such as priors={'beta_scale': 1}.",
}
_OTHER_CAUSE = "The data may hardly tell it from another parameter. Give it a tighter prior, or simplify the model."


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """For draws (chain, draw, ...)."""
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, chain_axis=0, draw_axis=1)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws.reshape(len(draws), -1), axis=1)
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(draws.shape)


def _rhat_and_ess(draws: np.ndarray) -> tuple[float, float, float]:
    """ArviZ's largest R-hat and smallest bulk and tail ESS, for draws (quantity, chain, draw).

    A lone chain counts as two. ArviZ would rank each quantity three times, one quantity at a time, which is a sixth
    of a small fit.
    """
    from arviz_stats.base import array_stats

    halves = _halves(draws)
    scores = _normal_scores(halves)
    bulk = array_stats.ess(scores, method="identity").min()
    below = halves <= np.quantile(draws, _TAILS, axis=(1, 2), keepdims=True)
    tail = array_stats.ess(below, method="identity").min()
    if draws.shape[1] == 1:
        halves = _halves(halves)
        scores = _normal_scores(halves)
    spreads = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    return array_stats.rhat(np.concatenate([scores, spreads]), method="identity").max(), bulk, tail


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Summarised):
    """`table` has each quantity's largest R-hat, and its smallest ESS in the bulk and in the tails, on which the ends
    of intervals depend. Fits saved before format 4 lack the last. `advice` says what failed and what to do."""

    table: pd.DataFrame
    divergences: int
    n_draws: int
    integration_error: float = 0.0
    gave_up: bool = False  # Sampling stopped by itself, since more of it did not promise to help.

    @classmethod
    def of(cls, posterior: xr.Dataset, statistics: xr.Dataset, brief: bool = False) -> "Diagnostics":
        """Functions are checked at 21 times. Components are left out: close eigenvalues don't identify them.

        `brief` leaves out the curves' mean and variance, which are most of the numbers.
        """
        checked = posterior.drop_vars(["eigenfunctions", "eigenvalues"]).isel(time=slice(None, None, 5))
        if brief:
            checked = checked.drop_vars(["mean", "variance"])
        if "cluster_effect" in checked:  # Among thousands, some would fail by chance.
            checked = checked.isel(cluster=spaced(checked.sizes["cluster"], 10))
        rows = {}
        for name, array in checked.items():
            draws = array.to_numpy().reshape(*array.shape[:2], -1)
            fixed = np.ptp(draws, axis=(0, 1)) == 0  # By the user; stuck chains would differ from each other.
            if not fixed.all() or (len(draws) == 1 and draws.any()):
                with np.errstate(all="ignore"):
                    draws = draws if fixed.all() else draws[..., ~fixed]
                    rows[name] = _rhat_and_ess(np.moveaxis(draws, 2, 0))
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["r_hat", "ess_bulk", "ess_tail"])
        return cls(table.rename_axis("quantity"), int(statistics["diverging"].sum()), statistics["diverging"].size)

    @property
    def ess(self) -> pd.Series:
        """Each quantity's smallest, of either kind."""
        return self.table.filter(like="ess_").min(axis=1, skipna=False)

    @property
    def divergent(self) -> bool:
        return self.divergences >= MAX_DIVERGENT * self.n_draws

    @property
    def _worst(self) -> str:
        return str(self.ess.fillna(0).idxmin())

    @property
    def blames_curves(self) -> bool:
        """Whether sampling gave up on the curves, and not on the outcome."""
        return self.gave_up and _CAUSES.get(self._worst) == _CURVE_CAUSE

    @property
    def _cure(self) -> str:
        if not self.gave_up:
            return "Raise draws, or leave it unset, so that sampling goes on until the checks pass."
        cause = _CAUSES.get(self._worst, _OTHER_CAUSE)
        return f"More draws did not promise to help. {self._worst} mixes worst. {cause}"

    @property
    def advice(self) -> list[str]:
        found = []
        if len(bad := self.table.index[~(self.table["r_hat"] <= MAX_RHAT)]):
            found.append(
                f"The chains disagree about {', '.join(bad)} (R-hat up to {self.table['r_hat'].max():.3f}; at most "
                f"{MAX_RHAT} is wanted). " + self._cure
            )
        if len(bad := self.table.index[~(self.ess >= MIN_ESS)]):
            found.append(
                f"There are too few effective draws of {', '.join(bad)} ({self.ess.min():.0f}; at "
                f"least {MIN_ESS} are wanted). " + ("" if found else self._cure)
            )
        if self.divergent:
            found.append(
                f"{self.divergences} of {self.n_draws} draws diverged, so part of the posterior may be missed. "
                "Raise target_accept towards 0.99, or tighten the priors."
            )
        if self.integration_error:
            found.append(
                f"The integral over eta is inexact, by about {self.integration_error:.2g} in the log density. Leave "
                "draws unset, so that it can be refined. If it is so already, use a likelihood that is smooth in eta."
            )
        return [text.strip() for text in found]

    @property
    def converged(self) -> bool:
        return not self.advice

    @property
    def verdict(self) -> str:
        kinds = "bulk and tail" if "ess_tail" in self.table else "bulk"
        return (
            f"{'Converged' if self.converged else 'NOT CONVERGED'}: R-hat at most {self.table['r_hat'].max():.3f}, "
            f"{kinds} ESS at least {self.ess.min():.0f}, {self.divergences} of {self.n_draws} draws divergent."
        )

    def _summary(self) -> list[Block]:
        table = self.table.reset_index().assign(r_hat=[f"{value:.3f}" for value in self.table["r_hat"]])
        return [self.verdict, table, *self.advice]
