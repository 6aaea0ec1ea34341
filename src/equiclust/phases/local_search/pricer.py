"""Columns, which are valid clusters on their own: finding them under prices, and turning them into labels."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust.model.partition import Partition
from equiclust.phases.base import Budget
from equiclust.phases.construct.starts import Constructor
from equiclust.phases.local_search.centers import center_kind
from equiclust.phases.local_search.parameters import SearchParameters
from equiclust.phases.local_search.pricing import SLOT, WALK, Walks, find_clusters
from equiclust.phases.local_search.regions import Region, RegionSearch, Walk
from equiclust.phases.local_search.scales import Scales
from equiclust.phases.local_search.state import NONE, records


class Columns(NamedTuple):
    """Costs are in the kernels' unit, and right up to a constant for each item.

    Attributes:
        members: columns × their items, and then NONE.
        kinds: clusters that have the same bounds and no fixed centre are of one kind.
        sites: columns of the kernels' table of costs, if there is one.
        keys: a hash of the items.
    """

    members: np.ndarray
    kinds: np.ndarray
    sites: np.ndarray
    costs: np.ndarray
    keys: np.ndarray

    def at(self, chosen: np.ndarray | slice) -> "Columns":
        return Columns(*(each[chosen] for each in self))

    def joined(self, *others: "Columns") -> "Columns":
        return Columns(*map(np.concatenate, zip(self, *others, strict=True)))


class Pricer:
    """Runs the walks of single clusters. A radius around a mean is left to the search that follows.

    Attributes:
        kind_of, first_of_kind: each cluster's kind, and each kind's first cluster.
        n_sites: the number of sites if they differ in more than their place, or else 0.
        usual: the number of items in a usual cluster.
        work: the steps that all walks have taken.
    """

    def __init__(
        self,
        constructor: Constructor,
        near: np.ndarray,
        best: Partition,
        scales: Scales,
        budget: Budget,
        parameters: SearchParameters,
    ) -> None:
        items, self._constructor, self._near, self._best = best.items, constructor, near, best
        self._limits, self._run, self.rng = (
            parameters.generation,
            budget.run,
            np.random.default_rng(budget.settings.seed),
        )
        n, k, resources, sizes = len(items), items.n_clusters, items.resources, np.bincount(best.labels)
        kind = center_kind(items, budget.run, with_radius=False)
        self.unit, self.scales, self._n_fixed = kind.unit, scales.of_items / kind.unit, len(kind.fixed)
        # Where rows stand in for centres, the true centres would favour the clusters that they belong to.
        centers = best.centers if kind.complete else items.problem.space.distinct(constructor.middles(best.labels))
        walk = Walk(best.labels, centers, scales, np.zeros(resources.low.shape))
        style = parameters.styles.pricing
        self._searches = [
            RegionSearch(kind, near, walk, Region(np.arange(k), np.arange(n), seed), style, parameters)
            for seed in self.rng.integers(2**62, size=parameters.effort.walks).tolist()
        ]
        for search in self._searches:
            search.state.status["closable"] = 0
        self._state, self._sites = self._searches[0].state, self._searches[0].costs.sites
        self.n_sites = len(self._sites) * int(self._state.status["site_matters"][0])

        traits = np.c_[resources.low, resources.high, np.minimum(np.arange(k), self._n_fixed)]
        _, self.first_of_kind, kind_of = np.unique(traits, return_index=True, return_inverse=True, axis=0)
        self.kind_of = kind_of.ravel()  # NumPy 2.0.0 gives a column.
        self.usual, self.work = n / np.count_nonzero(sizes), 0.0
        self._width = int(min(2 * sizes.max(), self._limits.widest * self.usual))
        self._keys = np.r_[self.rng.integers(2**62, size=n), 0]

    def columns_of(self, partition: Partition) -> Columns:
        """The valid clusters of a partition."""
        labels, table = partition.labels, self._state.table[:-1]
        members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        sizes = np.diff(members.indptr)
        used = np.flatnonzero((sizes > 0) & (sizes <= self._width))
        starts = np.full((len(used), self._width), NONE)
        starts[np.arange(self._width) < sizes[used, None]] = members[used].indices
        if self.n_sites:
            sites = (partition.centers[used, None] == self._sites).argmax(axis=1)
        else:
            sites = (members[used] @ np.where(table < 0, np.inf, table)).argmin(axis=1) if table.size else 0 * used
        return self._walk(starts, self.kind_of[used], sites, 0, np.zeros(len(labels)))

    def around(self, good: Columns, prices: np.ndarray, open_kinds: np.ndarray, steps: int) -> Columns:
        """What a walk finds from each item whose price is finite. Some start from the item's first `good` column."""
        rng, limits, items, near_sites = (
            self.rng,
            self._limits,
            np.flatnonzero(prices > -np.inf),
            self._state.near_sites,
        )
        count, movable = len(items), np.flatnonzero(open_kinds & (self.first_of_kind >= self._n_fixed))
        starts = np.full((count, self._width), NONE)
        starts[:, 0] = items
        # A fixed centre is tried only by the items around it.
        nearby = self.kind_of[self._best.labels[self._near[items, rng.integers(self._near.shape[1], size=count)]]]
        anywhere = rng.choice(movable if len(movable) else np.flatnonzero(open_kinds), count)
        kinds = np.where(open_kinds[nearby] & (rng.random(count) < 0.5), nearby, anywhere)
        ranks = (rng.random(count) ** (1 if self.n_sites else 3) * near_sites.shape[1]).astype(np.int64)
        sites = near_sites[items, ranks] if near_sites.size else ranks

        first = np.full(len(prices) + 1, len(good.costs))
        np.minimum.at(first, good.members.ravel(), np.repeat(np.arange(len(good.costs)), self._width))
        again = np.flatnonzero((first[items] < len(good.costs)) & (rng.random(count) >= limits.fresh))
        old, same = good.at(first[items[again]]), rng.random(len(again)) >= limits.changing
        starts[again, 1:] = np.where(old.members == items[again, None], old.members[:, :1], old.members)[:, 1:]
        kinds[again[same]], sites[again[same]] = old.kinds[same], old.sites[same]
        return self._walk(starts, kinds, sites, steps, prices)

    def _walk(
        self, starts: np.ndarray, kinds: np.ndarray, sites: np.ndarray, steps: int, prices: np.ndarray
    ) -> Columns:
        count, limits, prices = len(starts), self._limits, np.r_[prices, 0.0]
        temperatures, penalties = (
            np.exp(self.rng.uniform(np.log(low), np.log(high), count)) * self.scales[starts[:, 0]]
            for low, high in (limits.temperatures, limits.penalties)
        )
        clusters, n_slots = self.first_of_kind[kinds], int(np.clip(limits.slots // len(prices), *limits.slots_each))
        walks = records(
            count, WALK, cluster=clusters, site=sites, steps=steps, temperature=temperatures, penalty=penalties
        )
        slots = records(count * n_slots, SLOT, reduced=np.inf).reshape(count, n_slots)
        members = np.empty((count, n_slots, self._width), np.int32)

        def run_part(number: int) -> None:
            part = slice(count * number // len(self._searches), count * (number + 1) // len(self._searches))
            own = Walks(walks[part], prices, self._keys, starts[part], slots[part], members[part])
            find_clusters(self._searches[number].state, own)

        list(self._run.map(run_part, list(range(len(self._searches)))))
        self.work += count * steps
        found = (slots["reduced"] < np.inf).nonzero()
        members, slots = members[found], slots[found]
        return Columns(
            members, kinds[found[0]], slots["site"], slots["reduced"] + prices[members].sum(axis=1), slots["key"]
        )

    def partition(self, chosen: Columns) -> Partition:
        """Labels from columns that share no item. Other items are cut into the clusters that remain."""
        items, centers = self._best.items, self._best.centers.copy()
        labels, spare = np.full(len(items) + 1, NONE), np.ones(items.n_clusters, bool)
        for members, kind, site in zip(chosen.members, chosen.kinds, chosen.sites, strict=True):
            cluster = np.flatnonzero(spare & (self.kind_of == kind))[0]
            labels[members], spare[cluster] = cluster, False
            if len(self._sites):
                centers[cluster] = self._sites[site]
        left, clusters = np.count_nonzero(labels[:-1] == NONE), np.flatnonzero(spare)
        if items.problem.request.allow_empty:
            clusters = clusters[: max(round(left / self.usual), 1)]
        return self._constructor.completed(labels[:-1], centers, clusters, self.rng)
