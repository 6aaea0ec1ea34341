"""Compiling does not count against a time limit. The tests move a fake clock, and time nothing."""

import pickle
from types import SimpleNamespace

import numba
import pytest

from equiclust._jit import choice, clock, kernel
from equiclust._jit.compilers import PlainCompiler
from equiclust._run import OutOfTime, Run
from equiclust.bounds.clock import Deadline


@pytest.fixture
def wall(monkeypatch):
    wall = SimpleNamespace(seconds=100.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: wall.seconds))
    monkeypatch.setattr(clock.WORK_CLOCK, "_state", (0.0, None))
    return wall


def test_overlapping_pauses_are_skipped_once(wall):
    run = Run(time_limit=10)
    wall.seconds += 1
    with clock.WORK_CLOCK.paused():
        with clock.WORK_CLOCK.paused():
            wall.seconds += 50
        wall.seconds += 50
        assert run.elapsed == 1
    wall.seconds += 2
    assert (run.elapsed, run.remaining, run.expired()) == (3, 7, False)
    wall.seconds += 7
    assert run.expired() and not run.overdue()
    assert run.can_spare(4.4) and not run.can_spare(4.6)


def test_compiling_does_not_count(wall):
    def slow():
        pass

    @numba.extending.overload(slow)
    def compile_slowly():
        wall.seconds += 60
        return lambda: None

    run = Run(time_limit=10)
    deadline = Deadline.of(run)
    numba.njit(lambda: slow())()
    deadline.require_time()
    assert wall.seconds >= 160 and run.remaining == 10
    wall.seconds += 10
    with pytest.raises(OutOfTime):
        deadline.require_time()
    pickle.loads(pickle.dumps(deadline)).require_time()  # Another process has only the real wall clock.


@pytest.mark.skipif(isinstance(choice.COMPILER, PlainCompiler), reason="plain njit takes no locks")
def test_waiting_for_another_process_to_compile_does_not_count(wall, monkeypatch, tmp_path):
    def wait(*_):
        wall.seconds += 60
        return False

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("equiclust._jit.cache.try_lock", wait)
    run = Run(time_limit=10)
    assert kernel(lambda: 1)() == 1
    assert wall.seconds == 160 and run.remaining == 10


def test_a_forked_process_does_not_inherit_a_pause(wall):
    own = clock.WorkClock()
    own.pause()
    own.restart_after_fork()
    wall.seconds += 5
    assert own.now() == 105
