"""A user's function, called once to learn its graph, and what can be computed from that graph."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.moments.means import mean as distribution_mean
from pymc.exceptions import UndefinedMomentException
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, ancestors, graph_replace, rewrite_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.basic import topo_constant_folding

from misfit_bayes.data.table import listing
from misfit_bayes.engine.arithmetic import unflatten
from misfit_bayes.engine.export import as_function
from misfit_bayes.engine.flags import using_pytensor
from misfit_bayes.errors import InputError
from misfit_bayes.families.records import Array
from misfit_bayes.families.user.integral import Integral, integrate

_EXAMPLE = "as in `lambda eta: pm.Poisson.dist(mu=pm.math.exp(eta))`"


def _logp(distribution: Array, value: Array) -> Array:
    """PyMC sees that a bound is infinite only once constants are folded. Otherwise its gradient is NaN."""
    folded = rewrite_graph(distribution, include=(), custom_rewrite=topo_constant_folding, clone=False)
    return pm.logp(folded, value, warn_rvs=False)


def refuse_discrete(model: pm.Model) -> None:
    if names := [each.name for each in model.discrete_value_vars]:
        raise InputError(f"NUTS can't sample the discrete variable {listing(names)}. Sum it out, as pm.Mixture does.")


class _Columns(dict[str, Array]):
    """A symbolic vector for each column that the function asks for."""

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, pt.dvector(f"column {name}"))


def _takes_columns(function: Callable[..., Any]) -> bool:
    """Whether it has a second argument that needs a value, or is called "columns"."""
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, TypeError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or second.name == "columns")


class Traced:
    """`extra` is the flat vector of the function's named variables. Here eta is in the user's units.

    What is computed for subjects takes, last, a vector for each of the `columns` that the function reads.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.eta, self.extra = pt.dvector("eta"), pt.dvector("extra")
        self._function, self.columns = function, _Columns()
        with pm.Model(model=None) as self.model:
            try:
                distribution = self.call(self.eta)
            except Exception as error:
                raise InputError(
                    f"The family's function failed ({type(error).__name__}: {error}). It gets a vector eta and returns "
                    f"a distribution, {_EXAMPLE}. Give a vector parameter shape=, not dims=."
                ) from error
        self._check(distribution)
        self.variables = [*self.model.free_RVs, *self.model.deterministics]
        self.start = self.model.initial_point(0)
        self.discrete = distribution.dtype.startswith(("int", "uint", "bool"))
        self.shapes = {
            variable.name: value.shape for variable, value in zip(self.variables, self._at_start, strict=True)
        }
        self.y = pt.dvector("y")
        self._logp = _logp(self._given_extra(distribution), self.y.astype(distribution.dtype))
        if any(isinstance(each.type, RandomType) for each in ancestors([self._logp])):
            raise InputError(
                "A parameter in the family's function is a distribution made by .dist. Give it a name instead."
            )
        self._distribution = distribution

    def call(self, eta: Array) -> Any:
        """The function's distribution, with its variables in the current model."""
        return self._function(eta, self.columns) if _takes_columns(self._function) else self._function(eta)

    def _check(self, distribution: Any) -> None:
        op = getattr(getattr(distribution, "owner", None), "op", None)
        if not isinstance(op, RandomVariable | SymbolicRandomVariable) or distribution in self.model.basic_RVs:
            raise InputError(f"The family's function must return an unnamed distribution, made by .dist, {_EXAMPLE}.")
        if self.eta not in ancestors([distribution]):
            raise InputError(f"The family's function must use its argument, the linear predictor, {_EXAMPLE}.")
        if distribution.type.shape != (None,):
            raise InputError(
                "The family's function must give one number for each entry of eta, however many there are. So leave "
                "out shape= and size=, and arrays with a value for each subject. Read those by keep=, and take them "
                "from a second argument, columns."
            )
        if uses := [name for name, each in self.model.named_vars.items() if self.eta in ancestors([each])]:
            raise InputError(
                f"{listing(uses)} in the family's function depends on eta, which is integrated out, not sampled. "
                "Write it as a plain expression, without a name."
            )
        refuse_discrete(self.model)

    def _given_extra(self, graph: Array, model: pm.Model | None = None) -> Array:
        """The graph with parts of `extra` for the variables, and with any pm.Data at its present value."""
        model, parts, first = model or self.model, {}, 0
        for variable in model.free_RVs:
            shape = self.shapes[variable.name]
            part = self.extra[first : first + int(np.prod(shape))].reshape(shape) if shape else self.extra[first]
            parts[variable], first = part.astype(variable.dtype), first + int(np.prod(shape))
        parts |= {each: pt.constant(each.get_value()) for each in model.data_vars if isinstance(each, SharedVariable)}
        return graph_replace(graph, parts, strict=False)

    @cached_property
    def key(self) -> str:
        """The same for functions that build the same graph, whatever global variables they read."""
        graphs = [self._logp, self._prior_graph, *self._transformed]
        digest = hashlib.sha256(
            pytensor.dprint(graphs, file="str").encode() + repr((self.shapes, *self.columns)).encode()
        )
        for each in ancestors([*graphs, *self.model.basic_RVs]):
            value = each.data if isinstance(each, Constant) else getattr(each, "get_value", lambda: None)()
            if isinstance(value, np.ndarray):
                digest.update(value.tobytes())
        for value in self.start.values():
            digest.update(value.tobytes())
        return digest.hexdigest()[:16]

    # Graphs.

    @cached_property
    def _on_grid(self) -> tuple[Array, Array]:
        """eta (node, subject), and the log likelihood there.

        Given a matrix, PyMC computes the terms that are free of eta once for each subject, not for each node. A
        function that takes only vectors gets a flat one.
        """
        eta = pt.dmatrix()
        y = self.y.astype(self._distribution.dtype)
        trial = {self.y: np.arange(3.0), self.extra: np.concatenate([np.zeros(0), *map(np.ravel, self._at_start)])}
        trial[eta] = np.linspace(0.1, 1, 6).reshape(2, 3)
        trial |= dict.fromkeys(self.columns.values(), np.arange(3.0, 6))
        tiled = {each: pt.tile(each, eta.shape[0]) for each in (self.y, *self.columns.values())}
        flat = graph_replace(self._logp, {self.eta: eta.ravel(), **tiled}, strict=False).reshape(eta.shape)
        with suppress(Exception), np.errstate(all="ignore"):
            with pm.Model(model=None) as model:
                logp = _logp(self._given_extra(self.call(eta), model), y[None])
            ours, wanted = as_function(list(trial), [logp, flat])(*trial.values())
            if np.allclose(ours, wanted, equal_nan=True):
                return eta, logp
        return eta, flat

    def log_likelihood(self, y: Array, eta: Array, extra: Array, *columns: Array) -> Array:
        """For y (subject,) and eta (node, subject)."""
        own_eta, graph = self._on_grid
        given = dict(zip(self.columns.values(), columns, strict=False))
        return graph_replace(graph, {self.y: y, own_eta: eta, self.extra: extra, **given}, strict=False)

    def integral(
        self,
        y: Array,
        mean: Array,
        variance: Array,
        extra: Array,
        peak: Array,
        nodes: Array,
        units: Array,
        *columns: Array,
    ) -> Integral:
        """Over the standardised eta; `units` holds its centre and scale."""
        return integrate(
            lambda eta: self.log_likelihood(y, units[0] + units[1] * eta, extra, *columns), mean, variance, peak, nodes
        )

    @cached_property
    def _transformed(self) -> list[Array]:
        """The named variables, as functions of the unconstrained ones."""
        return self.model.replace_rvs_by_values(self.variables)

    @cached_property
    def _prior_graph(self) -> Array:
        terms = [pm.logp(each, each, warn_rvs=False).sum() for each in self.model.free_RVs]
        terms += [
            pm.logp(each, self.model.rvs_to_values[each], warn_rvs=False).sum() for each in self.model.observed_RVs
        ]
        return self._given_extra(sum([*terms, *(each.sum() for each in self.model.potentials)], pt.constant(0.0)))

    # Numbers.

    @cached_property
    def _constrain(self) -> Any:
        prior = self.model.logp() if self.model.free_RVs else pt.constant(0.0)
        return as_function(self.model.value_vars, [prior, *self._transformed])

    @cached_property
    def _at_start(self) -> list[np.ndarray]:
        return self._constrain(*self.start.values())[1:]

    def unflatten(self, point: np.ndarray) -> dict[str, np.ndarray]:
        """A flat unconstrained point, by the names of the free variables."""
        parts = unflatten(point, [start.shape for start in self.start.values()])
        return {variable.name: part for variable, part in zip(self.model.free_RVs, parts, strict=True)}

    def constrain(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """From a flat unconstrained point to its log prior density, and `extra`."""
        prior, *values = self._constrain(*self.unflatten(point).values())
        return float(prior), np.concatenate([np.zeros(0), *map(np.ravel, values)])

    @cached_property
    @using_pytensor()
    def log_density(self) -> Any:
        """A function of y, eta (node, subject) and extra. It skips PyMC's checks, so that a search may stray."""
        eta = pt.dmatrix()
        return as_function(
            [self.y, eta, self.extra, *self.columns.values()], self.log_likelihood(self.y, eta, self.extra)
        )

    @cached_property
    @using_pytensor()
    def _checks(self) -> tuple[list[str], Any]:
        """What each of the likelihood's checks asks; and a function that gives the log density, and which hold."""
        eta = pt.dmatrix()
        logp = self.log_likelihood(self.y, eta, self.extra)
        nodes = [each.owner for each in ancestors([logp]) if each.owner and isinstance(each.owner.op, CheckAndRaise)]
        outputs = [logp, *(pt.all(node.inputs[1:]) for node in nodes)]
        inputs = [self.y, eta, self.extra, *self.columns.values()]
        return [node.op.msg for node in nodes], as_function(inputs, outputs, check_bounds=True)

    def failed_checks(self, y: np.ndarray, eta: np.ndarray, extra: np.ndarray, *columns: np.ndarray) -> list[str]:
        """What PyMC asks of the distribution's parameters, in its words, and does not get."""
        messages, function = self._checks
        logp, *holding = function(y, eta, extra, *columns)
        failed = [message for message, holds in zip(messages, holding, strict=True) if not holds]
        return [] if np.isfinite(logp).all() else list(dict.fromkeys(failed))  # One in an unused branch does no harm.

    @cached_property
    @using_pytensor()
    def integrate(self) -> Any:
        """`integral`, on arrays."""
        mean, variance, peak, nodes, units = pt.dvectors(5)
        inputs = [self.y, mean, variance, self.extra, peak, nodes, units, *self.columns.values()]
        return as_function(inputs, list(self.integral(*inputs)))

    @cached_property
    @using_pytensor()
    def log_prior(self) -> Any:
        return as_function([self.extra], self._prior_graph)

    @cached_property
    @using_pytensor()
    def mean(self) -> Any:
        """A function of eta and extra; None if PyMC has no formula for the mean."""
        try:
            graph = distribution_mean(self._distribution)
        except (NotImplementedError, UndefinedMomentException):
            return None
        return as_function([self.eta, self.extra, *self.columns.values()], self._given_extra(graph))

    @cached_property
    @using_pytensor()
    def _random(self) -> Any:
        inputs = [self.eta, self.extra, *self.columns.values()]
        return pm.compile(inputs, self._given_extra(self._distribution), on_unused_input="ignore")

    def draw(self, eta: np.ndarray, extra: np.ndarray, rng: np.random.Generator, *columns: np.ndarray) -> np.ndarray:
        """Outcomes (draw, subject)."""
        for generator in self._random.get_shared():
            generator.set_value(np.random.default_rng(rng.integers(2**62)), borrow=True)
        return np.array([self._random(*each, *columns) for each in zip(eta, extra, strict=True)], dtype=float)


_KNOWN: dict[str, Traced] = {}


@using_pytensor()
def trace(function: Callable[..., Any]) -> Traced:
    """Functions with the same graph share their compilations."""
    traced = Traced(function)
    if traced.key not in _KNOWN:
        traced.log_likelihood(traced.y, pt.dmatrix(), traced.extra)  # Calls the function again, so it can't wait.
    return _KNOWN.setdefault(traced.key, traced)
