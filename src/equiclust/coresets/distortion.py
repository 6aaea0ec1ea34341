"""The distortion of a summary: Σ weight × cost from each row to the row that stands for it.

Moving every row to its stand-in turns any division of the data into one of the summary with the same counts, and back.
By the triangle inequality, that changes cost^(1/p) by at most distortion^(1/p), whatever the centres are.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from equiclust.coresets.sample import take_points
from equiclust.data.rows import Points
from equiclust.geometry.base import Space
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Matrix, Named

# The named distances that obey the triangle inequality: those that are the length of a difference, and the others.
_NORMS = {"chebyshev", "cityblock", "euclidean", "mahalanobis", "minkowski", "seuclidean"}
_OTHER_METRICS = {"canberra", "hamming", "haversine", "jaccard", "jensenshannon", "rogerstanimoto", "sokalsneath"}
# Values compared at once, which keeps the copies within the cache.
_AT_ONCE = 2**17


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


def side_by_side(distortions: Iterable[float | None]) -> float | None:
    """The distortion of several summaries of different rows. None, for unknown, is contagious."""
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


def restored_distortion(stored: object) -> float | None:
    if stored is None:
        return None
    if not isinstance(stored, int | float) or not 0 <= stored < np.inf:
        raise ValueError("its distortion is not a number of 0 or more")
    return float(stored)
