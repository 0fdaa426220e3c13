"""The frame of a Laplace approximation, in which NUTS runs."""

import numpy as np
from scipy.optimize import minimize

from misfit_bayes.joint.graph.inputs import Inputs
from misfit_bayes.joint.sampler.callbacks import Density


def _whitened(inputs: Inputs, centre: np.ndarray, latent: np.ndarray, least: float) -> Density:
    """The frame in which the curvature at `centre` is the identity, taking no eigenvalue below `least`."""
    size, step = len(centre), 1e-4
    density = Density(inputs, centre, np.eye(size))
    gradients = np.array([density(np.r_[move, latent])[1][:size] for move in step * np.eye(size + 1, size, -1)])
    curvature = (gradients[0] - gradients[1:]) / step
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return Density(inputs, centre, (vectors / np.sqrt(np.maximum(np.abs(values), least))) @ vectors.T)


def laplace_frame(inputs: Inputs) -> tuple[Density, np.ndarray]:
    """A frame in which the posterior is near a standard normal, and the start of the latent variables.

    It costs a few hundred gradients, and saves the long warm-up that a dense mass matrix would need.
    """
    centre, latent = np.split(np.concatenate(list(inputs.point.values())), [inputs.n_global])
    density = _whitened(inputs, centre, latent, 1.0)
    if "scores" in inputs.point:  # With the scores held fixed, the mode overfits.
        return density, latent

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(np.r_[x, latent])
        return min(-value, 1e30), -gradient[: len(x)]

    options = {"maxiter": 100, "gtol": 0.1}
    mode = minimize(objective, np.zeros(len(centre)), jac=True, method="L-BFGS-B", options=options).x
    return _whitened(inputs, centre + density.matrix @ mode, latent, 0.5), latent
