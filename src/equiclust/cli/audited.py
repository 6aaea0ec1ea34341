"""The clusters that `audit` finds in a column of labels, and the sites that those labels name."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from equiclust.cli.loading import Dataset, read
from equiclust.cli.naming import NO_CLUSTER, Naming, are_positions, is_number
from equiclust.cli.plans import cluster_columns, with_naming
from equiclust.cli.rules import Rule
from equiclust.cli.site_columns import SiteColumns
from equiclust.cli.tables import ReadOptions, TableError
from equiclust.cli.tables.categories import encode, known_positions, name_categories, positions_among, spellings_of
from equiclust.cli.tables.numbers import as_text
from equiclust.cli.tables.table import quoted
from equiclust.constraints.aims import LEFT_OUT

_MOST_CELLS = 20_000_000  # Clusters × classes. Each is counted exactly, as a Python number.


def with_candidates(data: Dataset, file: str | None) -> Dataset:
    """The table with its sites, which are named by the column of --id if they have it, and else by their first."""
    if file is None:
        return data
    binder, options = data.binder, data.rows.survey.head.options
    table = read(file, ReadOptions(encoding=options.encoding, decimal=options.decimal), binder.say)
    column = ((table.find(binder.ids.column) if binder.ids else []) or table.frame.columns)[0]
    names = as_text(table, column)
    if names.has_nulls() or names.is_duplicated().any():
        raise TableError(f"An audit finds each site by column {column!r} of {table.name}. Give each a name of its own.")
    sites = SiteColumns(table, np.arange(len(names)), True, names.to_list())
    return replace(data, binder=replace(binder, sites=sites))


def read_labels(data: Dataset, rules: Sequence[Rule], given: Sequence[str]) -> tuple[Dataset, np.ndarray]:
    """The table with its clusters' names, and each row's cluster as a position among them, or -1 if it is left out."""
    held, classes = data.rows.survey.held, data.rows.classes
    assert held is not None and held.labels is not None
    text = held.labels
    placed = text.is_not_null()
    if any(rule.kind.weight for rule in rules):
        placed &= ~text.is_in(NO_CLUSTER)
    found, _ = name_categories(text.name, spellings_of(text.filter(placed)), exact=True)
    if classes is not None and len(found) * max(classes.n_classes, len(classes.names)) > _MOST_CELLS:
        raise ValueError(
            f"Column {text.name!r} has {len(found):,} different labels, too many to check against these groups: the "
            f"limit is {_MOST_CELLS:,} for clusters × classes. Is it the right column for --label?"
        )
    if not found:
        raise TableError(f"Column {text.name!r} gives no row a cluster. Is it the right column for --label?")
    if data.binder.sites.table is None and (asker := next((rule for rule in rules if rule.site_columns), None)):
        raise TableError(
            f"{asker.title} reads {asker.site_columns[0]!r} at each cluster's site. Give --candidates FILE."
        )
    columns = cluster_columns(data, rules)
    names = list(given) or _clusters(found, rules)
    if not given:  # A cluster that rows are pinned to, but that has none, is an empty one.
        for column in (column for column in columns if not column.is_plan):
            if not are_positions(column.names, names):
                names += [
                    name for name, at in zip(column.names, positions_among(column.names, names), strict=True) if at < 0
                ]
    if are_positions(found, names):
        positions = np.array(list(map(int, found)))
    else:
        positions = known_positions(
            found, names, lambda name: f"Column {text.name!r} has {quoted(name)}, which is not in --names."
        )
    labels = np.full(len(text), LEFT_OUT)
    labels[placed.to_numpy()] = positions[encode(text.filter(placed), found, exact=True)]
    return with_naming(data, Naming.of(names, len(names), columns)), labels


def _clusters(found: Sequence[str], rules: Sequence[Rule]) -> list[str]:
    """Whole numbers are the positions that a list of bounds refers to, so some of its clusters may be empty."""
    settings = (rule.settings.get(key) for rule in rules for key in rule.kind.by_cluster)
    lengths = [len(each) for each in settings if isinstance(each, list)]
    for matrix in (rule.settings["matrix"] for rule in rules if "matrix" in rule.settings):
        counts = list(matrix.values()) if isinstance(matrix, dict) else [matrix]
        lengths += [len(each) for each in counts if isinstance(each, list)]
    count = max(lengths, default=0)
    if all(is_number(name) and 0 <= int(name) < count for name in found):
        return list(map(str, range(count)))
    return list(found)


def sites_of(data: Dataset) -> np.ndarray | None:
    """Each cluster's position among the sites, if the rules read anything about them."""
    sites, clusters = data.binder.sites, data.binder.naming.names
    if not sites.columns or sites.names is None:
        return None
    return known_positions(
        clusters, sites.names, lambda name: f"The cluster {quoted(name)} is not a site of {sites.source}."
    )


def own_distances(data: Dataset, column: str, labels: np.ndarray) -> np.ndarray:
    """Each row's distance to its centre. Only a row that is left out may lack one."""
    distances = np.where(labels == LEFT_OUT, 0, data.rows.attributes[column])
    if (blank := np.isnan(distances)).any():
        raise TableError(f"Column {column!r} is empty on {data.rows.where(int(blank.argmax()))}, which has a cluster.")
    return distances
