"""What of a curve's past the hazard follows, where events happen during the visits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from misfit_bayes.data.curves import Curves
from misfit_bayes.errors import InputError, check_choice
from misfit_bayes.numerics.basis import Basis
from misfit_bayes.numerics.history import SCALES, past_average, slope

type HistoryChoice = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None
type Histories = tuple[str, ...] | dict[str, tuple[str, ...]] | None

KINDS = ("value", "slope", "average", "weighted")
NEEDS_LANDMARK = "For the effect of a trajectory up to a fixed time, read the data with a landmark."
OWN_LANDMARK = "Only a hazard that follows the curve predicts from any landmark. Read the data without one for that."


def _kinds(choice: Any) -> tuple[str, ...]:
    if isinstance(choice, str) and choice == "none":
        return ()
    listed = choice if isinstance(choice, list | tuple) else [choice]
    names = {check_choice("history, unless it is 'none',", each, KINDS) for each in listed}
    return tuple(kind for kind in KINDS if kind in names)


def check_history(history: HistoryChoice) -> Histories:
    if isinstance(history, Mapping):
        return {str(curve): _kinds(own) for curve, own in history.items()}
    return None if history is None else _kinds(history)


def looks_back(history: Histories) -> bool:
    """Whether any curve has a history that a window limits."""
    named = [kind for own in history.values() for kind in own] if isinstance(history, dict) else history or ()
    return "average" in named or "weighted" in named


def check_window(window: Any, history: Histories) -> float | None:
    if window is None:
        return None
    if isinstance(window, bool) or not isinstance(window, Real) or not 0 < float(window) < np.inf:
        raise InputError(f"window must be a positive length of time, in the units of the visits; got {window!r}.")
    if not looks_back(history):
        raise InputError("window is how far back history='average' or 'weighted' looks. Choose one, or leave it out.")
    return float(window)


@dataclass(frozen=True, eq=False)
class History:
    """`used` (curve, kind) says which curves have each of the `kinds`. `window` is a share of the domain."""

    kinds: tuple[str, ...]
    used: np.ndarray
    window: float

    @classmethod
    def of(cls, data: Curves, history: Histories, window: float | None) -> "History | None":
        """None, unless the events happen during the visits. A curve that is not named acts by its value."""
        if not data.events_during_visits:
            if history is not None:
                raise InputError(
                    "history is for events that happen during the visits. Read the data with followup and no "
                    "landmark, or leave history out."
                )
            return None
        names = data.schema.curves
        given = history if isinstance(history, dict) else {} if history is None else dict.fromkeys(names, history)
        for name in given:
            check_choice("A curve in history", name, names)
        by_curve = [given.get(name, ("value",)) for name in names]
        kinds = tuple(kind for kind in KINDS if any(kind in own for own in by_curve)) or ("value",)
        used = np.array([[kind in own for kind in kinds] for own in by_curve])
        return cls(kinds, used, min((window or np.inf) / np.ptp(data.domain), 1.0))

    @property
    def is_learnt(self) -> bool:
        return "weighted" in self.kinds

    def names(self, curves: Sequence[str]) -> list[str]:
        """Of the terms, (curve * kind,), whether they are used or not."""
        return [f"{curve} {kind}" for curve in curves for kind in self.kinds]

    def at_level(self, levels: np.ndarray) -> np.ndarray:
        """The terms (curve * kind,) of curves that stay at these levels."""
        return np.outer(levels, [kind != "slope" for kind in self.kinds]).ravel()

    def rows(self, basis: Basis, time: np.ndarray) -> np.ndarray:
        """Each kind as a functional of a curve's coefficients, (kind, scale, time, function).

        A learnt weight is a mix over the `SCALES`. Without one, there is a single scale.
        """
        window, found = self.window * np.ptp(basis.domain), []
        for kind in self.kinds:
            if kind == "weighted":
                found.append(np.array([past_average(basis, time, window, window * scale) for scale in SCALES]))
            elif kind == "average":
                found.append(past_average(basis, time, window, np.inf)[None])
            else:
                found.append((slope(basis, time) if kind == "slope" else basis(time))[None])
        return np.stack(np.broadcast_arrays(*found))

    def terms(
        self, curves: np.ndarray, rows: np.ndarray, shares: np.ndarray, group: np.ndarray, n_causes: int
    ) -> np.ndarray:
        """(cause, subject, time, curve * kind), from coefficients (subject, curve, function), `rows`, and the `shares`
        (beta * curve, scale) of a learnt weight."""
        mixed = np.einsum("gqcs,kstf->gqcfkt", shares.reshape(-1, n_causes, len(self.used), rows.shape[1]), rows)
        found = np.empty((n_causes, len(curves), rows.shape[2], *self.used.shape))
        for number, own in enumerate(mixed):
            found[:, group == number] = np.einsum("ncf,qcfkt->qntck", curves[group == number], own, optimize=True)
        return found.reshape(*found.shape[:3], -1)
