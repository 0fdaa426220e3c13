"""Every array that the PyMC graph reads.

The graph holds no data and no sizes, so that one compilation serves all data sets.
"""

from dataclasses import dataclass

import numpy as np

from misfit_bayes.joint.standard.draws import Draws
from misfit_bayes.numerics.hazard import random_walk

LATENT = ("visit_weights", "scores")


@dataclass(frozen=True, eq=False)
class Inputs:
    """Flat arrays by name, and the unconstrained start of each free variable, latent ones last."""

    family: str
    noise: str
    arrays: dict[str, np.ndarray]
    point: dict[str, np.ndarray]

    @property
    def n_global(self) -> int:
        """The number of parameters that belong to no one subject or visit."""
        return sum(len(value) for name, value in self.point.items() if name not in LATENT)

    def unpack(self, flat: np.ndarray) -> Draws:
        """Name the columns of constrained draws, (draw, n_global)."""
        n, sizes = len(flat), {name: len(value) for name, value in self.point.items() if name not in LATENT}
        part = dict(zip(sizes, np.split(flat, np.cumsum(list(sizes.values()))[:-1], axis=1), strict=True))
        n_rows, n_components = sizes["mean_coefficients"], sizes["loading_pivots"]
        n_predictors = sizes["beta_coefficients"] // n_rows
        entries = np.hstack([np.zeros((n, 1)), part["loading_pivots"], part["loading_entries"]])
        steps = part.get("baseline_steps")
        return Draws(
            loadings=entries[:, self.arrays["loading_index"]].reshape(n, n_rows, n_components),
            mean=part["mean_coefficients"],
            noise_sd=part["noise"],
            shift=part["score_shift"].reshape(n, sizes["score_shift"] // n_components, n_components),
            beta=part["beta_coefficients"].reshape(n, n_predictors, n_rows),
            linear=part["linear_coefficients"].reshape(n, n_predictors, -1),
            dispersion=part.get("dispersion", np.ones((n, 1)))[:, 0],
            baseline=np.zeros((n, 0)) if steps is None else steps @ random_walk(steps.shape[1] + 1).T,
            decay=part["decay"],
            beta_scale=np.hstack([part["beta_scale"], part["beta_detail_scale"]]),
        )
