"""The posterior, its pooled imputations and the two-stage estimate, side by side."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.comparison.disagreement import disagreement
from misfit_bayes.display import Block, Summarised
from misfit_bayes.errors import InputError, quiet
from misfit_bayes.families.registry import FAMILIES
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.parallel import Seed, resolve_seed
from misfit_bayes.pooling.pool import pool
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.regression.registry import NO_REGRESSION
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.results.labels import mark
from misfit_bayes.results.steps import ENDS, as_measure, in_steps, measure, printed
from misfit_bayes.results.summary import SUMMARY_KEY, step_words
from misfit_bayes.shapes import End
from misfit_bayes.standard.settings import Settings
from misfit_bayes.two_stage.estimator import TwoStage
from misfit_bayes.two_stage.suitability import usual_method


def matching_two_stage(family: str, model: Settings, **settings: Any) -> TwoStage:
    """The paper's MuC where its imputation model suits the outcome's, and otherwise the outcome-blind MeU."""
    return same_regression(
        TwoStage(usual_method(FAMILIES[family], bool(model.nonlinear)), prevalence=model.prevalence, **settings),
        family,
        model,
    )


def same_regression(two_stage: TwoStage, family: str, model: Settings) -> TwoStage:
    """With the joint model's family and terms, where it has none of its own."""
    terms: dict[str, Any] = {"by": two_stage.by or model.by, "nonlinear": two_stage.nonlinear or model.nonlinear}
    return replace(two_stage, family=family if two_stage.family == "auto" else two_stage.family, **terms)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Summarised):
    """The result of `compare`."""

    fit: JointFit
    pooled: Pooled
    two_stage: Pooled

    @cached_property
    def estimates(self) -> dict[str, CoefficientEstimate]:
        """By the names in the `method` column of `table`."""
        fit, projected = self.fit, self.fit.projected(self.pooled.n_components)
        return {"posterior": fit, "projected posterior": projected, "pooled": self.pooled, "two-stage": self.two_stage}

    @cached_property
    def cautions(self) -> list[str]:
        """What to say if the joint model and the outcome-blind estimate disagree by more than chance."""
        return disagreement(self.fit, self.two_stage, self.fit.sampler["random_seed"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method and each of the level effect, the rise effect and beta at three times."""
        times = np.linspace(*self.fit.data.domain, 3)
        parts = {name: estimate.effects(time=times) for name, estimate in self.estimates.items()}
        table = pd.concat(parts, names=["method"]).reset_index("method").reset_index(drop=True)
        return mark(table, self.fit.converged, self.two_stage.caution)

    def coefficient(self, time: ArrayLike | None = None, prob: float = 0.95, band: str = "pointwise") -> xr.Dataset:
        """Each method's coefficient function, with a further dimension "estimator"."""
        parts = [each.coefficient(time, prob, band) for each in self.estimates.values()]
        parts = [part.drop_vars("converged", errors="ignore") for part in parts]
        table = xr.concat(parts, "estimator").assign_coords(estimator=list(self.estimates))
        return mark(table, self.fit.converged, self.two_stage.caution)

    def _side_by_side(self) -> pd.DataFrame:
        """Each method's level and rise effects, in the finding's units."""
        data, response = self.fit.data, self.fit.response
        table = self.table[self.table["effect"].isin(["level +1", "rise +1"])]
        first = table[table["method"] == "posterior"]
        wide = first.filter(["category", "group", "curve"]).assign(comparison=step_words(first, data))
        wide[list(self.estimates)] = np.reshape(printed(in_steps(table, data, response)), (len(self.estimates), -1)).T
        return wide

    def _doses_side_by_side(self) -> list[Block]:
        """Each method's effect of the 10th and 90th percentiles of what the outcome bends in."""
        parts, methods = [], {"posterior": self.fit, "pooled": self.pooled, "two-stage": self.two_stage}
        for curve, _ in self.fit.response.bent:
            name = self.fit.data.schema.curves[curve]
            values = self.fit.dose_percentiles([10, 90], name)
            with quiet():
                tables = {method: each.dose_response(values, curve=name) for method, each in methods.items()}
            shown = {method: printed(as_measure(table[ENDS], self.fit.response)) for method, table in tables.items()}
            parts.append(tables["posterior"].loc[:, :"reference"].rename_axis(columns=None).assign(**shown))
        title = "Those are average slopes. Where the effect may bend, each value against the median subject's:"
        return [title, pd.concat(parts)] if parts else []

    def _summary(self) -> list[Block]:
        fit, pooled = self.fit, self.table[self.table["method"] == "pooled"]
        error = (pooled["mcse"] / pooled["sd"]).max()
        whole, part = (self.estimates[name].effects() for name in ("posterior", "projected posterior"))
        lossy = []
        if ((whole["estimate"] - part["estimate"]).abs() > whole["sd"])[whole["sd"] > 0].any():
            cure = "" if self.cautions else " Trust the first column, or raise n_components."
            lossy.append(f"That projection moves an effect by over one sd.{cure}")
        if any(form.description for form in fit.forms):
            lossy.append("The pooled and two-stage regressions leave beta's shape free, unlike the joint model.")
        if any(isinstance(form, End) for form in fit.forms):
            lossy.append("For a first or last value, read the level effect. beta(t) is only a smoother's weights.")
        second = [*self.two_stage.imputations.notes, *self.two_stage.notes]
        caution = [f"{self.two_stage.caution}."] if self.two_stage.caution else []
        return [
            f"Joint model against {self.two_stage.imputations.source}: {fit.data.n_subjects:,} subjects, "
            f"{fit.data.n_visits:,} visits",
            *fit.finding.splitlines(),
            *fit.failed_assumptions,
            fit.checks.verdict,
            *fit.checks.advice,
            self._side_by_side(),
            f"Each is the {measure(fit.response)}, with its 95% interval. {SUMMARY_KEY}",
            *self._doses_side_by_side(),
            *fit.bends_summary(),
            *fit.differences_summary(),
            *self.cautions,
            *caution,
            f"The last three columns estimate beta's projection on {self.pooled.n_components} components; the first, "
            "all of beta.",
            *lossy,
            f"Pooled over {self.pooled.imputations.n} imputations: up to {pooled['fmi'].max():.0%} of the information "
            f"is missing, and the Monte Carlo error is at most {error:.0%} of a standard error.",
            *fit.association._summary(),
            *fit.notes,
            *(f"Pooled: {note}" for note in self.pooled.notes if note not in fit.notes),
            *(f"Two-stage: {note}" for note in second if note not in fit.notes),
            *fit.data.notes,
        ]


def compare(
    fit: JointFit,
    two_stage: TwoStage | Pooled | None = None,
    *,
    n_components: float | None = None,
    n_imputations: int = 200,
    random_seed: Seed = None,
) -> Comparison:
    """Set the posterior beside its pooled imputations and the two-stage estimate.

    Parameters
    ----------
    two_stage
        Settings, or a result for the same data. The default is MuC, or MeU for counts, gamma outcomes, survival and
        `nonlinear`.
    n_components
        Of the pooled regressions. The default is that of `two_stage`, or else 2.
    random_seed
        The default is the fit's own, so a comparison repeats.

    Examples
    --------
    >>> import misfit_bayes as mb
    >>> fit = mb.JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False)
    >>> compare(fit, n_imputations=20).table["method"].unique().tolist()
    ['posterior', 'projected posterior', 'pooled', 'two-stage']
    """
    if not isinstance(fit, JointFit) or not isinstance(two_stage, TwoStage | Pooled | None):
        raise InputError("compare takes the result of JointModel().fit(data), and optionally a TwoStage or its result.")
    if not fit.response.family.built_in:
        raise InputError(NO_REGRESSION)
    seed = resolve_seed(fit.sampler["random_seed"] if random_seed is None else random_seed)
    if n_components is None:
        n_components = fit.pooled_components if two_stage is None else two_stage.n_components
    pooled = pool(fit.impute(n_imputations, seed), n_components=n_components)
    if two_stage is None:
        count = pooled.n_components
        two_stage = matching_two_stage(fit.family, fit.model, n_components=count, n_imputations=n_imputations)
    if isinstance(two_stage, TwoStage):
        two_stage = same_regression(two_stage, fit.family, fit.model).fit(fit.data, seed)
    same_data = two_stage.data.domain == fit.data.domain and two_stage.data.to_frame().equals(fit.data.to_frame())
    same_terms = two_stage.family == fit.family and two_stage.rubin.names == pooled.rubin.names
    if not (same_data and same_terms):
        raise InputError(
            "The two-stage result must have the fit's data, family, by and nonlinear, and the same n_components."
        )
    return Comparison(fit, pooled, two_stage)
