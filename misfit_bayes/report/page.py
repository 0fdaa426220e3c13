"""One self-contained HTML report."""

import base64
import io
import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import ArrayLike

from misfit_bayes.atomic import write_file
from misfit_bayes.comparison.cross_validation import CrossValidation
from misfit_bayes.comparison.shapes import ShapeComparison
from misfit_bayes.comparison.side_by_side import Comparison, compare
from misfit_bayes.display import as_html, in_words
from misfit_bayes.errors import check_type
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.report import data_plots, effect_plots, prediction_plots
from misfit_bayes.report.methods import methods_paragraph
from misfit_bayes.report.risk_groups import plot_risk_groups
from misfit_bayes.results.labels import outcome_label
from misfit_bayes.results.periods import period_summary
from misfit_bayes.results.summary import summary_blocks
from misfit_bayes.sensitivity.analysis import Sensitivity

_ASSUMPTIONS = "Tests of what the regression assumes. Each p-value is multiplied by their number."
_RISK_GROUPS = (
    "The trajectories behind the highest and lowest predictions. They lie apart even if they have no effect, so judge "
    "by the fitted effect in the title."
)


def png(axes: Any, dpi: int = 110) -> bytes:
    """The figure that holds these axes, which is then closed."""
    figure, buffer = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    plt.close(figure)
    return buffer.getvalue()


def write_report(
    result: JointFit | Comparison,
    path: str | os.PathLike[str],
    *,
    sensitivity: Sensitivity | None = None,
    periods: ArrayLike | None = None,
    shapes: ShapeComparison | None = None,
    cross_validation: CrossValidation | None = None,
) -> Path:
    """Write a report of a fit or a comparison. It needs no network, and its figures show subjects' data.

    `periods` are edges, as for `fit.periods`. The other options add the results of those steps.

    Examples
    --------
    >>> write_report(fit, "report.html", sensitivity=mb.sensitivity_analysis(fit))  # doctest: +SKIP
    """
    comparison, fit = (result, result.fit) if isinstance(result, Comparison) else (None, result)
    check_type(fit, JointFit, "a joint fit or a comparison")
    if comparison is None and fit.response.family.built_in and fit.n_components >= fit.data.n_curves:
        comparison = compare(fit)

    def figure(axes: Any, caption: str) -> dict[str, Any]:
        return {"png": base64.b64encode(png(axes)).decode(), "caption": caption, "wide": np.size(axes) > 1}

    split = figure(effect_plots.plot_level_velocity(fit), "Its posterior, split into level and velocity.")
    if comparison is None:
        results = [figure(effect_plots.plot_coefficient(fit), "The coefficient function."), split, fit]
    else:
        by_method = figure(effect_plots.plot_comparison(comparison), "The coefficient function, by each method.")
        results = [by_method, split, comparison, fit.other_parameters()]
    sections: dict[str, list[Any]] = {
        "Finding": [
            *fit.finding.splitlines(),
            *fit.failed_assumptions,
            *summary_blocks(fit.summary()),
            *fit.bends_summary(),
            *fit.differences_summary(),
            *([figure(effect_plots.plot_dose_response(fit), "The effect of each value.")] if fit.bends else []),
            figure(effect_plots.plot_periods(fit, periods), "The effect of each period."),
            *([figure(plot_risk_groups(fit), _RISK_GROUPS)] if fit.beta_draws.any() else []),
            *period_summary(fit.periods(periods), fit.data, fit.response),
            *([] if shapes is None else [shapes]),
        ],
        "Results": results,
        "Data": [
            fit.data,
            figure(data_plots.plot_trajectories(fit.data), "Visits, by outcome."),
            figure(data_plots.plot_visit_counts(fit.data), "Visits per subject."),
        ],
        "Curves": [
            figure(data_plots.plot_mean(fit), "The mean curve."),
            figure(data_plots.plot_components(fit), "The main ways in which subjects differ from it."),
        ],
        "Checks": [
            fit.checks,
            figure(prediction_plots.plot_predictive_check(fit, "visits"), "The visits against the model's replicates."),
        ],
    }
    if fit.response.family.can_compute:
        axes = prediction_plots.plot_predictive_check(fit, "outcome")
        sections["Checks"].append(figure(axes, "The outcome against the model's replicates."))
        sections["Checks"] += [_ASSUMPTIONS, fit.assumptions().reset_index()]
    if fit.response.family.takes_followup:
        axes = prediction_plots.plot_predictive_check(fit, "hazards")
        sections["Checks"].append(figure(axes, "A point outside its bar is an effect that changes over follow-up."))
    if cross_validation is not None:
        axes = prediction_plots.plot_calibration(cross_validation)
        sections["Prediction"] = [cross_validation, figure(axes, "Calibration, out of fold.")]
    if sensitivity is not None:
        sections["Sensitivity"] = [sensitivity]
        if len(sensitivity.scenario_rows):
            axes = effect_plots.plot_sensitivity(sensitivity)
            sections["Sensitivity"].append(figure(axes, "Shifts; the grey band is half a standard deviation."))
    loader = PackageLoader("misfit_bayes.report", ".")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.globals["as_html"] = as_html
    page = environment.get_template("page.html").render(
        title=f"{outcome_label(fit.data, fit.response)} and the trajectory of {in_words(fit.data.schema.curves)}",
        fit=fit,
        sections=sections,
        methods=methods_paragraph(fit, comparison, shapes, cross_validation),
    )
    write_file(path, page.encode())
    return Path(path)
