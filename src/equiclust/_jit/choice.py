"""Choosing the compiler, so that a new release of Numba cannot break the package.

The tuned compiler builds on Numba's private classes. It is used only on versions that were tested with it, and only
after it has passed a self-test on this installation. Plain `njit` serves in every other case.
"""

import logging
import os
import re

import numba

from equiclust._jit.compilers import KernelCompiler, NoCompiler, PlainCompiler, announce_plain_compilations

# The first and last minor versions of Numba on which tests/test_jit.py has passed with the tuned compiler.
OLDEST_TESTED, NEWEST_TESTED = (0, 60), (0, 68)


def is_tested(version: str) -> bool:
    release = re.match(r"(\d+)\.(\d+)", version)
    return release is not None and OLDEST_TESTED <= (int(release[1]), int(release[2])) <= NEWEST_TESTED


def choose() -> KernelCompiler:
    if getattr(numba.config, "DISABLE_JIT", False):
        return NoCompiler()
    if os.environ.get("EQUICLUST_PLAIN_NUMBA", "0") not in ("", "0"):
        return _plain("EQUICLUST_PLAIN_NUMBA is set")
    if not is_tested(numba.__version__):
        return _plain(f"Numba {numba.__version__} has not been tested with this release")
    try:
        from equiclust._jit import dispatchers, self_test

        self_test.require_pass()
    except Exception as error:  # A change to private code can raise anything.
        return _plain(f"Numba's internals are not as expected ({type(error).__name__}: {error})")
    return dispatchers.TunedCompiler()


def _plain(reason: str) -> PlainCompiler:
    logging.getLogger("equiclust").info("Kernels are compiled with plain njit, because %s.", reason)
    announce_plain_compilations()
    return PlainCompiler()


COMPILER = choose()
