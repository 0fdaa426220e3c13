"""Take from an estimated curve the bends that its own sampling error explains."""

import numpy as np

_BEND_PRICE = 2.0  # In twice the log marginal likelihood. A straight line passes it in about one sample in twenty.


def straightened(estimate: np.ndarray, root: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """The posterior mean of parameters whose `estimate` has covariance `root` root', if `bends` @ parameters are small.

    The bends get a normal prior with the variance that fits best. That is zero unless another does clearly better.
    """
    if not len(bends):
        return estimate
    directions, sds, whitened = np.linalg.svd(bends @ root, full_matrices=False)
    z = directions.T @ bends @ estimate / sds
    variances = np.r_[0, np.geomspace(0.01 * sds.min() ** 2, 100 * ((1 + z**2) * sds**2).max(), 400)]
    inflation = 1 + variances[:, None] / sds**2
    deviance = (z**2 / inflation + np.log(inflation)).sum(axis=1) + _BEND_PRICE * (variances > 0)
    return estimate - root @ whitened.T @ (z / inflation[deviance.argmin()])


def needless_bend(draws: np.ndarray) -> np.ndarray:
    """The part of the mean of draws (draw, time), on an even grid, that is neither a line nor beyond their spread.

    The line follows the times that are well known, such as waves, and not the Monte Carlo error between them.
    """
    mean, time = draws.mean(axis=0), np.linspace(-1, 1, draws.shape[1])
    sd = draws.std(axis=0) + 1e-150
    bend = mean - np.polyval(np.polyfit(time, mean, 1, w=sd.min() / sd), time)
    return bend / max(((bend / sd) ** 2).max(), 1)
