"""What the name of a column in a wide table says of its wave."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from misfit_bayes.data.clock import unit_named
from misfit_bayes.data.table import listing
from misfit_bayes.errors import InputError

_NUMBER = r"\d+(?:\.\d+)?"
_FIELD = r"(f\.|n_|p|x)?\d+"  # As UK Biobank names a measure. Its columns add the wave and the reading.
_COUNTERS = ("r", "round", "fu", "fup", "followup", "e", "ex", "exam", "wv", "tp", "timepoint", "vis", "sweep", "phase")


class Wave(NamedTuple):
    """`reading` tells apart the columns of a measurement that was repeated within a wave."""

    number: float
    reading: int = 0


class _Column(NamedTuple):
    name: str
    wave: Wave
    word: str = ""


def _matches(header: Sequence[str], pattern: str) -> list[tuple[str, re.Match[str]]]:
    return [(name, match) for name in header if (match := re.fullmatch(pattern, name.strip().casefold()))]


def _numbered(header: Sequence[str], pattern: str) -> list[_Column]:
    """The pattern's groups are a word, the number and a word."""
    return [_Column(name, Wave(float(m[2])), m[1] + m[3]) for name, m in _matches(header, pattern)]


def _with_readings(header: Sequence[str], pattern: str) -> list[_Column]:
    return [_Column(name, Wave(float(m[1]), int(m[2] or 0))) for name, m in _matches(header, pattern)]


def _like_readings(columns: list[_Column]) -> bool:
    """Whether the second numbers count a few readings in each of several waves, as decimals seldom would."""
    by_wave: dict[float, list[int]] = {}
    for number, reading in sorted(each.wave for each in columns):
        by_wave.setdefault(number, []).append(reading)
    counting = any(all(own == list(range(i, i + len(own))) for own in by_wave.values()) for i in (0, 1))
    return counting and 1 < len(by_wave) < len(columns) and max(map(len, by_wave.values())) <= 4


def _conflict(columns: list[_Column]) -> str:
    first: dict[Wave, str] = {}
    for name, wave, _ in columns:
        if (other := first.setdefault(wave, name)) != name:
            return f"The columns {other!r} and {name!r} have the same number. Rename one."
    if len({unit_named(each.word) or each.word for each in columns} - {""}) > 1:
        return f"The columns {listing(first.values(), 10)} count in different units. Rename them in one."
    return ""


def _number_last(header: Sequence[str], stem: str) -> list[_Column]:
    return _numbered(header, rf"{re.escape(stem.casefold())}(?:[_. ]+|-)?([a-z]*)[_ ]?(-?{_NUMBER})_?([a-z]*)")


def plain_columns(header: Sequence[str], stem: str) -> list[_Column]:
    """Those like bmi_1 or bmi_week3, whose number may well be a time."""
    return [each for each in _number_last(header, stem) if not each.word or unit_named(each.word)]


def wave_columns(header: Sequence[str], stem: str) -> dict[Wave, str]:
    """The columns named like bmi_1, bmi_week3, bmi_fu1, r1bmi, sbp_1_2 or 4080-0.1, by their wave.

    A series of plain ones stands alone. Any others beside it are another series, and are named as not read.
    """
    start, found = re.escape(stem.casefold()), plain_columns(header, stem)
    if re.fullmatch(_FIELD, stem.casefold()):
        fields = _with_readings(header, rf"{start}[-._]i?(\d+)(?:[._]a?(\d+))?")
        if fields and not _conflict(fields) and (_like_readings(fields) or not found):
            return {each.wave: each.name for each in fields}
    if len(found) < 2:
        found = _number_last(header, stem) + _numbered(header, rf"([a-z]*)[_ ]?({_NUMBER})([a-z]*)[-_. ]*{start}")
        found = [each for each in found if not each.word or unit_named(each.word) or each.word in _COUNTERS]
    if not found and _like_readings(repeated := _with_readings(header, rf"{start}[_. ]?[a-z]?(\d+)_(\d)")):
        found = repeated
    if conflict := _conflict(found):
        raise InputError(conflict)
    return {each.wave: each.name for each in found}


def _like_years_across_2000(written: list[str]) -> bool:
    """Whether numbers under 100 come closer together when the small ones follow 99, or stand in that order."""
    if not all(re.fullmatch(r"\d\d?", each) for each in written):
        return False
    numbers = list(map(int, written))
    early, late = [each for each in numbers if each > 60], [each for each in numbers if each < 40]
    if not (early and late and len(early) + len(late) == len(numbers)):
        return False
    in_order = numbers[0] > 60 and numbers[-1] < 40 and numbers != sorted(numbers, reverse=True)
    return in_order or (all(len(each) == 2 for each in written) and 100 + min(late) - max(early) <= 20)


def check_as_times(columns: dict[Wave, str], stem: str) -> list[str]:
    """Refuse numbers that probably mean something else than the times that they spell, and warn of those that may."""
    names = list(columns.values())
    written = [re.findall(_NUMBER, name.casefold().replace(stem.casefold(), " ", 1))[0] for name in names]
    decimals = _with_readings(written, r"(\d+)\.(\d)")
    if len(decimals) == len(names) and _like_readings(decimals) and not any(wave.reading for wave in columns):
        return [
            f"The numbers in {listing(names, 4)} were taken for times. If they are a wave and a reading within it, "
            f"write them as '{stem}_1_2'."
        ]
    if _like_years_across_2000(written):
        raise InputError(
            f"The numbers in {listing(names, 6)} look like years across 2000, as 98 and 02. If so, write them as 1998 "
            f"and 2002. If they are times, add columns of times, or write the numbers with a decimal, as '{stem}_96.0'."
        )
    packed = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", each) for each in written)
    if packed and len({each[:4] for each in written}) > 1:
        raise InputError(
            f"The numbers in {listing(names, 4)} look like a year and a month. Number the columns by the months "
            "since the first, or add columns of times."
        )
    if any(re.fullmatch(r"0[1-9]\d?", each) for each in written) and any(re.fullmatch("[1-9]", x) for x in written):
        return [f"Among {listing(names, 10)}, a number such as 05 was taken for 5. If it stands for 0.5, write it so."]
    return []


def resembling(header: Sequence[str], stems: Iterable[str]) -> list[str]:
    """The columns that a user may take for waves of these. A short stem is found in too many words to count there."""
    patterns = [
        rf"(?<!\d){start}(?!\d)" if stem.isdigit() else start if len(stem) > 2 else rf"(?<![a-z]){start}"
        for stem in stems
        for start in [re.escape(stem.casefold())]
    ]
    return [name for name in header if re.search("|".join(patterns), name.casefold())]
