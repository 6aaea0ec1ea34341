"""Laying some clusters and their items out for the kernels, and reading the result back."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust.geometry.base import Centers
from equiclust.phases.local_search import layout
from equiclust.phases.local_search.annealing import anneal
from equiclust.phases.local_search.centers import CenterModel
from equiclust.phases.local_search.layout import Region
from equiclust.phases.local_search.nearness import least_columns
from equiclust.phases.local_search.tuning import PENALTIES, STEPS


class RegionResult(NamedTuple):
    clusters: np.ndarray
    members: np.ndarray
    labels: np.ndarray
    centers: Centers
    penalties: np.ndarray


@dataclass(frozen=True, eq=False)
class Walk:
    """Where one annealing has got to, in all regions.

    Attributes:
        scales: for each item, the cost that its temperature and penalties are multiples of.
        penalties: clusters × resources, or 0 before any were found.
    """

    labels: np.ndarray
    centers: Centers
    scales: np.ndarray
    penalties: np.ndarray

    @cached_property
    def total_scale(self) -> float:
        return float(self.scales.sum())

    def take(self, found: RegionResult) -> None:
        self.labels[found.members] = found.labels
        self.centers[found.clusters], self.penalties[found.clusters] = found.centers, found.penalties


def _records(count: int, kind: np.dtype, **fields: np.ndarray | float) -> np.ndarray:
    records = np.zeros(count, kind)
    for name, values in fields.items():
        records[name][: len(values) if isinstance(values, np.ndarray) else count] = values
    return records


class RegionSearch:
    """The search on some clusters, in ascending order. `near` lists each item's nearest items."""

    def __init__(
        self,
        model: CenterModel,
        near: np.ndarray,
        walk: Walk,
        clusters: np.ndarray,
        members: np.ndarray,
        seed: int,
        first_penalty: float,
    ) -> None:
        self._model, self._walk, self.clusters, self.members = model, walk, clusters, members
        self._first_penalty = first_penalty
        self._costs = costs = model.of_region(members, clusters, walk.labels, walk.centers)
        items, n, k = model.items, len(members), len(clusters)
        labels, scales = np.searchsorted(clusters, walk.labels[members]), walk.scales[members] / model.unit
        counts = np.bincount(labels, minlength=k)
        cluster_scales = np.where(counts, np.bincount(labels, scales, k) / np.maximum(counts, 1), scales.mean())
        rivals, rival_starts = self._rivals(scales)
        nodes, links, node_starts = self._nodes()
        near_sites, sites = self._sites()
        symmetric = items.symmetric and not len(model.fixed)
        self._region = Region(
            counters=_records(1, layout.COUNTERS, random=seed, closable=items.closable, symmetric=symmetric),
            items=_records(
                n + 1, layout.ITEM, label=layout.NONE, former=layout.NONE, best=labels, scale=scales,
                weight=items.weights[members], costly=_drawn_by(scales),
                penalty=self._first_penalty * scales, rivals=rival_starts, nodes=node_starts,
            ),
            clusters=_records(
                k, layout.CLUSTER, head=layout.NONE, site=costs.current, fixed=clusters < len(model.fixed),
                scale=cluster_scales, penalty=PENALTIES.piece * cluster_scales,
            ),
            amounts=np.vstack([items.amounts[members], np.zeros(items.amounts.shape[1])]),
            limits=self._limits(cluster_scales),
            near=self._near(near),
            table=costs.table,
            near_sites=near_sites,
            sites=sites,
            points=costs.points,
            means=costs.means,
            rivals=rivals,
            clashes=np.zeros((n + 1 if len(rivals) else 0, k)),
            nodes=nodes,
            links=links,
            # A step moves an item twice at most, and a centre three times.
            journal=np.zeros(2 * n + 3 * k + 1, layout.CHANGE),
            freed=np.zeros(n, layout.FREED),
            open=np.zeros(min(k, STEPS.most_clusters), np.int64),
            queue=np.zeros(len(nodes), np.int64),
        )  # fmt: skip

    def _near(self, near: np.ndarray) -> np.ndarray:
        """Neighbours outside the region give way to the item itself."""
        places = np.minimum(np.searchsorted(self.members, near[self.members]), len(self.members) - 1)
        return np.where(self.members[places] == near[self.members], places, np.arange(len(places))[:, None])

    def _limits(self, scales: np.ndarray) -> np.ndarray:
        items, known = self._model.items, self._walk.penalties[self.clusters]
        limits = np.zeros(known.shape, layout.LIMIT)
        limits["low"], limits["high"] = items.low[self.clusters], items.high[self.clusters]
        limits["penalty"] = np.where(known > 0, known, self._first_penalty * scales[:, None])
        return limits

    def _sites(self) -> tuple[np.ndarray, np.ndarray]:
        table, homes = self._costs.table[:-1], self._costs.homes.copy()
        if not len(homes):
            return np.zeros((0, 0), np.int64), np.zeros(0, layout.SITE)
        weights = self._model.items.weights[self.members, None]
        with np.errstate(all="ignore"):
            homes[homes < 0] = np.where(weights > 0, np.abs(table[:, homes < 0]) / weights, np.inf).argmin(axis=0)
        taken = np.bincount(self._costs.current, minlength=len(homes))
        near_sites = least_columns(table, min(STEPS.near_sites, len(homes)))
        return near_sites, _records(len(homes), layout.SITE, home=homes, taken=taken)

    def _rivals(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        apart = self._model.items.apart
        if not apart.nnz:
            return np.zeros(0, layout.RIVAL), np.zeros(0)
        graph = _among(apart, self.members)
        penalties = self._first_penalty * (np.repeat(scales, np.diff(graph.indptr)) + scales[graph.indices])
        return _records(graph.nnz, layout.RIVAL, item=graph.indices, penalty=penalties), graph.indptr

    def _nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._model.items.links.neighbors is None:
            return np.zeros(0, layout.NODE), np.zeros(0, np.int64), np.zeros(0)
        item, graph = self._model.items.nodes
        inside = np.flatnonzero(np.isin(item, self.members))
        graph, item = _among(graph, inside), np.searchsorted(self.members, item[inside])
        nodes = _records(len(item) + 1, layout.NODE, item=item, links=graph.indptr)
        return nodes, graph.indices.astype(np.int64), np.searchsorted(item, np.arange(len(self.members) + 1))

    def anneal(self, plan: np.ndarray) -> bool:
        """Returns whether the labels are valid at the end."""
        return anneal(self._region, plan)

    def forget(self) -> None:
        """Drop the best labels so far, so that the result is where this walk leads and not where it began."""
        self._region.counters["best_cost"] = np.inf

    @property
    def penalties(self) -> np.ndarray:
        return self._region.limits["penalty"].copy()

    def result(self, best: bool, penalties: np.ndarray) -> RegionResult:
        """The last labels and centres, or the `best` valid ones if there were any."""
        region, best = self._region, best and self._region.counters["best_cost"][0] < np.inf
        labels = self.clusters[region.items["best" if best else "label"][:-1]]
        if len(region.sites):
            centers = self._costs.sites[region.clusters["best_site" if best else "site"]]
        else:
            centers = self._walk.centers[self.clusters]
        return RegionResult(self.clusters, self.members, labels, centers, penalties)


def _drawn_by(odds: np.ndarray) -> np.ndarray:
    """As many positions as there are odds, each in proportion to its own (systematic sampling)."""
    running = np.cumsum(odds)
    return np.searchsorted(running, (np.arange(len(odds)) + 0.5) * (running[-1] / len(odds)))


def _among(graph: sparse.csr_array, nodes: np.ndarray) -> sparse.csr_array:
    return graph if len(nodes) == graph.shape[0] else sparse.csr_array(graph[nodes][:, nodes])
