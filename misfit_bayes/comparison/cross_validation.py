"""Cross-validation by subject, of the joint model against the two-stage one."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from misfit_bayes.comparison.side_by_side import matching_two_stage
from misfit_bayes.data.covariates import for_subset
from misfit_bayes.data.curves import Curves
from misfit_bayes.display import Block, Summarised
from misfit_bayes.errors import InputError, check_count
from misfit_bayes.families.registry import code_response
from misfit_bayes.families.response import Response
from misfit_bayes.joint.model import JointModel
from misfit_bayes.joint.result.fit import JointFit
from misfit_bayes.parallel import Seed, resolve_seed, run_all, stream
from misfit_bayes.results.labels import mark, warning_unless
from misfit_bayes.two_stage.estimator import TwoStage


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Summarised):
    """`table` has each model's scores; `predictions` each subject's out-of-fold prediction and fold.

    For survival, `observed` is the event by the horizon, and NaN for those censored before it.
    """

    table: pd.DataFrame
    predictions: pd.DataFrame
    notes: tuple[str, ...]
    converged: bool

    def _summary(self) -> list[Block]:
        title = f"{self.predictions['fold'].nunique()}-fold cross-validation by subject"
        return [title, *warning_unless(self.converged), self.table.reset_index(), *self.notes]


def _fold(
    data: Curves,
    held: np.ndarray,
    model: JointModel,
    two_stage: TwoStage | None,
    horizon: float | None,
    seed: int,
    cores: int | None,
) -> tuple[pd.DataFrame, bool, tuple[str, ...]]:
    data = for_subset(data, ~held)  # All of a rare level's subjects may be held out.
    train, test = data.take(np.flatnonzero(~held)), data.take(np.flatnonzero(held))
    with warnings.catch_warnings(action="ignore"):  # What they would say is returned.
        fit = model.fit(train, seed, cores=cores, progressbar=False)
        parts, notes = {"joint": fit.predict(test, horizon=horizon)}, tuple[str, ...]()
        if two_stage is not None:
            pooled = two_stage.fit(train, seed)
            parts["two-stage"] = pooled.predict(test, horizon=horizon)
            notes = (*pooled.imputations.notes, *pooled.notes)
    table = pd.concat({name: part[["estimate", "lower", "upper"]] for name, part in parts.items()}, names=["model"])
    return table.rename_axis(columns=None), fit.converged, notes


def censoring_weights(data: Curves, horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether the event came by the horizon, and the inverse chance that this was seen. A competing event shows it."""
    from statsmodels.duration.survfunc import SurvfuncRight

    assert data.followup is not None
    time, limit = data.followup, horizon - (data.landmark or 0.0)
    event, staying = (data.outcome == 1) & (time <= limit), SurvfuncRight(time, data.outcome == 0)
    seen = np.r_[1, staying.surv_prob][np.searchsorted(staying.surv_times, np.minimum(time, limit))]
    return event * 1.0, ((data.outcome > 0) | (time >= limit)) / seen


