"""Rows as blocks. Every pass over the data maps blocks to small results, which come back in a fixed order."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy import sparse

from equiclust._run import Run

_Result = TypeVar("_Result")

# The most rows in a block. Sums are added block by block, so each of these numbers affects their rounding.
BLOCK_ROWS = 2**16
# Small input is still cut into up to this many blocks, so that threads can share it.
_FEW_BLOCKS = 8
# Those blocks have at least this many rows.
_SMALL_BLOCK_ROWS = 6000
# Wide rows are more work, so their blocks need only this many values, but never fewer rows than the next number.
_SMALL_BLOCK_VALUES = 2**18
_FEWEST_BLOCK_ROWS = 1000

# Anything that `points[rows]` selects from: an array, a sparse matrix, objects, or row numbers of a distance matrix.
Points = Any
# Calls a function of (points, weights, labels) on every block of rows, and yields its results in order.
Sweep = Callable[[Callable[[Points, np.ndarray, np.ndarray], Any]], Iterator[Any]]


def total(results: Iterator[_Result]) -> _Result:
    """Add up the blocks' results in order; tuples add entry by entry."""
    so_far: Any = next(results)
    for each in results:
        so_far = tuple(a + b for a, b in zip(so_far, each, strict=True)) if isinstance(each, tuple) else so_far + each
    return so_far


def take_points(points: Points, rows: np.ndarray) -> Points:
    """`points[rows]`, by a method that is several times quicker for contiguous narrow rows."""
    plain = isinstance(points, np.ndarray) and points.flags.c_contiguous and rows.dtype.kind != "b"
    return points.take(rows, axis=0) if plain else points[rows]


