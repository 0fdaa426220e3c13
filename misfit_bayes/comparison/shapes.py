"""Which shape of beta predicts best: accumulation, a trend, a sensitive period, or one end alone?"""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.comparison.loo import Loo, ranking
from misfit_bayes.comparison.refitting import refit_of
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import Histories, check_history, looks_back
from misfit_bayes.display import Block, Summarised, counted, in_words
from misfit_bayes.errors import InputError
from misfit_bayes.inference.groundwork import Groundwork
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.groups import log_likelihood, scored
from misfit_bayes.joint.model import JointModel
from misfit_bayes.joint.sampling import Sampling, refitting_on
from misfit_bayes.parallel import Seed, run_all, stream
from misfit_bayes.results.labels import mark
from misfit_bayes.results.periods import period_edges
from misfit_bayes.shapes import NAMES, ShapeChoice, Shapes, check_shape, shape_name
from misfit_bayes.standard.draws import Draws

_LOO_DRAWS, _LOO_SUBJECTS = 800, 250  # So many subjects' draws stay in the processor's cache.
_LEAST_GAP = 4.0  # Below this difference in elpd, its standard error is unreliable (Sivula and others).
_FEWEST_SUBJECTS = 100  # And so it is with fewer subjects than this.


@dataclass(frozen=True, repr=False, eq=False)
class ShapeComparison(Summarised):
    """The result of `compare_shapes`.

    Attributes
    ----------
    table
        A row for each shape, best first. `elpd` is the sum of the log densities of outcomes left out, each predicted
        from that subject's visits. `elpd_diff` is that less the best, `se_diff` its paired standard error, and `weight`
        the shape's share in the mixture that predicts best (stacking), which is no probability that it is true.
    fits
        The `JointFit` of each shape. By default all but the first have fewer draws, since the curves' mean and variance
        need checking only once.
    doubts
        Why the ranking may be less sure than its standard errors say.
    """

    table: pd.DataFrame
    fits: dict[str, JointFit]
    notes: tuple[str, ...]
    doubts: tuple[str, ...] = ()

    @property
    def _of_histories(self) -> bool:
        return any(fit.data.events_during_visits for fit in self.fits.values())

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    @property
    def sentence(self) -> str:
        """What the data can and can't tell apart."""
        best, others = self.table.index[0], self.table.iloc[1:]
        worse = -others["elpd_diff"] > np.maximum(2 * others["se_diff"], _LEAST_GAP)
        beaten, close = (in_words([*map(repr, others.index[which])] or [""]) for which in (worse, ~worse))
        better = "seems to predict better" if self.doubts else "predicts clearly better"
        one, many = ("history", "histories") if self._of_histories else ("shape", "shapes")
        if worse.all():
            text = f"The {one} {best!r} {better} than {beaten}."
        elif worse.any():
            text = (
                f"The {one} {best!r} ranks first and {better} than {beaten}, but the data can't tell it from {close}."
            )
        else:
            text = f"The data can't tell these {many} apart: {best!r} predicts best, but within noise of {close}."
        if self.doubts:
            text += f" The ranking is uncertain, since {in_words(self.doubts)}."
        return text if self.converged else f"NOT CONVERGED: {text}"

    def _summary(self) -> list[Block]:
        return [
            f"{'Histories' if self._of_histories else 'Shapes of beta'}, by leave-one-out prediction of the outcome",
            self.sentence,
            self.table.round({"weight": 2}).reset_index(),
            f"To count as better, an elpd must be higher by two standard errors, and by {_LEAST_GAP:g}. A model that "
            "is chosen from this table has intervals that are too narrow; report those of "
            f"{'value' if self._of_histories else 'smooth'!r} with it. Whether the curve matters at all is for "
            "association_test to say.",
            *self.notes,
        ]


