"""A fitted joint model whose hazard follows the curves."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.data.history import NEEDS_LANDMARK, History
from misfit_bayes.errors import InputError
from misfit_bayes.joint.beta import ProjectedBeta
from misfit_bayes.joint.dynamic import DynamicPredictor
from misfit_bayes.joint.history_checks import Scored
from misfit_bayes.numerics.history import lag_weights
from misfit_bayes.numerics.rounding import between
from misfit_bayes.numerics.samples import spaced
from misfit_bayes.parallel import Seed, resolve_seed
from misfit_bayes.pooling.history import HistoryImputations
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.regression.episodes import Pieces
from misfit_bayes.results.labels import GRID_SIZE, mark
from misfit_bayes.shapes import flat_numbers
from misfit_bayes.standard.history import shares_of
from misfit_bayes.standard.settings import Settings


class HistoryFit[Model: Settings](DynamicPredictor[Model]):
    """A `JointFit` of events that happen during the visits. Its beta has a number for each kind of `history`.

    `effects` are log hazard ratios, for one unit of the value, the slope or an average. With a learnt weight,
    `parameters` has its `memory`, the mean lag, and `coefficient` the weight itself.
    """

    @property
    def history(self) -> History:
        assert self.response.history
        return self.response.history

    def coefficient(self, time: ArrayLike | None = None, prob: float = 0.95, band: str = "pointwise") -> xr.Dataset:
        """With history="weighted": the effect of the curve at each lag, whose integral is that in `effects`.

        `time` gives the lags. The result has `estimate`, `sd`, `lower` and `upper` over "lag".
        """
        if not self.history.is_learnt:
            return super().coefficient(time, prob, band)
        window = self.history.window * np.ptp(self.data.domain)
        lag = np.linspace(0, 1, GRID_SIZE) ** 2 * window if time is None else flat_numbers(time)
        if not lag.size or not between(lag, 0, window).all():
            raise InputError(f"Give lags from 0 to the window, {window:g}.")
        weights = lag_weights(self.draws.memory, lag / window).reshape(*self.beta_draws.shape[:4], -1) / window
        by_lag = ProjectedBeta(
            self.data, self.response, self.basis, self.converged, self.beta_draws[..., -1:] * weights
        )
        return mark(by_lag._per_curve(np.eye(len(lag)), prob, band, lag).rename(time="lag"), self.converged)

    def projected(self, n_components: float = 2) -> ProjectedBeta:
        raise InputError(f"A hazard that follows the curve has no beta(t) to project. {NEEDS_LANDMARK}")

    def mediation(self, covariate: str, prob: float = 0.95) -> pd.DataFrame:
        raise InputError(f"The effect through a curve that the hazard follows changes with time. {NEEDS_LANDMARK}")

    def impute(self, n: int = 200, random_seed: Seed = None, *, use_outcome: bool = True) -> HistoryImputations:
        """Draw every subject's curves from the posterior, under each of `n` evenly spaced parameter draws.

        `mb.pool` fits a Cox model with each imputation's history as a time-varying covariate.
        """
        source, pieces = super().impute(n, random_seed, use_outcome=use_outcome), Pieces.of(self.data, self.response)
        episodes, rows = pieces.episodes(self.data, self.response.y), self.history.rows(self.basis, pieces.middles)
        shares, group = shares_of(self.draws[spaced(len(self.draws), n)]), self.response.group_of(self.data)

        def read(own: Imputations, m: int) -> np.ndarray:
            found = self.history.terms(own.draw(m), rows, shares[m], group, self.response.n_predictors)
            return found.reshape(len(found), -1, self.history.used.size)[:, episodes.period]

        return HistoryImputations(**vars(source), episodes=episodes, read=read)

    @cached_property
    def _assumptions(self) -> pd.DataFrame:
        return Scored.of(self, 0).assumptions()

    def hazard_check(self, random_seed: Seed = 0) -> pd.DataFrame:
        """A score test of proportional hazards, for each curve's history and each covariate.

        `statistic` is a z-score of the trend in that term's effect over follow-up: positive if the effect grows.
        `lower` and `upper` hold 95% of those where it does not. `mb.plot_predictive_check(fit, "hazards")` draws this.
        """
        return mark(Scored.of(self, resolve_seed(random_seed)).trends(), self.converged)
