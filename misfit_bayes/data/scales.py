"""The scales on which a curve can be modelled."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.errors import InputError, check_choice


class Scale(NamedTuple):
    """`allows` says which values it can take, and `needs` the same in words."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]
    allows: Callable[[Any], Any]
    needs: str


SCALES = {
    "log": Scale(np.log, np.exp, lambda values: values > 0, "above zero"),
    "sqrt": Scale(np.sqrt, lambda roots: (roots * (roots > 0)) ** 2, lambda values: values >= 0, "of zero or more"),
}


def scales_by_curve(transform: str | Mapping[str, str | None] | None, curves: tuple[str, ...]) -> dict[str, str]:
    """From the user's `transform`: the name of the scale of each curve that has one."""
    if transform is None:
        return {}
    if not isinstance(transform, Mapping):
        return dict.fromkeys(curves, check_choice("transform, unless it is a dict by curve,", transform, SCALES))
    names = {name.casefold(): name for name in curves}
    if stray := [name for name in transform if str(name).casefold() not in names]:
        raise InputError(f"transform names {stray[0]!r}, but the curves are {', '.join(map(repr, curves))}.")
    return {
        names[str(name).casefold()]: check_choice("A transform", scale, SCALES)
        for name, scale in transform.items()
        if scale is not None
    }
