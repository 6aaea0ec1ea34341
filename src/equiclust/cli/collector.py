"""Keeping Python's garbage collector away from the libraries' objects, which last as long as the process does.

The collector would walk those many objects again and again while they load, and several times more at exit. That is a
large part of a short run.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def sparing_libraries() -> Iterator[None]:
    """For the whole of a process. Nothing is collected until `libraries_loaded`, nor after the block."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()


def libraries_loaded() -> None:
    """Collect garbage from now on, among new objects only. Outside `sparing_libraries` this does nothing."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
