"""What Rubin's rules need from each kind of fitted statsmodels result."""

from typing import Any

import numpy as np
import pandas as pd


def estimates_of(result: Any) -> tuple[pd.Series, np.ndarray]:
    """The named parameters and their covariance. A multinomial model has a column for each later level."""
    values = np.asarray(result.params)
    names = list(result.params.index if hasattr(result.params, "index") else result.model.exog_names)
    if values.ndim == 2:
        names = [f"{level + 1}: {name}" for level in range(values.shape[1]) for name in names]
    if len(names) != values.size:
        names = [f"parameter_{j + 1}" for j in range(values.size)]
    units = np.ones(values.size)
    if hasattr(result, "cov_re_unscaled"):  # MixedLM holds its variances as multiples of the residual one.
        units[result.k_fe :] = result.scale
    estimates = pd.Series(units * values.ravel(order="F"), list(map(str, names)))
    return estimates, np.outer(units, units) * np.asarray(result.cov_params())


def degrees_of_freedom(result: Any) -> float:
    """The residual ones; counted from the clusters if errors are robust to them, and from a Cox model's events."""
    model: Any = getattr(result, "model", None)
    if hasattr(result, "df_resid_inference"):
        return result.df_resid_inference
    if getattr(result, "cov_type", "") == "cluster":
        return min(len(np.unique(each)) for each in np.atleast_2d(np.transpose(result.cov_kwds["groups"]))) - 1
    if hasattr(model, "cov_struct") and result.cov_type != "naive":  # GEE
        return model.num_group - 1
    if hasattr(model, "surv"):
        events = max(np.sum(model.status) - len(result.params), 1)
        return events if model.groups is None else min(events, len(np.unique(model.groups)) - 1)
    return getattr(result, "df_resid", np.inf)
