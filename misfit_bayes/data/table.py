"""A table as it was found, and how the columns that a user names are matched to it."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.display import format_number
from misfit_bayes.errors import MAX_ROWS, InputError


@dataclass(frozen=True)
class FileOptions:
    """What a user may say about a file that does not say it itself."""

    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = ()


@dataclass
class Table:
    """The wanted columns, uninterpreted, under the names that the user gave.

    The frame's index holds the row numbers that messages quote. `value_labels` are those of a Stata or
    SPSS file. In a table that was reshaped, the index counts from 0, `file_rows` has the row numbers, and
    `file_columns` the names of the columns that were stacked.
    """

    frame: pd.DataFrame
    name: str
    header: list[str]
    options: FileOptions
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    cautions: list[str] = field(default_factory=list)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    file_rows: np.ndarray | None = None
    file_columns: dict[str, np.ndarray] = field(default_factory=dict)
    marks: set[str] | None = None  # The decimal marks that its cells prove, once a column has needed them.

    def missing_codes(self, column: str) -> list[str]:
        """The user's codes for every column, and those written as "column=code" for this one."""
        parts = [code.rpartition("=") for code in self.options.missing]
        own = [code.strip() for name, _, code in parts if name and simplified(name) == simplified(column)]
        return [*self.options.missing, *own]

    def blank(self, column: str, rows: np.ndarray) -> None:
        cells = self.frame[column]
        self.frame[column] = (cells.astype(float) if cells.dtype == bool else cells).mask(rows)

    def place(self, row: int) -> str:
        """Where the row with this index is."""
        return f"{self.name}, row {row if self.file_rows is None else self.file_rows[row]}"

    def count(self, column: str, which: pd.Series) -> int:
        """How many of the user's cells these are. Reshaping repeats some."""
        rows = which.index[which].to_numpy()
        if self.file_rows is None:
            return len(rows)
        names = self.file_columns[column][rows] if column in self.file_columns else [column] * len(rows)
        return len(set(zip(self.file_rows[rows], names, strict=True)))

    def require(self, column: str, role: str, other: "Table | None" = None) -> "Table":
        """The table that has the column, `other` first."""
        tables = [self] if other is None else [other, self]
        for table in tables:
            if column in table.frame:
                return table
        found = "; ".join(f"{table.name} has {listing(table.header, 40)}" for table in tables)
        cure = f"Rename yours, or set the {role} option."
        stems = Counter(match[1] for name in self.header if (match := re.fullmatch(r"(.*?[^\W\d_])[_. ]?\d+", name)))
        if role in ("time", "value") and self.file_rows is None and max(stems.values(), default=0) > 1:
            stem = column if column in stems and role == "value" else stems.most_common(1)[0][0]
            cure += f" If it has a row per subject, use wide=True (--wide), with a value such as {stem!r}."
        if not all(name.isascii() for table in tables for name in table.header):
            cure += " If its names look wrong, set the encoding option."
        raise InputError(f"There is no column {column!r}: {found}. {cure}")

    def refuse(self, column: str, bad: pd.Series, problem: str) -> None:
        """If any cell is bad, raise an error that names the first."""
        if bad.any():
            row, count = bad.index[bad][0], self.count(column, bad)
            cell = self.frame[column].loc[row]
            text = "an empty cell" if pd.isna(cell) or cell == "" else repr(str(cell)[:60])
            others = f" (and {count - 1:,} more)" if count > 1 else ""
            name = self.file_columns[column][row] if column in self.file_columns else column
            raise InputError(f"{self.place(row)}, column {name!r}: {text}{others} {problem}")


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, quoted."""
    texts = [repr(str(item)[:60]) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def figure(value: Any, digits: int = 6) -> str:
    """A number for a message, with enough digits to find it in the table."""
    return format_number(float(value), digits, tiny=1e-12)


def from_to(low: Any, high: Any, digits: int = 4) -> str:
    return f"{figure(low, digits)} to {figure(high, digits)}"


def simplified(name: Any) -> str:
    """A column name without its letter case, spacing and invisible marks."""
    return re.sub(r"[\s_\ufeff\u200b]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def match_columns(header: Sequence[Any], wanted: Sequence[str], name: str) -> dict[str, int]:
    """The position of each wanted column that is there. An exact name wins over a near one."""
    positions: dict[str, int] = {}
    exact, near, taken = defaultdict(list), defaultdict(list), set()
    for i, cell in enumerate(header):
        exact[str(cell)].append(i)
        near[simplified(cell)].append(i)
    for column in wanted:
        found = exact[column] or near[simplified(column)]
        if len(found) > 1:
            raise InputError(f"{name} has {len(found)} columns named {column!r}. Rename all but one.")
        if found and found[0] in taken:
            raise InputError(f"The column {str(header[found[0]])!r} is named twice. Give each column one role.")
        if found:
            positions[column] = found[0]
            taken.add(found[0])
    return positions


def check_rows(count: int, name: str) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{name} has more than {MAX_ROWS:,} rows, the limit. Analyse a sample of the subjects.")
