"""Restrictions on the shape of beta. Each is a subspace of the spline coefficients, so all share one compiled model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.data.curves import Curves
from misfit_bayes.display import format_number
from misfit_bayes.errors import InputError, check_choice
from misfit_bayes.numerics.basis import Basis, SplineBasis
from misfit_bayes.numerics.rounding import at_most, between, same
from misfit_bayes.priors import Priors

NAMES = ("smooth", "constant", "linear", "first", "last", "none")
_NODES = 128
_END_BANDWIDTH = 0.1  # Of the domain. With even visits, an end value then rests on about the nearest fifth.
_LEAST_SEEN = 0.5  # The part of the norm of any step function on the periods that the splines must hold.
_NEAR_END = 0.02  # Of the domain: visits seldom start and stop at the round times that a study had in mind.

type Shape = str | tuple[float, ...]
type Shapes = Shape | dict[str, Shape]
type ShapeChoice = str | Sequence[float] | np.ndarray | Mapping[str, str | Sequence[float] | np.ndarray]


def flat_numbers(given: object) -> np.ndarray:
    """A number or a flat list of them, as an array. Anything else gives an empty one, for the caller to refuse."""
    try:
        numbers = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        return np.zeros(0)
    return numbers if numbers.ndim == 1 else np.zeros(0)


def _check_one(shape: object) -> Shape:
    if isinstance(shape, str):
        return check_choice("shape, unless it lists the edges of periods,", shape, NAMES)
    edges = flat_numbers(shape)
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError(
            f"shape must be one of {', '.join(NAMES)}, or the edges of periods in rising order, as [0, 1, 3] for two; "
            f"got {shape!r}."
        )
    return tuple(edges.tolist())


def check_shape(shape: ShapeChoice) -> Shapes:
    if isinstance(shape, Mapping):
        return {str(curve): _check_one(own) for curve, own in shape.items()}
    return _check_one(shape)


def shape_name(shape: Shapes) -> str:
    if isinstance(shape, dict):
        return "; ".join(f"{curve}: {shape_name(own)}" for curve, own in shape.items())
    return shape if isinstance(shape, str) else f"periods {', '.join(format_number(edge, 4) for edge in shape)}"


def edges_inside(edges: np.ndarray, domain: tuple[float, float]) -> np.ndarray:
    """A first or last edge that lies just outside the domain is its end."""
    (start, stop), inside = domain, np.clip(edges, *domain)
    if not (np.abs(inside - edges) <= _NEAR_END * (stop - start)).all() or (np.diff(inside) <= 0).any():
        raise InputError(
            f"The edges {', '.join(f'{edge:g}' for edge in edges)} reach outside the domain [{start:g}, {stop:g}]. "
            "Move them inside it, or read the data with a wider domain=."
        )
    return inside


def period_names(edges: np.ndarray) -> list[str]:
    """With as many digits as it takes to tell the edges apart."""
    options = ([format_number(edge, digits) for edge in edges] for digits in range(4, 18))
    names = next(each for each in options if len(set(each)) == len(edges))
    return [f"{start} to {end}" for start, end in pairwise(names)]


def period_integrals(basis: Basis, edges: np.ndarray) -> np.ndarray:
    """(period, function)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    periods = zip(edges[:-1], np.diff(edges) / 2, strict=True)
    return np.array([half * weights @ basis(start + half * (1 + nodes)) for start, half in periods])


