"""The joint model in PyMC. `models/` has the same model written plainly, with explicit scores."""

import hashlib

import numpy as np
import pymc as pm
import pytensor

from misfit_bayes.model.history import add_hazards
from misfit_bayes.model.inputs import DATA_PREFIX, Inputs
from misfit_bayes.model.observed import add_outcome, add_visits
from misfit_bayes.model.parameters import Writer
from misfit_bayes.model.shown import show
from misfit_bayes.results.labels import time_grid
from misfit_bayes.standard.draws import Draws
from misfit_bayes.terms.base import Arrays


def data_variables(inputs: Inputs) -> Arrays:
    """With an `identity`, which tells apart the models whose other arrays are the same."""
    identity = np.frombuffer(hashlib.sha256(inputs.kind.encode()).digest()[:4], np.int32).astype(np.int64)
    return {DATA_PREFIX + name: array for name, array in (inputs.data | {"identity": identity}).items()}


def write_model(inputs: Inputs, shown: bool = True) -> pm.Model:
    """`outcome` is given `visits`, so the two log likelihoods of a subject add up to that subject's whole.

    The sampler has no use for the deterministics that are `shown`, and they would tie its graph to one size of data.
    """
    data, response = inputs.units.data, inputs.units.response
    coords = {
        "time": time_grid(data),
        "subject": data.subjects.to_numpy()[~np.isnan(response.y)],
        "visit": np.arange(data.n_visits),
    }
    if data.schema.several_curves:
        coords["curve"] = np.array(data.schema.curves)
    if response.categories:
        coords["category"] = np.array(response.categories)
    if response.groups:
        coords["group"] = np.array(response.group_names)
    if response.history:
        coords["history"] = np.array(response.history.kinds)
    with pm.Model(model=None, coords=coords) as model:
        for name, array in data_variables(inputs).items():
            model.register_data_var(pytensor.shared(array, name=name))  # pm.Data would narrow the integers.
        writer = Writer(model, inputs)
        p = writer.add_parameters()
        p = writer.with_steps(show(inputs.units, p)) if shown else p
        inputs.term.add_variables(writer.add_prior, writer.data, None if p.steps else p.beta @ p.loadings.whole)
        own = inputs.term.own(model, writer.data)
        condition = add_visits(inputs, p)
        (add_hazards if p.steps else add_outcome)(inputs, p, own, condition, writer.data)
    return model


def draw_prior(inputs: Inputs, n: int, rng: np.random.Generator) -> Draws:
    variables = Writer(write_model(inputs, shown=False), inputs).drawn_variables()
    drawn = pm.draw(list(variables.values()), n, random_seed=rng, mode="FAST_COMPILE")
    return inputs.unpack({name: each if n > 1 else each[None] for name, each in zip(variables, drawn, strict=True)})
