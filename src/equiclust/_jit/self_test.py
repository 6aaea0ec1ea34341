"""A tiny kernel that uses every feature of the tuned compiler, to find out whether that works with this Numba."""

import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from equiclust._jit.dispatchers import Kernel, TunedCompiler
from equiclust._jit.locations import folders, writable_folder
from equiclust._jit.stamp import package_stamp

# This file holds the stamp for which the test last passed, so that later processes need not repeat it.
_PASSED = f"self-test.{sys.implementation.cache_tag}"

_lesser = TunedCompiler.lesser


class _Pair(NamedTuple):
    values: np.ndarray
    cap: float


def _capped_first(pair: _Pair) -> float:
    return _lesser(pair.values[0], pair.cap)


_capped = TunedCompiler().inner(_capped_first, allocates=False, inline=True)


def _twice_capped(pair: _Pair) -> float:
    return 2 * _capped(pair)


class _UnlistedKernel(Kernel):
    def _prepare(self, sig: Any) -> None:
        """The self-test gives no notice, starts no helpers, and says nothing about whether the cache is empty."""


def require_pass() -> None:
    """Raise an exception, of any type, unless the tuned compiler works."""
    stamp = package_stamp().encode()
    for folder in folders():
        with suppress(OSError):
            if (folder / _PASSED).read_bytes() == stamp:
                return
    # The first kernel is compiled and saved, and the second one loads it.
    for kernel in (_UnlistedKernel(_twice_capped), _UnlistedKernel(_twice_capped)):
        if (found := kernel(_Pair(np.array([5.0]), 3.0))) != 6:
            raise ArithmeticError(f"a test kernel returned {found!r} in place of 6")
    if (writable := writable_folder()) is not None:
        with suppress(OSError):
            (writable / _PASSED).write_bytes(stamp)
