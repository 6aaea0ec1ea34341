"""Keeps BLAS on one thread during a call: its sums may otherwise depend on its thread count.

Some builds of BLAS have one limit for the whole process, and others have one for each thread. threadpoolctl lets only
the thread that set a process's limit lift it, and silently ignores the others. Calls can overlap on several threads and
end in any order, so a thread of its own holds the process's limit, and each caller also holds its own.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from equiclust._threads import ThreadPool


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _limit() -> Any:
    return _libraries().limit(limits=1)


class _SerialBlas:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._calls = 0
        self._release = ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the limit for one call, which may overlap with others."""
        with ExitStack() as stack:
            with self._lock:
                self._calls += 1
                stack.callback(self._end_call)
                if self._calls == 1:
                    self._hold_for_process()
            stack.enter_context(_limit())
            yield

    def hold_in_worker(self) -> None:
        """Set the limit on a worker thread, unless its call has ended: nothing would lift the limit then."""
        with self._lock:
            if self._calls:
                _limit()

    def _hold_for_process(self) -> None:
        keeper, limits = ThreadPool(1, "equiclust-blas"), ExitStack()
        self._release.callback(keeper.close)
        self._release.callback(lambda: keeper.submit(limits.close).result())
        keeper.submit(lambda: limits.enter_context(_limit())).result()

    def _end_call(self) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0:
                self._release.close()


SERIAL_BLAS = _SerialBlas()
