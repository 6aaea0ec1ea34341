"""A weighted sample of rows, and D²-sampling from one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from equiclust.data.rows import Points, take_points
from equiclust.geometry.base import Centers, Space


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows that stand for others of their class. `indices` are their positions in the data.

    `loads` is rows × loads, or None: the summed loads of the rows that each stands for, so that totals are exact.
    """

    points: Points
    indices: np.ndarray
    classes: np.ndarray
    weights: np.ndarray
    loads: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, rows: np.ndarray, weights: np.ndarray | None = None) -> "Sample":
        return Sample(
            take_points(self.points, rows),
            self.indices[rows],
            self.classes[rows],
            self.weights[rows] if weights is None else weights,
            None if self.loads is None else self.loads[rows],
        )

    def standing_for(self, drawn: np.ndarray, order: np.ndarray, starts: np.ndarray) -> "Sample":
        """Each `drawn` row with the weight and loads of a run of rows. The runs begin at `starts` in `order`."""
        taken = self.take(drawn, np.add.reduceat(self.weights[order], starts))
        if self.loads is None:
            return taken
        return replace(taken, loads=np.add.reduceat(self.loads.take(order, axis=0), starts))

    def beside_loads(self, coordinates: np.ndarray, spread: float) -> np.ndarray:
        """Some coordinates of the rows, and one more for each load, along which rows lie about `spread` apart.

        Prices tell rows apart by their load for a unit of weight, so rows that stand for each other should share it.
        """
        assert self.loads is not None
        density = load_density(self.loads, self.weights)
        density -= density.mean(axis=0)
        deviation = density.std(axis=0) * density.shape[1] ** 0.5
        return np.column_stack([coordinates, density * (spread / np.where(deviation > 0, deviation, np.inf))])

    @classmethod
    def join(cls, join_sets: Callable[[list[Points]], Points], samples: Sequence["Sample"]) -> "Sample":
        """Samples laid end to end. `join_sets` does that for their points."""
        columns = (
            np.concatenate([getattr(each, name) for each in samples]) for name in ("indices", "classes", "weights")
        )
        joined = cls(join_sets([each.points for each in samples]), *columns)
        loads = [each.loads for each in samples if each.loads is not None]
        return replace(joined, loads=np.concatenate(loads)) if loads else joined

    def state(self) -> dict[str, Any]:
        return {"points": self.points, "indices": self.indices, "classes": self.classes, "weights": self.weights}

    @classmethod
    def restored(cls, state: dict[str, Any], n_classes: int) -> "Sample":
        """Kernels check no bounds, so a file's arrays are checked here."""
        sample = cls(state["points"], state["indices"], state["classes"], state["weights"])
        if {sample.points.shape[:1], sample.indices.shape, sample.classes.shape} != {sample.weights.shape}:
            raise ValueError("its arrays differ in length")
        if not np.isin(sample.classes, np.arange(n_classes)).all():
            raise ValueError("a row is in a class that it does not list")
        if not ((sample.weights > 0) & (sample.weights < np.inf)).all():
            raise ValueError("a weight is not a positive number")
        return sample


def load_density(loads: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows × loads: the load for a unit of weight, which is usually about 1, with extreme values drawn in."""
    return np.arcsinh(loads / weights[:, None])


def join_points(sets: list[Points]) -> Points:
    """Rows from several sources, which are sparse if any source's are."""
    if not any(map(sparse.issparse, sets)):
        return np.concatenate(sets)
    kind = type(next(filter(sparse.issparse, sets)))
    return sparse.vstack([kind(each) for each in sets], format="csr")


def draw(odds: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions drawn with replacement in proportion to `odds`; uniformly if all are zero."""
    running = np.cumsum(odds, dtype=np.float64)
    if not running[-1] > 0:
        return rng.integers(len(odds), size=count)
    return np.minimum(np.searchsorted(running, rng.random(count) * running[-1], "right"), len(odds) - 1)


def spread_out(
    costs_at: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    count: int,
    tries: int,
    rng: np.random.Generator,
    nearest: np.ndarray | None = None,
) -> np.ndarray:
    """Rows for centres, by weighted k-means++: each the best of `tries` draws.

    `costs_at` puts centres on rows. `nearest` is each row's cost at the centres that exist already, if any do.
    """
    chosen, first = draw(weights, count, rng), 0
    if nearest is None:
        nearest, first = costs_at(chosen[:1])[0], 1
    for position in range(first, count):
        drawn = draw(weights * nearest, tries, rng)
        costs = np.minimum(costs_at(drawn), nearest)
        best = (costs @ weights).argmin()
        chosen[position], nearest = drawn[best], costs[best]
    return chosen


def anchors_of(space: Space, sample: Sample, count: int, rng: np.random.Generator) -> Centers:
    """Rough centres, around which the rings are drawn (the paper's bicriteria solution)."""

    def centers_at(rows: np.ndarray) -> Centers:
        return space.centers_at(sample.points[rows], sample.indices[rows])

    return centers_at(
        spread_out(lambda rows: space.costs(sample.points, centers_at(rows)), sample.weights, count, 1, rng)
    )
