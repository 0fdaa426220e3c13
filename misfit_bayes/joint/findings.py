"""What the posterior shows of the model's assumptions."""

from collections.abc import Iterator

import numpy as np

from misfit_bayes.display import format_number
from misfit_bayes.errors import warn
from misfit_bayes.families.log_link import Counts
from misfit_bayes.joint.groups import replicate_data
from misfit_bayes.joint.posterior import Posterior
from misfit_bayes.parallel import stream

_CLEAR = 3.0  # Standard errors.


def _extra_dispersion(fit: Posterior) -> list[str]:
    variance, family = fit.units.own(fit.draws).residual_variance, fit.response.family
    if variance.mean() <= _CLEAR * variance.std():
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
            yield f"{names[curve]!r} is taken to run nearly straight between its {len(times)} waves."
        if units.blind[curve]:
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
        if abs(own.mean() - 1) > _CLEAR * np.sqrt(2 / len(own)):
            yield (
                f"The visits of {fit.data.schema.curves[curve]!r} show {'more' if own.mean() > 1 else 'less'} noise "
                f"than noise_sd={known[curve]:g}, so the effects may be far off. Check that it is on the scale of any "
                "transform, and that it includes day-to-day variation; or leave it out."
            )


def _extra_zeros(fit: Posterior) -> Iterator[str]:
    if not isinstance(fit.response.family, Counts):
        return
    y = fit.response.y[~np.isnan(fit.response.y)]
    copies = replicate_data(fit, fit.draws.thin(20), stream(0), given_visits=True)[0]
    zeros, expected = np.mean(y == 0), np.mean(copies == 0)
    if zeros - expected > _CLEAR * np.sqrt(zeros * (1 - zeros) / len(y)):
        yield (
            f"{zeros:.0%} of the counts are zero, where the model expects {expected:.0%}. That can shrink the effects "
            "by a tenth. Give the family as a function, with pm.ZeroInflatedPoisson or pm.ZeroInflatedNegativeBinomial."
        )


def findings(fit: Posterior) -> list[str]:
    """Notes, and a warning for each assumption that fails."""
    for doubt in (doubts := [*_doubted_noise(fit), *_extra_zeros(fit)]):
        warn(doubt)
    return [*_wave_notes(fit), *doubts, *_extra_dispersion(fit)]
