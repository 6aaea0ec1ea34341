"""`lower_bound`: what no clustering under a model's settings can beat."""

from typing import Any

import numpy as np

from equiclust._arguments import require_count
from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._run import running
from equiclust.assignment.solver import Solver
from equiclust.bounds.bound import Prover
from equiclust.bounds.clock import stage
from equiclust.data.rows import Points
from equiclust.data.together import read_together
from equiclust.estimators.euclidean import FairKMeans, FairKMedian
from equiclust.estimators.medoids import FairKMedoids
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import as_vectors, finite_space
from equiclust.problem.problem import Problem
from equiclust.search.pipeline import cluster
from equiclust.search.plan import Settings

# The proof stops once it is this near to the cost of a known clustering.
_NEAR_ENOUGH = 1e-4


def _space(model: Any, X: Any, candidates: Any) -> tuple[Space, Points, tuple[Centers, ...]]:
    """The model's space, the rows as it takes them, and the fitted centres if they can serve as a start there."""
    k = model.n_clusters
    if isinstance(model, FairKMedoids):
        space, points = finite_space(X, model.objective, model.metric, candidates, model.metric_params)
        if space.n_sites < k:
            raise InfeasibleError(f"{space.n_sites} sites are too few for {k} clusters. Use k ≤ {space.n_sites}.")
        fitted = getattr(model, "medoid_indices_", np.empty(0, int))
        same = candidates is None and len(fitted) == k and len(model.labels_) == space.n_sites > fitted.max()
        return *space.tabulated(points), (fitted.astype(np.int64),) if same else ()
    if candidates is not None:
        raise ValueError(f"{type(model).__name__} places centres anywhere. Leave out candidates, or use FairKMedoids.")
    points, fitted = as_vectors(X), np.array(getattr(model, "cluster_centers_", ()), np.float64, order="C")
    starts = (fitted,) if fitted.shape == (k, points.shape[1]) else ()
    return Euclidean(2 if isinstance(model, FairKMeans) else 1), points, starts


def lower_bound(
    model: Any,
    X: Any,
    *,
    sensitive_features: Any = None,
    sample_weight: Any = None,
    candidates: Any = None,
    time_limit: float | None = 30.0,
) -> float:
    """A proven lower bound on the cost of any clustering of X under the model's settings, whatever its centres.

    `model.inertia_ / lower_bound(model, X, ...)` is then a proven approximation factor. The model is not changed.

    Args:
        model: a `FairKMeans`, `FairKMedian` or `FairKMedoids`, fitted or not.
        X, sensitive_features, sample_weight, candidates: as for its `fit`.
        time_limit: seconds after which to return the best bound so far, which is 0 if none was proved. With None it
            goes on until the bound stops rising.

    Raises:
        InfeasibleError: no clustering meets the constraints.
    """
    if not isinstance(model, FairKMeans | FairKMedian | FairKMedoids):
        raise TypeError(f"model must be a FairKMeans, FairKMedian or FairKMedoids; got {type(model).__name__}.")
    require_count("n_clusters", model.n_clusters)
    X, sensitive_features, sample_weight = read_together(X, sensitive_features, sample_weight, ordered=False)
    space, points, starts = _space(model, X, candidates)
    k, n = int(model.n_clusters), points.shape[0]
    if k > n:
        raise InfeasibleError(f"n_clusters={k} is more than the number of rows (n_samples={n}). Use k ≤ {n}.")
    with running(model.n_jobs, time_limit, model.verbose) as run:
        problem = Problem.of(
            space,
            points,
            model.constraints,
            k,
            sensitive_features=sensitive_features,
            sample_weight=sample_weight,
            allow_empty=bool(model.allow_empty),
        )
        try:
            solver = Solver(problem, run)
            with stage(run, 0.25 * run.remaining):
                found = cluster(solver, Settings(0, starts, most_steps=2 if starts else None))
        except TimeLimitError:
            return 0.0
        bound = Prover(problem, found, found.cost * (1 - _NEAR_ENOUGH), run).prove()
    return float(bound * problem.request.census.unit)
