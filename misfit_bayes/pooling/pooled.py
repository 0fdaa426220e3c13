"""A pooled regression on imputed scores."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.data.bends import Bends
from misfit_bayes.data.clusters import among, cluster_index, cluster_labels
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block, counted, format_number
from misfit_bayes.errors import check_choice, warn
from misfit_bayes.families.records import PredictorSamples
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.basis import covariance_root, scaled_root
from misfit_bayes.numerics.chisquare import weighted_chisquare_tail
from misfit_bayes.numerics.clusters import Effects
from misfit_bayes.numerics.hazard import LifeTable
from misfit_bayes.numerics.samples import even_normals
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.pooling.regressors import POOLED_BENDS, Regressors
from misfit_bayes.pooling.rubin import PooledEstimates
from misfit_bayes.regression.base import Outcome
from misfit_bayes.results.dose_response import Interval
from misfit_bayes.results.hypothesis import HypothesisTest
from misfit_bayes.results.labels import mark, warning_unless
from misfit_bayes.results.prediction import Predictor

# An infinite coefficient stops at about -20, with an sd in the thousands, which would make that level's risk a half.
_WIDEST_SD = 10.0


@dataclass(repr=False, eq=False)
class Pooled(Predictor):
    """The pooled regression on the first few components. Its beta estimates the true one's projection on them.

    `rubin` holds the coefficients: for each linear predictor, the intercept (but for survival), the covariates
    and the scores, with covariates and scores centred. `beta` holds beta's coefficients on the basis, as
    (predictor, curve, function) flattened, with any error of the components. `baseline` is the mean
    of `Outcome.baseline`. It goes with `predictive`, which is `rubin` before any correction for attenuation.
    """

    imputations: Imputations
    n_components: int
    regression: Outcome
    rubin: PooledEstimates
    predictive: PooledEstimates
    beta: PooledEstimates
    dispersion: float
    baseline: np.ndarray
    notes: tuple[str, ...]
    separated: bool
    cluster_effects: Effects | None = None

    def __post_init__(self) -> None:
        source = self.imputations
        self.data, self.response, self.basis = source.data, source.response, source.basis
        self.converged, self.prevalence = source.converged, source.prevalence
        self.caution = source.interval_caution

    @property
    def _timing_caution(self) -> str:
        return f"No evidence of timing, from {counted(self.n_components, 'component')}"

    @property
    def _finding_limits(self) -> str:
        limit = f" This counts only what acts through the first {counted(self.n_components, 'component')}."
        return f"{limit} {self.caution}." if self.caution else limit

    @cached_property
    def _projection(self) -> np.ndarray:
        return self.imputations.projection(self.n_components)

    @cached_property
    def _terms(self) -> Regressors:
        return Regressors(self.imputations, self.n_components, self.regression.has_intercept)

    def _mixed(self, weights: np.ndarray, response: Response) -> "Pooled":
        change = np.kron(weights, np.eye(len(self.beta.names) // weights.shape[1]))
        estimates, within = self.beta.estimates @ change.T, change @ self.beta.within @ change.T
        beta = replace(self.beta, estimates=estimates, within=within, names=self.beta.names[: len(change)])
        return replace(self, beta=beta, imputations=replace(self.imputations, response=response))

    def _weights(self, weights: np.ndarray) -> np.ndarray:
        """Functionals of beta as functionals of all predictors' coefficients, (predictor, group, row, coefficient)."""
        flat, n_predictors = weights.reshape(*weights.shape[:2], -1), self.response.n_betas
        return np.einsum("qp,grk->qgrpk", np.eye(n_predictors), flat).reshape(n_predictors, *flat.shape[:2], -1)

    def _interval(self, weights: np.ndarray, prob: float, simultaneous: bool) -> Interval:
        weights = self._weights(weights)
        pooled = self.beta.combine(weights, prob)
        estimate, sd = pooled["estimate"], pooled["sd"]
        if not simultaneous:
            return Interval(estimate, sd, pooled["lower"], pooled["upper"])
        root = scaled_root(self.beta.total)
        scaled = weights @ root / np.maximum(sd, 1e-300)[..., None]
        normal = np.quantile(np.abs(scaled @ even_normals(len(root)).T).max(axis=2), prob, axis=-1)
        margin = sd * special.stdtrit(pooled["df"], np.maximum(special.ndtr(normal), (1 + prob) / 2)[..., None])
        return Interval(estimate, sd, estimate - margin, estimate + margin)

    def _functional_samples(self, weights: np.ndarray) -> np.ndarray:
        root = scaled_root(self.beta.total)
        samples = self.beta.estimate + even_normals(len(root)) @ root.T
        return np.tensordot(samples, self._weights(weights), (1, 3))

    def _monte_carlo(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        pooled = self.beta.combine(self._weights(weights))
        return {"mcse": pooled["mcse"], "fmi": pooled["fmi"]}

    @property
    def table(self) -> pd.DataFrame:
        """The intercept, the covariates' effects and the scores' coefficients, as in `PooledEstimates.table`.

        The intercept is the alpha of g(E Y) = alpha + gamma'w + integral of beta X, with nothing centred. With `by`
        it is the first group's, and the groups are compared at the mean curve.
        """
        terms, change = self._terms, np.eye(len(self.rubin.names))
        if self.regression.has_intercept:
            intercepts = terms.positions[:, :1]
            change[intercepts, terms.covariates] = -self.data.covariate_centre
            change[intercepts, terms.scores[: len(intercepts)]] = -self.imputations.mean.ravel() @ self._projection
        estimates = self.rubin.estimates @ change.T
        estimates[:, 0] += self.response.prevalence_shift(self.prevalence)
        uncentred = replace(self.rubin, estimates=estimates, within=change @ self.rubin.within @ change.T)
        return mark(uncentred.table, self.converged, self.caution)

    def _covariate_effects(self, weights: np.ndarray, prob: float) -> np.ndarray:
        pooled = self.rubin.combine(weights @ np.eye(len(self.rubin.names))[self._terms.covariates], prob)
        return np.stack([pooled["estimate"], pooled["lower"], pooled["upper"]], axis=-1)

    @property
    def bends(self) -> Bends | None:
        return self.imputations.bends

    def _dose_interval(self, on_beta: np.ndarray, on_bends: np.ndarray, prob: float) -> Interval:
        count, each = len(on_beta), np.eye(len(self.rubin.names))
        weights = on_beta.reshape(count, -1) @ self._projection @ each[self._terms.scores]
        weights += on_bends[..., :POOLED_BENDS].reshape(count, -1) @ each[self._terms.bends]
        pooled = self.rubin.combine(weights, prob)
        return Interval(*(pooled[name] for name in Interval._fields))

    def _bend_pvalues(self) -> np.ndarray:
        positions = self._terms.bends.reshape(self.response.n_betas, -1, POOLED_BENDS)
        return np.array([[self.rubin.test(own.tolist()).pvalue for own in group] for group in positions])

    def _some_curves(self) -> np.ndarray:
        drawn = np.concatenate([self.imputations.draw(m) for m in range(min(self.imputations.n, 10))])
        return drawn.reshape(len(drawn), -1)

    def test(self, method: str = "wald", curve: str | None = None) -> HypothesisTest:
        """Test beta = 0 from the pooled coefficients. These rely on the imputations; `association_test` does not.

        Parameters
        ----------
        method
            "wald", the pooled Wald test D1; or "norm", the paper's test of the integral of beta squared.
        curve
            Test this curve's beta alone.
        """
        check_choice("method", method, ("wald", "norm"))
        names = self.data.schema.curves
        chosen = slice(None) if curve is None else [names.index(check_choice("curve", curve, names))]
        positions = self._terms.scores.reshape(-1, len(names), self.n_components)[:, chosen]
        index = positions.ravel()
        if method == "wald":
            result = self.rubin.test(index.tolist())
        else:
            sizes = np.sqrt(self.imputations.eigenvalues[chosen, :1])  # Curves may differ in their units.
            scale = np.broadcast_to(sizes / sizes[0], positions.shape).ravel()
            statistic = float(((self.rubin.estimate[index] * scale) ** 2).sum())
            weights = np.linalg.eigvalsh(self.rubin.total[np.ix_(index, index)] * np.outer(scale, scale))
            result = HypothesisTest("Squared-norm test", statistic, weighted_chisquare_tail(statistic, weights))
        notes = tuple(filter(None, (*warning_unless(self.converged), self.imputations.test_caution)))
        for note in notes:
            warn(note)
        return replace(result, notes=notes)

    def _interval_caveat(self, interval: str) -> str:
        source = self.imputations
        # The residuals of outcome-blind means hold the curves' uncertainty, if the family has a dispersion to take it.
        dispersed = self.response.family.dispersion_name or self.regression.needs_sandwich
        absorbed = interval == "outcome" and not source.used_outcome and dispersed
        return "the uncertainty of the curves" if source.means_only and not absorbed else ""

    @cached_property
    def _pivots(self) -> np.ndarray:
        """The centred design, (predictor, term), at which the coefficients' errors leave eta as it is.

        A Cox model has no intercept to offset them. Its baseline is known best at the mean covariates of those who
        had the event, and there it is about independent of the coefficients, even of an infinite one.
        """
        pivots = np.zeros(self._terms.positions.shape)
        if self.data.followup is not None:
            centred = pd.DataFrame(self.data.covariates - self.data.covariate_centre)
            for cause, pivot in enumerate(pivots, start=1):
                pivot[: centred.shape[1]] = centred[self.response.y == cause].mean().fillna(0)
        return pivots

    def _predictor_samples(self, new: Curves) -> PredictorSamples:
        bends, n_scores = self.bends, self._projection.shape[1]
        onto = np.hstack([self._projection, bends.measures.T / bends.sd]) if bends else self._projection
        mean, covariance = self.imputations.blind(new, onto)
        doses = mean[:, n_scores:] - (bends.centre / bends.sd if bends else 0)
        expected = self._terms.bend_columns(doses, np.sqrt(np.einsum("njj->nj", covariance)[:, n_scores:].clip(0)))
        normals = even_normals(onto.shape[1] + len(self.rubin.names), skip=2)
        estimate = self.predictive.estimate[self._terms.positions]
        errors = (normals[:, onto.shape[1] :] @ scaled_root(self.predictive.total).T)[:, self._terms.positions]
        intercept = np.ones((new.n_subjects, int(self.regression.has_intercept)))
        scores = mean[:, :n_scores] - self.imputations.mean.ravel() @ self._projection
        design = np.hstack([intercept, self._terms.columns(new, scores, expected)])
        eta = np.einsum("nqp,sqp->snq", design[:, None] - self._pivots, errors, optimize=True)
        if self.response.family.predicts_risk:
            eta /= np.maximum(eta.std(axis=0) / _WIDEST_SD, 1)
        eta += design @ estimate.T
        if not self.imputations.means_only:  # A regression on predicted scores has absorbed their error already.
            unseen = np.einsum("nij,sj->sni", covariance_root(covariance), normals[:, : onto.shape[1]], optimize=True)
            bending = self._terms.bend_columns(doses + unseen[..., n_scores:]) - expected
            slopes = (estimate + errors).reshape(len(errors), -1)[:, np.hstack([self._terms.scores, self._terms.bends])]
            own = slopes[:, self.response.group_of(new), None] if self.response.groups else slopes[:, None]
            eta += np.einsum("snqi,sni->snq", own, np.concatenate([unseen[..., :n_scores], bending], axis=2))
        if effects := self.cluster_effects:
            labels = cluster_labels(self.data)[np.unique(cluster_index(self.data), return_index=True)[1]]
            own = among(cluster_labels(new), labels)
            sd = np.sqrt(np.r_[effects.error, effects.variance][own])
            eta += (np.r_[effects.mean, 0][own] + sd * even_normals(1, skip=2 + normals.shape[1]))[..., None]
        if new.exposure is not None:
            eta += np.log(new.exposure)[:, None]
        return PredictorSamples(eta, self.regression.own_samples(self.dispersion, self.baseline))

    def _cumulative_hazard(self, followup: np.ndarray) -> np.ndarray:
        assert self.data.followup is not None
        known, baseline, hazards = ~np.isnan(self.response.y), self.baseline, []
        for cause in range(self.response.n_predictors):
            table = LifeTable.of(self.data.followup[known], self.response.y[known] == 1 + cause)
            (_, hazard, variance), baseline = np.split(baseline, [len(table.times)], axis=1)
            error = (np.sqrt(variance) / hazard)[np.minimum(np.searchsorted(table.times, followup), len(hazard) - 1)]
            normals = np.roll(even_normals(1, skip=1), 2 * cause)
            hazards.append(np.interp(followup, *table.ramps(hazard)) * np.exp(normals * error))
        return np.stack(hazards, axis=2)

    def _summary(self) -> list[Block]:
        source = self.imputations
        sd = self.cluster_effects and format_number(np.sqrt(self.cluster_effects.variance))
        how = f"Rubin's rules over {source.description}" if source.n > 1 else source.description
        return [
            f"Regression on {self.n_components} components: {how}, from {source.source}",
            *self.finding.splitlines(),
            *warning_unless(self.converged),
            self.response.note,
            *self._effects_summary(),
            "The regression's own coefficients, on the scale of the linear predictor:",
            self.table[["estimate", "sd", "lower", "upper", "df", "fmi", "mcse"]].reset_index(),
            *([f"Each cluster has its own intercept, with an sd of {sd} between them."] if sd else []),
            *source.association()._summary(),
            *source.notes,
            *self.notes,
        ]
