import json
import shutil
import subprocess
import sys
from dataclasses import asdict, fields, replace
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import misfit_bayes as mb
from misfit_bayes.data.covariates import encoded
from misfit_bayes.joint import format as names
from tests.damage import damaged
from tests.joint.saved_numbers import numbers, zero_inflated

# A short survival fit of simulated data with two curves and a categorical covariate. Never write it again.
FORMAT_1 = Path(__file__).with_name("format_1.nc")
pytestmark = pytest.mark.filterwarnings("ignore::misfit_bayes.ConvergenceWarning")


def test_format_1_still_opens_whole():
    fit, new = mb.load(FORMAT_1), pd.read_csv(FORMAT_1.with_name("format_1_visits.csv"), dtype={"subject": str})
    wanted = pd.read_csv(FORMAT_1.with_name("format_1_predictions.csv"), dtype={"subject": str}, index_col=0)
    np.testing.assert_allclose(fit.predict(new)["estimate"].loc[wanted.index], wanted["estimate"], rtol=1e-6)
    np.testing.assert_allclose(fit.coefficient()["estimate"], fit.idata["posterior"]["beta"].mean(("chain", "draw")))
    assert fit.data.schema.levels == {"arm": ("a", "b")}
    assert fit.impute(2, 1).scores["subject"][0] == "001"
    assert az.from_netcdf(FORMAT_1)["posterior"]["beta"].dims == ("chain", "draw", "curve", "time")


def check(name, quantity, found, wanted):
    if quantity.endswith("middle"):
        return
    if quantity.startswith("prior"):  # A median of fresh draws, which now come from the PyMC model.
        low, high = found[f"{quantity} middle"]
        assert low <= wanted[0] <= high, quantity
    elif (name, quantity) == ("categorical", "log_likelihood outcome"):  # That release took 128 points.
        np.testing.assert_allclose(found[quantity], wanted, atol=2e-3)
    else:
        np.testing.assert_allclose(found[quantity], wanted, rtol=1e-6, atol=1e-9, err_msg=quantity)


NUMBERS = json.loads((FORMAT_1.with_suffix("") / "numbers.json").read_text())


def opened(path, tmp_path, **options):
    """The fit, once it is known that saving it again changes nothing of it."""
    fit = mb.load(path, **options)
    fit.save(tmp_path / "fit.nc")
    again = mb.load(tmp_path / "fit.nc", **options)
    xr.testing.assert_identical(again.idata, fit.idata)
    pd.testing.assert_frame_equal(again.checks.table, fit.checks.table)
    np.testing.assert_equal(*(state(each) for each in (again, fit)))
    return fit


def state(fit):
    """All else that a fit is made from, as dicts of arrays and plain values."""
    data = asdict(replace(fit.data, subjects=fit.data.subjects.tolist()))
    parts = map(asdict, (fit.model, fit.scaling, fit.draws, replace(fit.checks, table=None)))
    return [data, *parts, fit.sampler, fit.notes, fit.components_by_curve]


@pytest.mark.parametrize("name", NUMBERS)
def test_a_format_1_fit_of_every_family_and_option_gives_the_numbers_that_it_gave(name, tmp_path):
    found = numbers(opened(FORMAT_1.with_suffix("") / f"{name}.nc", tmp_path))
    for quantity, wanted in NUMBERS[name].items():
        if (name, quantity) == ("student_t", "log_likelihood visits"):
            # That release's Monte Carlo estimate was biased low. test_families.py checks the level of today's.
            assert 0 < found[quantity][0] - wanted[0] < 0.1
        else:
            check(name, quantity, found, wanted)


@pytest.mark.parametrize(
    "path", sorted(FORMAT_1.parent.glob("format_[23]/*.nc")), ids=lambda path: f"{path.parent.name} {path.stem}"
)
def test_a_later_fit_of_every_family_and_option_gives_the_numbers_that_it_gave(path, tmp_path):
    name = path.stem
    found = numbers(opened(path, tmp_path, family=zero_inflated if name == "function" else None))
    for quantity, wanted in json.loads(path.with_suffix(".json").read_text()).items():
        check(name, quantity, found, wanted)


