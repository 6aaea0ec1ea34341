"""Giving a table its clusters' names, pins and old plan before the search, and the findings theirs after it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from equiclust._words import counted
from equiclust.cli.constraints import kind_of
from equiclust.cli.failures import name_clusters
from equiclust.cli.loading import Dataset
from equiclust.cli.models import SavedModel
from equiclust.cli.naming import ClusterColumn, Naming, choose_names, choose_sites, is_number
from equiclust.cli.rules import Rule
from equiclust.cli.site_columns import SiteColumns
from equiclust.cli.tables.categories import positions_among
from equiclust.cli.tables.table import listing
from equiclust.constraints.base import Constraint
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.report.findings import Findings
from equiclust.report.units import CostMeasure


def cluster_columns(data: Dataset, rules: Sequence[Rule]) -> list[ClusterColumn]:
    """The columns of pins and old plans that the rules name."""
    return [
        _column(data, str(rule.settings[rule.kind.clusters]), rule.title, rule.soft)
        for rule in rules
        if rule.kind.clusters
    ]


def _column(data: Dataset, typed: str, asker: str, is_plan: bool) -> ClusterColumn:
    return ClusterColumn.read(data.rows.survey.head, data.rows.kept(0), typed, asker, is_plan)


def with_naming(data: Dataset, naming: Naming) -> Dataset:
    data.binder.say.notices(naming.notices)
    name_clusters(naming.names)
    return replace(data, binder=replace(data.binder, naming=naming))


def with_names(data: Dataset, rules: Sequence[Rule], given: Sequence[str], k: int | None) -> Dataset:
    """The table ready for a fit with k clusters, or with a number that the search chooses.

    Clusters take the names of their sites, unless they are `given` others, or pins and an old plan name no site.
    """
    columns, sites = cluster_columns(data, rules), data.binder.sites.names
    named = [name for column in columns for name in column.names]
    if given or sites is None or (named and (positions_among(named, sites) < 0).all()):
        return with_naming(data, Naming.of(choose_names(given, k, columns), k, columns))
    # A pin names a cluster by its position, and only a fixed centre has a position before the search.
    fixed = [] if data.fixed is None else data.fixed.tolist()
    chosen = choose_sites(sites, fixed, k, columns)
    if len(chosen) > len(fixed):
        kept = listing(sites[at] for at in chosen[len(fixed) :])
        data.binder.say.notices([f"These sites stay in use, since the pins or the old plan name them: {kept}."])
        data = replace(data, fixed=np.array(chosen))
    return with_naming(data, Naming.of(_site_names(data, chosen), k, columns, by_sites=True))


def _site_names(data: Dataset, sites: Any) -> list[str]:
    """A site that only --fixed lists has no name of its own."""
    names = data.binder.sites.names or ()
    return [names[at] if at < len(names) else f"fixed {at - len(names) + 1}" for at in sites]


def for_model(
    data: Dataset, saved: SavedModel, rules: Sequence[Rule], kept: Sequence[Constraint], given: Sequence[str]
) -> Dataset:
    """A batch ready for a saved model, under `rules` or else under the constraints that are `kept` from the model."""
    model, table = saved.model, data.rows.survey.head
    k, columns = len(model.assignment_.counts), cluster_columns(data, rules)
    if given and len(given) != k:
        raise ValueError(f"--names has {counted(len(given), 'name')}, but the model has {counted(k, 'cluster')}.")
    for constraint in kept:
        if (typed := getattr(unwrapped(constraint), kind_of(constraint).clusters or "", None)) is None:
            continue
        if table.find(typed):
            columns.append(_column(data, typed, "The model's pins", isinstance(constraint, Soft)))
        else:
            data.binder.say.notices([f"{data.name} has no column {typed!r}, so it binds none of these rows."])
    sites = SiteColumns(columns=dict(vars(model).get("_sites", {}).get("columns", {})))
    for rule in rules:
        if unknown := [name for name in rule.site_columns if name not in sites.columns]:
            raise ValueError(f"{rule.title}: the model keeps no column {unknown[0]!r} of its sites. Give a number.")
    data = replace(data, binder=replace(data.binder, sites=sites, cost_unit=CostMeasure.of(model).shown(1)))
    own, used = saved.names or list(map(str, range(k))), [name for column in columns for name in column.names]
    if given and (positions_among(used, given) >= 0).any():
        return with_naming(data, Naming.of(given, k, columns))
    # The columns still call the clusters as the model does.
    return with_naming(data, replace(Naming.of(own, k, columns), names=given or own))


def named(findings: Findings, data: Dataset, sites: np.ndarray | None = None) -> Findings:
    """The findings with their clusters' names and the old plan. `sites` has each cluster's site."""
    naming, k = data.binder.naming, len(findings.scorecard.clusters)
    names: Any = _site_names(data, sites) if naming.by_sites and sites is not None else naming.all_names(k)
    if unused := [name for name in naming.names[k:] if not is_number(name)]:
        data.binder.say.notices([f"The result has {counted(k, 'cluster')}, so none is called {listing(unused)}."])
    if all(map(is_number, names)):
        names = list(map(int, names))
    return replace(findings, names=None if names == list(range(k)) else names, old_plan=naming.old_plan(k))
