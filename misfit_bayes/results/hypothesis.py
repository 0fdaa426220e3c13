"""The result of a test."""

from dataclasses import dataclass, field

import pandas as pd

from misfit_bayes.display import Block, Summarised, format_number


def in_p(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {format_number(pvalue)}"


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(Summarised):
    """A test's result. `table` has a row for each curve, and one for all, where those were tested."""

    method: str
    statistic: float
    pvalue: float
    df: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    table: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _summary(self) -> list[Block]:
        df = f" on {self.df[0]:g} and {format_number(self.df[1], 4)} df" if self.df else ""
        return [
            f"{self.method}: statistic {format_number(self.statistic, 4)}{df}, {in_p(self.pvalue)}",
            *([self.table] if len(self.table) > 1 else []),
            *self.notes,
        ]
