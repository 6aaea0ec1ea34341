"""The objective and metric that a coreset is built for."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.coresets.sample import join_points
from equiclust.data.chunks import Chunks, is_dask
from equiclust.data.rows import Points
from equiclust.geometry.base import Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.geometry.inputs import as_distances, as_metric, as_points, as_vectors, finite_space, power_of
from equiclust.geometry.metrics import _ALIASES, Matrix, Named

# Of rows that are not in memory, about so many are fetched to pick anchors from.
_SITES = 4096


@dataclass(frozen=True, eq=False)
class Geometry:
    """`options` are the metric's keyword arguments."""

    objective: str
    metric: Any
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, objective: str, metric: Any, options: dict[str, Any] | None = None) -> "Geometry":
        power_of(objective)
        if objective == "center":
            raise ValueError(
                "A coreset or a stream keeps sums of distances, and objective='center' needs every row. "
                "Fit the rows themselves, or use objective='median'."
            )
        if options and metric in ("euclidean", "l2", "precomputed"):
            raise ValueError(f"The metric {metric!r} takes no metric_params. Leave them out, or choose another metric.")
        return cls(objective, _ALIASES.get(metric, metric) if isinstance(metric, str) else metric, dict(options or {}))

    def __str__(self) -> str:
        options = f", metric_params={self.options!r:.60}" if self.options else ""
        return f"objective={self.objective!r}, metric={self.metric!r}{options}"

    def matches(self, other: "Geometry") -> bool:
        return (
            (self.objective, self.metric) == (other.objective, other.metric)
            and self.options.keys() == other.options.keys()
            and all(np.array_equal(value, other.options[name]) for name, value in self.options.items())
        )

    def read(self, X: Any) -> tuple[Space, Points]:
        """The space of a user's rows, and the rows as it takes them."""
        if getattr(X, "shape", ())[1:] == (0,):
            raise ValueError("X has no columns, so there is nothing to summarise. Fit the rows themselves.")
        if self.metric == "precomputed" and np.isinf(as_distances(X)).any():
            raise ValueError("A coreset cannot keep the pairs that inf forbids. Fit the whole matrix.")
        if self.metric == "euclidean":
            return Euclidean(power_of(self.objective)), as_vectors(X)
        sites = None
        if isinstance(self.metric, str) and self.metric != "precomputed" and (is_dask(X) or isinstance(X, Chunks)):
            # Anchors are picked among sites, which must be in memory.
            X = as_points(X, self.metric)
            step = max(len(X) // _SITES, 1)
            sites = join_points(list(X.map(lambda _, chunk: chunk[::step].copy(), Run())))
        return finite_space(X, self.objective, self.metric, sites, self.options)

    def settled(self, space: Space) -> "Geometry":
        """With the scale that a metric such as "mahalanobis" took from the data."""
        metric = getattr(space, "metric", None)
        return replace(self, options=metric.options) if isinstance(metric, Named) else self

    def around(self, points: Points) -> tuple[Space, Points]:
        """Like `read`, for rows that were checked before."""
        power = power_of(self.objective)
        if self.metric == "euclidean":
            return Euclidean(power), points
        if self.metric == "precomputed":
            rows = np.arange(len(points))
            return Finite(Matrix(points), rows, power, True), rows
        return Finite(as_metric(self.metric, points, self.options), points, power, True), points

    def kept(self, space: Space, points: Points) -> Points:
        """Some of a space's points in a form that stands without the data: for a matrix, their own square of it."""
        metric = getattr(space, "metric", None)
        return np.asarray(metric.matrix[np.ix_(points, points)]) if isinstance(metric, Matrix) else points


def feature_names(X: Any) -> tuple[str, ...] | None:
    names = tuple(getattr(X, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


def require_same_features(
    shape: tuple[int, ...], names: Any, known_shape: tuple[int, ...], known_names: Any, what: str, known: str
) -> None:
    """The shapes are those of one row."""
    if shape != known_shape:
        widths = [f"{each[0]} features" if each else "rows that are objects" for each in (shape, known_shape)]
        raise ValueError(f"{what} has {widths[0]}, but {known} has {widths[1]}. Give both the same columns.")
    if names is not None and known_names is not None and names != known_names:
        at = next(at for at, name in enumerate(names) if name != known_names[at])
        raise ValueError(
            f"Column {at} of {what} is {names[at]!r}, but in {known} it is {known_names[at]!r}. "
            "Give both the same columns in the same order."
        )
