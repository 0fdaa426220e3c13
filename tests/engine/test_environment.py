"""Settings that other packages ask for."""

import os
import subprocess
import sys


def test_a_fit_is_the_same_with_scipys_array_api(pbc_fit):
    script = """
import misfit_bayes as mb
print(mb.JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False).draws.beta.mean())
"""
    settings = os.environ | {"SCIPY_ARRAY_API": "1"}
    run = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pbc_fit.draws.beta.mean()
