"""The estimators that are blind to the outcome, where events happen during the visits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from misfit_bayes.curves.gaussian import Conditional
from misfit_bayes.curves.past import carried_forward, past_visits
from misfit_bayes.data.history import History
from misfit_bayes.display import counted, format_number
from misfit_bayes.numerics.history import SCALES
from misfit_bayes.pooling.history import HistoryImputations
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.regression.episodes import EpisodeRegression, Pieces
from misfit_bayes.two_stage.first_stage import FirstStage
from misfit_bayes.two_stage.limits import with_expected_values
from misfit_bayes.two_stage.models import Grouped, Models

_ROUNDS = 2  # Of the allowance for the unseen part of the curves, which depends on the hazard ratios.


def _allowance(
    given: Conditional, rows: np.ndarray, slopes: np.ndarray, exposure: np.ndarray, fitted: np.ndarray
) -> np.ndarray:
    """What to add to the predicted terms in the last of these pieces, for their hazard to be the expected hazard.

    The mean of exp(eta) is exp(mean + variance / 2). And those who have come through the earlier pieces tend to have
    had a lower hazard than their visits showed; the size of that selection is taken as for a gamma frailty.

    `rows` (piece, term, coefficient) give the terms, and `slopes` (cause, term) their effects. In the earlier pieces,
    a fit expected `exposure` events where the curves' part of eta was `fitted`; both are (subject, cause, piece).
    The result is (cause, subject, term).
    """
    n, size = len(given.mean), rows.shape[1]
    to_eta = np.einsum("cj,pjk->cpk", slopes, rows[:-1]).reshape(-1, rows.shape[2])
    covariance = given.covariance(np.vstack([rows[-1], to_eta]).T)
    of_terms, shared, of_eta = covariance[:, :size, :size], covariance[:, :size, size:], covariance[:, size:, size:]
    excess = given.mean @ to_eta.T + np.einsum("nss->ns", of_eta) / 2 - fitted.reshape(n, -1)
    hazards = exposure.reshape(n, -1) * np.exp(np.minimum(excess, 50))
    frailty = np.einsum("ns,nst,nt->n", hazards, of_eta, hazards) / (hazards.sum(axis=1) + 1e-300) + 1e-12
    selection = np.einsum("njs,ns->nj", shared, hazards) * (np.log1p(frailty) / frailty)[:, None]
    return np.einsum("njk,ck->cnj", of_terms, slopes) / 2 - selection


@dataclass(frozen=True, eq=False)
class _Calibration:
    """`past` has the visits before each piece, and `rows` (piece, curve * kind, coefficient) give its terms."""

    first: FirstStage
    regression: EpisodeRegression
    past: list[Grouped]
    rows: np.ndarray

    def predicted(self, models: Models, m: int) -> np.ndarray:
        """The terms with imputation m of the covariates, (cause, episode, curve * kind)."""
        design, period = self.first.design(m), self.regression.episodes.period
        each = [models.means(seen, design) @ rows.T for seen, rows in zip(self.past, self.rows, strict=True)]
        terms = np.stack(each, axis=1).reshape(-1, self.rows.shape[1])[period]
        return np.broadcast_to(terms, (len(self.regression.by_cause), *terms.shape))

    def allowance(self, terms: np.ndarray) -> np.ndarray:
        """`_allowance` in every episode, by a Cox model on these terms, and in their shape."""
        data, response, period = self.first.completed(0), self.first.response, self.regression.episodes.period
        fit, (n_causes, _, size), group = self.regression.fit(data, terms), terms.shape, response.group_of(data)
        slopes = fit.coefficients[:, data.covariates.shape[1] :].reshape(n_causes, -1, size)
        by_period: np.ndarray = np.zeros((2, n_causes, data.n_subjects * len(self.past)))
        by_period[0][:, period] = self.regression.expected_events(data, terms, fit)
        by_period[1][:, period] = (slopes[:, group[self.regression.episodes.subject]] * terms).sum(axis=2)
        by_period = by_period.reshape(2, n_causes, data.n_subjects, -1).swapaxes(1, 2)
        found = np.zeros((n_causes, data.n_subjects, len(self.past), size))
        for piece, seen in enumerate(self.past if not fit.separated[-size:].any() else []):
            for who, given in self.first.estimate.given(seen, self.first.design(0)):
                exposure, fitted = by_period[:, who, :, :piece]
                own = slopes[:, group[who[0]]]
                found[:, who, piece] = _allowance(given, self.rows[: piece + 1], own, exposure, fitted)
        return found.reshape(n_causes, -1, size)[:, period]


def from_past_visits(source: Imputations, first: FirstStage) -> HistoryImputations:
    """Regression calibration: in each piece of follow-up, the curves that the visits before it predict.

    A weight on lag gets the one scale that fits best. With bootstrapped models, the terms allow for the unseen part of
    the curves. That allowance is approximate, so the errors count it as in doubt by its own size.
    """
    data, response, history = source.data, source.response, source.response.history
    assert history
    pieces = Pieces.of(data, response)
    regression = EpisodeRegression(data, response, pieces.episodes(data, response.y))
    past = [with_expected_values(seen, first.estimate, first.design(0)) for seen in past_visits(data, pieces)]
    by_scale = np.einsum("cd,kspf->spckdf", np.eye(data.n_curves), history.rows(source.basis, pieces.middles))
    by_scale = by_scale.reshape(len(by_scale), len(past), history.used.size, -1)
    each, notes = [_Calibration(first, regression, past, rows) for rows in by_scale], list(source.notes)
    best = 0
    if history.is_learnt:
        fits = [regression.log_likelihood(first.completed(0), own.predicted(first.estimate, 0)) for own in each]
        best = int(np.argmax(fits))
        scale = format_number(SCALES[best] * history.window * np.ptp(data.domain))
        notes.append(f"The weight on lag falls by a factor of e in {scale}, which fits best, and is taken as known.")
    calibration = each[best]
    predicted = calibration.predicted(first.estimate, 0)
    allowance = np.zeros(predicted.shape)
    for _ in range(_ROUNDS if first.bootstrapped else 0):
        allowance = calibration.allowance(predicted + allowance)

    def errors() -> Iterator[np.ndarray]:
        for index, models in enumerate(first.bootstrapped):
            yield calibration.predicted(models, 0) - predicted + (-1) ** index * allowance

    source = replace(
        source,
        source="curves predicted from the earlier visits (two-stage)",
        notes=tuple(notes),
        model_errors=errors if first.bootstrapped else None,
    )

    def read(_: Imputations, m: int) -> np.ndarray:
        return (calibration.predicted(first.estimate, m) if m else predicted) + allowance

    return HistoryImputations(**vars(source), episodes=regression.episodes, read=read)


def last_values(source: HistoryImputations) -> HistoryImputations:
    """The same subjects, with each curve's last measured value in place of its history."""
    data, response = source.data, source.response
    assert response.history
    episodes, values = carried_forward(data, response.y)
    history = History(("value",), response.history.used.any(axis=1, keepdims=True), 1.0)
    lost = np.count_nonzero(response.y > 0) - np.count_nonzero(episodes.y)
    return replace(
        source,
        response=replace(response, history=history),
        source="the last value, carried forward",
        notes=(f"{counted(lost, 'event')} came before a value of every curve, and can't be used.",) * bool(lost),
        model_errors=None,
        episodes=episodes,
        read=lambda *_: np.broadcast_to(values, (response.n_predictors, *values.shape)),
    )
