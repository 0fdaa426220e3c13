"""Scores of out-of-fold predictions. Each comes with its subjects' influence, which gives paired intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.response import Response
from misfit_bayes.numerics.rounding import onto


class Score(NamedTuple):
    """The error of `value` is about the sum of `influence` over subjects. It is None where no interval is given."""

    value: float
    influence: np.ndarray | None = None


def censoring_weights(data: Curves, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether the event came by the horizon, and the inverse chance that this was seen. A competing event shows it.

    At a tied time events leave before censorings, so the weighted event rate is Kaplan-Meier's or Aalen-Johansen's.
    """
    assert data.followup is not None
    limit = horizon - (data.landmark or 0.0)
    time = onto(data.followup, limit, horizon)
    times, at, leaving = np.unique(time, return_inverse=True, return_counts=True)
    later, censored = len(time) - np.cumsum(leaving), np.bincount(at, data.outcome == 0)
    staying = np.cumprod(later[:-1] / (later + censored)[:-1])
    seen = np.r_[1, staying][np.searchsorted(times, np.minimum(time, limit))]
    return ((data.outcome == 1) & (time <= limit)) * 1.0, ((data.outcome > 0) | (time >= limit)) / seen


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


def _later_and_lower(order: np.ndarray, rank: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each subject, the weight of those who have a higher `order` and a lower `rank`; an equal rank counts half.

    Two orders first differ in one bit, so a sort for each bit meets every pair once.
    """
    total, size = np.zeros(len(order)), int(rank.max()) + 1
    for bit in range(int(order.max()).bit_length()):
        block, is_later = (order >> (bit + 1)) * size, (order >> bit) % 2 == 1
        others, position = np.unique((block + rank)[is_later], return_inverse=True)
        running, own = np.r_[0, np.cumsum(np.bincount(position, weights[is_later]))], (block + rank)[~is_later]
        below = (running[np.searchsorted(others, own, "left")] + running[np.searchsorted(others, own, "right")]) / 2
        total[~is_later] += below - running[np.searchsorted(others, block[~is_later])]
    return total


def _concordance(data: Curves, event: np.ndarray, weights: np.ndarray, risk: np.ndarray) -> Score:
    """Uno's C for these events: each pair is weighted by the inverse chance that censoring let its order be seen.

    Someone with an earlier competing event outlasts the case, and had only to be seen until then (Wolbers and others).
    `event` and `weights` are those of `censoring_weights`.
    """
    assert data.followup is not None
    order = 2 * np.unique(data.followup, return_inverse=True)[1] + (data.outcome != 1)
    backwards, cases, rivals = order.max() - order, event * weights, (data.outcome > 1) * weights

    def concordant(rank: np.ndarray) -> np.ndarray:
        """The weight of each subject's pairs, as the case and as the one who outlasts a case."""
        reverse = rank.max() - rank
        return (
            cases**2 * _later_and_lower(order, rank, np.ones(len(order)))
            + _later_and_lower(backwards, reverse, cases**2)
            + cases * _later_and_lower(backwards, rank, rivals)
            + rivals * _later_and_lower(order, reverse, cases)
        )

    right, pairs = concordant(np.unique(risk, return_inverse=True)[1]), 2 * concordant(np.zeros_like(order))
    value = right.sum() / pairs.sum()
    return Score(value, 2 * (right - value * pairs) / pairs.sum())


def _calibration_slope(y: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> float:
    """Of a weighted logistic regression on the predicted log odds."""
    logit, shares = special.logit(np.clip(risk, 1e-12, 1 - 1e-12)), weights / weights.sum()
    if np.ptp(logit) == 0:
        return np.nan
    design = np.column_stack([np.ones(len(y)), (logit - logit.mean()) / logit.std()])

    def loss(line: np.ndarray) -> tuple[float, np.ndarray]:
        eta = design @ line
        return shares @ (np.logaddexp(0, eta) - y * eta), design.T @ (shares * (special.expit(eta) - y))

    return optimize.minimize(loss, np.zeros(2), jac=True, tol=1e-9).x[1] / logit.std()


def _risk_scores(y: np.ndarray, risk: np.ndarray, weights: np.ndarray, ranks: bool) -> dict[str, Score]:
    return {
        "auc": _auc(y, risk * ranks, weights),
        "brier": _mean((y - risk) ** 2, weights),
        "calibration_slope": Score(_calibration_slope(y, risk * ranks, weights)),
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
        concordance = _concordance(data, event, weights, estimate * ranks)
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


def score_table(scores: dict[str, dict[str, Score]], cluster: np.ndarray | None = None) -> pd.DataFrame:
    """A row for each model. For a score X, X_diff is the first model's less this one's, with a 95% interval.

    With each subject's `cluster`, counted from zero, that interval takes the clusters for the independent units.
    """
    df = np.inf if cluster is None else cluster.max()
    rows, first = {}, next(iter(scores.values()))
    for model, own in scores.items():
        rows[model] = {name: each.value for name, each in own.items()}
        for name, (value, influence) in own.items():
            if influence is not None:
                gap, paired = first[name].value - value, first[name].influence - influence
                paired = paired if cluster is None else np.bincount(cluster, paired) * np.sqrt(1 + 1 / df)
                margin = special.stdtrit(df, 0.975) * np.linalg.norm(paired)
                rows[model] |= {f"{name}_diff": gap, f"{name}_lower": gap - margin, f"{name}_upper": gap + margin}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
