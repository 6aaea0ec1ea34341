"""An array in memory as chunks, so that code written for chunks serves it too."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from equiclust._run import Run
from equiclust.data.chunks import Chunks, is_dask, joined
from equiclust.data.rows import even_slices

_Result = TypeVar("_Result")

# A chunk of this length makes the overhead of a call negligible, and its scratch arrays still fit in the CPU's cache.
_CHUNK_ROWS = 2**17


class ArrayChunks(Chunks):
    """The chunks are views of `array`."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self._slices = even_slices(len(array), len(array) // _CHUNK_ROWS + 1)
        super().__init__([array[rows].shape for rows in self._slices])

    def map(self, function: Callable[..., _Result], run: Run, *others: Any) -> Iterator[_Result]:
        def of_chunk(number: int) -> _Result:
            return function(number, *(each.array[self._slices[number]] for each in (self, *others)))

        return run.map(of_chunk, list(range(len(self._slices))))

    def derive(
        self, function: Callable[..., tuple[np.ndarray, _Result]], run: Run, *others: Any
    ) -> tuple[Chunks, list[_Result]]:
        arrays, results = zip(*self.map(function, run, *others), strict=True)
        return ArrayChunks(joined(arrays)), list(results)

    def alike(self, values: Any) -> Chunks:
        values = values.compute() if is_dask(values) else values
        return ArrayChunks(values[:] if isinstance(values, Chunks) else values)

    def __getitem__(self, rows: Any) -> Any:
        return self.array[rows]
