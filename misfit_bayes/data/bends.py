"""Which effects may bend, and the quantities that they bend in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import check_choice
from misfit_bayes.numerics.basis import Basis

KINDS = ("level", "rise")

type Nonlinear = str | dict[str, str] | None


class Bent(NamedTuple):
    """A curve's position, and one of `KINDS`."""

    curve: int
    kind: str


def check_nonlinear(nonlinear: str | Mapping[str, str | None] | None) -> Nonlinear:
    if isinstance(nonlinear, Mapping):
        kinds = {str(curve): kind for curve, kind in nonlinear.items() if kind is not None}
        return {curve: check_choice("nonlinear", kind, KINDS) for curve, kind in kinds.items()} or None
    return None if nonlinear is None else check_choice("nonlinear, unless it is a dict by curve,", nonlinear, KINDS)


def bent_effects(data: Curves, nonlinear: str | Mapping[str, str | None] | None) -> tuple[Bent, ...]:
    names, checked = data.schema.curves, check_nonlinear(nonlinear)
    kinds = dict.fromkeys(names, checked) if isinstance(checked, str) else checked or {}
    for name in kinds:
        check_choice("A curve in nonlinear", name, names)
    return tuple(Bent(curve, kinds[name]) for curve, name in enumerate(names) if name in kinds)


def unit_changes(basis: Basis) -> np.ndarray:
    """The coefficients (2, function) of a curve that is 1 throughout, and of one that rises by 1 around zero."""
    nodes, weights = basis.quadrature()
    rise = (nodes - np.mean(basis.domain)) / np.ptp(basis.domain)
    return np.stack([weights, weights * rise]) @ basis(nodes)


def measures(effects: tuple[Bent, ...], basis: Basis, n_curves: int) -> np.ndarray:
    """(effect, curve * function): from coefficients to a curve's average, or the rise of its best straight line."""
    changes = dict(zip(KINDS, unit_changes(basis), strict=True))
    rows = [
        np.kron(np.eye(n_curves)[curve], changes[kind] / (changes[kind] @ changes[kind])) for curve, kind in effects
    ]
    return np.reshape(rows, (len(effects), n_curves * basis.size))


@dataclass(frozen=True, eq=False)
class Bends:
    """The quantities that effects bend in, in the user's units: their `measures`, and a rough centre and sd of each."""

    measures: np.ndarray
    centre: np.ndarray
    sd: np.ndarray

    def standardised(self, curves: np.ndarray) -> np.ndarray:
        """From coefficients (..., curve * function) to (..., effect)."""
        return (curves @ self.measures.T - self.centre) / self.sd
