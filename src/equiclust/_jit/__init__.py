"""How kernels are compiled.

Kernels are serial and release the GIL, because Numba's own threading can end the process under user threads or `fork`.
The cache does not see edits to callees in other files, so only a `kernel_over` those files may call them.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba

from equiclust._jit.dispatchers import InnerKernel, Kernel
from equiclust._jit.intrinsics import lesser
from equiclust._jit.notice import on_compilation

__all__ = [
    "brief_kernel",
    "inlined_kernel",
    "inner_kernel",
    "kernel",
    "kernel_over",
    "lesser",
    "on_compilation",
    "record_kernel",
    "uint64",
    "vector_kernel",
]

_Function = Callable[..., Any]

# An index of this type cannot be negative, so Numba leaves out the wrap-around that stops loops from vectorising.
uint64: Any = numba.uint64

# Lets sums and minima vectorise. Infinities keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp", "nnan"}


def _unless_disabled(kind: type, function: _Function, **options: Any) -> _Function:
    """With NUMBA_DISABLE_JIT=1 a kernel stays a Python function, for a debugger."""
    return function if numba.config.DISABLE_JIT else kind(function, **options)


def kernel(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic."""
    return kernel_over()(function)


def vector_kernel(function: _Function) -> _Function:
    """Compile with freedom to reorder sums. Index with `uint64`."""
    return _unless_disabled(Kernel, function, fastmath=_REORDER)


def brief_kernel(function: _Function) -> _Function:
    """A `vector_kernel` of a few microseconds. It keeps the GIL, since handing that over would take longer."""
    return _unless_disabled(Kernel, function, fastmath=_REORDER, nogil=False)


def inner_kernel(function: _Function) -> _Function:
    """A `vector_kernel` that only other kernels call. It gets no machine code of its own, so it compiles faster."""
    return _unless_disabled(InnerKernel, function, fastmath=_REORDER)


def record_kernel(function: _Function) -> _Function:
    """A strict `inner_kernel` that makes no arrays. It counts no references, so a tuple of arrays is cheap to pass."""
    return _unless_disabled(InnerKernel, function, _nrt=False)


def inlined_kernel(function: _Function) -> _Function:
    """A `record_kernel` so short, or so hot, that a call would cost more than its work."""
    return _unless_disabled(InnerKernel, function, _nrt=False, forceinline=True)


def kernel_over(*modules: ModuleType) -> Callable[[_Function], _Function]:
    """A `kernel` that calls those of other modules. It is compiled again when their source changes."""
    return lambda function: _unless_disabled(Kernel, function, callees=modules)
