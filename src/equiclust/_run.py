"""One call's threads, clock and progress messages."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from numbers import Integral, Real
from typing import TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from equiclust._jit import on_compilation

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Cancelled(BaseException):
    """Ends a worker's task after the caller was interrupted."""


class Run:
    """What long computations share. `Run()` is serial, silent and has no deadline; see `running` for the rest."""

    def __init__(self, threads: int = 1, time_limit: float | None = None, verbose: int = 0) -> None:
        self.threads = threads
        self.time_limit = math.inf if time_limit is None else float(time_limit)
        self.verbose = verbose
        self.cancelled = False
        self._began = time.monotonic()
        self._worker = threading.local()
        self._pool = ThreadPoolExecutor(threads, "equiclust", self._mark_worker) if threads > 1 else None

    def _mark_worker(self) -> None:
        self._worker.inside = True

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def remaining(self) -> float:
        return max(self.time_limit - self.elapsed, 0.0)

    def expired(self, fraction: float = 1.0) -> bool:
        """Whether this fraction of the time limit is spent."""
        self.poll()
        return self.elapsed >= fraction * self.time_limit

    def poll(self) -> None:
        """Call between kernels: it ends a worker's task once the caller has been interrupted."""
        if self.cancelled:
            raise Cancelled

    def say(self, message: str) -> None:
        if self.verbose:
            print(f"[equiclust {self.elapsed:6.2f} s] {message}", file=sys.stdout, flush=True)

    def map(self, function: Callable[[_In], _Out], items: Iterable[_In]) -> Iterator[_Out]:
        """Results in the order of the items, so that sums do not depend on the thread count.

        Only a few tasks run ahead of the reader. A task that maps again does so on its own thread.
        """
        if self._pool is None or hasattr(self._worker, "inside") or (isinstance(items, list) and len(items) == 1):
            for item in items:
                self.poll()
                yield function(item)
            return
        waiting: deque[Future[_Out]] = deque()
        for item in items:
            waiting.append(self._pool.submit(function, item))
            if len(waiting) > 4 * self.threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def close(self) -> None:
        self.cancelled = True
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)


@cache
def _native_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _SerialBlas:
    """Keeps BLAS on one thread while any run is open: its sums may otherwise depend on its thread count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limits.enter_context(_native_pools().limit(limits=1, user_api="blas"))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limits.close()


_SERIAL_BLAS = _SerialBlas()
_cores = cache(cpu_count)


@contextmanager
def running(n_jobs: int | None = None, time_limit: float | None = None, verbose: int = 0) -> Iterator[Run]:
    """Open a run. `n_jobs` is None or -1 for all cores, -2 for all but one, and so on."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number other than 0, or None for all cores; got {n_jobs!r}.")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, or None; got {time_limit!r}.")
    wanted = -1 if n_jobs is None else int(n_jobs)
    run = Run(wanted if wanted > 0 else max(_cores() + 1 + wanted, 1), time_limit, verbose)
    with ExitStack() as stack:
        stack.callback(run.close)
        stack.enter_context(_SERIAL_BLAS)
        if verbose:
            stack.enter_context(on_compilation(lambda: run.say("compiling kernels; later runs reuse them")))
        yield run
