"""`audit`: checking anyone's labels against constraints, wherever the rows lie."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.aims import LEFT_OUT, leave_out_of
from equiclust.constraints.attributes import Attributes
from equiclust.constraints.audit import Audit, Observed
from equiclust.constraints.base import Constraint
from equiclust.constraints.chunked import read_labels
from equiclust.constraints.groups import ClassTable
from equiclust.constraints.kinds import as_constraints
from equiclust.constraints.links import Links
from equiclust.constraints.population import Population
from equiclust.constraints.relations import Labelling, Relation, is_relation, require_in_memory
from equiclust.constraints.site_rules import OpeningCost, read_sites, table_of_sites
from equiclust.constraints.sites import Sites
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.constraints.wishes import Pin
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
    site_attributes: Any = None,
    sites: Any = None,
) -> Audit:
    """Check labels from any tool against constraints, in exact arithmetic.

    Args:
        labels: each row's cluster, as numbers or names. Every distinct label is a cluster. So is -1, unless the
            constraints hold a `LeaveOut`: it then marks a row that is left out. Labels in a Dask array or series are
            counted where they lie, and judged as a whole.
        sensitive_features: each row's groups, or None when no constraint speaks of groups.
        constraints: one or a list. None means `Proportional(0.2)` when there are groups.
        sample_weight: each row's weight, which counts in shares, sizes and means.
        n_clusters: the clusters are 0 to `n_clusters - 1`, whether or not each is used. By default they are the labels
            that occur, in sorted order, or as many as per-cluster bounds are given for.
        allow_empty: whether an unused cluster passes.
        attributes: a data frame or dict with the columns that constraints name.
        distances: for `Radius`, each row's distance to its own centre, or rows × clusters as `model.transform(X)`
            gives them.
        site_attributes: a data frame or dict with a row for each site, and the columns that constraints name. Where
            the centres are rows, `attributes` serves as well.
        sites: each cluster's row in that table, such as `model.medoid_indices_`. By default cluster j is at site j.

    Returns:
        An `Audit`: see its `ok`, `violations`, `breaches` and `to_frame`, or print it.
    """
    if is_dask(inner := getattr(labels, "labels", None)) and not is_dask(labels):
        labels = inner
    labels, sensitive_features, sample_weight, attributes, distances = read_together(
        labels, sensitive_features, sample_weight, attributes, distances, ordered=False
    )
    run, rules = Run(), as_constraints(constraints, sensitive_features is not None)
    wanted = "labels must be one column, with a cluster for every row and no missing value."
    codes, table = read_labels(labels, run, wanted)
    clusters, positions = _listed_clusters(table, rules, n_clusters, None if sites is None else np.size(sites))
    if isinstance(codes, Chunks):
        require_in_memory(rules)
    columns = Attributes(attributes, len(codes))
    population = Population.read(
        codes if isinstance(codes, Chunks) else len(codes), sensitive_features, sample_weight, run
    )
    population = population.with_loads(rules, columns, run)
    census = replace(population.census, sites=_chosen_sites(rules, site_attributes, columns, sites, clusters))
    counted, placed = population.count(codes, len(positions), run), positions != LEFT_OUT
    units, rows = (np.zeros((len(table), len(clusters)), table.dtype) for table in counted)
    units[:, positions[placed]], rows[:, positions[placed]] = (table[:, placed] for table in counted)
    observed = Observed()
    if any(map(is_relation, rules)):
        own = _own_distances(distances, [value for _, value in table.names], codes, placed)
        observed = _observed(rules, columns, clusters, Labelling(positions[codes], len(clusters), own))
    return Audit(rules, census, units, rows, allow_empty, clusters, *observed)


def _observed(
    rules: Sequence[Constraint], columns: Attributes, clusters: Sequence[Any], labelling: Labelling
) -> Observed:
    def links(given: Constraint) -> Links:
        rule = unwrapped(given)
        assert isinstance(rule, Relation)
        if isinstance(rule, Pin):
            return rule._links_among(clusters, columns)
        return (rule._links if rule is given else rule._soft_links)(len(labelling.labels), columns)

    hard = [(rule, links(rule)) for rule in rules if isinstance(rule, Relation)]
    soft = [(rule, links(rule)) for rule in rules if isinstance(rule, Soft) and is_relation(rule)]
    return Observed.of(hard, soft, labelling)


def _chosen_sites(
    rules: Sequence[Constraint], site_attributes: Any, columns: Attributes, sites: Any, clusters: Sequence[Any]
) -> Sites | None:
    """The columns that the rules read about sites, and each cluster's site. Opening costs are not audited."""
    rules = [rule for rule in rules if rule._site_columns() and not isinstance(rule, OpeningCost)]
    if not rules:
        return None
    table = table_of_sites(rules[0], site_attributes, None, columns)
    found = read_sites(rules, table)
    assert found is not None
    # Cluster j is not at row j, so centres that are rows must be given.
    chosen = np.asarray(list(clusters) if sites is None and table is not columns else sites)
    numbered = chosen.dtype.kind in "iu" and chosen.shape == (len(clusters),)
    if not numbered or not 0 <= chosen.min() <= chosen.max() < table.n_rows:
        raise ValueError(
            f"Auditing {rules[0]!r} needs each cluster's site. Pass sites=, with a number from 0 to "
            f"{table.n_rows - 1:,} for each of the {len(clusters):,} clusters, such as model.medoid_indices_."
        )
    return found.at(chosen)


def _listed_clusters(
    labels: ClassTable, rules: Sequence[Constraint], n_clusters: int | None, n_sites: int | None
) -> tuple[Sequence[Any], np.ndarray]:
    """The clusters to audit, and the position among them of each label that occurs, or -1 for the rows left out."""
    if len(labels.columns) != 1:
        raise ValueError("labels must be one column, with a cluster for every row and at least one row.")
    names = [value for _, value in labels.names]
    placed = np.array([name != LEFT_OUT for name in names]) | (leave_out_of(rules) is None)
    found: list[Any] = list(compress(names, placed))
    positions = np.full(len(names), LEFT_OUT)
    count = n_clusters if n_clusters is not None else n_sites or max((rule._clusters() for rule in rules), default=0)
    count = count if found else count or 1
    if count and all(label in range(count) for label in found):
        positions[placed] = found
        return range(count), positions
    if n_clusters is not None:
        raise ValueError(f"With n_clusters={n_clusters}, labels must be whole numbers from 0 to {n_clusters - 1}.")
    positions[placed] = np.arange(len(found))
    return found, positions


def _own_distances(distances: Any, found: list[Any], codes: np.ndarray, placed: np.ndarray) -> np.ndarray | None:
    """Row i has the label `found[codes[i]]`, which is a cluster where `placed[codes[i]]`."""
    if distances is None:
        return None
    given = np.asarray(distances, np.float64)
    if given.ndim not in (1, 2) or len(given) != len(codes) or not (given >= 0).all():
        raise ValueError(
            f"distances must hold a distance of 0 or more, or a row of them, for each of {len(codes):,} rows."
        )
    if given.ndim == 1:
        return given
    if not all(label in range(given.shape[1]) for label in compress(found, placed)):
        raise ValueError(
            f"distances has {given.shape[1]} columns, so labels must be whole numbers from 0 to {given.shape[1] - 1}."
        )
    return given[np.arange(len(codes)), np.array(found, int)[codes]]
