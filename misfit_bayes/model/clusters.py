"""Each cluster's effect on the scores, and on the outcome.

They are sampled, since the outcome ties a cluster's subjects together. Each is measured from what a rough fit says of
it, given the other parameters, so that neither few large clusters nor many small ones make a funnel. For the same
reason they count less their mean: the model's mean curve and intercept are those of the fitted clusters together.

A cluster's effect on the outcome is regressed on the level and rise of its curves, as Mundlak proposed. Otherwise
whatever sets a site apart in both, such as sicker patients, would pass for an effect of the subjects' own curves.
"""

from typing import NamedTuple

import pytensor.tensor as pt

from misfit_bayes.families.records import Array
from misfit_bayes.model.inputs import ClusterInputs
from misfit_bayes.standard.draws import slopes_on_shifts
from misfit_bayes.terms.base import Arrays
from misfit_bayes.transforms import centred_chi, centred_effects


class ClusterEffects(NamedTuple):
    """`shifts` (cluster, score) are added to the scores' mean, and `intercepts` to eta."""

    shifts: Array
    intercepts: Array


def _scale(name: str, data: Arrays, information: Array, pull: Array) -> Array:
    return centred_chi(name, pt.ones_like(pull), data[f"{name}_prior_sd"], information, pull)


def add_shifts(c: ClusterInputs, data: Arrays, mean: Array, shift: Array) -> Array:
    sd = _scale("cluster_shift_scale", data, c.shift_scale_information, c.shift_scale_pull)
    expected = c.cluster_design @ pt.concatenate([((mean - c.mean_start) @ c.mean_to_scores)[None], shift])
    pull = c.shifts_pull - c.shifts_information * expected
    shifts = centred_effects("cluster_shifts", sd, c.shifts_information, pull)
    return shifts - shifts.mean(axis=0)


def _pull(c: ClusterInputs, linear: Array, beta: Array) -> Array:
    return c.intercepts_pull - c.intercepts_design @ pt.concatenate([linear.ravel(), beta.ravel()])


def through_curves(shifts: Array, slopes: Array | None, loadings: Array) -> Array:
    """The part of each cluster's intercept that goes with its shifts."""
    return 0.0 if slopes is None else (shifts - shifts.mean(axis=0)) @ slopes_on_shifts(slopes, loadings)


def add_intercepts(c: ClusterInputs, data: Arrays, linear: Array, beta: Array, expected: Array) -> Array:
    """The free variable is what they add to the `expected` ones."""
    pull = _pull(c, linear, beta) - c.intercepts_information * expected
    sd = _scale("cluster_scale", data, c.scale_information, c.scale_pull)
    intercepts = centred_effects("cluster_intercepts", sd[0], c.intercepts_information, pull)
    return expected + intercepts - intercepts.mean()


def set_intercepts(c: ClusterInputs, data: Arrays, linear: Array, beta: Array, loadings: Array, rates: Array) -> Array:
    """Those of matched sets. A flat prior on each makes its rate, the set's expected count, about exponential."""
    slopes = beta @ loadings
    hidden = (slopes @ data["score_covariance"] * slopes).sum(axis=1).mean()
    return pt.log(rates) + _pull(c, linear, beta) / pt.maximum(c.intercepts_information, 1e-9) - hidden / 2
