"""The scores that the sampler integrated out, drawn afterwards for each parameter draw."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.numerics.bends import normal_rule
from misfit_bayes.numerics.rejection import draw_beyond
from misfit_bayes.standard.bends import Split, bent
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.gaps import ScorePrior
from misfit_bayes.standard.problem import Problem

_BURN_IN = 20
# Censored values and scores hold each other in place if the noise is small. So those values first count as if they had
# these further errors, in sds of all values, which let the scores move in long steps.
_BLURS = np.geomspace(1, 0.03, _BURN_IN - 5)


class Sweep(NamedTuple):
    """The scores `given` the visits, if those have these `weights` and true `values`, (draw, visit)."""

    given: Conditional
    weights: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Scores:
    """The subjects of `problem` under each of `draws`. Results are (draw, subject, ...), in the problem's order.

    With Gaussian noise and no censoring, every draw is exact. With Student-t noise (`noise_df`) each visit has a latent
    weight, and a censored visit has a latent value; a short Gibbs run then alternates between these and the scores. If
    covariates are missing, the scores are followed by what is added to those, and a `Conditional` has a row for each
    case; see `Gaps`.
    """

    problem: Problem
    draws: Draws
    noise_df: float | None

    _intercept_rows: ClassVar[slice] = slice(0, 1)  # Those of the `_rows` that a cluster's intercept is added to.

    @property
    def is_exact(self) -> bool:
        return self.noise_df is None and not self.problem.side.any()

    def _of_clusters(self, effects: np.ndarray, centred: bool = True) -> np.ndarray:
        """From flat draws of the clusters' effects to each subject's, (draw, subject, any). A new cluster has zero.

        Both then lose the fitted clusters' mean, as in the model.
        """
        by_cluster = effects.reshape(len(effects), self.problem.n_clusters, -1)
        own = np.pad(by_cluster, ((0, 0), (0, 1), (0, 0)))[:, self.problem.cluster]
        return own - centred * by_cluster.mean(axis=1, keepdims=True)

    @cached_property
    def _shifts(self) -> np.ndarray | None:
        return self._of_clusters(self.draws.cluster_shifts) if self.problem.n_clusters else None

    @cached_property
    def _prior(self) -> ScorePrior:
        d, problem, precision = self.draws, self.problem, self.draws.precision
        if (problem.cluster < 0).any():
            identity = np.eye(d.loadings.shape[2])
            precision = np.tile(identity, (len(d), 1, 1, 1)) if precision is None else precision
            wider = np.linalg.inv(precision) + identity * d.cluster_shift_scale[:, None, None] ** 2
            precision = np.concatenate([precision, np.linalg.inv(wider)], axis=1)
        mean = problem.covariates @ d.shift + (0 if self._shifts is None else self._shifts)
        return ScorePrior(mean, d.shift, precision, problem.stratum)

    def _given(self, weights: np.ndarray | None = None, values: np.ndarray | None = None) -> Conditional:
        d, gaps, noise = self.draws, self.problem.gaps, np.tile(self.draws.noise_by_group, (1, 2, 1))
        given = self.problem.blocks.condition(
            d.loadings, d.mean, noise, d.shift, weights, values, self._prior.precision, self._shifts
        )
        return gaps.condition(given, self._prior, d.of_covariates) if gaps else given

    def curves(self, scores: np.ndarray) -> np.ndarray:
        """Curve coefficients, (draw, subject, row)."""
        return self.draws.mean[:, None] + scores[..., : self.draws.loadings.shape[2]] @ self.draws.loadings.mT

    def covariates(self, scores: np.ndarray) -> np.ndarray:
        """Completed and standardised, (draw, subject, covariate)."""
        values = np.tile(self.problem.covariates, (len(scores), 1, 1))
        if gaps := self.problem.gaps:
            values[..., gaps.columns] += scores[..., self.draws.loadings.shape[2] :]
        return values

    def residuals(self, scores: np.ndarray) -> np.ndarray:
        """Of the recorded values, in units of the noise scale, (draw, visit)."""
        return (self.problem.value - self.problem.at_visits(self.curves(scores))) / self.noise_sd

    @property
    def noise_sd(self) -> np.ndarray:
        """(draw, visit)."""
        return self.draws.noise_by_group[:, self.problem.group[self.problem.subject], self.problem.curve]

    def _uncensored(self, residuals: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With a draw of the true residual in place of each censored one."""
        censored, residuals = np.flatnonzero(self.problem.side), residuals.copy()
        root = np.sqrt(weights[:, censored])
        residuals[:, censored] = draw_beyond(residuals[:, censored] * root, self.problem.side[censored], rng) / root
        return residuals

    def draw_residuals(self, rng: np.random.Generator) -> np.ndarray:
        """Those of the true values, under Gaussian noise, (draw, visit)."""
        return self._uncensored(residuals := self.residuals(self.draw(rng)), np.ones(residuals.shape), rng)

    def gibbs(self, rng: np.random.Generator, with_outcome: bool) -> Iterator[Sweep]:
        """Successive draws of the visits' latent parts."""
        problem, df = self.problem, self.noise_df
        values = np.tile(problem.value, (len(self.draws), 1))
        weights = np.ones(values.shape) if df is None else 9 / np.maximum(values**2, 9)
        for sweep in count():
            blur = _BLURS[sweep] * (problem.side != 0) if sweep < len(_BLURS) else 0
            blurred = weights / (1 + weights * (blur / self.noise_sd) ** 2)
            given = self._given(blurred, values)
            if sweep >= _BURN_IN:
                yield Sweep(given, weights, values)
            recorded = self.residuals(self.draw_from(given, rng, with_outcome))
            residuals = self._uncensored(recorded, blurred, rng)
            values = problem.value + (residuals - recorded) * self.noise_sd
            if df is not None:
                squares = residuals**2 * (blurred / weights)
                weights = 2 * rng.standard_gamma((df + 1) / 2, squares.shape) / (df + squares)

    def _conditional(self, rng: np.random.Generator, with_outcome: bool) -> Conditional:
        return self._given() if self.is_exact else next(self.gibbs(rng, with_outcome)).given

    def given_visits(self, rng: np.random.Generator) -> Conditional:
        return self._conditional(rng, with_outcome=False)

    def draw(self, rng: np.random.Generator, with_outcome: bool = True) -> np.ndarray:
        return self.draw_from(self._conditional(rng, with_outcome), rng, with_outcome)

    def draw_unseen(self, rng: np.random.Generator) -> np.ndarray:
        """Those of new subjects with the same covariates."""
        if gaps := self.problem.gaps:
            return gaps.draw_unseen(self._prior, self.draws.of_covariates, rng)
        return self._prior.unseen().draw(rng)

    def draw_from_outcome(self, rng: np.random.Generator) -> np.ndarray:
        """Given the covariates and the outcome, but no visit."""
        return self.draw_from(self._given(np.zeros((len(self.draws), len(self.problem.value)))), rng, with_outcome=True)

    def _slopes(self, subjects: np.ndarray | slice) -> np.ndarray:
        """Of the `rows`, (draw, subject or 1, row, score)."""
        d, problem = self.draws, self.problem
        slopes = d.slopes.reshape(len(d), problem.n_groups, problem.n_predictors, -1)
        bending = np.repeat((problem.bend_rows @ d.loadings)[:, None], problem.n_groups, axis=1)
        slopes = np.concatenate([slopes, bending], axis=2)
        if problem.gaps:
            effects = np.pad(d.linear[..., 1 + problem.gaps.columns], ((0, 0), (0, len(problem.bent)), (0, 0)))
            slopes = np.concatenate([slopes, np.repeat(effects[:, None], problem.n_groups, axis=1)], axis=3)
        return slopes[:, problem.group[subjects]] if problem.n_groups > 1 else slopes

    @cached_property
    def _fixed(self) -> np.ndarray:
        """What the scores leave of the linear predictors, (draw, subject, predictor)."""
        problem = self.problem
        fixed = problem.design @ self.draws.linear.mT + problem.offset[:, None]
        if problem.n_clusters:
            fixed += self._of_clusters(self.draws.cluster_intercepts, centred=not problem.matched)
        return fixed

    def _rows(self, scores: np.ndarray, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The linear predictors, without any bends; and then the quantities that they bend in. (draw, subject, row)."""
        d, problem = self.draws, self.problem
        bending = np.repeat((d.mean @ problem.bend_rows.T)[:, None], problem.n_subjects, axis=1)
        fixed = np.concatenate([self._fixed, bending], axis=2)
        return fixed[:, subjects] + np.einsum("snqj,snj->snq", self._slopes(subjects), scores)

    def _bends(self, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each subject's coefficients, (draw, subject, effect, function)."""
        shape = len(self.draws), self.problem.n_groups, len(self.problem.bent), -1
        return self.draws.bend_coefficients.reshape(shape)[:, self.problem.group[subjects]]

    def predictor(self, scores: np.ndarray) -> np.ndarray:
        """Linear predictors with any exposure and bends, (draw, subject, predictor)."""
        return bent(self._rows(scores), self._bends()) if self.problem.bent else self._rows(scores)

    def _root(self, given: Conditional, further: np.ndarray, subjects: np.ndarray | slice = slice(None)) -> np.ndarray:
        """R (draw, subject, row, any), where R R' is the covariance of the `_rows`.

        `further` (draw, subject or 1, any) are the sds of what else is added to the first row.
        """
        root = np.einsum("snqj,snjk->snqk", self._slopes(subjects), given.root)
        more = np.zeros((*root.shape[:3], further.shape[2]))
        more[:, :, 0] = further
        return np.concatenate([root, more], axis=3)

    def _new_intercepts(self, given: Conditional) -> tuple[np.ndarray, np.ndarray]:
        """What a new cluster adds to eta, given a subject's visits: its mean (draw, subject), and its root (draw,
        subject, any), whose last entry is for a normal of its own.

        Scores z, with the prior precision P, say that their cluster's shift, of covariance S, is about S P (z - prior).
        """
        d, prior, problem = self.draws, self._prior, self.problem
        assert prior.precision is not None
        covariance = d.intercept_slopes * d.cluster_shift_scale**2
        slopes = np.einsum("sgjk,sk->sgj", prior.precision, covariance)[:, prior.stratum]
        variance = d.cluster_scale**2 + np.einsum("snj,sj->sn", d.intercept_slopes[:, None] - slopes, covariance)
        mean = ((d.intercept_slopes[:, None] * self._shifts) - slopes * prior.mean).sum(axis=2)
        if problem.gaps:
            slopes = np.concatenate([slopes, -slopes @ d.shift[:, problem.gaps.columns].mT], axis=2)
        root = np.concatenate([np.einsum("snj,snjk->snk", slopes, given.root), np.sqrt(variance)[..., None]], axis=2)
        is_new = problem.cluster < 0
        return is_new * (mean + (slopes * given.mean).sum(axis=2)), is_new[:, None] * root

    def predictor_samples(self, given: Conditional, normals: Callable[[int], np.ndarray]) -> np.ndarray:
        """(draw, sample, subject, predictor), without any residual. `normals` gives (draw, sample, dimension)."""
        mean, root = self._rows(given.mean), self._root(given, 0 * self.draws.cluster_scale[:, None])
        if self.draws.cluster_scale.size and (self.problem.cluster < 0).any():
            for part, added in zip((mean, root), self._new_intercepts(given), strict=True):
                part[:, :, self._intercept_rows] += added[:, :, None]
        if root.shape[2] == 1:
            root = np.linalg.norm(root, axis=3, keepdims=True)
        rows = mean[:, None] + np.einsum("snqj,srj->srnq", root, normals(root.shape[3]))
        return bent(rows, self._bends()[:, None]) if self.problem.bent else rows

    def draw_predictor(self, scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`predictor`, with a new draw of any residual."""
        sd = self.draws.residual_sd
        return self.predictor(scores) + rng.standard_normal((*scores.shape[:2], sd.shape[1])) @ sd[..., None]

    def _log_outcome_at(self, split: Split, points: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """(draw, subject, point)."""
        eta, count = split.eta(points), points.shape[-2]
        root = np.repeat(np.linalg.norm(split.rest, axis=3, keepdims=True), count, axis=1)
        own = self.problem.outcomes(np.repeat(subjects, count)), self.draws.of_family
        return self.problem.term.log_outcome(*own, eta.reshape(len(eta), -1, 1), root).reshape(eta.shape[:3])

    def log_outcome(self, given: Conditional) -> np.ndarray:
        """log p(outcome | visits), for each row of `given`."""
        problem, subjects = self.problem, self.problem.case_subjects
        rows, root = self._rows(given.mean, subjects), self._root(given, self.draws.residual_sd[:, None], subjects)
        if not problem.bent:
            return problem.term.log_outcome(problem.outcomes(subjects), self.draws.of_family, rows, root)
        rule, split = normal_rule(len(problem.bent), 2), Split.of(rows, root, self._bends(subjects))
        return special.logsumexp(self._log_outcome_at(split, rule[:-1].T, subjects) + rule[-1], axis=2)

    def _given_outcome(self, u: np.ndarray, given: Conditional, known: np.ndarray, rng: np.random.Generator) -> Any:
        """From standard normals of these subjects to draws. Any quantities that eta bends in are picked first."""
        problem, own = self.problem, (self.problem.outcomes(known), self.draws.of_family)
        rows, root = self._rows(given.mean)[:, known], self._root(given, self.draws.residual_sd[:, None])[:, known]
        if not problem.bent:
            return problem.term.condition_normals(u, *own, rows, root, rng)
        points, log_weights = (split := Split.of(rows, root, self._bends(known))).candidates(rng)
        keys = log_weights + self._log_outcome_at(split, points, known) + rng.gumbel(size=log_weights.shape)
        point = np.take_along_axis(points, np.nan_to_num(keys, nan=-np.inf).argmax(axis=2)[..., None, None], axis=2)
        return split.joined(point, problem.term.condition_normals(u, *own, split.eta(point)[:, :, 0], split.rest, rng))

    def draw_from(self, given: Conditional, rng: np.random.Generator, with_outcome: bool) -> np.ndarray:
        """With z = mean + root u, the term draws u, and the normal behind any residual, given the outcome."""
        if gaps := self.problem.gaps:
            given = given.at(gaps.pick(given.log_density + (self.log_outcome(given) if with_outcome else 0), rng))
        size, known = given.root.shape[3], np.flatnonzero(~np.isnan(self.problem.y))
        u = rng.standard_normal((*given.root.shape[:2], size + self.draws.residual_sd.shape[1]))
        if with_outcome and len(known):
            u[:, known] = self._given_outcome(u[:, known], given, known, rng)
        return given.mean + np.einsum("snjk,snk->snj", given.root, u[..., :size])
