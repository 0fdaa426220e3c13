"""A study's definition, and its result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from misfit_bayes.display import Block, Summarised


@dataclass(frozen=True)
class Study:
    """A grid of settings, and what to measure in each.

    Parameters
    ----------
    name
        Also the name of the study's files.
    replicate
        Called as `replicate(seed, **cell)`; returns a dict of numbers, with the share of its fits that converged as
        "converged". For a process pool it must be importable.
    cells
        The settings: dicts of numbers and text.
    summarise
        From the table with a row per replicate that succeeded, to the study's table. By default, means by cell.
    batch
        Replicates per task. Raise it when they take only milliseconds.
    """

    name: str
    replicate: Callable[..., Mapping[str, float]]
    cells: Sequence[Mapping[str, Any]]
    replicates: int = 100
    summarise: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    batch: int = 1
    description: str = ""


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Summarised):
    """`table` is the summary, `replicates` has a row per success, and `failures` one per failure, with its error."""

    name: str
    table: pd.DataFrame
    replicates: pd.DataFrame
    failures: pd.DataFrame

    def _summary(self) -> list[Block]:
        counts = f"{len(self.replicates):,} replicates, {len(self.failures):,} failures"
        if "converged" in self.replicates:
            counts += f"; {self.replicates['converged'].mean():.1%} of the fits converged"
        title = f"Study {self.name!r} on simulated data: {counts}"
        return [title, self.table, *([self.failures.head(10)] if len(self.failures) else [])]
