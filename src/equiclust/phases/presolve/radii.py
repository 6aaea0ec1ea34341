"""What the searches for the least radius share: distances of items, and bisection among the radii that can occur."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from equiclust._parameters import Parameters
from equiclust._run import Run
from equiclust.data.rows import take_points
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items
from equiclust.phases.presolve.reach import BLOCK_CELLS

# The most distances in one table.
_TABLE_CELLS = 2**23
# Distances that agree to this fraction are one distance, rounded in two ways.
SAME_DISTANCE = 1e-9


@dataclass(frozen=True)
class BisectionParameters(Parameters):
    """When a bisection for the least radius ends."""

    few_radii: int = 8  # This few radii are all worth trying, however near to each other they are.
    most_halvings: int = 48  # Without a limit, halving would never reach a radius of 0.


_DEFAULT_BISECTION = BisectionParameters()


def table_cells(items: Items) -> int:
    """The most distances in one table. A slow metric gets fewer."""
    space = items.problem.space
    return min(_TABLE_CELLS, 4 * space.metric.budget) if isinstance(space, Finite) else _TABLE_CELLS


def distances(items: Items, sites: Centers, chosen: np.ndarray) -> np.ndarray:
    """Sites × some items: the distance to the item's farthest row. The space's power must be 1."""
    space, points = items.problem.space, items.rows.points
    if not items.merged:
        return space.costs(points, sites, chosen)
    members = items.members[chosen]
    return np.maximum.reduceat(space.costs(points, sites, members.indices.astype(np.int64)), members.indptr[:-1], 1)


def nearest(items: Items, centers: Centers, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each item's nearest centre, and its distance from that."""
    step = max(BLOCK_CELLS // len(centers), 1)

    def of_block(start: int) -> tuple[np.ndarray, np.ndarray]:
        table = distances(items, centers, np.arange(start, min(start + step, len(items))))
        return table.argmin(axis=0), table.min(axis=0)

    labels, least = zip(*run.map(of_block, list(range(0, len(items), step))), strict=True)
    return np.concatenate(labels), np.concatenate(least)


def farthest(items: Items, chosen: np.ndarray, centers: Centers, count: int) -> np.ndarray:
    """Some items; or if there are more than `count`, those that are farthest from the centres."""
    if len(chosen) <= count:
        return chosen
    return chosen[np.argsort(-distances(items, centers, chosen).min(axis=0), kind="stable")[:count]]


class Remote(NamedTuple):
    """Items, each the farthest from the fixed centres and from the sites of those before it (Gonzalez's order)."""

    items: np.ndarray
    sites: Centers

    @classmethod
    def of(cls, items: Items, count: int, run: Run) -> "Remote":
        """There are fewer than `count` if the items or the time run out."""
        space, everyone, chosen, sites = items.problem.space, np.arange(len(items)), list[int](), list[Centers]()
        least = nearest(items, space.fixed, run)[1] if len(space.fixed) else np.full(len(items), np.inf)
        while len(chosen) < min(count, len(items)) and not (chosen and run.expired()):
            chosen.append(int(least.argmax()))
            row = items.first_rows[chosen[-1:]]
            sites.append(space.centers_at(take_points(items.rows.points, row), row))
            np.minimum(least, distances(items, sites[-1], everyone)[0], out=least)
            least[chosen[-1]] = -1.0
        return cls(np.array(chosen), np.concatenate(sites))


class Radii:
    """The least radius is a distance from a row to a site. Where those are few, bisection tries no other number."""

    def __init__(self, items: Items, parameters: BisectionParameters = _DEFAULT_BISECTION) -> None:
        space, self._values, self._parameters = items.problem.space, None, parameters
        sites = space.fixed if len(space.fixed) == items.n_clusters else np.arange(getattr(space, "n_sites", 0))
        if len(sites) * len(items.rows) <= table_cells(items) // 2:
            self._values = np.unique(distances(items, sites, np.arange(len(items))))

    def above(self, radius: float) -> float:
        """The least radius that may work if this one does not."""
        if self._values is None:
            return radius
        place = np.searchsorted(self._values, radius * (1 + SAME_DISTANCE), side="right")
        return float(self._values[place]) if place < len(self._values) else np.inf

    def within(self, low: float, high: float, fraction: float, tolerance: float) -> float | None:
        """A radius from `low` to just below `high`, about that fraction of the way up. None if none is left to try.

        Among known distances, the `tolerance` does not count once only a few of them are left.
        """
        target, highest = low + fraction * (high - low), high * (1 - tolerance)
        close = low >= highest
        if self._values is None:
            return None if close else min(target, highest)
        left = self._values[slice(*np.searchsorted(self._values, np.array([low, high]) * (1 - SAME_DISTANCE)))]
        if not len(left) or (close and len(left) > self._parameters.few_radii):
            return None
        return float(left[max(int(np.searchsorted(left, target, side="right")) - 1, 0)])

    def bisect(
        self, low: float, high: float, attempt: Callable[[float], float | None], tolerance: float, first: float = 0.5
    ) -> float:
        """Narrow a range, starting at the fraction `first` of it. Returns its low end, below which attempts failed.

        An attempt gives the radius that it reached, or None if it failed.
        """
        for number in range(self._parameters.most_halvings):
            if (radius := self.within(low, high, 0.5 if number else first, tolerance)) is None:
                break
            reached = attempt(radius)
            low, high = (min(self.above(radius), high), high) if reached is None else (low, min(reached, radius))
        return low