def _risk_scores(y: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    import statsmodels.api as sm

    rank = np.unique(risk, return_inverse=True)[1]
    cases, controls = np.bincount(rank, weights * y), np.bincount(rank, weights * (1 - y))
    auc = cases @ (np.cumsum(controls) - controls / 2) / (cases.sum() * controls.sum())
    logit, used = special.logit(np.clip(risk, 1e-12, 1 - 1e-12)), weights > 0
    with warnings.catch_warnings(action="ignore"):
        line = sm.GLM(y[used], sm.add_constant(logit[used]), sm.families.Binomial(), var_weights=weights[used]).fit()
    return {
        "auc": auc,
        "brier": np.average((y - risk) ** 2, weights=weights),
        "calibration_slope": line.params[-1],
        "observed_over_expected": (weights @ y) / (weights @ risk),
    }


def _scores(
    data: Curves, response: Response, table: pd.DataFrame, horizon: float | None
) -> tuple[dict[str, float], np.ndarray]:
    """A model's scores, and each subject's squared error."""
    y, weights, estimate = response.y, np.ones(data.n_subjects), table["estimate"].to_numpy()
    if response.predicted_levels:
        truth, risks = np.eye(len(response.levels))[y.astype(int)], estimate.reshape(len(y), -1)
        each = pd.DataFrame([_risk_scores(a, b, weights) for a, b in zip(truth.T, risks.T, strict=True)])
        loss = ((truth - risks) ** 2).sum(axis=1)
        return {str(name): score for name, score in each.mean().items()} | {"brier": loss.mean()}, loss
    if horizon is not None:
        y, weights = censoring_weights(replace(data, outcome=y), horizon)
    loss = weights * (y - estimate) ** 2
    if response.levels:
        return _risk_scores(y, estimate, weights), loss
    coverage = np.mean((table["lower"].to_numpy() <= y) & (y <= table["upper"].to_numpy()))
    return {
        "rmse": np.sqrt(loss.mean()),
        "coverage": coverage,
        "calibration_slope": np.polyfit(estimate, y, 1)[0],
    }, loss


def cross_validate(
    data: Curves | JointFit,
    model: JointModel | None = None,
    two_stage: TwoStage | None = None,
    *,
    folds: int = 5,
    horizon: float | None = None,
    random_seed: Seed = None,
    executor: Any = None,
    cores: int | None = None,
) -> CrossValidation:
    """Predict each fold of subjects, from their visits alone, with both models fitted to the others.

    Numeric outcomes are scored by RMSE and the coverage of 95% intervals; risks by AUC, Brier score and calibration
    (for categories, each against the rest). Survival is scored at `horizon`, by default the median follow-up, with
    inverse-probability-of-censoring weights. Risks are those of the sample, whatever the models' `prevalence`.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> cross_validate(mb.datasets.pbc(), folds=2, random_seed=1).table.index.tolist()
    ['joint', 'two-stage']
    """
    if isinstance(data, JointFit):
        if data.changed and model is None:
            raise InputError(
                "Cross-validation fits each fold afresh, and can't carry your changes to the PyMC model over. "
                "az.loo(fit.to_arviz()) keeps them; cross_validate(fit.data, fit.model) scores the unchanged model."
            )
        model, data = model or data.model, data.data
    seed, model = resolve_seed(random_seed), model or JointModel()
    response = code_response(data, model.family)
    family = response.family
    model = replace(model, family=family.name if family.built_in else family, prevalence=None)
    if family.regression:
        two_stage = replace(two_stage or matching_two_stage(family.name, None), family=family.name, prevalence=None)
    family.check_computable()
    known = np.flatnonzero(~np.isnan(response.y))
    scored, y = data.take(known), response.y[known]
    check_count("folds", folds, 2, len(known))
    if response.levels and np.unique(y, return_counts=True)[1].min() < 2:
        raise InputError(
            "An outcome level has only one subject, so some fold would be fitted without it. Merge that level."
        )
    if horizon is None and scored.followup is not None:
        horizon = (data.landmark or 0.0) + float(np.median(scored.followup))
    fold = np.full(data.n_subjects, -1)
    fold[known[np.lexsort((stream(seed).random(len(known)), y * bool(response.levels)))]] = (
        np.arange(len(known)) % folds
    )
    results = run_all(
        _fold, [(data, fold == k, model, two_stage, horizon, seed + k, cores) for k in range(folds)], executor
    )

    observed = response.y.copy()
    if horizon is not None:
        event, weights = censoring_weights(replace(scored, outcome=y), horizon)
        observed[known] = np.where(weights > 0, event, np.nan)
    predictions = pd.concat([result[0] for result in results])
    position = data.subjects.get_indexer(predictions.index.get_level_values(1))
    predictions = predictions.assign(observed=observed[position], fold=fold[position] + 1).iloc[
        np.argsort(position, kind="stable")
    ]
    names = ("joint",) if two_stage is None else ("joint", "two-stage")
    scores, losses = zip(
        *(_scores(scored, replace(response, y=y), predictions.loc[[name]], horizon) for name in names),
        strict=True,
    )
    gap, converged = losses[0] - losses[-1], all(result[1] for result in results)
    error = gap.std(ddof=1) / np.sqrt(len(gap))
    notes = [f"Mean squared error, joint less two-stage: {gap.mean():.3g} (standard error {error:.2g})."]
    if two_stage is None:
        notes = ["An outcome given as a function has no two-stage estimate."]
    notes += [f"Risks are of the event by {horizon:g}."] if horizon is not None else []
    notes += dict.fromkeys(f"Two-stage, in some fold: {note}" for result in results for note in result[2])
    table = pd.DataFrame(scores, pd.Index(names, name="model"))
    return CrossValidation(mark(table, converged), mark(predictions, converged), tuple(notes), converged)
