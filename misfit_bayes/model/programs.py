"""A model's log density, and its variables, as programs. They take the free variables and then `Inputs.arrays`."""

from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import disconnected_grad
from pytensor.graph import ancestors, graph_replace

from misfit_bayes.engine.export import export
from misfit_bayes.engine.program import Program
from misfit_bayes.kernel.ops import in_one_pass
from misfit_bayes.model.changed import Changed
from misfit_bayes.model.inputs import DATA_PREFIX, Inputs
from misfit_bayes.model.model import write_model
from misfit_bayes.model.natural import natural_parameters
from misfit_bayes.model.observed import Rows
from misfit_bayes.model.parameters import Writer
from misfit_bayes.terms.base import Arrays


def _with_fitted_rows(log_density: Any, arrays: Arrays) -> Any:
    """Read the fitted data's rows from the arrays, instead of deriving them from constants."""
    rows = [each for each in ancestors([log_density]) if each.owner and isinstance(each.owner.op, Rows)]
    return graph_replace(log_density, {each: arrays[each.owner.op.names[each.index]] for each in rows})


def _arrays(model: pm.Model, inputs: Inputs) -> Arrays:
    return {
        name: model.named_vars.get(DATA_PREFIX + name, pt.TensorType(array.dtype.name, (None,) * array.ndim)())
        for name, array in inputs.arrays.items()
    }


def _programs(model: pm.Model, inputs: Inputs, free: list[str], variables: Arrays, changed: bool) -> dict[str, Any]:
    values, arrays = [model.rvs_to_values[model[name]] for name in free], _arrays(model, inputs)
    log_density = model.logp()
    if not changed:  # A change might use the likelihood's parts in other ways, or on other values.
        log_density = _with_fitted_rows(log_density, arrays)
        if inputs.term.in_one_pass and "mixed" not in arrays and not inputs.problem.bent:
            log_density = in_one_pass(log_density)
    log_density = rewrite_pregrad(log_density)
    gradient = pytensor.grad(log_density, values, disconnected_inputs="ignore")

    checked = model.check_bounds and (changed or not inputs.problem.family.built_in)  # Ours can't fail a check.

    def program(outputs: list[Any]) -> Program:
        return export([*values, *arrays.values()], outputs, len(values), checked)

    drawn = program(model.replace_rvs_by_values(list(variables.values())))
    return {"density": program([log_density, *gradient]), "variables": drawn, "names": list(variables)}


def make_programs(inputs: Inputs, changed: Changed | None) -> dict[str, Any]:
    """ "density" gives the log density and its gradient, and "variables" those in "names"."""
    if changed:
        return _programs(changed.model, inputs, list(changed.point), changed.variables(), changed=True)
    model = write_model(inputs, shown=False)
    return _programs(model, inputs, list(inputs.point), Writer(model, inputs).drawn_variables(), changed=False)


def make_proposal_programs(inputs: Inputs) -> dict[str, Any]:
    """ "value" gives the log density alone. The others take `Inputs.data`, a triangle and a `Quadratic`'s arrays.

    "natural" gives the natural parameters, and "density" the log prior plus their quadratic, with its gradient.
    """
    model = write_model(inputs, shown=False)
    values, arrays = [model.rvs_to_values[model[name]] for name in inputs.point], _arrays(model, inputs)
    exact = rewrite_pregrad(_with_fitted_rows(model.logp(), arrays))
    triangle, centre, slope, curvature = own = pt.lvector(), pt.dvector(), pt.dvector(), pt.dmatrix()
    drawn = Writer(model, inputs).drawn_variables()
    natural = natural_parameters(drawn, triangle, inputs.term, bool(inputs.problem.history))
    (natural,) = model.replace_rvs_by_values([natural])
    pull = disconnected_grad(curvature @ (natural - centre))  # With the gradient below, one product serves both.
    prior = rewrite_pregrad(model.logp(model.free_RVs))
    value = prior + ((slope - pull / 2) * (natural - centre)).sum()
    gradient = pytensor.grad(prior + ((slope - pull) * natural).sum(), values, disconnected_inputs="ignore")
    given = [*values, *(arrays[name] for name in inputs.data), *own]
    checked = not inputs.problem.family.built_in
    return {
        "value": export([*values, *arrays.values()], [exact], len(values), checked),
        "natural": export(given, [natural], len(values)),
        "density": export(given, [value, *gradient], len(values), checked),
    }
