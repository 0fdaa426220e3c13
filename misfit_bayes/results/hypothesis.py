"""The result of a test."""

from dataclasses import dataclass, field

import pandas as pd

from misfit_bayes.display import Block, Summarised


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
        df = f" on {self.df[0]:g} and {self.df[1]:.4g} df" if self.df else ""
        pvalue = f"p = {self.pvalue:.3g}" if self.pvalue > 1e-300 else "p < 1e-300"
        return [
            f"{self.method}: statistic {self.statistic:.4g}{df}, {pvalue}",
            *([self.table] if len(self.table) > 1 else []),
            *self.notes,
        ]
