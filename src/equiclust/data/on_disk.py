"""Chunks that lie in scratch files. A chunk is mapped into memory only while a function reads it."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from equiclust._run import Run
from equiclust.data.chunks import Chunks

_Result = TypeVar("_Result")

# This script removes a folder once its standard input closes, which happens however the parent process ends. Workers
# may then still be writing, so it tries several times.
_JANITOR = """
import os, shutil, sys, time
sys.stdin.read()
for _ in range(20):
    shutil.rmtree(sys.argv[1], ignore_errors=True)
    if not os.path.exists(sys.argv[1]):
        break
    time.sleep(0.1)
"""


@dataclass(frozen=True)
class Scratch:
    """A folder for chunks. `on_cluster` gives the work to Dask's workers, which must see it under the same path."""

    folder: Path
    on_cluster: bool = False

    def map(self, function: Callable[[Any], _Result], items: Sequence[Any], run: Run) -> Iterator[_Result]:
        if not self.on_cluster:
            return run.map(function, items)
        from equiclust.data.on_dask import spread

        return iter(spread(function, items))

    def new(self) -> "Files":
        """A place for one array."""
        return Files(Path(tempfile.mkdtemp(dir=self.folder)))


@contextmanager
def scratch_in(parent: str | os.PathLike[str] | None, *, on_cluster: bool = False) -> Iterator[Scratch]:
    """A private folder that is removed on any exit: if this process is killed, a watching one removes it."""
    folder = Path(tempfile.mkdtemp(".scratch", ".equiclust-", parent)).absolute()
    command = [sys.executable, "-I", "-S", "-c", _JANITOR, str(folder)]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True):
        try:
            yield Scratch(folder, on_cluster)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@dataclass(frozen=True)
class Files:
    """One array's folder, with a file for each chunk."""

    folder: Path

    def write(self, number: int, chunk: np.ndarray) -> None:
        # A task that is run twice must never leave half a chunk for a reader.
        draft = self.folder / f"{secrets.token_hex(8)}.npy"
        np.save(draft, chunk, allow_pickle=False)
        os.replace(draft, self.folder / f"{number}.npy")

    def read(self, number: int) -> np.ndarray:
        # Copy-on-write, since kernels would be compiled again for read-only arrays.
        return np.asarray(np.load(self.folder / f"{number}.npy", mmap_mode="c"))


class DiskChunks(Chunks):
    """The chunks already written to `files`, which are deleted when this object is."""

    def __init__(self, scratch: Scratch, files: Files, shapes: Sequence[tuple[int, ...]]) -> None:
        super().__init__(shapes)
        self._scratch, self.files = scratch, files
        weakref.finalize(self, shutil.rmtree, files.folder, ignore_errors=True)

    def map(self, function: Callable[..., _Result], run: Run, *others: Any) -> Iterator[_Result]:
        sources = [each.files for each in (self, *others)]
        yield from self._scratch.map(
            lambda number: function(number, *(files.read(number) for files in sources)),
            range(len(self.starts) - 1),
            run,
        )

    def derive(
        self, function: Callable[..., tuple[np.ndarray, _Result]], run: Run, *others: Any
    ) -> tuple["DiskChunks", list[_Result]]:
        files = self._scratch.new()

        def written(number: int, *chunks: np.ndarray) -> tuple[tuple[int, ...], _Result]:
            chunk, result = function(number, *chunks)
            files.write(number, chunk)
            return chunk.shape, result

        shapes, results = zip(*self.map(written, run, *others), strict=True)
        return DiskChunks(self._scratch, files, shapes), list(results)

    def alike(self, values: Any) -> "DiskChunks":
        if isinstance(values, DiskChunks) and np.array_equal(values.starts, self.starts):
            return values
        starts = self.starts
        return self.derive(lambda number, _: (values[starts[number] : starts[number + 1]], None), Run())[0]
