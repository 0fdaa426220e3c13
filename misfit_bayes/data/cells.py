"""From a column's cells to numbers, dates, labels or categories. Nothing ambiguous is guessed."""

import re
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from misfit_bayes.data.spelling import near_twins
from misfit_bayes.data.table import Table, listing
from misfit_bayes.display import counted
from misfit_bayes.errors import MAX_LEVELS, InputError
from misfit_bayes.numerics.rounding import as_label, same

_MISSING = (
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "#null!", "\\n"),
    *(".", "..", "-", "--", "---", "\u2013", "\u2014", "?", "missing"),
)
_ZERO_OR_MISSING = ("none", "nil")
_MISSING_NUMBER = (*_ZERO_OR_MISSING, "unknown")
NO_ANSWER = re.compile(
    r"refus|do(n.?t| not) know|missing|unknown|\bn/a\b|inapplicable|no (answer|response|data)"
    r"|^dk\b|not (sure|stated|evaluable)|prefer not|declined to|can(.?t|not) say"
    r"|not (applicable|asked|answered|ascertained|available|known|measured|recorded|done)"
)
_SAMPLE = 20_000
_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_DURATION = r"^(?:(-?\d+) days?,? \+?)?(-?)(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$"
_SERIAL = r"\d{5}([.,]\d+)?"
SERIAL_ADVICE = "A spreadsheet stores a date as such a number: format the column as dates, and save it again."
_DATE = r"(\d{1,4}[-/.]\s?\d{1,2}[-/.]\s?\d{1,4}|.*\d.*[A-Za-z]{3}.*\d{2}|[A-Za-z]{3}.*\d{1,2},? \d{4})([T :].*)?"


def _written_with(mark: str) -> str:
    """Numbers with this decimal mark, and the other mark, a space or an apostrophe between thousands."""
    point, group = (r"\.", r"[, ']") if mark == "." else (",", r"[. ']")
    return rf"[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({point}\d*)?|{point}\d+)([eE][+-]?\d+)?"


def _text(table: Table, column: str, also_missing: tuple[str, ...] = (), rows: Any = slice(None)) -> pd.Series:
    """Trimmed text, with every spelling of a missing value as NaN."""
    text = table.frame[column][rows].astype(str).str.strip()
    own = [code.lower() for code in table.missing_codes(column) if not re.fullmatch(_PLAIN, code)]
    return text.mask(text.str.lower().isin([*_MISSING, *also_missing, *own]))


def number_text(table: Table, column: str) -> pd.Series:
    text = _text(table, column, _MISSING_NUMBER).dropna()
    if not text.str.isascii().all():
        text = text.str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
        text = text.str.replace("\u2212", "-").str.replace("\u2019", "'")
    return text


