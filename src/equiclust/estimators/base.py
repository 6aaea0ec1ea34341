"""What the fair estimators share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from equiclust._arguments import require_count
from equiclust._run import running
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import as_constraints
from equiclust.constraints.site_rules import CenterCounts
from equiclust.constraints.weights import checked_weights
from equiclust.coresets.coreset import Coreset
from equiclust.coresets.geometry import Geometry
from equiclust.coresets.rings import nearest_anchor
from equiclust.coresets.stream import StreamingCoreset
from equiclust.data.chunked_rows import per_row
from equiclust.data.chunks import digest, is_dask
from equiclust.data.rows import Points
from equiclust.data.together import read_together
from equiclust.estimators.fitted_sites import columns_by_cluster, remembered_sites
from equiclust.estimators.folds import current_fold
from equiclust.estimators.parameters import (
    CHOSEN_NUMBERS,
    number_of_clusters,
    require_suited,
    settings_of,
    with_fixed_centers,
)
from equiclust.estimators.state import complete_results, model_state, restored_model
from equiclust.geometry.base import Centers, Space
from equiclust.model.problem import Problem, require_on_counts
from equiclust.model.result import Assignment
from equiclust.phases.base import Budget
from equiclust.solve.finish import assign_problem, fit_problem
from equiclust.storage import archive
from equiclust.storage.pickling import Picklable

# What a fit sets, apart from what describes the features.
_RESULTS = (
    *("labels_", "assignment_", "inertia_", "guarantee_", "n_iter_", "constraints_", "cluster_centers_"),
    *("medoid_indices_", "coreset_", "_metric_options", "n_clusters_", "progress_", "_sites"),
)


class Beside(NamedTuple):
    """What comes with X, one entry for each of its rows."""

    sensitive_features: Any = None
    sample_weight: Any = None
    attributes: Any = None


def within_fold(model: Any, X: Any, beside: Beside) -> Beside:
    """In cross-validation, cut dicts of columns down to the fold, and refuse rules that name rows by position."""
    if (fold := current_fold(model, X)) is None:
        return beside
    for rule in as_constraints(model.constraints, False):
        if rule._names_rows:
            fold.refuse_positions(repr(rule), "Use a rule that reads a column, such as Together('household')")
    return Beside(*map(fold.cut, beside))


def _distances(space: Space, points: Points, centers: Centers) -> np.ndarray:
    costs = space.costs(points, centers).T
    costs[costs > space.reach**space.power] = np.inf
    return costs ** (1 / space.power)


class FairClusterer(Picklable, ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator, ABC):
    """Fitting, assigning and saving for every fair estimator. A subclass says which space the rows are in."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sensitive_features": True, "attributes": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"sensitive_features": True}
    # The kind of file that `save` writes.
    _stored_as: ClassVar[str]

    def __init__(
        self,
        n_clusters: int | str = 8,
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
        effort: float = 1.0,
        fixed_centers: Any = None,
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
        self.effort = effort
        self.fixed_centers = fixed_centers

    @abstractmethod
    def _geometry(self) -> Geometry:
        """What a coreset must have been built for."""

    @abstractmethod
    def _points(self, X: Any, reset: bool) -> Points:
        """Checked rows. Their features are noted, or compared with those noted."""

    @abstractmethod
    def _fit_rows(self, X: Any, beside: Beside, coreset: Coreset | None) -> None:
        """Set the fitted attributes. With a coreset, the other arguments are its own."""

    @abstractmethod
    def _fitted_space(self, X: Any) -> tuple[Space, Points, Centers]:
        """The space, new rows as it takes them, and the fitted centres."""

    @abstractmethod
    def _given_centers(self, name: str, space: Space, points: Points) -> Centers:
        """The centres that the parameter `name` holds, however many."""

    @property
    def _auto(self) -> bool:
        return isinstance(self.n_clusters, str)

    def _space_of_sites(self, X: Any) -> tuple[Space, Points, Centers]:
        """`_fitted_space` for rules that read `site_attributes`, in which centre j is site j."""
        return self._fitted_space(X)

    def _fit(
        self, space: Space, points: Points, beside: Beside, coreset: Coreset | None, site_attributes: Any = None
    ) -> Centers:
        """Set every fitted attribute but the centres."""
        space = with_fixed_centers(self, space, points)
        k = number_of_clusters(self, space, points)
        settings = settings_of(self, space, points, k)
        with running(self.n_jobs, self.time_limit, self.verbose) as run:
            problem = Problem.of(
                space,
                points,
                self.constraints,
                k,
                **beside._asdict(),
                site_attributes=site_attributes,
                allow_empty=bool(self.allow_empty),
                divisible=coreset is not None,
                any_number=self._auto,
            )
            if problem.featureless and not problem.request.constraints:
                raise ValueError(
                    f"Found array with 0 feature(s) (shape={points.shape}) while a minimum of 1 is required, unless "
                    "there are constraints to divide the rows by."
                )
            number = str(self.n_clusters) if self._auto else None
            found, assignment, guarantee, progress = fit_problem(
                problem, Budget(settings, run), self.algorithm, self.epsilon, number
            )
        self.constraints_ = list(problem.request.constraints)
        self.assignment_ = assignment
        self.labels_ = assignment.labels
        self.inertia_ = assignment.cost
        self.guarantee_ = guarantee
        self.n_iter_ = found.steps
        self.progress_ = progress
        self.n_clusters_ = self._n_features_out = len(found.centers)
        if space.finite:
            self._sites = remembered_sites(problem, found.centers)
        return found.centers

    def _require_number(self) -> int:
        if self._auto and self.n_clusters in CHOSEN_NUMBERS:
            raise ValueError(
                f"n_clusters={self.n_clusters!r} needs every row, which a coreset or a stream does not keep. "
                "Give a number."
            )
        require_count("n_clusters", self.n_clusters)
        return int(self.n_clusters)

    def _fit_any(self, X: Any, beside: Beside, fit_rows: Callable[..., None]) -> Self:
        if not isinstance(X, Coreset):
            X, *others = read_together(X, *within_fold(self, X, beside))
            fit_rows(X, Beside(*others), None)
            self._rows_digest = self._digest(X) if self._names_rows() else None
            self.__dict__.pop("coreset_", None)
        elif beside.sensitive_features is not None or beside.sample_weight is not None:
            raise ValueError(
                "A coreset brings its own groups and weights. Leave sensitive_features and sample_weight out."
            )
        else:
            require_suited(self, X)
            self._refuse_guaranteed()
            fit_rows(X.points, Beside(X._sensitive_features, X.weights), X)
            self.coreset_ = X
            if X.feature_names is not None:
                self.feature_names_in_ = np.array(X.feature_names, object)
        self.__dict__.pop("_stream", None)
        return self

    def _refuse_guaranteed(self) -> None:
        if self.algorithm != "auto":
            raise ValueError(
                f"algorithm must be 'auto' for a coreset or a stream; got {self.algorithm!r}. A proof needs every row."
            )

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        attributes: Any = None,
    ) -> Self:
        """Cluster the rows under the constraints.

        Args:
            X: rows × features, dense or sparse; or a `Coreset`. A coreset's row stands for many, so its weight may be
                divided: `assignment_.flows` and `assignment_.counts` then meet the constraints, and `labels_` only says
                where most of each row went.
            y: ignored.
            sensitive_features: each row's groups, in one column or several. Each value of each column is a group.
            sample_weight: each row's weight, which counts in costs, shares and sizes. A row still gets one label.
            attributes: a data frame or dict with the columns that constraints name. They never enter the cost.

        Raises:
            InfeasibleError: no clustering meets the constraints.
            TimeLimitError: none was found in the time allowed.
        """
        return self._fit_any(X, Beside(sensitive_features, sample_weight, attributes), self._fit_rows)

    def partial_fit(self, X: Any, y: Any = None, *, sensitive_features: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch to a `StreamingCoreset` of `coreset_size` rows. After `fit`, this starts a new stream.

        The centres are fitted to that coreset (`coreset_`) when they are next asked for. The constraints thus apply to
        all rows so far, and early batches need not be able to meet them.
        """
        self._refuse_guaranteed()
        require_on_counts(as_constraints(self.constraints, False))
        stream = vars(self).get("_stream")
        if stream is None:
            require_count("coreset_size", self.coreset_size, None)
            geometry = self._geometry()
            stream = StreamingCoreset(
                self._require_number(),
                size=self.coreset_size,
                objective=geometry.objective,
                metric=geometry.metric,
                metric_params=geometry.options,
                random_state=self.random_state,
            )
        else:
            self._points(X, False)
        stream.partial_fit(X, sensitive_features=sensitive_features, sample_weight=sample_weight)
        if "_stream" not in vars(self):
            self._points(X, True)
        for name in _RESULTS:
            self.__dict__.pop(name, None)
        self._stream, self._n_features_out = stream, int(self.n_clusters)
        return self

    if not TYPE_CHECKING:  # A type checker would otherwise accept every misspelt attribute.

        def __getattr__(self, name: str) -> Any:
            """After `partial_fit`, the first use of a result makes the fit."""
            known = vars(self)
            if name in _RESULTS and "_stream" in known and "assignment_" not in known:
                stream = known["_stream"]
                self.fit(stream.coreset())
                self._stream = stream
            return object.__getattribute__(self, name)

    def save(self, path: archive.FilePath, metadata: dict[str, Any] | None = None) -> None:
        """Write the fitted model to a file for `load`, with any JSON `metadata` of yours."""
        check_is_fitted(self)
        archive.write(path, self._stored_as, model_state(self), metadata)

    @classmethod
    def _restored(cls, state: dict[str, Any], metric: Any) -> Self:
        return restored_model(cls, state, metric)

    def _set_plain_state(self, state: dict[str, Any]) -> None:
        super()._set_plain_state(state)
        complete_results(self)

    def assign(
        self,
        X: Any,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        attributes: Any = None,
        constraints: Any = None,
        allow_empty: bool | None = None,
        site_attributes: Any = None,
    ) -> Assignment:
        """Label a batch with the fitted centres, so that the batch itself meets the constraints.

        `Proportional` refers to the batch's own shares, and `Size` to its rows. `constraints` and `allow_empty` replace
        the model's for this call. The result has `labels`, and can stand for them as an array.

        Bounds and opening costs that follow the sites are as they were in the fit, unless `site_attributes` gives a new
        table with a row for each of the fit's sites. The model's `CenterCounts` chose its centres, and plays no part.
        """
        check_is_fitted(self)
        X, sensitive_features, sample_weight, attributes = read_together(
            X, sensitive_features, sample_weight, attributes
        )
        own = [rule for rule in self.constraints_ if not isinstance(rule, CenterCounts)]
        rules = as_constraints(own if constraints is None else constraints, False)
        on_sites = any(rule._site_columns() for rule in rules)
        space, points, centers = self._space_of_sites(X) if on_sites else self._fitted_space(X)
        if constraints is None:
            self._require_fitted_rows(X)
        with running(self.n_jobs, self.time_limit, self.verbose) as run:
            problem = Problem.of(
                space,
                points,
                rules,
                len(centers),
                sensitive_features=sensitive_features,
                sample_weight=sample_weight,
                attributes=attributes,
                site_attributes=columns_by_cluster(vars(self).get("_sites"), rules, site_attributes),
                allow_empty=bool(self.allow_empty if allow_empty is None else allow_empty),
            )
            return assign_problem(problem, centers, run)

    def _names_rows(self) -> Constraint | None:
        """The first of the model's constraints that holds positions of rows."""
        return next((rule for rule in self.constraints_ if rule._names_rows), None)

    def _digest(self, X: Any) -> list[int]:
        rows = self._points(X, False)
        return list(digest(rows)[1:]) if rows.dtype != object else []

    def _require_fitted_rows(self, X: Any) -> None:
        rule, known = self._names_rows(), getattr(self, "_rows_digest", None)
        if rule is not None and not (known and not is_dask(X) and self._digest(X) == known):
            raise ValueError(
                f"{rule!r} speaks of the rows that the model was fitted on, and these are others. "
                "Pass constraints= with the pairs among these rows, or without that rule."
            )

    def _by_block(self, X: Any, function: Callable[[Space, Points, Centers], np.ndarray]) -> np.ndarray:
        check_is_fitted(self)
        space, points, centers = self._fitted_space(*read_together(X))
        with running(self.n_jobs) as run:
            return per_row(points, lambda block: function(space, block, centers), run)

    def _nearest(self, space: Space, points: Points, centers: Centers) -> tuple[np.ndarray, np.ndarray]:
        has_rows = self.assignment_.counts.any(axis=1)
        used = np.flatnonzero(has_rows | ~has_rows.any())  # If every row was left out, all centres serve.
        nearest, costs = nearest_anchor(space, points, centers[used])
        if space.reach < np.inf and (costs > space.reach**space.power).any():
            raise ValueError(
                "A row is at the distance inf from every centre, so it has no nearest one. Drop such rows."
            )
        return used[nearest].astype(np.int32), costs

    def predict(self, X: Any) -> np.ndarray:
        """Each row's nearest centre. This is unconstrained: use `assign` to keep the constraints on a batch."""
        return self._by_block(X, lambda *block: self._nearest(*block)[0])

    def transform(self, X: Any) -> np.ndarray:
        """Rows × clusters: the distance to each centre."""
        return self._by_block(X, _distances)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the cost of the rows at their nearest centres, unconstrained."""
        X, sample_weight = read_together(X, sample_weight)
        costs = self._by_block(X, lambda *block: self._nearest(*block)[1])
        return -float(costs.sum() if sample_weight is None else costs @ checked_weights(sample_weight, len(costs)))

    def __sklearn_is_fitted__(self) -> bool:
        return "assignment_" in vars(self) or "_stream" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
