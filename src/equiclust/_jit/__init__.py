"""How kernels are compiled.

Kernels are serial and release the GIL, because Numba's own threading can end the process under user threads or `fork`.
A kernel may call the kernels and read the constants of any module, since any edit to the package empties the cache.
"""

from collections.abc import Callable
from typing import Any

import numba

from equiclust._jit.choice import COMPILER
from equiclust._jit.notice import on_compilation

__all__ = [
    "brief_kernel",
    "inlined_kernel",
    "inner_kernel",
    "kernel",
    "lesser",
    "on_compilation",
    "record_kernel",
    "uint64",
    "vector_kernel",
]

_Function = Callable[..., Any]

# An index of this type cannot be negative, so Numba leaves out the wrap-around that stops loops from vectorising.
uint64: Any = numba.uint64

# `min` of two floats that are not NaN, for `least[i] = lesser(least[i], value)` in a loop that vectorises.
lesser: Any = COMPILER.lesser

# Lets sums and minima vectorise. Infinities keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp", "nnan"}


def kernel(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic."""
    return COMPILER.outer(function)


def vector_kernel(function: _Function) -> _Function:
    """Compile with freedom to reorder sums. Index with `uint64`."""
    return COMPILER.outer(function, fastmath=_REORDER)


def brief_kernel(function: _Function) -> _Function:
    """A `vector_kernel` of a few microseconds. It keeps the GIL, since handing that over would take longer."""
    return COMPILER.outer(function, fastmath=_REORDER, nogil=False)


def inner_kernel(function: _Function) -> _Function:
    """A `vector_kernel` that only other kernels call. It gets no machine code of its own, so it compiles faster."""
    return COMPILER.inner(function, fastmath=_REORDER)


def record_kernel(function: _Function) -> _Function:
    """A strict `inner_kernel` that makes no arrays. It counts no references, so a tuple of arrays is cheap to pass."""
    return COMPILER.inner(function, allocates=False)


def inlined_kernel(function: _Function) -> _Function:
    """A `record_kernel` so short, or so hot, that a call would cost more than its work."""
    return COMPILER.inner(function, allocates=False, inline=True)