def _fit_and_score(data: Curves, model: JointModel, sampling: Sampling, ground: Groundwork) -> tuple[JointFit, Loo]:
    fit = model._fit(data, sampling, ground=ground)
    known, chunks = scored(fit)[fit.problem.order], fit.draws.thin(_LOO_DRAWS).chunks(data.n_visits)

    def of_chunk(number: int, chunk: Draws) -> np.ndarray:
        return log_likelihood(fit.scores(chunk), stream(sampling.seed, 8, number))[0][:, known]

    with ThreadPoolExecutor(sampling.cores if fit.response.family.built_in else 1) as threads:
        draws = np.concatenate(run_all(of_chunk, list(enumerate(chunks)), threads))
        groups = np.array_split(draws, 1 + known.sum() // _LOO_SUBJECTS, axis=1)
        parts = run_all(Loo.of, [(group,) for group in groups], threads)
    return fit, Loo(np.concatenate([part.densities for part in parts]), sum(part.n_unreliable for part in parts))


def _doubts(scores: list[Loo]) -> tuple[str, ...]:
    doubts = []
    if (count := len(scores[0].densities)) < _FEWEST_SUBJECTS:
        doubts.append(f"{count} subjects are too few for its standard errors")
    if count := max(score.n_unreliable for score in scores):
        doubts.append(f"leaving out {counted(count, 'influential subject')} can't be approximated (high Pareto k)")
    return tuple(doubts)


def _named(
    shapes: Sequence[ShapeChoice] | Mapping[str, ShapeChoice] | None, data: Curves, own: Shapes
) -> dict[str, Shapes]:
    if shapes is None:
        usual: dict[str, Shapes] = {name: name for name in NAMES}
        usual["periods"] = tuple(period_edges(data, None).tolist())
        return usual if own in usual.values() else usual | {shape_name(own): own}
    named = {}
    if isinstance(shapes, Mapping):
        if data.n_curves > 1 and set(shapes) <= set(data.schema.curves):
            raise InputError("shapes names curves, so it is one model. List two or more such dicts to compare them.")
        named = {str(name): check_shape(shape) for name, shape in shapes.items()}
    elif pd.api.types.is_list_like(shapes):
        named = {shape_name(shape): shape for shape in map(check_shape, shapes)}
    if len(named) < 2:
        raise InputError("Give at least two different shapes, as in ['constant', 'last', [0, 1, 3]].")
    return named


def _history_name(history: Histories) -> str:
    if isinstance(history, dict):
        return "; ".join(f"{curve}: {_history_name(own)}" for curve, own in history.items())
    return "value" if history is None else " + ".join(history) or "none"


def _with_histories(histories: Any, data: Curves, model: JointModel) -> dict[str, JointModel]:
    """The model's window goes with those that look back."""
    if histories is None:
        histories = ["value", ["value", "slope"], "average", "weighted", "none", model.history]
    named: dict[str, Histories] = {}
    if isinstance(histories, Mapping):
        if set(histories) <= set(data.schema.curves) and data.n_curves > 1:
            raise InputError("shapes names curves, so it is one model. List two or more such dicts to compare them.")
        named = {str(name): check_history(each) for name, each in histories.items()}
    elif pd.api.types.is_list_like(histories):
        named = {_history_name(each): each for each in map(check_history, histories)}
    if len(named) < 2:
        raise InputError("Give at least two different histories as shapes, as in ['value', ['value', 'slope']].")
    return {
        name: replace(model, history=each, window=model.window if looks_back(each) else None)
        for name, each in named.items()
    }


def _with_shapes(shapes: Any, data: Curves, model: JointModel) -> dict[str, JointModel]:
    return {
        name: replace(model, shape=shape, nonlinear=None if shape == "none" else model.nonlinear)
        for name, shape in _named(shapes, data, model.shape).items()
    }


def compare_shapes(
    data: Curves | JointFit,
    model: JointModel | None = None,
    *,
    shapes: Sequence[ShapeChoice] | Mapping[str, ShapeChoice] | None = None,
    random_seed: Seed = None,
    executor: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> ShapeComparison:
    """Fit the joint model with each shape of beta, and rank them by leave-one-out prediction of the outcome.

    Parameters
    ----------
    data, model
        Or a fit, for its data, its other settings, its sampling and its seed.
    shapes
        A list of what `JointModel` takes as `shape`, or a dict of those by your own names. The default is "smooth",
        "constant", "linear", "first", "last", "none" (no effect) and "periods" (the domain's thirds); and the
        model's own. Where the hazard follows the curve, they are what it takes as `history`: by default "value", that
        with "slope", "average", "weighted" and "none".

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> compare_shapes(mb.datasets.pbc(), shapes=["first", "last"], random_seed=1).table.index.tolist()
    ['last', 'first']
    """
    data, model, sampling = refit_of(data, model, random_seed, cores, "compare_shapes")
    models = (_with_histories if data.events_during_visits else _with_shapes)(shapes, data, model)
    for each in models.values():  # Refuse a bad one before any fit.
        each.forms(data)
    first = next(iter(models.values()))
    ground = first._groundwork(data)
    tasks = [(data, each, replace(sampling, brief=each is not first), ground) for each in models.values()]
    with refitting_on(executor, cores, data, model) as chosen:
        done = run_all(_fit_and_score, tasks, chosen, "Shapes" if progressbar else None)

    results = dict(zip(models, done, strict=True))
    fits, notes = {name: fit for name, (fit, _) in results.items()}, []
    if shapes is None and not data.events_during_visits:
        notes.append("'periods' are the domain's thirds, and 'none' is no effect of the curves at all.")
    for name, (fit, score) in results.items():
        if not fit.converged:
            notes.append(f"{name!r}: {fit.checks.verdict}")
        if count := score.n_unreliable:
            notes.append(
                f"{name!r}: leaving out {count} of the subjects changes the fit too much to be approximated, so its "
                "elpd may be too high. cross_validate refits instead."
            )
    scores = {name: score for name, (_, score) in results.items()}
    table = mark(ranking(scores).rename_axis("shape"), all(fit.converged for fit in fits.values()))
    return ShapeComparison(table, fits, tuple(notes), _doubts(list(scores.values())))
