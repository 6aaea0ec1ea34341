"""All of the data's rows in tight cells, however many they are."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TypeVar

import numpy as np

from equiclust._run import Run
from equiclust.coresets.cells import Cells, cut_into_cells
from equiclust.coresets.parameters import CellParameters
from equiclust.coresets.rings import thin
from equiclust.data.rows import ArrayRows, Block, Points, Rows
from equiclust.geometry.base import Space

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Located:
    """Some rows, and the cell of each.

    Attributes:
        positions: where they are among all rows.
        coordinates: gives their coordinates in the tree of cuts, as rows × axes.
    """

    points: Points
    weights: np.ndarray
    cells: np.ndarray
    positions: np.ndarray | slice
    coordinates: Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False)
class CellPartition:
    """Cells that each hold rows of one class. Many rows are thinned to make the cuts, and then follow them in a pass.

    Attributes:
        classes: for each class of the rows, its class in the cells.
        thinned: whether the cells' sample lacks some of the rows.
        located: for rows in memory, each block's cells by its first row, so that only one pass has to find them.
    """

    rows: Rows
    classes: np.ndarray
    cells: Cells
    thinned: bool
    parameters: CellParameters
    located: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        space: Space,
        rows: Rows,
        classes: np.ndarray,
        weight: float,
        k: int,
        size: int,
        seed: int,
        run: Run,
        parameters: CellParameters,
    ) -> "CellPartition":
        """At most `size` cells, or one for each class if there are more, for rows of this total weight."""
        most = int(parameters.unthinned_factor * parameters.cut_at_once(size, rows.width))
        sample, thinned = thin(space, rows, classes, weight, k, most, seed, run, parameters), len(rows) > most
        # Rows that were thinned away need a tree to follow, and a tree is made only if there are more rows than cells.
        size = min(size, len(sample) - 1) if thinned else size
        cells = cut_into_cells(space, sample, k, size, np.random.default_rng(seed), parameters)
        return cls(rows, classes, cells, thinned, parameters)

    def __len__(self) -> int:
        return len(self.cells.starts)

    def total(self, function: Callable[[Located], _Result], run: Run) -> _Result:
        """The sum of a function over all rows. There must be a tree."""
        cells, tree, classes = self.cells, self.cells.tree, self.classes
        assert tree is not None and cells.columns is not None
        if not self.thinned:
            numbers = np.repeat(np.arange(len(self)), np.diff(cells.starts, append=len(cells.order)))
            sample, coordinates = cells.sample, partial(np.ascontiguousarray, cells.columns.T, np.float64)
            return function(Located(sample.points, sample.weights, numbers, sample.indices, coordinates))
        located = self.located if isinstance(self.rows, ArrayRows) else None

        def of_block(block: Block) -> _Result:
            coordinates = cache(partial(tree.coordinates, block.points))
            if located is not None and block.start in located:
                numbers = located[block.start].astype(np.int64)
            else:
                numbers = tree.locate(block.points, classes.take(block.classes), coordinates())
                if located is not None:
                    located[block.start] = numbers.astype(np.int32)
            positions = slice(block.start, block.start + len(block))
            return function(Located(block.points, block.full_weights, numbers, positions, coordinates))

        return self.rows.total(of_block, run)
