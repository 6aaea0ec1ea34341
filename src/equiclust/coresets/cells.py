"""Cutting a sample into tight cells, and keeping one row of each.

The cells start as the paper's (class, anchor, ring). The widest are then split again and again, which spends the budget
where the variance is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equiclust._jit import uint64, vector_kernel
from equiclust.coresets.parameters import DEFAULT_CELLS, CellParameters
from equiclust.coresets.rings import N_RINGS, nearest_anchor, one_from_each
from equiclust.coresets.sample import Sample, anchors_of
from equiclust.coresets.tree import CutTree, Rings
from equiclust.data.rows import take_points
from equiclust.geometry.base import Space


@vector_kernel
def _measure(
    columns: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
) -> None:
    """For some cells, found[cell] = weight × spread, the widest axis, and the mean along it."""
    for cell in cells:
        start, stop = uint64(starts[cell]), uint64(stops[cell])
        weight, spread, widest = np.float32(0), 0.0, -1.0
        for i in range(start, stop):
            weight += weights[i]
        for f in range(uint64(len(columns))):
            first, linear, square = columns[f, start], np.float32(0), np.float32(0)
            for i in range(start, stop):
                offset = columns[f, i] - first
                linear += weights[i] * offset
                square += weights[i] * offset * offset
            variance = max(float(square / weight - (linear / weight) ** 2), 0.0)
            spread += variance
            if variance > widest:
                widest, found[cell, 1], found[cell, 2] = variance, f, first + linear / weight
        found[cell, 0] = weight * np.sqrt(spread)


@vector_kernel
def _split(
    columns: np.ndarray,
    weights: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    cells: np.ndarray,
    found: np.ndarray,
    new: int,
) -> None:
    """Cut some cells at their means, moving the rows in place. The upper halves become cells `new` onwards."""
    misplaced = np.empty(len(order) + 1, np.uint64)
    for cell in cells:
        start, stop, axis, mean = uint64(starts[cell]), uint64(stops[cell]), uint64(found[cell, 1]), found[cell, 2]
        middle = start
        for i in range(start, stop):
            middle += uint64(columns[axis, i] <= mean)
        count = uint64(0)
        if middle in (start, stop):  # rounding put the mean outside the rows
            middle = (start + stop) >> uint64(1)
        else:
            for i in range(start, stop):
                misplaced[count] = i
                count += uint64((columns[axis, i] <= mean) != (i < middle))
        half = count >> uint64(1)
        for f in range(uint64(len(columns))):
            for pair in range(half):
                a, b = misplaced[pair], misplaced[half + pair]
                columns[f, a], columns[f, b] = columns[f, b], columns[f, a]
        for pair in range(half):
            a, b = misplaced[pair], misplaced[half + pair]
            weights[a], weights[b] = weights[b], weights[a]
            order[a], order[b] = order[b], order[a]
        starts[new], stops[new], stops[cell] = middle, stop, middle
        new += 1


@dataclass(frozen=True, eq=False)
class Cells:
    """A sample, its order by class and cell, and where each cell starts in that order.

    Attributes:
        tree: the cuts; None if the rows were so few that each is a cell.
        columns: with a tree, the coordinates that it cuts: axes × rows in order.
    """

    unordered: Sample
    order: np.ndarray
    starts: np.ndarray
    tree: CutTree | None = None
    columns: np.ndarray | None = None

    @cached_property
    def sample(self) -> Sample:
        """In order, so that neighbours in it are neighbours in space."""
        return self.unordered.take(self.order)

    def only_repeat(self) -> bool:
        """Whether the rows of each cell, which must be vectors, are all the same."""
        firsts = np.repeat(self.starts, np.diff(self.starts, append=len(self.order)))
        return not abs(self.sample.points - take_points(self.sample.points, firsts)).max()

    def draw(self, rng: np.random.Generator) -> Sample:
        """One row of each cell, with the cell's weight and loads."""
        drawn = one_from_each(self.unordered.weights[self.order], self.starts, rng)
        return self.unordered.standing_for(self.order[drawn], self.order, self.starts)


def cut_into_cells(
    space: Space,
    sample: Sample,
    k: int,
    size: int,
    rng: np.random.Generator,
    parameters: CellParameters = DEFAULT_CELLS,
) -> Cells:
    """At most `size` cells, or one for each class if there are more. Weights must be positive."""
    pilot = sample.take(np.arange(0, len(sample), len(sample) // parameters.pilot_rows + 1))
    anchors = anchors_of(space, pilot, min(max(k, parameters.fewest_anchors), parameters.most_anchors), rng)
    anchor, cost = nearest_anchor(space, sample.points, anchors)
    rings = Rings(space, anchors, float(np.average(cost, weights=sample.weights)))
    keys = rings.keys(sample.classes, anchor, cost)
    order = np.argsort(keys.astype(np.uint16) if keys.max() < 2**16 else keys, kind="stable")
    if len(sample) <= size:
        return Cells(sample, order, np.arange(len(sample)))
    # With many classes the rings alone would use up the budget. Rings are then merged, and if need be anchors too.
    keys = keys[order]
    by_ring = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    for divisor in (1, N_RINGS, rings.keys_per_class):
        first = by_ring[np.diff(keys[by_ring] // divisor, prepend=-1) > 0]
        if len(first) <= parameters.ring_share * size:
            break
    roots = keys[first] // divisor * divisor

    embedded = space.embed(sample.points, anchors)
    if sample.loads is not None:
        embedded = sample.beside_loads(embedded, np.median(cost) ** (1 / space.power))
    scale = 1 / (max(embedded.max(), -embedded.min()) or 1.0)
    narrowed = np.multiply(embedded, scale, out=np.empty(embedded.shape, np.float32), casting="same_kind")
    columns = np.ascontiguousarray(narrowed.take(order, axis=0).T)
    weights = np.maximum(sample.weights[order] / sample.weights.max(), 1e-20).astype(np.float32)
    starts, cuts = _cut_widest(columns, weights, order, first, max(size, len(first)))
    return Cells(sample, order, np.sort(starts), CutTree(rings, scale, roots, cuts, starts), columns)


def _cut_widest(
    columns: np.ndarray, weights: np.ndarray, order: np.ndarray, first: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the cells that start at `first` until there are `size`, moving the rows in place.

    Returns the `starts` and `cuts` of a `CutTree`.
    """
    starts, stops = np.resize(first, size), np.resize(np.append(first[1:], len(order)), size)
    found, cuts = np.zeros((size, 3)), np.empty((size, 3))
    count, changed = len(first), np.arange(len(first))
    while count < size:
        _measure(columns, weights, starts, stops, changed, found)
        scores = found[:count, 0]
        widest = np.flatnonzero(scores > scores.max() / 2)
        if not len(widest):
            break
        widest = widest[np.argsort(-scores[widest], kind="stable")[: size - count]]
        _split(columns, weights, order, starts, stops, widest, found, count)
        new = count + np.arange(len(widest))
        cuts[new] = found[widest]
        cuts[new, 0] = widest
        changed, count = np.r_[widest, new], count + len(widest)
    return starts[:count], cuts[len(first) : count]
