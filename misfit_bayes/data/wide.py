"""A table with a row per subject and a column per wave, turned into one with a row per visit."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data.clock import unit_named
from misfit_bayes.data.curves import Schema
from misfit_bayes.data.files import load_table, rereadable
from misfit_bayes.data.table import Table, listing
from misfit_bayes.errors import InputError


def _waves(header: list[str], stem: str) -> dict[float, str]:
    """The columns named like bmi_1, bmi2 or bmi_week3, by their number."""
    pattern = rf"{re.escape(stem.casefold())}(?:[_. ]+|-)?([a-z]*)[_ ]?(-?\d+(?:\.\d+)?)_?([a-z]*)"
    found, units = dict[float, str](), set()
    for name in header:
        match = re.fullmatch(pattern, name.strip().casefold())
        if match and (not (word := match[1] + match[3]) or unit_named(word)):
            if (other := found.setdefault(float(match[2]), name)) != name:
                raise InputError(f"The columns {other!r} and {name!r} have the same number. Rename one.")
            units.add(unit_named(word))
    if len(units - {None}) > 1:
        raise InputError(f"The columns {listing(found.values(), 10)} count in different units. Rename them in one.")
    return found


def load_wide(source: Any, shared: list[str], schema: Schema, or_long: bool) -> Table | None:
    """`shared` are the columns with one value per subject. With `or_long`, None stands for a table that is not wide."""
    first = load_table(source := rereadable(source), shared, schema.options)
    values = {stem: _waves(first.header, stem) for stem in schema.values}
    if lacking := [stem for stem, columns in values.items() if not columns]:
        if or_long:
            return None
        raise InputError(
            f"With the wide option, value is what the columns' names start with, as 'bmi' for bmi_1 and bmi_2. "
            f"{first.name} has none such for {listing(lacking)}; it has {listing(first.header, 40)}."
        )
    waves, times = sorted({wave for each in values.values() for wave in each}), _waves(first.header, schema.time)
    if times and (untimed := [wave for wave in waves if wave not in times]):
        raise InputError(
            f"Wave {untimed[0]:g} has values but no column of {schema.time!r}, unlike others. Add it, or remove them."
        )
    as_written = list(values[schema.values[0]])
    if not times and 60 < as_written[0] < waves[-1] < 100 and as_written[-1] < 40:
        raise InputError("The columns' numbers look like years across 2000, as 98 and 02. Write them as 1998 and 2002.")
    by_stem = values | ({schema.time: times} if times else {})
    table = load_table(
        source, [*shared, *(name for each in by_stem.values() for name in each.values())], schema.options
    )
    common, parts = table.frame[[name for name in shared if name in table.frame]], []
    for wave in waves:
        own = {stem: table.frame[each[wave]] if wave in each else np.nan for stem, each in by_stem.items()}
        parts.append(pd.DataFrame(dict(common.items()) | {schema.time: wave} | own))
    frame, labels = pd.concat(parts), dict(table.value_labels)
    for stem, each in by_stem.items():
        labels[stem] = {code: text for name in each.values() for code, text in labels.get(name, {}).items()}
    when = f"with each column's number as its time, since there is no column such as '{schema.time}_{waves[0]:g}'"
    if times:
        when = f"with times from {listing(times.values(), 3)}"
    table.notes.append(f"Read {listing([name for each in values.values() for name in each.values()], 4)}, {when}.")
    stems, read = "|".join(map(re.escape, values)), {name for each in by_stem.values() for name in each.values()}
    alike = [
        name
        for name in first.header
        if re.fullmatch(rf"(base\w*[_. ])?({stems})(bl|base\w*|[_. -].*)?", name.strip(), re.IGNORECASE)
    ]
    if skipped := [name for name in alike if name not in read and name not in table.frame]:
        table.notes.append(f"Not read, for want of a wave's number: {listing(skipped)}. Add one to any that is a wave.")
    return replace(table, frame=frame.reset_index(drop=True), value_labels=labels, file_rows=frame.index.to_numpy())
