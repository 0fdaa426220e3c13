"""Delimited text and sheets of cells, as people save them."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import import_module
from itertools import chain, compress, islice, product
from typing import Any

import pandas as pd
from bs4 import UnicodeDammit
from pyarrow import csv as arrow_csv

from misfit_bayes.data.table import FileOptions, Table, check_rows, figure, match_columns, simplified
from misfit_bayes.display import counted
from misfit_bayes.errors import MAX_BYTES, InputError

HEADER_SEARCH = 100
_BATCH = 5000

type Batch = tuple[Sequence[int], list[list[str]]]


def extra(module: str, name: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the {name!r} extra of misfit-bayes: pip install {module.replace('_', '-')}"
        ) from None


def check_bytes(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than {figure(MAX_BYTES / 1e9)} GB, the limit. Save only the columns needed."
        )


def _unpacked(stream: Any, name: str) -> Any:
    stream.seek(0)
    start = stream.read(6)
    stream.seek(0)
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"{name} is an archive of {len(members)} files. Unpack it and name the one to read.")
        return archive.open(members[0])
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        reader = extra("zstandard", "zstd", "A .zst file").ZstdDecompressor()
        return reader.stream_reader(stream, closefd=False, read_across_frames=True)
    openers: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
    return next((opener(stream) for magic, opener in openers.items() if start.startswith(magic)), stream)


def read_bytes(stream: Any, name: str) -> bytes:
    """Decompress, after a first pass that holds nothing and stops at the limits."""
    source, size, feeds, returns = _unpacked(stream, name), 0, 0, 0
    while chunk := source.read(1 << 22):
        size, feeds, returns = size + len(chunk), feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
        check_bytes(size, name)
        check_rows(max(feeds, returns) - 1, name)
    return _unpacked(stream, name).read()


def _decode(raw: bytes, name: str, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and any note on it."""
    if encoding:
        try:
            return raw.decode(encoding), []
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{name} can't be read as {encoding} text ({error}). Set the encoding option.") from None
    decoded = UnicodeDammit(raw, user_encodings=["utf-8", "windows-1252", "latin-1"])
    found = decoded.original_encoding or "utf-8"
    note = f"{name} is not UTF-8, and was read as {found}. If words look wrong, set the encoding option."
    return decoded.unicode_markup or "", [] if found.startswith("utf") else [note]


def header_score(cells: Sequence[str], wanted: Sequence[str]) -> tuple[int, int]:
    names = {simplified(cell) for cell in cells} - {""}
    return sum(simplified(column) in names for column in wanted), sum(bool(cell.strip()) for cell in cells)


def _read_regular(text: str, separator: str, name: str, wanted: Sequence[str], options: FileOptions) -> Table | None:
    """Read with Arrow, ten times faster, if each line after the header is a full row of data; otherwise None."""
    header = next(csv.reader([text[:100_000].partition("\n")[0]], delimiter=separator))
    if separator == " " or f'{separator} "' in text or not header or not header[-1].strip():
        return None
    names, text = [str(i) for i in range(len(header))], text.rstrip("\n") + "\n"
    positions = match_columns([cell.strip() for cell in header], wanted, name)
    kept = sorted({"0", *map(str, positions.values())})
    try:
        frame = arrow_csv.read_csv(
            io.BytesIO(text.encode()),
            arrow_csv.ReadOptions(column_names=names, skip_rows=1, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(kept, "string"), include_columns=kept),
        ).to_pandas()
    except ValueError:
        return None
    odd = frame["0"].str.strip().str.match("#|$") | (frame["0"] == header[0])
    if odd.any() or len(frame) != text.count("\n") - 1:
        return None
    frame = frame[list(map(str, positions.values()))].set_axis(list(positions), axis=1).set_axis(frame.index + 2)
    return Table(frame, name, [cell.strip() for cell in header], options)


def _has_row_names(lines: list[str], separator: str) -> bool:
    """R's write.table starts each row with a name, by default in quotes, for which the header has no cell.

    Without quotes or tabs, the further cell might come from a separator within a value.
    """
    body = list(filter(None, lines[1:]))
    header, *rows = csv.reader([line[:100_000] for line in [lines[0], *body]], delimiter=separator)
    return (
        {len(row) for row in rows} == {len(header) + 1}
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows)
        and (separator == "\t" or all(line.startswith('"') for line in body))
    )


