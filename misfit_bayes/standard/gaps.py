"""Missing covariates: their model, and how they are integrated out with the scores.

The covariates that anyone lacks are regressed in turn on the complete ones and on those before them: first those with
levels, by multinomial logits, and then amounts, with normal errors. A missing amount is then one more normal score. A
subject who lacks levels is a mixture over "cases", one for each combination of them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from misfit_bayes.data.covariates import Variable
from misfit_bayes.data.table import listing
from misfit_bayes.errors import InputError
from misfit_bayes.kernel.blocks import Conditional

_MOST_CASES, _MOST_CASES_EACH = 20_000, 20  # The limit in all is the larger of these, with the second per subject.


class CovariateDraws(NamedTuple):
    """Draws of the model's free slopes, (draw, slope), and of each amount's residual sd, (draw, amount)."""

    slopes: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True, eq=False)
class Gaps:
    """`covariates` (subject, column) and the variables' options are standardised, with NaN where one is missing."""

    covariates: np.ndarray
    with_levels: tuple[Variable, ...]
    amounts: np.ndarray  # Their columns.

    @classmethod
    def of(cls, covariates: np.ndarray, variables: list[Variable]) -> "Gaps":
        lacking = [each for each in variables if np.isnan(covariates[:, each.columns[0]]).any()]
        with_levels = tuple(each for each in lacking if len(each.options))
        choices = [np.where(np.isnan(covariates[:, each.columns[0]]), len(each.options), 1.0) for each in with_levels]
        if (total := np.prod(choices, axis=0).sum()) > max(_MOST_CASES, _MOST_CASES_EACH * len(covariates)):
            raise InputError(
                f"The blanks in {listing([each.name for each in with_levels])} can be filled in {total:,.0f} ways, too "
                "many to sum over. Merge levels, or leave out the covariate or the subjects with the most blanks."
            )
        amounts = [each.columns[0] for each in lacking if not len(each.options)]
        return cls(covariates, with_levels, np.array(amounts, dtype=np.int64))

    @cached_property
    def _cases(self) -> tuple[np.ndarray, np.ndarray]:
        subject, filled = np.arange(len(self.covariates)), self.covariates
        for each in self.with_levels:
            blank = np.isnan(filled[:, each.columns[0]])
            copies = np.where(blank, len(each.options), 1)
            subject, filled = np.repeat(subject, copies), np.repeat(filled, copies, axis=0)
            filled[np.ix_(np.repeat(blank, copies), each.columns)] = np.tile(each.options, (blank.sum(), 1))
        return subject, filled

    @property
    def subject(self) -> np.ndarray:
        """Each case's subject, in order."""
        return self._cases[0]

    @property
    def filled(self) -> np.ndarray:
        """Each case's covariates, (case, column), in which only amounts are still missing."""
        return self._cases[1]

    @cached_property
    def first(self) -> np.ndarray:
        """Each subject's first case."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def columns(self) -> np.ndarray:
        """Those that anyone lacks, in the order in which they are modelled. Levels have one for each logit."""
        return np.concatenate([*(each.columns for each in self.with_levels), self.amounts])

    @cached_property
    def free(self) -> np.ndarray:
        """Which of an intercept and all columns predict each of `columns`, (1 + column, modelled)."""
        turn = np.full(1 + self.covariates.shape[1], -1)
        for number, columns in enumerate([*(each.columns for each in self.with_levels), *self.amounts]):
            turn[1 + columns] = number
        return turn[:, None] < turn[1 + self.columns]

    @cached_property
    def chosen(self) -> np.ndarray:
        """Whether each case has each level past the first, (case, logit)."""
        parts = [each.level_of(self.filled)[:, None] == np.arange(1, len(each.options)) for each in self.with_levels]
        return np.hstack([np.zeros((len(self.subject), 0)), *parts])

    @cached_property
    def owners(self) -> np.ndarray:
        """Which variable each logit belongs to, (variable, logit)."""
        return np.repeat(np.eye(len(self.with_levels)), [len(each.columns) for each in self.with_levels], axis=1)

    def _prior(self, model: CovariateDraws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density of each case's covariates with missing amounts at zero, (draw, case); its slope in the
        amounts, (draw, case, amount); and minus its bend, (draw, amount, amount)."""
        coefficients = np.zeros((len(model.sd), *self.free.shape))
        coefficients[:, self.free] = model.slopes
        values, n_logits = np.nan_to_num(self.filled), self.chosen.shape[1]
        predicted = coefficients[:, :1] + values @ coefficients[:, 1:]
        logits = predicted[..., :n_logits]
        value = (logits * self.chosen).sum(axis=2) - np.log1p(np.exp(logits) @ self.owners.T).sum(axis=2)
        errors = (values[:, self.amounts] - predicted[..., n_logits:]) / model.sd[:, None]
        value -= (errors**2 / 2 + np.log(np.sqrt(2 * np.pi) * model.sd[:, None])).sum(axis=2)
        by_amount = (np.eye(len(self.amounts)) - coefficients[:, 1 + self.amounts, n_logits:]) / model.sd[:, None]
        return value, -errors @ by_amount.mT, by_amount @ by_amount.mT

    def condition(self, given: Conditional, shift: np.ndarray, model: CovariateDraws) -> Conditional:
        """From each subject's scores given the visits, with zero for missing covariates, to each case's.

        The result is for the scores and then what is added to each of `columns`. Its log density is that of the visits
        and the case's known covariates. Adding d to the scores' prior mean adds C d to their mean, for their
        covariance C, and d'(mean - prior) - d'(I - C) d / 2 to the visits' log density.
        """
        mean, root, log_density = (part[:, self.subject] for part in given)
        before = np.nan_to_num(self.covariates)[self.subject]
        added, covariance = np.nan_to_num(self.filled) - before, root @ root.mT
        pull, moved = mean - before @ shift, added @ shift
        gained = np.einsum("snjk,snk->snj", covariance, moved)
        log_density = log_density + (moved * (pull - (moved - gained) / 2)).sum(axis=2)
        mean, pull = mean + gained, pull - moved + gained

        value, slope, precision = self._prior(model)
        blank = np.isnan(self.filled[:, self.amounts])
        effects = shift[:, None, self.amounts]  # (draw, 1, amount, score)
        response = covariance @ effects.mT  # (draw, case, score, amount)
        precision = precision[:, None] + effects @ (effects.mT - response)
        both = blank[:, :, None] & blank[:, None, :]
        spread = np.linalg.cholesky(np.linalg.inv(np.where(both, precision, np.eye(len(self.amounts)))))
        slope = (slope + (effects @ pull[..., None])[..., 0]) * blank
        amounts = (spread @ (spread.mT @ slope[..., None]))[..., 0]
        widths = np.log(np.einsum("snjj->snj", spread)) + blank * np.log(2 * np.pi) / 2
        value += (slope * amounts / 2 + widths).sum(axis=2)

        n_scores, n_amounts, spread = mean.shape[2], len(self.amounts), spread * both
        size = n_scores + len(self.columns)
        means, roots = np.zeros((*mean.shape[:2], size)), np.zeros((*mean.shape[:2], size, n_scores + n_amounts))
        means[..., :n_scores] = mean + (response @ amounts[..., None])[..., 0]
        means[..., n_scores:] = added[:, self.columns]
        means[..., size - n_amounts :] = amounts
        roots[..., :n_scores, :n_scores], roots[..., :n_scores, n_scores:] = root, response @ spread
        roots[..., size - n_amounts :, n_scores:] = spread
        return Conditional(means, roots, log_density + value)

    def total(self, log_values: np.ndarray) -> np.ndarray:
        """The log of each subject's sum over cases, which are in the last axis."""
        return np.logaddexp.reduceat(log_values, self.first, axis=-1)

    def pick(self, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A case for each draw and subject, from weights (draw, case)."""
        keys = np.maximum(log_weights, -1e300) + rng.gumbel(size=log_weights.shape)
        best = keys == np.maximum.reduceat(keys, self.first, axis=1)[:, self.subject]
        return np.maximum.reduceat(best * np.arange(len(self.subject)), self.first, axis=1)

    def draw_unseen(self, shift: np.ndarray, model: CovariateDraws, rng: np.random.Generator) -> np.ndarray:
        """Scores and additions, as from `condition`, of new subjects with the same known covariates."""
        mean = np.nan_to_num(self.covariates) @ shift
        root = np.broadcast_to(np.eye(shift.shape[2]), (*mean.shape, shift.shape[2]))
        given = self.condition(Conditional(mean, root, np.zeros(mean.shape[:2])), shift, model)
        given = given.at(self.pick(given.log_density, rng))
        return given.mean + np.einsum("snjk,snk->snj", given.root, rng.standard_normal(given.root[:, :, 0].shape))
