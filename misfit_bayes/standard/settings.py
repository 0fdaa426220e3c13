"""The joint model's settings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from misfit_bayes.data.bends import Nonlinear, check_nonlinear
from misfit_bayes.data.curves import Curves
from misfit_bayes.data.groups import check_by
from misfit_bayes.data.history import Histories, HistoryChoice, check_history, check_window
from misfit_bayes.errors import MAX_BASIS, MAX_COMPONENTS, InputError, check_choice, check_count, check_probability
from misfit_bayes.families.registry import FamilyChoice, check_family, code_response
from misfit_bayes.families.response import Response
from misfit_bayes.priors import Priors
from misfit_bayes.shapes import ShapeChoice, Shapes, check_shape


def _check_noise_sd(noise_sd: Any) -> Any:
    if isinstance(noise_sd, Mapping):
        return {str(curve): _check_noise_sd(sd) for curve, sd in noise_sd.items() if sd is not None}
    if noise_sd is None:
        return None
    if isinstance(noise_sd, bool) or not isinstance(noise_sd, Real) or not 0 < float(noise_sd) < np.inf:
        raise InputError(f"noise_sd must be a positive number, or a dict of them by curve; got {noise_sd!r}.")
    return float(noise_sd)


@dataclass(frozen=True, init=False)
class Settings:
    """What a fit must know of the `JointModel` that made it, which describes each."""

    family: FamilyChoice
    n_components: int | str | tuple[int, ...]
    priors: Priors
    n_basis: int
    noise: str
    prevalence: float | None
    shape: Shapes
    change: Callable[[Any], Any] | None
    noise_sd: float | dict[str, float] | None
    by: str | None
    nonlinear: Nonlinear
    history: Histories
    window: float | None

    def __init__(
        self,
        family: FamilyChoice = "auto",
        n_components: int | str | Sequence[int] = "auto",
        priors: Priors | Mapping[str, float] | None = None,
        *,
        n_basis: int = 10,
        noise: str = "normal",
        prevalence: float | None = None,
        shape: ShapeChoice = "smooth",
        change: Callable[[Any], Any] | None = None,
        noise_sd: float | Mapping[str, float] | None = None,
        by: str | None = None,
        nonlinear: str | Mapping[str, str | None] | None = None,
        history: HistoryChoice = None,
        window: float | None = None,
    ) -> None:
        if change is not None and not callable(change):
            raise InputError(
                "change must be a function that takes the PyMC model. Give a built model to fit as model=."
            )
        if isinstance(n_components, list | tuple):
            n_components = tuple(check_count("Each of n_components", count, 1, MAX_BASIS) for count in n_components)
        elif n_components != "auto":
            n_components = check_count("n_components, unless it is 'auto',", n_components, 1, MAX_COMPONENTS)
        vars(self).update(
            family=check_family(family),
            n_components=n_components,
            priors=Priors.coerce(priors),
            n_basis=check_count("n_basis", n_basis, 4, MAX_BASIS),
            noise=check_choice("noise", noise, ("normal", "student_t")),
            prevalence=None if prevalence is None else check_probability("prevalence", prevalence),
            shape=check_shape(shape),
            change=change,
            noise_sd=_check_noise_sd(noise_sd),
            by=check_by(by),
            nonlinear=check_nonlinear(nonlinear),
            history=check_history(history),
            window=check_window(window, check_history(history)),
        )

    def response(self, data: Curves) -> Response:
        return code_response(data, self.family, self.by, self.nonlinear, self.history, self.window)

    def asked_components(self, data: Curves) -> int | tuple[int, ...] | None:
        """`n_components`, checked against these data; None for "auto"."""
        asked = None if isinstance(self.n_components, str) else self.n_components
        if isinstance(asked, tuple) and len(asked) != data.n_curves:
            raise InputError(f"n_components has {len(asked)} numbers, for {data.n_curves} curves. Give one for each.")
        count, most = (max(asked), self.n_basis) if isinstance(asked, tuple) else (asked, self.n_basis * data.n_curves)
        if count and count > most:
            raise InputError(f"{count} components need as many basis functions, and there are {most}. Raise n_basis.")
        return asked

    def own_components(self, data: Curves) -> Sequence[int | None]:
        """The number of scores that each curve is asked to have to itself."""
        asked = self.asked_components(data)
        if isinstance(asked, int):
            return [asked] if data.n_curves == 1 else [0] * data.n_curves
        return asked or [None] * data.n_curves

    def known_noise(self, data: Curves) -> np.ndarray:
        """Each curve's `noise_sd`, or NaN where it is to be estimated."""
        names, given = data.schema.curves, self.noise_sd
        by_curve = given if isinstance(given, dict) else dict.fromkeys(names, given)
        for name in by_curve:
            check_choice("A curve in noise_sd", name, names)
        return np.array([by_curve.get(name) for name in names], dtype=float)
