import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import misfit_bayes as mb
from misfit_bayes.errors import warn
from misfit_bayes.parallel import run_all


def test_tasks_are_quiet_in_their_own_threads_alone():
    inside, go_on = threading.Barrier(3), threading.Event()

    def task():
        warn("from a task")
        inside.wait(10)
        go_on.wait(10)

    with pytest.warns(mb.MisfitWarning) as seen, ThreadPoolExecutor(2) as pool, ThreadPoolExecutor(1) as caller:
        running = caller.submit(run_all, task, [(), ()], pool)
        inside.wait(10)
        warn("meanwhile")
        go_on.set()
        running.result()
        warn("afterwards")
    assert [str(each.message) for each in seen] == ["meanwhile", "afterwards"]


def test_a_filter_that_a_library_leaves_behind_in_a_thread_is_undone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        run_all(warnings.simplefilter, [("ignore",)], pool)
    assert warnings.filters == before
