"""The compilers that need only Numba's public interface. `dispatchers.TunedCompiler` is the usual one."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, Protocol

import numba
import numpy as np

from equiclust._jit.locations import writable_folder
from equiclust._jit.notice import announce_compilation
from equiclust._jit.stamp import package_stamp

Function = Callable[..., Any]
FastMath = bool | set[str]


class KernelCompiler(Protocol):
    """What the decorators of `_jit` need."""

    lesser: Any

    def outer(self, function: Function, *, fastmath: FastMath = False, nogil: bool = True) -> Function:
        """A kernel that Python may call."""

    def inner(
        self, function: Function, *, fastmath: FastMath = False, allocates: bool = True, inline: bool = False
    ) -> Function:
        """A kernel that only other kernels call. `allocates` and `inline` affect only its speed."""


class PlainCompiler:
    """`numba.njit` with documented options, and Numba's own cache."""

    lesser: Any = min

    def outer(self, function: Function, *, fastmath: FastMath = False, nogil: bool = True) -> Function:
        options = {"fastmath": fastmath, "nogil": nogil, "error_model": "numpy"}
        if self._folder is not None and not function.__closure__:
            with suppress(Exception), _caching_in(self._folder):  # A kernel that cannot be cached still works.
                return numba.njit(function, cache=True, **options)
        return numba.njit(function, **options)

    def inner(
        self, function: Function, *, fastmath: FastMath = False, allocates: bool = True, inline: bool = False
    ) -> Function:
        return numba.njit(function, fastmath=fastmath, error_model="numpy")

    @cached_property
    def _folder(self) -> Path | None:
        """Numba's cache watches only a kernel's own file, so each state of the source gets a folder of its own."""
        if (parent := writable_folder()) is None:
            return None
        current = parent / f"plain-{package_stamp()}"
        for outdated in set(parent.glob("plain-*")) - {current}:
            shutil.rmtree(outdated, ignore_errors=True)
        return current


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """Numba reads this setting when a function is decorated."""
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = before


def announce_plain_compilations() -> None:
    """Give the notice that `dispatchers.Kernel` otherwise gives, if this Numba still reports its events."""
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        from numba.core import event

        class Announcer(event.Listener):
            def on_start(self, compilation: event.Event) -> None:
                with suppress(AttributeError, KeyError, TypeError):
                    if compilation.data["dispatcher"].__module__.startswith("equiclust."):
                        announce_compilation()

            def on_end(self, compilation: event.Event) -> None:
                pass

        event.register("numba:compile", Announcer())


class NoCompiler:
    """Under NUMBA_DISABLE_JIT=1, kernels stay Python functions, for a debugger or for coverage."""

    lesser: Any = min

    def outer(self, function: Function, **_: Any) -> Function:
        @wraps(function)
        def as_python(*arguments: Any, **named: Any) -> Any:
            with np.errstate(all="ignore"):  # Compiled arithmetic overflows silently, and random generators rely on it.
                return function(*map(_as_records, arguments), **{key: _as_records(each) for key, each in named.items()})

        return as_python

    def inner(self, function: Function, **_: Any) -> Function:
        return function


def _as_records(value: Any) -> Any:
    """Kernels read the fields of structured arrays as attributes, which NumPy allows only for record arrays."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_as_records, value))
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(np.recarray)
    if isinstance(value, np.void) and value.dtype.names:
        return value.view((np.record, value.dtype))
    return value