def even_slices(n_rows: int, count: int) -> list[slice]:
    return [slice(n_rows * at // count, n_rows * (at + 1) // count) for at in range(count)]


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive rows, from row `start` on. `weights` is None when each weighs one unit.

    `loads` is rows × loads, or None: what each row adds to its cluster's totals, apart from its weight.
    """

    start: int
    points: Points
    classes: np.ndarray
    weights: np.ndarray | None
    loads: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.classes)

    @property
    def full_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def cost_weights(self, factors: "Factors | None") -> np.ndarray:
        return self.full_weights if factors is None else self.full_weights * factors.by_class[self.classes]


class Factors(NamedTuple):
    """A factor on the costs of each class, and its weighted mean over all rows. The rules still see plain weights."""

    by_class: np.ndarray
    mean: float


class Rows(ABC):
    """A source of blocks. How it is cut depends on the data alone, never on the thread count."""

    # How many values a row holds, on average.
    width: float
    factors: Factors | None = None

    def with_factors(self, factors: Factors | None) -> Self:
        """The same rows, whose weight in the cost then differs from their weight in the rules."""
        rows = copy(self)
        rows.factors = factors
        return rows

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def map(self, function: Callable[[Block], _Result], run: Run) -> Iterator[_Result]:
        """The function's result for each block, in order."""

    def total(self, function: Callable[[Block], _Result], run: Run) -> _Result:
        """The sum of the results, added up where the rows lie."""
        return total(self.map(function, run))

    def gather(
        self, function: Callable[[Block], _Result], join: Callable[[list[_Result]], _Result], run: Run
    ) -> _Result:
        """The results joined in order, where the rows lie. `join` may be given what it has already joined."""
        return join(list(self.map(function, run)))

    def map_labelled(
        self, function: Callable[[Block, np.ndarray], _Result], labels: Any, run: Run
    ) -> Iterator[_Result]:
        """Like `map`, with each block's labels beside it."""
        return self.map(lambda block: function(block, labels[block.start : block.start + len(block)]), run)

    def label(self, function: Callable[[Block], tuple[np.ndarray, _Result]], run: Run) -> tuple[Any, list[_Result]]:
        """Labels for all rows, from a function that gives a block's labels and a small result."""
        labels, results, start = np.empty(len(self), np.int32), [], 0
        for own, result in self.map(function, run):
            labels[start : start + len(own)] = own
            results.append(result)
            start += len(own)
        return labels, results

    def exported(self, labels: Any) -> Any:
        """Labels as users get them: in the form that the rows came in."""
        return labels

    def sweep(self, labels: Any, run: Run) -> Sweep:
        """The labelled rows with their weights in the cost, as a space reads them to move its centres.

        A row with the label -1 weighs nothing.
        """
        factors = self.factors
        return lambda function: self.map_labelled(
            lambda block, own: function(block.points, *_placed(block.cost_weights(factors), own)), labels, run
        )


def _placed(weights: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights and labels in which the rows that are left out have no weight, and the label 0 in place of -1."""
    if labels.min(initial=0) >= 0:
        return weights, labels
    return np.where(labels >= 0, weights, 0.0), np.maximum(labels, 0)


class ChangedRows(Rows):
    """Other rows, each block of which is changed as it is read."""

    def __init__(self, rows: Rows, change: Callable[[Block], Block]) -> None:
        self._rows, self._change, self.width, self.factors = rows, change, rows.width, rows.factors

    def __len__(self) -> int:
        return len(self._rows)

    def _after_change(self, function: Callable[[Block], _Result]) -> Callable[[Block], _Result]:
        change = self._change
        return lambda block: function(change(block))

    def map(self, function: Callable[[Block], _Result], run: Run) -> Iterator[_Result]:
        return self._rows.map(self._after_change(function), run)

    def gather(
        self, function: Callable[[Block], _Result], join: Callable[[list[_Result]], _Result], run: Run
    ) -> _Result:
        return self._rows.gather(self._after_change(function), join, run)


class ArrayRows(Rows):
    """Rows held in memory. Blocks of an array are views of it."""

    def __init__(
        self, points: Points, classes: np.ndarray, weights: np.ndarray | None = None, loads: np.ndarray | None = None
    ) -> None:
        self.points, self.classes, self.weights, self.loads = points, classes, weights, loads
        n = len(classes)
        self.width = max(points.size / n, 1.0)
        least = int(np.clip(_SMALL_BLOCK_VALUES / self.width, _FEWEST_BLOCK_ROWS, _SMALL_BLOCK_ROWS))
        self._slices = even_slices(n, max(min(n // least, _FEW_BLOCKS), -(-n // BLOCK_ROWS), 1))

    def __len__(self) -> int:
        return len(self.classes)

    def _block(self, rows: slice) -> Block:
        weights = None if self.weights is None else self.weights[rows]
        loads = None if self.loads is None else self.loads[rows]
        return Block(rows.start, self.points[rows], self.classes[rows], weights, loads)

    def map(self, function: Callable[[Block], _Result], run: Run) -> Iterator[_Result]:
        return run.map(lambda rows: function(self._block(rows)), self._slices)

    def map_labelled(
        self, function: Callable[[Block, np.ndarray], _Result], labels: Any, run: Run
    ) -> Iterator[_Result]:
        """Divided rows have a sparse matrix of flows for labels. Each part is then read as a row of its own."""
        if not sparse.issparse(labels):
            return super().map_labelled(function, labels, run)
        rows = np.repeat(np.arange(len(self)), np.diff(labels.indptr))
        parts = Block(0, self.points[rows], self.classes[rows], labels.data)
        return iter([function(parts, labels.indices.astype(np.int32))])

    def total(self, function: Callable[[Block], _Result], run: Run) -> _Result:
        # Handing a small block to a thread takes about as long as its work, so a task has several.
        count = len(self._slices)
        each = max(min(count // run.threads, BLOCK_ROWS * count // len(self)), 1)
        tasks = [self._slices[first : first + each] for first in range(0, count, each)]
        return total(chain.from_iterable(run.map(lambda task: [function(self._block(rows)) for rows in task], tasks)))
