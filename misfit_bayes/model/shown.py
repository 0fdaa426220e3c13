"""The model's deterministics in the user's units."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.linalg import block_diag

from misfit_bayes.families.records import Array
from misfit_bayes.model.parameters import Parameters
from misfit_bayes.results.labels import time_grid
from misfit_bayes.standard.units import Units


@dataclass(frozen=True, eq=False)
class Shown:
    """A deterministic in the user's units: `matrix` @ a flat standardised variable + `origin`."""

    variable: str
    dims: tuple[str, ...]
    matrix: np.ndarray
    origin: np.ndarray | float = 0.0

    def standardised(self, shown: Array) -> Array:
        by_predictor = shown.reshape((-1, len(self.matrix))) - self.origin
        return (by_predictor @ np.linalg.pinv(self.matrix, rtol=1e-10).T).ravel()


def shown_variables(units: Units) -> dict[str, Shown]:
    data, time = units.data, time_grid(units.data)
    curve, category = (
        ("curve",) if data.schema.several_curves else (),
        ("category",) if units.response.categories else ("group",) * bool(units.response.groups),
    )
    functions = np.kron(np.eye(data.n_curves), units.basis(time))  # (curve * time, row)
    history = units.response.history
    of_beta = np.eye(history.used.size) if history else block_diag(*(form.values(time) for form in units.forms))
    beta_dims = (*category, *curve, "history" if history else "time")
    return {
        "beta": Shown("beta_coefficients", beta_dims, of_beta * units.slope / units.beta_size),
        "mean": Shown(
            "mean_coefficients", (*curve, "time"), functions * units.size, units.scaling.trends(time).ravel()
        ),
        "noise_sd": Shown("noise", curve, np.diag(units.noise_unit)),
    }


def show(units: Units, p: Parameters) -> Parameters:
    """Add the deterministics. The likelihood reads them, so that `pm.do` on one takes effect."""
    model, back = pm.modelcontext(None), []
    for (name, shown), standard in zip(shown_variables(units).items(), (p.beta, p.mean, p.noise), strict=True):
        values = standard.reshape((-1, shown.matrix.shape[1])) @ shown.matrix.T + shown.origin
        values = values.reshape([len(model.coords[dim]) for dim in shown.dims])
        back.append(shown.standardised(pm.Deterministic(name, values, dims=shown.dims)))
    return p._replace(beta=back[0].reshape((-1, len(units.beta_size))), mean=back[1], noise=back[2])
