"""The coreset as users hold it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from equiclust._arguments import require_count, seed_from
from equiclust._run import running
from equiclust.constraints.groups import ClassTable, Groups, renumber
from equiclust.coresets.classes import united
from equiclust.coresets.distortion import Distortion, cost_range
from equiclust.coresets.error import ErrorEstimate, estimate_error
from equiclust.coresets.geometry import Geometry, feature_names, require_same_features
from equiclust.coresets.lifting import lift, matched, unconstrained
from equiclust.coresets.parameters import Probing
from equiclust.coresets.sample import Sample
from equiclust.coresets.summarise import Summary, Target, reduced
from equiclust.data.together import read_together
from equiclust.geometry.inputs import power_of, with_centers
from equiclust.model.result import Assignment
from equiclust.storage import archive
from equiclust.storage.pickling import PickledAsSaved


@dataclass(frozen=True, eq=False)
class Origin:
    """What is remembered of the data that a sample stands for."""

    geometry: Geometry
    table: ClassTable
    n_rows: int
    feature_names: tuple[str, ...] | None

    def state(self) -> dict[str, Any]:
        return {
            "objective": self.geometry.objective,
            "metric": archive.stored_metric(self.geometry.metric),
            "metric_params": self.geometry.options,
            "group_names": self.table.names,
            "class_groups": self.table.codes,
            "n_rows": self.n_rows,
            "feature_names": self.feature_names,
        }

    @classmethod
    def restored(cls, state: dict[str, Any], metric: Any) -> "Origin":
        metric = archive.restored_metric(state["metric"], metric)
        table = ClassTable(state["group_names"], state["class_groups"])
        if table.codes.ndim != 2 or not np.isin(table.codes, np.arange(-1, len(table.names))).all():
            raise ValueError("a class is in a group that has no name")
        geometry = Geometry.of(state["objective"], metric, state["metric_params"])
        return cls(geometry, table, int(state["n_rows"]), state["feature_names"])


class Coreset(PickledAsSaved):
    """A few weighted rows that have nearly the data's cost under any centres and any constraint on group counts.

    Get one from `build_coreset`, `StreamingCoreset.coreset` or `load`, and pass it to an estimator's `fit`.

    Attributes:
        points: the rows kept. With metric="precomputed", the square matrix of distances among them.
        indices: their positions in the data, ascending.
        weights: what each stands for; integers when the data's weights were whole. Each class keeps its total.
        groups: their groups, which can be passed as `sensitive_features`.
        n_clusters: the largest k that it was built for.
        epsilon: the error that its sample sizes were chosen for, or None if they were chosen by size.
        distortion: Σ weight × cost from each row of the data to the row that stands for it, or a bound on that. For all
            centres and constraints, cost^(1/p) here is within distortion^(1/p) of the data's, where p is 2 for "means"
            and 1 for "median". None where it is not known.
        metadata_: what was passed to `save`, on a coreset that was loaded.

    Examples:
        >>> import equiclust as eq
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(2000, 2))
        >>> coreset = eq.build_coreset(X, 3, size=100, random_state=0)
        >>> len(coreset), int(coreset.weights.sum())
        (100, 2000)
    """

    def __init__(
        self,
        sample: Sample,
        origin: Origin,
        n_clusters: int,
        epsilon: float | None,
        distortion: Distortion | float | None,
    ) -> None:
        present, classes = renumber(sample.classes)
        whole = not (sample.weights % 1).any() and sample.weights.sum() < 2**53
        self._origin = replace(origin, table=ClassTable(origin.table.names, origin.table.codes[present]))
        self.points = sample.points
        self.indices = sample.indices.astype(np.int64)
        self.weights = sample.weights.astype(np.int64 if whole else np.float64)
        self.groups = Groups(classes, self._origin.table)
        self.n_clusters = n_clusters
        self.epsilon = epsilon
        self._moves = distortion if isinstance(distortion, Distortion) else Distortion.at_most(distortion)
        self.distortion = self._moves.bound
        self.metadata_: dict[str, Any] | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows in the data."""
        return self._origin.n_rows

    @property
    def objective(self) -> str:
        return self._origin.geometry.objective

    @property
    def metric(self) -> Any:
        return self._origin.geometry.metric

    @property
    def feature_names(self) -> tuple[str, ...] | None:
        """The data's column names, if it had any."""
        return self._origin.feature_names

    @property
    def _sample(self) -> Sample:
        return Sample(self.points, self.indices, self.groups.classes, self.weights.astype(np.float64))

    @property
    def _summary(self) -> Summary:
        return Summary(self._sample, self._moves)

    @property
    def _sensitive_features(self) -> Groups | None:
        return self.groups if self.groups.names else None

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return (
            f"Coreset({len(self):,} rows for {self.n_rows:,}, {self._origin.table.n_classes:,} classes, "
            f"n_clusters={self.n_clusters}, objective={self.objective!r})"
        )

    def merge(self, *others: "Coreset") -> "Coreset":
        """The coreset of all their data, laid end to end: `indices` count on from one to the next.

        Groups are matched by name. Every row is kept, so no error is added; follow with `reduce` to shrink the result.
        """
        merged = [self, *others]
        for number, other in enumerate(others, 2):
            self._require_mergeable(other, f"coreset {number}")
        table, classes = united([each._origin.table for each in merged])
        starts = np.cumsum([0, *(each.n_rows for each in merged)])
        parts = [
            each._summary.changed(indices=each.indices + start, classes=own[each.groups.classes])
            for each, start, own in zip(merged, starts[:-1], classes, strict=True)
        ]
        names = next((each.feature_names for each in merged if each.feature_names), None)
        origin = Origin(self._origin.geometry, table, int(starts[-1]), names)
        errors = [math.inf if each.epsilon is None else each.epsilon for each in merged]
        epsilon = None if math.inf in errors else max(errors)
        joined = Summary.joined(parts)
        return Coreset(joined.sample, origin, min(each.n_clusters for each in merged), epsilon, joined.distortion)

    def _require_mergeable(self, other: Any, name: str) -> None:
        if not isinstance(other, Coreset):
            raise ValueError(f"merge takes coresets, as in first.merge(*rest); got a {type(other).__name__}.")
        if not self._origin.geometry.matches(other._origin.geometry):
            raise ValueError(
                f"The first coreset was built with {self._origin.geometry}, but {name} with {other._origin.geometry}. "
                "Build both with the same."
            )
        if self.metric == "precomputed":
            raise ValueError("Coresets of precomputed matrices cannot be merged: no distances between them are known.")
        shapes = other.points.shape[1:], self.points.shape[1:]
        require_same_features(shapes[0], other.feature_names, shapes[1], self.feature_names, name, "the first")

    def reduce(self, size: int | None = None, *, epsilon: float | None = None, random_state: Any = None) -> "Coreset":
        """A smaller coreset of the same data. `size` and `epsilon` are those of `build_coreset`; errors compound."""
        target = Target.of(self.n_clusters, size, epsilon)
        with running() as run:
            found = reduced(self._origin.geometry, self._summary, target, seed_from(random_state), run, self.n_rows)
        if len(found.sample) == len(self):
            error = self.epsilon
        else:
            error = None if self.epsilon is None or epsilon is None else (1 + self.epsilon) * (1 + epsilon) - 1
        return Coreset(found.sample, self._origin, self.n_clusters, error, found.distortion)

    def cost_range(self, cost: float) -> tuple[float, float]:
        """What `distortion` proves about the data's cost, under centres and counts that have this cost here.

        For a model fitted to the coreset, `cost_range(model.inertia_)[1]` bounds the cost of `lift` before it is run.
        Where the distortion is not known, the range is from 0 to infinity.
        """
        if not 0 <= cost < math.inf:
            raise ValueError(f"cost must be a number of 0 or more, such as a model's inertia_; got {cost!r}.")
        if self.distortion is None:
            return 0.0, math.inf
        return cost_range(float(cost), self.distortion, power_of(self.objective))

    def _require_data(self, X: Any, points: Any) -> None:
        if self.metric != "precomputed":
            shapes = points.shape[1:], self.points.shape[1:]
            require_same_features(shapes[0], feature_names(X), shapes[1], self.feature_names, "X", "the coreset")

    def lift(
        self,
        X: Any,
        centers: Any,
        counts: Any,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        split: bool = False,
        n_jobs: int | None = None,
    ) -> Assignment:
        """Label the data's rows so that each cluster holds exactly what it holds in a solution of the coreset.

        Whatever constraints that solution meets, the labels then meet too. They are the cheapest with these counts.

        Args:
            X: the data, given as to `build_coreset`, in any order.
            centers: one for each cluster, as `assign` takes them.
            counts: clusters × classes, in the order of `groups.membership`, such as `model.assignment_.counts`; or one
                label for each row of the coreset.
            split: let a row's weight be divided, as in `assign`. Rows of different weights need it.
        """
        geometry = self._origin.geometry
        X, sensitive_features, sample_weight = read_together(X, sensitive_features, sample_weight)
        space, points, placed = with_centers(X, centers, geometry.objective, geometry.metric, geometry.options)
        self._require_data(X, points)
        table = self._counts(counts, len(placed))
        with running(n_jobs) as run:
            problem = unconstrained(space, points, len(placed), sensitive_features, sample_weight, split)
            totals = np.bincount(self.groups.classes, self.weights)
            return lift(problem, placed, table, self._origin.table, totals, run)

    def _counts(self, given: Any, k: int) -> np.ndarray:
        """Classes × clusters."""
        counts, n_classes = np.asarray(given), self._origin.table.n_classes
        if counts.shape == (len(self),) and counts.dtype.kind in "iu" and 0 <= counts.min() <= counts.max() < k:
            cells = self.groups.classes.astype(np.int64) * k + counts
            return np.bincount(cells, self.weights, n_classes * k).reshape(n_classes, k)
        if counts.shape != (k, n_classes):
            raise ValueError(
                f"counts must be clusters × classes ({k} × {n_classes}), or a label from 0 to {k - 1} for each of the "
                f"coreset's {len(self):,} rows; got shape {counts.shape}."
            )
        return counts.T

    def estimate_error(
        self,
        X: Any,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        trials: int = 40,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> ErrorEstimate:
        """Compare constrained costs here and on the data, for random and hard centres and count matrices.

        This is an estimate, and no bound: the true worst error is at least what it finds.
        """
        require_count("trials", trials)
        geometry = self._origin.geometry
        X, sensitive_features, sample_weight = read_together(X, sensitive_features, sample_weight)
        space, points = geometry.read(X)
        self._require_data(X, points)
        if points.shape[0] != self.n_rows:
            raise ValueError(f"X has {points.shape[0]:,} rows, but the coreset was built from {self.n_rows:,}.")
        with running(n_jobs) as run:
            problem = unconstrained(space, points, self.n_clusters, sensitive_features, sample_weight, True)
            sample = self._sample
            classes = matched(problem, self._origin.table, np.bincount(sample.classes, sample.weights))
            own = self.indices if self.metric == "precomputed" else self.points
            sample = replace(sample, points=own, classes=classes[sample.classes])
            return estimate_error(problem, sample, int(trials), seed_from(random_state), run, Probing())

    def save(self, path: archive.FilePath, metadata: dict[str, Any] | None = None) -> None:
        """Write a file for `load`, with any JSON `metadata` of yours."""
        archive.write(path, "coreset", self._stored(), metadata)

    def _stored(self) -> dict[str, Any]:
        state = {"n_clusters": self.n_clusters, "epsilon": self.epsilon, "distortion": self.distortion}
        return self._origin.state() | state | {"sample": self._sample.state(), "moves": self._moves.state()}

    @classmethod
    def _restored(cls, state: dict[str, Any], metric: Any) -> "Coreset":
        origin = Origin.restored(state, metric)
        sample = Sample.restored(state["sample"], origin.table.n_classes)
        distortion = Distortion.restored(state.get("distortion"), state.get("moves"), sample.points)
        return cls(sample, origin, state["n_clusters"], state["epsilon"], distortion)
