"""Worker threads, and how many of them a call may use."""

import atexit
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar
from weakref import WeakSet

from joblib import cpu_count
from joblib.parallel import get_active_backend

_Result = TypeVar("_Result")

# How long Python's exit waits for tasks that are still running. Native code can abort a process that ends under it.
_EXIT_SECONDS = 30.0

_machine_cores = cache(cpu_count)


def usable_cores() -> int:
    """This process's share of the cores, which is less than the machine has if it is one of several workers."""
    # joblib and Dask set this in their worker processes, as do many batch systems. It may list a number for each level
    # of nesting.
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        return min(_machine_cores(), int(setting))
    # joblib's other backends set no variable, and do not say how many workers there are.
    inside_joblib_worker = bool(get_active_backend()[0].nesting_level)
    return 1 if inside_joblib_worker else _machine_cores()


class ThreadPool:
    """Runs tasks on up to `size` threads, in the order in which they were submitted.

    `ThreadPoolExecutor` refuses all work once the main thread has ended, even from a thread that goes on for hours.
    This pool does not. If no thread can be started at all, it runs each task on the thread that submits it.
    """

    def __init__(self, size: int, name: str, initializer: Callable[[], None] = lambda: None) -> None:
        self.threads: list[threading.Thread] = []
        self._size, self._name, self._initializer = size, name, initializer
        self._tasks: SimpleQueue[tuple[Future, Callable[..., Any], tuple] | None] = SimpleQueue()
        self._closed = False
        _AWAITED_AT_EXIT.add(self)

    def grow(self) -> bool:
        """Start one more thread if the pool is not full. Returns whether it has any."""
        if len(self.threads) < self._size:
            thread = threading.Thread(target=self._work, name=self._name, daemon=True)
            try:
                thread.start()
            except RuntimeError:  # The system has no more threads, or Python is shutting down.
                self._size = len(self.threads)
            else:
                self.threads.append(thread)
        return bool(self.threads)

    def submit(self, function: Callable[..., _Result], *arguments: Any) -> Future[_Result]:
        future: Future[_Result] = Future()
        if not self._closed and self.grow():
            self._tasks.put((future, function, arguments))
        else:
            future.set_result(function(*arguments))
        return future

    def close(self) -> None:
        """Let the threads end once the submitted tasks are done. This does not wait for them."""
        self._closed = True
        self._tasks.put(None)

    def do_not_await_at_exit(self) -> None:
        _AWAITED_AT_EXIT.discard(self)

    def _work(self) -> None:
        self._initializer()
        while (task := self._tasks.get()) is not None:
            _complete(*task)
            del task  # An idle thread must not keep a task's arrays alive.
        self._tasks.put(None)  # The next thread needs the signal too.


def _complete(future: Future, function: Callable[..., Any], arguments: tuple) -> None:
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)
        del future  # The error's traceback holds this frame, which would make a reference cycle.


_AWAITED_AT_EXIT: WeakSet[ThreadPool] = WeakSet()


@atexit.register
def _await_running_tasks() -> None:
    deadline = time.monotonic() + _EXIT_SECONDS
    for pool in list(_AWAITED_AT_EXIT):
        pool.close()
        for thread in pool.threads:
            thread.join(max(deadline - time.monotonic(), 0.0))
