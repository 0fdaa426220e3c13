"""One self-contained HTML report."""

import base64
import io
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import ArrayLike

from misfit_bayes.atomic import check_ending, write_file
from misfit_bayes.comparison.cross_validation import CrossValidation
from misfit_bayes.comparison.result import Comparison
from misfit_bayes.comparison.shapes import ShapeComparison
from misfit_bayes.comparison.side_by_side import compare
from misfit_bayes.display import in_words
from misfit_bayes.errors import check_type, quiet
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.report import data_plots, effect_plots, prediction_plots
from misfit_bayes.report.methods import methods_paragraph
from misfit_bayes.report.privacy import anonymous_html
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


def figure(axes: Any, caption: str) -> dict[str, Any]:
    return {"png": base64.b64encode(png(axes)).decode(), "caption": caption, "wide": np.size(axes) > 1}


def _of_periods(fit: JointFit, periods: ArrayLike | None) -> list[Any]:
    ranks_subjects = fit.beta_draws.any() and fit.response.family.can_compute and not fit.data.schema.unsure_censoring
    return [
        *([figure(effect_plots.plot_dose_response(fit), "The effect of each value.")] if fit.bends else []),
        figure(effect_plots.plot_periods(fit, periods), "The effect of each period."),
        *([figure(plot_risk_groups(fit), _RISK_GROUPS)] if ranks_subjects else []),
        *period_summary(fit.periods(periods), fit.data, fit.response),
    ]


def plot_example_risks(fit: JointFit) -> Any:
    """Of the fitted subjects with the most visits: two who had the event, and two who were censored. None is named."""
    order = np.argsort(-fit.data.visit_counts.sum(axis=1), kind="stable")
    chosen = np.concatenate([order[fit.response.y[order] == code][:2] for code in (1, 0)])
    fates = np.where(fit.response.y[chosen] == 1, "had the event", "censored")
    names = pd.Index([f"{letter} ({fate})" for letter, fate in zip("ABCD", fates, strict=False)])
    with quiet():  # That the latest visits have no risk.
        axes = prediction_plots.plot_risk(fit, replace(fit.data.take(chosen), subjects=names))
    axes.get_legend().set_title("example")
    return axes


def _of_history(fit: JointFit) -> list[Any]:
    assert fit.response.history
    figures = []
    if fit.response.history.is_learnt:
        figures.append(figure(effect_plots.plot_coefficient(fit), "The weight of each lag."))
    if not fit.data.schema.unsure_censoring:
        figures.append(figure(plot_example_risks(fit), "The risk at each visit, of a few subjects with many visits."))
    return figures


def _results(fit: JointFit, comparison: Comparison | None) -> list[Any]:
    tables = [fit] if comparison is None else [comparison, fit.other_parameters()]
    if not fit.beta_draws.any() and fit.response.history:
        return tables
    what = "The hazard ratios" if fit.response.history else "The coefficient function"
    if comparison is None:
        figures = [figure(effect_plots.plot_coefficient(fit), f"{what}.")]
    else:
        figures = [figure(effect_plots.plot_comparison(comparison), f"{what}, by each method.")]
    if not fit.response.history:
        figures.append(figure(effect_plots.plot_level_velocity(fit), "Its posterior, split into level and velocity."))
    return [*figures, *tables]


def write_report(
    result: JointFit | Comparison,
    path: str | os.PathLike[str],
    *,
    sensitivity: Sensitivity | None = None,
    periods: ArrayLike | None = None,
    shapes: ShapeComparison | None = None,
    cross_validation: CrossValidation | None = None,
) -> Path:
    """Write an HTML report of a fit or a comparison. It needs no network, and shows visits but no subject's label.

    `periods` are edges, as for `fit.periods`. The other options add the results of those steps.

    Examples
    --------
    >>> write_report(fit, "report.html", sensitivity=mb.sensitivity_analysis(fit))  # doctest: +SKIP
    """
    comparison, fit = (result, result.fit) if isinstance(result, Comparison) else (None, result)
    check_type(fit, JointFit, "a joint fit or a comparison")
    check_ending(path, "HTML", ".html", ".htm")
    if periods is not None:
        fit.periods(periods)  # To refuse them before any work.
    if comparison is None and fit.response.family.built_in and fit.n_components >= fit.data.n_curves:
        comparison = compare(fit)

    sections: dict[str, list[Any]] = {
        "Finding": [
            *fit.finding.splitlines(),
            *fit.failed_assumptions,
            *summary_blocks(fit.summary(), fit.response),
            *fit.bends_summary(),
            *fit.differences_summary(),
            *(_of_history(fit) if fit.response.history else _of_periods(fit, periods)),
            *([] if shapes is None else [shapes]),
        ],
        "Results": _results(fit, comparison),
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
    environment.globals["as_html"] = anonymous_html
    page = environment.get_template("page.html").render(
        title=f"{outcome_label(fit.data, fit.response)} and the trajectory of {in_words(fit.data.schema.curves)}",
        fit=fit,
        sections=sections,
        methods=methods_paragraph(fit, comparison, shapes, cross_validation),
    )
    write_file(path, page.encode())
    return Path(path)