def _marks_shown(text: pd.Series) -> tuple[set[str], pd.Series]:
    """The decimal marks that some cell proves, and the cells that could be read either way."""
    point, comma = text.str.fullmatch(_written_with(".")), text.str.fullmatch(_written_with(","))
    shown = {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    return shown, point & comma & text.str.contains("[.,]")


def _decimal_mark(table: Table, column: str, text: pd.Series) -> str:
    if table.options.decimal:
        return table.options.decimal
    shown, open_cells = _marks_shown(text)
    if len(shown) == 2:
        table.refuse(column, text.str.contains(","), "has a decimal comma where other rows have a point. Use one.")
    if shown or not open_cells.any():
        return shown.pop() if shown else "."
    if table.marks is None:
        texts = (number_text(table, str(name)) for name, own in table.frame.items() if not types.is_numeric_dtype(own))
        table.marks = set().union(*(_marks_shown(each)[0] for each in texts))
    shown = set(table.marks)
    if text.str.contains(",").any():
        if len(shown) == 1:
            return shown.pop()
    elif "," not in shown and (shown or table.separator != ";"):
        return "."
    problem = "may have a decimal mark or a thousands mark. Set the decimal option to '.' or ','."
    table.refuse(column, open_cells, problem)
    raise AssertionError


def _durations(table: Table, column: str, text: pd.Series) -> pd.Series:
    """Days, from text such as "00:07" or "1 day, 2:30:00"."""
    table.refuse(column, ~text.str.match(_DURATION), "is no duration, unlike the others. Write it as they are.")
    parts = text.str.extract(_DURATION)
    days, hours, minutes, seconds = (parts[at].replace("", None).astype(float).fillna(0) for at in (0, 2, 3, 4))
    table.notes.append(f"{column!r} holds durations in hours and minutes, which were turned into days.")
    return days + np.where(parts[1] == "-", -1, 1) * (3600 * hours + 60 * minutes + seconds) / 86_400


def _from_text(table: Table, column: str, cure: str) -> pd.Series:
    text = number_text(table, column)
    # Most columns are plain numbers whose first rows prove the point to be the decimal mark.
    plain = text.str.isascii().all() and text.str.fullmatch(_PLAIN).all()
    if not plain and text.head(_SAMPLE).str.match(_DURATION).mean() > 0.5:
        return _durations(table, column, text)
    if not plain or table.options.decimal == "," or _marks_shown(text.head(_SAMPLE))[0] != {"."}:
        mark = _decimal_mark(table, column, text)
        readable = text.str.fullmatch(_written_with(mark)) & text.str.isascii()
        table.refuse(column, ~readable, f"is not a finite number. {cure}")
        if mark == "," or not plain:
            table.notes.append(f"{column!r} was read with {mark!r} as its decimal mark.")
            text = text.str.replace("[, ']" if mark == "." else "[. ']", "", regex=True).str.replace(",", ".")
    return text.astype("float64[pyarrow]").astype(float)


def numbers(
    table: Table, column: str, is_limit: np.ndarray | bool = False, cure: str = "Correct it, or leave it blank."
) -> pd.Series:
    """Finite numbers, and NaN where a cell is missing. A limit of measurement is never a code for that."""
    cells = table.frame[column]
    if types.is_timedelta64_dtype(cells):
        table.notes.append(f"{column!r} holds durations, which were turned into days.")
        result = cells / pd.Timedelta(days=1)  # type: ignore[operator]
    elif types.is_numeric_dtype(cells):
        result = cells.astype(float)
    else:
        result = _from_text(table, column, cure).reindex(cells.index)
    table.refuse(column, result.abs() > 1e100, f"is not a finite number of usable size. {cure}")
    result = result.mask(coded_missing(table, column, result.mask(result.notna() & is_limit)))
    _check_labelled_codes(table, column, result)
    if not types.is_numeric_dtype(cells) and 0 <= result.min() <= result.max() / 2:  # So zero would be no odd value.
        words = _text(table, column, rows=result.isna()).str.lower()
        problem = "may mean zero, or that the value is unknown. Write 0, or add the word to the missing option."
        table.refuse(column, words.isin(_ZERO_OR_MISSING), problem)
    return result


def _check_labelled_codes(table: Table, column: str, values: pd.Series) -> None:
    """Refuse labelled codes that stand for no answer. Labels on the ends of a scale, or on a top code, do no harm."""
    labels = table.value_labels.get(column)
    if not labels or not values.isin(list(labels)).any():
        return
    plain = values[~values.isin(list(labels))].dropna()
    low, high = (plain.min(), plain.max()) if len(plain) else (-np.inf, np.inf)
    codes = [
        code
        for code in sorted(values[values.isin(list(labels))].unique())
        if NO_ANSWER.search(labels[code].casefold())
        or code < 0 <= low
        or (code > high + 1 and re.fullmatch(r"(9+\d|8+8|7+7|9)(\.9+)?", f"{code:.10g}"))
    ]
    if codes:
        named = ", ".join(f"{code:.10g} ({labels[code]!r})" for code in codes)
        raise InputError(
            f"{column!r} in {table.name} has labelled codes among its numbers: {named}. They would be read as "
            f"measurements. Add {listing([f'{column}={code:.10g}' for code in codes], 20)} to the missing option."
        )


def _folded(word: str) -> str:
    return word.strip().casefold().replace("\u2019", "'")


def coded_missing(table: Table, column: str, values: pd.Series) -> pd.Series:
    """The cells that hold one of the user's codes for a missing value, or whose label is one."""
    given = table.missing_codes(column)
    if not given:
        return pd.Series(False, values.index)
    folded = set(map(_folded, given))
    labelled = [code for code, label in table.value_labels.get(column, {}).items() if _folded(label) in folded]
    codes = pd.to_numeric(pd.Series(given, dtype=str), errors="coerce").dropna()
    amounts, coded = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan), values.isin(labelled)
    for code in codes:
        coded |= same(amounts, code)
    if not types.is_numeric_dtype(values):
        coded |= values.isin([word for word in values.dropna().unique() if _folded(str(word)) in folded])
    if coded.any():
        table.notes.append(f"Cells of {column!r} that hold a code for a missing value: {table.count(column, coded):,}.")
    return coded


