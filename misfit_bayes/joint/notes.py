"""What a fit says of its choices and of its data."""

from collections.abc import Iterator

import numpy as np

from misfit_bayes.data.checks import exact_values, twin_curves
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.screening import repeats
from misfit_bayes.display import format_number
from misfit_bayes.errors import warn
from misfit_bayes.inference.checks import Diagnostics
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.model.inputs import Inputs
from misfit_bayes.parallel import stream
from misfit_bayes.regression.registry import regression_of
from misfit_bayes.standard.draws import Draws
from misfit_bayes.standard.scaling import Scaling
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
        *scaling.trends.notes(data),
        *warned,
        *response.family.scaling_notes(scaling.outcome),
        *_noise_notes(data, scaling),
        *(regression_of(response, data).notes if response.family.built_in else []),
    ]


def _extra_dispersion(fit: Posterior) -> list[str]:
    variance, family = fit.units.own(fit.draws).residual_variance, fit.response.family
    if variance.mean() <= 3 * variance.std():
        return []
    distribution = f"the {family.name} family" if family.built_in else "your distribution"
    return [
        f"The outcome varies more, or with longer tails, than {distribution} allows. A normal residual on the linear "
        f"predictor, of sd {format_number(np.sqrt(variance).mean(), 2)} (eta_residual_sd), takes up this extra "
        "dispersion. Intervals and predictions allow for it."
    ]


def _wave_notes(fit: Posterior) -> Iterator[str]:
    units, names = fit.units, fit.data.schema.curves
    sds, most = fit.draws.noise_sd.mean(axis=0) * units.noise_unit, units.most_noise(fit.draws.thin(200))
    for curve, times in enumerate(fit.scaling.waves):
        if len(times):
            yield f"{names[curve]!r} is taken to run straight between its {len(times)} waves."
        if np.isfinite(most[curve]) and np.isnan(units.known_noise[curve]):
            yield (
                f"The waves can't tell the noise of {names[curve]!r} from changes of the curve: any noise sd from 0 to "
                f"{format_number(most[curve], 2)} fits them, and more noise means larger effects. The prior, that "
                f"curves drift gradually, puts it near {format_number(sds[curve], 2)}. If you know it, give noise_sd. "
                "sensitivity_analysis shows the effects over that range."
            )


def _doubted_noise(fit: Posterior) -> Iterator[str]:
    """If the given noise sd is right, each draw of the standardised residuals has a mean square of 1."""
    known = fit.model.known_noise(fit.data)
    if np.isnan(known).all() or fit.model.noise != "normal":
        return
    parts, rng = map(fit.scores, fit.draws.thin(20).chunks(fit.data.n_visits)), stream(0)
    squares = np.vstack([part.draw_residuals(rng) ** 2 for part in parts]).mean(axis=0)
    for curve in np.flatnonzero(~np.isnan(known)):
        own = squares[fit.problem.curve == curve]
        if abs(own.mean() - 1) > 3 * np.sqrt(2 / len(own)):
            yield (
                f"The visits of {fit.data.schema.curves[curve]!r} show {'more' if own.mean() > 1 else 'less'} noise "
                f"than noise_sd={known[curve]:g}, so the effects may be far off. Check that it is on the scale of any "
                "transform, and that it includes day-to-day variation; or leave it out."
            )


def findings(fit: Posterior) -> list[str]:
    """What the posterior shows of the model's assumptions. It warns of those that fail."""
    for doubt in (doubts := list(_doubted_noise(fit))):
        warn(doubt)
    return [*_wave_notes(fit), *doubts, *_extra_dispersion(fit)]


def hints(data: Curves, draws: Draws, checks: Diagnostics, changed: bool, noise: str) -> list[str]:
    """Causes of poor mixing that the checks can't see."""
    found = ["If the unchanged model converges, the cause is in your change."] if changed else []
    repeated = [text for curve in range(data.n_curves) for text in repeats(data, curve)]
    found += repeated
    if noise == "normal" and not repeated and checks.blames_curves:
        found.append("If far-out values are real, try noise='student_t'.")
    if np.median(draws.noise_sd, axis=0).min() < 0.02:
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
