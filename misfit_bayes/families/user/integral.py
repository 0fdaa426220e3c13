"""The integral of any p(y | eta) against a normal density of eta.

The likelihood may be far narrower than the normal, heavy-tailed, or flat on one side, which defeats a Gauss-Hermite
rule. So the nodes are eta = centre + width sinh(u) for equally spaced u: close together where the product peaks, and
still reaching both tails of the normal. The centre and width are those of the product when the log likelihood is
replaced by a parabola at its own peak. A `rule` is three numbers: see `terms.function.RULES`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from misfit_bayes.families.records import Array

_LEAST_REACH, _STEP = 4.3, 0.05  # In sds of the product; in eta.


class Integral(NamedTuple):
    """The log integral (subject,); and the nodes and their unnormalised weights, (node, subject)."""

    log_value: Array
    eta: Array
    weights: Array


def _exp_arcsinh(x: Array) -> Array:
    return x + pt.sqrt(x**2 + 1)


def integrate(
    log_likelihood: Callable[[Array], Array], mean: Array, variance: Array, peak: Array, rule: Array
) -> Integral:
    """`log_likelihood` takes eta (node, subject). `peak` is NaN where it has none."""
    n_nodes, reach, even_within = rule[0], rule[1], rule[2]
    sd = pt.sqrt(variance + 1e-12)
    anchor = pt.where(pt.isnan(peak), mean, peak)
    below, at, above = (row[0] for row in pt.split(log_likelihood(anchor + _STEP * np.c_[[-1.0, 0, 1]]), [1] * 3))
    slope, curvature = (above - below) / (2 * _STEP), (2 * at - above - below) / _STEP**2
    usable = ~pt.isnan(peak) & (curvature > 0) & (curvature < np.inf)
    precision = 1 + pt.where(usable, curvature * sd**2, 0)
    centre = pt.where(usable, sd * (slope + curvature * (anchor - mean)) / precision, 0)  # As a z-score.
    spread = 1 / pt.sqrt(precision)
    width = even_within * spread
    down, up = (pt.maximum(reach + side * centre, _LEAST_REACH * spread) for side in (1, -1))
    first = 1 / _exp_arcsinh(down / width)
    step = pt.log(_exp_arcsinh(up / width) / first) / (n_nodes - 1)
    ratio = pt.exp(step)
    growth = first / ratio * pt.alloc(ratio, n_nodes.astype("int64"), ratio.size).cumprod(axis=0)  # exp(u)

    # Derivatives pass through the nodes too, which keeps them exact for the rule however coarse it is.
    eta = mean + sd * (centre + width * (growth - 1 / growth) / 2)
    spacing = sd * width * step * (growth + 1 / growth) / 2
    heights = log_likelihood(eta) - ((eta - mean) / sd) ** 2 / 2
    top = disconnected_grad(heights.max(axis=0))
    weights = pt.exp(heights - top) * spacing
    return Integral(top + pt.log(weights.sum(axis=0) / (sd * np.sqrt(2 * np.pi))), eta, weights)
