"""The code cache, damaged in each way that happens."""

import io
import os
import shutil
import stat
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from numba import types
from rich.console import Console
from rich.progress import Progress

import misfit_bayes as mb
from misfit_bayes.engine import cache, loops
from misfit_bayes.inference import target
from misfit_bayes.kernel import entries
from tests.damage import damaged


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MISFIT_BAYES_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def double(x):
    return 2 * x


def triple(x):
    return 3 * x


def compiles(function=double):
    """Whether the callback, which must work, had to be compiled."""
    with mock.patch.object(cache, "compiling", wraps=cache.compiling) as compiling:
        assert cache.compile_native(function, types.float64(types.float64)).ctypes(1.5) == function(1.5)
    return compiling.called


def test_code_compiles_once(folder):
    assert [compiles(), compiles()] == [True, False]


def test_a_program_is_made_once_and_again_after_any_damage(folder):
    assert [cache.remember("numbers", lambda count=count: [count] * 99)[0] for count in range(2)] == [0, 0]
    (path,), rng = folder.iterdir(), np.random.default_rng(0)
    for count in range(1, 50):
        path.write_bytes(damaged(path.read_bytes(), rng))
        assert cache.remember("numbers", lambda count=count: [count] * 99) == [count] * 99


def test_damaged_code_is_compiled_again(folder):
    compiles()
    (path,), rng = folder.iterdir(), np.random.default_rng(0)
    for _ in range(12):
        path.write_bytes(damaged(path.read_bytes(), rng))
        assert compiles()
    assert not compiles()


def test_two_files_that_were_swapped_are_compiled_again(folder):
    compiles(double), compiles(triple)
    contents = {path: path.read_bytes() for path in folder.iterdir()}
    for path, content in zip(contents, reversed(contents.values()), strict=True):
        path.write_bytes(content)
    assert [compiles(double), compiles(triple), compiles(double)] == [True, True, False]


@pytest.mark.parametrize(
    ("module", "matters"),
    [
        ("kernel.codes", True),
        ("kernel.multinomial", True),
        ("engine.lanes", True),
        ("engine.loops", True),
        ("engine.cache", True),
        ("kernel.ops", False),
        ("errors", False),
        ("model.model", False),
    ],
)
def test_the_kernel_is_compiled_again_only_after_an_edit_to_what_it_imports(monkeypatch, module, matters):
    files = []
    monkeypatch.setattr(cache._Callback, "compile", lambda self: files.append(self.file))
    loops.compile_loop(entries.curves)
    monkeypatch.setitem(cache.SOURCES, f"misfit_bayes.{module}", cache.SOURCES[f"misfit_bayes.{module}"] + b"#")
    loops.compile_loop(entries.curves)
    assert (files[0] != files[1]) == matters


def test_a_program_is_made_again_after_an_edit_to_any_module(monkeypatch):
    inputs, names = mb.JointModel()._prepare(mb.datasets.pbc())[0], set()
    monkeypatch.setattr(target, "remember", lambda name, _: names.add(name))
    modules = [f"misfit_bayes.{each}" for each in ("standard.problem", "inference.prepare", "shapes", "data.curves")]
    for module in modules:
        monkeypatch.setattr(target, "_KNOWN", {})
        monkeypatch.setitem(cache.SOURCES, module, cache.SOURCES[module] + b"#")
        target.programs_of(inputs)
    assert len(names) == len(modules)


def test_nothing_is_kept_once_the_source_has_changed_under_a_process(folder, monkeypatch):
    monkeypatch.setitem(cache.SOURCES, "misfit_bayes.priors", b"As it was when the process began")
    assert [cache.remember("numbers", lambda count=count: count) for count in range(2)] == [0, 1]


def test_the_cache_may_be_deleted_at_any_time(folder):
    compiles()
    shutil.rmtree(folder)
    assert [compiles(), compiles()] == [True, False]


def test_a_shared_cache_is_readable_by_others_and_is_only_read(folder):
    mask = os.umask(0o022)
    compiles()
    os.umask(mask)
    before = {path: path.stat().st_mtime_ns for path in (folder, *folder.iterdir())}
    assert all(path.stat().st_mode & stat.S_IROTH for path in before)
    assert not compiles()
    assert before == {path: path.stat().st_mtime_ns for path in (folder, *folder.iterdir())}


def test_a_cache_that_cannot_be_made_is_done_without(folder):
    folder.touch()
    assert compiles()


def test_a_model_builds_without_a_home_folder_and_under_float32(pbc_fit, tmp_path):
    folder = shutil.copytree(
        cache.cache_directory(), tmp_path / "cache", ignore=shutil.ignore_patterns("pytensor", "*.program")
    )
    (tmp_path / "file").touch()
    script = """
import misfit_bayes as mb
assert {each.dtype for each in mb.JointModel().build(mb.datasets.pbc()).value_vars} == {"float64"}
import pytensor
assert pytensor.config.floatX == "float32"
"""
    settings = {
        "HOME": str(tmp_path / "file" / "home"),
        "PYTENSOR_FLAGS": "floatX=float32",
        "MISFIT_BAYES_CACHE": str(folder),
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
    assert (folder / "pytensor").is_dir()


def test_a_line_says_that_compiling_happens_once_and_only_while_it_does(folder):
    def shown():
        console = Console(file=io.StringIO(), force_terminal=True, width=120)
        with Progress(console=console) as progress, cache.showing_compilation(progress):
            compiles()
            assert not progress.tasks
        return console.file.getvalue()

    assert "happens once" in shown()
    assert "happens once" not in shown()
