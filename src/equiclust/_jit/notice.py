"""Saying that kernels are being compiled, so that a slow first call is not taken for the usual speed."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

_listeners: list[Callable[[], None]] = []


@contextmanager
def on_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if any kernel has to be compiled inside the block. The library then says nothing itself."""
    once = cache(announce)
    _listeners.append(once)
    try:
        yield
    finally:
        _listeners.remove(once)


def announce_compilation() -> None:
    for listener in list(_listeners) or [_tell_whoever_watches]:
        listener()


@cache
def _tell_whoever_watches() -> None:
    with suppress(AttributeError, OSError, ValueError):  # Standard error may be missing or closed.
        if sys.stderr.isatty() or _in_notebook():
            print("equiclust is compiling for this machine. Later runs reuse the result.", file=sys.stderr, flush=True)


def _in_notebook() -> bool:
    if (ipython := sys.modules.get("IPython")) is not None and hasattr(ipython.get_ipython(), "kernel"):
        return True
    return (marimo := sys.modules.get("marimo")) is not None and marimo.running_in_notebook()
