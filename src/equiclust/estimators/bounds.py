"""`lower_bound`: what no clustering under a model's settings can beat."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from equiclust._arguments import require_count
from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._run import Run, running
from equiclust.bounds.clock import stage
from equiclust.bounds.prover import Prover, require_below
from equiclust.data.rows import ArrayRows, Points
from equiclust.data.together import read_together
from equiclust.estimators.euclidean import FairKMeans, FairKMedian
from equiclust.estimators.medoids import FairKMedoids
from equiclust.estimators.parameters import (
    CHOSEN_NUMBERS,
    require_enough_rows,
    require_room_for_fixed,
    with_fixed_centers,
)
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import as_vectors, finite_space
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Budget, Settings
from equiclust.phases.presolve.radii import SAME_DISTANCE
from equiclust.phases.presolve.refusal import required
from equiclust.phases.sampled.pipeline import cluster
from equiclust.solve.plan import solve

# The proof stops once it is this near to the cost of a known clustering.
_NEAR_ENOUGH = 1e-4
# Where a clustering must first be found, that gets this part of the time.
_SEARCH_SHARE = 0.25
# Fitted centres are a good start on other rows too, so they get only this many steps.
_STEPS_FROM_FITTED = 2


def _n_clusters(model: Any) -> int:
    require_count("n_clusters", model.n_clusters, *CHOSEN_NUMBERS)
    if not isinstance(model.n_clusters, str):
        return int(model.n_clusters)
    if not hasattr(model, "n_clusters_"):
        raise ValueError(
            f"With n_clusters={model.n_clusters!r} the bound is for the number that the fit chose. Call fit first."
        )
    return int(model.n_clusters_)


def _space(model: Any, X: Any, candidates: Any, k: int) -> tuple[Space, Points, Centers | None]:
    """The model's space with no centre fixed, the rows as it takes them, and the fitted centres if they lie in it."""
    if isinstance(model, FairKMedoids):
        space, points = finite_space(X, model.objective, model.metric, candidates, model.metric_params)
        if space.n_sites < k:
            raise InfeasibleError(f"{space.n_sites} sites are too few for {k} clusters. Use k ≤ {space.n_sites}.")
        sites = np.array(getattr(model, "medoid_indices_", ()), np.int64)
        if points.shape[1:] != (0,):
            space, points = space.tabulated(points)
        return space, points, sites if len(sites) == k and sites.max() < space.n_sites else None
    if candidates is not None:
        raise ValueError(f"{type(model).__name__} places centres anywhere. Leave out candidates, or use FairKMedoids.")
    points, centers = as_vectors(X), np.array(getattr(model, "cluster_centers_", ()), np.float64, order="C")
    power = 2 if isinstance(model, FairKMeans) else 1
    return Euclidean(power), points, centers if centers.shape == (k, points.shape[1]) else None


def _as_fitted(model: Any, problem: Problem, centers: Centers | None, run: Run) -> Solution | None:
    """The model's own clustering, if it is a valid one of these very rows."""
    labels = None if centers is None else getattr(model, "labels_", None)
    if centers is None or not isinstance(labels, np.ndarray) or not isinstance(problem.rows, ArrayRows):
        return None
    if labels.shape != (len(problem.rows),) or (labels.min() < 0 and problem.request.leave_out is None):
        return None
    score = problem.score(labels, centers, run)
    same = math.isclose(score.objective * problem.objective_unit, model.assignment_.objective, rel_tol=_NEAR_ENOUGH)
    return Solution(centers, labels, score) if same and score.valid else None


def _searched(problem: Problem, centers: Centers | None, run: Run) -> Solution | None:
    """A quick valid clustering, if one is found in time."""
    settings = Settings(0) if centers is None else Settings(0, (centers,), most_steps=_STEPS_FROM_FITTED)
    request = problem.request
    # The engine is enough for plain rules on counts, and needs no proof of its gap here.
    on_counts = problem.plain and request.countable and not problem.links and request.census.sites is None
    with suppress(TimeLimitError):
        solver = Solver(problem, run) if on_counts else None
        with stage(run, _SEARCH_SHARE * run.remaining):
            return required(cluster(solver, settings) if solver else solve(problem, Budget(settings, run)))
    return None


def _radius_bound(problem: Problem, start: Solution | None, run: Run) -> float:
    """The search for the least radius proves its own bound, which holds for any centres."""
    with suppress(TimeLimitError):
        return required(solve(problem, Budget(Settings(0), run), start)).bound * (1 - SAME_DISTANCE)
    return 0.0


def lower_bound(
    model: Any,
    X: Any,
    *,
    sensitive_features: Any = None,
    sample_weight: Any = None,
    attributes: Any = None,
    candidates: Any = None,
    site_attributes: Any = None,
    time_limit: float | None = 30.0,
) -> float:
    """A proven lower bound on the objective of any clustering of X under the model's settings, whatever its centres.

    `model.assignment_.objective / lower_bound(model, X, ...)` is then a proven approximation factor. Without prices or
    `WorstGroup`, the objective is `model.inertia_`. Under `LeaveOut()` or a `Soft` with no price, the bound is for the
    clusterings that do no worse than the model's on those. The model is not changed.

    Args:
        model: a `FairKMeans`, `FairKMedian` or `FairKMedoids`, fitted or not.
        X, sensitive_features, sample_weight, attributes, candidates, site_attributes: as for its `fit`.
        time_limit: seconds after which to return the best bound so far, which is 0 if none was proved. With None it
            goes on until the bound stops rising.

    Raises:
        InfeasibleError: no clustering meets the constraints.
    """
    if not isinstance(model, FairKMeans | FairKMedian | FairKMedoids):
        raise TypeError(f"model must be a FairKMeans, FairKMedian or FairKMedoids; got {type(model).__name__}.")
    k = _n_clusters(model)
    X, sensitive_features, sample_weight, attributes = read_together(
        X, sensitive_features, sample_weight, attributes, ordered=False
    )
    with running(model.n_jobs, time_limit, model.verbose) as run:
        space, points, centers = _space(model, X, candidates, k)
        require_enough_rows(k, points.shape[0])
        space = with_fixed_centers(model, space, points)
        require_room_for_fixed(k, space)
        centers = None if centers is None else space.distinct(centers)
        problem = Problem.of(
            space,
            points,
            model.constraints,
            k,
            sensitive_features=sensitive_features,
            sample_weight=sample_weight,
            attributes=attributes,
            site_attributes=site_attributes,
            allow_empty=bool(model.allow_empty),
        )
        if problem.featureless:
            return 0.0
        if problem.space.minimax:
            return _radius_bound(problem, _as_fitted(model, problem, centers, run), run)
        guide = _as_fitted(model, problem, centers, run) or _searched(problem, centers, run)
        if guide is None and problem.links and problem.plain:
            # Without the relations, labels are easier to find, and the bound is still true.
            problem = problem.on_sums()
            guide = _searched(problem, centers, run)
        if guide is None:
            return 0.0
        wanted = guide.objective * (1 - _NEAR_ENOUGH)
        bound = Prover(problem, guide, wanted, run, any_number=model.n_clusters == "auto").prove()
    require_below(bound, guide.objective)
    return float(bound * problem.objective_unit)
