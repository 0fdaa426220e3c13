"""The baseline hazard: a positive mix of functions of follow-up time, which is scaled to [0, 1]."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

_DEGREE = 2
_HEAVY_TIES = 0.02
_PIECES = 16  # Where the hazard follows the curve. Smooth curves then hide about 1% of their variance within them.
_ROUNDING = 1e-12  # A saved time, computed again on another processor, may differ in its last digit.


class LifeTable(NamedTuple):
    """At each distinct event time, the number of events and the number at risk."""

    times: np.ndarray
    events: np.ndarray
    at_risk: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, entry: np.ndarray | None = None) -> "LifeTable":
        """A subject is at risk after any `entry`."""
        times, events = np.unique(time[event], return_counts=True)
        entered = len(time) if entry is None else np.searchsorted(np.sort(entry), times)
        return cls(times, events, entered - np.searchsorted(np.sort(time), times))

    @property
    def heavily_tied(self) -> bool:
        """Whether the typical event takes over 2% of the others at risk with it, which biases a Cox model."""
        return bool(np.average((self.events - 1) / self.at_risk, weights=self.events) > _HEAVY_TIES)

    @property
    def cumulative_hazard(self) -> np.ndarray:
        """Minus the log of the Kaplan-Meier estimate, with half a survivor where there is none."""
        return np.cumsum(np.log1p(self.events / np.maximum(self.at_risk - self.events, 0.5)))

    def ramps(self, totals: np.ndarray, origin: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The corners of a line that is zero from 0 to the `origin`, and reaches `totals` at the event times.

        It rises to each from the one before. After an unusually long gap, tied events are taken to lie near its end.
        """
        times, before = self.times, np.r_[origin, self.times[:-1]]
        starts = times - np.median(np.diff(times) if len(times) > 1 else times)
        level = (self.events > 2) & (starts - before > 0.25 * (times - before))
        flat = np.unique([0.0, origin])
        corners = np.r_[flat, starts[level], times]
        order = np.argsort(corners)
        return corners[order], np.r_[0 * flat, np.r_[0.0, totals[:-1]][level], totals][order]


@dataclass(frozen=True, eq=False)
class StepHazard:
    """A step function times the whole sample's Kaplan-Meier hazard, so it follows any shape.

    The sample's cumulative hazard serves as a clock, which reads `ticks` at `times`; the steps lie at the readings
    `edges`. They have only to undo the selection by which the survivors' hazard falls below the baseline.
    """

    times: np.ndarray
    ticks: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, event: np.ndarray, any_event: np.ndarray | None = None) -> "StepHazard":
        """If other events compete, this one has its share of the hazard of `any_event` at each time."""
        table = LifeTable.of(time, event)
        ticks, total = table.cumulative_hazard, table.events.sum()
        if any_event is not None:
            every = LifeTable.of(time, any_event)
            per_event = np.diff(every.cumulative_hazard, prepend=0) / every.events
            ticks = np.cumsum(table.events * per_event[np.searchsorted(every.times, table.times)])
        # Shorter pieces at the ends, where selection is quickest.
        shares = np.sin(np.linspace(0, np.pi / 2, min(round(1.2 * total ** (1 / 3)), 20) + 1)[1:]) ** 2
        edges = np.unique(ticks[np.abs(np.cumsum(table.events) / total - shares[:, None]).argmin(axis=1)])
        if len(edges) < 2:
            edges = np.array([0.5, 1.0]) * ticks[-1]
        return cls(*table.ramps(ticks), np.r_[0.0, edges])

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    def exposure(self, time: np.ndarray) -> np.ndarray:
        """The integral of each function from 0, (time, function)."""
        clock = np.interp(time, self.times, self.ticks)
        exposure = np.clip(clock[:, None] - self.edges[:-1], 0, np.diff(self.edges))
        exposure[:, 0] += 1e-12 * time  # So that it has a log before the first event.
        return exposure

    def last_seen(self, time: np.ndarray) -> np.ndarray:
        """As for Kaplan and Meier, a subject who leaves within an interval is known only to have reached its start."""
        return np.maximum(self.times[np.searchsorted(self.times, time * (1 + _ROUNDING), "right") - 1], 1e-12)

    def interval_start(self, time: np.ndarray) -> np.ndarray:
        """An event is known to lie between this and its recorded time."""
        return self.times[np.maximum(np.searchsorted(self.times, time * (1 - _ROUNDING)) - 1, 0)]


