"""Where compiled kernels are kept, and the locks that let processes share that place."""

import os
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

import numba

if sys.platform != "win32":
    import fcntl

PACKAGE = Path(__file__).parents[1]
_POLL_SECONDS = 0.02


def _user_cache_folder() -> str:
    if sys.platform == "win32":
        return os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/AppData/Local")
    if sys.platform == "darwin":
        return os.path.expanduser("~/Library/Caches")
    return os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")


def folders() -> list[Path]:
    """Where kernels are looked for. A read-only folder is still read, as in a container image that was built ahead."""
    own = f"equiclust-{zlib.crc32(os.fsencode(PACKAGE)):08x}"
    if chosen := getattr(numba.config, "CACHE_DIR", None):
        return [Path(chosen, own)]
    return [PACKAGE / "__pycache__" / "kernels", Path(_user_cache_folder(), "numba", own)]


@contextmanager
def lock_file(name: str) -> Iterator[IO[bytes] | None]:
    """An empty file in the first folder that can be written, or None if there is none."""
    with ExitStack() as stack:
        file = None
        for folder in folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(open(folder / f"{name}.lock", "ab"))
                break
        yield file


def writable_folder() -> Path | None:
    """The folder that new kernels are written to, or None if no folder can be written."""
    with lock_file("writable") as file:
        return None if file is None else Path(file.name).parent


def try_lock(file: IO[bytes], seconds: float = 0.0) -> bool:
    """Take the lock if it becomes free within that time. The system releases it if its holder is killed."""
    deadline = time.monotonic() + seconds
    while sys.platform != "win32":
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if time.monotonic() >= deadline:
                break
            time.sleep(_POLL_SECONDS)
        except OSError:  # The file system has no locks.
            break
    return False


def unlock(file: IO[bytes]) -> None:
    """Closing the file is not enough: a process that was forked meanwhile would keep it locked."""
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_UN)
