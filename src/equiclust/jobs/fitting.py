"""The job of `fit`: cluster under the constraints, then without them for comparison."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from equiclust.constraints.auditing import audit
from equiclust.constraints.base import Constraint
from equiclust.estimators.base import FairClusterer
from equiclust.estimators.bounds import lower_bound
from equiclust.jobs.loading import Data
from equiclust.jobs.method import Measure, Method
from equiclust.jobs.outcome import Baseline, Outcome, Profile, Sample, Solution, matched, sampled_rows
from equiclust.jobs.rules import Rule, bind, check_classes
from equiclust.jobs.tally import Tally

Stage = Callable[[str], None]
_PROVING_SECONDS = 30.0


def fit_data(
    data: Data, k: int, rules: Sequence[Rule], method: Method, stage: Stage, *, certify: bool = False
) -> tuple[FairClusterer, Outcome]:
    """The fitted model, and what there is to say about it."""
    constraints = bind(rules, data.group_names)
    check_classes(data.groups, constraints)
    model = method.estimator(k, constraints, coordinates=data.prepared.recipe.coordinates)
    stage(f"Clustering {len(data.points):,} rows")
    with data.naming_rows():
        model.fit(data.points, **data.arguments)
    solution = solution_of(model, data)
    if constraints:
        stage("Clustering without constraints, for comparison")
        free = unconstrained(model, data.points, data.arguments | {"sensitive_features": None})
        tally = tally_of(data, matched(free.labels_, model.labels_, k), constraints, k, method.allow_empty)
        solution = replace(solution, baseline=Baseline(solution.measure.shown(free.inertia_), tally))
    if certify:
        stage("Proving a lower bound")
        solution = certified(solution, model, data)
    tally = tally_of(data, model.labels_, constraints, k, method.allow_empty)
    return model, outcome_of(data, model.labels_, tally, solution)


def certified(solution: Solution, model: FairClusterer, data: Data) -> Solution:
    """The solution with a lower bound for any centres, and the better of its guarantee and what that bound proves."""
    bound = lower_bound(model, data.points, **data.arguments, time_limit=model.time_limit or _PROVING_SECONDS)
    factor = 1.0 if model.inertia_ == 0 else max(model.inertia_ / bound, 1.0) if bound > 0 else None
    factors = [each for each in (factor, solution.guarantee) if each is not None]
    return replace(solution, guarantee=min(factors, default=None), lower_bound=solution.measure.shown(bound))


def unconstrained(model: FairClusterer, X: Any, arguments: dict[str, Any]) -> FairClusterer:
    """The model's twin with no constraint. If its search ends above the model's cost, it starts from the model."""
    free = clone(model).set_params(constraints=[], algorithm="auto").fit(X, **arguments)
    if free.inertia_ > model.inertia_:
        start: Any = getattr(model, "medoid_indices_", model.cluster_centers_)
        if getattr(model, "metric", None) == "precomputed" and "candidates" in arguments:
            start = np.argmax(start[:, None] == arguments["candidates"], axis=1)
        free.set_params(init=start).fit(X, **arguments)
    return free


def tally_of(data: Data, labels: Any, constraints: list[Constraint], k: int | None, allow_empty: bool) -> Tally:
    weights = data.prepared.weights
    return Tally.of(
        audit(labels, data.groups, constraints, sample_weight=weights, n_clusters=k, allow_empty=allow_empty)
    )


def solution_of(model: FairClusterer, data: Data) -> Solution:
    measure, rows = Measure.of(model), getattr(model, "medoid_indices_", None)
    among_candidates = data.sites is not None and data.matrix is None
    if rows is not None:
        rows = (rows if among_candidates else np.flatnonzero(data.prepared.kept)[rows]) + 1
    return Solution(
        measure,
        measure.shown(model.inertia_),
        model.assignment_.gap,
        model.cluster_centers_,
        rows,
        among_candidates,
        guarantee=model.guarantee_,
    )


def outcome_of(data: Data, labels: np.ndarray, tally: Tally, solution: Solution | None) -> Outcome:
    prepared, drawn = data.prepared, sampled_rows(len(labels))
    profile = sample = None
    if prepared.features.shape[1]:
        profile = Profile.of(prepared.features, labels, prepared.weights, len(tally.clusters))
        sample = Sample(prepared.features[drawn], labels[drawn])
    elif data.matrix is not None and solution is not None and solution.center_rows is not None:
        columns = np.searchsorted(np.flatnonzero(prepared.kept), solution.center_rows - 1)
        sample = Sample(data.matrix[np.ix_(drawn, columns)], labels[drawn])
    return Outcome(data.table.name, data.table.frame.height, prepared.recipe, tally, solution, profile, sample)
