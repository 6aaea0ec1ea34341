"""Compiling ahead, and listing the kernels for it. Both are given functions that make the calls to prepare for."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.extending import is_jitted

from equiclust._jit import helpers, locations, signatures
from equiclust._jit.choice import COMPILER
from equiclust._jit.compilers import NoCompiler, PlainCompiler
from equiclust._jit.notice import on_compilation


def fill_cache(first_fit: Callable[[], None], other_calls: Callable[[], None]) -> Path:
    """Compile every kernel that the calls need, on all cores. Returns the cache's folder."""
    if (folder := locations.writable_folder()) is None:
        raise OSError(
            f"Cannot write compiled kernels to {locations.folders()[0]}. Set NUMBA_CACHE_DIR to a folder that can be "
            "written, both now and when equiclust runs."
        )
    with on_compilation(lambda: None), warnings.catch_warnings(action="ignore"):
        if _is_tuned():
            _fill_with_helpers(first_fit, other_calls, folder)
        else:
            first_fit()
            other_calls()
    return folder


def _is_tuned() -> bool:
    return not isinstance(COMPILER, PlainCompiler | NoCompiler)


def _fill_with_helpers(first_fit: Callable[[], None], other_calls: Callable[[], None], folder: Path) -> None:
    from equiclust._jit.dispatchers import Kernel

    working = helpers.start(signatures.REST)
    first_fit()
    helpers.compile_listed(signatures.listed(signatures.REST))
    other_calls()
    for helper in working:
        helper.join()
    if any(not each.kernel.is_cached(each.arguments) for each in Kernel.used):
        raise OSError(f"Some compiled kernels could not be written to {folder}. Make room on its disk.")


def write_signatures(first_fit: Callable[[], None], other_calls: Callable[[], None]) -> None:
    """Rewrite `signatures.json` with the kernels that the calls use."""
    if not _is_tuned():
        raise RuntimeError("Only the tuned compiler can list kernels. Install a Numba that `_jit/choice.py` accepts.")
    from equiclust._jit.dispatchers import Kernel

    first_fit()
    first = sorted(Kernel.used, key=lambda used: _code_size(used.kernel))
    other_calls()
    signatures.write({signatures.FIRST: first, signatures.REST: Kernel.used[len(first) :]})


def _code_size(kernel: Any) -> int:
    """The size of a kernel's bytecode and that of its callees, as an estimate of its time to compile."""
    code, names = kernel.py_func.__code__, kernel.py_func.__globals__
    callees = [names[name] for name in code.co_names if is_jitted(names.get(name))]
    return len(code.co_code) + sum(map(_code_size, callees))
