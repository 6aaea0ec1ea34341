"""A drop-in for the class `KMeansConstrained` of the k-means-constrained package."""

import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from equiclust._arguments import require_count, seed_from
from equiclust._errors import InfeasibleError
from equiclust._run import running
from equiclust.constraints.kinds import Size
from equiclust.coresets.rings import nearest_anchor
from equiclust.estimators.parameters import check_features
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import as_vectors
from equiclust.model.problem import Problem
from equiclust.phases.base import Budget, Settings
from equiclust.phases.presolve.refusal import required
from equiclust.solve.finish import assign_problem
from equiclust.solve.plan import solve
from equiclust.storage.pickling import Picklable

_SPACE = Euclidean(2)


def _listed(sizes: Any) -> str:
    return repr(np.asarray(sizes).tolist())


class KMeansConstrained(Picklable, ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means with a least and a greatest cluster size, with the interface of k-means-constrained.

    Args:
        n_clusters: k.
        size_min: the fewest rows in a cluster, or None.
        size_max: the most, or None.
        init: "k-means++", "random", an array of centres, or a function of (X, n_clusters, random_state) that gives one.
        n_init: the number of starts. With "k-means++", swaps from the best of them follow.
        max_iter: the most steps in one descent. Below 30 there are no swaps.
        tol: steps on all rows stop once the cost falls by less than about this fraction.
        verbose: print progress.
        random_state: a seed, for repeatable labels.
        copy_x: ignored: X is never changed.
        n_jobs: threads; -1 for all cores. Labels do not depend on it.

    Attributes:
        cluster_centers_: the centres, in float32 if X was.
        labels_: the best assignment to those centres within the sizes.
        inertia_: its sum of squared distances.
        n_iter_: the steps taken on all rows.

    Examples:
        >>> import equiclust as eq
        >>> model = eq.KMeansConstrained(2, size_min=2, size_max=2, random_state=0).fit([[0], [1], [2], [10]])
        >>> sorted(model.cluster_centers_.ravel().tolist())
        [0.5, 6.0]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        size_min: int | None = None,
        size_max: int | None = None,
        init: Any = "k-means++",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: int = False,
        random_state: Any = None,
        copy_x: bool = True,
        n_jobs: int | None = 1,
    ) -> None:
        self.n_clusters = n_clusters
        self.size_min = size_min
        self.size_max = size_max
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.n_jobs = n_jobs

    def _points(self, X: Any, reset: bool) -> np.ndarray:
        if not reset:
            check_is_fitted(self)
        if sparse.issparse(X):
            raise NotImplementedError("Not implemented for sparse X. Use FairKMeans(k, constraints=Size(min, max)).")
        points = as_vectors(X, load=True)
        check_features(self, X, points, reset)
        return points

    def _sizes(self, n: int, size_min: Any, size_max: Any, advice: str) -> Size:
        least, most = 0 if size_min is None else size_min, n if size_max is None else size_max
        k = self.n_clusters
        if np.ndim(least) or np.ndim(most):
            raise ValueError(
                "size_min and size_max must each be one number, or None. To give each cluster a size of its own, call "
                f"FairKMeans({k}, constraints=Size(min={_listed(size_min)}, max={_listed(size_max)})).fit(X)."
            )
        if not all(isinstance(bound, Real) and 0 <= float(bound) <= n for bound in (least, most)):
            if isinstance(most, Real) and float(most) > n:
                advice = "No cluster can be that large, so size_max=None gives the same clusters."
            elif not (isinstance(least, Real) and float(least) > n):
                advice = "Give each as a number of rows, or as None for no bound."
            raise ValueError(
                "size_min and size_max must be a positive number smaller than the number of data points "
                f"({n:,}) or `None`; got {size_min!r} and {size_max!r}. {advice}"
            )
        if most < least:
            raise ValueError(f"size_max must be larger than size_min, or equal to it; got {most} and {least}.")
        if least * k > n:
            raise InfeasibleError(
                "The product of size_min and n_clusters cannot exceed the number of samples (X): "
                f"{k} clusters of at least {least} need {least * k:,} rows, but there are {n:,}. {advice}"
            )
        if most * k < n:
            raise InfeasibleError(
                "The product of size_max and n_clusters must be larger than or equal the number of samples (X): "
                f"{k} clusters of at most {most} hold {most * k:,} rows, but there are {n:,}. {advice}"
            )
        return Size(least, most)

    def _refuse(self, arguments: dict[str, Any], method: str) -> None:
        """Refuse the arguments that k-means-constrained does not take, and name the call that does."""
        for name, value in arguments.items():
            if name not in ("sample_weight", "sensitive_features", "attributes"):
                raise TypeError(f"KMeansConstrained.{method}() got an unexpected keyword argument {name!r}")
            if value is not None:
                sizes = f"Size(min={_listed(self.size_min)}, max={_listed(self.size_max)})"
                raise TypeError(
                    f"KMeansConstrained takes no {name}, as k-means-constrained takes none. "
                    f"Call FairKMeans({self.n_clusters}, constraints={sizes}).fit(X, {name}=...)."
                )

    def _starts(self, points: np.ndarray, rng: np.random.RandomState) -> list[np.ndarray]:
        k = self.n_clusters
        if callable(self.init):
            given = [self.init(points, k, random_state=rng) for _ in range(self.n_init)]
        elif not isinstance(self.init, str):
            given = [self.init]
        elif self.init in ("k-means++", "random"):
            return [points[rng.choice(len(points), k, False)] for _ in range(self.n_init * (self.init == "random"))]
        else:
            raise ValueError(f"init must be 'k-means++', 'random', an array or a function; got {self.init!r}.")
        starts = [as_vectors(start, "init") for start in given]
        for start in starts:
            fault = f"The shape of the initial centers ({start.shape}) does not match the number of"
            if len(start) != k:
                raise ValueError(f"{fault} clusters {k}")
            if start.shape[1] != points.shape[1]:
                raise ValueError(f"{fault} features of the data {points.shape[1]}")
        if len(starts) < self.n_init:
            warnings.warn(
                f"init holds the centres, so n_init={self.n_init} has no effect.", RuntimeWarning, stacklevel=3
            )
        return starts

    def fit(self, X: Any, y: Any = None, **others: Any) -> Self:
        """Cluster the rows of X; y is ignored. Weights and groups are refused, with the call that takes them."""
        self._refuse(others, "fit")
        points, k = self._points(X, True), self.n_clusters
        require_count("n_clusters", k)
        require_count("n_init", self.n_init)
        require_count("Number of iterations should be a positive number: max_iter", self.max_iter)
        if not isinstance(self.tol, float | Real) or np.isnan(self.tol):
            raise ValueError(f"tol must be a number, such as 1e-4; got {self.tol!r}.")
        if len(points) < k:
            raise InfeasibleError(f"n_samples={len(points)} should be >= n_clusters={k}.")
        sizes = self._sizes(len(points), self.size_min, self.size_max, "Widen the sizes, or change n_clusters.")
        seed = seed_from(self.random_state)
        starts = tuple(
            np.array(start, np.float64, order="C") for start in self._starts(points, check_random_state(seed))
        )
        n_init, tolerance = None if starts else self.n_init, max(self.tol, 0) / 3
        settings = Settings(seed, starts, n_init, most_steps=self.max_iter, tolerance=tolerance)
        with running(self.n_jobs, None, self.verbose) as run:
            problem = Problem.of(_SPACE, points, sizes, k)
            found = required(solve(problem, Budget(settings, run)))
            # The means are computed again from each cluster's first row, so that equal labels give identical centres.
            first = np.unique(found.labels, return_index=True)[1]
            means = _SPACE.recenter(problem.rows.sweep(found.labels, run), _SPACE.centers_at(points[first], first))
            # Clusters keep the numbers of given centres, and are otherwise numbered by their first rows.
            given = hasattr(self.init, "__len__") and not isinstance(self.init, str)
            order = np.arange(k) if given else first.argsort()
            centers = means[order].astype(points.dtype)
            labels = assign_problem(problem, centers.astype(np.float64), run).labels
            self.inertia_ = problem.cost(centers.astype(np.float64), labels, run)
        self.cluster_centers_, self.labels_, self.n_iter_, self._n_features_out = centers, labels, found.steps, k
        return self

    def predict(self, X: Any, size_min: Any = "init", size_max: Any = "init", **others: Any) -> np.ndarray:
        """The best labels for a batch within the sizes. "init" is the model's own bound, and None is no bound."""
        self._refuse(others, "predict")
        points = self._points(X, False)
        if isinstance(size_max, str) and size_max == "init":
            size_max = self.size_max and min(self.size_max, len(points))
        if isinstance(size_min, str) and size_min == "init":
            size_min = self.size_min
        advice = "To label this batch anyway, call predict(X, size_min=None, size_max=None), or give other sizes."
        if isinstance(size_min, Real) and float(size_min) > len(points):
            raise InfeasibleError(f"A batch of {len(points):,} rows is too small for size_min={size_min}. {advice}")
        sizes = self._sizes(len(points), size_min, size_max, advice)
        with running(self.n_jobs) as run:
            problem = Problem.of(_SPACE, points, sizes, self.n_clusters, allow_empty=not size_min)
            return assign_problem(problem, self._centers(), run).labels

    def _centers(self) -> np.ndarray:
        return np.ascontiguousarray(self.cluster_centers_, np.float64)

    def transform(self, X: Any) -> np.ndarray:
        """Rows × clusters: the distance to each centre."""
        points = self._points(X, False)
        return Euclidean(1).costs(points, self._centers()).T.astype(points.dtype)

    def score(self, X: Any, y: Any = None, **others: Any) -> float:
        """Minus the sum of squared distances from rows to their nearest centres, whatever the sizes."""
        self._refuse(others, "score")
        return -float(nearest_anchor(_SPACE, self._points(X, False), self._centers())[1].sum())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
