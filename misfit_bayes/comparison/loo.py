"""Leave-one-out scores by Pareto-smoothed importance sampling, and their ranking.

ArviZ's `loo` and `compare` give the same numbers, but with warnings that only global filters could hold back.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from misfit_bayes.numerics.pareto import pareto_limit, smoothed


class Loo(NamedTuple):
    """Each subject's log density when left out, and the number for whom that can't be approximated."""

    densities: np.ndarray
    n_unreliable: int

    @classmethod
    def of(cls, log_likelihood: np.ndarray) -> "Loo":
        """From draws (draw, subject)."""
        densities, varies = log_likelihood[0].copy(), np.ptp(log_likelihood, axis=0) > 1e-9
        if not varies.any():  # As in matched sets whose members the model can't tell apart.
            return cls(densities, 0)
        rows = log_likelihood.T[varies]
        log_weights, pareto_k = smoothed(-rows)
        densities[varies] = special.logsumexp(log_weights + rows, axis=1)
        return cls(densities, int((pareto_k > pareto_limit(len(log_likelihood))).sum()))


def _stacking_weights(densities: np.ndarray) -> np.ndarray:
    """Those of the mixture of models that predicts best, from log densities (subject, model)."""
    relative, count = special.softmax(densities, axis=1), densities.shape[1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = np.maximum(relative @ weights, 1e-300)
        return -np.log(mixed).mean(), -(1 / mixed) @ relative / len(mixed)

    whole, start = optimize.LinearConstraint(np.ones(count), 1, 1), np.full(count, 1 / count)
    return optimize.minimize(loss, start, jac=True, bounds=[(0, 1)] * count, constraints=whole, tol=1e-12).x


def ranking(scores: Mapping[str, Loo]) -> pd.DataFrame:
    """A row for each model, best first."""
    densities = pd.DataFrame({name: score.densities for name, score in scores.items()})
    gaps = densities.sub(densities[densities.sum().idxmax()], axis=0)
    table = pd.DataFrame({"elpd": densities.sum(), "elpd_diff": gaps.sum()})
    table["se_diff"] = gaps.std(ddof=0) * np.sqrt(len(gaps))
    table["weight"] = _stacking_weights(densities.to_numpy())
    return table.sort_values("elpd", ascending=False)
