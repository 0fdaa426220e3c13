"""What must be known of a user's likelihood before sampling: the scale of eta, and where the likelihood peaks.

`seen` has a row of the subjects' outcomes, and then one for each column that the function reads.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special
from scipy.optimize import minimize

from misfit_bayes.errors import InputError

if TYPE_CHECKING:
    from misfit_bayes.families.user.traced import Traced

_MOST_SUBJECTS = 2000
_BEYOND_ANY_LOG = 10  # A likelihood that peaks near eta = y up there has a link that only keeps its mean positive.


def _heights(traced: "Traced", seen: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> np.ndarray:
    """(node, subject), with minus infinity wherever the likelihood is not defined."""
    y, *columns = np.ascontiguousarray(seen)
    values = traced.log_density(y, np.broadcast_to(eta, (len(eta), len(y))).copy(), extra, *columns)
    return np.where(values < np.inf, values, -np.inf)


def peaks(
    traced: "Traced", seen: np.ndarray, extra: np.ndarray, centre: np.ndarray | float, reach: float
) -> np.ndarray:
    """The eta within `reach` of `centre` at which each outcome is most likely; NaN if it only rises to one side."""
    best, offsets = np.zeros(seen.shape[1]) + centre, np.linspace(-reach, reach, 25)[:, None]
    heights = _heights(traced, seen, best + offsets, extra)
    inside = heights.max(axis=0) > np.maximum(heights[0], heights[-1]) + 1e-6
    for _ in range(3):
        best += offsets[heights.argmax(axis=0), 0]
        offsets = np.linspace(-1, 1, 13)[:, None] * (offsets[1, 0] - offsets[0, 0])
        heights = _heights(traced, seen, best + offsets, extra)
    return np.where(inside, best + offsets[heights.argmax(axis=0), 0], np.nan)


def first_point(traced: "Traced") -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, traced.start.values())])


def at_quantiles(seen: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The subjects who have these quantiles of the outcome."""
    return seen[:, np.lexsort(seen[::-1])[(levels * (seen.shape[1] - 1)).astype(int)]]


def is_location(traced: "Traced", seen: np.ndarray) -> bool:
    """Whether eta is in the outcome's own units: the likelihood peaks near eta = y, and shifts along with eta.

    It is probed at a middling outcome, away from any bound. A bound changes the normalising constant alone, so the
    slopes in y are compared.
    """
    distinct = seen[:, np.unique(seen[0], return_index=True)[1]]
    if traced.discrete or distinct.shape[1] < 3:
        return False
    middle, extra = at_quantiles(distinct, np.full(3, 0.5)), traced.constrain(first_point(traced))[1]
    y, step, reach = middle[0, 0], (distinct[0, -1] - middle[0, 0]) / 10, 3 * seen[0].std()
    middle[0] += step * np.arange(3)
    with np.errstate(invalid="ignore"):
        slopes = np.diff(_heights(traced, middle, np.c_[[y, y + step]], extra))
    near = not np.isnan(peaks(traced, middle, extra, y, reach)[0])
    return near and bool(np.isclose(slopes[0, 0], slopes[1, 1]) or y > _BEYOND_ANY_LOG)