def holds_dates(table: Table, column: str) -> bool:
    cells = table.frame[column]
    if types.is_numeric_dtype(cells) or types.is_timedelta64_dtype(cells):
        return False
    text = _text(table, column).dropna().head(200)
    dated = text.str.fullmatch(_DATE) & ~text.str.fullmatch(_written_with(",")) & ~text.str.match(_DURATION)
    mostly_dates = dated.any() and (dated | text.str.fullmatch(_SERIAL)).mean() > 0.5
    return types.is_datetime64_any_dtype(cells) or bool(mostly_dates)


def days(table: Table, column: str) -> pd.Series:
    """Calendar dates, as days since 1970."""
    cells = table.frame[column]
    if types.is_datetime64_any_dtype(cells):
        dates = pd.to_datetime(cells, utc=True)
    else:
        text = _text(table, column, _MISSING_NUMBER).dropna()
        table.refuse(column, text.str.fullmatch(_SERIAL), f"is a number, where a date is needed. {SERIAL_ADVICE}")
        dated = text.str.fullmatch(_DATE) & text.str.contains(r"\d{4}")
        table.refuse(column, ~dated, "is not a date with a four-digit year. Write it as 2024-03-31.")
        pattern = r"^(\d{1,2})[-/.]\s?(\d{1,2})[-/.]\s?(\d{4})"
        parts = text[text.str.match(pattern)].drop_duplicates().str.extract(pattern).astype(int)
        dayfirst = table.options.dayfirst
        if dayfirst is None and len(parts):
            dayfirst = bool((parts[0] > 12).any())
            if dayfirst == (parts[1] > 12).any():
                problem = "leaves open which is the day and which the month. Set the dayfirst option."
                table.refuse(column, parts[0] > -1, problem)
            table.notes.append(f"Dates in {column!r} were read with the {'day' if dayfirst else 'month'} first.")
        text = text.str.replace(pattern, r"\3-\2-\1" if dayfirst else r"\3-\1-\2", regex=True)
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        text = text.str.replace(r"^(\d{2}[A-Za-z]{3}\d{4}):", r"\1 ", regex=True)  # SAS puts a colon before the time.
        named = text.str.contains("[A-Za-z]{3}|[AP]M") & ~text.str.match(r"\d{4}-(1[3-9]|[23]\d)")
        if named.any():
            dates = dates.fillna(pd.to_datetime(text[named], format="mixed", errors="coerce", utc=True))
        table.refuse(column, dates.isna(), "is not a valid date. Write it as 2024-03-31.")
    return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).reindex(cells.index)


def _whole_as_text(cells: pd.Series) -> pd.Series:
    """Text, in which a number that was stored as 7.0 is "7"."""
    if isinstance(cells.dtype, pd.CategoricalDtype) or types.is_float_dtype(cells) or cells.dtype == object:
        codes, values = pd.factorize(cells)
        texts = [as_label(value) if isinstance(value, float | np.floating) else str(value) for value in values]
        return pd.Series(np.array([*texts, None], dtype=object)[codes], index=cells.index, dtype=str)
    return cells.astype(str)


def _trimmed(text: pd.Series) -> pd.Series:
    """Without surrounding spaces, and with each accented letter in one spelling."""
    return (text if text.dropna().str.isascii().all() else text.str.normalize("NFC")).str.strip()


def labels(table: Table, column: str) -> pd.Series:
    """Subjects' labels as text."""
    typed = _whole_as_text(table.frame[column])
    text = _trimmed(typed)
    blank = text.isna() | (text == "")
    doubtful = text.str.lower().isin(_MISSING)
    if text[~blank & ~doubtful].str.fullmatch(r"\d+").all():  # Among names, "NA" may be someone's initials.
        blank |= doubtful
    merged = " If the labels are merged cells, give the path of the workbook, as .xlsx." if blank.mean() > 0.3 else ""
    table.refuse(column, blank, "names no subject. Give every row its subject's label, or delete the row." + merged)
    rounded = text.str.fullmatch(r"\d[.,]\d+[eE]\+\d+")
    table.refuse(column, rounded, "is a label that a spreadsheet has rounded. Export the labels as text.")
    if (text != typed).any():
        tidied = counted(table.count(column, text != typed), "label")
        table.notes.append(f"Stray spaces or split accents in {tidied} of {column!r} were tidied.")
    return text


