"""The standardised problem that the sampler sees."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from misfit_bayes.data.bends import Bent, measures
from misfit_bayes.data.clusters import among, cluster_labels
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import History
from misfit_bayes.families.base import Family
from misfit_bayes.families.matched import Matched
from misfit_bayes.families.records import Subjects
from misfit_bayes.families.response import Response
from misfit_bayes.kernel.blocks import Blocks
from misfit_bayes.numerics.basis import SplineBasis
from misfit_bayes.numerics.hazard import piece_times
from misfit_bayes.numerics.rounding import snap, snap_positive
from misfit_bayes.priors import HISTORY_DF, Prior, Priors
from misfit_bayes.standard.gaps import Gaps
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.waves import wave_span
from misfit_bayes.terms.base import Term
from misfit_bayes.terms.registry import term_of


@dataclass(frozen=True, eq=False)
class Problem(Subjects):
    """Standardised arrays, with subjects sorted by their visit counts and then by their data.

    The kernel needs the first; the second makes results independent of the subjects' labels.
    `order` gives each subject's position in the `Curves`, and `visit_order` each visit's.
    A visit's `value` and `basis` are divided by its `noise_factor`, which leaves each curve's noise constant.
    `side` is as `Curves.censored`.
    `covariates` has zero where one is missing, and `gaps` is None if none is.
    """

    family: Family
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
    side: np.ndarray
    covariates: np.ndarray
    gaps: Gaps | None
    n_betas: int
    bent: tuple[Bent, ...]
    cluster_labels: pd.Index
    history: History | None

    @classmethod
    def of(cls, data: Curves, response: Response, scaling: Scaling, n_basis: int) -> "Problem":
        n = data.n_subjects
        time = snap((data.time - data.domain[0]) / np.ptp(data.domain))
        value = snap((data.value - scaling.trends.at_visits(data)) / scaling.value_scale[data.visit_curve])
        covariates = scaling.standard_covariates(data.covariates)
        y = response.family.standardise(response.y, scaling.outcome)
        offset, followup = np.zeros(n), np.ones(n)
        if data.exposure is not None:
            offset = snap(np.log(np.nan_to_num(data.exposure / scaling.outcome.exposure_scale, nan=1.0)))
        if data.followup is not None:
            followup = snap_positive(np.where(np.isnan(y), 1.0, data.followup / scaling.outcome.exposure_scale))
        counts = data.visit_counts
        signature = np.bincount(data.visit_subject, np.sin(7 * time + 3 * value + data.visit_curve), n)
        order = np.lexsort((*np.nan_to_num(covariates, nan=np.inf).T, offset, followup, y, signature, *counts.T[::-1]))
        subject = np.argsort(order)[data.visit_subject]
        visits = np.argsort(subject, kind="stable")
        factor = scaling.noise_factors(data)[visits]
        cluster, labels = pd.factorize(cluster_labels(data)[order])  # In order of the data, whatever the labels.
        entry, group = snap_positive(data.entries / scaling.outcome.exposure_scale), response.group_of(data)
        subjects = Subjects(y, offset, followup, scaling.outcome, data.columns, group, cluster, entry)
        return cls(
            **vars(replace(subjects.outcomes(order), cluster=cluster)),
            cluster_labels=labels if data.schema.cluster else labels[:0],
            family=response.family,
            scaling=scaling,
            domain=data.domain,
            order=order,
            visit_order=visits,
            counts=counts[order],
            subject=subject[visits],
            curve=data.visit_curve[visits],
            basis=SplineBasis(size=n_basis)(time[visits]) / factor[:, None],
            value=value[visits] / factor,
            noise_factor=factor,
            side=data.sides[visits],
            covariates=np.nan_to_num(covariates[order]),
            gaps=Gaps.of(data, order, scaling) if data.lacks_covariates else None,
            n_betas=response.n_betas,
            bent=response.bent,
            history=response.history,
        )

    def in_clusters_of(self, fitted: "Problem") -> "Problem":
        """For new subjects, with the fitted clusters. Matched sets are new, whatever their labels."""
        if not fitted.n_clusters:
            return self
        cluster = among(self.cluster_labels, fitted.cluster_labels[: 0 if self.matched else None])[self.cluster]
        return replace(self, cluster=cluster, cluster_labels=fitted.cluster_labels)

    @property
    def n_clusters(self) -> int:
        return len(self.cluster_labels)

    @cached_property
    def bend_rows(self) -> np.ndarray:
        """From curve coefficients to the standardised quantities that effects bend in, (effect, row)."""
        rows = measures(self.bent, SplineBasis(size=self.n_basis), self.n_curves)
        return rows if self.scaling.bend_scale is None else rows / self.scaling.bend_scale[:, None]

    @cached_property
    def history_rows(self) -> np.ndarray:
        """`History.rows`, in the middle of each piece of follow-up."""
        assert self.history
        return self.history.rows(SplineBasis(size=self.n_basis), piece_times(self.outcome_scaling.hazards, 0.5))

    @cached_property
    def standard_trend(self) -> np.ndarray:
        """The trends less their averages, as standardised coefficients, (row,)."""
        trends = self.scaling.trends.coefficients(SplineBasis(self.domain, self.n_basis)) * (
            np.arange(self.n_basis) > 0
        )
        return snap(trends / self.scaling.value_scale[:, None] / np.sqrt(np.ptp(self.domain))).ravel()

    @property
    def matched(self) -> bool:
        return isinstance(self.family, Matched)

    @property
    def stratum(self) -> np.ndarray:
        """Subjects whose scores share a prior precision: each group, and then each group's new clusters."""
        return self.group + self.n_groups * (self.cluster < 0)

    @property
    def term(self) -> Term:
        return term_of(self.family, self.n_groups, bool(self.history))

    @property
    def n_predictors(self) -> int:
        return len(self.scaling.outcome.baseline_level)

    @property
    def n_groups(self) -> int:
        return self.n_betas // self.n_predictors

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

    @cached_property
    def loading_spans(self) -> list[np.ndarray]:
        """Each curve's `waves.wave_span`."""
        return [wave_span(times, self.n_basis) for times in self.scaling.waves]

    @property
    def in_waves(self) -> np.ndarray:
        """Whether each row of the loadings is of a curve that has the model for waves."""
        return np.repeat([len(times) > 0 for times in self.scaling.waves], self.n_basis)

    @property
    def value_unit(self) -> np.ndarray:
        """What 1 in each visit's `value` is in the user's units."""
        return self.scaling.value_scale[self.curve] * self.noise_factor

    @property
    def design(self) -> np.ndarray:
        return np.column_stack([np.ones(self.n_subjects), self.covariates])

    @property
    def case_subjects(self) -> np.ndarray:
        """The subject of each case. Unless levels of covariates are missing, each subject is one case."""
        return self.gaps.subject if self.gaps else np.arange(self.n_subjects)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.arrange(self.counts, self.basis, self.value, self.covariates, self.stratum)

    @cached_property
    def rank(self) -> np.ndarray:
        """Indexing by this puts subjects back in the order of the `Curves`."""
        return np.argsort(self.order)

    def priors(self, priors: Priors, n_components: int) -> dict[str, Prior]:
        """By variable, those whose scales are fixed, but for the term's own. A variable of length zero is left out."""
        each, n_covariates, gaps = np.ones(self.n_curves), self.covariates.shape[1], self.gaps
        scales, details = np.split(priors.beta_scales(self.n_curves), [self.n_curves])
        levels = np.outer(self.outcome_scaling.baseline_level, np.eye(1 + n_covariates)[0])
        n_slopes, n_amounts = (gaps.free.sum(), len(gaps.amounts)) if gaps else (0, 0)
        between = np.full(n_components * bool(self.n_clusters), priors.cluster_scale)
        n_cluster_slopes = 2 * self.n_curves * bool(self.n_clusters and priors.cluster_slope_sd and not self.matched)
        mean_sd = self.scaling.mean_sd(priors, SplineBasis(self.domain, self.n_basis))
        found = {
            "beta_scale": Prior.of("beta", "half_normal", scales),
            "beta_detail_scale": Prior.of("beta", "half_normal", details),
            "mean_coefficients": Prior.of("mean", "normal", mean_sd),
            "decay": Prior.of("variance", "normal", priors.decay_sd * each, priors.decay_mean),
            "score_shift": Prior.of("variance", "normal", np.full(n_covariates * n_components, priors.shift_sd)),
            "noise": Prior.of("noise_sd", "chi", priors.noise_scale * each, df=priors.noise_chi),
            "linear_coefficients": Prior.of("regression", "normal", priors.linear_sd(n_covariates), levels),
            "covariate_slopes": Prior.of("missing_covariates", "normal", np.full(n_slopes, priors.covariate_sd)),
            "covariate_sd": Prior.of("missing_covariates", "half_normal", np.full(n_amounts, priors.covariate_sd)),
            "bend_coefficients": Prior.of("bend", "normal", np.tile(priors.bend_sds, self.n_groups * len(self.bent))),
            "cluster_shift_scale": Prior.of("cluster_curves", "half_normal", between),
            "cluster_scale": Prior.of("cluster_sd", "half_normal", between[: int(not self.matched)]),
            "cluster_slopes": Prior.of("cluster_sd", "normal", np.full(n_cluster_slopes, priors.cluster_slope_sd)),
        }
        if history := self.history:
            scales = np.tile(priors.history_scales(history.kinds), self.n_betas * self.n_curves)
            found = {name: prior for name, prior in found.items() if prior.group != "beta"}
            found["beta_coefficients"] = Prior.of("beta", "student_t", scales, df=HISTORY_DF)
            found["memory_position"] = Prior.of(
                "memory", "normal", np.ones(self.n_betas * self.n_curves * history.is_learnt)
            )
        return {name: prior for name, prior in found.items() if prior.sd.size}

    def in_users_units(self, values: np.ndarray, data: Curves) -> np.ndarray:
        """From (..., visit) like `value`, to values like those of the `data` that this was made from."""
        return (values * self.value_unit)[..., np.argsort(self.visit_order)] + self.scaling.trends.at_visits(data)

    def at_visits(self, coefficients: np.ndarray) -> np.ndarray:
        """Each subject's curves, (..., subject, curve * function), at that subject's visits."""
        by_curve = coefficients.reshape(*coefficients.shape[:-1], self.n_curves, self.n_basis)
        return np.einsum("...vk,vk->...v", by_curve[..., self.subject, self.curve, :], self.basis)
