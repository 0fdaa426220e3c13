"""Fixtures for the tests and the docstring examples."""

import gc
import os
import pickle
import warnings
from collections import Counter
from functools import cache

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would spin on the other worker's core.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import misfit_bayes as mb
from misfit_bayes.atomic import write_file
from misfit_bayes.inference.nuts import Plan
from tests.cases import CASES, CHANGES

gc.disable()  # Each test ends with a collection, and more would only go through the same objects again.
_SEEDED = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
settings.register_profile("quick", _SEEDED, max_examples=60)
settings.register_profile("long", _SEEDED, max_examples=20_000, derandomize=False)  # pytest --hypothesis-profile=long
settings.load_profile("quick")
NO_KERNEL = ("tests/data/", "tests/numerics/", "tests/engine/test_tape", "tests/engine/test_random_graphs")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker runs all the tests of a case, or of a file, so that no two compile or fit the same model at once."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            case = item.callspec.params.get("name") if hasattr(item, "callspec") else None
            group = case if case and "fitted" in item.fixturenames else item.path.stem
            item.add_marker(pytest.mark.xdist_group(group))
    groups = {item: item.get_closest_marker("xdist_group").args[0] for item in items}
    sizes = Counter(groups.values())
    # One worker compiles the kernel, while the other takes the tests that need none. Small groups fill the end.
    items.sort(
        key=lambda item: (groups[item] != "test_history", not item.nodeid.startswith(NO_KERNEL), -sizes[groups[item]])
    )


@pytest.fixture(autouse=True)
def _tidy_up():
    yield
    plt.close("all")
    # Compilers leave millions of live objects. Unless they are set aside, each full collection takes seconds.
    gc.collect()
    gc.freeze()


def _fit_case(name):
    design, options = CASES[name]
    simulated = mb.simulation.glm(n_subjects=100, random_seed=3, **design)
    if name in CHANGES:
        simulated = CHANGES[name](simulated)
    model = mb.JointModel(design["family"], **options)
    with warnings.catch_warnings(action="ignore", category=mb.ConvergenceWarning):
        return simulated, model.fit(simulated.data, 1, draws=250, chains=2, progressbar=False)


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    """From the name of a case to its simulated data and a short fit, which the workers of one run share."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    @cache
    def case(name):
        if not (path := folder / f"{name}.pickle").exists():
            write_file(path, pickle.dumps(_fit_case(name)))
        return pickle.loads(path.read_bytes())

    return case


@pytest.fixture
def brief_refits(monkeypatch):
    """Each fit is one short round, for a test of what a step does with its fits."""
    monkeypatch.setattr("misfit_bayes.inference.rounds.first_plan", lambda *_: Plan(40, 60))
    monkeypatch.setattr("misfit_bayes.inference.rounds.next_step", lambda *_: None)


@pytest.fixture(scope="session")
def pbc_fit():
    return mb.JointModel().fit(mb.datasets.pbc(), random_seed=1, progressbar=False)


@pytest.fixture
def base():
    """40 simulated subjects with 2 to 5 visits each, on no grid."""
    rng = np.random.default_rng(5)
    subject = np.repeat(np.arange(1, 41), rng.integers(2, 6, 40))
    time, level, slope = rng.random(len(subject)), rng.normal(size=41), rng.normal(size=41)
    value = 10 + level[subject] + slope[subject] * time + 0.3 * rng.normal(size=len(time))
    outcome = (level + 0.7 * rng.normal(size=41))[subject]
    return pd.DataFrame({"subject": subject, "time": time, "value": value, "outcome": outcome}).round(5)
