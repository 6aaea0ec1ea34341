"""A weighted sample of rows, and D²-sampling from one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from equiclust.data.rows import Points
from equiclust.geometry.base import Centers, Space


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows that stand for others of their class. `indices` are their positions in the data."""

    points: Points
    indices: np.ndarray
    classes: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, rows: np.ndarray, weights: np.ndarray | None = None) -> "Sample":
        return Sample(
            take_points(self.points, rows),
            self.indices[rows],
            self.classes[rows],
            self.weights[rows] if weights is None else weights,
        )

    @classmethod
    def join(cls, space: Space, parts: list["Sample"]) -> "Sample":
        columns = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("indices", "classes", "weights")
        )
        return cls(space.join([part.points for part in parts]), *columns)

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


def take_points(points: Points, rows: np.ndarray) -> Points:
    """`points[rows]`, by a way that is several times quicker for contiguous narrow rows."""
    plain = isinstance(points, np.ndarray) and points.flags.c_contiguous and rows.dtype.kind != "b"
    return points.take(rows, axis=0) if plain else points[rows]


def join_points(parts: list[Points]) -> Points:
    """Rows from several sources, which are sparse if any source's are."""
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts)
    kind = type(next(filter(sparse.issparse, parts)))
    return sparse.vstack([kind(part) for part in parts], format="csr")


def draw(odds: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions drawn with replacement in proportion to `odds`; uniformly if all are zero."""
    running = np.cumsum(odds, dtype=np.float64)
    if not running[-1] > 0:
        return rng.integers(len(odds), size=count)
    return np.minimum(np.searchsorted(running, rng.random(count) * running[-1], "right"), len(odds) - 1)


def spread_out(
    costs_at: Callable[[np.ndarray], np.ndarray], weights: np.ndarray, count: int, tries: int, rng: np.random.Generator
) -> np.ndarray:
    """Rows for centres, by weighted k-means++: each the best of `tries` draws. `costs_at` puts centres on rows."""
    chosen = draw(weights, count, rng)
    nearest = costs_at(chosen[:1])[0]
    for position in range(1, count):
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
