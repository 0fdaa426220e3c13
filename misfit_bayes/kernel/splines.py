"""The splines of `numerics.bends`, at every node of every subject. As separate operations they would take longer than
all the rest of a gradient."""

from typing import Any

from misfit_bayes.engine.lanes import add_to, if_less, inline, load, pointer_at, spread, store, total
from misfit_bayes.kernel.memory import claim, scratch

_PIECES = 9  # 1, x, and the cubed distance from each knot.


@inline
def _is_in(group: Any, number: int) -> Any:
    return if_less((group - 1.0 * number) * (group - 1.0 * number), 0.5, 1.0, 0.0)


@inline
def _forward(args: Any, n_blocks: int, n_nodes: int, n_groups: int, own: Any) -> None:
    x, groups, knots, pieces = pointer_at(args[0]), pointer_at(args[1]), pointer_at(args[2]), pointer_at(args[3])
    for block in range(n_blocks):
        for piece in range(_PIECES):
            coefficient = spread(0.0)
            for group in range(n_groups):
                coefficient += _is_in(load(groups, block), group) * pieces[group * _PIECES + piece]
            store(own, piece, coefficient)
        for place in range(block, n_blocks * n_nodes, n_blocks):
            value, slope = load(own, 0) + load(own, 1) * load(x, place), spread(0.0)
            for piece in range(2, _PIECES):
                distance = load(x, place) - knots[piece - 2]
                part = load(own, piece) * distance * if_less(distance, 0.0, 0.0 - distance, distance)
                value += part * distance
                slope += part
            store(pointer_at(args[4]), place, value)
            store(pointer_at(args[5]), place, load(own, 1) + 3.0 * slope)


@inline
def _backward(args: Any, n_blocks: int, n_nodes: int, n_groups: int, sums: Any) -> None:
    x, groups, knots, weights = pointer_at(args[0]), pointer_at(args[1]), pointer_at(args[2]), pointer_at(args[3])
    for block in range(n_blocks):
        for piece in range(_PIECES):
            part = spread(0.0)
            for place in range(block, n_blocks * n_nodes, n_blocks):
                entry = spread(1.0) if piece == 0 else load(x, place)
                if piece > 1:
                    distance = entry - knots[piece - 2]
                    entry = distance * distance * if_less(distance, 0.0, 0.0 - distance, distance)
                part += entry * load(weights, place)
            for group in range(n_groups):
                add_to(sums, group * _PIECES + piece, _is_in(load(groups, block), group) * part)
    for index in range(n_groups * _PIECES):
        pointer_at(args[4])[index] = total(load(sums, index))


@inline
def splines(args: Any, dims: Any, _: Any, counter: int) -> float:
    """From x (node, lane), each lane's group, the knots and the coefficients (group, piece), to values and slopes.

    Or backwards: with a function's derivatives in those values in place of the coefficients, to those in them.
    """
    owner, own = scratch(dims[2] * _PIECES)
    if claim(0, counter):
        if dims[3]:
            _backward(args, dims[0], dims[1], dims[2], own)
        else:
            _forward(args, dims[0], dims[1], dims[2], own)
    return owner[-1]
