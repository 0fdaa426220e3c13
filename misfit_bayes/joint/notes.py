"""What a fit says of its choices and of its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from misfit_bayes.data.checks import exact_values, twin_curves
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.screening import repeats
from misfit_bayes.display import format_number
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.model.inputs import Inputs
from misfit_bayes.regression.registry import regression_of
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.scaling import Scaling
from misfit_bayes.standard.settings import Settings
from misfit_bayes.standard.units import Units


def cautions(units: Units) -> list[str]:
    """Those that reading has not given already."""
    data = units.data
    found = [
        *units.scaling.trends.cautions(data),
        *units.response.family.cautions(data),
        *exact_values(data),
        *twin_curves(data),
    ]
    return [caution for caution in found if caution not in data.notes]


def choices(inputs: Inputs, warned: list[str]) -> list[str]:
    units, asked = inputs.units, inputs.units.settings.n_components != "auto"
    data, response, scaling = units.data, units.response, units.scaling
    each = f" ({' + '.join(map(str, units.counts))})" if units.counts else ""
    restrictions = [
        f"Beta of {name!r} is taken to be {form.description}. The intervals hold only if that is so."
        for name, form in zip(data.schema.curves, units.forms, strict=True)
        if form.description
    ]
    return [
        response.note,
        f"Components: {len(inputs.loadings.pivot_rows)}{each}, {'as asked' if asked else 'chosen from the data'}.",
        *restrictions,
        *_history_notes(units, inputs.problem.enter_late),
        *scaling.trends.notes(data),
        *warned,
        *inputs.term.notes,
        *response.family.scaling_notes(scaling.outcome),
        *_noise_notes(data, scaling),
        *(regression_of(response, data).notes if response.family.built_in else []),
    ]


def hints(data: Curves, draws: Draws, checks: Diagnostics, changed: bool, settings: Settings) -> list[str]:
    """Causes of poor mixing that the checks can't see."""
    found = ["If the unchanged model converges, the cause is in your change."] if changed else []
    repeated = [text for curve in range(data.n_curves) for text in repeats(data, curve)]
    found += repeated
    if settings.noise == "normal" and not repeated and checks.blames_curves:
        found.append("If far-out values are real, try noise='student_t'.")
    if (np.median(draws.noise_sd, axis=0) < 0.02)[np.isnan(settings.known_noise(data))].any():
        found.append(
            "The noise is all but zero, as if values had been interpolated or computed. Give them as measured."
        )
    return found


def _noise_notes(data: Curves, scaling: Scaling) -> list[str]:
    notes, factors = [], scaling.noise_factors(data)
    for curve, name in enumerate(data.schema.curves):
        own, time = factors[data.visit_curve == curve], data.time[data.visit_curve == curve]
        if own.max() > 1.1 * own.min():
            notes.append(
                f"The noise of {name!r} changes over time, and visits are weighted by it: from {own.min():.2f} times "
                f"noise_sd at {format_number(time[own.argmin()])} to {own.max():.2f} times at "
                f"{format_number(time[own.argmax()])}."
            )
    return notes


def _history_notes(units: Units, enter_late: bool) -> list[str]:
    if not (history := units.response.history):
        return []
    notes = ["There is no landmark: all visits are used, and the hazard at each time follows the curve up to then."]
    reach = (
        f"the last {format_number(history.window * np.ptp(units.data.domain))} units of {units.data.schema.time!r}"
        if history.window < 1
        else "the whole past"
    )
    notes += [f"The past average is over {reach}."] * ("average" in history.kinds)
    if history.is_learnt:
        notes.append(
            f"The weighted past is over {reach}, with weights that fall exponentially; memory is their mean lag."
        )
    if enter_late:
        notes.append("Entry is delayed, so the mean curve is that of everyone, had none been lost to an earlier event.")
    return notes


def weights_description(sampler: Mapping[str, Any]) -> str:
    return (
        f"importance weights under the exact posterior (efficiency {sampler['efficiency']:.0%}, "
        f"Pareto k {sampler['pareto_k']:.2f})"
    )
