"""`audit`, for labels in memory or on Dask workers."""

from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints import audit as audits
from equiclust.constraints.audit import Audit, listed_clusters
from equiclust.constraints.chunked import classify, exact_table, groups_beside, in_memory, weights_beside
from equiclust.constraints.kinds import as_constraints
from equiclust.constraints.limits import Census
from equiclust.data.chunks import Chunks, is_dask


def audit(
    labels: Any,
    sensitive_features: Any = None,
    constraints: Any = None,
    *,
    sample_weight: Any = None,
    n_clusters: int | None = None,
    allow_empty: bool = True,
) -> Audit:
    """Check labels from any tool against constraints, in exact arithmetic.

    Args:
        labels: each row's cluster, as numbers or names. Every distinct label is a cluster, -1 too. Labels in a Dask
            array or series are counted where they lie, and judged as a whole.
        sensitive_features: each row's groups, or None when only sizes are constrained.
        constraints: one or a list. None means `Proportional(0.2)` when there are groups.
        sample_weight: each row's weight, which counts in shares and sizes.
        n_clusters: the clusters are 0 to `n_clusters - 1`, whether or not each is used. By default they are the labels
            that occur, in sorted order, or as many as per-cluster bounds are given for.
        allow_empty: whether an unused cluster passes.

    Returns:
        An `Audit`: see its `ok`, `violations` and `to_frame`, or print it.
    """
    if is_dask(inner := getattr(labels, "labels", None)) and not is_dask(labels):
        labels = inner
    if not (is_dask(labels) or isinstance(labels, Chunks)):
        groups, weights = in_memory(sensitive_features), in_memory(sample_weight)
        return audits.audit(
            labels, groups, constraints, sample_weight=weights, n_clusters=n_clusters, allow_empty=allow_empty
        )
    run, rules = Run(), as_constraints(constraints, sensitive_features is not None)
    with audits.reading_labels():
        found = classify(labels, run)
    clusters, positions = listed_clusters(found.table, rules, n_clusters)
    groups = groups_beside(found.classes, sensitive_features, run)
    values, weights = weights_beside(found.classes, sample_weight, run)
    counted = exact_table(groups.classes, found.classes, values, (groups.table.n_classes, len(positions)), run)
    units, rows = (np.zeros((len(table), len(clusters)), table.dtype) for table in counted)
    units[:, positions], rows[:, positions] = counted
    census = Census(groups.table, units.sum(axis=1), rows.sum(axis=1), weights.unit, weights.whole)
    return Audit(rules, census, units, rows, allow_empty, clusters)