def is_categorical(table: Table, column: str) -> bool:
    """Whether a column holds names rather than numbers. Numbers with a stray word are numbers."""
    cells = table.frame[column]
    if isinstance(cells.dtype, pd.CategoricalDtype) or types.is_bool_dtype(cells):
        return True
    if types.is_numeric_dtype(cells):
        return bool(table.value_labels.get(column) and cells.dropna().isin(list(table.value_labels[column])).all())
    text = number_text(table, column)
    text = text.iloc[:: 1 + len(text) // _SAMPLE]
    if text.nunique() > 8 and text.str.fullmatch(r"[\d.,]+ ?[A-Za-z/]{1,6}").all():  # Many amounts, with their unit.
        return False
    return bool(len(text)) and text.str.fullmatch(r"[<>=+(-]*\s?[\d.,' ]*\d[\d.,' ]*([eE][+-]?\d+)?[%)]?").mean() < 0.5


def holds_counters(table: Table, column: str) -> bool:
    """Whether a column of labels loses nothing by being read as numbers, as 007, 1.10 and 1A would."""
    cells = table.frame[column]
    if types.is_numeric_dtype(cells):
        return not is_categorical(table, column) and not cells.abs().max() >= 2**53
    text = _text(table, column).dropna()
    return not isinstance(cells.dtype, pd.CategoricalDtype) and bool(
        text.str.fullmatch(r"(0|-?[1-9]\d{0,14})(\.0)?").all()
    )


def is_known(table: Table, column: str) -> pd.Series:
    """Which cells hold neither a blank nor a word for one."""
    return _text(table, column).notna()


def is_blank(table: Table, column: str) -> pd.Series:
    return table.frame[column].isna() | (table.frame[column].astype(str).str.strip() == "")


def declares_order(table: Table, column: str) -> bool:
    """Whether the table says that a column's levels are in order, by its type or by the numbers behind its labels."""
    cells = table.frame[column]
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return bool(cells.cat.ordered)
    return bool(table.value_labels.get(column)) and types.is_numeric_dtype(cells) and is_categorical(table, column)


def non_answers(table: Table, column: str, levels: Sequence[str]) -> str:
    """What to ask about levels such as "Refused"; empty if there are none."""
    codes = {label.strip(): code for code, label in table.value_labels.get(column, {}).items()}
    # In a trial, "no response" is an outcome.
    found = [level for level in levels if NO_ANSWER.search(level.casefold().replace("no response", ""))]
    named = [f"{column}={codes[x]:.10g}" if isinstance(codes.get(x), Real) else f"{column}={x}" for x in found]
    if not found:
        return ""
    return (
        f"{listing(found)} in {column!r} would count as a level like the others. If it stands for no answer, add "
        f"{listing(named, 20)} to the missing option."
    )


def categories(table: Table, column: str) -> pd.Series:
    """An outcome's or a covariate's `words`."""
    text = words(table, column)
    if len(levels := list(text.cat.categories)) > MAX_LEVELS:
        raise InputError(
            f"{column!r} holds {len(levels):,} different words, such as {listing(levels, 3)}. "
            f"It needs numbers, or at most {MAX_LEVELS} categories."
        )
    table.cautions += near_twins(column, text, levels)
    return text


def words(table: Table, column: str, fold: Callable[[str], str] = str.casefold) -> pd.Series:
    """A categorical column, with levels in the order that the column declares, or else sorted.

    Spellings that `fold` makes equal are one level.
    """
    cells, names = table.frame[column], table.value_labels.get(column)
    declared: list[str] = []
    if names:
        cells = cells.mask(coded_missing(table, column, cells))
        cells, declared = cells.map(lambda code: names.get(code, code)), [names[code] for code in sorted(names)]
    elif isinstance(cells.dtype, pd.CategoricalDtype):
        declared = list(_whole_as_text(pd.Series(cells.cat.categories)).str.strip())
    text = _trimmed(_whole_as_text(cells))
    blanks = [word for word in _MISSING if word != "-" or not (text == "+").any()]
    text = text.mask(coded_missing(table, column, text) | text.str.lower().isin(blanks))
    counts = text.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    spelling: dict[str, str] = {}
    for level in counts.index:
        spelling.setdefault(fold(level), level)
    if len(spelling) < len(counts):
        table.notes.append(f"Levels of {column!r} that differ only in letter case were merged.")
        text = text.map({level: spelling[fold(level)] for level in counts.index})
    numeric = pd.Series(list(spelling), dtype=str).str.fullmatch(_PLAIN).all()
    found = sorted(spelling.values(), key=float) if numeric else sorted(spelling.values(), key=str.casefold)
    levels = dict.fromkeys([level for level in declared if spelling.get(fold(level)) == level] + found)
    return text.astype(pd.CategoricalDtype(list(levels)))
