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
from numba.core import event

from equiclust._blas import SERIAL_BLAS
from equiclust._jit import on_compilation

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Cancelled(BaseException):
    """Ends a worker's task after the caller was interrupted."""


class OutOfTime(Exception):
    """Ends work that has nothing to show until it is finished."""


class _CompileClock(event.Listener):
    """Adds up the time spent on compiling kernels, which no time limit can shorten."""

    def __init__(self) -> None:
        self._done, self._since, self._depth = 0.0, 0.0, 0

    # Numba compiles under one lock, so these calls never overlap.
    def on_start(self, _: event.Event) -> None:
        if not self._depth:
            self._since = time.monotonic()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        if self._depth == 1:
            self._done += time.monotonic() - self._since
        self._depth = max(self._depth - 1, 0)

    @property
    def seconds(self) -> float:
        return self._done + (time.monotonic() - self._since if self._depth else 0.0)


_COMPILING = _CompileClock()
event.register("numba:compile", _COMPILING)

# A call overruns its limit by at most this fraction of it, plus these seconds.
_PROMISED_FRACTION, _PROMISED_SECONDS = 0.25, 2.0
# Work on first valid labels may use this much of that. The rest is for falling back on greedy labels, and the audit.
_GRACE_FRACTION, _GRACE_SECONDS = 0.05, 0.7


class Run:
    """What long computations share. `Run()` is serial, silent and has no deadline; see `running` for the rest.

    A run has two deadlines. Once it has `expired`, answers are no longer improved. Once it is `overdue`, soon after,
    even the work on a first answer is dropped for the cheapest way to end.
    """

    def __init__(self, threads: int = 1, time_limit: float | None = None, verbose: int = 0) -> None:
        self.threads = threads
        self.time_limit = math.inf if time_limit is None else float(time_limit)
        self.verbose = verbose
        self.cancelled = False
        self._began, self._stage_began = time.monotonic(), 0.0
        self._last_moment = (1 + _GRACE_FRACTION) * self.time_limit + _GRACE_SECONDS - _COMPILING.seconds
        self._worker = threading.local()
        self._pool = ThreadPoolExecutor(threads, "equiclust", self._start_worker) if threads > 1 else None

    def _start_worker(self) -> None:
        self._worker.inside = True
        SERIAL_BLAS.hold_in_worker()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @property
    def remaining(self) -> float:
        return max(self.time_limit - self.elapsed, 0.0)

    def expired(self, fraction: float = 1.0) -> bool:
        """Whether this fraction of the time limit is spent."""
        self.poll()
        return self.elapsed - self._stage_began >= fraction * (self.time_limit - self._stage_began)

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """A stage that has this share of the time that is left. Inside it, `expired` speaks of the stage."""
        outer = self._stage_began, self.time_limit
        self._stage_began, self.time_limit = self.elapsed, self.elapsed + share * self.remaining
        try:
            yield
        finally:
            self._stage_began, self.time_limit = outer

    @property
    def until_overdue(self) -> float:
        """Seconds left before the run is overdue. Time spent on compiling does not count."""
        return max(self._last_moment + _COMPILING.seconds - self.elapsed, 0.0)

    def overdue(self) -> bool:
        self.poll()
        return self.until_overdue == 0

    def can_spare(self, seconds: float) -> bool:
        """Whether work of this length would still let the call end as promised."""
        allowance = (_PROMISED_FRACTION - _GRACE_FRACTION) * self.time_limit + _PROMISED_SECONDS - _GRACE_SECONDS
        return self.elapsed + seconds < self._last_moment + _COMPILING.seconds + allowance

    def check(self, needed: float = 0.0) -> None:
        """Raise `OutOfTime` if the run is overdue, or would be after work that takes `needed` seconds."""
        self.poll()
        if self.until_overdue <= needed:
            raise OutOfTime

    @staticmethod
    def brief(seconds: float) -> "Run":
        """A serial run that is overdue after so many seconds."""
        run = Run(time_limit=seconds)
        run._last_moment = seconds - _COMPILING.seconds
        return run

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
        stack.enter_context(SERIAL_BLAS.held())
        if verbose:
            stack.enter_context(on_compilation(lambda: run.say("compiling kernels; later runs reuse them")))
        yield run
