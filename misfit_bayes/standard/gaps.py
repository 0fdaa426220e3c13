"""Missing covariates: their model, and how they are integrated out with the scores.

The covariates that anyone lacks are regressed in turn on the complete ones and on those before them: first those with
levels, by multinomial logits, and then amounts, with normal errors. A missing amount is then one more normal score. A
subject who lacks levels is a mixture over "cases", one for each combination of them. So is one who lacks an amount
that is skewed, or that a formula turns into several columns or multiplies: its levels are those of `data.bins`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.data.bins import medians, most_cases
from misfit_bayes.data.covariates import Variable, columns_of, encoded, is_amount, variables
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.table import listing
from misfit_bayes.errors import InputError
from misfit_bayes.kernel.blocks import Conditional
from misfit_bayes.standard.scaling import Scaling


class CovariateDraws(NamedTuple):
    """Draws of the model's free slopes, (draw, slope), and of each amount's residual sd, (draw, amount)."""

    slopes: np.ndarray
    sd: np.ndarray


class ScorePrior(NamedTuple):
    """The scores before any visit. `mean` (draw, subject, score) has zero for missing covariates, whose effect is
    `shift`. `precision` (draw, stratum, score, score) is None for the identity, and `stratum` is each subject's."""

    mean: np.ndarray
    shift: np.ndarray
    precision: np.ndarray | None
    stratum: np.ndarray

    def unseen(self) -> Conditional:
        size = self.mean.shape[2]
        root = (
            np.eye(size)
            if self.precision is None
            else np.linalg.cholesky(np.linalg.inv(self.precision))[:, self.stratum]
        )
        return Conditional(self.mean, np.broadcast_to(root, (*self.mean.shape, size)), np.zeros(self.mean.shape[:2]))


class Levelled(NamedTuple):
    """A variable that is summed over: its `options` among the sources, each subject's `level` among those, and the
    encoded covariates that depend on it."""

    variable: Variable
    level: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, data: Curves, variable: Variable, sources: np.ndarray) -> "Levelled":
        values = sources[:, variable.columns[0]]
        if not len(variable.options):
            variable = variable._replace(options=medians(values)[:, None])
        return cls(variable, np.where(np.isnan(values), -1, variable.level_of(sources)), columns_of(data, variable))

    @property
    def n_levels(self) -> int:
        return len(self.variable.options)


