"""Scenarios that fit the model again."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np

from misfit_bayes.data.checks import check_fittable
from misfit_bayes.data.covariates import for_subset, with_amount
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError, check_choice, check_probability
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.model import JointModel
from misfit_bayes.parallel import stream
from misfit_bayes.sensitivity.scenario import CannotRun, Context, Finding, Scenario

_CLEAR = 3.0  # Posterior standard deviations.


def _noise_evidence(base: JointFit, other: JointFit) -> tuple[bool, str]:
    """What a richer model explains, the base model had put down to noise."""
    before, after = base.draws.noise_sd, other.draws.noise_sd
    fall = 1 - after.mean(axis=0) / before.mean(axis=0)
    clear = (before.mean(axis=0) - after.mean(axis=0) > _CLEAR * before.std(axis=0)) & (fall > 0.05)
    if not clear.any():
        return False, ""
    return True, f"the noise sd falls by {fall.max():.0%}, so the base model misses real variation"


def _outlier_evidence(base: JointFit, seed: int) -> tuple[bool, str]:
    """If the noise is Gaussian, each draw of the residuals is a normal sample, whose kurtosis is 3 +- sqrt(24 / n)."""
    rng = stream(seed, 5)
    parts = [base.scores(chunk) for chunk in base.draws.thin(50).chunks(base.data.n_visits)]
    squares = np.concatenate([part.draw_residuals(rng) ** 2 for part in parts])
    for curve, name in enumerate(base.data.schema.curves):
        own = squares[:, base.problem.curve == curve]
        kurtosis = np.mean((own**2).mean(axis=1) / own.mean(axis=1) ** 2)
        if kurtosis - 3 > max(4 * np.sqrt(24 / own.shape[1]), 0.5):
            return True, f"the residuals of {name} have heavy tails (kurtosis {kurtosis:.1f}, against 3)"
    return False, ""


class Refit(Scenario):
    """Fit again with other `JointModel` settings. A dict of `priors` changes only those that it names.

    Examples
    --------
    >>> Refit("smoother beta", priors={"beta_decay": 2.0}).kind
    'priors'
    """

    def __init__(self, name: str, **settings: Any) -> None:
        kinds = {"noise": "noise", "n_components": "components", "n_basis": "basis", "priors": "priors"}
        kinds["noise_sd"] = "noise"
        if not settings:
            raise InputError(f"Refit needs a setting to change: {', '.join(kinds)}.")
        for setting in settings:
            check_choice("A setting of Refit", setting, kinds)
        JointModel(**settings)
        self.name, self.settings, self.kind = name, settings, kinds[next(iter(settings))]

    @property
    def title(self) -> str:
        return self.name

    @property
    def is_slow(self) -> bool:
        return self.settings.get("noise") == "student_t"

    def run(self, context: Context) -> list[Finding]:
        base, settings = context.fit, dict(self.settings)
        if isinstance(settings.get("priors"), dict):
            settings["priors"] = asdict(base.model.priors) | settings["priors"]
        size, each = settings.get("n_basis", base.model.n_basis), base.components_by_curve
        same = tuple(min(count, size) for count in each) if each else min(base.n_components, size * base.data.n_curves)
        fit = context.refit(n_components=settings.pop("n_components", same), **settings)
        misfit, evidence = False, ""
        if (fit.model.noise, fit.model.noise_sd) == (base.model.noise, base.model.noise_sd):
            misfit, evidence = _noise_evidence(base, fit)
        elif (base.model.noise, fit.model.noise) == ("normal", "student_t"):
            misfit, evidence = _outlier_evidence(base, context.seed)
        return [Finding(self.kind, self.name, fit.effects(), converged=fit.converged, misfit=misfit, evidence=evidence)]


@dataclass(frozen=True)
class NoiseRange(Scenario):
    """Hold the noise sd of each curve in a few waves at these `shares` of the most that the waves allow.

    The visits fit about equally well at each, so they can't choose; what you know of the measurements can.
    """

    shares: Sequence[float] = (0.1, 0.5, 0.75, 0.9)
    title = "the range of the noise"

    def __post_init__(self) -> None:
        if np.ndim(self.shares) != 1 or not len(self.shares):
            raise InputError("shares must be a list of numbers between 0 and 1.")
        for share in self.shares:
            check_probability("Each of shares", share)

    def run(self, context: Context) -> list[Finding]:
        base, names = context.fit, context.fit.data.schema.curves
        most, given = base.units.most_noise(base.draws.thin(200)), base.model.known_noise(base.data)
        if np.isnan(most).all():
            raise CannotRun("no curve is in two to four waves without repeats")
        findings, known = [], {name: sd for name, sd in zip(names, given, strict=True) if np.isfinite(sd)}
        for curve, share in product(np.flatnonzero(np.isfinite(most)), self.shares):
            sd, label = share * most[curve], base.data.curve_label(names[curve])
            fit = context.refit(noise_sd=known | {names[curve]: sd})
            name, evidence = f"a noise sd of {format_number(sd, 2)} in {label}", f"{share:.0%} of what the waves allow"
            findings.append(
                Finding("waves", name, fit.effects(), converged=fit.converged, what_if=True, evidence=evidence)
            )
        return findings


@dataclass(frozen=True)
class VisitFrequency(Scenario):
    """Let the number of visits carry information: log(1 + visits) joins the covariates of curves and outcome."""

    title = "visit frequency as a covariate"

    def run(self, context: Context) -> list[Finding]:
        base, name = context.fit, self.title
        if base.response.history:
            raise CannotRun("events end the visits, so their number gives the outcome away")
        data = with_amount(base.data, "log(1 + visits)", np.log1p(base.data.visit_counts.sum(axis=1)))
        try:
            check_fittable(data)
        except InputError:
            raise CannotRun("the number of visits is constant, or among the covariates already") from None
        fit = context.refit(data)
        on_curves = np.einsum("srj,sj->sr", fit.draws.loadings, fit.draws.shift[:, -1])
        on_curves = on_curves.reshape(len(fit.draws), data.n_curves, -1)
        links = {
            "the outcome": fit.draws.linear[..., -1],
            "the curves' level": on_curves[..., 0],
            "the curves' slope": on_curves[..., 1],
        }
        found = [what for what, link in links.items() if (abs(link.mean(axis=0)) > _CLEAR * link.std(axis=0)).any()]
        evidence = f"the number of visits is related to {' and '.join(found)}" if found else ""
        return [Finding("visits", name, fit.effects(), converged=fit.converged, misfit=bool(found), evidence=evidence)]


@dataclass(frozen=True)
class CompleteCases(Scenario):
    """Leave out the subjects who lack a covariate, in place of imputing it.

    That is unbiased if blanks don't depend on the outcome, even where they depend on the missing value itself.
    """

    title = "complete cases only"

    def run(self, context: Context) -> list[Finding]:
        base = context.fit
        complete = ~np.isnan(base.data.covariates).any(axis=1)
        if complete.all():
            raise CannotRun("no covariate is missing")
        data = for_subset(base.data, complete).take(np.flatnonzero(complete))
        try:
            fit = context.refit(data)
        except InputError as error:
            raise CannotRun(f"the {complete.sum():,} complete cases can't be fitted ({error})") from None
        if fit.response.categories != base.response.categories:
            raise CannotRun("a level of the outcome has no complete case")
        evidence = f"{complete.sum():,} of {len(complete):,} subjects"
        return [Finding("missing", self.title, fit.effects(), converged=fit.converged, what_if=True, evidence=evidence)]
