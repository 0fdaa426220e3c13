"""The user's names for columns and levels, and the options that their table was read with."""

import re
from dataclasses import dataclass, field

from misfit_bayes.data.formula import Formula
from misfit_bayes.data.table import FileOptions

type Limits = tuple[float | None, float | None]

YES, NO = ("1", "yes", "y", "true", "t"), ("0", "no", "n", "false", "f")


def level_word(level: str) -> str:
    """A level in lower case, without a number before its word, as in "2: No"."""
    return re.sub(r"^\d+\W+(?!or )(?=[a-z])", "", level.casefold())


def event_name(outcome: str, levels: tuple[str, ...] | None, position: int = 1) -> str:
    """What to call the level at this position: the column's name alone only if that can't be mistaken.

    Examples
    --------
    >>> event_name("died", ("no", "yes")), event_name("alive", ("1", "0")), event_name("status", ("1", "2"))
    ('died', 'alive = 0', 'status = 2')
    """
    if levels is None:
        return outcome
    words = [level_word(level) for level in levels]
    plain = len(words) == 2 and position == 1 and words[1] in YES and words[0] in (*NO, "censored", "")
    return outcome if plain or words[position] == outcome.casefold() else f"{outcome} = {levels[position]}"


def denies_its_name(outcome: str, levels: tuple[str, ...]) -> bool:
    """Whether the event is that the column's name is untrue, as when it is alive = 0."""
    other, event = map(level_word, levels)
    return other == outcome.casefold() or event in ("0", "no", "false") or (event in NO and other in YES)


@dataclass(frozen=True)
class Schema:
    """The user's column names, and all else needed to read new subjects as these were read.

    `transforms` names the scale of each curve that has one. `no_event` are the outcome's levels that count as none.
    `ordered` says that the table itself declared an order for the outcome's levels.
    `second_subject` is the subjects table's column of labels, if it has a name of its own.
    `keep` has each further column's levels, or none for numbers. `limits` are on the scale of the measurements.
    With a `formula`, `covariates` are its variables. `cluster` is one of the columns in `keep`, and holds the
    sets if these are `matched`. `unsure_censoring` says that no one has said whether all of `no_event` censor.
    """

    subject: str = "subject"
    time: str = "time"
    outcome: str = "outcome"
    curves: tuple[str, ...] = ("value",)
    several_curves: bool = False
    values: tuple[str, ...] = ("value",)
    curve: str | None = None
    covariates: tuple[str, ...] = ()
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    exposure: str | None = None
    followup: str | None = None
    origin: str | None = None
    outside: str = "error"
    options: FileOptions = field(default_factory=FileOptions)
    transforms: dict[str, str] = field(default_factory=dict)
    wide: bool = False
    flags: tuple[str, ...] = ()
    time_unit: str | None = None
    competing: bool = False
    no_event: tuple[str, ...] = ()
    drop_duplicates: bool = False
    ordered: bool = False
    second_subject: str | None = None
    keep: dict[str, tuple[str, ...]] = field(default_factory=dict)
    limits: dict[str, Limits] = field(default_factory=dict)
    merge_within: float | None = None
    formula: Formula | None = None
    cluster: str | None = None
    matched: bool = False
    entry: str | None = None
    unsure_censoring: bool = False

    @property
    def visit_columns(self) -> tuple[str, ...]:
        """Those that vary from visit to visit."""
        return (self.time, *self.values, *filter(None, [self.curve]))
