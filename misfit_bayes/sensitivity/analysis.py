"""Run the scenarios, and say what moved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.display import Block, Summarised, counted, format_number
from misfit_bayes.errors import MAX_BASIS, MAX_COMPONENTS, MAX_IMPUTATIONS, check_choice, check_count, check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.sampling import Sampling, refitting_on
from misfit_bayes.parallel import Seed, run_all
from misfit_bayes.pooling.imputations import count_components
from misfit_bayes.results.labels import effect_labels, mark, warning_unless
from misfit_bayes.sensitivity.delta import DeltaShift, conclusion, signed
from misfit_bayes.sensitivity.refits import CompleteCases, NoiseRange, Refit, VisitFrequency
from misfit_bayes.sensitivity.reweighting import OutcomeBlind, PowerScale
from misfit_bayes.sensitivity.scenario import CannotRun, Context, Finding, Scenario

LARGE_SHIFT, LARGE_RATIO = 0.5, 1.5


def _other_components(fit: JointFit) -> list[Scenario]:
    """One fewer and two more; for each curve, if each has its own. A curve in waves has all that it can show."""
    k, free = fit.model.n_basis, [not len(times) for times in fit.scaling.waves]
    if each := fit.components_by_curve:
        fewer = tuple(count - (count > 3 and own) for count, own in zip(each, free, strict=True))
        more = tuple(min(count + 2 * own, k) for count, own in zip(each, free, strict=True))
        return [Refit(f"{sum(counts)} components", n_components=counts) for counts in (fewer, more) if counts != each]
    j = fit.n_components
    counts = [j - 1] if j > 3 else []
    counts.append(min(max(j + 2, 4), k * fit.data.n_curves, MAX_COMPONENTS))
    return [Refit(f"{count} components", n_components=count) for count in counts if count != j and all(free)]


def _standard(fit: JointFit) -> dict[str, list[Scenario]]:
    k, normal = fit.model.n_basis, fit.model.noise == "normal"
    sizes = [max(round(0.7 * k), 4), min(round(1.4 * k), MAX_BASIS)]
    return {
        "components": _other_components(fit),
        "basis": [Refit(f"{size} basis functions", n_basis=size) for size in sizes if size != k],
        "priors": [PowerScale()],
        "noise": [Refit("Student-t noise", noise="student_t") if normal else Refit("Gaussian noise", noise="normal")],
        "waves": [NoiseRange()],
        "visits": [VisitFrequency()],
        "missing": [CompleteCases()],
        "outcome": [OutcomeBlind()],
        "delta": [DeltaShift()],
    }


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Summarised):
    """The result of `sensitivity_analysis`.

    Attributes
    ----------
    table
        A row per scenario and effect. `shift` is the change from the `reference` base estimate in the base's standard
        deviations, `shift_mcse` its Monte Carlo error, and `sd_ratio` the change in spread. `moved` means a shift
        above 0.5 (1 for the noise model) by two Monte Carlo errors, or a spread 1.5 times wider or narrower. `flag`
        means that the answer moved, or that the data speak against the base model (`evidence`). What-if scenarios
        are never flagged.
    tipping_points
        For each delta shift and effect: the deltas `below` and `above` zero at which the conclusion changes;
        NaN if it does not in the range searched, `from` to `to`. `separation` says that the search stopped early.
    sentences
        The findings in words.
    """

    table: pd.DataFrame
    tipping_points: pd.DataFrame
    sentences: tuple[str, ...]
    converged: bool

    @property
    def scenario_rows(self) -> pd.DataFrame:
        """`table` without the base; empty if no scenario could be run."""
        return self.table[(self.table["kind"] != "base") & (self.table["delta"] != 0)]

    def _summary(self) -> list[Block]:
        table = self.table[~self.table["kind"].isin(["base", "delta"])]
        largest = table.loc[table["shift"].abs().groupby(table["scenario"], sort=False).idxmax()]
        shown = largest.assign(effect=effect_labels(largest) if len(largest) else "")
        shown["flag"] = shown["scenario"].isin(table.loc[table["flag"], "scenario"])
        columns = ["scenario", "effect", "shift", "shift_mcse", "sd_ratio", "flag"]
        columns += [] if table["converged"].all() else ["converged"]
        return [
            "Sensitivity analysis: each scenario's largest shift, in standard deviations",
            *([shown[columns]] if len(shown) else []),
            *self.sentences,
        ]


def _run(scenario: Scenario, context: Context) -> list[Finding]:
    try:
        return scenario.run(context)
    except CannotRun as reason:
        return [Finding("", scenario.title, None, evidence=str(reason))]


def _rows(finding: Finding, effects: pd.DataFrame, base: pd.DataFrame, converged: bool) -> pd.DataFrame:
    table = effects.loc[:, :"mcse"].copy()
    table.insert(0, "scenario", finding.scenario)
    table.insert(0, "kind", finding.kind)
    unit = base["sd"].mask(base["sd"] == 0)  # An effect that the shape fixes can't move.
    shift, ratio = ((table["estimate"] - base["estimate"]) / unit).fillna(0), (table["sd"] / unit).fillna(1)
    error = (np.hypot(table["mcse"], base["mcse"]) / unit).where(shift != 0, 0)
    # Another noise model weights the visits differently, which alone moves a clean estimate by up to about 0.6 sd.
    limit = LARGE_SHIFT * (2 if finding.kind == "noise" else 1)
    moved = (shift.abs() - 2 * error > limit) | (np.abs(np.log(ratio)) > np.log(LARGE_RATIO))
    return table.assign(
        reference=finding.reference,
        delta=finding.delta,
        shift=shift,
        shift_mcse=error,
        sd_ratio=ratio,
        conclusion_changed=conclusion(table) != conclusion(base),
        moved=moved,
        flag=(moved | finding.misfit) & unit.notna() & (not finding.what_if),
        evidence=finding.evidence,
        converged=finding.converged and converged,
    )


def _sentence(finding: Finding, rows: pd.DataFrame) -> str:
    labels, worst = effect_labels(rows), rows.index[int(rows["shift"].abs().argmax())]
    shift, error = rows["shift"][worst], rows["shift_mcse"][worst]
    change = f"{labels[worst]} moves by {shift:+.1f} sd (Monte Carlo error {error:.2f})"
    if (log_ratios := np.abs(np.log(rows["sd_ratio"]))).max() > np.log(LARGE_RATIO):
        widest = log_ratios.idxmax()
        change += f", and the interval of {labels[widest]} is {rows['sd_ratio'][widest]:.2f} times as wide"
    if finding.kind == "outcome":
        return f"Imputed without the outcome, {change}; a pull towards zero is expected, and is no fault."
    if rows["conclusion_changed"].any():
        change += f"; the conclusion on {labels[rows['conclusion_changed']].iloc[0]} changes"
    if finding.kind == "waves":
        levels = rows[rows["effect"] == rows["effect"].iloc[0]]
        ends = levels[["estimate", "lower", "upper"]].map(format_number).to_numpy()
        said = [
            f"{label} is {at} ({low} to {high})"
            for label, (at, low, high) in zip(labels[levels.index], ends, strict=True)
        ]
        return f"With {finding.scenario} ({finding.evidence}), {' and '.join(said)}, per unit on the linear predictor."
    if finding.kind == "missing":
        return (
            f"With the complete cases only ({finding.evidence}), {change}. They are biased if blanks depend on the "
            "outcome, and the imputation if they depend on the missing value itself."
        )
    verdict = "Flagged" if rows["flag"].any() else "Borderline"
    return f"{verdict}, {finding.scenario}: {change}{(f'; {finding.evidence}' if finding.misfit else '')}."


def _tipped_effects(points: pd.DataFrame) -> pd.Series:
    """There `group` is the subjects who are shifted, and any group of the model is in `by`."""
    return effect_labels(points.drop(columns="group").rename(columns={"by": "group"}))


def _tipping_sentences(points: pd.DataFrame) -> list[str]:
    sentences = []
    for (_, point), label in zip(points.iterrows(), _tipped_effects(points), strict=True):
        start = f"If unseen {point['shifted']} differs by delta in {point['group']}, the conclusion on {label}"
        found = [
            f"{signed(point[side])} ({abs(point[side]) / point['curve_sd']:.1f} curve sd)"
            for side in ("below", "above")
            if np.isfinite(point[side])
        ]
        if found:
            sentences.append(f"{start} changes at delta = {' or '.join(found)}.")
        else:
            sentences.append(f"{start} holds from delta = {signed(point['from'])} to {signed(point['to'])}.")
    for _, point in points[points["separation"]].drop_duplicates(["shifted", "group"]).iterrows():
        sentences.append(
            f"The search stopped at separation, so it covers delta = {signed(point['from'])} to "
            f"{signed(point['to'])} only: a larger shift of {point['shifted']} all but separates the outcome's groups, "
            "and intervals blow up."
        )
    return sentences


def sensitivity_analysis(
    fit: JointFit,
    scenarios: Sequence[str | Scenario] | None = None,
    *,
    extra: Sequence[str | Scenario] = (),
    n_imputations: int = 100,
    n_components: float | None = None,
    random_seed: Seed = None,
    executor: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Sensitivity:
    """Ask how far the `effects`, such as those of the level and the rise, depend on the imputation model.

    Parameters
    ----------
    scenarios
        Any of "components", "basis", "priors", "noise", "waves", "visits", "missing", "outcome" and "delta" (by default
        all that apply), and objects from `mb.sensitivity`, such as `Refit` and `DeltaShift`.
    extra
        Scenarios to add to those.
    n_imputations, n_components
        For the scenarios that pool imputations. The default is two components.
    random_seed
        The default is the fit's own. Refits also keep any `draws`, `tune`, `chains` or `target_accept` it was given.
    executor, cores
        Where to run the scenarios, and how many chains each refit runs at once.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> fit = mb.JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False)
    >>> bool(sensitivity_analysis(fit, ["priors"], progressbar=False).table["flag"].any())
    False
    """
    check_type(fit, JointFit, "the result of JointModel().fit(data)")
    standard, chosen = _standard(fit), list[Scenario]()
    applies = {"missing": fit.data.lacks_covariates, "waves": np.isfinite(fit.units.most_noise(fit.draws[:1])).any()}
    applies["visits"] = not fit.response.history
    usual = [name for name in standard if applies.get(name, True)]
    for items in (usual if scenarios is None else scenarios, extra):
        for item in [items] if isinstance(items, str | Scenario) else items:
            chosen += [item] if isinstance(item, Scenario) else standard[check_choice("A scenario", item, standard)]
    for scenario in chosen:
        if isinstance(scenario, DeltaShift):
            scenario.members(fit)
    sampling = Sampling.like(fit, random_seed, cores)
    count = count_components(n_components or fit.pooled_components, fit.units.common_components(fit.draws)[0])
    context = Context(fit, sampling, check_count("n_imputations", n_imputations, 2, MAX_IMPUTATIONS), count)
    order = sorted(range(len(chosen)), key=lambda position: not chosen[position].is_slow)
    with refitting_on(executor, cores, fit.data, fit.model) as executor:
        tasks = [(chosen[position], context) for position in order]
        done = run_all(_run, tasks, executor, "Scenarios" if progressbar else None)
    findings = [finding for turn in np.argsort(order).tolist() for finding in done[turn]]

    bases = {"posterior": fit.effects()}
    if any(finding.reference == "pooled" for finding in findings):
        bases["pooled"] = context.pooled.effects()
    parts = [
        _rows(Finding("base", f"base, {name}", base, name), base, base, fit.converged) for name, base in bases.items()
    ]
    sentences, quiet = warning_unless(fit.converged), []
    for finding in findings:
        if finding.effects is None:
            sentences.append(f"Not run, {finding.scenario}: {finding.evidence}.")
            continue
        parts.append(rows := _rows(finding, finding.effects, bases[finding.reference], fit.converged))
        if rows["flag"].any() or (finding.kind != "delta" and (finding.what_if or rows["conclusion_changed"].any())):
            sentences.append(_sentence(finding, rows))
        if not (rows["flag"].any() or finding.what_if):
            quiet.append(rows)
        if not finding.converged:
            sentences.append(f"NOT CONVERGED: the refit for {finding.scenario}; don't rely on its rows.")
    if quiet:
        worst = pd.concat(quiet).sort_values("shift", key=np.abs).iloc[-1]
        size = f"{abs(worst['shift']):.2f} sd (Monte Carlo error {worst['shift_mcse']:.2f})"
        lead = f"Not flagged: {counted(len(quiet), 'scenario')}, whose largest shift is {size}."
        sentences.insert(int(not fit.converged), lead)
    points = pd.DataFrame([point for finding in findings for point in finding.tipping_points])
    fixed = effect_labels(bases["posterior"])[bases["posterior"]["sd"] == 0]
    if len(points) and len(free := points[~_tipped_effects(points).isin(fixed)]):
        sentences += _tipping_sentences(free)
    table = mark(pd.concat(parts, ignore_index=True), fit.converged)
    return Sensitivity(table, mark(points, fit.converged), tuple(sentences), fit.converged)
