"""Fair clustering with centres anywhere in Euclidean space."""

from typing import Any, ClassVar

import numpy as np

from equiclust.coresets.coreset import Coreset
from equiclust.coresets.geometry import Geometry
from equiclust.data.rows import Points
from equiclust.estimators.base import Beside, FairClusterer
from equiclust.estimators.parameters import check_features
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import as_vectors


class _FreeCenters(FairClusterer):
    _power: ClassVar[int]

    def _geometry(self) -> Geometry:
        return Geometry.of("means" if self._power == 2 else "median", "euclidean")

    def _points(self, X: Any, reset: bool) -> Points:
        points = as_vectors(X)
        check_features(self, X, points, reset)
        return points

    def _fitted_space(self, X: Any) -> tuple[Space, Points, Centers]:
        return Euclidean(self._power), self._points(X, False), np.ascontiguousarray(self.cluster_centers_, np.float64)

    def _given_centers(self, name: str, space: Space, points: Points) -> Centers:
        given = as_vectors(getattr(self, name), name)
        if given.shape[1] != points.shape[1]:
            raise ValueError(
                f"{name} has shape {given.shape}, but each centre must have X's {points.shape[1]} features."
            )
        return space.centers_at(given, np.arange(given.shape[0]))

    def _fit_rows(self, X: Any, beside: Beside, coreset: Coreset | None) -> None:
        points = self._points(X, True)
        self.cluster_centers_ = self._fit(Euclidean(self._power), points, beside, coreset)


class FairKMeans(_FreeCenters):
    """k-means in which every cluster meets the constraints exactly.

    Args:
        n_clusters: k, or "auto": the fewest clusters that are found to work under a maximum size or total, or a radius;
            with only a least size or total, or with an `OpeningCost`, the number that is cheapest. "most" is the most
            clusters that are found to meet a least size or total.
        constraints: one or a list. None means `Proportional(0.2)` when `fit` is given groups, and otherwise none.
        allow_empty: use at most k clusters, and not exactly k. An empty one is free of lower bounds.
        init: "k-means++" searches with starts and swaps. "random" only descends, from `n_init` sets of random rows; an
            array of centres only descends from those.
        n_init: the number of starts. "auto" is up to 12, and fewer where each is costly.
        coreset_size: the rows that the search works on. By default 3,000, or more for many clusters or classes.
        time_limit: seconds after which the best valid answer so far is returned. Labels then depend on the clock.
        algorithm: "auto", or "guaranteed", which goes on until it has proved the paper's factor; see `guarantee_`.
        epsilon: with "guaranteed", the ε in that factor. With "auto", k-means clusters wide rows on a sketch of
            ⌈k / epsilon⌉ dimensions if that is at most a quarter of theirs; a smaller value turns the sketch off.
        n_jobs: threads; all cores by default. Labels do not depend on it.
        random_state: a seed, for repeatable labels.
        verbose: print progress.
        effort: scales the search's work, from 0.1 for a quick answer to 100. It does not depend on the clock.
        fixed_centers: the first clusters keep these centres, such as depots that exist already.

    Attributes:
        labels_: each row's cluster, or -1 for a row that `LeaveOut` left out.
        cluster_centers_: the clusters' means, unless they are fixed or a `Radius` has moved them.
        inertia_: the weighted sum of squared distances from rows to their own centres.
        assignment_: the labels as an `Assignment`, whose `gap` is the proven distance from the best for these centres.
        guarantee_: with "guaranteed", a proven bound on `inertia_` ÷ the best possible cost. Otherwise None.
        constraints_: the constraints that were applied, as a list.
        n_clusters_: the number of clusters, which "auto" or "most" may have chosen.
        progress_: pairs of the work done so far, in rows placed or moved, and the best cost by then.
        n_iter_: the steps taken on all rows.
        coreset_: after `partial_fit` or a fit on a `Coreset`, the coreset whose rows `labels_` speaks of.
        metadata_: what was passed to `save`, on a model that was loaded.

    Examples:
        >>> import equiclust as eq
        >>> model = eq.FairKMeans(2, constraints=eq.Proportional(0), random_state=0)
        >>> model = model.fit([[0], [1], [9], [10]], sensitive_features=["F", "F", "M", "M"])
        >>> model.assignment_.group_counts.tolist()
        [[1, 1], [1, 1]]
        >>> model.inertia_
        81.0
    """

    _power = 2
    _stored_as = "FairKMeans"


class FairKMedian(_FreeCenters):
    """Euclidean k-median in which every cluster meets the constraints exactly.

    The parameters and attributes are those of `FairKMeans`. The centres are geometric medians, and `inertia_` is the
    weighted sum of plain distances, which outliers sway less.

    Examples:
        >>> import equiclust as eq
        >>> model = eq.FairKMedian(2, constraints=eq.Size(min=3), random_state=0)
        >>> round(model.fit([[0], [1], [2], [3], [10], [11]]).inertia_, 2)
        10.0
    """

    _power = 1
    _stored_as = "FairKMedian"
