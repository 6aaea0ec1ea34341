"""Compiled kernels on disk, in Numba's files. The cache is only a convenience: no fault of it reaches the caller."""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile, NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

from equiclust._jit.clock import WORK_CLOCK
from equiclust._jit.locations import folders, lock_file, try_lock, unlock
from equiclust._jit.stamp import package_stamp

# Longer than any kernel takes to compile. A process that holds a lock for longer is taken to be suspended.
_PATIENCE_SECONDS = 60.0


@cache
def _source_hash(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()


def _key(sig: Any, codegen: Any) -> str:
    """The types of the arguments, the processor, and the settings of Numba's that change the machine code."""
    return f"{list(map(str, sig))} {codegen.magic_tuple()} {numba.config.BOUNDSCHECK} {int(numba.config.OPT)}"


class KernelCache(NullCache):
    """One kernel's compiled versions, which hold for as long as the package's source and `module` stay the same.

    Each is stored with its key and a checksum, since loading the wrong machine code would end the process.
    """

    def __init__(self, name: str, module: ModuleType | None) -> None:
        self._name = f"{name}.{sys.implementation.cache_tag}"
        self._stamp = None
        with suppress(KeyError, TypeError, OSError):  # code that has no source file is not cached
            self._stamp = [package_stamp(), _source_hash(str(vars(module)["__file__"]))]

    @contextmanager
    def claimed(self, *, wait: bool = True) -> Iterator[bool]:
        """Keep other processes from compiling this kernel meanwhile. Yields whether that worked.

        The block loads or compiles the kernel, so neither it nor the wait for the lock counts against a time limit.
        """
        with WORK_CLOCK.paused(), lock_file(self._name) as file:
            held = file is not None and try_lock(file, _PATIENCE_SECONDS if wait else 0.0)
            try:
                yield held
            finally:
                if held and file is not None:
                    unlock(file)

    def _files(self) -> list[IndexDataCacheFile]:
        return [IndexDataCacheFile(str(folder), self._name, self._stamp) for folder in folders() if self._stamp]

    def _stored(self, sig: Any, target_context: Any) -> tuple | None:
        key = _key(sig, target_context.codegen())
        for files in self._files():
            with suppress(Exception):  # unpickling a damaged file can raise anything
                checksum, content = files.load(key)
                if zlib.crc32(content) == checksum:
                    stamp, stored_key, compiled = pickle.loads(content)
                    if (stamp, stored_key) == (self._stamp, key):
                        return compiled
        return None

    def holds(self, sig: Any, target_context: Any) -> bool:
        return self._stored(sig, target_context) is not None

    def load_overload(self, sig: Any, target_context: Any) -> CompileResult | None:
        target_context.refresh()
        compiled = self._stored(sig, target_context)
        return None if compiled is None else CompileResult._rebuild(target_context, *compiled)

    def save_overload(self, sig: Any, cres: CompileResult) -> None:
        if cres.library.has_dynamic_globals:  # addresses that hold in this process alone
            return
        key = _key(sig, cres.codegen)
        content = dumps((self._stamp, key, cres._reduce()))
        entry = key, (zlib.crc32(content), content)
        for folder, files in zip(folders(), self._files(), strict=False):
            with suppress(OSError):  # a full or read-only disk
                folder.mkdir(parents=True, exist_ok=True)
                try:
                    files.save(*entry)
                except Exception:  # a damaged index is started afresh
                    files.flush()
                    files.save(*entry)
                return
