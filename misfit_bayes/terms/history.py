"""Cause-specific hazards that follow the curves. `kernel.sequential` integrates their likelihood.

Follow-up is cut into pieces, within each of which a curve's history is taken at one time. A "step" is a piece for one
cause, and the rows of eta are the steps' log hazards, cause after cause, with the baseline's.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from misfit_bayes.engine.lanes import WIDTH
from misfit_bayes.families.records import OutcomeScaling, Own, Subjects
from misfit_bayes.kernel.blocks import in_lanes, in_strata
from misfit_bayes.numerics.hazard import baseline_span, incidence_steps
from misfit_bayes.terms.base import Arrays
from misfit_bayes.terms.hazard import HazardTerm, censoring_times, given_event

_NODES = (5, 9, 15, 27)
# The least log likelihoods. The chance of surviving to entry is a divisor, and far in its tail the kernel understates
# it by up to a tenth of its log. That would be a false mode, where the model says that no one could have entered.
FLOORS = {"exit": -np.inf, "entry": -10.0}


def exposures(scaling: OutcomeScaling, time: np.ndarray) -> np.ndarray:
    """From the start of follow-up to these standardised times, (time, step)."""
    return np.hstack([hazard.exposure(time) for hazard in scaling.hazards])


class Record(NamedTuple):
    """(subject, step): the exposure from the start that each is known to have survived, that in the interval of any
    event, and whether the event is this step's."""

    survived: np.ndarray
    last: np.ndarray
    event: np.ndarray

    @classmethod
    def of(cls, subjects: Subjects) -> "Record":
        scaling, y, clock = subjects.outcome_scaling, subjects.y[:, None], subjects.outcome_scaling.hazards[0]
        start = np.where(subjects.y > 0, clock.interval_start(subjects.followup), clock.last_seen(subjects.followup))
        survived = exposures(scaling, np.maximum(start, subjects.entry)) * ~np.isnan(y)
        last = np.maximum(exposures(scaling, clock.last_seen(subjects.followup)) - survived, 0) * (y > 0)
        own = last * (y == np.repeat(1 + np.arange(len(scaling.hazards)), clock.size))
        return cls(survived, last, (np.arange(own.shape[1]) == own.argmax(axis=1)[:, None]) & (y > 0))


def at_entry[T: Subjects](subjects: T) -> T:
    """As if those who have an outcome had been censored on entering."""
    return replace(subjects, y=0 * subjects.y, followup=subjects.entry)


class HistoryTerm(HazardTerm):
    """`extra` is the log baseline of each step. It runs straight between a few knots, which take a random walk."""

    def lanes(self, subjects: Subjects) -> Arrays:
        """What `kernel.calls.sequential` reads, with each lane's `source` subject and each subject's `place`.

        Subjects are sorted by their follow-up, so that a block can stop with its last one's.
        """
        record, n_pieces = Record.of(subjects), subjects.outcome_scaling.hazards[0].size
        exposure, order = record.survived + record.last / 2, np.argsort(subjects.followup, kind="stable")
        parts = np.stack([exposure, record.event, record.last / 2 / np.maximum(exposure, 1e-300)], axis=2)
        strata = in_strata(subjects.group[order])
        records = in_lanes(parts.reshape(len(order), -1)[order], strata)
        exposed = records[:, ::3].reshape(len(records), -1, n_pieces, WIDTH).any(axis=(1, 3))
        group = np.searchsorted(strata.starts, np.arange(len(records)), side="right") - 1
        source = np.minimum(np.arange(len(records) * WIDTH), len(strata.lanes) - 1)
        # Without repeats, the gradient has nothing to add up.
        source[strata.lanes] = np.r_[order, len(order) : len(strata.lanes)]
        return {
            "records": records,
            "extents": np.column_stack([group, (exposed * np.arange(1, n_pieces + 1)).max(axis=1)]),
            "source": source,
            "place": strata.lanes[np.argsort(order)],
        }

    def rows(self, subjects: Subjects) -> Arrays:
        """With delayed entry, there are lanes for the survival up to it too."""
        entering = self.lanes(at_entry(subjects)) if subjects.enter_late else {}
        both = {"exit": self.lanes(subjects), "entry": entering}
        return {f"{end}_{name}": array for end, lanes in both.items() for name, array in lanes.items()}

    def log_unit(self, subjects: Subjects) -> np.ndarray:
        """The kernel leaves out the exposure of the event's interval too."""
        record = Record.of(subjects)
        return super().log_unit(subjects) - np.log(
            np.where(subjects.y > 0, (record.last * record.event).sum(axis=1) + 1e-300, 1)
        )

    def rule(self, n_predictors: int, resolution: int) -> np.ndarray:
        """Evenly spaced nodes, and then their weights, with a variance of exactly 1."""
        count = _NODES[resolution]
        nodes = (np.arange(count) - (count - 1) / 2) * 3.1 / np.sqrt(count)
        weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        return np.r_[nodes / np.sqrt(weights @ nodes**2), weights]

    @property
    def in_one_pass(self) -> bool:
        return True

    def span(self, subjects: Subjects) -> np.ndarray:
        return block_diag(*map(baseline_span, Record.of(subjects).event.sum(axis=0).reshape(subjects.n_causes, -1)))

    def start_outcomes(self, subjects: Subjects) -> list[tuple[np.ndarray, np.ndarray]]:
        record, shape = Record.of(subjects), (len(subjects.y), subjects.n_causes, -1)
        since_entry = record.survived + record.last - exposures(subjects.outcome_scaling, subjects.entry)
        whole = np.maximum(since_entry.reshape(shape).sum(axis=2), 1e-9)
        shares = (record.last * record.event).reshape(shape).sum(axis=2) / whole + 0 * subjects.y[:, None]
        return list(zip(shares.T, np.log(whole).T, strict=True))

    def condition_normals(
        self, normals: np.ndarray, subjects: Subjects, draws: Own, eta: np.ndarray, root: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:  # fmt: skip
        """Exactly: the steps compete for the event as causes do."""
        record = Record.of(subjects)
        whole = record.survived + record.last + 1e-300
        y = np.column_stack([record.event @ np.arange(1, whole.shape[1] + 1), record.last / whole])
        drawn = given_event(np.tile(y, (len(eta), 1)), np.concatenate(eta + np.log(whole)), np.concatenate(root), rng)
        return drawn.reshape(normals.shape)

    def simulate(
        self, subjects: Subjects, draws: Own, eta: np.ndarray, level: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The cause of any event that is seen between entry and censoring."""
        scaling, causes = subjects.outcome_scaling, []
        entered = exposures(scaling, subjects.entry)
        for own, leaving, uniform in zip(eta, censoring_times(subjects, len(eta), rng), level, strict=True):
            hazards = np.maximum(exposures(scaling, leaving) - entered, 0) * np.exp(np.minimum(own, 300))
            chances = incidences(hazards.reshape(len(own), subjects.n_causes, -1))
            causes.append((1 + (uniform[:, None] > chances.cumsum(axis=1)).sum(axis=1)) % (1 + subjects.n_causes))
        return np.array(causes)


def incidences(hazards: np.ndarray) -> Any:
    """The chance of each cause, (..., cause), from the hazard in each step, (..., cause, piece)."""
    after = hazards.cumsum(axis=-1).mT
    return incidence_steps(after - hazards.mT, after).sum(axis=-2)
