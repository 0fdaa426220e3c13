"""The likelihood of a hazard that follows the curve, integrated over a normal state, for 16 subjects at a time.

In each step, a piece of follow-up for one cause, the log hazard is eta = u'x + level for the state x. An event's factor
exp(eta) shifts the state's mean, exactly. Each step's factor exp(-exposure exp(eta)) is then integrated along u, and
the state is replaced by the normal one with the same mean and covariance. The gradient retraces those steps.

An event lies somewhere in an interval with hazard W, so its chance is W times (1 - exp(-W)) / W. The last factor goes
into the step's integral. With several causes it is taken for each apart, which is off by about W1 W2 / 12.
"""

from typing import Any, NamedTuple

from misfit_bayes.engine.lanes import (
    WIDTH,
    add_to,
    advance,
    clip,
    exp,
    if_less,
    inline,
    integers_at,
    load,
    log,
    pointer_at,
    spread,
    sqrt,
    store,
    total,
)
from misfit_bayes.kernel.codes import CHUNK
from misfit_bayes.kernel.competing import spread_over
from misfit_bayes.kernel.matrices import lower
from misfit_bayes.kernel.memory import claim, scratch

_KEPT = 9  # Of each step: its sd, its two moments, and the slopes of those and of the integral in its mean and sd.


class Shape(NamedTuple):
    n_blocks: int
    n_causes: int
    n_pieces: int
    n_nodes: int
    n_groups: int
    backward: int
    size: int


class State(NamedTuple):
    """Lanes for one block. `by_` are derivatives, and `trail` has each step's direction and then its `_KEPT`."""

    mean: Any
    covariance: Any
    by_mean: Any
    by_covariance: Any
    event: Any
    spare: Any
    trail: Any
    by_table: Any


@inline
def _times(matrix: Any, vector: Any, row: int, size: int) -> Any:
    entry = spread(0.0)
    for k in range(size):
        entry += load(matrix, lower(row, k, size)) * load(vector, k)
    return entry


@inline
def _event(shape: Shape, n_pieces: int, table: Any, records: Any, s: State) -> Any:
    """Shift the mean, and return the log of the expected factor."""
    size = shape.size
    for j in range(size + 1):
        entry = spread(0.0)
        for cause in range(shape.n_causes):
            for step in range(cause * shape.n_pieces, cause * shape.n_pieces + n_pieces):
                entry += load(records, 3 * step + 1) * table[step * (size + 1) + j]
        store(s.event, j, entry)
    value = load(s.event, size)
    for j in range(size):
        shift = _times(s.covariance, s.event, j, size)
        value += load(s.event, j) * (load(s.mean, j) + 0.5 * shift)
        add_to(s.mean, j, shift)
    return value


@inline
def _fall(pull: Any) -> Any:
    """Minus Lambert's W, by Winitzki's approximation."""
    size = log(1.0 + pull)
    return size * (log(1.0 + size) / (2.0 + size) - 1.0)


@inline
def _near_mode(rate: Any, sd: Any, share: Any) -> Any:
    """Where the nodes go, their spread, and the rate there. They stay put while the mode is within half an sd."""
    pull, variance = clip(rate * sd - 0.5, 0.0, 1e300) * sd, sd * sd
    if total(pull) == 0.0:
        return spread(0.0), spread(1.0), rate
    # However high its hazard, an event's interval lowers eta by no more than the variance.
    shift, least = _fall(pull), _fall(pull * (1.0 - share) * exp(0.0 - variance)) - variance
    shift = if_less(shift, least, least, shift)
    rate *= exp(shift)
    left = 1.0 / (1.0 + share * rate)
    bend = (1.0 - share + share * left * left) / (1.0 - share + share * left)
    return shift / sd, 1.0 / sqrt(1.0 - shift * bend), rate


