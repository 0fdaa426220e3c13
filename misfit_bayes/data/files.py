"""From a path, an open file or a data frame to a `Table`."""

import io
import os
import re
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from misfit_bayes.atomic import writing
from misfit_bayes.data.table import FileOptions, Table, check_rows, listing, match_columns
from misfit_bayes.data.text import HEADER_SEARCH, check_bytes, extra, from_rows, header_score, read_bytes, read_text
from misfit_bayes.errors import InputError

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_STATISTICAL = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}


_SIGNATURES = {
    b"PAR1": ".parquet",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"<stata_dta>": ".dta",
    b"$FL2": ".sav",
    b"$FL3": ".zsav",
    b"HEADER RECORD*******LIB": ".xpt",
}


class Content(NamedTuple):
    """What an open file held."""

    raw: bytes
    suffix: str


def rereadable(source: Any) -> Any:
    """An open file as its content; anything else as it is."""
    if isinstance(source, pd.DataFrame | pd.Series) or not hasattr(source, "read"):  # Columns are attributes.
        return source
    try:
        raw = source.read()
    except UnicodeDecodeError:
        raise InputError("The file was opened as text, and can't be read so. Give its path, or open it 'rb'.") from None
    return Content(raw.encode() if isinstance(raw, str) else raw, Path(str(getattr(source, "name", ""))).suffix.lower())


def _from_content(content: Content, name: str, wanted: Sequence[str], options: FileOptions) -> Table:
    stream = io.BytesIO(content.raw)
    suffix = next((suffix for start, suffix in _SIGNATURES.items() if content.raw.startswith(start)), content.suffix)
    if content.raw.startswith(b"PK") and zipfile.is_zipfile(stream):
        kinds = {"xl/workbook.xml": ".xlsx", "xl/workbook.bin": ".xlsb", "content.xml": ".ods"}
        suffix = next((kinds[member] for member in zipfile.ZipFile(stream).namelist() if member in kinds), suffix)
    if suffix not in (".parquet", *_WORKBOOKS, *_STATISTICAL):
        return _from_bytes(read_bytes(stream, name), name, wanted, options)
    with ExitStack() as afterwards:  # These formats' libraries go by a path.
        with writing(f"a temporary copy of {name}"):
            path = Path(afterwards.enter_context(tempfile.TemporaryDirectory())) / f"{name}{suffix}"
            path.write_bytes(content.raw)
        return _from_path(path, wanted, options)


def _from_bytes(raw: bytes, name: str, wanted: Sequence[str], options: FileOptions) -> Table:
    if re.match(rb"RD[XAB][123]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d+\n\d+\n", raw):
        raise InputError(
            f"{name} is an R data file, which this package does not read. Export the table from R, as by "
            'write.csv(table, "visits.csv", row.names = FALSE).'
        )
    return read_text(raw, name, wanted, options)


def _native(cells: pd.Series) -> pd.Series:
    """Arrow's dictionaries, and Arrow's and Python's durations, as pandas' own; any other column as it is."""
    arrow = cells.dtype.pyarrow_dtype if isinstance(cells.dtype, pd.ArrowDtype) else pa.null()
    if pa.types.is_dictionary(arrow):
        return pa.array(cells).to_pandas().set_axis(cells.index)
    in_python = cells.dtype == object and pd.api.types.infer_dtype(cells) in ("timedelta", "timedelta64")
    if pa.types.is_duration(arrow) or in_python:
        return cells.astype("timedelta64[us]")
    return cells


def load_table(source: Any, wanted: Sequence[str], options: FileOptions, role: str = "the table") -> Table:
    """Read those of the wanted columns that are there. `role` names a source that has no name."""
    source = rereadable(source)
    if isinstance(source, str | os.PathLike):
        table = _from_path(Path(source).expanduser(), wanted, options)
    elif isinstance(source, Content):
        table = _from_content(source, role, wanted, options)
    elif isinstance(source, pd.DataFrame):
        table = _from_frame(source, role, wanted, options)
    elif type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        frame = source.lazy().collect()
        check_rows(len(frame), role)
        table = _from_frame(frame.to_pandas(), role, wanted, options)
    else:
        raise InputError(
            f"{role.capitalize()} must be a path, or a pandas or polars frame; got {type(source).__name__}."
        )
    if len(table.frame.columns) and not len(table.frame):
        raise InputError(f"{table.name} has a header but no rows.")
    return table


def _from_frame(frame: pd.DataFrame, name: str, wanted: Sequence[str], options: FileOptions) -> Table:
    check_rows(len(frame), name)
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    positions = match_columns(list(frame.columns), wanted, name)
    frame = frame.set_axis(np.arange(1, len(frame) + 1))
    chosen = pd.DataFrame({column: _native(frame.iloc[:, i]) for column, i in positions.items()}, frame.index)
    empty = chosen.isna().all(axis=1) & bool(positions)
    notes = [f"Skipped in {name}: empty rows: {empty.sum():,}."] if empty.any() else []
    return Table(chosen[~empty], name, [str(column) for column in frame.columns], options, notes)


