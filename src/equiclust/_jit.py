"""How kernels are compiled.

Kernels are serial and release the GIL, because Numba's own threading can end the process under user threads or `fork`.
The cache does not see edits to callees in other files, so only a `kernel_over` those files may call them.
"""

import inspect
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numba
from numba.core import event

# An index of this type cannot be negative, so Numba leaves out the wrap-around that stops loops from vectorising.
uint64: Any = numba.uint64

# Lets sums and minima vectorise. Infinities keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp", "nnan"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_NO_ENTRY: dict[str, Any] = {"no_cpython_wrapper": True}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= _OPTIONS | {"nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable for the cache
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with strict floating-point arithmetic."""
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with freedom to reorder sums. Index with `uint64`."""
    return _compile(function, fastmath=_REORDER)


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `vector_kernel` that only other kernels call. It needs no entry from Python, which is slow to compile."""
    return numba.njit(fastmath=_REORDER, **_OPTIONS, **_NO_ENTRY)(function)


def kernel_over(*modules: ModuleType) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A kernel that calls those of other modules. Its name in the cache changes with their source."""

    def compile_over(function: Callable[..., Any]) -> Callable[..., Any]:
        with suppress(OSError):  # no source, and so no cache either
            function.__qualname__ += f"_{zlib.crc32(''.join(map(inspect.getsource, modules)).encode()):08x}"
        return kernel(function)

    return compile_over


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._pending = [announce]

    def on_start(self, _: event.Event) -> None:
        if self._pending:
            self._pending.pop()()

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def on_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if any kernel has to be compiled inside the block."""
    with event.install_listener("numba:compile", _FirstCompilation(announce)):
        yield