def _cases(with_levels: list[Levelled], sources: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each case's subject, its sources, and whether it has each level past the first."""
    choices = [np.where(each.level < 0, each.n_levels, 1.0) for each in with_levels]
    if (total := np.prod(choices, axis=0).sum()) > most_cases(len(sources)):
        raise InputError(
            f"The blanks in {listing([each.variable.name for each in with_levels])} can be filled in {total:,.0f} "
            "ways, too many to sum over. Merge levels, or leave out the covariate or the subjects with the most blanks."
        )
    subject, chosen = np.arange(len(sources)), np.zeros((len(sources), 0))
    for each in with_levels:
        copies = np.where(each.level[subject] < 0, each.n_levels, 1)
        subject, sources, chosen = (np.repeat(part, copies, axis=0) for part in (subject, sources, chosen))
        level = each.level[subject]
        blank = level < 0
        level[blank] = np.arange(blank.sum()) % each.n_levels
        sources[np.ix_(blank, each.variable.columns)] = each.variable.options[level[blank]]
        chosen = np.hstack([chosen, level[:, None] == np.arange(1, each.n_levels)])
    return subject, sources, chosen


@dataclass(frozen=True, eq=False)
class Gaps:
    """`covariates` (subject, column) are standardised, with NaN where one is missing. `amounts` are columns of those.

    Each case has its `subject`; its covariates, `filled`, in which only amounts are still missing; those as the user's
    `sources`; and whether it has each level past the first, `chosen` (case, logit).
    """

    covariates: np.ndarray
    with_levels: tuple[Levelled, ...]
    amounts: np.ndarray
    amount_sources: np.ndarray
    subject: np.ndarray
    filled: np.ndarray
    sources: np.ndarray
    chosen: np.ndarray

    @classmethod
    def of(cls, data: Curves, order: np.ndarray, scaling: Scaling) -> "Gaps":
        """For the subjects in this order."""
        sources, with_levels, amounts = data.plain.covariates[order], [], []
        bins = dict(scaling.covariate_bins)
        for each in variables(data):
            if not np.isnan(sources[:, each.columns[0]]).any():
                continue
            if each.name in bins:
                with_levels.append(
                    Levelled.of(data, each._replace(options=np.array(bins[each.name])[:, None]), sources)
                )
            elif not is_amount(data, each):
                with_levels.append(Levelled.of(data, each, sources))
            else:
                amounts.append((columns_of(data, each)[0], each.columns[0]))
        subject, sources, chosen = _cases(with_levels, sources)
        covariates, filled = map(scaling.standard_covariates, (data.covariates[order], encoded(data, sources)))
        columns, among_sources = np.array(amounts, dtype=np.int64).reshape(-1, 2).T
        return cls(covariates, tuple(with_levels), columns, among_sources, subject, filled, sources, chosen)

    @cached_property
    def first(self) -> np.ndarray:
        """Each subject's first case."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def columns(self) -> np.ndarray:
        """Those that anyone lacks, with the amounts last."""
        return pd.unique(np.concatenate([*(each.columns for each in self.with_levels), self.amounts]))

    @cached_property
    def free(self) -> np.ndarray:
        """Which of an intercept and all columns predict each logit, and then each amount; (1 + column, modelled)."""
        turn, sizes = np.full(1 + self.covariates.shape[1], -1), [each.n_levels - 1 for each in self.with_levels]
        for number, columns in enumerate([*(each.columns for each in self.with_levels), *self.amounts]):
            turn[1 + columns] = number
        return turn[:, None] < np.repeat(np.arange(len(sizes) + len(self.amounts)), sizes + [1] * len(self.amounts))

    @cached_property
    def owners(self) -> np.ndarray:
        """Which variable each logit belongs to, (variable, logit)."""
        return np.repeat(np.eye(len(self.with_levels)), [each.n_levels - 1 for each in self.with_levels], axis=1)

    def completed(self, covariates: np.ndarray, scaling: Scaling) -> np.ndarray:
        """The sources, in the user's units, behind a draw of all subjects' covariates."""
        distances = np.nansum((covariates[self.subject] - self.filled) ** 2, axis=1)
        sources = self.sources[self._best(-distances[None])[0]]
        amounts = (scaling.covariate_centre + scaling.covariate_scale * covariates)[:, self.amounts]
        for drawn, source in zip(amounts.T, self.amount_sources, strict=True):
            blank, values = np.isnan(sources[:, source]), drawn
            known, first = np.unique(drawn[~blank], return_index=True)
            if not np.allclose(known, own := sources[~blank, source][first]):
                values = np.interp(drawn, known, own)  # Undoes a transform, within the values that it is known to take.
            sources[blank, source] = values[blank]
        return sources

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

    def condition(self, given: Conditional, prior: ScorePrior, model: CovariateDraws) -> Conditional:
        """From each subject's scores given the visits, with zero for missing covariates, to each case's.

        The result is for the scores and then what is added to each of `columns`. Its log density is that of the visits
        and the case's known covariates. Adding d to the scores' prior mean adds C Q d to their mean, for their
        covariance C and prior precision Q, and d'Q (mean - prior - (d - C Q d) / 2) to the visits' log density.
        """
        (mean, root, log_density), shift = (part[:, self.subject] for part in given), prior.shift
        added, covariance = np.nan_to_num(self.filled) - np.nan_to_num(self.covariates)[self.subject], root @ root.mT
        scaling = np.eye(shift.shape[2]) if prior.precision is None else prior.precision[:, prior.stratum[self.subject]]
        pull, moved = mean - prior.mean[:, self.subject], added @ shift
        scaled = (moved[:, :, None] @ scaling)[:, :, 0]
        gained = np.einsum("snjk,snk->snj", covariance, scaled)
        log_density = log_density + (scaled * (pull - (moved - gained) / 2)).sum(axis=2)
        mean, pull = mean + gained, pull - moved + gained

        value, slope, precision = self._prior(model)
        blank = np.isnan(self.filled[:, self.amounts])
        effects = shift[:, None, self.amounts] @ scaling  # (draw, case, amount, score)
        response = covariance @ effects.mT  # (draw, case, score, amount)
        precision = precision[:, None] + effects @ (shift[:, None, self.amounts].mT - response)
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

    def _best(self, keys: np.ndarray) -> np.ndarray:
        best = keys == np.maximum.reduceat(keys, self.first, axis=1)[:, self.subject]
        return np.maximum.reduceat(best * np.arange(len(self.subject)), self.first, axis=1)

    def pick(self, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A case for each draw and subject, from weights (draw, case)."""
        return self._best(np.maximum(log_weights, -1e300) + rng.gumbel(size=log_weights.shape))

    def draw_unseen(self, prior: ScorePrior, model: CovariateDraws, rng: np.random.Generator) -> np.ndarray:
        """Scores and additions, as from `condition`, of new subjects with the same known covariates."""
        given = self.condition(prior.unseen(), prior, model)
        given = given.at(self.pick(given.log_density, rng))
        return given.draw(rng)
