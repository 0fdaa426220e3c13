"""The estimators that are blind to the outcome, where events happen during the visits."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from misfit_bayes.curves.past import carried_forward, predicted_from_past
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import History
from misfit_bayes.display import counted, format_number
from misfit_bayes.numerics.history import SCALES
from misfit_bayes.pooling.history import HistoryImputations
from misfit_bayes.pooling.imputations import Imputations
from misfit_bayes.regression.episodes import EpisodeRegression, Pieces


def from_past_visits(source: Imputations, predict: Callable[[int, Curves], np.ndarray]) -> HistoryImputations:
    """Regression calibration: in each piece of follow-up, the curves that the visits before it predict.

    `predict` gives the curves for an imputation of the covariates and some of the visits. A weight on lag gets the
    one scale that fits best.
    """
    data, response, history = source.data, source.response, source.response.history
    assert history
    pieces = Pieces.of(data, response)
    episodes, rows = pieces.episodes(data, response.y), history.rows(source.basis, pieces.middles)
    predicted = lru_cache(maxsize=1)(lambda m: predicted_from_past(partial(predict, m), data, pieces))

    def terms(m: int, scale: int) -> np.ndarray:
        found = np.einsum("npcf,kpf->npck", predicted(m), rows[:, scale]).reshape(-1, history.used.size)[
            episodes.period
        ]
        return np.broadcast_to(found, (response.n_predictors, *found.shape))

    best, notes = 0, list(source.notes)
    if history.is_learnt:
        regression = EpisodeRegression(data, response, episodes)
        best = int(np.argmax([regression.log_likelihood(source.completed(0), terms(0, k)) for k in range(len(SCALES))]))
        scale = format_number(SCALES[best] * history.window * np.ptp(data.domain))
        notes.append(f"The weight on lag falls by a factor of e in {scale}, which fits best, and is taken as known.")
    source = replace(source, source="curves predicted from the earlier visits (two-stage)", notes=tuple(notes))
    return HistoryImputations(**vars(source), episodes=episodes, read=lambda _, m: terms(m, best))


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
        episodes=episodes,
        read=lambda *_: np.broadcast_to(values, (response.n_predictors, *values.shape)),
    )
