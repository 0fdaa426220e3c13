"""Simulation studies that are seeded per replicate, resume after a kill, and count their failures."""

import gc
import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from itertools import batched
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import Progress

from misfit_bayes.atomic import writing
from misfit_bayes.errors import InputError, check_count
from misfit_bayes.parallel import as_finished, resolve_seed
from misfit_bayes.simulation.study import Study, StudyResult


def _key(seed: int, cell: Mapping[str, Any], index: int) -> str:
    return json.dumps([seed, cell, index], sort_keys=True, default=lambda value: value.item())


def _run_batch(replicate: Callable[..., Mapping[str, float]], keys: Sequence[str]) -> list[dict[str, Any]]:
    records = []
    for key in keys:
        seed = int.from_bytes(hashlib.sha256(key.encode()).digest()[:7])
        try:
            values = replicate(seed, **json.loads(key)[1])
            records.append({"key": key, "values": {name: float(value) for name, value in values.items()}})
        except Exception as error:  # A failure is one of the study's results.
            records.append({"key": key, "error": f"{type(error).__name__}: {error}"})
    gc.collect()  # A fit's arrays hang in reference cycles, and would pile up by the gigabyte.
    return records


def _append(path: Path, records: list[dict[str, Any]]) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as log:
            log.writelines(json.dumps(record) + "\n" for record in records)


def _resume(path: Path) -> dict[str, dict[str, Any]]:
    """The finished replicates. A last line that a kill or a full disk cut short is removed."""
    content = path.read_bytes()
    whole = content[: content.rfind(b"\n") + 1]
    try:
        records = {record["key"]: record for record in map(json.loads, whole.splitlines())}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a study's log. Move it, or choose another folder.") from None
    os.truncate(path, len(whole))
    return records


def run_study(
    study: Study | str,
    *,
    replicates: int | None = None,
    out: str | os.PathLike[str] | None = None,
    random_seed: int = 1,
    executor: Any = None,
    progressbar: bool = False,
) -> StudyResult:
    """Run a study, or the named one of the package's own.

    A replicate's seed depends only on `random_seed`, its cell and its number, so every executor gives the same
    numbers. With `out`, each result is appended to a log in that folder, and a later call runs only what is lacking.

    Examples
    --------
    >>> study = Study("doubling", lambda seed, x: {"y": 2 * x}, [{"x": 1}, {"x": 2}], replicates=3)
    >>> run_study(study).table["y"].tolist()
    [2.0, 4.0]
    """
    if isinstance(study, str):
        from misfit_bayes.simulation.studies import named_study

        study = named_study(study)
    count = check_count("replicates", study.replicates if replicates is None else replicates, 1, 1_000_000)
    seed, path = resolve_seed(random_seed), None
    keys = [_key(seed, cell, index) for index in range(count) for cell in study.cells]
    if out is not None:
        path = Path(out) / f"{study.name}.jsonl"
        _append(path, [])
    done = _resume(path) if path else {}
    tasks = [(study.replicate, batch) for batch in batched((key for key in keys if key not in done), study.batch)]
    with Progress(console=Console(stderr=True), disable=not progressbar) as progress:
        for _, records in progress.track(as_finished(_run_batch, tasks, executor), len(tasks), description=study.name):
            if path:
                _append(path, records)
            done |= {record["key"]: record for record in records}
    rows, failures = [], []
    for position, key in enumerate(keys):
        index, cell = divmod(position, len(study.cells))
        label = {**study.cells[cell], "replicate": index}
        if "error" in done[key]:
            failures.append(label | {"error": done[key]["error"]})
        else:
            rows.append(label | done[key]["values"])
    results = table = pd.DataFrame(rows)
    if rows and study.summarise:
        table = study.summarise(results)
    elif rows:
        settings = list(dict.fromkeys(name for cell in study.cells for name in cell))
        values = results.drop(columns="replicate")
        table = (
            values.groupby(settings, sort=False, dropna=False).mean().reset_index()
            if settings
            else values.mean().to_frame().T
        )
    return StudyResult(study.name, table, results, pd.DataFrame(failures))
