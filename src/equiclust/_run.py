"""One call's threads, clock and progress messages."""

import math
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from numbers import Integral, Real
from typing import NamedTuple, TypeVar

from equiclust._blas import SERIAL_BLAS
from equiclust._jit import on_compilation
from equiclust._jit.clock import WORK_CLOCK
from equiclust._threads import ThreadPool, usable_cores

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Cancelled(BaseException):
    """Ends a worker's task after the caller was interrupted."""


class OutOfTime(Exception):
    """Ends work that has nothing to show until it is finished."""


class _Overrun(NamedTuple):
    """An allowance beyond a time limit."""

    share: float  # This part grows with the limit, as the steps of larger jobs take longer.
    seconds: float  # This part covers the fixed cost of finishing under a very short limit.

    def end(self, time_limit: float) -> float:
        return (1 + self.share) * time_limit + self.seconds


# The manual promises that a call ends within this allowance.
_PROMISED = _Overrun(share=0.25, seconds=2.0)
# The search for first valid labels may use this part of it. The rest is left for greedy labels and the audit.
_GRACE = _Overrun(share=0.05, seconds=0.7)

# A verbose run reports on the stage under way after this long a silence.
QUIET_SECONDS = 2.0


class Run:
    """What long computations share. `Run()` is serial, silent and has no deadline; see `running` for the rest.

    A run has two deadlines. Once it has `expired`, answers are no longer improved. Once it is `overdue`, soon after,
    even the work on a first answer is dropped for the cheapest way to end. The run's clock does not count the time
    spent on compiling and loading kernels.
    """

    def __init__(self, threads: int = 1, time_limit: float | None = None, verbose: int = 0) -> None:
        self.threads = threads
        self.time_limit = math.inf if time_limit is None else float(time_limit)
        self.verbose = verbose
        self.cancelled = False
        self._last_said = 0.0
        self._began, self._stage_began = WORK_CLOCK.now(), 0.0
        self._overdue_at, self._promised_end = _GRACE.end(self.time_limit), _PROMISED.end(self.time_limit)
        self._worker = threading.local()
        self._pool = ThreadPool(threads, "equiclust", self._start_worker) if threads > 1 else None

    def _start_worker(self) -> None:
        self._worker.inside = True
        SERIAL_BLAS.hold_in_worker()

    @property
    def elapsed(self) -> float:
        return WORK_CLOCK.now() - self._began

    @property
    def remaining(self) -> float:
        return max(self.time_limit - self.elapsed, 0.0)

    def expired(self, fraction: float = 1.0) -> bool:
        """Whether this fraction of the time limit is spent."""
        self.poll()
        return self.elapsed - self._stage_began >= fraction * (self.time_limit - self._stage_began)

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Give the block this share of the remaining time. Inside it, `expired` refers to the block's own limit."""
        outer = self._stage_began, self.time_limit
        self._stage_began, self.time_limit = self.elapsed, self.elapsed + share * self.remaining
        try:
            yield
        finally:
            self._stage_began, self.time_limit = outer

    @property
    def until_overdue(self) -> float:
        """Seconds left before the run is overdue."""
        return max(self._overdue_at - self.elapsed, 0.0)

    def overdue(self) -> bool:
        self.poll()
        return self.until_overdue == 0

    def can_spare(self, seconds: float) -> bool:
        """Whether work of this length would still let the call end as promised."""
        return self.elapsed + seconds < self._promised_end

    def check(self, needed: float = 0.0) -> None:
        """Raise `OutOfTime` if the run is overdue, or would be after work that takes `needed` seconds."""
        self.poll()
        if self.until_overdue <= needed:
            raise OutOfTime

    @staticmethod
    def brief(seconds: float) -> "Run":
        """A serial run that is overdue after `seconds`, with no grace period."""
        run = Run(time_limit=seconds)
        run._promised_end -= run._overdue_at - seconds
        run._overdue_at = seconds
        return run

    def poll(self) -> None:
        """Call between kernels: it ends a worker's task once the caller has been interrupted."""
        if self.cancelled:
            raise Cancelled

    def say(self, message: str) -> None:
        if self.verbose:
            self._last_said = self.elapsed
            print(f"[equiclust {self.elapsed:6.2f} s] {message}", file=sys.stdout, flush=True)

    def progress(self, message: str) -> None:
        """Say how far a long stage has come, if nothing else has been said for a while."""
        if self.verbose and self.elapsed - self._last_said >= QUIET_SECONDS:
            self.say(message)

    def map(self, function: Callable[[_In], _Out], items: Iterable[_In]) -> Iterator[_Out]:
        """Results in the order of the items, so that sums do not depend on the thread count.

        Only a few tasks run ahead of the reader. A task that maps again does so on its own thread.
        """
        if self._pool is None or hasattr(self._worker, "inside") or (isinstance(items, list) and len(items) == 1):
            for item in items:
                yield self._call(function, item)
            return
        waiting: deque[Future[_Out]] = deque()
        for item in items:
            waiting.append(self._pool.submit(self._call, function, item))
            if len(waiting) > 4 * self.threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()

    def _call(self, function: Callable[[_In], _Out], item: _In) -> _Out:
        self.poll()
        return function(item)

    def close(self) -> None:
        self.cancelled = True
        if self._pool is not None:
            self._pool.close()


@contextmanager
def running(n_jobs: int | None = None, time_limit: float | None = None, verbose: int = 0) -> Iterator[Run]:
    """Open a run. `n_jobs` is None or -1 for all usable cores, -2 for all but one, and so on."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number other than 0, or None for all cores; got {n_jobs!r}.")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, or None; got {time_limit!r}.")
    wanted = -1 if n_jobs is None else int(n_jobs)
    run = Run(wanted if wanted > 0 else max(usable_cores() + 1 + wanted, 1), time_limit, verbose)
    with ExitStack() as stack:
        stack.callback(run.close)
        stack.enter_context(SERIAL_BLAS.held())
        if verbose:
            stack.enter_context(on_compilation(lambda: run.say("compiling kernels; later runs reuse them")))
        yield run
