"""An array cut into chunks along its rows. Functions go to the chunks, and only small results come back."""

import functools
import sys
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from equiclust._run import Run

_Result = TypeVar("_Result")


def is_dask(data: Any) -> bool:
    """Whether this is a Dask collection. It never imports Dask."""
    return "dask" in sys.modules and hasattr(data, "__dask_graph__")


def checksum(content: Any) -> int:
    """A checksum of bytes or a contiguous array. It is the same on every worker, whatever is installed there."""
    return zlib.crc32(content)


def digest(chunk: Any) -> tuple:
    """An array's shape and checksums, which show whether its values or their order have changed."""
    arrays = (chunk.data, chunk.indices, chunk.indptr) if sparse.issparse(chunk) else (chunk,)
    return chunk.shape, *(checksum(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data) for array in arrays)


class Chunks(ABC):
    """Rows in consecutive chunks, any of which may be empty.

    A function is given a chunk's number, the chunk, and the same chunk of each of `others`, which must be cut alike. It
    may be run again and in another process, so it must depend on its arguments alone.

    Attributes:
        starts: the first row of each chunk, and then the number of rows.
    """

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        self.starts = np.cumsum([0, *(shape[0] for shape in shapes)])
        self.shape = (int(self.starts[-1]), *max(shapes)[1:])
        self.ndim, self.size = len(self.shape), int(np.prod(self.shape))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """NumPy would otherwise take this for one object, and a kernel would be handed the wrong shape."""
        raise ValueError("This needs the rows in memory, and they are in partitions. Pass X.compute().")

    @abstractmethod
    def map(self, function: Callable[..., _Result], run: Run, *others: Any) -> Iterator[_Result]:
        """The function's result for each chunk, in order."""

    def reduce(
        self, function: Callable[..., _Result], combine: Callable[[_Result, _Result], _Result], run: Run, *others: Any
    ) -> _Result:
        """The results combined in an order that depends on the number of chunks alone."""
        return functools.reduce(combine, self.map(function, run, *others))

    @abstractmethod
    def derive(
        self, function: Callable[..., tuple[np.ndarray, _Result]], run: Run, *others: Any
    ) -> tuple["Chunks", list[_Result]]:
        """A new array that stays beside this one, from a function that gives a chunk of it and a small result."""

    @abstractmethod
    def alike(self, values: Any) -> "Chunks":
        """An array or other chunks with as many rows, cut as these are."""

    def exported(self) -> Any:
        """The array as a caller gets it."""
        return self

    def __getitem__(self, rows: Any) -> Any:
        """Fetch some rows, given as a slice or as positions."""
        wanted = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.asarray(rows)
        order, starts = np.argsort(wanted, kind="stable"), self.starts
        ordered = wanted[order]

        def of_chunk(number: int, chunk: Any) -> Any:
            first, last = np.searchsorted(ordered, starts[number : number + 2])
            return chunk[ordered[first:last] - starts[number]]

        return joined(list(self.map(of_chunk, Run())))[np.argsort(order)]


def joined(chunks: Sequence[Any]) -> Any:
    """Chunks as one array. Empty ones do not affect its type."""
    chunks = [chunk for chunk in chunks if chunk.shape[0]] or chunks[:1]
    return sparse.vstack(chunks, format="csr") if sparse.issparse(chunks[0]) else np.concatenate(chunks)
