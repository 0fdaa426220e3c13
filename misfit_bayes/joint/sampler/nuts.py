"""NUTS, by nutpie, in the frame of a Laplace approximation."""

import numpy as np
import pyarrow as pa
import xarray as xr

from misfit_bayes.joint.graph.inputs import Inputs
from misfit_bayes.joint.sampler.frame import laplace_frame
from misfit_bayes.joint.standard.draws import Draws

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
