"""A computation on doubles, recorded as a list of calls to compiled loops.

While it is recorded, an array that depends on the input is known only by the address of each of its numbers. To
reshape, index or join it is then to rearrange addresses, which costs nothing when the tape is played.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from misfit_bayes.engine.lanes import WIDTH, aligned_zeros
from misfit_bayes.engine.loops import GATHER, HEADER, PRODUCT, WIDE, Loop, loop_of, play_table

_WORK = 1 << 56  # Added to addresses in working memory, of which each playing thread has its own.
_TILE = 512  # A run of operations is done on this many numbers at a time, which stay in the cache.
_LONG_ROW = 32  # A call for each row is then quicker than a copy that joins the rows.
_SMALL_PRODUCT = 500  # Multiplications.


@dataclass(frozen=True, eq=False)
class Cells:
    """An array that the tape computes."""

    tape: "Tape"
    at: np.ndarray

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(self.tape, np.asarray(self.at[index]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.at.shape

    @property
    def size(self) -> int:
        return self.at.size


class Call(NamedTuple):
    """An elementwise operation. Each operand is an array of addresses, or the number of an earlier call in its run."""

    function: np.ufunc | int
    operands: list[np.ndarray | int]


def tape_of(values: Sequence[Any]) -> "Tape | None":
    return next((each.tape for each in values if isinstance(each, Cells)), None)


def _step(at: np.ndarray, axis: int = -1) -> int | None:
    """The distance between neighbours along this axis, if that is the same everywhere."""
    if at.shape[axis] < 2:
        return 8
    at = at.swapaxes(axis, -1)
    steps = at[..., 1:] - at[..., :-1]
    return int(steps.flat[0]) if abs(steps.flat[0]) < _WORK // 2 and (steps == steps.flat[0]).all() else None


def _laid_along_longest(cells: Cells) -> Cells:
    """The same unused memory, with neighbours along the longest axis side by side, as vector instructions need."""
    axis = int(np.argmax(cells.shape))
    return Cells(cells.tape, cells.at.reshape(cells.at.swapaxes(axis, -1).shape).swapaxes(axis, -1))


class Tape:
    """`start` is a value of the input."""

    def __init__(self, start: np.ndarray) -> None:
        self.start, self._rows, self._size = start, [np.zeros(HEADER, dtype=np.int64)], 0
        self.kept: list[Any] = []  # Whatever the calls point at.
        self._scratch: list[int] = []
        self.input = self.new(start.shape)

    def new(self, shape: Sequence[int]) -> Cells:
        """Numbers that start at zero."""
        first, size = _WORK + 8 * self._size, int(np.prod(shape))
        self._size += size + -size % 8 + (WIDTH if size >= _LONG_ROW else 0)  # A wide loop runs past the end.
        return Cells(self, np.arange(first, first + 8 * size, 8).reshape(shape))

    def addresses(self, value: Any) -> np.ndarray:
        if isinstance(value, Cells):
            return value.at
        value = np.asarray(value)
        distinct = value[tuple(slice(None if step else 1) for step in value.strides)]  # Not what was broadcast.
        self.kept.append(copy := aligned_zeros(*distinct.shape))
        copy[...] = distinct
        return np.broadcast_to(copy.ctypes.data + 8 * np.arange(copy.size).reshape(copy.shape), value.shape)

    def add(self, loop: Loop, args: Sequence[int], dims: Sequence[int], steps: Any = ()) -> None:
        assert len(args) < HEADER
        self._rows.append(np.array([*loop[:2], len(args), len(dims), len(steps), *args, *dims], dtype=np.int64))
        self._rows.append(np.asarray(steps, dtype=np.int64))
        self.kept.append(loop)

    def copy(self, at: np.ndarray) -> Cells:
        result = self.new(at.shape)
        self.add(loop_of(GATHER), [result.at.flat[0]], [at.size], at.ravel())
        return result

    def pointer(self, value: Any) -> int:
        """The address of an array's numbers, side by side. A constant keeps its type."""
        if not isinstance(value, Cells):
            self.kept.append(np.ascontiguousarray(value))
            return self.kept[-1].ctypes.data
        if not value.size:
            return 0
        return (value if _step(value.at.ravel()) == 8 else self.copy(value.at)).at.flat[0]

    def product(self, left: np.ndarray, right: np.ndarray) -> Cells:
        """Of two matrices, by their addresses."""
        (n, inner), m = left.shape, right.shape[1]
        result, small = self.new((n, m)), n * inner * m <= _SMALL_PRODUCT
        args, steps = [], [0, 0, 0]
        for at in (left, right, result.at) if n * inner * m else ():
            own = [_step(at, 0), _step(at, 1)]
            if None in own or not (small or own in ([8 * at.shape[1], 8], [8, 8 * at.shape[0]])):
                at, own = self.copy(at).at, [8 * at.shape[1], 8]
            args.append(at.flat[0])
            steps += own  # type: ignore[arg-type]
        if args:
            self.add(loop_of(PRODUCT if small else np.matmul), args, [1, n, inner, m], steps)
        return result

    def total(self, at: np.ndarray) -> Cells:
        """In the order of memory, so that neither its cost nor its rounding depends on that of the entries."""
        computed, counts = np.unique(at[at >= _WORK], return_counts=True)
        fixed = at[at < _WORK]
        weights = self.addresses(np.r_[counts, np.ones(len(fixed))])
        return self.product(weights[None], np.r_[computed, fixed][:, None])[0, 0]

    def _scratch_for(self, calls: list[Call]) -> list[int]:
        """A tile for each call's result. One that is no longer needed is used again, which keeps them in the cache."""
        last_use = {each: at for at, call in enumerate(calls) for each in call.operands if isinstance(each, int)}
        free, tiles = self._scratch[::-1], list[int]()
        for at in range(len(calls)):
            if not free:
                self._scratch.append(self.new([_TILE]).at[0])
            tiles.append(free.pop() if free else self._scratch[-1])
            free += [tiles[each] for each, last in last_use.items() if last == at]
        return tiles

    def run(self, shape: tuple[int, ...], calls: list[Call], wanted: set[int]) -> dict[int, Cells]:
        """Make elementwise calls, tile by tile. Only the wanted results are kept whole."""
        results = {number: self.new(shape) for number in sorted(wanted)}
        if 0 in shape or not calls:
            return results
        given = {id(each): each for call in calls for each in call.operands if not isinstance(each, int)}
        whole = {key: np.broadcast_to(at, shape) for key, at in given.items()}
        rows = {key: at.reshape(1, -1) for key, at in whole.items()}
        rows |= {number: cells.at.reshape(1, -1) for number, cells in results.items()}
        if max(shape, default=0) >= _LONG_ROW and any(_step(at) is None for at in rows.values()):
            results = {number: _laid_along_longest(cells) for number, cells in results.items()}
            whole |= {number: cells.at for number, cells in results.items()}
            rows = {key: at.swapaxes(np.argmax(shape), -1).reshape(-1, max(shape)) for key, at in whole.items()}
        n_rows, length = next(iter(rows.values())).shape
        places: dict[int, Any] = dict(enumerate((address, 8) for address in self._scratch_for(calls)))
        for key, at in rows.items():
            step = _step(at)
            places[key] = (self.copy(at).at if step is None else at)[:, ::_TILE].ravel(), 8 if step is None else step
        counts, columns = np.tile(np.minimum(length - np.arange(0, length, _TILE), _TILE), n_rows), list[Any]()
        for number, (function, operands) in enumerate(calls):
            keys = [*(each if isinstance(each, int) else id(each) for each in operands), number]
            args, steps = zip(*(places[key] for key in keys), strict=True)
            wide = function in WIDE and length >= _LONG_ROW and steps == (8, 8)
            columns += [
                *loop_of(WIDE[function] if wide else function)[:2],
                len(args),
                1,
                len(steps),
                *args,
                counts,
                *steps,
            ]
        table = np.empty((len(columns), len(counts)), dtype=np.int64)
        for row, column in zip(table, columns, strict=True):
            row[:] = column
        self._rows.append(table.T.ravel())
        return results

    def link(self, output: Cells, swaps: Mapping[Loop, Loop] = {}) -> "Player":
        """With working memory of its own. `swaps` puts other loops in place of some."""
        first = (self.pointer(output) - _WORK) // 8
        memory, table = aligned_zeros(self._size), np.concatenate(self._rows)
        for old, new in swaps.items():
            table[table == old.function] = new.function
        table[table >= _WORK] += memory.ctypes.data - _WORK
        table[0] = len(table)
        return Player(table, memory[: self.start.size], memory[first : first + output.size], (self, swaps))


@dataclass(frozen=True, eq=False)
class Player:
    """Playing `table` fills `output` from `input`. Threads that share it take turns."""

    table: np.ndarray
    input: np.ndarray
    output: np.ndarray
    owners: Any
    _lock: Any = field(default_factory=threading.Lock)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """`point` may be only the start of the input."""
        with self._lock:
            self.input[: len(point)] = point
            play_table(self.table)
            return self.output.copy()
