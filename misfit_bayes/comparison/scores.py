"""Scores of out-of-fold predictions. Each comes with its subjects' influence, which gives paired intervals."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response

_CHUNK = 2**22  # Pairs of subjects at a time.


class Score(NamedTuple):
    """The error of `value` is about the sum of `influence` over subjects. It is None where no interval is given."""

    value: float
    influence: np.ndarray | None = None


def censoring_weights(data: Curves, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether the event came by the horizon, and the inverse chance that this was seen. A competing event shows it."""
    from statsmodels.duration.survfunc import SurvfuncRight

    assert data.followup is not None
    time, limit = data.followup, horizon - (data.landmark or 0.0)
    event, staying = (data.outcome == 1) & (time <= limit), SurvfuncRight(time, data.outcome == 0)
    seen = np.r_[1, staying.surv_prob][np.searchsorted(staying.surv_times, np.minimum(time, limit))]
    return event * 1.0, ((data.outcome > 0) | (time >= limit)) / seen


def _mean(values: np.ndarray, weights: np.ndarray) -> Score:
    mean = np.average(values, weights=weights)
    return Score(mean, weights * (values - mean) / weights.sum())


def _auc(y: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> Score:
    """With DeLong's influence."""
    rank = np.unique(risk, return_inverse=True)[1]
    cases, controls = (np.bincount(rank, weights * each) / (weights @ each) for each in (y, 1 - y))
    beats = _mean((np.cumsum(controls) - controls / 2)[rank], weights * y)
    beaten = _mean(1 - (np.cumsum(cases) - cases / 2)[rank], weights * (1 - y))
    assert beats.influence is not None and beaten.influence is not None
    return Score(beats.value, beats.influence + beaten.influence)


def _concordance(data: Curves, event: np.ndarray, risk: np.ndarray) -> Score:
    """Harrell's C for these events. Someone with a competing event outlasts them all (Wolbers et al., 2009)."""
    assert data.followup is not None
    time, cases = np.where(data.outcome > 1, np.inf, data.followup), np.flatnonzero(event)
    right, pairs = np.zeros(len(time)), np.zeros(len(time))
    for part in np.array_split(cases, 1 + len(cases) * len(time) // _CHUNK):
        own = time[part, None]
        later = (time > own) | ((time == own) & (data.outcome == 0))
        for total, each in ((pairs, later), (right, later * (1 + np.sign(risk[part, None] - risk)) / 2)):
            total += each.sum(axis=0)
            total[part] += each.sum(axis=1)
    value = right.sum() / pairs.sum()
    return Score(value, 2 * (right - value * pairs) / pairs.sum())


def _risk_scores(y: np.ndarray, risk: np.ndarray, weights: np.ndarray, ranks: bool) -> dict[str, Score]:
    import statsmodels.api as sm

    logit, used, slope = special.logit(np.clip(risk, 1e-12, 1 - 1e-12)), weights > 0, np.nan
    if ranks:
        with warnings.catch_warnings(action="ignore"):
            line = sm.GLM(y[used], sm.add_constant(logit[used]), sm.families.Binomial(), var_weights=weights[used])
            slope = line.fit().params[-1]
    return {
        "auc": _auc(y, risk * ranks, weights),
        "brier": _mean((y - risk) ** 2, weights),
        "calibration_slope": Score(slope),
        "observed_over_expected": Score((weights @ y) / (weights @ risk)),
    }


def _average(scores: list[Score]) -> Score:
    influences = [each.influence for each in scores if each.influence is not None]
    return Score(float(np.mean([each.value for each in scores])), np.mean(influences, axis=0) if influences else None)


def score(
    data: Curves, response: Response, table: pd.DataFrame, horizon: float | None, ranks: bool = True
) -> dict[str, Score]:
    """The scores of one model's predictions.

    A model without predictors `ranks` no one. Its folds' predictions differ only by whom they left out, which would
    put its AUC below a half.
    """
    y, weights, estimate = response.y, np.ones(data.n_subjects), table["estimate"].to_numpy()
    if response.predicted_levels:
        truth, risks = np.eye(len(response.levels))[y.astype(int)], estimate.reshape(len(y), -1)
        each = [_risk_scores(a, b, weights, ranks) for a, b in zip(truth.T, risks.T, strict=True)]
        means = {name: _average([level[name] for level in each]) for name in each[0]}
        return means | {"brier": _mean(((truth - risks) ** 2).sum(axis=1), weights)}
    if horizon is not None:
        data = replace(data, outcome=y)
        event, weights = censoring_weights(data, horizon)
        concordance = _concordance(data, event, estimate * ranks)
        return _risk_scores(event, estimate, weights, ranks) | {"c_index": concordance}
    if response.levels:
        return _risk_scores(y, estimate, weights, ranks)
    squares = (y - estimate) ** 2
    rmse = np.sqrt(squares.mean())
    return {
        "rmse": Score(rmse, (squares - squares.mean()) / (2 * rmse * len(y))),
        "coverage": Score(np.mean((table["lower"].to_numpy() <= y) & (y <= table["upper"].to_numpy()))),
        "calibration_slope": Score(np.polyfit(estimate, y, 1)[0] if ranks else np.nan),
    }


def score_table(scores: dict[str, dict[str, Score]]) -> pd.DataFrame:
    """A row for each model. For a score X, X_diff is the first model's less this one's, with a 95% interval."""
    rows, first = {}, next(iter(scores.values()))
    for model, own in scores.items():
        rows[model] = {name: each.value for name, each in own.items()}
        for name, (value, influence) in own.items():
            if influence is not None:
                gap, paired = first[name].value - value, first[name].influence - influence
                margin = special.ndtri(0.975) * np.linalg.norm(paired)
                rows[model] |= {f"{name}_diff": gap, f"{name}_lower": gap - margin, f"{name}_upper": gap + margin}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
