"""A clock that stands still while kernels are compiled or loaded, so that a first call gets its whole time limit."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class WorkClock:
    """Monotonic seconds, without those in which any thread was inside a pause."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pauses = 0
        # The seconds spent in pauses that have ended, and when the current one began. One tuple is read atomically.
        self._state: tuple[float, float | None] = (0.0, None)

    def now(self) -> float:
        skipped, paused_at = self._state
        return (time.monotonic() if paused_at is None else paused_at) - skipped

    def pause(self) -> None:
        with self._lock:
            self._pauses += 1
            if self._pauses == 1:
                self._state = (self._state[0], time.monotonic())

    def resume(self) -> None:
        with self._lock:
            self._pauses = max(self._pauses - 1, 0)
            if self._pauses == 0:
                self._state = (time.monotonic() - self.now(), None)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.pause()
        try:
            yield
        finally:
            self.resume()

    def restart_after_fork(self) -> None:
        """The threads that had paused the clock do not exist in a child process, and would never resume it."""
        self._lock, self._pauses = threading.Lock(), 0
        self.resume()


WORK_CLOCK = WorkClock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=WORK_CLOCK.restart_after_fork)

# Numba documents its events as experimental. Without them, only `KernelCache` pauses the clock.
with suppress(ImportError, AttributeError, TypeError, ValueError):
    from numba.core import event

    class _PauseWhileCompiling(event.Listener):
        def on_start(self, _: event.Event) -> None:
            WORK_CLOCK.pause()

        def on_end(self, _: event.Event) -> None:
            WORK_CLOCK.resume()

    event.register("numba:compile", _PauseWhileCompiling())
