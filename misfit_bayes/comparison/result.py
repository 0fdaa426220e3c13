"""The posterior, its pooled imputations and the two-stage estimate, side by side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from misfit_bayes.comparison.disagreement import disagreement
from misfit_bayes.display import Block, Summarised
from misfit_bayes.errors import quiet
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.pooling.pooled import Pooled
from misfit_bayes.results.effects import CoefficientEstimate
from misfit_bayes.results.labels import mark
from misfit_bayes.results.steps import ENDS, as_measure, in_steps, measure, printed
from misfit_bayes.results.summary import step_words, summary_key
from misfit_bayes.shapes import End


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
            f"Each is the {measure(fit.response)}, with its 95% interval. {summary_key(fit.response)}",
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
