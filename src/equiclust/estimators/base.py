"""What the fair estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from equiclust._errors import InfeasibleError
from equiclust._run import running
from equiclust.assignment.api import assign_problem
from equiclust.assignment.problem import Problem
from equiclust.assignment.result import Assignment
from equiclust.blocks.rows import ArrayRows
from equiclust.constraints.weights import checked_weights
from equiclust.coresets.rings import nearest_anchor
from equiclust.estimators.fitting import fit_problem
from equiclust.search.plan import Settings
from equiclust.spaces.base import Centers, Points, Space


def seed_from(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def require_count(name: str, value: Any, *others: Any) -> None:
    """The value must be a whole number of 1 or more, or one of the others."""
    if not (isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1) and value not in others:
        wanted = " or ".join(["a whole number of 1 or more", *map(repr, others)])
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")


class FairClusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator, ABC):
    """Subclasses say which space the rows are in."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sensitive_features": True}

    def __init__(
        self,
        n_clusters: int = 8,
        *,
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
    ) -> None:
        self.n_clusters = n_clusters
        self.constraints = constraints
        self.allow_empty = allow_empty
        self.init = init
        self.n_init = n_init
        self.coreset_size = coreset_size
        self.time_limit = time_limit
        self.algorithm = algorithm
        self.epsilon = epsilon
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @abstractmethod
    def _fitted_space(self, X: Any) -> tuple[Space, Points, Centers]:
        """The space, new rows as it takes them, and the fitted centres."""

    @abstractmethod
    def _given_start(self, space: Space, points: Points) -> Centers:
        """The centres that `init` holds."""

    def _settings(self, space: Space, points: Points) -> Settings:
        n, k = points.shape[0], self.n_clusters
        require_count("n_clusters", k)
        require_count("n_init", self.n_init, "auto")
        require_count("coreset_size", self.coreset_size, None)
        if k > n:
            raise InfeasibleError(f"n_clusters={k} is more than the number of rows (n_samples={n}). Use k ≤ {n}.")
        if self.coreset_size is not None and self.coreset_size < k:
            raise ValueError(
                f"coreset_size={self.coreset_size} is below n_clusters={k}. Raise it, or leave it as None."
            )
        seed, n_init = seed_from(self.random_state), None if isinstance(self.n_init, str) else int(self.n_init)
        starts: tuple[Centers, ...] = ()
        if not isinstance(self.init, str):
            starts = (self._given_start(space, points),)
        elif self.init == "random":
            rng = np.random.default_rng(seed)
            drawn = [rng.choice(n, k, replace=False) for _ in range(n_init or 10)]
            starts = tuple(space.distinct(space.centers_at(points[rows], rows)) for rows in drawn)
        elif self.init != "k-means++":
            raise ValueError(f"init must be 'k-means++', 'random' or the starting centres; got {self.init!r}.")
        return Settings(seed, starts, n_init, self.coreset_size)

    def _fit(self, space: Space, points: Points, sensitive_features: Any, sample_weight: Any) -> Centers:
        """Set every fitted attribute but the centres."""
        settings = self._settings(space, points)
        with running(self.n_jobs, self.time_limit, self.verbose) as run:
            problem = Problem.of(
                space,
                points,
                self.constraints,
                int(self.n_clusters),
                sensitive_features=sensitive_features,
                sample_weight=sample_weight,
                allow_empty=bool(self.allow_empty),
            )
            fit = fit_problem(problem, settings, self.algorithm, self.epsilon, run)
        self.constraints_ = list(problem.request.constraints)
        self.assignment_ = fit.assignment
        self.labels_ = fit.assignment.labels
        self.inertia_ = fit.assignment.cost
        self.guarantee_ = fit.guarantee
        self.n_iter_ = fit.steps
        self._n_features_out = int(self.n_clusters)
        return fit.centers

    @abstractmethod
    def fit(self, X: Any, y: Any = None, *, sensitive_features: Any = None, sample_weight: Any = None) -> Self:
        """Cluster the rows under the constraints."""

    def assign(
        self,
        X: Any,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        constraints: Any = None,
        allow_empty: bool | None = None,
    ) -> Assignment:
        """Label a batch with the fitted centres, so that the batch itself meets the constraints.

        `Proportional` refers to the batch's own shares, and `Size` to its rows. `constraints` and `allow_empty` replace
        the model's for this call. The result has `labels`, and can stand for them as an array.
        """
        check_is_fitted(self)
        space, points, centers = self._fitted_space(X)
        with running(self.n_jobs, self.time_limit, self.verbose) as run:
            problem = Problem.of(
                space,
                points,
                self.constraints_ if constraints is None else constraints,
                len(centers),
                sensitive_features=sensitive_features,
                sample_weight=sample_weight,
                allow_empty=bool(self.allow_empty if allow_empty is None else allow_empty),
            )
            return assign_problem(problem, centers, run)

    def _by_block(self, X: Any, function: Callable[[Space, Points, Centers], np.ndarray]) -> np.ndarray:
        check_is_fitted(self)
        space, points, centers = self._fitted_space(X)
        rows = ArrayRows(points, np.broadcast_to(np.int32(0), points.shape[:1]))
        with running(self.n_jobs) as run:
            return np.concatenate(list(rows.map(lambda block: function(space, block.points, centers), run)))

    def _nearest(self, space: Space, points: Points, centers: Centers) -> tuple[np.ndarray, np.ndarray]:
        used = np.flatnonzero(self.assignment_.counts.any(axis=1))
        nearest, costs = nearest_anchor(space, points, centers[used])
        return used[nearest].astype(np.int32), costs

    def predict(self, X: Any) -> np.ndarray:
        """Each row's nearest centre. This is unconstrained: use `assign` to keep the constraints on a batch."""
        return self._by_block(X, lambda *block: self._nearest(*block)[0])

    def transform(self, X: Any) -> np.ndarray:
        """Rows × clusters: the distance to each centre."""
        return self._by_block(X, lambda space, points, centers: space.costs(points, centers).T ** (1 / space.power))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the cost of the rows at their nearest centres, unconstrained."""
        costs = self._by_block(X, lambda *block: self._nearest(*block)[1])
        return -float(costs.sum() if sample_weight is None else costs @ checked_weights(sample_weight, len(costs)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "assignment_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
