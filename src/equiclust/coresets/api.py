"""`build_coreset` and `wcost`."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from equiclust._arguments import seed_from
from equiclust._run import running
from equiclust.coresets.coreset import Coreset, Origin
from equiclust.coresets.geometry import Geometry, feature_names
from equiclust.coresets.lifting import checked_counts, cost_by_class, cost_by_overlapping_group, unconstrained
from equiclust.coresets.summarise import Target, summarise
from equiclust.data.together import read_together
from equiclust.geometry.inputs import with_centers


def weigh(units: np.ndarray, unit: Fraction) -> np.ndarray:
    """The engine's units as the user's weights, with no rounding where those are whole."""
    return units * float(unit.numerator) / float(unit.denominator) if unit.denominator < 2**53 else units * float(unit)


def build_coreset(
    X: Any,
    n_clusters: int,
    *,
    size: int | None = None,
    error: float | None = None,
    epsilon: float | None = None,
    sensitive_features: Any = None,
    sample_weight: Any = None,
    objective: str = "means",
    metric: Any = "euclidean",
    metric_params: dict[str, Any] | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Coreset:
    """Summarise the rows for every constraint and every k up to `n_clusters`.

    Args:
        X: rows × features, dense or sparse; any objects for a callable metric; a square matrix for "precomputed".
        size: the most rows to keep. By default the largest of 3,000, 100 a cluster and 20 a class.
        error: in place of `size`, raise the size until the measured relative error is well below this, such as 0.01.
        epsilon: in place of `size`, use the paper's rings and sample sizes for this error. They often keep every row.
        sensitive_features: each row's groups, in one column or several.
        sample_weight: each row's weight.
        objective: "means" for squared distances, and "median" for distances.
        metric: a name known to scikit-learn or SciPy, "precomputed", or a function of two rows.
        metric_params: keyword arguments for the metric.
        random_state: a seed, for a repeatable result.
        n_jobs: threads; all cores by default. The result does not depend on it.
    """
    target, geometry = Target.of(n_clusters, size, epsilon, error), Geometry.of(objective, metric, metric_params)
    X, sensitive_features, sample_weight = read_together(X, sensitive_features, sample_weight, ordered=False)
    with running(n_jobs) as run:
        # Checking the rows uses BLAS. Outside a run that would wake its threads, which then spin while ours work.
        space, points = geometry.read(X)
        problem = unconstrained(space, points, target.n_clusters, sensitive_features, sample_weight)
        census = problem.request.census
        totals = census.units.astype(np.float64)
        found = summarise(space, problem.rows, totals, census.whole, target, seed_from(random_state), run)
    sample, distortion = found.sample, found.distortion.scaled(float(census.unit))
    sample = replace(sample, points=geometry.kept(space, sample.points), weights=weigh(sample.weights, census.unit))
    names = None if metric == "precomputed" else feature_names(X)
    origin = Origin(geometry.settled(space), census.table, len(problem.rows), names)
    return Coreset(sample, origin, target.n_clusters, target.epsilon, distortion)


def wcost(
    X: Any,
    counts: Any,
    centers: Any,
    *,
    by: str = "group",
    sensitive_features: Any = None,
    sample_weight: Any = None,
    objective: str | None = None,
    metric: Any = None,
    n_jobs: int | None = None,
) -> float:
    """The paper's wcost(W, M, C): the least cost of dividing the rows' weight among the centres in the given counts.

    It is infinite if no division has those counts.

    Args:
        X: rows, as `assign` takes them; or a `Coreset`, which brings its groups, weights, objective and metric.
        counts: a row for each centre, and a column for each group (in the order of `Groups.names`) or class (in the
            order of `Groups.membership`). With no groups, one column.
        centers: as `assign` takes them.
        by: "group" or "class". With one column of groups they are the same.
        objective: "means" by default.
        metric: "euclidean" by default.
    """
    if by not in ("group", "class"):
        raise ValueError(f"by must be 'group' or 'class'; got {by!r}.")
    geometry = Geometry.of(objective or "means", metric or "euclidean")
    if isinstance(X, Coreset):
        if any(given is not None for given in (sensitive_features, sample_weight, objective, metric)):
            raise ValueError("A coreset brings its own groups, weights, objective and metric. Leave those out.")
        X, sensitive_features, sample_weight, geometry = X.points, X._sensitive_features, X.weights, X._origin.geometry
    X, sensitive_features, sample_weight = read_together(X, sensitive_features, sample_weight)
    space, points, placed = with_centers(X, centers, geometry.objective, geometry.metric, geometry.options)
    with running(n_jobs) as run:
        problem = unconstrained(space, points, len(placed), sensitive_features, sample_weight)
        table, matrix = problem.request.census.table, checked_counts(np.asarray(counts))
        by_group = by == "group" and bool(table.names)
        shape = (len(placed), len(table.names) if by_group else table.n_classes)
        if matrix.shape != shape:
            raise ValueError(
                f"counts has shape {matrix.shape}, but must be {shape}: a row for each centre, a column for each {by}."
            )
        if by_group:
            members = table.members
            if (members.sum(axis=0) != 1).any() or (members.sum(axis=1) != 1).any():
                return float(cost_by_overlapping_group(problem, placed, matrix.T, run))
            matrix = matrix @ members
        if sample_weight is not None:
            problem = unconstrained(space, points, len(placed), sensitive_features, sample_weight, True)
        return float(cost_by_class(problem, placed, matrix.T, run))
