"""How the groups of `by` differ in their curves' spread and in their noise.

A curve that varies more, or is measured better, is shrunk less towards its mean. Were that left out, such a group would
seem to have the larger effect.
"""

from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt

from misfit_bayes.families.records import Array
from misfit_bayes.model.inputs import SpreadInputs


class Spread(NamedTuple):
    """A group's scores have the precision root' root, for `root` (group, score, score). `noise` (group, curve)
    multiplies the noise sd."""

    root: Array
    noise: Array

    @staticmethod
    def add_variables(inputs: SpreadInputs) -> None:
        count = inputs.contrasts.shape[1]
        pm.Normal("group_spread", shape=(count * inputs.spread_sd.size,))
        pm.Normal("group_noise", shape=(count * inputs.noise_spread_sd.size,))

    @classmethod
    def of(cls, inputs: SpreadInputs, model: pm.Model) -> "Spread":
        """Both are on log scales, and add up to zero over the groups."""
        entries, noise = (
            inputs.contrasts @ model[name].reshape((-1, sd.size)) * sd
            for name, sd in (("group_spread", inputs.spread_sd), ("group_noise", inputs.noise_spread_sd))
        )
        size = inputs.spread_index.shape[0]
        options = [pt.zeros_like(entries[:, :1]), pt.exp(entries[:, :size]), entries[:, size:]]
        return cls(pt.concatenate(options, axis=1)[:, inputs.spread_index], pt.exp(noise))