def read_text(raw: bytes, name: str, wanted: Sequence[str], options: FileOptions) -> Table:
    """Find the separator and the header, and read the wanted columns as text."""
    text, notes = _decode(raw, name, options.encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(
            f"{name} is not a table in a known format. Save it as CSV, Excel or Parquet; or if it is text, set the "
            "encoding option, as to 'utf-16-le'."
        )
    lines = re.split(r"\r\n|\r|\n", text[:1_000_000], maxsplit=HEADER_SEARCH)[:HEADER_SEARCH]
    candidates = []
    for (number, line), mark in product(enumerate(lines), ",;\t| "):
        cells = next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True), [])
        candidates.append((header_score(cells, wanted), -number, mark))
    # Prose splits into many words, so spaces count as separators only where they reveal more of the columns.
    _, position, separator = max(candidates, key=lambda c: (c[0][0], c[2] != " ", c[0][1], c[1]))
    if position == 0 and _has_row_names(lines, separator):
        text, notes = (
            f'"row name"{separator}{text}',
            [*notes, f"The first cell in each row of {name} was taken for R's row name."],
        )
    stream = io.StringIO(text, newline=None)
    above = [line for line in islice(stream, -position) if line.strip(" \t\n,;")]
    table = _read_regular(stream.getvalue(), separator, name, wanted, options) if position == 0 else None
    if table is not None:
        table.separator, table.notes = separator, notes
        return table
    source = (line.strip() for line in stream) if separator == " " else stream
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)

    def batches() -> Iterator[Batch]:
        while True:
            last, rows = reader.line_num, list(islice(reader, _BATCH))
            if not rows:
                return
            first = last + 1 - position
            if reader.line_num - last == len(rows):
                yield range(first, first + len(rows)), rows
                continue
            numbers = []
            for row in rows:  # A quoted cell may span lines, but not lines that are rows themselves.
                inner = [line for cell in row for line in cell.split("\n")[1:]]
                if any(line.count(separator) >= max(len(wanted) - 1, len(row) - 2) for line in inner):
                    raise InputError(
                        f"{name}, row {first}: a quote is not closed, and hides the rows after it. Remove it."
                    )
                numbers.append(first)
                first += 1 + len(inner)
            yield numbers, rows

    try:
        table = from_rows(batches(), name, wanted, options, len(above))
    except csv.Error as error:
        raise InputError(
            f"{name}, row {reader.line_num - position}: {error}. Look for a quote that is not closed."
        ) from None
    table.separator, table.notes = separator, notes + table.notes
    return table


def from_rows(batches: Iterable[Batch], name: str, wanted: Sequence[str], options: FileOptions, n_titles: int) -> Table:
    """Gather batches of row numbers and rows of text, the header first."""
    batches = iter(batches)
    numbers, rows = next(batches, ([], []))
    first = rows[0] if rows else []
    header = [cell.strip() for cell in first]
    while header and not header[-1]:
        header.pop()
    if not header:
        raise InputError(f"{name} is empty. It needs a header and a row per visit.")
    positions, width = match_columns(header, wanted, name), len(header)
    if not positions:
        return Table(pd.DataFrame(), name, header, options)
    skipped, hashed = {"title rows": n_titles, "empty rows": 0, "comment rows": 0, "repeated headers": 0}, []

    def is_data(number: int, row: list[str]) -> bool:
        if not "".join(row).strip():
            skipped["empty rows"] += 1
        elif row == first:
            skipped["repeated headers"] += 1
        elif len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
            if row[0].startswith("#"):
                hashed.append(number)
            return True
        elif row[0].startswith("#"):
            skipped["comment rows"] += 1
        else:
            raise InputError(
                f"{name}, row {number}: {counted(len(row), 'cell')}, where the header has {width}. Look for a cut-off "
                "row, a footnote, an unclosed quote, a separator inside an unquoted value, or R's row names, which "
                "row.names = FALSE leaves out."
            )
        return False

    pieces = []
    for own_numbers, own_rows in chain([(numbers[1:], rows[1:])], batches):
        keep = list(map(is_data, own_numbers, own_rows))
        columns = {
            column: [row[position] for row in compress(own_rows, keep)] for column, position in positions.items()
        }
        pieces.append(pd.DataFrame(columns, index=pd.Index(list(compress(own_numbers, keep)), dtype=int), dtype=str))
    frame = pd.concat(pieces)
    if 0 < len(hashed) < len(frame) / 2:
        raise InputError(f"{name}, row {hashed[0]}: a whole row starts with '#'. Delete the row, or the '#'.")
    counts = ", ".join(f"{kind}: {count:,}" for kind, count in skipped.items() if count)
    return Table(frame, name, header, options, [f"Skipped in {name}: {counts}."] if counts else [])
