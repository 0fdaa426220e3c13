"""The code cache, damaged in each way that happens."""

import ast
import io
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba import njit, types
from rich.console import Console
from rich.progress import Progress

from misfit_bayes.engine import cache
from misfit_bayes.inference.target import SOURCES


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MISFIT_BAYES_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles():
    """Whether the callback, which must work, had to be compiled."""
    body, source = njit(lambda x: 2 * x), "def entry(x):\n    return body(x)\n"
    assert cache.compile_native("double", types.float64(types.float64), source, body).ctypes(1.5) == 3
    return bool(body.signatures)


def test_code_compiles_once(folder):
    assert [compiles(), compiles()] == [True, False]


def test_a_program_is_made_once_and_again_if_its_file_is_cut_off(folder):
    assert [cache.remember("numbers", lambda count=count: (count, 1)) for count in range(2)] == [[0, 1], [0, 1]]
    os.truncate(folder / "numbers.json", 3)
    assert cache.remember("numbers", lambda: (2, 1)) == [2, 1]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cut_off_file_is_compiled_again(folder, pattern):
    compiles()
    (path,) = folder.glob(pattern)
    os.truncate(path, path.stat().st_size // 2)
    assert [compiles(), compiles()] == [True, False]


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
    folder = shutil.copytree(cache.cache_directory(), tmp_path / "cache", ignore=shutil.ignore_patterns("p[ty]*"))
    (tmp_path / "file").touch()
    script = """
import misfit_bayes as mb
from misfit_bayes.engine.cache import find_room_for_pytensor
find_room_for_pytensor()
import pytensor
assert pytensor.config.floatX == "float32"
assert {each.dtype for each in mb.JointModel().build(mb.datasets.pbc()).value_vars} == {"float64"}
"""
    settings = {
        "HOME": str(tmp_path / "file" / "home"),
        "PYTENSOR_FLAGS": "floatX=float32",
        "MISFIT_BAYES_CACHE": str(folder),
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
    assert (folder / "pytensor").is_dir()


def test_no_private_copies_pile_up_in_numbas_own_cache(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    assert [compiles(), compiles()] == [True, False]
    assert not list((tmp_path / "numba").iterdir())


def test_compiled_code_takes_constants_only_from_files_that_name_it():
    root = Path(cache.__file__).parents[1]
    files = {path for pattern in SOURCES for path in root.glob(f"{pattern}.py")}
    for file in [*root.glob("model/*.py"), *root.glob("terms/*.py")]:
        for node in ast.walk(ast.parse(file.read_text())):
            ours = isinstance(node, ast.ImportFrom) and node.module.startswith("misfit_bayes.")
            if ours and any(alias.name.isupper() for alias in node.names):
                assert root.parent / f"{node.module.replace('.', '/')}.py" in files, (file.name, node.module)


def test_a_line_says_that_compiling_happens_once_and_only_while_it_does(folder):
    def shown():
        console = Console(file=io.StringIO(), force_terminal=True, width=120)
        with Progress(console=console) as progress, cache.showing_compilation(progress):
            compiles()
            assert not progress.tasks
        return console.file.getvalue()

    assert "happens once" in shown()
    assert "happens once" not in shown()
