"""What the posterior shows of the model's assumptions."""

from collections.abc import Iterator

import numpy as np

from misfit_bayes.display import format_number
from misfit_bayes.errors import warn
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.parallel import stream

_CLEAR = 3.0  # Standard errors.
_EXTRAS = {
    "extra_dispersion": "The counts vary more than Poisson's: their variance is about mean + {} mean^2.",
    "extra_zeros": "There are extra zeros: a share of about {} of the counts is zero whatever the curves are.",
    "eta_residual_sd": "The outcome has extra dispersion, or long tails, as if eta had a normal residual of sd {}.",
}


def _extras(fit: Posterior) -> Iterator[str]:
    posterior = fit.idata["posterior"]
    for name, text in _EXTRAS.items():
        draws = posterior[name].to_numpy() if name in posterior else np.zeros(1)
        size = draws**2 if name.endswith("_sd") else draws
        if size.mean() > _CLEAR * size.std():
            yield f"{text.format(format_number(draws.mean(), 2))} Intervals and predictions allow for it ({name})."


def _two_waves(fit: Posterior) -> Iterator[str]:
    for name, times, blind in zip(fit.data.schema.curves, fit.scaling.waves, fit.units.blind, strict=True):
        if blind and len(times) == 2:
            yield f"Two waves can't identify the effects of {name!r}: their size is largely the prior's. Give noise_sd."


def _wave_notes(fit: Posterior) -> Iterator[str]:
    units, names = fit.units, fit.data.schema.curves
    sds, most = fit.draws.noise_sd.mean(axis=0) * units.noise_unit, units.most_noise(fit.draws.thin(200))
    for curve, times in enumerate(fit.scaling.waves):
        if len(times):
            beyond = ", and to drift from its level there before and after them" if np.ptp(times) < 0.99 else ""
            yield f"{names[curve]!r} is taken to run nearly straight between its {len(times)} waves{beyond}."
        if units.blind[curve]:
            yield (
                f"The waves can't tell the noise of {names[curve]!r} from changes of the curve: any noise sd from 0 to "
                f"{format_number(most[curve], 2)} fits them, and more noise means larger effects. It comes out near "
                f"{format_number(sds[curve], 2)} by assumption: that it is the same at each wave, that curves drift "
                "gradually, and any shape or change that you gave. If you know it, give noise_sd. "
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
        if abs(own.mean() - 1) > _CLEAR * np.sqrt(2 / len(own)):
            yield (
                f"The visits of {fit.data.schema.curves[curve]!r} show {'more' if own.mean() > 1 else 'less'} noise "
                f"than noise_sd={known[curve]:g}, so the effects may be far off. Check that it is on the scale of any "
                "transform, and that it includes day-to-day variation; or leave it out."
            )


def findings(fit: Posterior) -> list[str]:
    """Notes, and a warning for each assumption that fails."""
    for doubt in (doubts := [*_doubted_noise(fit), *_two_waves(fit)]):
        warn(doubt)
    return [*_wave_notes(fit), *doubts, *_extras(fit)]
