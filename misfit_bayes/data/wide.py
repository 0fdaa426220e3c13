"""A table with a row per subject and a column per wave, turned into one with a row per visit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from misfit_bayes.data.files import load_table, rereadable
from misfit_bayes.data.schema import Schema
from misfit_bayes.data.table import Table, figure, listing, match_columns, simplified
from misfit_bayes.data.wave_names import Wave, check_as_times, plain_columns, resembling, wave_columns
from misfit_bayes.display import counted
from misfit_bayes.errors import InputError


def _time_columns(header: list[str], schema: Schema, waves: list[Wave]) -> dict[Wave, str]:
    """The column of each wave's time, if there are such. Readings without a time of their own share their wave's."""
    stem, found = schema.time, wave_columns(header, schema.time)
    first = {wave.number: name for wave, name in sorted(found.items(), reverse=True)}
    if found and (untimed := [wave.number for wave in waves if wave.number not in first]):
        if plain_columns(header, schema.values[0]) and not plain_columns(header, stem):  # They time another series.
            return {}
        raise InputError(
            f"Wave {figure(untimed[0])} has values but no column of {stem!r}, unlike others. Add it, or remove them."
        )
    return {wave: found.get(wave, first[wave.number]) for wave in waves} if found else {}


def _stacked(
    table: Table, shared: list[str], by_stem: dict[str, dict[Wave, str]], waves: list[Wave], time: str
) -> Table:
    common, parts = {name: table.frame[name] for name in shared if name in table.frame}, []
    for wave in waves:
        own = {stem: table.frame[each[wave]] if wave in each else np.nan for stem, each in by_stem.items()}
        parts.append(pd.DataFrame(common | {time: wave.number} | own))
    frame, labels = pd.concat(parts), dict(table.value_labels)
    for stem, each in by_stem.items():
        labels[stem] = {code: text for name in each.values() for code, text in labels.get(name, {}).items()}
    return replace(
        table,
        frame=frame.reset_index(drop=True),
        value_labels=labels,
        file_rows=frame.index.to_numpy(),
        file_columns={
            stem: np.repeat(np.array([each.get(wave, stem) for wave in waves], dtype=object), len(table.frame))
            for stem, each in by_stem.items()
        },
    )


def load_wide(source: Any, shared: list[str], schema: Schema, or_long: bool) -> Table | None:
    """`shared` are the columns with one value per subject. With `or_long`, None stands for a table that is not wide."""
    first = load_table(source := rereadable(source), shared, schema.options)
    values = {stem: wave_columns(first.header, stem) for stem in schema.values}
    if lacking := [stem for stem, columns in values.items() if not columns]:
        if or_long:
            return None
        raise InputError(
            f"With the wide option, value is what the columns' names share, as 'bmi' for bmi_1 and bmi_2, or r1bmi "
            f"and r2bmi. {first.name} has none such for {listing(lacking)}; it has {listing(first.header, 40)}."
        )
    waves = sorted({wave for each in values.values() for wave in each})
    times = _time_columns(first.header, schema, waves)
    doubts = [] if times else [doubt for stem, columns in values.items() for doubt in check_as_times(columns, stem)]
    by_stem = values | ({schema.time: times} if times else {})
    # A wave's column, such as age_1, may be a covariate too. It is read once, under the name given for that.
    given = {first.header[at]: name for name, at in match_columns(first.header, shared, first.name).items()}
    by_stem = {stem: {wave: given.get(name, name) for wave, name in each.items()} for stem, each in by_stem.items()}
    read = dict.fromkeys(name for each in by_stem.values() for name in each.values())
    table = load_table(source, list(dict.fromkeys([*shared, *read])), schema.options)
    table.cautions += doubts
    example = f"{schema.time}_{figure(waves[0].number)}"
    when = f"with each column's number as its time, since there is no column such as {example!r}"
    if times:
        when = f"with times from {listing(dict.fromkeys(times.values()), 3)}"
    table.notes.append(f"Read {listing([name for each in values.values() for name in each.values()], 4)}, {when}.")
    if len(numbers := {wave.number for wave in waves}) < len(waves):
        table.notes.append(f"The columns are repeated readings in {counted(len(numbers), 'wave')}.")
    used = set(map(simplified, table.frame))
    if skipped := [name for name in resembling(first.header, values) if simplified(name) not in used]:
        table.cautions.append(
            f"Not read, for want of a wave's number like the others': {listing(skipped, 40)}. If one is a wave, "
            "name it as they are."
        )
    return _stacked(table, shared, by_stem, waves, schema.time)
