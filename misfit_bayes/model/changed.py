"""A model that `build` made and a user changed: is it still one of these data, and what did it gain?"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from misfit_bayes.data.table import listing
from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.errors import InputError, check_type
from misfit_bayes.families.records import POSTERIOR_NAMES, Array
from misfit_bayes.families.user.traced import refuse_discrete
from misfit_bayes.model.inputs import DATA_PREFIX, DRAWN, MOST_FRAMED, Inputs
from misfit_bayes.model.model import data_variables
from misfit_bayes.model.observed import observed_outcome
from misfit_bayes.model.parameters import Writer
from misfit_bayes.model.shown import Shown, shown_variables
from misfit_bayes.results.labels import time_grid


def _same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return np.shape(ours) == np.shape(theirs) and np.allclose(ours, theirs, rtol=1e-6, atol=1e-9, equal_nan=True)


def _check(model: pm.Model, inputs: Inputs) -> None:
    units = inputs.units
    check_type(model, pm.Model, "a PyMC model that JointModel().build(data) made")
    if DATA_PREFIX + "identity" not in model.named_vars:
        raise InputError("This model did not come from build. Start from JointModel().build(data), and add to that.")
    observed = {each.name: model.rvs_to_values[each] for each in model.observed_RVs}
    if lost := [name for name in ("visits", "outcome") if name not in observed]:
        raise InputError(f"The model no longer observes {listing(lost)}. For another likelihood, use family=function.")
    data = {"visits": units.data.value, "outcome": observed_outcome(units)}
    same_data = all(_same(values, observed[name].eval(mode="FAST_COMPILE")) for name, values in data.items())
    if not same_data or not _same(time_grid(units.data), np.array(model.coords["time"])):
        raise InputError("The model was built for other data. Build it again from the data that you are fitting.")
    for name, array in data_variables(inputs).items():
        if name not in model.named_vars or not _same(array, model[name].get_value()):
            raise InputError(
                "The model was built for other data or other settings, or its data were set anew. Call build and fit "
                "on the same JointModel, with the same data."
            )


def _without_idle(model: pm.Model, inputs: Inputs) -> pm.Model:
    """Fix those of our variables on which nothing depends any longer, as after `pm.do` on a deterministic.

    Their transforms are scaled for the posterior, and would make their priors very hard to sample.
    """
    ours = [each for each in model.free_RVs if each.name in inputs.point and each.name not in inputs.term.names]
    ends = [*model.basic_RVs, *model.potentials, *model.deterministics]
    used = set(ancestors([each for each in ends if each not in ours]))
    idle = {each.name: np.ones(inputs.point[each.name].shape) for each in ours if each not in used}
    return pm.do(model, idle) if idle else model


@dataclass(frozen=True, eq=False)
class Changed:
    model: pm.Model
    inputs: Inputs
    shown: dict[str, Shown]

    @classmethod
    @using_pytensor()
    def of(cls, model: pm.Model, inputs: Inputs) -> "Changed":
        _check(model, inputs)
        changed = cls(_without_idle(model, inputs), inputs, shown_variables(inputs.units))
        refuse_discrete(model)
        if taken := [name for name in changed.added if name in POSTERIOR_NAMES or "/" in name]:
            raise InputError(f"The name {listing(taken)} can't be used in a fit. Rename that variable.")
        return changed

    @cached_property
    def added(self) -> list[str]:
        """The user's own free variables and deterministics."""
        ours = {*self.inputs.point, *DRAWN, *self.inputs.term.names, *self.shown} - {"loadings"}
        return [each.name for each in (*self.model.free_RVs, *self.model.deterministics) if each.name not in ours]

    @property
    def description(self) -> str:
        model = self.model
        terms = [
            each.name for each in (*model.observed_RVs, *model.potentials) if each.name not in ("visits", "outcome")
        ]
        free = set(model.free_RVs)
        ours = [name for name in (*self.shown, *self.inputs.point) if name in model.named_vars]
        fixed = [name for name in ours if not free & set(ancestors([model[name]]))]
        parts = [
            f"{verb} {listing(names, 10)}" for verb, names in (("adds", terms + self.added), ("fixes", fixed)) if names
        ]
        return "The PyMC model was changed" + (f": it {' and '.join(parts)}." if parts else ".")

    @cached_property
    @using_pytensor()
    def point(self) -> dict[str, np.ndarray]:
        """The unconstrained start of each free variable, latent ones last."""
        starts = self.model.initial_point(0)
        point = {each.name: starts[self.model.rvs_to_values[each].name] for each in self.model.free_RVs}
        point |= {name: start.reshape(point[name].shape) for name, start in self.inputs.point.items() if name in point}
        return dict(sorted(point.items(), key=lambda item: self.is_latent(*item)))

    def is_latent(self, name: str, start: np.ndarray) -> bool:
        return start.size > MOST_FRAMED if name in self.added else not self.inputs.is_framed(name)

    def variables(self) -> dict[str, Array]:
        """What `Inputs.unpack` needs, as the likelihood reads it; and the user's own."""
        variables = Writer(self.model, self.inputs).drawn_variables()
        variables |= {shown.variable: shown.standardised(self.model[name]) for name, shown in self.shown.items()}
        return variables | {name: self.model[name] for name in self.added}

    def dataset(self, values: dict[str, np.ndarray], chains: int) -> xr.Dataset:
        """The user's own variables, from their draws (draw, ...)."""
        arrays = {}
        for name in self.added:
            shape, named = values[name].shape[1:], self.model.named_vars_to_dims.get(name) or ()
            dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named or [None] * len(shape))]
            coords = {
                dim: list(self.model.coords.get(dim) or range(size)) for dim, size in zip(dims, shape, strict=True)
            }
            arrays[name] = xr.DataArray(values[name].reshape(chains, -1, *shape), coords, ("chain", "draw", *dims))
        return xr.Dataset(arrays)
