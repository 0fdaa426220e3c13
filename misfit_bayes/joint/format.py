"""The saved format's names, written out once. docs/files.md describes it, and every later release must open it.

Each table maps a name in the file to an attribute in the code. To rename an attribute, change the second alone.
"""

from collections.abc import Mapping
from typing import Any

FORMAT, FIRST_WITH_DIGEST = 4, 4
VERSION_ATTRIBUTE, SETTINGS_ATTRIBUTE = "misfit_bayes_format", "misfit_bayes_settings"
GROUPS = {"data": "misfit_data", "draws": "misfit_draws", "scaling": "misfit_scaling"}


class Names:
    """`same` lists the names that file and code share; `renamed` are file name = attribute."""

    def __init__(self, same: str, **renamed: str) -> None:
        self.attributes = {name: name for name in same.split()} | renamed

    def write(self, source: object, prefix: str = "") -> dict[str, Any]:
        return {prefix + name: getattr(source, attribute) for name, attribute in self.attributes.items()}

    def read(self, stored: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
        """Arguments for the class."""
        return {attribute: stored[prefix + name] for name, attribute in self.attributes.items()}


MODEL = Names("family n_components priors n_basis noise prevalence shape noise_sd by nonlinear history window")
PRIORS = Names(
    "mean_scale mean_decay loading_scale decay_mean decay_sd noise_scale noise_df beta_scale beta_decay intercept_sd "
    "covariate_sd shift_sd outcome_scale log_shape_mean log_shape_sd baseline_sd beta_detail noise_chi least_decay "
    "residual_scale group_sd cluster_scale bend_sd cluster_slope_sd"
)
OUTLINE = Names("discrete shapes")  # In place of the family's name, for a function; with a "probe" of it.
CHECKS = Names("table divergences n_draws integration_error gave_up")

DATA = Names(
    "subjects visit_subject visit_curve time value outcome covariates domain covariate_names outcome_levels exposure "
    "followup landmark schema notes kept censored sources entry unmerged recorded_at"
)
SCHEMA = Names(
    "subject time outcome curves several_curves values curve covariates levels exposure followup origin outside "
    "options transforms wide flags time_unit competing no_event drop_duplicates ordered second_subject keep "
    "limits merge_within formula cluster matched entry unsure_censoring"
)
FORMULA = Names("text state uses meanings")
FILE_OPTIONS = Names("encoding decimal dayfirst sheet missing")

DRAWS = Names(
    "loadings mean noise_sd shift beta linear dispersion extra decay beta_scale covariate_slopes covariate_sd "
    "residual_sd group_root group_noise cluster_shift_scale cluster_shifts cluster_scale cluster_intercepts "
    "bend_coefficients memory cluster_slopes"
)

SCALING = Names("value_scale covariate_centre covariate_scale bend_scale covariate_bins")
OUTCOME_SCALING = Names(
    "baseline_level exposure_scale eta_centre eta_scale", outcome_centre="centre", outcome_scale="scale"
)
SPLINE = Names("knots heights gaps")  # After "close_trend_0_", "smooth_trend_0_" and "noise_shape_0_", for curve 0.
TREND = Names("covariance tied_knots shown_heights")  # After "smooth_trend_0_".
WAVES = "waves_{}"  # With the curve's number. Without it, a curve has the usual model.
STEP_HAZARD = Names("times ticks edges")  # After "hazard_", or "hazard_0_" for the first of competing events.
SPLINE_HAZARD = Names("knots")  # After "hazard_".

# What a file means by lacking a name.
UNSET_MODEL = {"shape": "smooth", "noise_sd": None, "by": None, "nonlinear": None, "history": None, "window": None}
UNSET_PRIORS = {"least_decay": -10.0, "residual_scale": 0.0, "group_sd": 0.4, "cluster_scale": 1.0, "bend_sd": 1.5}
UNSET_PRIORS |= {"cluster_slope_sd": 0.0}
UNSET_SCHEMA = {
    "transforms": {},
    "wide": False,
    "flags": (),
    "time_unit": None,
    "competing": False,
    "no_event": (),
    "drop_duplicates": False,
    "ordered": False,
    "second_subject": None,
    "keep": {},
    "limits": {},
    "merge_within": None,
    "formula": None,
    "cluster": None,
    "matched": False,
    "entry": None,
    "unsure_censoring": False,
}
UNSET_DATA = {"kept": None, "censored": None, "sources": None, "entry": None, "unmerged": None, "recorded_at": None}
UNSET_SCALING = {"bend_scale": None, "covariate_bins": ()}
UNSET_TREND = {"tied_knots": 0, "shown_heights": None}
UNSET_DRAWS = (  # Empty.
    *("covariate_slopes", "covariate_sd", "residual_sd", "group_root", "group_noise"),
    *("cluster_shift_scale", "cluster_shifts", "cluster_scale", "cluster_intercepts", "bend_coefficients", "memory"),
    "cluster_slopes",
)
