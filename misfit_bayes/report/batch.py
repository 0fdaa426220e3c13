"""A whole analysis, printed and written to a folder, as the command line runs it."""

import sys
from dataclasses import dataclass
from typing import Any

import misfit_bayes as mb
from misfit_bayes.comparison.cross_validation import plan_scoring
from misfit_bayes.comparison.result import Comparison
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.history import NEEDS_LANDMARK
from misfit_bayes.display import as_text
from misfit_bayes.errors import InputError, quiet
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.model import JointModel
from misfit_bayes.report.folder import ResultsFolder
from misfit_bayes.report.page import plot_example_risks, png
from misfit_bayes.results.labels import mark, tidy
from misfit_bayes.results.periods import period_edges, period_summary
from misfit_bayes.two_stage.estimator import TwoStage


@dataclass(frozen=True)
class Analysis:
    """The models, and which further steps to take. `periods` are edges; by default as in `fit.periods`."""

    model: JointModel
    two_stage: TwoStage
    periods: list[float] | None = None
    sensitivity: bool = False
    compare_shapes: bool = False
    cross_validate: bool = False
    horizons: list[float] | None = None
    report: bool = True
    landmarks: list[float] | None = None

    def check(self, data: Curves) -> None:
        """Refuse now what a later step would refuse after the fit."""
        self.two_stage.check(data)
        self.model.forms(data)
        self.model.known_noise(data)
        period_edges(data, self.periods)
        if self.periods and data.events_during_visits:
            raise InputError(f"A hazard that follows the curve has no periods. {NEEDS_LANDMARK}")
        if self.cross_validate:
            plan_scoring(data, self.model.response(data), 5, self.landmarks, self.horizons, 0)

    def run(self, data: Curves, folder: ResultsFolder, executor: Any = None, **sampler: Any) -> None:
        fit = self.model.fit(data, progressbar=sys.stderr.isatty(), executor=executor, **sampler)
        folder.save_fit(fit)
        with quiet():  # The printed summaries repeat them.
            second = self.two_stage.fit(data, fit.sampler["random_seed"], executor=executor)
            comparison = mb.compare(fit, second, n_imputations=self.two_stage.n_imputations)
            print(comparison, flush=True)
            folder.write("summary.csv", fit.summary())
            if fit.response.groups:
                folder.write("differences.csv", fit.differences())
            if fit.bends:
                folder.write("dose_response.csv", fit.dose_response())
                folder.write("dose_response.png", png(mb.plot_dose_response(fit), 150))
            folder.write("comparison.csv", comparison.table)
            folder.write("parameters.csv", fit.parameters())
            folder.write("diagnostics.csv", mark(fit.diagnostics().table.copy(), fit.converged))
            folder.write("assumptions.csv", fit.assumptions())
            folder.write("association.csv", fit.association.table)
            (self._write_history if fit.response.history else self._write_beta)(comparison, folder)
            further = self._refit(fit, folder, executor, sampler.get("cores"))
            if self.report:
                mb.write_report(comparison, folder.path / "report.html", periods=self.periods, **further)
        folder.finish(converged=fit.converged, version=mb.__version__, **fit.sampler)
        print(f"\nThe fit, the tables and the figures are in {folder.path}")

    def _write_beta(self, comparison: Comparison, folder: ResultsFolder) -> None:
        fit, periods = comparison.fit, comparison.fit.periods(self.periods)
        print(f"\n{as_text(period_summary(periods, fit.data, fit.response))}", flush=True)
        folder.write("coefficient.csv", tidy(comparison.coefficient()))
        folder.write("periods.csv", periods)
        folder.write("comparison.png", png(mb.plot_comparison(comparison), 150))
        folder.write("coefficient.png", png(mb.plot_coefficient(fit), 150))
        folder.write("periods.png", png(mb.plot_periods(fit, self.periods), 150))
        if not fit.data.schema.unsure_censoring:
            folder.write("risk_groups.png", png(mb.plot_risk_groups(fit), 150))

    def _write_history(self, comparison: Comparison, folder: ResultsFolder) -> None:
        fit = comparison.fit
        if "memory" in fit.idata["posterior"]:
            folder.write("coefficient.csv", tidy(fit.coefficient()))
        if fit.beta_draws.any():
            folder.write("comparison.png", png(mb.plot_comparison(comparison), 150))
            folder.write("coefficient.png", png(mb.plot_coefficient(fit), 150))
        if not fit.data.schema.unsure_censoring:
            folder.write("risk.png", png(plot_example_risks(fit), 150))

    def _refit(self, fit: JointFit, folder: ResultsFolder, executor: Any, cores: int | None) -> dict[str, Any]:
        """The steps that fit again, by their names in `write_report`."""
        done: dict[str, Any] = {}
        shared: dict[str, Any] = {"executor": executor, "cores": cores, "progressbar": sys.stderr.isatty()}

        def keep(name: str, result: Any) -> None:
            print(f"\n{result}", flush=True)
            folder.write(f"{name}.csv", result.table)
            done[name] = result

        if self.sensitivity:
            keep("sensitivity", mb.sensitivity_analysis(fit, **shared))
            folder.write("tipping_points.csv", done["sensitivity"].tipping_points)
        if self.compare_shapes:
            keep("shapes", mb.compare_shapes(fit, **shared))
        if self.cross_validate:
            scored = mb.cross_validate(
                fit, two_stage=self.two_stage, horizon=self.horizons, landmark=self.landmarks, **shared
            )
            keep("cross_validation", scored)
            if scored.by_horizon is not None:
                folder.write("by_horizon.csv", scored.by_horizon)
            folder.write("calibration.png", png(mb.plot_calibration(scored), 150))
        return done
