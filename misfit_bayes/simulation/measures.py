"""What the named studies share: a fit within a replicate, coverage, and a table by cell."""

from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data.curves import Curves
from misfit_bayes.joint.fit import JointFit
from misfit_bayes.joint.model import JointModel


def fit_alone(data: Curves, seed: int, **settings: Any) -> JointFit:
    """On one core, since replicates run side by side."""
    return JointModel(**settings).fit(data, seed, cores=1, progressbar=False)


def fit_briefly(data: Curves, seed: int, **settings: Any) -> JointFit:
    """With two short chains, where only the intervals matter."""
    return JointModel(**settings).fit(data, seed, chains=2, draws=500, cores=1, progressbar=False)


def covers(intervals: Any, truth: np.ndarray) -> np.ndarray:
    """For a table or dataset with `lower` and `upper`, in the shape of the truth."""
    lower, upper = (intervals[end].to_numpy().reshape(truth.shape) for end in ("lower", "upper"))
    return (lower <= truth) & (truth <= upper)


def by_cell(results: pd.DataFrame) -> pd.DataFrame:
    """The median of errors, the largest of distances, and the mean of all else."""
    settings = list(results.columns[: results.columns.get_loc("replicate")])
    how = {
        name: "median" if "error" in name else "max" if "distance" in name else "mean"
        for name in results.columns[len(settings) + 1 :]
    }
    return results.groupby(settings, sort=False).agg(how).reset_index()
