"""Rows that lie in chunks, on disk or on Dask workers, as a source of blocks."""

import functools
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from equiclust._run import Run
from equiclust.data.chunks import Chunks
from equiclust.data.rows import BLOCK_ROWS, ArrayRows, Block, Rows, even_slices, total

_Result = TypeVar("_Result")

# Input with at most this many rows and values is fetched whole, since the search's sample would be as large.
_FEW_ROWS = 2**15
_FEW_VALUES = 2**20


def narrowed(numbers: np.ndarray) -> np.ndarray:
    """Numbers of classes or clusters in the smallest type that holds them, since one is kept for every row."""
    largest = int(numbers.max(initial=0))
    return numbers.astype(np.min_scalar_type(-largest - 1 if numbers.min(initial=0) < 0 else largest))


def _blocks(
    starts: np.ndarray, names: tuple[str, ...], number: int, points: Any, *beside: np.ndarray
) -> Iterator[Block]:
    """A chunk's blocks. `names` say which of a block's fields the arrays `beside` the points are."""
    for rows in even_slices(points.shape[0], -(-points.shape[0] // BLOCK_ROWS)):
        own = {name: array[rows] for name, array in zip(names, beside, strict=True)}
        classes = own["classes"].astype(np.int32)
        yield Block(int(starts[number]) + rows.start, points[rows], classes, own.get("weights"), own.get("loads"))


class ChunkedRows(Rows):
    """A pass sends its function to the chunks. Labels stay beside the rows."""

    def __init__(self, points: Chunks, classes: Chunks, weights: Chunks | None, loads: Chunks | None) -> None:
        given = {"classes": classes, "weights": weights, "loads": loads}
        beside = {name: chunks for name, chunks in given.items() if chunks is not None}
        self._points, self._beside = points, tuple(beside.values())
        self._length, self.width = len(points), max(points.size / len(points), 1.0)
        self._blocks = functools.partial(_blocks, points.starts, tuple(beside))

    def __len__(self) -> int:
        return self._length

    def map(self, function: Callable[[Block], _Result], run: Run) -> Iterator[_Result]:
        results = self._points.map(lambda *chunk: list(map(function, self._blocks(*chunk))), run, *self._beside)
        return chain.from_iterable(results)

    def total(self, function: Callable[[Block], _Result], run: Run) -> _Result:
        return self.gather(function, lambda results: total(iter(results)), run)

    def gather(
        self, function: Callable[[Block], _Result], join: Callable[[list[_Result]], _Result], run: Run
    ) -> _Result:
        def both(left: list[_Result], right: list[_Result]) -> list[_Result]:
            return [join(left + right)] if left and right else left or right

        def of_chunk(*chunk: Any) -> list[_Result]:
            return functools.reduce(both, ([function(block)] for block in self._blocks(*chunk)), [])

        return self._points.reduce(of_chunk, both, run, *self._beside)[0]

    def map_labelled(
        self, function: Callable[[Block, np.ndarray], _Result], labels: Any, run: Run
    ) -> Iterator[_Result]:
        def of_chunk(*chunk: Any) -> list[_Result]:
            blocks = list(self._blocks(*chunk[:-1]))
            owns = np.split(chunk[-1].astype(np.int32), [block.start - blocks[0].start for block in blocks[1:]])
            return list(map(function, blocks, owns))

        return chain.from_iterable(self._points.map(of_chunk, run, *self._beside, self._points.alike(labels)))

    def label(self, function: Callable[[Block], tuple[np.ndarray, _Result]], run: Run) -> tuple[Any, list[_Result]]:
        def of_chunk(*chunk: Any) -> tuple[np.ndarray, list[_Result]]:
            found = list(map(function, self._blocks(*chunk)))
            labels = np.concatenate([np.zeros(0, np.int32), *(own for own, _ in found)])
            return narrowed(labels), [result for _, result in found]

        labels, results = self._points.derive(of_chunk, run, *self._beside)
        return labels, list(chain.from_iterable(results))

    def exported(self, labels: Any) -> Any:
        return self._points.alike(labels).exported()


class FetchedRows(ArrayRows):
    """A few rows, fetched into memory. Small input takes many passes, each too short to be worth sending out."""

    def __init__(self, points: Chunks, classes: Chunks, weights: Chunks | None, loads: Chunks | None) -> None:
        super().__init__(points[:], *_whole(classes, weights, loads))
        self._source = points

    def exported(self, labels: Any) -> Any:
        return self._source.alike(labels).exported()


def _whole(classes: Chunks, *others: Chunks | None) -> list[Any]:
    return [classes[:].astype(np.int32, copy=False), *(None if chunks is None else chunks[:] for chunks in others)]


def worth_fetching(points: Chunks) -> bool:
    return len(points) <= _FEW_ROWS and points.size <= _FEW_VALUES


def rows_of(points: Any, classes: Chunks, weights: Chunks | None, loads: Chunks | None) -> Rows:
    """Points in memory or in chunks, with what lies beside them."""
    if not isinstance(points, Chunks):
        return ArrayRows(points, *_whole(classes, weights, loads))
    return (FetchedRows if worth_fetching(points) else ChunkedRows)(points, classes, weights, loads)


def per_row(points: Any, function: Callable[[Any], np.ndarray], run: Run) -> Any:
    """A result for every row, from a function of blocks of points. For Dask input it is a lazy Dask array."""

    def of_array(array: Any, run: Run) -> np.ndarray:
        rows = ArrayRows(array, np.broadcast_to(np.int32(0), array.shape[:1]))
        return np.concatenate(list(rows.map(lambda block: function(block.points), run)))

    if not hasattr(points, "lazy"):
        return of_array(points, run)
    first = function(points[:1])
    return points.lazy(
        lambda chunk: of_array(chunk, Run()) if chunk.shape[0] else first[:0], first.dtype, *first.shape[1:]
    )
