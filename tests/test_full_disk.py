"""Every file that we write, where no more than a few bytes fit."""

import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("resource")

FIT = Path(__file__).parent / "joint" / "format_2" / "binary.nc"
SCRIPT = """
import io, resource, sys, pandas as pd, misfit_bayes as mb
from pathlib import Path
from numba import types
from misfit_bayes.engine.cache import compile_native
from misfit_bayes.report.folder import ResultsFolder

fit, out = mb.load(sys.argv[1]), Path(sys.argv[2])
folder, study = ResultsFolder(out, "fit", False), mb.simulation.Study("study", lambda seed: {"y": 1}, [{}], 3)
mb.plot_mean(fit)
(out / "fit.nc").write_text("earlier")
writers = [
    lambda: mb.read_curves(io.BytesIO(fit.data.to_frame().to_parquet())),
    lambda: fit.save(out / "fit.nc"),
    lambda: mb.write_table(fit.summary(), out / "summary.csv"),
    lambda: mb.write_report(mb.compare(fit, n_imputations=3), out / "report.html"),
    lambda: folder.write("plot.png", bytes(100)),
    lambda: folder.finish(converged=True),
    lambda: ResultsFolder(out, "fit", True),
    lambda: mb.simulation.run_study(study, out=out),
]
resource.setrlimit(resource.RLIMIT_FSIZE, (20, 20))
for write in writers:
    try:
        write()
    except mb.InputError as error:
        print(error)
assert compile_native(lambda x: 2 * x, types.float64(types.float64)).ctypes(1.5) == 3  # Which needs no file.
print(len(writers), "tried;", fit.finding)
"""


def test_a_full_disk_gives_one_line_for_each_file_and_keeps_the_fit(tmp_path):
    run = subprocess.run([sys.executable, "-W", "ignore", "-c", SCRIPT, FIT, tmp_path], capture_output=True, text=True)
    *errors, last = run.stdout.splitlines()
    assert run.returncode == 0, run.stderr
    assert last.startswith(f"{len(errors)} tried;") and "odds ratio" in last
    assert all(error.startswith("Can't write") and "Make room" in error for error in errors)
    assert {path.name for path in tmp_path.iterdir()} == {"INCOMPLETE", "fit.nc", "study.jsonl"}
    assert (tmp_path / "fit.nc").read_text() == "earlier"
