"""NUTS, by nutpie, in the frame of a Laplace approximation."""

import numpy as np
import pyarrow as pa
import xarray as xr
from scipy.optimize import minimize

from misfit_bayes.joint.compiled import Density
from misfit_bayes.joint.draws import Draws
from misfit_bayes.joint.inputs import Inputs

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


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


def sample(
    inputs: Inputs,
    *,
    draws: int,
    tune: int,
    chains: int,
    cores: int,
    target_accept: float,
    seed: int,
    progressbar: bool,
) -> tuple[Draws, xr.Dataset]:
    """Draws, chain after chain, and the sampler's statistics under ArviZ's names."""
    import nutpie

    density, latent = laplace_frame(inputs)

    def initial_point(chain_seed: int) -> np.ndarray:
        # As widely scattered as the posterior, so that R-hat means something.
        noise = np.random.default_rng(chain_seed).uniform(-1, 1, density.size)
        return np.r_[1.7 * noise[: inputs.n_global], latent + noise[inputs.n_global :] / 2]

    # The blocking call would swallow Ctrl-C and return a partial trace.
    sampler = nutpie.sample(
        density.for_nutpie(initial_point),
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        seed=seed,
        target_accept=target_accept,
        progress_bar=progressbar,
        return_raw_trace=True,
        blocking=False,
    )
    try:
        values, statistics = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    flat = np.vstack(
        [pa.record_batch(batch)["parameters"].flatten().to_numpy().reshape(tune + draws, -1)[tune:] for batch in values]
    )
    batches = [pa.record_batch(batch).slice(tune) for batch in statistics]
    columns = {
        name: (
            ("chain", "draw"),
            np.stack([batch[source].to_numpy(zero_copy_only=False) for batch in batches]),
        )
        for source, name in _STATISTICS.items()
    }
    return inputs.unpack(flat), xr.Dataset(columns, coords={"chain": np.arange(chains), "draw": np.arange(draws)})
