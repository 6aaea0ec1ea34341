"""`audit`: checking anyone's labels against constraints, wherever the rows lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.attributes import Attributes
from equiclust.constraints.audit import Audit
from equiclust.constraints.base import Constraint
from equiclust.constraints.chunked import classify
from equiclust.constraints.groups import ClassTable, Groups
from equiclust.constraints.kinds import as_constraints
from equiclust.constraints.population import Population
from equiclust.constraints.relations import Labelling, links_of, require_in_memory
from equiclust.data.chunks import Chunks, is_dask
from equiclust.data.together import read_together


def audit(
    labels: Any,
    sensitive_features: Any = None,
    constraints: Any = None,
    *,
    sample_weight: Any = None,
    n_clusters: int | None = None,
    allow_empty: bool = True,
    attributes: Any = None,
    distances: Any = None,
) -> Audit:
    """Check labels from any tool against constraints, in exact arithmetic.

    Args:
        labels: each row's cluster, as numbers or names. Every distinct label is a cluster, -1 too. Labels in a Dask
            array or series are counted where they lie, and judged as a whole.
        sensitive_features: each row's groups, or None when no constraint speaks of groups.
        constraints: one or a list. None means `Proportional(0.2)` when there are groups.
        sample_weight: each row's weight, which counts in shares, sizes and means.
        n_clusters: the clusters are 0 to `n_clusters - 1`, whether or not each is used. By default they are the labels
            that occur, in sorted order, or as many as per-cluster bounds are given for.
        allow_empty: whether an unused cluster passes.
        attributes: a data frame or dict with the columns that constraints name.
        distances: for `Radius`, each row's distance to its own centre, or rows × clusters as `model.transform(X)`
            gives them.

    Returns:
        An `Audit`: see its `ok`, `violations` and `to_frame`, or print it.
    """
    if is_dask(inner := getattr(labels, "labels", None)) and not is_dask(labels):
        labels = inner
    labels, sensitive_features, sample_weight, attributes, distances = read_together(
        labels, sensitive_features, sample_weight, attributes, distances, ordered=False
    )
    run, rules = Run(), as_constraints(constraints, sensitive_features is not None)
    codes, table = _read_labels(labels, run)
    clusters, positions = _listed_clusters(table, rules, n_clusters)
    if isinstance(codes, Chunks):
        require_in_memory(rules)
    columns = Attributes(attributes, len(codes))
    population = Population.read(
        codes if isinstance(codes, Chunks) else len(codes), sensitive_features, sample_weight, run
    )
    population = population.with_loads(rules, columns, run)
    counted = population.count(codes, len(positions), run)
    units, rows = (np.zeros((len(table), len(clusters)), table.dtype) for table in counted)
    units[:, positions], rows[:, positions] = counted
    observed = []
    if related := links_of(rules, len(codes), columns):
        own = _own_distances(distances, [value for _, value in table.names], codes)
        labelling = Labelling(positions[codes], len(clusters), own)
        observed = [(rule, *rule._measure(links, labelling)) for rule, links in related]
    return Audit(rules, population.census, units, rows, allow_empty, clusters, observed)


def _read_labels(labels: Any, run: Run) -> tuple[Any, ClassTable]:
    """Each row's position among the labels that occur, and those labels. They are read as groups are."""
    try:
        if is_dask(labels) or isinstance(labels, Chunks):
            found = classify(labels, run)
            return found.classes, found.table
        groups = Groups.from_columns(labels)
    except ValueError as error:
        if "persist()" in str(error):
            raise
        raise ValueError("labels must be one column, with a cluster for every row and no missing value.") from None
    return groups.classes, groups._table


def _listed_clusters(
    labels: ClassTable, rules: Sequence[Constraint], n_clusters: int | None
) -> tuple[Sequence[Any], np.ndarray]:
    """The clusters to audit, and the position among them of each label that occurs."""
    if len(labels.columns) != 1:
        raise ValueError("labels must be one column, with a cluster for every row and at least one row.")
    found: list[Any] = [value for _, value in labels.names]
    count = n_clusters if n_clusters is not None else max((rule._clusters() for rule in rules), default=0)
    if count and all(label in range(count) for label in found):
        return range(count), np.array(found, int)
    if n_clusters is not None:
        raise ValueError(f"With n_clusters={n_clusters}, labels must be whole numbers from 0 to {n_clusters - 1}.")
    return found, np.arange(len(found))


def _own_distances(distances: Any, found: list[Any], codes: np.ndarray) -> np.ndarray | None:
    """Row i has the label `found[codes[i]]`."""
    if distances is None:
        return None
    given = np.asarray(distances, np.float64)
    if given.ndim not in (1, 2) or len(given) != len(codes) or not (given >= 0).all():
        raise ValueError(
            f"distances must hold a distance of 0 or more, or a row of them, for each of {len(codes):,} rows."
        )
    if given.ndim == 1:
        return given
    if not all(label in range(given.shape[1]) for label in found):
        raise ValueError(
            f"distances has {given.shape[1]} columns, so labels must be whole numbers from 0 to {given.shape[1] - 1}."
        )
    return given[np.arange(len(codes)), np.array(found, int)[codes]]
