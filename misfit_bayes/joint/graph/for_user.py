"""The PyMC model as users get it: with a start, and with results in their units."""

import pymc as pm

from misfit_bayes.joint.graph.inputs import Inputs
from misfit_bayes.joint.graph.model import build_graph
from misfit_bayes.joint.standard.units import Units
from misfit_bayes.results.labels import time_grid


def build_for_user(units: Units, inputs: Inputs) -> pm.Model:
    data, response, time = units.data, units.response, time_grid(units.data)
    with build_graph(inputs) as model:
        variables = [model[name] for name in inputs.point if name in model.named_vars]
        point = {model.rvs_to_values[variable].name: inputs.point[variable.name] for variable in variables}
        constrain = model.compile_fn(
            model.replace_rvs_by_values(variables), inputs=model.value_vars, mode="FAST_COMPILE"
        )
        for variable, value in zip(variables, constrain(point), strict=True):
            model.set_initval(variable, value)

        curve = {"curve": list(data.schema.curves)} if data.schema.several_curves else {}
        category = {"category": list(response.categories)} if response.categories else {}
        model.add_coords({"time": time, **curve, **category})
        values, by_curve = units.basis(time).T, (data.n_curves, units.basis.size)
        beta = model["beta_coefficients"].reshape((-1, *by_curve)) * (units.slope / units.size).reshape(by_curve)
        mean = (model["mean_coefficients"] * units.size).reshape(by_curve)
        for name, value, dims in (
            ("beta", beta @ values, (*category, *curve, "time")),
            ("mean", mean @ values + units.scaling.trends(time), (*curve, "time")),
            ("noise_sd", model["noise"] * units.noise_unit, (*curve,)),
        ):
            pm.Deterministic(name, value.reshape([len(model.coords[dim]) for dim in dims]), dims=dims)
    return model
