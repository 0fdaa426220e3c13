"""A folder of results, which says whether the run that wrote it finished."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from misfit_bayes.atomic import write_file, writing
from misfit_bayes.errors import InputError
from misfit_bayes.report.export import write_table

_MARKER, _RECORD = "INCOMPLETE", "run.json"
_FIGURES = ("comparison", "coefficient", "periods", "risk_groups", "calibration", "dose_response", "risk")
_TABLES = (
    *("summary", "comparison", "coefficient", "periods", "parameters", "diagnostics", "association"),
    *("assumptions", "differences", "dose_response"),
    *("sensitivity", "tipping_points", "shapes", "cross_validation", "by_horizon"),
)
_FILES = ("fit.nc", "report.html", *(f"{name}.png" for name in _FIGURES), *(f"{name}.csv" for name in _TABLES), _RECORD)


class ResultsFolder:
    """Claimed before sampling. It holds a file INCOMPLETE until `finish` replaces that with run.json."""

    def __init__(self, path: Path, command: str, overwrite: bool) -> None:
        self.path, self.command = path, command
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            earlier = [name for name in _FILES if (path / name).exists()]
        if earlier and not overwrite and not (command == "demo" and self._earlier_command() == "demo"):
            raise InputError(f"{path} already holds results ({earlier[0]}). Choose another --out, or add --overwrite.")
        self.write(_MARKER, json.dumps({"command": command, "status": "This run has not finished."}).encode() + b"\n")

    def _earlier_command(self) -> str | None:
        record = self.path / (_RECORD if (self.path / _RECORD).exists() else _MARKER)
        try:
            return json.loads(record.read_text())["command"]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def save_fit(self, fit: Any) -> None:
        """Earlier results stay until there is a fit to replace them."""
        fit.save(self.path / "fit.nc")
        for name in _FILES[1:]:
            (self.path / name).unlink(missing_ok=True)

    def write(self, name: str, content: pd.DataFrame | bytes) -> None:
        if isinstance(content, pd.DataFrame):
            write_table(content, self.path / name)
        else:
            write_file(self.path / name, content)

    def finish(self, **record: Any) -> None:
        self.write(_RECORD, json.dumps({"command": self.command, "status": "complete", **record}, indent=2).encode())
        (self.path / _MARKER).unlink()
