"""Distances between rows: by name, from a function, or from a matrix."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

from equiclust.data.rows import Points
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.words import coded

_ALIASES = {"l1": "cityblock", "manhattan": "cityblock", "l2": "euclidean", "infinity": "chebyshev"}
_SPARSE = {"cityblock", "cosine", "euclidean"}
_NAMES = {
    *_ALIASES,
    *_SPARSE,
    *("braycurtis", "canberra", "chebyshev", "correlation", "dice", "hamming", "haversine", "jaccard", "jensenshannon"),
    *("mahalanobis", "matching", "minkowski", "nan_euclidean", "rogerstanimoto", "russellrao", "seuclidean"),
    *("sokalsneath", "sqeuclidean", "yule"),
}
# In more dimensions, even the nearest of many sites is far from a given point.
_FEW_DIMENSIONS = 3
_BOOLEAN = {"dice", "jaccard", "rogerstanimoto", "russellrao", "sokalsneath", "yule"}


class Metric(ABC):
    # How many distances can be had in about a tenth of a second.
    budget: int = 2**22

    @abstractmethod
    def between(self, sites: Points, points: Points) -> np.ndarray:
        """Sites × points in float64, as a new array."""

    def coordinates(self, points: Points) -> np.ndarray | None:
        """The points in a few dimensions, where straight distances are in the same order and, if short, about equal.

        It is None for a metric that has no such coordinates.
        """
        return None

    def from_straight(self, distances: np.ndarray) -> np.ndarray:
        """The metric's distances for straight ones between `coordinates`. It may overwrite them."""
        return distances


def _checked(distances: np.ndarray, metric: str) -> np.ndarray:
    if distances.size and not (distances.min() >= 0 and distances.max() < np.inf):
        found = distances[~((distances >= 0) & (distances < np.inf))][0]
        raise ValueError(
            f"The metric {metric} gave the distance {found}; distances must be finite and not negative. "
            "Drop the rows for which it is undefined (such as rows of zeros), or choose another metric."
        )
    return distances


def _on_sphere(radians: np.ndarray) -> np.ndarray:
    latitude, longitude = np.asarray(radians, np.float64).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


class Named(Metric):
    """One of scikit-learn's or SciPy's. Those that scale by the data take their scale from `points`, once."""

    def __init__(self, name: str, points: Points, options: dict[str, Any] | None = None) -> None:
        if name not in _NAMES:
            close = difflib.get_close_matches(name.lower(), [*_NAMES, "precomputed"], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(sorted(_NAMES))}."
            raise ValueError(f"There is no metric {name!r}. {hint}")
        self.name, self.options = _ALIASES.get(name, name), dict(options or {})
        if sparse.issparse(points) and self.name not in _SPARSE:
            raise ValueError(
                f"The metric {name!r} needs dense rows. For sparse ones use euclidean, manhattan or cosine."
            )
        if self.name == "seuclidean" and "V" not in self.options:
            variances = np.var(points, axis=0, ddof=len(points) > 1, dtype=np.float64)
            self.options["V"] = np.where(variances > 0, variances, 1.0)
        if self.name == "mahalanobis" and "VI" not in self.options:
            self.options["VI"] = np.linalg.pinv(np.atleast_2d(np.cov(points.T, ddof=int(len(points) > 1))))
        if not sparse.issparse(points):
            self.budget = max(self.budget * 16 // max(points.shape[1], 16), 2**18)

    def coordinates(self, points: Points) -> np.ndarray | None:
        if not isinstance(points, np.ndarray) or points.dtype == object:
            return None
        if self.name == "haversine":
            return _on_sphere(points)
        plain = self.name == "euclidean" and not self.options and 0 < points.shape[1] <= _FEW_DIMENSIONS
        return np.ascontiguousarray(points, np.float64) if plain else None

    def from_straight(self, distances: np.ndarray) -> np.ndarray:
        if self.name == "haversine":
            distances *= 0.5
            np.arcsin(np.minimum(distances, 1, out=distances), out=distances)
            distances *= 2
        return distances

    def between(self, sites: Points, points: Points) -> np.ndarray:
        if self.name == "haversine":
            return self.from_straight(Euclidean(1).costs(_on_sphere(points), _on_sphere(sites)))
        if object in (sites.dtype, points.dtype):
            sites, points = coded(sites, points)
        if self.name in ("cosine", "nan_euclidean") or sparse.issparse(points) or sparse.issparse(sites):
            distances = pairwise_distances(sites.astype(np.float64), points.astype(np.float64), metric=self.name)
        elif self.name in _BOOLEAN:
            distances = cdist(sites != 0, points != 0, self.name)
        else:
            distances = cdist(sites, points, self.name, **self.options)
        return _checked(distances, repr(self.name))


class Function(Metric):
    """The user's function of two rows, which may be any objects."""

    budget = 2**16

    def __init__(self, function: Callable[..., float], options: dict[str, Any] | None = None) -> None:
        self._function, self._options = function, options or {}

    def between(self, sites: Points, points: Points) -> np.ndarray:
        rows = list(points)
        found = [[self._function(row, site, **self._options) for row in rows] for site in sites]
        return _checked(np.array(found, np.float64).reshape(len(found), len(rows)), "function")


class Matrix(Metric):
    """Distances looked up in a rows × sites matrix. Points are its row numbers, and sites its column numbers."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    def between(self, sites: Points, points: Points) -> np.ndarray:
        return np.array(self.matrix[np.ix_(points, sites)].T, np.float64, order="C")