def _mode(
    traced: "Traced", seen: np.ndarray, eta: np.ndarray, moves: np.ndarray, masses: np.ndarray, first: float
) -> tuple[float, np.ndarray, float]:
    """Where eta is moved by x times one of `moves`, with these chances, and x ~ Normal(0, 1) starts at `first`: the
    mode of x and of the function's variables, unconstrained; and the log density there."""
    y = seen[0]
    used = np.argsort(y, kind="stable")[:: -(-len(y) // _MOST_SUBJECTS)]

    def loss(point: np.ndarray) -> float:
        prior, extra = traced.constrain(point[1:])
        heights = _heights(traced, seen[:, used], eta[used] + point[0] * moves[:, None], extra)
        heights = np.logaddexp.reduce(heights + np.log(masses)[:, None])
        total = np.maximum(heights, -1e12).mean() + (prior - point[0] ** 2 / 2) / len(y)
        return float(np.arcsinh(np.nan_to_num(-total, nan=1e12)))  # Tames a start that is far out.

    with np.errstate(all="ignore"):
        found = minimize(loss, np.r_[first, first_point(traced)], method="BFGS", options={"gtol": 1e-4, "maxiter": 50})
    return found.x[0], found.x[1:], -len(y) * np.sinh(found.fun)


def fit_parameters(
    traced: "Traced", seen: np.ndarray, eta: np.ndarray, shift_sd: float = 0.0
) -> tuple[np.ndarray, float]:
    """The mode of the function's variables, unconstrained, and of a shift of eta whose prior has this sd."""
    shift, point, _ = _mode(traced, seen, eta, np.array([shift_sd]), np.ones(1), 0.0)
    return point, shift_sd * shift


def normal_spread(traced: "Traced", seen: np.ndarray, eta: np.ndarray, unit: float) -> tuple[float, float]:
    """The variance of a normal error in eta, in this unit, that fits best; and its likelihood-ratio statistic."""
    nodes, masses = special.roots_hermitenorm(15)
    sd, _, with_spread = _mode(traced, seen, eta, unit * nodes, masses / masses.sum(), 0.3)
    return sd**2, 2 * (with_spread - _mode(traced, seen, eta, np.zeros(1), np.ones(1), 0.0)[2])


def _check_parameters(traced: "Traced", seen: np.ndarray, eta: np.ndarray, extra: np.ndarray) -> None:
    y, *columns = np.ascontiguousarray(seen)
    if failed := traced.failed_checks(y, np.broadcast_to(eta, (len(eta), len(y))).copy(), extra, *columns):
        raise InputError(
            f"The family's distribution has invalid parameters. PyMC requires: {'; '.join(failed)}. That must hold "
            "at any eta, so use a link, such as pm.math.exp for what is positive or pm.math.softmax for probabilities."
        )


def null_level(traced: "Traced", seen: np.ndarray, offset: np.ndarray) -> float:
    """The one eta, on a log or logit scale, that suits all outcomes best."""
    grid, extra = np.linspace(-25, 25, 101)[:, None], traced.constrain(first_point(traced))[1]
    totals = np.maximum(_heights(traced, seen, grid + offset, extra), -1e12).sum(axis=1)
    level = float(grid[totals.argmax(), 0])
    if abs(level) == 25 and totals.max() > -1e12:
        _check_parameters(traced, seen, level + offset[None], extra)  # If so, that is why the likelihood only rises.
        raise InputError(
            "In the family's function, eta is neither the outcome's location nor on a log or logit scale, so its "
            "priors can't be scaled. Rescale it there so that 0 is typical and 1 a large change, as in 500 + 100 * eta."
        )
    return level + fit_parameters(traced, seen, level + offset, shift_sd=5.0)[1]


def check_finite(traced: "Traced", seen: np.ndarray, centre: float, scale: float, outcome: str) -> None:
    extra = traced.constrain(fit_parameters(traced, seen, np.full(seen.shape[1], centre))[0])[1]
    values, grid = np.unique(seen, axis=1), centre + scale * np.linspace(-4, 4, 17)[:, None]
    finite = np.isfinite(_heights(traced, values, grid, extra))
    if not finite.any(axis=0).all():
        y, *columns = values[:, ~finite.any(axis=0)][:, 0]
        given = "".join(f", with {name!r} = {value:g}" for name, value in zip(traced.columns, columns, strict=True))
        raise InputError(
            f"The family's distribution can't give {outcome!r} = {y:g}{given}. Correct the "
            f"outcome or the distribution{'; PyMC counts categories from 0' if traced.discrete else ''}."
        )
    if not finite.all():
        raise InputError(
            f"The family's likelihood is zero or undefined at eta = {grid[~finite.all(axis=1), 0][0]:.3g}, but eta is "
            "normal, and can be any number. Use a link, such as mu=pm.math.exp(eta) or logit_p=eta."
        )
    _check_parameters(traced, values, grid, extra)
