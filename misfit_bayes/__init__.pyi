from . import datasets, sensitivity, simulation
from .association import association_test
from .comparison.cross_validation import cross_validate
from .comparison.shapes import compare_shapes
from .comparison.side_by_side import compare
from .data.curves import Curves
from .data.reading import read_curves
from .data.reshape import from_lists, from_wide
from .errors import ConvergenceWarning, InputError, MisfitWarning
from .joint.fit import JointFit
from .joint.load import load
from .joint.model import JointModel
from .pooling.imputations import Imputations
from .pooling.pool import pool
from .priors import Priors
from .report.data_plots import plot_components, plot_imputations, plot_mean, plot_trajectories, plot_visit_counts
from .report.effect_plots import (
    plot_coefficient,
    plot_comparison,
    plot_dose_response,
    plot_level_velocity,
    plot_periods,
    plot_sensitivity,
)
from .report.export import write_table
from .report.page import write_report
from .report.prediction_plots import plot_calibration, plot_predictive_check, plot_risk, plot_survival
from .report.risk_groups import plot_risk_groups
from .sensitivity.analysis import sensitivity_analysis
from .two_stage.estimator import TwoStage
from .two_stage.parameters import ImputationParameters

__version__: str
__all__ = [
    "ConvergenceWarning",
    "Curves",
    "ImputationParameters",
    "Imputations",
    "InputError",
    "JointFit",
    "JointModel",
    "MisfitWarning",
    "Priors",
    "TwoStage",
    "association_test",
    "compare",
    "compare_shapes",
    "cross_validate",
    "datasets",
    "from_lists",
    "from_wide",
    "load",
    "plot_calibration",
    "plot_coefficient",
    "plot_comparison",
    "plot_components",
    "plot_dose_response",
    "plot_imputations",
    "plot_level_velocity",
    "plot_mean",
    "plot_periods",
    "plot_predictive_check",
    "plot_risk",
    "plot_risk_groups",
    "plot_sensitivity",
    "plot_survival",
    "plot_trajectories",
    "plot_visit_counts",
    "pool",
    "read_curves",
    "sensitivity",
    "sensitivity_analysis",
    "simulation",
    "write_report",
    "write_table",
]
