"""Cross-validation by subject: the joint model against the two-stage one, and against plain regressions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from misfit_bayes.comparison.folds import Folds, Horizons, check_horizons, plan_folds, splits_clusters
from misfit_bayes.comparison.landmarks import at_risk, check_landmarks, from_landmark
from misfit_bayes.comparison.plain import COVARIATES, plain_regressions
from misfit_bayes.comparison.refitting import refit_of
from misfit_bayes.comparison.scores import censoring_weights, score, score_table
from misfit_bayes.comparison.side_by_side import same_regression
from misfit_bayes.data.clusters import cluster_index
from misfit_bayes.data.covariates import for_subset
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.followup import check_risks
from misfit_bayes.data.table import listing
from misfit_bayes.display import Block, Summarised
from misfit_bayes.errors import InputError
from misfit_bayes.families.response import Response
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.model import JointModel
from misfit_bayes.joint.sampling import Sampling
from misfit_bayes.parallel import Seed, run_all
from misfit_bayes.results.labels import mark, outcome_label, warning_unless
from misfit_bayes.results.prediction import Predictor
from misfit_bayes.shapes import flat_numbers
from misfit_bayes.two_stage.estimator import TwoStage

_LOSSES = {"rmse": "RMSE", "brier": "Brier score"}


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Summarised):
    """Out-of-fold scores and predictions.

    Attributes
    ----------
    table
        A row for each model. For a score such as `auc`, `auc_diff` is the joint model's less that row's, and
        `auc_lower` and `auc_upper` are the ends of a paired 95% interval for that difference.
    predictions
        Each subject's out-of-fold prediction and fold. For survival, `observed` is the event by the horizon, or NaN
        for those censored before it, and `weight` makes up for them.
    by_horizon
        For survival, `table` at each horizon; and at each landmark, where the hazard follows the curve. `table` and
        `predictions` are for the first.
    """

    table: pd.DataFrame
    predictions: pd.DataFrame
    notes: tuple[str, ...]
    converged: bool
    by_horizon: pd.DataFrame | None = None

    @property
    def horizons(self) -> list[float]:
        """The times by which risks are scored; none but for survival."""
        return [] if self.by_horizon is None else self.by_horizon.index.unique("horizon").tolist()

    def _summary(self) -> list[Block]:
        title = f"{self.predictions['fold'].nunique()}-fold cross-validation by subject"
        table = self.table if self.by_horizon is None else self.by_horizon
        paired = table.filter(regex="_(diff|lower|upper)$")
        blocks: list[Block] = [title, *warning_unless(self.converged)]
        if self.by_horizon is None:
            blocks += _findings(table)
        elif times := table.index.names[:-1]:
            for (*landmark, horizon), rows in table.groupby(level=times, sort=False):
                when = f" from {landmark[0]:g} to {horizon:g}" if landmark else f" at {horizon:g}"
                blocks += _findings(rows.droplevel(times), when)
        blocks.append(table.drop(columns=paired.columns).reset_index())
        if len(self.table) > 1:
            others = paired.reset_index().query("model != 'joint'")
            blocks += ["The joint model's score less each other's, with paired 95% intervals:", others]
        return [*blocks, *self.notes]


def _findings(table: pd.DataFrame, when: str = "") -> list[str]:
    loss = next(name for name in _LOSSES if name in table)
    others = table.drop("joint")
    better, worse = others[f"{loss}_upper"] < 0, others[f"{loss}_lower"] > 0
    verdicts = {"predicts better than": better, "predicts worse than": worse, "can't be told from": ~better & ~worse}
    parts = [f"{verdict} {listing(others.index[which])}" for verdict, which in verdicts.items() if which.any()]
    return [f"By {_LOSSES[loss]}{when}, the joint model {', and '.join(parts)}."] if parts else []


class _FoldResult(NamedTuple):
    """`predictions` has a table for each landmark and horizon, indexed by model and subject."""

    predictions: list[pd.DataFrame]
    checks: Diagnostics
    notes: list[str]


def _within_sets(table: pd.DataFrame, test: Curves) -> pd.DataFrame:
    """From each model's relative odds to each subject's chance of being the case of their set."""
    keys = [table.index.get_level_values(0), np.resize(cluster_index(test), len(table))]
    return table.assign(
        estimate=table["estimate"] / table["estimate"].groupby(keys).transform("sum"), lower=np.nan, upper=np.nan
    )


type _Plan = dict[float | None, Horizons]  # By landmark, which is None unless the hazard follows the curve.


def _plain_fits(train: Curves, response: Response, seed: int, notes: list[str]) -> dict[str, Predictor]:
    fits = dict[str, Predictor]()
    for name, regression in plain_regressions(train, response, seed).items():
        try:
            fits[name] = plain = regression()
        except InputError as error:
            notes.append(f"The regression on {name} is left out, since it failed in some fold: {error}")
        else:
            notes += [f"The regression on {name} is separated in some fold."] * plain.separated
    return fits


def _fold(
    data: Curves, held: np.ndarray, model: JointModel, two_stage: TwoStage | None, plan: _Plan, sampling: Sampling
) -> _FoldResult:
    data = for_subset(data, ~held)  # All of a rare level's subjects may be held out.
    train, test = data.take(np.flatnonzero(~held)), data.take(np.flatnonzero(held))
    fit, seed = model._fit(train, sampling), sampling.seed
    others, notes, tables = dict[str, Predictor](), list[str](), []
    if two_stage is not None and not fit.response.history:
        others["two-stage"] = pooled = two_stage.fit(train, seed)
        notes += [f"Two-stage, in some fold: {note}" for note in (*pooled.imputations.notes, *pooled.notes)]
    for landmark, horizons in plan.items():
        response = replace(fit.response, y=fit.response.y[at_risk(train, landmark)], history=None)
        plain = _plain_fits(from_landmark(train, landmark), response, seed, notes) if two_stage else {}
        new, since = from_landmark(test, landmark), dict[str, Any]({} if landmark is None else {"landmark": landmark})
        for horizon in horizons:
            if not new.n_subjects:
                raise InputError(f"Some fold has no one at risk at the landmark {landmark:g}. Choose an earlier one.")
            found = {name: each.predict(new, horizon=horizon) for name, each in (others | plain).items()}
            table = pd.concat({"joint": fit.predict(new, horizon=horizon, **since), **found}, names=["model"])
            tables.append((_within_sets(table, new) if data.schema.matched else table).rename_axis(columns=None))
    return _FoldResult(tables, fit.checks, notes)


def plan_scoring(
    data: Curves, response: Response, folds: Folds, landmark: Any, horizon: Any, seed: int
) -> tuple[np.ndarray, pd.Index, _Plan]:
    """As `plan_folds`, with the horizons of each landmark."""
    check_risks(data.schema)
    fold, labels, _ = plan_folds(data, response, folds, None, seed)
    scored = {each: at_risk(data, each) for each in check_landmarks(data, landmark)}
    if horizon is not None and (late := [each for each in scored if each and each >= flat_numbers(horizon).min()]):
        raise InputError(f"Every horizon must follow every landmark, but {late[0]:g} is too late. Score it apart.")
    plan = {
        each: check_horizons(from_landmark(data, each), response.y[who], fold[who], horizon)
        for each, who in scored.items()
    }
    return fold, labels, plan


def cross_validate(
    data: Curves | JointFit,
    model: JointModel | None = None,
    two_stage: TwoStage | None = None,
    *,
    folds: Folds = 5,
    horizon: float | Sequence[float] | None = None,
    landmark: float | Sequence[float] | None = None,
    random_seed: Seed = None,
    executor: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> CrossValidation:
    """Predict each fold of subjects, from their visits alone, with each model fitted to the others.

    The models are the joint and two-stage ones, and regressions on the covariates alone, with each curve's last value,
    and with its mean too. Numeric outcomes are scored by RMSE and the coverage of 95% intervals; risks by AUC, Brier
    score and calibration (for categories, each against the rest). Risks are those of the sample, whatever the models'
    `prevalence`. The paired intervals allow for which subjects were scored, and not for refitting.

    Parameters
    ----------
    data, model
        Or a fit, for its data, its settings, its sampling and its seed.
    folds
        A number of random folds; or your own, as the name of a covariate or a column in `keep`, as a Series or dict by
        subject, or in the order of `data.subjects`. Random folds hold out whole clusters.
    horizon
        For survival, one or several times by which risks are scored; by default the median follow-up. All scores are
        weighted for censoring, which is taken to be unrelated to risk. `c_index` is Uno's, for the events by then.
    landmark
        Where the hazard follows the curve: one or several times from which those at risk are predicted, by their
        visits until then. Each fold has one joint fit for all of them, and Cox models that are fitted at each.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> cross_validate(mb.datasets.pbc(), folds=2, random_seed=1).table.index.tolist()
    ['joint', 'two-stage', 'covariates alone', 'last value', 'mean and last value']
    """
    data, model, sampling = refit_of(data, model, random_seed, cores, "cross_validate")
    response, seed = model.response(data), sampling.seed
    family = response.family
    model = replace(model, family=family.name if family.built_in else family, prevalence=None)
    if family.built_in:
        two_stage = replace(two_stage or TwoStage(), family="auto", prevalence=None)
        two_stage = same_regression(two_stage, family.name, model)
    family.check_computable()
    fold, labels, plan = plan_scoring(data, response, folds, landmark, horizon, seed)
    tasks = [(data, fold == k, model, two_stage, plan, replace(sampling, seed=seed + k)) for k in range(len(labels))]
    results = run_all(_fold, tasks, executor, "Folds" if progressbar else None)

    converged, scored = all(result.checks.converged for result in results), []
    times = [(start, end) for start, horizons in plan.items() for end in horizons]
    for index, (start, end) in enumerate(times):
        own = from_landmark(data, start), replace(response, y=response.y[at_risk(data, start)])
        scored.append(_score_folds(*own, [result.predictions[index] for result in results], end))
    table, predictions = scored[0]
    predictions["fold"] = labels[fold[data.subjects.get_indexer(predictions.index.get_level_values(1))]]
    notes, by_horizon = ["An outcome given as a function has no regression to set beside it."] * (not two_stage), None
    if family.takes_followup:
        unless = ", unless a row says otherwise" * (len(scored) > 1)
        since = "" if times[0][0] is None else f", among those at risk at {times[0][0]:g}"
        notes.append(f"Risks are of {outcome_label(data, response)} by {times[0][1]:g}{since}{unless}.")
        keys: list[Any] = times if response.history else [end for _, end in times]
        names = ["landmark", "horizon"] if response.history else ["horizon"]
        by_horizon = mark(pd.concat([each for each, _ in scored], keys=keys, names=names), converged)
    if data.schema.matched:
        notes.append("Each risk is the chance of being the case of one's own set. Sets are held out whole.")
    elif name := data.schema.cluster:
        split = splits_clusters(data, fold)
        how = "Your folds split them, so the scores are for known clusters" if split else "Each is held out whole"
        notes.append(f"The intervals allow for the clusters of {name!r}. {how}.")
    if two_stage and (data.visit_counts == 0).any():
        notes.append("In the plain regressions, a subject without a visit has the average last value and mean.")
    notes += dict.fromkeys(note for result in results for note in result.notes)
    notes += [
        f"The fit without fold {label} did not converge. {result.checks.advice[0]}"
        for label, result in zip(labels, results, strict=True)
        if not result.checks.converged
    ]
    return CrossValidation(mark(table, converged), mark(predictions, converged), tuple(notes), converged, by_horizon)


def _score_folds(
    data: Curves, response: Response, parts: list[pd.DataFrame], horizon: float | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores and the predictions of the models that every fold has."""
    names = [name for name in parts[0].index.unique("model") if all(name in part.index for part in parts)]
    predictions = pd.concat([part.loc[names] for part in parts])
    position = data.subjects.get_indexer(predictions.index.get_level_values(1))
    known, added = np.flatnonzero(~np.isnan(response.y)), {"observed": response.y.copy()}
    scored, response = data.take(known), replace(response, y=response.y[known])
    if horizon is not None:
        event, weights = censoring_weights(replace(scored, outcome=response.y), horizon)
        added["weight"] = np.zeros(data.n_subjects)
        added["observed"][known], added["weight"][known] = np.where(weights > 0, event, np.nan), weights
    predictions = predictions.assign(**{name: values[position] for name, values in added.items()})
    predictions = predictions.iloc[np.argsort(position, kind="stable")]
    scores = {
        name: score(scored, response, predictions.loc[[name]], horizon, name != COVARIATES or data.covariates.size > 0)
        for name in names
    }
    return score_table(scores, cluster_index(scored) if data.schema.cluster else None), predictions
