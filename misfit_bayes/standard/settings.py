"""The joint model's settings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from misfit_bayes.errors import MAX_BASIS, MAX_COMPONENTS, InputError, check_choice, check_count, check_probability
from misfit_bayes.families.registry import FamilyChoice, check_family
from misfit_bayes.priors import Priors
from misfit_bayes.shapes import ShapeChoice, Shapes, check_shape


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
        )
