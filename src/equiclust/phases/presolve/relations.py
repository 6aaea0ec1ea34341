"""Refusing rules on particular rows that contradict each other, with the rows that are at fault."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from equiclust._errors import InfeasibleError
from equiclust._row_names import row_name
from equiclust._run import Run
from equiclust.constraints.exact import show
from equiclust.constraints.links import components, graph_of
from equiclust.model.items import Items

# Rows that one message names.
_MOST_NAMED = 12
# A clique of rivals is grown greedily from so many of the items with the most rivals.
_CLIQUE_SEEDS = 20


def named(rows: Iterable[int], joint: str = ", ") -> str:
    listed = list(rows)
    if len(listed) <= _MOST_NAMED:
        return joint.join(map(row_name, listed))
    return joint.join(
        [*map(row_name, listed[: _MOST_NAMED - 1]), f"… {len(listed) - _MOST_NAMED:,} more …", row_name(listed[-1])]
    )


def _path(graph: sparse.csr_array, first: int, last: int) -> list[int]:
    before, path = breadth_first_order(graph, last, directed=False)[1], [first]
    while path[-1] != last:
        path.append(int(before[path[-1]]))
    return path


@dataclass(frozen=True, eq=False)
class Islands:
    """The parts of the graph of neighbours that no cluster can span. With no such graph, all items are one.

    Attributes:
        fewest, most: the range of each island's number of clusters, as far as its totals tell.
    """

    of_item: np.ndarray
    fewest: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, items: Items) -> "Islands":
        edges = items.links.neighbors
        of_item = np.zeros(len(items), np.int64) if edges is None else components(items.of_row[edges], len(items))
        counts = np.bincount(of_item)
        totals = np.array([np.bincount(of_item, amounts) for amounts in items.amounts.T]).reshape(-1, len(counts)).T
        # Both sides of each resource, as upper bounds on the amount or on its negative.
        totals, limits = np.c_[totals, -totals], np.r_[items.high.max(axis=0), -items.low.min(axis=0)]
        with np.errstate(all="ignore"):
            ratio = totals / limits
        fewest = np.where(limits > 0, np.ceil(ratio - 1e-9), 1).max(axis=1, initial=1)
        most = np.minimum(np.where(limits < 0, np.floor(ratio + 1e-9), np.inf).min(axis=1, initial=np.inf), counts)
        most[((limits == 0) & (totals > 1e-9 * np.abs(totals).max(initial=0))).any(axis=1)] = 0
        # Rows of no weight may stay in a cluster that counts as empty, and is free of its bounds.
        weightless = (np.bincount(of_item, items.weights) == 0) & items.problem.request.allow_empty
        return cls(of_item, fewest, np.where(weightless, counts, most))

    def members(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.of_item, kind="stable"), np.cumsum(np.bincount(self.of_item))[:-1])

    def shares_of(self, n_clusters: int, sizes: np.ndarray) -> np.ndarray:
        """A number of clusters for each island: within its range if that can be, and by its size."""
        if len(self.fewest) == 1:
            return np.array([n_clusters])
        counts = (self.fewest if self.fewest.sum() <= n_clusters else np.ones(len(self.fewest))).astype(np.int64)
        totals = np.bincount(self.of_item, sizes)
        for _ in range(n_clusters - counts.sum()):
            counts[np.lexsort((totals / counts, counts < self.most))[-1]] += 1
        return counts


def require_consistent(items: Items, run: Run) -> None:
    """Refuse what no number of clusters could mend."""
    for cause in (*_contradictions(items), *_overweight(items, run)):
        raise InfeasibleError(cause)
    islands = Islands.of(items)
    if len(islands.most) > 1 and len(unserved := np.flatnonzero(islands.fewest > islands.most)):
        rows = np.flatnonzero(islands.of_item[items.of_row] == unserved[0])
        others = f" So it is with {len(unserved) - 1:,} more." if len(unserved) > 1 else ""
        raise InfeasibleError(
            f"The island of {named(rows)} has no neighbour elsewhere, and cannot be divided into clusters that meet "
            f"the other constraints.{others} Add a pair of neighbours that joins it to the rest, or widen the bounds."
        )


def require_enough_clusters(items: Items) -> None:
    k, count = items.n_clusters, np.count_nonzero(items.weights)
    if count < k and not items.problem.request.allow_empty:
        raise InfeasibleError(
            f"The rows that stay together form {count:,} sets, too few for {k:,} clusters. Use k ≤ {count:,}."
        )
    fewest, cause = fewest_clusters(items)
    if fewest > k:
        raise InfeasibleError(f"{cause}, but k is {k:,}. Try k ≥ {fewest:,}.")
    islands = Islands.of(items)
    if len(islands.most) > 1 and islands.most.sum() < k and not items.problem.request.allow_empty:
        raise InfeasibleError(
            f"The graph of neighbours has {len(islands.most):,} islands, which can fill only "
            f"{int(islands.most.sum()):,} clusters between them, but k is {k:,}. Lower k, or add pairs of neighbours "
            "that join the islands."
        )


def fewest_clusters(items: Items) -> tuple[int, str]:
    """How many clusters the rivals and the islands need at least, and why."""
    reasons, islands = [(1, "")], Islands.of(items)
    if len(islands.fewest) > 1:
        firsts = np.unique(islands.of_item[items.of_row], return_index=True)[1][
            np.argsort(np.bincount(islands.of_item), kind="stable")
        ]
        count = int(islands.fewest.sum())
        reasons.append(
            (
                count,
                f"The {len(firsts):,} islands of the graph of neighbours ({named(firsts)}) need {count:,} clusters",
            )
        )
    if items.apart.nnz:
        merged = ", or rows that stay together with them," * items.merged
        clique = items.first_rows[_clique(items.apart)]
        reasons.append(
            (
                len(clique),
                f"No two of {named(np.sort(clique))}{merged} may share a cluster, so they need {len(clique):,}",
            )
        )
        if len(clique) < 3 and (cycle := _odd_cycle(items.apart)):
            ring = named(items.first_rows[cycle], " ≠ ")
            reasons.append(
                (3, f"The rows {ring}{merged} are kept apart in a ring of odd length, which needs 3 clusters")
            )
    return max(reasons, key=lambda reason: reason[0])


def _contradictions(items: Items) -> Iterator[str]:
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


def _overweight(items: Items, run: Run) -> Iterator[str]:
    """An item that is too much for every cluster, even if all items that could make up for it joined it."""
    least = items.amounts + np.minimum(items.amounts, 0).sum(axis=0) - np.minimum(items.amounts, 0)
    too_much = (least > items.high.max(axis=0)) & (items.amounts > 0) & (items.high.max(axis=0) > 0)
    problem, k = items.problem, items.n_clusters
    for item in np.flatnonzero(too_much.any(axis=1))[: 1 if items.merged and k > 1 else 0]:
        alone = problem.request.audit(*problem.count((items.of_row != item).astype(np.int64), run))
        for check in alone.violations:
            summed = check.measure not in ("share", "ratio", "mean")
            if check.cluster == 0 and summed and check.value and check.upper and check.value > check.upper:
                what = f"{check.measure} of {check.group}" if check.group else check.measure
                yield (
                    f"Together joins {named(np.flatnonzero(items.of_row == item))}, whose {what} is "
                    f"{show(check.value)}: more than {check.constraint} allows. Raise that bound, or part these rows."
                )


def _clique(graph: sparse.csr_array) -> list[int]:
    """Some items that are all rivals of each other: as many as a greedy choice finds."""
    degrees, best = np.diff(graph.indptr), list[int]()
    for seed in np.argsort(-degrees, kind="stable")[:_CLIQUE_SEEDS]:
        clique, others = [int(seed)], graph.indices[graph.indptr[seed] : graph.indptr[seed + 1]]
        while len(others) and len(clique) + len(others) > len(best):
            clique.append(int(others[degrees[others].argmax()]))
            others = np.intersect1d(
                others, graph.indices[graph.indptr[clique[-1]] : graph.indptr[clique[-1] + 1]], True
            )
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
