"""Groups that are like each other: teams, batches and folds."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from equiclust._arguments import require_count, seed_from
from equiclust._run import running
from equiclust.constraints.aims import LeaveOut, WorstGroup
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import (
    Balance,
    Chromatic,
    Counts,
    Diversity,
    Linear,
    Proportional,
    Shares,
    as_constraints,
)
from equiclust.constraints.relations import Radius
from equiclust.constraints.site_rules import CenterCounts, OpeningCost
from equiclust.constraints.sizes import Even, InParts, Size
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.constraints.weights import checked_weights
from equiclust.data.together import read_together
from equiclust.estimators.base import Beside, within_fold
from equiclust.estimators.parameters import check_features, checked_effort, require_enough_rows
from equiclust.estimators.state import model_state, restored_model
from equiclust.geometry.alike import BetweenMeans, centred
from equiclust.geometry.inputs import as_vectors
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.phases.base import Budget, Settings
from equiclust.solve.finish import fit_problem
from equiclust.storage import archive
from equiclust.storage.pickling import Picklable

_ON_GROUPS = Balance | Chromatic | Counts | Diversity | Even | Linear | Proportional | Shares
_ON_CENTERS = Radius | OpeningCost | CenterCounts | WorstGroup
# A sparse X is made dense only if it then has at most this many values, which take 1 GB.
_MOST_VALUES = 2**27


class Anticlustering(Picklable, ClusterMixin, BaseEstimator):
    """Groups that are like each other, and that meet the constraints exactly.

    It minimises the sum over groups of the group's size × the squared distance of its mean from the mean of all rows.
    That is the same as maximising the cost of k-means. Features are used as they are given, so scale them first.

    Args:
        n_clusters: the number of groups.
        constraints: one or a list, of any rules but those on centres. Unless one is a `Size`, the sizes are equal.
            Unless one is about the groups of `sensitive_features`, those are spread by `Even()`. Both follow the
            `parts` of any rule that has them. `constraints_` shows what was added.
        spread: also make the groups' variances alike, feature by feature (k-plus).
        effort: scales the search's work, from 0.1 for a quick answer to 100. It does not depend on the clock.
        time_limit: seconds after which the best valid answer so far is returned. Labels then depend on the clock.
        n_jobs: threads; all cores by default. Labels do not depend on it.
        random_state: a seed, for repeatable labels.
        verbose: print progress.

    Attributes:
        labels_: each row's group, or -1 for a row that `LeaveOut` left out.
        cluster_centers_: the groups' means.
        inertia_: the weighted sum of squares between the groups. With `spread` it includes that of the variances.
        assignment_: the labels as an `Assignment`. Its `lower_bound` is 0, so its `gap` proves nothing.
        constraints_: the constraints that were applied, as a list.
        n_clusters_: the number of groups.
        progress_: pairs of the work done so far, in rows placed or moved, and the best objective by then.
        metadata_: what was passed to `save`, on a model that was loaded.

    Examples:
        >>> import equiclust as eq
        >>> model = eq.Anticlustering(2, random_state=0).fit([[1], [2], [3], [4]])
        >>> model.cluster_centers_.tolist(), model.inertia_
        ([[2.5], [2.5]], 0.0)
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sensitive_features": True, "attributes": True}
    _stored_as = "Anticlustering"

    def __init__(
        self,
        n_clusters: int = 2,
        constraints: Any = None,
        spread: bool = False,
        *,
        effort: float = 1.0,
        time_limit: float | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.constraints = constraints
        self.spread = spread
        self.effort = effort
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        attributes: Any = None,
    ) -> Self:
        """Divide the rows under the constraints.

        Args:
            X: rows × features. Sparse or Dask input is loaded into one dense array.
            y: ignored.
            sensitive_features: each row's groups, in one column or several.
            sample_weight: each row's weight, which counts in means, shares and sizes.
            attributes: a data frame or dict with the columns that constraints name.

        Raises:
            InfeasibleError: no division meets the constraints.
            TimeLimitError: none was found in the time allowed.
        """
        require_count("n_clusters", self.n_clusters)
        if not isinstance(self.spread, bool | np.bool_):
            raise ValueError(f"spread must be True or False; got {self.spread!r}.")
        k, given = int(self.n_clusters), _without_centers(as_constraints(self.constraints, False))
        settings = Settings(seed_from(self.random_state), effort=checked_effort(self.effort))
        X, *others = read_together(X, *within_fold(self, X, Beside(sensitive_features, sample_weight, attributes)))
        beside, rows = Beside(*others), self._rows(X)
        require_enough_rows(k, n := len(rows))
        weights = None if beside.sample_weight is None else checked_weights(beside.sample_weight, n).astype(float)
        with running(self.n_jobs, self.time_limit, self.verbose) as run:
            points = centred(rows, weights, bool(self.spread))
            rules = [*given, *default_rules(given, k, points, weights, beside.sensitive_features is not None)]
            problem = Problem.of(BetweenMeans(), points, rules, k, **beside._asdict())
            if not Items.fit_in_memory(problem):
                raise ValueError(
                    f"Anticlustering cannot keep shares of so many groups among {n:,} rows. "
                    "Merge rare groups, or use Even() in place of the shares."
                )
            finished = fit_problem(problem, Budget(settings, run))
        self.constraints_, self.n_clusters_ = rules, k
        self.assignment_, self.progress_ = finished.assignment, finished.progress
        self.labels_, self.inertia_ = self.assignment_.labels, self.assignment_.cost
        self.cluster_centers_ = finished.solution.centers[:, : rows.shape[1]] + np.average(rows, 0, weights)
        return self

    def _rows(self, X: Any) -> np.ndarray:
        rows = as_vectors(X, load=True)
        check_features(self, X, rows, reset=True)
        if not sparse.issparse(rows):
            return np.asarray(rows, np.float64)
        if rows.shape[0] * rows.shape[1] > _MOST_VALUES:
            raise ValueError(
                f"Anticlustering needs dense rows, and a sparse X of shape {rows.shape} is too large for that. "
                "Reduce its columns first, as with sklearn.decomposition.TruncatedSVD."
            )
        return rows.astype(np.float64).toarray()

    def save(self, path: archive.FilePath, metadata: dict[str, Any] | None = None) -> None:
        """Write the fitted model to a file for `load`, with any JSON `metadata` of yours."""
        check_is_fitted(self, "assignment_")
        archive.write(path, self._stored_as, model_state(self), metadata)

    @classmethod
    def _restored(cls, state: dict[str, Any], metric: Any) -> Self:
        return restored_model(cls, state, metric)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _without_centers(rules: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
    """Refuse any rule that speaks of centres or sites, and return the rules."""
    for rule in rules:
        if isinstance(unwrapped(rule), _ON_CENTERS) or rule._site_columns():
            raise ValueError(
                f"{rule!r} is about centres or the distances to them, and Anticlustering has none: its groups all "
                "have nearly the same mean. Leave the rule out, or use FairKMeans or FairKMedoids."
            )
    return rules


def default_rules(
    given: tuple[Constraint, ...], k: int, points: np.ndarray, weights: np.ndarray | None, has_groups: bool
) -> list[Constraint]:
    """The default rules on sizes and on groups, where the given rules say nothing of those.

    Rows of unequal weight can seldom be divided exactly. A size may then be off by the weight of the heaviest row, and
    `Even` becomes soft. Its price makes one row too many of a group cost about as much as one misplaced row.
    """
    rules, added = [unwrapped(rule) for rule in given], list[Constraint]()
    parts = next((rule.parts for rule in rules if isinstance(rule, InParts) and rule.parts is not None), None)
    sizes, tolerance, price = [rule for rule in rules if isinstance(rule, Size)], 0.0, None
    if weights is not None and np.ptp(weights[weights > 0]) > 0:
        smallest = weights.sum() * (1 / k if parts is None else min(parts) / sum(parts))
        tolerance = float(f"{1.05 * weights.max() / smallest:.2g}")
        price = float(f"{np.average((points**2).sum(axis=1), weights=weights) * weights.max() / smallest or 1:.2g}")
    if not sizes and not any(isinstance(rule, Counts) for rule in rules):
        added.append(Size(tolerance=tolerance or 0, parts=parts))
    # `Even` places all rows in the proportions of `parts`, which rows left out or a list of sizes would contradict.
    listed = parts is None and any(size._clusters() for size in sizes)
    if has_groups and not listed and not any(isinstance(rule, _ON_GROUPS | LeaveOut) for rule in rules):
        added.append(Even(parts=parts) if price is None else Soft(Even(parts=parts), price))
    return added
