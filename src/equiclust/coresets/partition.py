"""All of the data's rows in tight cells, however many they are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from equiclust._run import Run
from equiclust.coresets.cells import Cells, cut_into_cells
from equiclust.coresets.rings import thin
from equiclust.data.rows import Block, Points, Rows
from equiclust.geometry.base import Space

_Result = TypeVar("_Result")


def cut_at_once(size: int, width: float) -> int:
    """How many rows are cut into `size` cells in one go: few enough for the cache, but several for each cell."""
    return max(int(min(2**16, 2**20 // width)), 4 * size)


@dataclass(frozen=True, eq=False)
class Located:
    """Some rows, the cell of each, and their coordinates in the tree of cuts (axes × rows)."""

    points: Points
    weights: np.ndarray
    cells: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Partition:
    """Cells that each hold rows of one class. Many rows are thinned to make the cuts, and then follow them in a pass.

    Attributes:
        classes: for each class of the rows, its class in the cells.
        thinned: whether the cells' sample lacks some of the rows.
    """

    rows: Rows
    classes: np.ndarray
    cells: Cells
    thinned: bool

    @classmethod
    def of(
        cls, space: Space, rows: Rows, classes: np.ndarray, weight: float, k: int, size: int, seed: int, run: Run
    ) -> "Partition":
        """At most `size` cells, or one for each class if there are more, for rows of this total weight."""
        most = 2 * cut_at_once(size, rows.width)
        sample, thinned = thin(space, rows, classes, weight, k, most, seed, run), len(rows) > most
        # Rows that were thinned away need a tree to follow, which only fewer cells than rows have.
        size = min(size, len(sample) - 1) if thinned else size
        return cls(rows, classes, cut_into_cells(space, sample, k, size, np.random.default_rng(seed)), thinned)

    def __len__(self) -> int:
        return len(self.cells.starts)

    def total(self, function: Callable[[Located], _Result], run: Run) -> _Result:
        """The sum of a function over all rows. There must be a tree."""
        cells, tree, classes = self.cells, self.cells.tree, self.classes
        assert tree is not None and cells.columns is not None
        if not self.thinned:
            numbers = np.repeat(np.arange(len(self)), np.diff(cells.starts, append=len(cells.order)))
            return function(Located(cells.sample.points, cells.sample.weights, numbers, cells.columns))

        def of_block(block: Block) -> _Result:
            return function(
                Located(block.points, block.full_weights, *tree.locate(block.points, classes[block.classes]))
            )

        return self.rows.total(of_block, run)
