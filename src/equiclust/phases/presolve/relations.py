"""Why rules on particular rows contradict each other, with the rows that are at fault."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from equiclust._row_names import row_name
from equiclust._run import Run
from equiclust.constraints.exact import show
from equiclust.constraints.links import components, graph_of
from equiclust.model.items import Items
from equiclust.phases.presolve.islands import Islands
from equiclust.phases.presolve.parameters import DEFAULT_PRESOLVE, PresolveParameters

# The most rows that one message names.
_MOST_NAMED = 12


def named(rows: Iterable[int], joint: str = ", ", capital: bool = False) -> str:
    """The rows as a message lists them. With `capital`, the list begins a sentence."""
    listed = list(rows)
    shown = listed if len(listed) <= _MOST_NAMED else [*listed[: _MOST_NAMED - 1], listed[-1]]
    names = [row_name(row, capital=capital and place == 0) for place, row in enumerate(shown)]
    if len(shown) < len(listed):
        names.insert(-1, f"… {len(listed) - _MOST_NAMED:,} more …")
    return joint.join(names)


def _path(graph: sparse.csr_array, first: int, last: int) -> list[int]:
    before, path = breadth_first_order(graph, last, directed=False)[1], [first]
    while path[-1] != last:
        path.append(int(before[path[-1]]))
    return path


def contradictions(items: Items, run: Run) -> Iterator[str]:
    """The causes of infeasibility that hold for every number of clusters."""
    if items.outside is not None:
        return
    yield from _contradictory_pairs(items)
    yield from _overweight(items, run)
    islands = Islands.of(items)
    if len(islands) > 1 and len(unserved := np.flatnonzero(islands.fewest > islands.most)):
        rows = np.flatnonzero(islands.of_item[items.of_row] == unserved[0])
        others = f" The same holds for {len(unserved) - 1:,} more." if len(unserved) > 1 else ""
        yield (
            f"The island of {named(rows)} has no neighbour elsewhere, and cannot be divided into clusters that meet "
            f"the other constraints.{others} Add a pair of neighbours that joins it to the rest, or widen the bounds."
        )


def wrong_number(items: Items, parameters: PresolveParameters) -> Iterator[str]:
    """The causes of infeasibility that another number of clusters might remove."""
    k, count, exactly = items.n_clusters, np.count_nonzero(items.weights), not items.problem.request.allow_empty
    if count < k and exactly:
        yield f"The rows that stay together form {count:,} sets, too few for {k:,} clusters. Use k ≤ {count:,}."
    if items.outside is not None:
        return
    fewest, cause = fewest_clusters(items, parameters)
    if fewest > k:
        yield f"{cause}, but k is {k:,}. Try k ≥ {fewest:,}."
    islands = Islands.of(items)
    if len(islands) > 1 and islands.most.sum() < k and exactly:
        yield (
            f"The graph of neighbours has {len(islands):,} islands, which can fill only "
            f"{int(islands.most.sum()):,} clusters between them, but k is {k:,}. Lower k, or add pairs of neighbours "
            "that join the islands."
        )


def broken_pins(items: Items, run: Run) -> Iterator[str]:
    """Hard pins that contradict another rule."""
    if (pins := items.links.pins) is None:
        return
    rows, links = np.flatnonzero(pins >= 0), items.links
    leader = np.full(len(items), -1)
    leader[items.of_row[rows]] = rows
    for row in rows[pins[rows] != pins[leader[items.of_row[rows]]]][:1]:
        yield (
            f"Together joins {named([row, leader[items.of_row[row]]], ' and ')}, but they are pinned to different "
            "clusters. Remove one of their pins, or part them."
        )
    ends = leader[items.of_row[links.apart]]
    for pair in links.apart[(ends >= 0).all(axis=1) & (pins[ends[:, 0]] == pins[ends[:, 1]])][:1]:
        yield f"Apart separates {named(pair, ' and ')}, but pins put them in one cluster. Remove a pin, or that pair."
    labels = np.where(leader >= 0, pins[leader], -1)
    if links.neighbors is not None:
        island, first = components(links.neighbors, len(pins)), np.zeros(pins.max() + 1, np.int64)
        first[pins[rows]] = rows
        for row in rows[island[rows] != island[first[pins[rows]]]][:1]:
            yield (
                f"{named([row, first[pins[row]]], ' and ', capital=True)} are pinned to one cluster, but no path of "
                "neighbours leads from one to the other. Remove one of their pins, or add such neighbours."
            )
    for cluster in np.flatnonzero(_too_much(items, labels, items.n_clusters, each=True))[:1]:
        pinned = labels[items.of_row] == cluster
        for what in _exceeded(items, np.where(pinned, cluster, -1), cluster, run):
            yield (
                f"The pins put {named(np.flatnonzero(pinned))} in one cluster, {what}. "
                "Raise that bound, or remove some of these pins."
            )


def _too_much(items: Items, labels: np.ndarray, count: int, each: bool) -> np.ndarray:
    """Which sets of items pass a hard upper bound, even if all items that could make up for it joined them.

    With `each`, set j is in cluster j. Otherwise it may be in any.
    """
    resources, k = items.resources, items.n_clusters
    chosen = labels[resources.users] >= 0
    cells = (
        np.maximum(resources.amounts.data[chosen], 0),
        (labels[resources.users][chosen], resources.amounts.indices[chosen]),
    )
    sums = sparse.csr_array(cells, (count, len(resources))).tocoo()
    high = resources.high[sums.row, sums.col] if each else resources.high[:k].max(axis=0)[sums.col]
    over = (sums.data + resources.least[sums.col] > high) & (high > 0) & resources.hard[sums.col]
    return np.bincount(sums.row[over], minlength=count) > 0


def _exceeded(items: Items, row_labels: np.ndarray, cluster: int, run: Run) -> Iterator[str]:
    """The exact sums of one cluster that pass their upper bounds, in words."""
    problem = items.problem
    for check in problem.request.audit(*problem.count(row_labels, run)).violations:
        summed = check.measure not in ("share", "ratio", "mean")
        if check.cluster == cluster and summed and check.value and check.upper and check.value > check.upper:
            measure = "count" if check.measure == "even" else check.measure
            what = f"{measure} of {check.group}" if check.group else measure
            yield f"whose {what} is {show(check.value)}: more than {check.constraint} allows"


def _overweight(items: Items, run: Run) -> Iterator[str]:
    """Rows that stay together, and are too much for every cluster."""
    if not items.merged or items.n_clusters == 1:
        return
    for item in np.flatnonzero(_too_much(items, np.arange(len(items)), len(items), each=False))[:1]:
        rows = items.of_row == item
        for what in _exceeded(items, np.where(rows, 0, 1), 0, run):
            yield f"Together joins {named(np.flatnonzero(rows))}, {what}. Raise that bound, or part these rows."


def fewest_clusters(items: Items, parameters: PresolveParameters = DEFAULT_PRESOLVE) -> tuple[int, str]:
    """How many clusters the cannot-links and the islands need at least, and why."""
    reasons, islands = [(1, "")], Islands.of(items)
    if len(islands) > 1:
        smallest_first = np.argsort(np.bincount(islands.of_item), kind="stable")
        firsts = np.unique(islands.of_item[items.of_row], return_index=True)[1][smallest_first]
        count = int(islands.fewest.sum())
        why = f"The {len(firsts):,} islands of the graph of neighbours ({named(firsts)}) need {count:,} clusters"
        reasons.append((count, why))
    if items.relations.cannot_link.nnz:
        merged = ", or rows that stay together with them," if items.merged else ""
        clique = items.first_rows[_clique(items.relations.cannot_link, parameters.clique_seeds)]
        why = f"No two of {named(np.sort(clique))}{merged} may share a cluster, so they need {len(clique):,}"
        reasons.append((len(clique), why))
        if len(clique) < 3 and (cycle := _odd_cycle(items.relations.cannot_link)):
            ring = named(items.first_rows[cycle], " ≠ ")
            why = f"The rows {ring}{merged} are kept apart in a ring of odd length, which needs 3 clusters"
            reasons.append((3, why))
    return max(reasons, key=lambda reason: reason[0])


def _contradictory_pairs(items: Items) -> Iterator[str]:
    links, n_rows = items.links, len(items.of_row)
    for first, second in links.apart[items.of_row[links.apart[:, 0]] == items.of_row[links.apart[:, 1]]][:1]:
        if first == second:
            yield f"Apart pairs {row_name(first)} with itself. Remove that pair."
        else:
            chain = named(_path(graph_of(links.together, n_rows), first, second), " = ")
            yield (
                f"Apart separates {row_name(first)} and {row_name(second)}, but Together joins them through the chain "
                f"{chain}. Remove one of these pairs."
            )
    if links.neighbors is not None and items.merged:
        island = components(links.neighbors, n_rows)
        for first, second in links.together[island[links.together[:, 0]] != island[links.together[:, 1]]][:1]:
            yield (
                f"Together joins {row_name(first)} and {row_name(second)}, but no path of neighbours leads from one to "
                "the other, so their cluster cannot be connected. Add such neighbours, or part the two."
            )


def _clique(graph: sparse.csr_array, n_seeds: int) -> list[int]:
    """Some items of which no two may share a cluster: as many as a greedy choice finds."""
    degrees, best = np.diff(graph.indptr), list[int]()
    for seed in np.argsort(-degrees, kind="stable")[:n_seeds]:
        clique, others = [int(seed)], graph.indices[graph.indptr[seed] : graph.indptr[seed + 1]]
        while len(others) and len(clique) + len(others) > len(best):
            clique.append(int(others[degrees[others].argmax()]))
            adjacent = graph.indices[graph.indptr[clique[-1]] : graph.indptr[clique[-1] + 1]]
            others = np.intersect1d(others, adjacent, assume_unique=True)
        best = max(best, clique, key=len)
    return best


def _odd_cycle(graph: sparse.csr_array) -> list[int]:
    """A closed walk of odd length, from an item back to itself; or nothing if two clusters are enough."""
    n = graph.shape[0]
    # In two copies of the items, with every edge crossing between them, only an odd walk leads to an item's own copy.
    doubled = sparse.csr_array(sparse.block_array([[None, graph], [graph, None]]))
    side = connected_components(doubled, directed=False)[1]
    odd = np.flatnonzero(side[:n] == side[n:])
    return [node % n for node in _path(doubled, int(odd[0]), int(odd[0]) + n)] if len(odd) else []
