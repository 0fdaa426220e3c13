"""Each cluster's effect on the scores, and on the outcome.

They are sampled, since the outcome ties a cluster's subjects together. Each is measured from what a rough fit says of
it, given the other parameters, so that neither few large clusters nor many small ones make a funnel.
"""

from collections.abc import Callable
from typing import NamedTuple

import pytensor.tensor as pt

from misfit_bayes.families.records import Array
from misfit_bayes.model.inputs import ClusterInputs
from misfit_bayes.transforms import centred_chi, centred_normal


class ClusterEffects(NamedTuple):
    """`shifts` (cluster, score) are added to the scores' mean, and `intercepts` to eta."""

    shifts: Array
    intercepts: Array

    @classmethod
    def add(
        cls, c: ClusterInputs, prior_sd: Callable[[str], Array], mean: Array, shift: Array, regression: Array
    ) -> "ClusterEffects":
        """`regression` has the linear coefficients and then beta's."""

        def scale(name: str, information: Array, pull: Array) -> Array:
            return centred_chi(name, pt.ones_like(pull), prior_sd(name), information, pull)

        sd = scale("cluster_shift_scale", c.shift_scale_information, c.shift_scale_pull)
        expected = c.cluster_design @ pt.concatenate([((mean - c.mean_start) @ c.mean_to_scores)[None], shift])
        pull, sd = c.shifts_pull - c.shifts_information * expected, pt.broadcast_to(sd, c.shifts_pull.shape)
        shifts = centred_normal("cluster_shifts", sd.ravel(), c.shifts_information.ravel(), pull.ravel())

        pull = c.intercepts_pull - c.intercepts_design @ regression
        sd = scale("cluster_scale", c.scale_information, c.scale_pull)[0]
        intercepts = centred_normal("cluster_intercepts", pt.full_like(pull, sd), c.intercepts_information, pull)
        return cls(shifts.reshape(c.shifts_pull.shape), intercepts)