@dataclass(frozen=True, eq=False)
class Form:
    """One curve's beta, here free. The last three methods give matrices that act on its coefficients."""

    basis: Basis
    has_rise = True  # Whether the rise effect says anything that the level effect does not.

    def when(self, clock: str) -> str:
        """The times that the level effect speaks of. `clock` names the column of times."""
        return "throughout"

    @property
    def description(self) -> str:
        """What beta is taken to be, unless it is free."""
        return ""

    @cached_property
    def columns(self) -> np.ndarray:
        """(function, parameter): the span of the standardised coefficients."""
        return np.eye(self.basis.size)

    def orders(self) -> np.ndarray:
        """Each parameter has the prior of the basis function of this order."""
        return np.arange(1.0, self.columns.shape[1] + 1)

    def values(self, time: np.ndarray) -> np.ndarray:
        return self.basis(time)

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Times and a matrix, for which d(times) @ matrix gives the integral of beta(t) d(t)."""
        nodes, weights = self.basis.quadrature()
        return nodes, weights[:, None] * self.values(nodes)

    def over(self, edges: np.ndarray) -> np.ndarray:
        """The integral over each period."""
        return period_integrals(self.basis, edges)

    def fixes(self, rows: np.ndarray) -> np.ndarray:
        """Which of these functionals (row, function) are zero for every beta of this form, but for rounding."""
        return np.linalg.norm(rows @ self.columns, axis=1) <= 1e-9 * np.linalg.norm(rows, axis=1)


@dataclass(frozen=True, eq=False)
class Zero(Form):
    has_rise = False

    @property
    def description(self) -> str:
        return "zero, so that the curve has no effect"

    @cached_property
    def columns(self) -> np.ndarray:
        return np.zeros((self.basis.size, 1))


@dataclass(frozen=True, eq=False)
class Polynomial(Form):
    degree: int

    @property
    def has_rise(self) -> bool:  # type: ignore[override]
        return self.degree > 0

    @property
    def description(self) -> str:
        return "a straight line" if self.degree else "constant, so that only the curve's average matters"

    @cached_property
    def columns(self) -> np.ndarray:
        unit = SplineBasis(size=self.basis.size)
        nodes, weights = unit.quadrature()
        lines = np.column_stack([np.ones_like(nodes), 12**0.5 * (0.5 - nodes)])  # Of norm 1, like the splines.
        return (unit(nodes).T * weights) @ lines[:, : 1 + self.degree]


@dataclass(frozen=True, eq=False)
class End(Form):
    """All the weight on the curve's value at one end.

    That value is read from a smoothing spline through the subject's noise-free curve at `times`, those of everyone's
    visits. The basis functions' own end value would hardly be tied to any visit, and a fit could then bend it to copy
    whichever part of the curve predicts best. `values` shows the weights that the smoothing amounts to.
    """

    times: np.ndarray
    last: bool
    has_rise = False

    def when(self, clock: str) -> str:
        return f"around {clock} {self.basis.domain[self.last]:g}"

    @property
    def description(self) -> str:
        end = "last" if self.last else "first"
        return f"a weight on the curve's true {end} value alone, as smoothed over the times near it"

    @cached_property
    def columns(self) -> np.ndarray:
        unit, grid = SplineBasis(size=self.basis.size), np.linspace(0, 1, 201)
        seen = unit((self.times - self.basis.domain[0]) / np.ptp(self.basis.domain))
        bends = np.diff(unit(grid), 2, axis=0) / grid[1] ** 2
        gram, penalty = seen.T @ seen / len(seen), _END_BANDWIDTH**4 * bends.T @ bends / len(bends)
        return gram @ np.linalg.solve(gram + penalty, unit(np.array([self.last])).T)

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([self.basis.domain[self.last]]), period_integrals(self.basis, np.array(self.basis.domain))

    def over(self, edges: np.ndarray) -> np.ndarray:
        (end,), weight = self.rule()
        holds_end = same(edges[1:] if self.last else edges[:-1], end, np.ptp(self.basis.domain))
        return holds_end[:, None] * weight


@dataclass(frozen=True, eq=False)
class Steps(Form):
    """Constant within each period, and zero outside them. The coefficients are those of its projection."""

    edges: np.ndarray
    has_rise = False

    @property
    def description(self) -> str:
        periods = ", ".join(period_names(self.edges))
        return f"constant within each period ({periods}), and zero outside"

    @cached_property
    def _integrals(self) -> np.ndarray:
        return period_integrals(self.basis, self.edges)

    @cached_property
    def columns(self) -> np.ndarray:
        return self._integrals.T / np.sqrt(np.diff(self.edges))

    def orders(self) -> np.ndarray:
        return np.ones(len(self.edges) - 1)

    def values(self, time: np.ndarray) -> np.ndarray:
        period = at_most(self.edges[1:-1], time[:, None], np.ptp(self.basis.domain)).sum(axis=1)
        inside = between(time, self.edges[0], self.edges[-1])
        return inside[:, None] * np.linalg.pinv(self._integrals.T)[period]

    def over(self, edges: np.ndarray) -> np.ndarray:
        overlap = np.minimum.outer(edges[1:], self.edges[1:]) - np.maximum.outer(edges[:-1], self.edges[:-1])
        return np.maximum(overlap, 0) @ np.linalg.pinv(self._integrals.T)


def _steps(basis: Basis, edges: np.ndarray) -> Steps:
    steps = Steps(basis, edges_inside(edges, basis.domain))
    if len(edges) > basis.size + 1 or np.linalg.svd(steps.columns, compute_uv=False).min() < _LEAST_SEEN:
        raise InputError(
            f"The periods in shape are too short for curves of {basis.size} basis functions. Merge some, or raise "
            "n_basis."
        )
    return steps


def _form(shape: Shape, basis: Basis, times: np.ndarray) -> Form:
    if not isinstance(shape, str):
        return _steps(basis, np.array(shape))
    if shape == "none":
        return Zero(basis)
    if shape in ("first", "last"):
        return End(basis, times, last=shape == "last")
    return Form(basis) if shape == "smooth" else Polynomial(basis, degree=int(shape == "linear"))


def forms(shape: Shapes, basis: Basis, data: Curves) -> tuple[Form, ...]:
    """Each curve's. One that a dict leaves out is smooth."""
    names = data.schema.curves
    by_curve = shape if isinstance(shape, dict) else dict.fromkeys(names, shape)
    for name in by_curve:
        check_choice("A curve in shape", name, names)
    times = {name: data.time[data.visit_curve == curve] for curve, name in enumerate(names)}
    return tuple(_form(by_curve.get(name, "smooth"), basis, times[name]) for name in names)


class BetaPrior(NamedTuple):
    """The standardised coefficients are `span` @ u, with u ~ Normal(0, tau[`group`] `sd`).

    `span` is square whatever the shapes. A restricted curve fills it with zero columns, whose u no data see.
    """

    span: np.ndarray
    group: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, priors: Priors, by_curve: Sequence[Form]) -> "BetaPrior":
        size = by_curve[0].basis.size
        span = block_diag(*(np.pad(form.columns, ((0, 0), (0, size - form.columns.shape[1]))) for form in by_curve))
        order = np.array([np.pad(form.orders(), (0, size - form.columns.shape[1]), "edge") for form in by_curve])
        return cls(span, priors.beta_groups(order), priors.beta_shape(order.ravel()))

    def root(self, tau: np.ndarray) -> np.ndarray:
        """R (..., row, row), where R R' is the coefficients' covariance given the scales (..., tau)."""
        return self.span * (tau[..., self.group] * self.sd)[..., None, :]