def test_the_format_names_every_field_that_a_fit_holds():
    fit = mb.load(FORMAT_1)
    tables = {
        "MODEL": fit.model,
        "PRIORS": fit.model.priors,
        "CHECKS": fit.checks,
        "DATA": fit.data,
        "SCHEMA": fit.data.schema,
        "FILE_OPTIONS": fit.data.schema.options,
        "DRAWS": fit.draws,
    }
    code = {"change"}  # Which no file holds.
    for table, part in tables.items():
        assert set(getattr(names, table).attributes.values()) == {field.name for field in fields(part)} - code


def test_bad_files_get_clear_messages(tmp_path):
    path, content = tmp_path / "fit.nc", FORMAT_1.read_bytes()
    with pytest.raises(mb.InputError, match="Can't open"):
        mb.load(path)
    for bad, message in (
        (content[: len(content) // 2], "truncated"),
        (b"", "not a fit"),
        (b"a,b\n1,2\n", "not a fit"),
    ):
        path.write_bytes(bad)
        with pytest.raises(mb.InputError, match=message):
            mb.load(path)
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(mb.InputError, match="not a fit"):
        mb.load(path)
    path.write_bytes(content)
    with h5py.File(path, "r+") as file:
        file.attrs["misfit_bayes_format"] = names.FORMAT + 1
    with pytest.raises(mb.InputError, match="Upgrade"):
        mb.load(path)
    with pytest.raises(mb.InputError, match="Can't write"):
        mb.load(FORMAT_1).save(tmp_path / "absent" / "fit.nc")


@pytest.fixture
def saved(tmp_path):
    mb.load(FORMAT_1).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_a_damaged_file_is_refused_before_hdf5_reads_it(saved, monkeypatch):
    content, rng = saved.read_bytes(), np.random.default_rng(0)
    monkeypatch.setattr(xr, "open_datatree", lambda *_, **__: pytest.fail("HDF5 was given a damaged file"))
    ends = [content[:-5], content[:-4096] + bytes(4096), content[:-1] + bytes([content[-1] ^ 1]), content + b"\n"]
    for each in [*ends, *(damaged(content, rng) for _ in range(200))]:
        saved.write_bytes(each)
        with pytest.raises(mb.InputError, match=r"damaged|not a fit"):
            mb.load(saved)


def test_a_file_that_lost_its_digest_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:-32])
    with pytest.raises(mb.InputError, match="another program has changed it"):
        mb.load(saved)


def test_a_file_that_another_program_changed_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file["misfit_draws/beta"][...] = 0
    with pytest.raises(mb.InputError, match="another program has changed it"):
        mb.load(saved)


def test_arviz_opens_a_saved_fit(saved):
    xr.testing.assert_identical(az.from_netcdf(saved)["posterior"], mb.load(FORMAT_1).idata["posterior"])


def test_other_readers_notice_a_changed_number(saved):
    with h5py.File(saved) as file:
        at = file["posterior/beta"].id.get_chunk_info(0).byte_offset
    content = bytearray(saved.read_bytes())
    content[at] ^= 1
    saved.write_bytes(content)
    with pytest.raises(OSError, match="read data"):
        xr.load_datatree(saved, engine="h5netcdf")


def test_a_kill_during_a_save_leaves_the_earlier_file_whole(tmp_path):
    path = Path(shutil.copy(FORMAT_1, tmp_path / "fit.nc"))
    script = """
import os, signal, sys, misfit_bayes as mb
fit = mb.load(sys.argv[1])
os.fsync = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
fit.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", script, path]).returncode == -9
    assert path.read_bytes() == FORMAT_1.read_bytes()
    assert len(list(tmp_path.glob(".partial-*"))) == 1


def test_a_seasonal_trend_is_kept(tmp_path):
    data = mb.simulation.linear(100, 6, random_seed=1).data
    data = replace(data, value=data.value + 5 * np.sin(30 * np.pi * data.time))
    fit = mb.JointModel().fit(data, 1, draws=20, chains=1, progressbar=False)
    fit.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc")
    assert loaded.scaling.trends.by_curve[0].tied_knots > 100
    pd.testing.assert_frame_equal(loaded.parameters(), fit.parameters())
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(data))


@pytest.mark.parametrize("name", ["splines", "interactions", "arithmetic"])
def test_a_saved_formula_codes_subjects_as_it_did(name):
    data = mb.load(FORMAT_1.with_name("format_3") / f"{name}.nc").data
    np.testing.assert_allclose(encoded(data, data.sources), data.covariates, atol=1e-12)
