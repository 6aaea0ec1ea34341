"""The space of anticlustering, in which a cluster costs what its mean differs from the mean of all rows."""

import numpy as np

from equiclust.data.rows import Points
from equiclust.geometry.base import Centers
from equiclust.geometry.euclidean import Euclidean

# A column of squares that varies by less than this part of its mean is constant but for rounding.
_CONSTANT = 1e-9


class BetweenMeans(Euclidean):
    """Dense rows whose weighted mean is the origin. A row costs the squared distance of its centre from there.

    Centres are always means, so the costs add up to the sum of squares between the clusters. They cannot be had for
    one row apart from the others: `costs` gives plain squared distances, which say where rows lie and bound nothing.
    """

    alike = True

    def __init__(self) -> None:
        super().__init__(2)

    def own_costs(self, points: Points, centers: Centers, labels: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", centers, centers)[labels]


def centred(points: np.ndarray, weights: np.ndarray | None, spread: bool) -> np.ndarray:
    """Rows as `BetweenMeans` takes them.

    With `spread`, each feature gains a column of its squared deviations (k-plus), whose means are equal when the
    variances are. That column is scaled to the feature's own variance, so that the two count alike in any unit.
    """
    offsets = np.ascontiguousarray(points - np.average(points, 0, weights), np.float64)
    # The second pass removes what rounding left of a large mean.
    offsets -= np.average(offsets, 0, weights)
    if not spread:
        return offsets
    deviations = np.sqrt(np.average(offsets**2, 0, weights))
    squares = (offsets / np.where(deviations > 0, deviations, 1.0)) ** 2
    squares -= np.average(squares, 0, weights)
    of_squares = np.sqrt(np.average(squares**2, 0, weights))
    return np.hstack([offsets, squares * (deviations / np.where(of_squares > _CONSTANT, of_squares, np.inf))])
