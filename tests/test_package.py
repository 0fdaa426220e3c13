import subprocess
import sys
from pathlib import Path

import misfit_bayes as mb


def test_every_public_name_loads():
    assert {"JointModel", "datasets", "simulation", "sensitivity"} < set(mb.__all__)
    assert all(getattr(mb, name).__doc__ for name in mb.__all__)


def test_importing_the_package_loads_nothing_heavy():
    subprocess.run([sys.executable, "-c", "import sys, misfit_bayes; assert 'numpy' not in sys.modules"], check=True)


def test_mypy_sees_the_types_in_a_users_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import misfit_bayes as mb\nreveal_type(mb.JointModel().fit(mb.datasets.pbc()).effects())\n")
    found = subprocess.run(
        [sys.executable, "-m", "mypy", script], capture_output=True, text=True, cwd=Path(__file__).parents[1]
    )
    assert "DataFrame" in found.stdout
