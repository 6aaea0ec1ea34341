"""Laying some clusters and their items out for the kernels, and reading the result back."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust.geometry.base import Centers
from equiclust.model.relations import Entries
from equiclust.phases.dual.item_options import least_columns
from equiclust.phases.local_search import state
from equiclust.phases.local_search.annealing import anneal
from equiclust.phases.local_search.centers import CenterKind
from equiclust.phases.local_search.parameters import SearchParameters, Style
from equiclust.phases.local_search.scales import Scales
from equiclust.phases.local_search.state import END, NONE, State, records

# Hard pins and unsplittable clusters are kept by a penalty of at least so many scales, however low the others' ceiling.
_HIGH_WALL = 1e3


class Region(NamedTuple):
    """Some clusters and all their items, both in ascending order, and the seed of the search on them."""

    clusters: np.ndarray
    members: np.ndarray
    seed: int


class RegionResult(NamedTuple):
    region: Region
    labels: np.ndarray
    centers: Centers
    penalties: np.ndarray


@dataclass(frozen=True, eq=False)
class Walk:
    """Where one annealing has got to, in all regions.

    Attributes:
        penalties: clusters × resources, or 0 before any were found.
    """

    labels: np.ndarray
    centers: Centers
    scales: Scales
    penalties: np.ndarray

    @cached_property
    def total_scale(self) -> float:
        return float(self.scales.of_items.sum())

    def take(self, found: RegionResult) -> None:
        clusters, members, _ = found.region
        self.labels[members], self.penalties[clusters] = found.labels, found.penalties
        self.centers[clusters[: len(found.centers)]] = found.centers


class RegionSearch:
    """The state of the search on one region. `near` lists each item's near items.

    Attributes:
        most_penalty: the highest that an adaptive penalty may rise.
    """

    def __init__(
        self, kind: CenterKind, near: np.ndarray, walk: Walk, region: Region, style: Style, parameters: SearchParameters
    ) -> None:
        self._kind, self._walk, self._region, self._parameters = kind, walk, region, parameters
        self._items = items = kind.items
        clusters, members, seed = region
        self._real = clusters[clusters < items.n_clusters]
        self.costs = costs = kind.of_region(members, self._real, walk.labels, walk.centers)
        self._lists: list[np.ndarray] = []
        n, k, unit = len(members), len(clusters), kind.unit

        labels, scales = np.searchsorted(clusters, walk.labels[members]), walk.scales.of_items[members] / unit
        counts = np.bincount(labels, minlength=k)
        cluster_scales = np.where(counts, np.bincount(labels, scales, k) / np.maximum(counts, 1), scales.mean())
        self.floor, self._first_penalty = walk.scales.floor / unit, style.first_penalty
        dearest = max(items.breach_price, items.outside_price * items.weights.max()) / unit if items.soft else 0.0
        self.most_penalty = max(style.most_penalty * scales.max(), parameters.penalties.above_prices * dearest)
        self._wall = parameters.penalties.above_prices * max(self.most_penalty, _HIGH_WALL * scales.max())

        item_records = records(
            n + 1, state.ITEM, label=NONE, former=NONE, best=labels, scale=scales, costly=_drawn_by(scales),
            weight=kind.weights[members], opens=items.opens[members], size=items.sizes[members],
            reach_penalty=self._first(scales),
        )  # fmt: skip
        cluster_records = records(
            k, state.CLUSTER, head=NONE, site=np.arange(len(self._real)), outside=clusters == items.n_clusters,
            fixed=(clusters < len(kind.fixed)) | (clusters == items.n_clusters), scale=cluster_scales,
            opening=items.openings(walk.centers[self._real]) / unit,
            piece_penalty=self._piece_penalties(style, cluster_scales)[: len(self._real)],
        )  # fmt: skip
        pairs, near_sites = self._pairs(item_records), self._near_sites()
        self.state = State(
            status=self._status(seed),
            items=item_records,
            clusters=cluster_records,
            uses=self._uses(item_records),
            limits=self._limits(cluster_scales),
            near=self._near(near),
            points=costs.points,
            means=costs.means,
            table=costs.table,
            near_sites=near_sites,
            sites=self._sites(),
            site_ranges=self._site_ranges(),
            quotas=self._quotas(cluster_scales[0]),
            pairs=pairs,
            pair_energy=np.zeros((item_records["pair_row"].max() + 1, k)),
            pins=self._pins(item_records),
            clauses=self._clauses(item_records),
            nodes=self._nodes(item_records),
            lists=np.concatenate([np.zeros(0, np.int64), *self._lists]),
            # A move changes an item twice at most, and a centre three times.
            journal=np.zeros(2 * n + 3 * k + 1, state.CHANGE),
            listed=np.zeros(n, state.LISTED),
        )
        related = (self.state.pairs, self.state.pins, self.state.clauses, self.state.nodes)
        self.state.status["related"] = any(map(len, related))

    def _first(self, scales: np.ndarray) -> np.ndarray:
        """The penalties that things of these scales start with."""
        return np.maximum(self._first_penalty * scales, self.floor)

    def _paid(self, price: np.ndarray | float, breach: np.ndarray | float) -> np.ndarray:
        return self._items.paid(price, breach) / self._kind.unit

    def _local(self, items: np.ndarray) -> np.ndarray:
        """Each item's number in the region, or -1."""
        members = self._region.members
        if len(members) == len(self._items):
            return items
        places = np.minimum(np.searchsorted(members, items), len(members) - 1)
        return np.where(members[places] == items, places, -1)

    def _among(self, graph: sparse.csr_array, nodes: np.ndarray) -> sparse.csr_array:
        return graph if len(nodes) == graph.shape[0] else sparse.csr_array(graph[nodes][:, nodes])

    def _listed(self, graph: sparse.csr_array) -> np.ndarray:
        """Add each row of a graph to the state's lists. Returns where each starts, and where the last ends."""
        starts = graph.indptr + sum(map(len, self._lists))
        self._lists.append(graph.indices)
        return starts

    def _status(self, seed: int) -> np.ndarray:
        items, problem, connected = self._items, self._items.problem, self._items.relations.connected
        by_site = problem.opening is not None or problem.quotas is not None or bool(items.resources.site_low.size)
        return records(
            1,
            state.STATUS,
            random=seed,
            alike=problem.space.alike,
            closable=items.closable,
            use_matters=items.closable or by_site,
            site_matters=by_site and problem.space.finite,
            symmetric=items.symmetric and not len(self._kind.fixed),
            size_resource=NONE if items.tightest is None else items.tightest,
            outside_price=items.outside_price / self._kind.unit,
            piece_price=0.0 if connected is None else float(self._paid(connected.price, connected.breach)),
        )

    def _near(self, near: np.ndarray) -> np.ndarray:
        """Items outside the region give way to the item itself."""
        local = self._local(near[self._region.members])
        return np.where(local >= 0, local, np.arange(len(local))[:, None])

    def _uses(self, item_records: np.ndarray) -> np.ndarray:
        amounts, members = self._items.resources.amounts, self._region.members
        amounts = amounts if len(members) == len(self._items) else amounts[members]
        item_records["uses"] = amounts.indptr + np.arange(len(item_records))
        uses = records(amounts.nnz + len(item_records), state.USE, resource=END)
        places = np.arange(amounts.nnz) + np.repeat(np.arange(len(members)), np.diff(amounts.indptr))
        uses["resource"][places], uses["amount"][places] = amounts.indices, amounts.data
        return uses

    def _limits(self, scales: np.ndarray) -> np.ndarray:
        resources, clusters = self._items.resources, self._region.clusters
        known, (low, high) = self._walk.penalties[clusters], resources.ranges_at(self._walk.centers)
        limits = np.zeros(known.shape, state.LIMIT)
        limits["low"], limits["high"] = low[clusters], high[clusters]
        limits["own_low"], limits["own_high"] = resources.low[clusters], resources.high[clusters]
        limits["price"] = self._paid(resources.price, resources.breach)
        limits["penalty"] = np.minimum(np.where(known > 0, known, self._first(scales)[:, None]), limits["price"])
        limits["rare"] = resources.n_users <= self._parameters.neighborhoods.rare * len(self._items)
        return limits

    def _near_sites(self) -> np.ndarray:
        table = self.costs.table[:-1]
        count = min(self._parameters.neighborhoods.near_sites, table.shape[1])
        return least_columns(table, count) if count else np.zeros((0, 0), np.int64)

    def _sites(self) -> np.ndarray:
        table, sites, homes = self.costs.table[:-1], self.costs.sites, self.costs.homes.copy()
        if not len(homes):
            return np.zeros(0, state.SITE)
        weights, quotas = self._items.masses[self._region.members, None], self._items.problem.quotas
        with np.errstate(all="ignore"):
            homes[homes < 0] = np.where(weights > 0, np.abs(table[:, homes < 0]) / weights, np.inf).argmin(axis=0)
        groups = 0 if quotas is None else self._listed(sparse.csr_array(quotas.members[sites]))
        openings = self._items.openings(sites) / self._kind.unit
        found = records(len(homes) + 1, state.SITE, home=homes, holder=NONE, opening=openings, groups=groups)
        found["holder"][: len(self._real)] = np.arange(len(self._real))
        return found

    def _site_ranges(self) -> np.ndarray:
        resources = self._items.resources
        ranges = np.zeros((len(self.costs.sites), resources.site_low.shape[1]), state.RANGE)
        if ranges.size:
            ranges["low"], ranges["high"] = (
                resources.site_low[self.costs.sites],
                resources.site_high[self.costs.sites],
            )
        return ranges

    def _quotas(self, scale: float) -> np.ndarray:
        if (quotas := self._items.problem.quotas) is None:
            return np.zeros(0, state.QUOTA)
        # Moving a centre changes the cost of a whole cluster.
        penalty = float(self._first(np.array(scale * len(self._items) / self._items.n_clusters)))
        return records(len(quotas.low), state.QUOTA, low=quotas.low, high=quotas.high, penalty=penalty)

    def _soft(self, entries: Entries, other: np.ndarray, sign: int) -> tuple[np.ndarray, ...]:
        """The item, the other end and the signed price of the entries that lie in the region and cost something."""
        item, price = self._local(entries.item), sign * self._paid(entries.price, entries.breach)
        inside = (item >= 0) & (other >= 0) & (price != 0)
        return item[inside], other[inside], price[inside]

    def _pairs(self, item_records: np.ndarray) -> np.ndarray:
        relations, scales = self._items.relations, item_records["scale"]
        ends = []
        if len(self._items.links.apart):
            first, second = self._among(relations.cannot_link, self._region.members).nonzero()
            ends.append((first, second, self._first(scales[first] + scales[second]), np.zeros(len(first))))
        for entries, sign in ((relations.soft_apart, 1), (relations.soft_together, -1)):
            if len(entries.item):
                first, second, price = self._soft(entries, self._local(entries.other), sign)
                ends += [(first, second, price, price), (second, first, price, price)]
        if not ends:
            return np.zeros(0, state.TIE)
        item, other, weight, price = map(np.concatenate, zip(*ends, strict=True))
        order, counts = np.argsort(item, kind="stable"), np.bincount(item, minlength=len(item_records))
        item_records["pairs"], item_records["pair_row"] = (
            np.cumsum(counts) - counts,
            np.cumsum(counts > 0) * (counts > 0),
        )
        return records(len(item), state.TIE, other=other[order], weight=weight[order], price=price[order])

    def _pins(self, item_records: np.ndarray) -> np.ndarray:
        pins, clusters = self._items.relations.pins, self._region.clusters
        if not len(pins.item):
            return np.zeros(0, state.TIE)
        local = np.where(np.isin(pins.other, clusters), np.searchsorted(clusters, pins.other), -1)
        item, cluster, price = self._soft(pins, local, -1)
        item_records["pins"], hard = np.searchsorted(item, np.arange(len(item_records))), np.isinf(price)
        weight = np.where(hard, -self._wall, price)
        return records(len(item), state.TIE, other=cluster, weight=weight, price=np.where(hard, 0.0, price))

    def _clauses(self, item_records: np.ndarray) -> np.ndarray:
        entries, partners = self._items.relations.clauses
        owner, clause, price = self._soft(entries, np.arange(len(entries.item)), 1)
        if not len(owner):
            return np.zeros(0, state.CLAUSE)
        partners, hard = sparse.csr_array(partners[clause][:, self._region.members]), np.isinf(price)
        owners = sparse.csr_array((np.ones(len(owner), bool), owner, np.arange(len(owner) + 1)), partners.shape)
        item_records["clauses"] = self._listed(sparse.csr_array((partners + owners).T))
        weight = np.where(hard, self._first(item_records["scale"][owner]), price)
        fields = {"owner": owner, "partners": self._listed(partners), "price": np.where(hard, 0.0, price)}
        return records(len(owner) + 1, state.CLAUSE, weight=weight, **fields)

    def _nodes(self, item_records: np.ndarray) -> np.ndarray:
        if self._items.relations.connected is None:
            return np.zeros(0, state.NODE)
        item, graph = self._items.relations.nodes
        item = self._local(item)
        graph, item = self._among(graph, np.flatnonzero(item >= 0)), item[item >= 0]
        item_records["nodes"] = np.searchsorted(item, np.arange(len(item_records)))
        return records(len(item) + 1, state.NODE, item=item, links=self._listed(graph))

    def _piece_penalties(self, style: Style, scales: np.ndarray) -> np.ndarray:
        connected = self._items.relations.connected
        if connected is not None and connected.price < np.inf:
            return np.full(len(scales), self._paid(connected.price, connected.breach))
        return np.minimum(np.maximum(style.piece * scales, self.floor), self._wall)

    def anneal(self, stage: np.ndarray) -> bool:
        """Returns whether the labels are valid at the end."""
        return anneal(self.state, stage)

    def forget(self) -> None:
        """Drop the best labels so far, so that the result is where this walk leads and not where it began."""
        self.state.status["best_cost"] = np.inf

    @property
    def penalties(self) -> np.ndarray:
        return self.state.limits["penalty"].copy()

    def result(self, best: bool, penalties: np.ndarray) -> RegionResult:
        """The last labels and centres, or the `best` valid ones if there were any."""
        found, best = self.state, best and self.state.status["best_cost"][0] < np.inf
        labels = self._region.clusters[found.items["best" if best else "label"][:-1]]
        if len(found.sites):
            centers = self.costs.sites[found.clusters["best_site" if best else "site"][: len(self._real)]]
        else:
            centers = self._walk.centers[self._real]
        return RegionResult(self._region, labels, centers, penalties)


def _drawn_by(odds: np.ndarray) -> np.ndarray:
    """As many positions as there are odds, each in proportion to its own (systematic sampling)."""
    running = np.cumsum(odds)
    return np.searchsorted(running, (np.arange(len(odds)) + 0.5) * (running[-1] / len(odds)))