def _from_path(path: Path, wanted: Sequence[str], options: FileOptions) -> Table:
    suffix = path.suffix.lower()
    try:
        with path.open("rb") as stream:
            magic = stream.read(4)
            if magic == b"PAR1":
                return _from_parquet(path, wanted, options)
            check_bytes(path.stat().st_size, path.name)
            if suffix in _WORKBOOKS and magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                return _from_workbook(path, wanted, options)
            if suffix in _STATISTICAL:
                return _from_statistical(path, _STATISTICAL[suffix], wanted, options)
            raw = read_bytes(stream, path.name)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"Can't open {path}: {error.strerror}. Check the path.") from None
    except Exception as error:  # Each format's library has errors of its own for a damaged file.
        raise InputError(f"{path.name} is damaged, or is not what its name says ({error}). Export it again.") from None
    return _from_bytes(raw, path.name, wanted, options)


def _from_parquet(path: Path, wanted: Sequence[str], options: FileOptions) -> Table:
    from pyarrow.parquet import ParquetFile

    with ParquetFile(path) as file:
        check_rows(file.metadata.num_rows, path.name)
        header = file.schema_arrow.names
        columns = [header[i] for i in match_columns(header, wanted, path.name).values()]
        table = _from_frame(file.read(columns).to_pandas(), path.name, wanted, options)
    table.header = header
    return table


def _from_statistical(path: Path, kind: str, wanted: Sequence[str], options: FileOptions) -> Table:
    read = getattr(extra("pyreadstat", "stats", "A SAS, Stata or SPSS file"), f"read_{kind}")
    about = read(str(path), metadataonly=True)[1]
    check_rows(about.number_rows or 0, path.name)
    header = about.column_names
    own = {column: header[i] for column, i in match_columns(header, wanted, path.name).items()}
    frame = read(str(path), usecols=list(own.values()) or header[:1])[0]
    # pyreadstat turns a duration into a time of day, which starts again after 24 hours.
    if durations := [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "time"]:
        for name, ticks in read(str(path), usecols=durations, disable_datetime_conversion=True)[0].items():
            frame[name] = pd.to_timedelta(ticks, "ms" if kind == "dta" else "s")
    table = _from_frame(frame, path.name, wanted, options)
    table.header = header
    for column, name in own.items():  # Stata also labels missing codes such as .a, which are blank here.
        numeric, labels = table.frame[column].dtype.kind in "fiu", about.variable_value_labels.get(name, {})
        table.value_labels[column] = {code: text for code, text in labels.items() if isinstance(code, str) != numeric}
    return table


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime) and cell < datetime(1900, 3, 1):  # As a workbook holds a time of 24 hours or more.
        return str(cell - datetime(1899, 12, 31))
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _fill_merged(rows: list[list[str]], ranges: Sequence[Any], header: int, labels: int | None) -> bool:
    """Copy each merged cell in the column of labels into its other rows, unless they are empty. Says if there was one.

    A subject's other columns need only one row, and a copied value would be a measurement that no one made.
    """
    spans = [(top, bottom, column) for (top, column), (bottom, _) in ranges if column == labels and top > header]
    for top, bottom, column in spans:
        for row in filter(any, rows[top + 1 : bottom + 1]):
            row[column] = rows[top][column]
    return bool(spans)


def _from_workbook(path: Path, wanted: Sequence[str], options: FileOptions) -> Table:
    calamine = extra("python_calamine", "excel", "A workbook")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()), path.name)
    with calamine.CalamineWorkbook.from_path(path) as book:
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise InputError(f"{path.name} has no sheet {options.sheet!r}; it has {listing(book.sheet_names, 20)}.")
        names = [options.sheet] if options.sheet else book.sheet_names
        opened = {name: book.get_sheet_by_name(name) for name in names}
        sheets = {
            name: [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
            for name, sheet in opened.items()
        }
        merged = {name: sheet.merged_cell_ranges or [] for name, sheet in opened.items()}
    best = {
        name: max(((header_score(row, wanted), -i) for i, row in enumerate(rows[:HEADER_SEARCH])), default=((0, 0), 0))
        for name, rows in sheets.items()
    }
    name = max(best, key=lambda sheet: best[sheet][0])
    rivals = [sheet for sheet in best if best[sheet][0][0] == best[name][0][0] > 0]
    if len(rivals) > 1:
        raise InputError(
            f"The sheets {listing(rivals)} of {path.name} all have the columns. Choose with the sheet option."
        )
    rows, first = sheets[name], -best[name][1]
    labels = match_columns(rows[first] if rows else [], wanted[:1], path.name).get(wanted[0])
    filled = _fill_merged(rows, merged[name], first, labels)
    n_titles = sum(map(any, rows[:first]))
    table = from_rows([(range(first + 1, len(rows) + 1), rows[first:])], path.name, wanted, options, n_titles)
    if filled:
        table.notes.append(f"A merged cell of {wanted[0]!r} counts for each of its rows.")
    if len(sheets) > 1:
        table.notes.append(f"Read the sheet {name!r} of {path.name}.")
    return table
