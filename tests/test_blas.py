"""A call holds BLAS to one thread, and gives the user's setting back however calls overlap."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
import scipy.linalg  # noqa: F401  (loads BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

from equiclust._run import running


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


AT_START = blas_threads()  # read before any test runs, so that a limit left behind fails these tests
pytestmark = pytest.mark.skipif({1} >= AT_START, reason="BLAS has one thread here already")


def test_a_run_and_its_workers_have_serial_blas_until_it_ends():
    with running(2) as run:
        with running(1):
            pass
        assert blas_threads() == {1}
        assert list(run.map(blas_threads, range(4))) == [{1}] * 4
    assert blas_threads() == AT_START


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_runs_that_overlap_on_two_threads_give_the_setting_back(first_to_end):
    runs = [ExitStack(), ExitStack()]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads, last_to_end = [one, other], 1 - first_to_end
        for thread, run in zip(threads, runs, strict=True):
            thread.submit(run.enter_context, running(1)).result()
        threads[first_to_end].submit(runs[first_to_end].close).result()
        meanwhile = threads[last_to_end].submit(blas_threads).result()
        threads[last_to_end].submit(runs[last_to_end].close).result()
        assert meanwhile == {1}
        assert [blas_threads(), *(thread.submit(blas_threads).result() for thread in threads)] == [AT_START] * 3
        with threadpool_limits(1):  # the setting is the user's to change again
            assert blas_threads() == {1}


def test_a_run_inside_the_users_own_limit_is_serial_and_keeps_that_limit():
    with threadpool_limits(2, "blas"):
        with running(2) as run:
            assert [blas_threads(), *run.map(blas_threads, range(2))] == [{1}] * 3
        assert blas_threads() == {2}


def test_an_error_gives_the_setting_back():
    with pytest.raises(KeyboardInterrupt), running(2):
        raise KeyboardInterrupt
    assert blas_threads() == AT_START
