"""The centres and scales that lead from the user's units to the standardised problem."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.curve_model.trends import Trends, at_visits
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.response import Response
from misfit_bayes.numerics.basis import NaturalSpline, SplineBasis
from misfit_bayes.numerics.hazard import Hazard, StepHazard
from misfit_bayes.numerics.noise_shape import fit_noise_shape
from misfit_bayes.numerics.rounding import snap, snap_positive
from misfit_bayes.priors import Priors


@dataclass(frozen=True, eq=False)
class Scaling:
    """Centres and scales, fixed by the data that were fitted.

    The values' centre is their trend, and `value_scale` their spread about it, so no prior depends on the mean curve.
    `noise_shapes` give the log of each curve's noise sd over its root mean square.
    `exposure_scale` is the mean exposure, or the longest follow-up. `baseline_level` is the crude value of
    the standardised linear predictor, on which the intercept's prior is centred.
    """

    trends: Trends
    noise_shapes: tuple[NaturalSpline, ...]
    value_scale: np.ndarray
    covariate_centre: np.ndarray
    covariate_scale: np.ndarray
    outcome_centre: float
    outcome_scale: float
    exposure_scale: float
    baseline_level: np.ndarray
    hazard: Hazard | None

    @classmethod
    def of(cls, data: Curves, response: Response, robust: bool = False) -> "Scaling":
        """With `robust`, gross errors in the values don't inflate their scale."""
        trends = Trends.of(data, response)
        residuals = data.value - trends.at_visits(data)
        own = [data.visit_curve == curve for curve in range(data.n_curves)]
        values = [residuals[mine] for mine in own]
        shapes = [
            fit_noise_shape(data.visit_subject[mine], data.time[mine], residuals[mine], data.domain) for mine in own
        ]
        if robust:
            values = [_winsorise(v) for v in values]
        seen = ~np.isnan(response.y)
        y, family = response.y[seen], response.family
        centre, scale, exposure_scale, hazard = 0.0, 1.0, 1.0, None
        if family == "gaussian":
            centre, scale, level = y.mean(), y.std(), 0.0
        elif family == "gamma":
            scale, level = y.mean(), 0.0
        elif family in ("binary", "categorical"):
            counts = np.bincount(y.astype(int), minlength=len(response.levels))
            level = np.log(counts[1:] / counts[0])
        elif data.followup is not None:
            exposure_scale = data.followup[seen].max()
            level, hazard = 0.0, StepHazard.of(snap_positive(data.followup[seen] / exposure_scale), y == 1)
        else:
            exposure_scale = 1.0 if data.exposure is None else data.exposure[seen].mean()
            level = np.log(y.mean())
        return cls(
            trends,
            tuple(shapes),
            np.array([v.std() for v in values]),
            data.covariates.mean(axis=0),
            data.covariates.std(axis=0),
            float(centre),
            float(scale),
            float(exposure_scale),
            snap(np.atleast_1d(level)),
            hazard,
        )

    def mean_sd(self, priors: Priors, basis: SplineBasis) -> np.ndarray:
        """The prior sd of the model's correction to the trend, (row,). It is wide enough to undo the trend's error."""
        errors = np.array([trend.coefficient_sd(basis) for trend in self.trends.by_curve])
        errors /= self.value_scale[:, None] * np.sqrt(np.ptp(basis.domain))
        return np.maximum(priors.mean_sd(np.arange(1.0, basis.size + 1)), snap(2 * errors)).ravel()

    def noise_factors(self, data: Curves) -> np.ndarray:
        """Each visit's noise sd over that of its curve."""
        return snap_positive(np.exp(at_visits(self.noise_shapes, data)))


def _winsorise(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.1, 0.9])
    return np.clip(values, 2 * low - high, 2 * high - low) if high > low else values
