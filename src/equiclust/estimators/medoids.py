"""Fair clustering in any metric, with centres picked from the rows or from given sites."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.utils import Tags

from equiclust._arguments import require_count
from equiclust._errors import InfeasibleError
from equiclust.coresets.coreset import Coreset
from equiclust.coresets.geometry import Geometry
from equiclust.data.rows import Points
from equiclust.estimators.assigning import at_sites
from equiclust.estimators.base import Beside, FairClusterer
from equiclust.estimators.folds import current_fold
from equiclust.estimators.parameters import CHOSEN_NUMBERS, check_features
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.finite import Finite
from equiclust.geometry.inputs import as_distances, as_points, finite_space, with_centers
from equiclust.geometry.metrics import Named


class FairKMedoids(FairClusterer):
    """k-median, k-means or k-center in any metric, in which every cluster meets the constraints exactly.

    The other parameters and attributes are those of `FairKMeans`; `init` and `fixed_centers` list positions among the
    candidates, or among the rows if there are none.

    Args:
        metric: a name known to scikit-learn or SciPy ("haversine" takes latitude and longitude in radians),
            "precomputed", or a function of two rows, which may then be any objects. In a precomputed matrix, `inf`
            says that a row cannot go to a centre.
        objective: "median" sums distances, and "means" their squares. "center" minimises the greatest distance
            (k-center), and then the sum. `assignment_.objective` is then that radius, and `assignment_.lower_bound`
            holds for any centres.
        metric_params: keyword arguments for the metric, such as `{"p": 3}` for "minkowski".

    Attributes:
        medoid_indices_: the centres, as positions in X or in `candidates`; with "precomputed", as columns of X. After
            a fit on a coreset they count its rows, and `coreset_.indices` leads back to the data.
        cluster_centers_: those rows or candidates; None with "precomputed".

    Examples:
        >>> import equiclust as eq
        >>> model = eq.FairKMedoids(2, metric="manhattan", constraints=eq.Size(min=3), random_state=0)
        >>> sorted(model.fit([[0], [1], [2], [3], [10], [11]]).medoid_indices_.tolist())
        [1, 4]
    """

    _stored_as = "FairKMedoids"

    def __init__(
        self,
        n_clusters: int | str = 8,
        *,
        metric: Any = "euclidean",
        objective: str = "median",
        metric_params: dict[str, Any] | None = None,
        constraints: Any = None,
        allow_empty: bool = False,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        coreset_size: int | None = None,
        time_limit: float | None = None,
        algorithm: str = "auto",
        epsilon: float = 0.1,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        effort: float = 1.0,
        fixed_centers: Any = None,
    ) -> None:
        super().__init__(
            n_clusters,
            constraints=constraints,
            allow_empty=allow_empty,
            init=init,
            n_init=n_init,
            coreset_size=coreset_size,
            time_limit=time_limit,
            algorithm=algorithm,
            epsilon=epsilon,
            n_jobs=n_jobs,
            random_state=random_state,
            verbose=verbose,
            effort=effort,
            fixed_centers=fixed_centers,
        )
        self.metric = metric
        self.objective = objective
        self.metric_params = metric_params

    def _check_features(self, X: Any, points: Points, reset: bool) -> None:
        if points.ndim == 2:
            check_features(self, X, points, reset)

    def _geometry(self) -> Geometry:
        return Geometry.of(self.objective, self.metric, self.metric_params)

    def _points(self, X: Any, reset: bool) -> Points:
        rows = as_distances(X) if self.metric == "precomputed" else as_points(X, self.metric)
        self._check_features(X, rows, reset)
        return rows

    def _fitted_space(self, X: Any) -> tuple[Space, Points, Centers]:
        return with_centers(self._points(X, False), self._medoids, self.objective, self.metric, self._metric_options)

    def _space_of_sites(self, X: Any) -> tuple[Space, Points, Centers]:
        return at_sites(self._points(X, False), self._medoids, self.objective, self.metric, self._metric_options)

    @property
    def _medoids(self) -> Any:
        """The fitted centres as the metric takes them."""
        return self.medoid_indices_ if self.metric == "precomputed" else self.cluster_centers_

    def _given_centers(self, name: str, space: Space, points: Points) -> Centers:
        assert isinstance(space, Finite)
        given = np.asarray(getattr(self, name))
        listed = given.ndim == 1 and given.dtype.kind in "iu"
        if not listed or len(np.intersect1d(given, np.arange(space.n_sites))) < len(given):
            count = f"{self.n_clusters} " if name == "init" else ""
            raise ValueError(f"{name} must list {count}different sites, as numbers from 0 to {space.n_sites - 1}.")
        return given.astype(np.int64)

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        attributes: Any = None,
        candidates: Any = None,
        site_attributes: Any = None,
    ) -> Self:
        """Cluster the rows under the constraints; see `FairKMeans.fit`.

        Args:
            X: rows as the metric takes them, or a `Coreset`. With "precomputed", a square matrix of distances.
            candidates: the sites to pick centres from, given like rows; the rows themselves by default. With
                "precomputed" they are column numbers of X, which then need not be square.
            site_attributes: a data frame or dict with a row for each candidate, and the columns that constraints name
                for sites: capacities, opening costs and groups. Where the centres are rows, `attributes` serves too.
        """
        if (candidates is None or self.metric == "precomputed") and (fold := current_fold(self, X)):
            positions = {"init": self.init, "fixed_centers": self.fixed_centers, "candidates": candidates}
            for name, value in positions.items():
                if np.ndim(value) and np.size(value):
                    fold.refuse_positions(name, "Leave it out")
        fit_rows = partial(self._fit_rows, candidates=candidates, site_attributes=site_attributes)
        return self._fit_any(X, Beside(sensitive_features, sample_weight, attributes), fit_rows)

    def _fit_rows(
        self, X: Any, beside: Beside, coreset: Coreset | None, candidates: Any = None, site_attributes: Any = None
    ) -> None:
        options = self.metric_params if coreset is None else coreset._origin.geometry.options
        space, points = finite_space(X, self.objective, self.metric, candidates, options)
        precomputed = self.metric == "precomputed"
        self._check_features(X, getattr(space.metric, "matrix", points), True)
        require_count("n_clusters", self.n_clusters, *CHOSEN_NUMBERS)
        if candidates is not None and not self._auto and space.n_sites < int(self.n_clusters):
            raise InfeasibleError(
                f"{space.n_sites} candidates are too few for {self.n_clusters} clusters. Use k ≤ {space.n_sites}."
            )
        searched = (space, points) if points.shape[1:] == (0,) else space.tabulated(points)
        centers = self._fit(*searched, beside, coreset, site_attributes)
        sites = space.sites[centers]
        self.medoid_indices_ = sites if precomputed else centers
        self.cluster_centers_ = (
            None if precomputed else sites.toarray() if sparse.issparse(sites) and not callable(self.metric) else sites
        )
        self._metric_options = space.metric.options if isinstance(space.metric, Named) else options

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        tags.input_tags.sparse = self.metric in ("euclidean", "l2", "manhattan", "cityblock", "l1", "cosine")
        tags.input_tags.allow_nan = self.metric == "nan_euclidean"
        return tags
