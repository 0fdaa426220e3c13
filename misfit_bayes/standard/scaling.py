"""The centres and scales that lead from the user's units to the standardised problem."""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.curves.trends import Trends, at_visits
from misfit_bayes.data.bins import skewed_bins
from misfit_bayes.data.curves import Curves
from misfit_bayes.families.records import OutcomeScaling
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import NaturalSpline, SplineBasis
from misfit_bayes.numerics.noise_shape import fit_noise_shape
from misfit_bayes.numerics.rounding import snap, snap_positive
from misfit_bayes.priors import Priors
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.waves import wave_times


@dataclass(frozen=True, eq=False)
class Scaling:
    """Centres and scales, fixed by the data that were fitted.

    The values' centre is their trend, and `value_scale` their spread about it, so no prior depends on the mean curve.
    `noise_shapes` give the log of each curve's noise sd over its root mean square. `waves` are the times of each
    curve that has the model of `standard.waves`, and empty for any other. `bend_scale` is the standardised sd of each
    quantity that an effect bends in, as the start finds it. `covariate_bins` are the items of `skewed_bins`.
    """

    trends: Trends
    noise_shapes: tuple[NaturalSpline, ...]
    value_scale: np.ndarray
    covariate_centre: np.ndarray
    covariate_scale: np.ndarray
    outcome: OutcomeScaling
    waves: tuple[np.ndarray, ...]
    bend_scale: np.ndarray | None = None
    covariate_bins: tuple[tuple[str, tuple[float, ...]], ...] = ()

    @classmethod
    def of(cls, data: Curves, response: Response, settings: Settings, like: "Scaling | None" = None) -> "Scaling":
        """With Student-t noise, gross errors in the values don't inflate their scale.

        Noise is constant if it is known, and if values are censored, since the limit would pass for less noise.
        The trends and the noise's shapes can be taken from `like`, which is of the same data.
        """
        trends = like.trends if like else Trends.of(data, None if response.history else response)
        residuals = data.value - trends.at_visits(data)
        own = [data.visit_curve == curve for curve in range(data.n_curves)]
        values = [residuals[mine] for mine in own]
        shapes = [NaturalSpline.constant(data.domain, 0.0)] * data.n_curves
        for curve, (mine, known) in enumerate(zip(own, settings.known_noise(data), strict=True)):
            if np.isnan(known) and not data.sides[mine].any():
                visits = data.visit_subject[mine], data.time[mine], residuals[mine], data.domain
                shapes[curve] = like.noise_shapes[curve] if like else fit_noise_shape(*visits)
        if settings.noise == "student_t":
            values = [_winsorise(v) for v in values]
        return cls(
            trends,
            tuple(shapes),
            np.array([v.std() for v in values]),
            data.covariate_centre,
            np.nanstd(data.covariates, axis=0),
            response.family.scaling(data, response.y),
            wave_times(data, settings.own_components(data)),
            covariate_bins=tuple(skewed_bins(data).items()),
        )

    def standard_covariates(self, encoded: np.ndarray) -> np.ndarray:
        return snap((encoded - self.covariate_centre) / self.covariate_scale)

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
