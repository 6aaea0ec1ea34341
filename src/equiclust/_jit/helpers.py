"""Processes that fill the cache side by side. Numba compiles one function at a time, so threads would not help.

Helpers work from the end of a list of kernels while the caller compiles what it needs next, and each leaves alone what
another has claimed. Nothing depends on them: the caller compiles whatever it does not find in the cache.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from equiclust._jit import signatures
from equiclust._jit.locations import lock_file, try_lock
from equiclust._jit.signatures import Specialisation
from equiclust._threads import usable_cores

# More helpers would not speed up a first call, which must wait for its largest kernel. Each takes about 300 MB.
_MOST_FOR_FIRST_CALL = 3
# With more helpers than this, each would spend as long on starting as on compiling.
_MOST = 7

_COMMAND = """
import sys
sys.path[:] = sys.argv[2:]
from equiclust._jit.helpers import work
work(sys.argv[1])
"""


def help_first_call(wanted: Specialisation) -> None:
    """Called when the cache seems empty. If a small fit needs this kernel, start compiling that fit's other ones."""
    with suppress(OSError):
        if any(entry[:2] == [wanted.module, wanted.name] for entry in signatures.listed(signatures.FIRST)):
            start(signatures.FIRST, _MOST_FOR_FIRST_CALL)


def start(section: str, most: int = _MOST) -> list[threading.Thread]:
    """Start a helper for each spare core, unless some are at work already. Each thread ends when its helper does."""
    count = min(usable_cores() - 1, numba.config.NUMBA_NUM_THREADS - 1, most)
    # In a frozen or embedded program, `sys.executable` would start that program again.
    if count < 1 or getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return []
    threads = []
    with suppress(OSError, RuntimeError), lock_file(f"helpers-{section}") as lock:
        if lock is not None and try_lock(lock):
            for _ in range(count):
                threads.append(_watched(_launch(section, lock.fileno())))
    return threads


def _launch(section: str, lock: int) -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _COMMAND, section, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[lock],
        env=os.environ | {"NUMBA_CACHE_DIR": str(numba.config.CACHE_DIR), "OPENBLAS_NUM_THREADS": "1"},
    )


def _watched(helper: subprocess.Popen) -> threading.Thread:
    def wait() -> None:
        helper.wait()
        helper.communicate()  # This closes the pipe.

    thread = threading.Thread(target=wait, name="equiclust-helper", daemon=True)
    thread.start()
    return thread


def compile_listed(entries: Iterable[list[Any]]) -> None:
    """Fill the cache with those kernels that no other process is compiling."""
    for entry in entries:
        with suppress(Exception):  # The entry may be out of date.
            wanted = Specialisation.of(entry)
            wanted.kernel.compile_if_unclaimed(wanted.arguments)


def work(section: str) -> None:
    """The main function of a helper process."""
    threading.Thread(target=_end_with_caller, daemon=True).start()
    compile_listed(reversed(signatures.listed(section)))
    os._exit(0)


def _end_with_caller() -> None:
    """The pipe closes when the caller ends, however that happens."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
