"""Score tests of what a hazard that follows the curves assumes.

A subject's score for a further term is the posterior mean of that term's sum of martingale residuals. Its variance is
taken from the spread between subjects, after the scores of the fitted terms are regressed out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.data.covariates import columns_of, enters_plainly, variables
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.joint.verdicts import Factor, Row, Terms, factors, judged, straight_covariate_advice
from misfit_bayes.parallel import one_blas_thread, stream
from misfit_bayes.standard.history import shares_of
from misfit_bayes.terms.history import Record, exposures

_DRAWS = 24
_BASELINE = 3  # Powers of time, which stand for the baseline hazard and lead the fitted scores.


def _standard(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(cause, subject, piece, column): centred among those at risk in each piece, and of unit spread."""
    centred = (
        columns - np.einsum("qnpk,qnp->qpk", columns, weight / (weight.sum(axis=1, keepdims=True) + 1e-300))[:, None]
    )
    return centred / np.sqrt(np.einsum("qnpk,qnp->k", centred**2, weight) / weight.sum() + 1e-300)


def _t(scores: np.ndarray) -> np.ndarray:
    """From (cause, subject, column)."""
    return scores.sum(axis=1) / np.sqrt((scores**2).sum(axis=1) + 1e-300)


@dataclass(frozen=True, eq=False)
class Scored:
    """Each subject's scores, (cause, subject, column). Those of `trend` and `bend` are for each of `names`.

    Those `by_level` are for each of `factors(fit)`: of the curves' terms within each level past the first, and then
    within the others.
    """

    fit: Posterior
    names: list[str]
    fitted: np.ndarray
    trend: np.ndarray
    bend: np.ndarray
    by_level: list[np.ndarray]

    @classmethod
    @one_blas_thread()
    def of(cls, fit: Posterior, seed: int) -> "Scored":
        problem, history, rng = fit.problem, fit.response.history, stream(seed)
        levels = [np.hstack([each.members[:, 1:], each.others]) for each in factors(fit)]
        sums = [0.0] * (3 + len(levels))
        assert history
        record, members = Record.of(problem), np.eye(problem.n_groups)[problem.group]

        def by_cause(steps: np.ndarray) -> np.ndarray:
            return steps.reshape(problem.n_subjects, problem.n_causes, -1).swapaxes(0, 1)

        entered = exposures(problem.outcome_scaling, problem.entry)
        exposure, event = by_cause(np.maximum(record.survived - entered, 0) + record.last / 2), by_cause(record.event)
        events = event.sum(axis=1, keepdims=True)
        time = ((events.cumsum(axis=2) - events / 2) / events.sum(axis=2, keepdims=True) - 0.5)[..., None]
        for index in range(len(draws := fit.draws.thin(_DRAWS))):
            scores = fit.scores(draws[index : index + 1])
            z = scores.draw(rng)
            weight = exposure * np.exp(np.minimum(by_cause(scores.predictor(z)[0]), 100))
            curves = (scores.curves(z)[0] + problem.standard_trend).reshape(problem.n_subjects, problem.n_curves, -1)
            terms = history.terms(curves, problem.history_rows, shares_of(scores.draws)[0], problem.group, len(event))
            terms, covariates = terms[..., history.used.ravel()], scores.covariates(z)[0, :, None]
            columns = np.concatenate([terms, np.broadcast_to(covariates, (*weight.shape, covariates.shape[2]))], axis=3)
            columns, raw = (
                _standard(columns, weight),
                (columns - columns.mean(axis=(0, 1, 2))) / columns.std(axis=(0, 1, 2)),
            )
            parts = np.broadcast_to(time ** np.arange(_BASELINE), (*weight.shape, _BASELINE)), columns, columns * time
            baseline, linear, trend, bend = (
                np.einsum("qnp,qnpk->qnk", event - weight, each)
                for each in (*parts, _standard(np.hypot(1, raw), weight))
            )
            by_group = [own[:, None] * linear[..., : terms.shape[3]] for own in members.T[1:]]
            found = [np.concatenate([baseline, linear, *by_group], axis=2), trend, bend]
            for own in levels:
                within = (own[:, None, :, None] * columns[..., None, : terms.shape[3]]).reshape(*weight.shape, -1)
                found.append(np.einsum("qnp,qnpk->qnk", event - weight, _standard(within, weight)))
            sums = [total + each for total, each in zip(sums, found, strict=True)]
        kinds = [kind.replace("weighted", "weighted average") for kind in history.kinds]
        every = (f"the {kind} of {curve}" for curve in fit.data.schema.curves for kind in kinds)
        names = compress(every, history.used.ravel())
        fitted, trend, bend, *by_level = map(np.asarray, sums)
        return cls(fit, [*names, *fit.data.covariate_names], fitted, trend, bend, by_level)

    def _beyond(self, scores: np.ndarray, further: Terms) -> np.ndarray:
        """What is left of the scores, as if the `further` scores' terms had been fitted too."""
        fitted = np.concatenate([self.fitted, *further], axis=2)
        return scores - fitted @ (np.linalg.pinv(fitted, rtol=1e-8) @ scores)

    def _z(self, scores: np.ndarray, *further: np.ndarray) -> np.ndarray:
        """(cause, column). The variance has about as many degrees of freedom as the cause has events."""
        t = _t(self._beyond(scores, [*further]))
        events = (self.fit.problem.y[:, None] == 1 + np.arange(len(t))).sum(axis=0)
        tail = special.stdtr(np.maximum(events - self.fitted.shape[2], 1)[:, None], -np.abs(t))
        return -np.sign(t) * special.ndtri(tail)

    def _pvalues(self, scores: np.ndarray, further: Terms) -> list[float]:
        return (2 * special.ndtr(-np.abs(self._z(scores, *further)))).ravel().tolist()

    def _linearity(self, name: str, column: int, advice: str) -> Row:
        scores = self.bend[..., [column]]
        return Row.of(f"linear in {name}", partial(self._pvalues, scores), advice, lambda: [scores])

    def _sameness(self, factor: Factor, scores: np.ndarray, names: list[str]) -> Row:
        tested, others = np.split(scores, [-len(names)], axis=2)
        # Each column is scaled to the information of its term among all subjects. A variance below that is chance.
        expected = np.tile(
            (self.fitted[..., _BASELINE:][..., : len(names)] ** 2).sum(axis=1), factor.members.shape[1] - 1
        )
        shrinkage = np.sqrt(np.minimum((tested**2).sum(axis=1) / expected, 1))

        def test(further: Terms) -> list[float]:
            """In a small level a few subjects make up the variance, so it has only so many degrees of freedom."""
            own = self._beyond(tested, [others, *further])
            df = np.maximum((own**2).sum(axis=1) ** 2 / ((own**4).sum(axis=1) + 1e-300), 1)
            return (2 * special.stdtr(df, -np.abs(_t(own)) * shrinkage)).ravel().tolist()

        worst = names[int(np.argmin(test([]))) % len(names)]
        return Row.of(factor.assumption, test, factor.advice(worst), lambda: [scores])

    def trends(self) -> pd.DataFrame:
        z, categories, edge = self._z(self.trend), self.fit.response.categories, special.ndtri(0.975)
        table = pd.DataFrame({"term": self.names * len(z), "statistic": z.ravel(), "lower": -edge, "upper": edge})
        if categories:
            table.insert(0, "category", np.repeat(categories, len(self.names)))
        return table.assign(pvalue=2 * special.ndtr(-np.abs(z.ravel())))

    def _rows(self) -> Iterator[Row]:
        data = self.fit.data
        terms = self.names[: len(self.names) - len(data.covariate_names)]
        for each in variables(data):
            if not len(each.options) and enters_plainly(data, each):
                column = len(terms) + columns_of(data, each)[0]
                yield self._linearity(each.name, column, straight_covariate_advice(each.name))
        if terms:
            yield from (self._sameness(*each, terms) for each in zip(factors(self.fit), self.by_level, strict=True))
        for column, name in enumerate(terms):
            advice = (
                f"The log hazard is not a straight line in {name}. Try a transform of the curve, such as its log; or "
                "a landmark, with nonlinear."
            )
            yield self._linearity(name, column, advice)
        if len(trends := self.trends()):
            advice = (
                f"The effect of {trends['term'].iloc[trends['pvalue'].argmin()]} changes over follow-up, so its hazard "
                "ratio is an average. Try another history, or fit early and late follow-up apart, by domain and entry."
            )
            yield Row.of("proportional hazards", partial(self._pvalues, self.trend), advice)

    def assumptions(self) -> pd.DataFrame:
        return judged(list(self._rows()))
