"""What the families with a log link share."""

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.families.base import Family


class LogLink(Family):
    def imputation_terms(self, data: Curves, y: np.ndarray) -> np.ndarray:
        """A covariate is about linear in the log of a large outcome."""
        logs = [np.log(y + np.nanmean(y) / 5)]
        return np.column_stack(logs if data.exposure is None else [*logs, np.log(data.exposure)])