def hazards_in_pieces(time: np.ndarray, cause: np.ndarray, entry: np.ndarray) -> tuple[StepHazard, ...]:
    """One for each cause, with the same pieces, each of which is short both in time and in events.

    The data say nothing of the hazard before the first entry, so it starts there.
    While few have entered, one event would make a long tick, by which every later entrant would seem to be selected.
    So the number at risk is taken as at least the root of the sample's size, until it has reached that.
    """
    table = LifeTable.of(time, cause > 0, entry)
    floor = np.minimum(np.maximum.accumulate(table.at_risk[::-1])[::-1], np.sqrt(len(time)))
    per_event = (
        np.diff(table._replace(at_risk=np.maximum(table.at_risk, floor)).cumulative_hazard, prepend=0) / table.events
    )
    progress = np.cumsum(table.events) / table.events.sum() + (table.times - table.times[0]) / (
        np.ptp(table.times) or 1
    )
    ends = np.unique(np.abs(progress - np.linspace(0, progress[-1], _PIECES + 1)[1:, None]).argmin(axis=1))
    hazards = []
    for code in range(1, int(cause.max()) + 1):
        events = np.bincount(np.searchsorted(table.times, time[cause == code]), minlength=len(table.times))
        ticks = np.cumsum(events * per_event)
        hazards.append(StepHazard(*table.ramps(ticks, entry.min()), np.r_[0.0, ticks[ends]]))
    return tuple(hazards)


def piece_times(hazards: "tuple[Hazard, ...]", share: float) -> np.ndarray:
    """The time by which this share of each piece's hazard, of all causes, has passed."""
    steps = [each for each in hazards if isinstance(each, StepHazard)]
    edges, ticks = np.sum([each.edges for each in steps], axis=0), np.sum([each.ticks for each in steps], axis=0)
    return np.interp(edges[:-1] + share * np.diff(edges), ticks, steps[0].times)


@dataclass(frozen=True, eq=False)
class SplineHazard:
    """Quadratic splines in time itself, with event times taken as exact. Fits saved in format 1 have this."""

    knots: np.ndarray

    @property
    def size(self) -> int:
        return len(self.knots) - _DEGREE - 1

    def exposure(self, time: np.ndarray) -> np.ndarray:
        return BSpline(self.knots, np.eye(self.size), _DEGREE).antiderivative()(time)

    def last_seen(self, time: np.ndarray) -> np.ndarray:
        return time

    def interval_start(self, time: np.ndarray) -> np.ndarray:
        return time * (1 - 2.0**-26)


type Hazard = StepHazard | SplineHazard


def incidence_steps(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The chance of each cause between two times, from cumulative hazards with the cause in the last axis."""
    within = after - before
    total = np.maximum(within.sum(axis=-1, keepdims=True), 1e-300)
    return within * (np.exp(-before.sum(axis=-1, keepdims=True)) * -np.expm1(-total) / total)


def random_walk(size: int) -> np.ndarray:
    """The matrix (size, size - 1) that turns steps into a walk with mean zero."""
    walk = np.tri(size, size - 1, -1)
    return walk - walk.mean(axis=0)


def baseline_span(events: np.ndarray) -> np.ndarray:
    """From the steps of a walk to a log baseline in each piece that has these `events`, straight between a few knots.

    They are closer at the ends, where selection is quickest.
    """
    share = np.cumsum(events) - events / 2
    count = int(np.clip(1.2 * events.sum() ** (1 / 3), 2, max(len(events), 2)))
    knots = share[0] + np.ptp(share) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    return np.column_stack([np.interp(share, knots, walk) for walk in random_walk(count).T])
