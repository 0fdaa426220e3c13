"""Delimited text and sheets of cells, as people save them."""

import bz2
import codecs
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
from pyarrow import csv as arrow_csv

from misfit_bayes.data.table import FileOptions, Table, check_rows, figure, match_columns, simplified
from misfit_bayes.display import counted
from misfit_bayes.errors import MAX_BYTES, InputError

HEADER_SEARCH = 100
_BATCH = 5000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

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


def _decode(raw: bytes, name: str, wanted: Sequence[str], encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((code for mark, code in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise InputError(f"{name} can't be read as {encoding} text ({error}). Set the encoding option.") from None
    lenient = raw.decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f]", lenient)) > 5 * lenient.count("\ufffd"):
        row = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise InputError(f"{name}, row {row}: a stray byte in UTF-8 text. Retype that row, or set the encoding option.")
    from charset_normalizer import from_bytes

    sample = b"\n".join(islice((line for line in raw.splitlines() if not line.isascii()), 2000))
    guesses = [match.encoding for match in from_bytes(sample)]
    # Few letters fit many code pages. Lone accented letters among plain ones point to the Western one.
    western = not re.search(rb"[\x80-\xff]{3}", sample)
    texts = {}
    for code in (["cp1252"] if western else []) + guesses[:6] + ["cp1252"]:
        try:
            texts[code] = raw[:100_000].decode(code, "ignore")
            raw.decode(code)
        except UnicodeDecodeError:
            del texts[code]
    if not texts:
        raise InputError(f"{name} is not text in any known encoding. Save it as UTF-8, or set the encoding option.")
    best = max(texts, key=lambda code: sum(column in texts[code] for column in wanted))
    notes.append(
        f"{name} is not UTF-8 and does not name its encoding; it was read as {best}. "
        "If labels look wrong, set the encoding option."
    )
    return raw.decode(best)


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


def read_text(raw: bytes, name: str, wanted: Sequence[str], options: FileOptions) -> Table:
    """Find the encoding, the separator and the header, and read the wanted columns as text."""
    notes: list[str] = []
    text = _decode(raw, name, wanted, options.encoding, notes).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{name} is not a table in a known format. Save it as CSV, Excel or Parquet.")
    lines = re.split(r"\r\n|\r|\n", text[:1_000_000], maxsplit=HEADER_SEARCH)[:HEADER_SEARCH]
    candidates = []
    for (number, line), mark in product(enumerate(lines), ",;\t| "):
        cells = next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True), [])
        candidates.append((header_score(cells, wanted), -number, mark))
    # Prose splits into many words, so spaces count as separators only where they reveal more of the columns.
    _, position, separator = max(candidates, key=lambda c: (c[0][0], c[2] != " ", c[0][1], c[1]))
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
                "row, a footnote, an unclosed quote, a separator inside an unquoted value, or R's row names."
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
