"""Regression of an outcome on sparse, irregular trajectories.

Names load on first use, so that importing the package is quick.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "errors",
    "MisfitWarning": "errors",
    "ConvergenceWarning": "errors",
    "Curves": "data.curves",
    "read_curves": "data.reading",
    "from_lists": "data.reshape",
    "from_wide": "data.reshape",
    "Imputations": "pooling.imputations",
    "pool": "pooling.pool",
    "TwoStage": "two_stage.estimator",
    "ImputationParameters": "two_stage.parameters",
    "JointModel": "joint.model",
    "JointFit": "joint.result.fit",
    "Priors": "priors",
    "load": "joint.load",
    "compare": "comparison.side_by_side",
    "association_test": "association",
    "cross_validate": "comparison.cross_validation",
    "sensitivity_analysis": "sensitivity.analysis",
    "plot_visit_counts": "report.data_plots",
    "plot_trajectories": "report.data_plots",
    "plot_mean": "report.data_plots",
    "plot_components": "report.data_plots",
    "plot_imputations": "report.data_plots",
    "plot_coefficient": "report.effect_plots",
    "plot_level_velocity": "report.effect_plots",
    "plot_comparison": "report.effect_plots",
    "plot_sensitivity": "report.effect_plots",
    "plot_predictive_check": "report.prediction_plots",
    "plot_risk": "report.prediction_plots",
    "plot_survival": "report.prediction_plots",
    "write_report": "report.page",
    "write_table": "report.export",
}
_MODULES = {"datasets": "data.datasets", "simulation": "simulation", "sensitivity": "sensitivity"}

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