@inline
def _integrate(centre: Any, sd: Any, exposure: Any, share: Any, nodes: Any, n_nodes: int, kept: Any) -> Any:
    """The log of the step's expected factor, for eta = centre + sd x. Half an event's interval is a `share` of the
    exposure. The nodes of x are evenly spaced, and their weights follow."""
    mode, width, rate = _near_mode(exposure * exp(clip(centre, -300.0, 100.0)), sd, share)
    ratio, has_event = exp(clip(sd * width * (nodes[1] - nodes[0]), 0.0, 8.0)), total(share) > 0.0
    inverse, depth = 1.0 / ratio, (1.0 - share) * rate + 0.5 * mode * mode
    for _ in range(n_nodes // 2):
        rate *= inverse
    s0 = s1 = s2 = t0 = t1 = t2 = t3 = spread(0.0)
    for node in range(n_nodes):
        x, loss = mode + width * nodes[node], (1.0 - share) * rate
        mass = spread(nodes[n_nodes + node])
        if 2 * node + 1 != n_nodes:  # The middle node's height is `depth` itself.
            mass *= exp(depth - loss + 0.5 * (nodes[node] * nodes[node] - x * x))
        if has_event:
            factor, by_within, _ = spread_over(2.0 * share * rate)
            mass, loss = mass * factor, loss - 2.0 * share * rate * by_within
        s0, s1, s2, loss = s0 + mass, s1 + mass * x, s2 + mass * (x * x), mass * loss
        t0, t1, t2, t3 = t0 + loss, t1 + loss * x, t2 + loss * (x * x), t3 + loss * (x * x * x)
        rate *= ratio
    inverse = 1.0 / s0
    first, second, t0, t1, t2, t3 = s1 * inverse, s2 * inverse, t0 * inverse, t1 * inverse, t2 * inverse, t3 * inverse
    store(kept, 1, first)
    store(kept, 2, second - first * first - 1.0)
    store(kept, 3, t0)
    store(kept, 4, t1)
    store(kept, 5, first * t0 - t1)
    store(kept, 6, first * t1 - t2)
    store(kept, 7, second * t0 - t2 - 2.0 * first * load(kept, 5))
    store(kept, 8, second * t1 - t3 - 2.0 * first * load(kept, 6))
    return if_less(centre, 100.0, log(s0 * width) - depth, -1e30 * exposure)  # Beyond that the centre was clipped.


@inline
def _move(size: int, direction: Any, sign: float, s: State) -> None:
    """Match the step's moments, or undo that."""
    shift, change = sign * load(direction, size + 1), sign * load(direction, size + 2)
    for j in range(size):
        add_to(s.mean, j, load(direction, j) * shift)
        factor = load(direction, j) * change
        for k in range(j + 1):
            add_to(s.covariance, j * size + k, factor * load(direction, k))


@inline
def _step(shape: Shape, u: Any, record: Any, nodes: Any, direction: Any, s: State) -> Any:
    size = shape.size
    centre, variance = spread(u[size]), spread(1e-12)
    for j in range(size):
        entry = spread(0.0)
        for k in range(size):
            entry += load(s.covariance, lower(j, k, size)) * u[k]
        store(direction, j, entry)
        centre += load(s.mean, j) * u[j]
        variance += entry * u[j]
    sd = sqrt(clip(variance, 1e-13, 1e300))
    inverse = 1.0 / sd
    store(direction, size, inverse)
    for j in range(size):
        store(direction, j, load(direction, j) * inverse)
    kept = advance(direction, WIDTH * size)
    value = _integrate(centre, sd, load(record, 0), load(record, 2), nodes, shape.n_nodes, kept)
    _move(size, direction, 1.0, s)
    return value


@inline
def _step_back(size: int, u: Any, weight: Any, direction: Any, by_u: Any, s: State) -> None:
    """`weight` is the derivative in the step's log integral."""
    kept = advance(direction, WIDTH * size)
    _move(size, direction, -1.0, s)
    inverse, by_shift, by_change = load(kept, 0), spread(0.0), spread(0.0)
    for j in range(size):
        entry = _times(s.by_covariance, direction, j, size)
        by_shift += load(s.by_mean, j) * load(direction, j)
        by_change += entry * load(direction, j)
        store(s.spare, j, (load(kept, 1) * load(s.by_mean, j) + 2.0 * load(kept, 2) * entry) * inverse)
    by_centre = by_shift * load(kept, 5) + by_change * load(kept, 7) - weight * load(kept, 3)
    by_sd = by_shift * load(kept, 6) + by_change * load(kept, 8) - weight * load(kept, 4)
    by_sd -= (load(kept, 1) * by_shift + 2.0 * load(kept, 2) * by_change) * inverse
    for j in range(size):  # Now the derivative in the covariance times u.
        add_to(s.spare, j, 0.5 * by_sd * inverse * u[j])
    add_to(by_u, size, by_centre)
    for j in range(size):
        entry = 0.5 * by_sd * load(direction, j) + by_centre * load(s.mean, j)
        add_to(by_u, j, entry + _times(s.covariance, s.spare, j, size))
        add_to(s.by_mean, j, by_centre * u[j])
        for k in range(j + 1):
            add_to(s.by_covariance, j * size + k, load(s.spare, j) * (0.5 * u[k]) + load(s.spare, k) * (0.5 * u[j]))


@inline
def _event_back(shape: Shape, n_pieces: int, weight: Any, records: Any, by_table: Any, s: State) -> None:
    size = shape.size
    for j in range(size + 1):
        entry = weight * load(s.mean, j) + _times(s.covariance, s.by_mean, j, size) if j < size else weight
        for cause in range(shape.n_causes):
            for step in range(cause * shape.n_pieces, cause * shape.n_pieces + n_pieces):
                add_to(by_table, step * (size + 1) + j, entry * load(records, 3 * step + 1))
    for j in range(size):
        for k in range(j + 1):
            entry = load(s.by_mean, j) * load(s.event, k) + load(s.by_mean, k) * load(s.event, j)
            add_to(s.by_covariance, j * size + k, 0.5 * (entry + weight * load(s.event, j) * load(s.event, k)))
            store(s.by_covariance, k * size + j, load(s.by_covariance, j * size + k))
    for j in range(size):
        add_to(s.by_mean, j, weight * load(s.event, j))


@inline
def _block(args: Any, block: int, shape: Shape, s: State) -> None:
    size, stride, n_steps = shape.size, shape.n_blocks, shape.n_causes * shape.n_pieces
    group, n_pieces = integers_at(args[4])[2 * block], integers_at(args[4])[2 * block + 1]
    first, nodes = group * n_steps * (size + 1), pointer_at(args[5])
    table, records = advance(pointer_at(args[2]), first), advance(pointer_at(args[3]), WIDTH * block * n_steps * 3)
    for j in range(size * (size + 1)):  # The covariance follows the mean, and so do their derivatives.
        store(s.mean, j, load(pointer_at(args[0 if j < size else 1]), (j if j < size else j - size) * stride + block))
        store(s.by_mean, j, 0.0)
    value, floor = _event(shape, n_pieces, table, records, s), pointer_at(args[6])[0]
    for piece in range(n_pieces):
        for step in range(piece, n_steps, shape.n_pieces):
            direction, record = advance(s.trail, WIDTH * step * (size + _KEPT)), advance(records, WIDTH * 3 * step)
            value += _step(shape, advance(table, step * (size + 1)), record, nodes, direction, s)
    weight = load(pointer_at(args[7]), block) if shape.backward else spread(1.0)
    store(pointer_at(args[8]), block, weight * if_less(value, floor, floor, value))
    weight = if_less(value, floor, 0.0, weight)
    if not shape.backward:
        return
    by_table = advance(s.by_table, WIDTH * first)
    for piece in range(n_pieces - 1, -1, -1):
        for step in range(n_steps - shape.n_pieces + piece, -1, -shape.n_pieces):
            direction, at = advance(s.trail, WIDTH * step * (size + _KEPT)), step * (size + 1)
            _step_back(size, advance(table, at), weight, direction, advance(by_table, WIDTH * at), s)
    _event_back(shape, n_pieces, weight, records, by_table, s)
    for j in range(size * (size + 1)):
        store(pointer_at(args[9]), j * stride + block, load(s.by_mean, j))


@inline
def _blocks(args: Any, shape: Shape, counter: int) -> float:
    size, n_steps = shape.size, shape.n_causes * shape.n_pieces
    moments, trail, n_table = size * (size + 1), n_steps * (size + _KEPT), shape.n_groups * n_steps * (size + 1)
    owner, mean = scratch(2 * moments + 2 * size + 1 + trail + n_table)
    by_mean, event = advance(mean, WIDTH * moments), advance(mean, 2 * WIDTH * moments)
    spare, rest = advance(event, WIDTH * (size + 1)), advance(event, WIDTH * (2 * size + 1))
    covariance, by_covariance = advance(mean, WIDTH * size), advance(by_mean, WIDTH * size)
    s = State(mean, covariance, by_mean, by_covariance, event, spare, rest, advance(rest, WIDTH * trail))
    for chunk in range((shape.n_blocks + CHUNK - 1) // CHUNK):
        if not claim(chunk, counter):
            continue
        for block in range(chunk * CHUNK, min((chunk + 1) * CHUNK, shape.n_blocks)):
            _block(args, block, shape, s)
        for index in range(n_table * shape.backward):
            pointer_at(args[10])[chunk * n_table + index] = total(load(s.by_table, index))
            store(s.by_table, index, 0.0)
    return owner[-1]


@inline
def sequential(args: Any, dims: Any, _: Any, counter: int) -> None:
    """`calls.sequential` describes the arguments. The usual size is written out, so that its loops unroll."""
    if dims[6] == 5:
        _blocks(args, Shape(dims[0], dims[1], dims[2], dims[3], dims[4], dims[5], 5), counter)
    else:
        _blocks(args, Shape(dims[0], dims[1], dims[2], dims[3], dims[4], dims[5], dims[6]), counter)
