"""The distortion of a summary: Σ weight × cost from each row to the row that stands for it.

Moving every row to its stand-in turns any division of the data into one of the summary with the same counts, and back.
By the triangle inequality, that changes cost^(1/p) by at most distortion^(1/p), whatever the centres are.

For k-means, each kept row also remembers its *offset*: Σ weight × (row − kept row) over the rows that it stands for.
When it moves by δ, their cost changes by weight × ‖δ‖² − 2 δ · offset. So the distortion stays exact however often a
summary is summarised again.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from equiclust.data.rows import Points, take_points
from equiclust.geometry.base import Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Matrix, Named

# The named distances that obey the triangle inequality: those that are the length of a difference, and the others.
_NORMS = {"chebyshev", "cityblock", "euclidean", "mahalanobis", "minkowski", "seuclidean"}
_OTHER_METRICS = {"canberra", "hamming", "haversine", "jaccard", "jensenshannon", "rogerstanimoto", "sokalsneath"}
# Values compared at once, which keeps the copies within the cache.
_AT_ONCE = 2**17
# Terms of either sign cancel in an exact distortion. It is raised by this part of their size, to cover their rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Distortion:
    """What is known of the moves that led from the data to a summary.

    Attributes:
        bound: at least the distortion; None where it is not known.
        earlier: the same for the first moves, whose offsets were not kept. It is 0 if there were none.
        tracked: the exact cost of all later moves, taken as one.
        offsets: kept rows × features, for those later moves. None if there were none.
    """

    bound: float | None = 0.0
    earlier: float | None = 0.0
    tracked: float = 0.0
    offsets: np.ndarray | None = None

    @classmethod
    def at_most(cls, bound: float | None) -> "Distortion":
        """A bound with no offsets. One that overflowed is unknown."""
        bound = float(bound) if bound is not None and np.isfinite(bound) else None
        return cls(bound, bound)

    @classmethod
    def joined(cls, parts: Sequence["Distortion"], lengths: Sequence[int]) -> "Distortion":
        """For summaries of different rows, of these lengths, laid end to end."""
        width, offsets = next((part.offsets.shape[1] for part in parts if part.offsets is not None), None), None
        if width is not None:
            pairs = zip(parts, lengths, strict=True)
            offsets = np.vstack([np.zeros((n, width)) if part.offsets is None else part.offsets for part, n in pairs])
        bound, earlier = _sum_if_known(part.bound for part in parts), _sum_if_known(part.earlier for part in parts)
        return cls(bound, earlier, sum(part.tracked for part in parts), offsets)

    def take(self, rows: np.ndarray | slice) -> "Distortion":
        return self if self.offsets is None else replace(self, offsets=self.offsets[rows])

    def scaled(self, unit: float) -> "Distortion":
        """For weights that are multiplied by `unit`."""
        parts = self.bound, self.earlier, self.tracked, self.offsets
        return Distortion(*(None if part is None else part * unit for part in parts))  # type: ignore[arg-type]

    def then(self, cost: float | None, power: int) -> "Distortion":
        """After more moves, of which only the cost is known."""
        return Distortion.at_most(in_turn(self.bound, cost, power))

    def then_tracked(self, squares: float, crossed: float, offsets: np.ndarray) -> "Distortion":
        """After more moves, from their `tracked_moves`."""
        tracked = max(self.tracked + squares + crossed, 0.0) + _ROUNDING * (self.tracked + squares)
        if not np.isfinite(tracked) or self.earlier is None:
            return Distortion.at_most(None)
        return Distortion(in_turn(self.earlier, tracked, 2), self.earlier, float(tracked), offsets)

    def state(self) -> dict[str, Any] | None:
        """What a file holds beside `bound`."""
        if self.offsets is None:
            return None
        return {"earlier": self.earlier, "tracked": self.tracked, "offsets": self.offsets}

    @classmethod
    def restored(cls, bound: object, state: dict[str, Any] | None, points: Points) -> "Distortion":
        if state is None:
            return cls.at_most(_restored_cost(bound))
        tracked, offsets = _restored_cost(state["tracked"]), np.ascontiguousarray(state["offsets"], np.float64)
        if tracked is None or offsets.ndim != 2 or offsets.shape != points.shape or not np.isfinite(offsets).all():
            raise ValueError("its offsets do not fit its rows")
        return cls(_restored_cost(bound), _restored_cost(state["earlier"]), tracked, offsets)


def trackable(space: Space, points: Points) -> bool:
    """Whether offsets are kept. Those of sparse rows would fill up."""
    return isinstance(space, Euclidean) and space.power == 2 and isinstance(points, np.ndarray)


def tracked_moves(
    points: np.ndarray, weights: np.ndarray, offsets: np.ndarray | None, targets: np.ndarray, cells: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """Move each row, and all that it stands for, to `targets[cell]`.

    Returns Σ weight × ‖row − target‖², Σ 2 (row − target) · offset, and the targets' offsets.
    """
    space, cells, weights = Euclidean(2), cells.astype(np.int32), weights.astype(np.float64, copy=False)
    squares = float(weights @ space.own_costs(points, targets, cells))
    gathered = space.pull(points, targets, cells, weights)[0]
    if offsets is None:
        return squares, 0.0, gathered
    gathered += space.pull(offsets, np.zeros_like(targets), cells, np.ones(len(cells)))[0]
    return squares, 2 * float(np.vdot(points - targets.take(cells, axis=0), offsets)), gathered


def is_metric(space: Space) -> bool:
    """Whether the distances are known to obey the triangle inequality. Those of a function or a matrix are not."""
    if not isinstance(space, Finite):
        return True
    metric = space.metric
    return isinstance(metric, Named) and metric.name in _NORMS | _OTHER_METRICS and metric.options.get("p", 1) >= 1


def measurable(space: Space) -> bool:
    """Whether `moving_costs` prove anything in this space."""
    return is_metric(space) or isinstance(getattr(space, "metric", None), Matrix)


def moving_costs(space: Space, points: Points, stand_ins: Points, cells: np.ndarray) -> np.ndarray:
    """For each row, the cost of its move to `stand_ins[cell]`."""
    metric = space.metric if isinstance(space, Finite) else None
    if isinstance(metric, Named) and metric.name not in _NORMS:
        return Finite(metric, stand_ins, space.power, False).own_costs(points, np.arange(stand_ins.shape[0]), cells)
    width = metric.matrix.shape[1] if isinstance(metric, Matrix) else points.size // max(len(cells), 1)
    costs, step = np.empty(len(cells)), _AT_ONCE // max(width, 1) + 1
    for start in range(0, len(cells), step):
        rows = slice(start, start + step)
        costs[rows] = _paired_costs(space, points[rows], take_points(stand_ins, cells[rows]))
    return costs


def _paired_costs(space: Space, points: Points, others: Points) -> np.ndarray:
    metric = space.metric if isinstance(space, Finite) else None
    if isinstance(metric, Matrix):
        # The most that any centre's distance changes. In a metric that is the pair's distance, and here it needs none.
        changes = np.subtract(metric.matrix[points], metric.matrix[others], dtype=np.float64)
        return np.abs(changes).max(axis=1) ** space.power
    differences = points.astype(np.float64, copy=False) - others
    origin = np.zeros((1, points.shape[1]))
    if metric is None:
        return space.costs(differences, origin)[0]
    origin = sparse.csr_array(origin) if sparse.issparse(differences) else origin
    return metric.between(origin, differences)[0] ** space.power


def _sum_if_known(distortions: Iterable[float | None]) -> float | None:
    listed = list(distortions)
    return None if None in listed else float(sum(filter(None, listed)))


def in_turn(first: float | None, second: float | None, power: int) -> float | None:
    """A bound on the distortion of a summary of a summary, by the triangle inequality."""
    if first is None or second is None:
        return None
    return float((first ** (1 / power) + second ** (1 / power)) ** power) if first and second else first + second


def cost_range(cost: float, distortion: float, power: int) -> tuple[float, float]:
    """The least and the most that the data can cost, where its summary costs this."""
    root, moved = cost ** (1 / power), distortion ** (1 / power)
    return max(root - moved, 0.0) ** power, (root + moved) ** power


def _restored_cost(stored: object) -> float | None:
    if stored is None:
        return None
    if not isinstance(stored, int | float) or not 0 <= stored < np.inf:
        raise ValueError("its distortion is not a number of 0 or more")
    return float(stored)
