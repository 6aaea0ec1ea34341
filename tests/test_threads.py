"""A call shares its process and its machine with other code."""

import subprocess
import sys
import threading

import highspy
import joblib
import numpy as np
import pytest
from scipy import sparse

from equiclust import _threads
from equiclust._run import Run, running
from equiclust.phases.exact.highs import Highs, LinearProgram


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(_threads, "_machine_cores", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


def threads_of(n_jobs=None):
    with running(n_jobs) as run:
        return run.threads


@pytest.mark.parametrize(("setting", "cores"), [("3", 3), ("4,2", 4), ("64", 8), ("", 8), ("0", 8), ("many", 8)])
def test_a_workers_share_of_the_cores_is_respected(eight_cores, monkeypatch, setting, cores):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert [threads_of(), threads_of(-1), threads_of(-2), threads_of(6)] == [cores, cores, cores - 1, 6]


@pytest.mark.parametrize(("workers", "cores"), [(1, 8), (2, 1)])
def test_a_run_in_joblibs_threads_takes_one_core(eight_cores, workers, cores):
    assert joblib.Parallel(workers, backend="threading")(joblib.delayed(threads_of)() for _ in "ab") == [cores] * 2


def test_a_thread_that_outlives_the_main_one_can_fit():
    script = """
import threading
import equiclust as eq

def late():
    threading.main_thread().join()
    model = eq.FairKMeans(2, constraints=eq.Size(2, 2), n_jobs=2).fit([[0.0], [1.0], [2.0], [10.0]])
    from equiclust._run import running
    with running(2) as run:
        print(model.inertia_, *run.map(abs, [-1, -2, -3]))

threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("32.5 1 2 3\n", "")


def test_tasks_run_side_by_side_and_their_threads_end_with_the_run():
    meeting = threading.Barrier(3, timeout=60)

    def meet(_):
        meeting.wait()
        return threading.current_thread()

    with running(3) as run:
        workers = set(run.map(meet, range(3)))
        with pytest.raises(ZeroDivisionError):
            list(run.map(lambda number: 1 / number, range(3)))
    for worker in workers:
        worker.join(60)
    assert len(workers) == 3 and not any(worker.is_alive() for worker in workers)


def proved_minimum(at_least):
    """Of x between 0 and 1, with x ≥ at_least."""
    one = np.ones(1)
    program = LinearProgram(sparse.csc_array([one]), one, 0.0, 0 * one, one, at_least * one, np.inf * one, 0 * one)
    highs = Highs(program, Run())
    highs.solve(presolve=True)
    return highs.proved_bound()


def test_a_process_that_cannot_start_threads_does_the_work_itself(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    try:
        with running(2) as run:
            assert list(run.map(proved_minimum, [0.5, 2])) == [pytest.approx(0.5), np.inf]
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def test_the_users_own_highs_keeps_its_thread_count():
    def users_solve():
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 3)
        highs.minimize(highs.addVariable(0, 1))
        return highs.getModelStatus()

    try:
        for _ in range(2):
            assert [proved_minimum(0.5), proved_minimum(2)] == [pytest.approx(0.5), np.inf]
            assert users_solve() == highspy.HighsModelStatus.kOptimal
    finally:
        highspy.Highs.resetGlobalScheduler(True)
