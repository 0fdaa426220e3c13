"""From the user's units to the standardised problem that the sampler sees."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from misfit_bayes.curve_model.trends import Trends, at_visits
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.response import Response
from misfit_bayes.kernel.blocks import Blocks
from misfit_bayes.numerics.basis import NaturalSpline, SplineBasis
from misfit_bayes.numerics.families import BY_NAME, Family
from misfit_bayes.numerics.hazard import Hazard, StepHazard
from misfit_bayes.numerics.noise_shape import fit_noise_shape
from misfit_bayes.priors import Priors


def _snap(values: np.ndarray) -> np.ndarray:
    """Round to 2^-26, so that a change of units leaves the same bits and a seed gives the same draws."""
    return np.round(values * 2.0**26) / 2.0**26


def _snap_positive(values: np.ndarray) -> np.ndarray:
    return np.exp(_snap(np.log(values)))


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
            level, hazard = 0.0, StepHazard.of(_snap_positive(data.followup[seen] / exposure_scale), y == 1)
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
            _snap(np.atleast_1d(level)),
            hazard,
        )

    def mean_sd(self, priors: Priors, basis: SplineBasis) -> np.ndarray:
        """The prior sd of the model's correction to the trend, (row,). It is wide enough to undo the trend's error."""
        errors = np.array([trend.coefficient_sd(basis) for trend in self.trends.by_curve])
        errors /= self.value_scale[:, None] * np.sqrt(np.ptp(basis.domain))
        return np.maximum(priors.mean_sd(np.arange(1.0, basis.size + 1)), _snap(2 * errors)).ravel()

    def noise_factors(self, data: Curves) -> np.ndarray:
        """Each visit's noise sd over that of its curve."""
        return _snap_positive(np.exp(at_visits(self.noise_shapes, data)))


def _winsorise(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.1, 0.9])
    return np.clip(values, 2 * low - high, 2 * high - low) if high > low else values


@dataclass(frozen=True, eq=False)
class Problem:
    """Standardised arrays, with subjects sorted by their visit counts and then by their data.

    The kernel needs the first; the second makes results independent of the subjects' labels.
    `order` gives each subject's position in the `Curves`, and `visit_order` each visit's.
    A visit's `value` and `basis` are divided by its `noise_factor`, which leaves each curve's noise constant.
    """

    family_name: str
    n_predictors: int
    scaling: Scaling
    domain: tuple[float, float]
    order: np.ndarray
    visit_order: np.ndarray
    counts: np.ndarray
    subject: np.ndarray
    curve: np.ndarray
    basis: np.ndarray
    value: np.ndarray
    noise_factor: np.ndarray
    covariates: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    followup: np.ndarray

    @classmethod
    def of(cls, data: Curves, response: Response, scaling: Scaling, n_basis: int) -> "Problem":
        n = data.n_subjects
        time = _snap((data.time - data.domain[0]) / np.ptp(data.domain))
        value = _snap((data.value - scaling.trends.at_visits(data)) / scaling.value_scale[data.visit_curve])
        covariates = _snap((data.covariates - scaling.covariate_centre) / scaling.covariate_scale)
        y = (response.y - scaling.outcome_centre) / scaling.outcome_scale
        y = _snap_positive(y) if response.family == "gamma" else _snap(y)
        offset, followup = np.zeros(n), np.ones(n)
        if data.exposure is not None:
            offset = _snap(np.log(np.nan_to_num(data.exposure / scaling.exposure_scale, nan=1.0)))
        if data.followup is not None:
            followup = _snap_positive(np.where(np.isnan(y), 1.0, data.followup / scaling.exposure_scale))
        counts = data.visit_counts
        signature = np.bincount(data.visit_subject, np.sin(7 * time + 3 * value + data.visit_curve), n)
        order = np.lexsort((*covariates.T, offset, followup, y, signature, *counts.T[::-1]))
        subject = np.argsort(order)[data.visit_subject]
        visits = np.argsort(subject, kind="stable")
        factor = scaling.noise_factors(data)[visits]
        return cls(
            response.family,
            len(scaling.baseline_level),
            scaling,
            data.domain,
            order,
            visits,
            counts[order],
            subject[visits],
            data.visit_curve[visits],
            SplineBasis(size=n_basis)(time[visits]) / factor[:, None],
            value[visits] / factor,
            factor,
            covariates[order],
            y[order],
            offset[order],
            followup[order],
        )

    @property
    def family(self) -> Family:
        return BY_NAME[self.family_name]

    @property
    def n_subjects(self) -> int:
        return len(self.order)

    @property
    def n_curves(self) -> int:
        return self.counts.shape[1]

    @property
    def n_basis(self) -> int:
        return self.basis.shape[1]

    @property
    def roughness_order(self) -> np.ndarray:
        """k for each row of the loadings: 1 ... n_basis, for each curve in turn."""
        return np.tile(np.arange(1.0, self.n_basis + 1), self.n_curves)

    @property
    def value_unit(self) -> np.ndarray:
        """What 1 in each visit's `value` is in the user's units."""
        return self.scaling.value_scale[self.curve] * self.noise_factor

    @property
    def design(self) -> np.ndarray:
        return np.column_stack([np.ones(self.n_subjects), self.covariates])

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.arrange(self.counts, self.basis, self.value, self.covariates)

    @cached_property
    def rank(self) -> np.ndarray:
        """Indexing by this puts subjects back in the order of the `Curves`."""
        return np.argsort(self.order)

    def mean_sd(self, priors: Priors) -> np.ndarray:
        return self.scaling.mean_sd(priors, SplineBasis(self.domain, self.n_basis))

    def outcome_terms(self, baseline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The y that the family takes, and what survival adds to eta, for log baseline hazards (draw, piece).

        Both are (draw, subject). See `families.GroupedTime`.
        """
        hazard, shape = self.scaling.hazard, (len(baseline), self.n_subjects)
        if hazard is None:
            return np.broadcast_to(self.y, shape), np.zeros(shape)
        cumulative, last = (np.exp(baseline) @ part.T for part in self.exposures)
        return self.y * last / cumulative, np.log(cumulative)

    @cached_property
    def exposures(self) -> tuple[np.ndarray, np.ndarray]:
        """The exposure to each piece of the hazard, (subject, piece): in all, and in the last interval."""
        hazard = self.scaling.hazard
        assert hazard is not None
        time = hazard.last_seen(self.followup)
        return hazard.exposure(time), hazard.exposure(time) - hazard.exposure(hazard.interval_start(time))

    def at_visits(self, coefficients: np.ndarray) -> np.ndarray:
        """Each subject's curves, (..., subject, curve * function), at that subject's visits."""
        by_curve = coefficients.reshape(*coefficients.shape[:-1], self.n_curves, self.n_basis)
        return np.einsum("...vk,vk->...v", by_curve[..., self.subject, self.curve, :], self.basis)
