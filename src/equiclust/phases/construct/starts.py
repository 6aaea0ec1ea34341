"""The constructors, and the order in which they are tried."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from equiclust._parameters import Parameters
from equiclust.constraints.links import pieces
from equiclust.data.rows import take_points
from equiclust.geometry.base import Centers
from equiclust.model.item_costs import costs_at_sites, costs_in_clusters
from equiclust.model.items import Items
from equiclust.model.partition import Partition, best_of, recentred
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget
from equiclust.phases.construct.bisection import bisect
from equiclust.phases.construct.colouring import colour
from equiclust.phases.construct.connecting import connected
from equiclust.phases.construct.covering import CoverParameters, cover
from equiclust.phases.construct.dealing import Dealer, DealingParameters, wants_equal_means
from equiclust.phases.construct.positions import positions_of
from equiclust.phases.construct.site_sets import SiteSetParameters, site_sets
from equiclust.phases.dual.item_options import cheapest_clusters
from equiclust.phases.presolve.counts import FeasibleCounts
from equiclust.phases.presolve.islands import Islands
from equiclust.phases.presolve.refusal import feasible_counts


@dataclass(frozen=True)
class StartParameters(Parameters):
    axis_steps: int = 3  # The steps of the power method that turn each cut across its cell's longest axis.
    coloured_cells: int = 10**7  # The most rows × clusters whose costs a colouring holds at once.
    matched_cells: int = 10**7  # The most clusters × clusters × resources for which a matching renumbers the clusters.
    cover: CoverParameters = field(default_factory=CoverParameters)
    dealing: DealingParameters = field(default_factory=DealingParameters)
    site_sets: SiteSetParameters = field(default_factory=SiteSetParameters)


class Constructor:
    """Makes starts for one set of items."""

    def __init__(self, items: Items, budget: Budget, parameters: StartParameters) -> None:
        self.items, self._space, (self._settings, self._run) = items, items.problem.space, budget
        self._parameters = parameters

    @cached_property
    def positions(self) -> np.ndarray:
        return positions_of(self.items, np.random.default_rng(self._settings.seed))

    @cached_property
    def _feasible(self) -> FeasibleCounts | None:
        return None if self.items.outside else feasible_counts(self.items.problem.request, self._run)

    @property
    def _in_use(self) -> np.ndarray:
        return np.arange(self.items.n_clusters) if self._feasible is None else self._feasible.clusters

    def starts(self, solution: Solution | None, others: bool) -> list[Partition]:
        """One from the solution so far. The constructors add theirs if there is none, or if `others` are wanted."""
        found = [] if solution is None else [self._from_solution(solution)]
        if others or not found:
            found += self._constructed(bool(found))
        if self.items.links.radius < np.inf and not any(start.valid for start in found):
            found[1:1] = self._by_cover(found[0].centers)
        return [self._coloured(start) for start in found]

    def another(self, *name: int) -> Partition:
        """A start whose cuts lie at random, which the name sets."""
        if len(self._space.fixed) == self.items.n_clusters:
            return self._coloured(self.from_centers(self._space.fixed))
        return self._coloured(self._by_bisection(np.random.default_rng([self._settings.seed, *name]), axis_steps=0))

    def _constructed(self, have_one: bool) -> Iterator[Partition]:
        """The first of these that applies."""
        items, fixed, rng = self.items, self._space.fixed, np.random.default_rng(self._settings.seed)
        if 2 * len(np.unique(items.relations.pins.item)) > len(items):
            yield self._by_pins()
        elif wants_equal_means(items.problem):
            yield self._by_equal_means(rng)
        elif self._can_deal:
            yield self._by_dealing(rng)
        elif len(fixed) == items.n_clusters:
            yield from [] if have_one else [self.from_centers(fixed)]
        elif self._settings.starts:
            yield from map(self.from_centers, self._settings.starts)
        elif sets := site_sets(items, self._run, self._parameters.site_sets):
            yield from map(self._at_sites, sets)
        else:
            yield self._by_bisection(rng, self._parameters.axis_steps)

    def _from_solution(self, solution: Solution) -> Partition:
        if solution.labels is None:
            return self.from_centers(solution.centers)
        labels = self.items.item_labels(solution.labels)
        if solution.valid:
            return Partition.of(self.items, labels, solution.centers)
        return self.from_labels(*self._renumbered(labels, solution.centers))

    def from_labels(self, labels: np.ndarray, centers: Centers) -> Partition:
        """Labels for the items, with hard pins obeyed and clusters made connected where they must be."""
        items, labels = self.items, labels.astype(np.int64)
        hard = items.relations.pins.where(items.relations.pins.hard)
        labels[hard.item] = hard.other
        if items.links.neighbors is not None:
            labels = connected(items, labels)
            labels[hard.item] = hard.other
        return Partition.of(items, labels, recentred(items, labels, centers, self._run))

    def from_centers(self, centers: Centers) -> Partition:
        """Each item at its cheapest centre in reach. It is left out only at a price, or if no centre will have it."""
        items = self.items
        clusters, costs = cheapest_clusters(items, centers, None, 1 + (items.outside is not None), self._run)
        labels = clusters[:, 0]
        if items.outside is not None and not items.outside.price:
            labels = np.where((labels == items.n_clusters) & np.isfinite(costs[:, 1]), clusters[:, 1], labels)
        return self.from_labels(*self._renumbered(labels, centers))

    def completed(
        self, labels: np.ndarray, centers: Centers, clusters: np.ndarray, rng: np.random.Generator
    ) -> Partition:
        """Items with a negative label are cut into some empty clusters, or with none follow their nearest items."""
        labels, centers, left = labels.copy(), centers.copy(), np.flatnonzero(labels < 0)
        if len(left) and len(clusters):
            cells = bisect(
                self.positions[left], np.ones(len(left)), np.ones(len(clusters)), rng, self._parameters.axis_steps
            )
            labels[left] = clusters[cells]
            centers[clusters] = self.middles(labels)[clusters]
        elif len(left):
            labels[left] = labels[labels >= 0][KDTree(self.positions[labels >= 0]).query(self.positions[left])[1]]
        return self.from_labels(labels, on_distinct_sites(self.items, centers, labels))

    def _at_sites(self, sites: Centers) -> Partition:
        """Each item at the cheapest of some sites. The other clusters are closed."""
        costs, _, barred = costs_at_sites(self.items, sites, np.arange(len(self.items)))
        centers = self._space.distinct(np.resize(sites, self.items.n_clusters))
        return self.from_labels(np.where(barred, np.inf, costs).argmin(axis=1), centers)

    def in_one_piece(self, partition: Partition) -> bool:
        items, neighbors = self.items, self.items.links.neighbors
        assert neighbors is not None
        return bool((pieces(neighbors, partition.labels[items.of_row], items.n_labels)[: items.n_clusters] <= 1).all())

    def _coloured(self, start: Partition) -> Partition:
        """A start with its cannot-links kept, if that breaks fewer rules. Exchanges cannot untangle dense pairs."""
        items = self.items
        if (
            start.valid
            or not len(items.links.apart)
            or len(items.rows) * items.n_clusters > self._parameters.coloured_cells
        ):
            return start
        costs = costs_in_clusters(items, start.centers, slice(None)).costs[:, : items.n_clusters].copy()
        graph, inside = items.relations.cannot_link, start.labels < items.n_clusters
        # Items that no pair binds keep their clusters.
        labels = np.where((np.diff(graph.indptr) > 0) & inside, colour(graph, costs), start.labels)
        return best_of(start, self.from_labels(labels, start.centers))

    def _by_cover(self, others: Centers) -> list[Partition]:
        """Centres that reach every item, made up to the full number from `others`; or none, if that takes too many."""
        k, fixed = self.items.n_clusters, self._space.fixed
        if len(fixed) == k:
            return []
        found = cover(
            self.items, fixed, k, self._settings.effort, self._settings.seed, self._run, self._parameters.cover
        )
        if len(found) > k:
            return []
        return [self.from_centers(self._space.distinct(np.concatenate([found, others[len(found) :]])))]

    def _by_pins(self) -> Partition:
        """An old plan: pinned items in their clusters, and the others at the nearest centres of those."""
        items, pins, k = self.items, self.items.relations.pins, self.items.n_clusters
        labels = np.full(len(items), k)
        labels[pins.item] = pins.other
        for cluster in np.setdiff1d(np.arange(k), labels):
            # A new cluster starts at the rim of the fullest, where the rules will make it grow.
            members = np.flatnonzero(labels == np.bincount(labels, items.sizes)[:k].argmax())
            offsets = self.positions[members] - self.positions[members].mean(axis=0)
            labels[members[(offsets**2).sum(axis=1).argmax()]] = cluster
        centers = self._space.distinct(self.middles(labels))
        if (labels == k).any():
            clusters = cheapest_clusters(items, centers, None, 2, self._run).clusters
            labels = np.where(labels < k, labels, np.where(clusters[:, 0] < k, clusters[:, 0], clusters[:, -1]))
        return self.from_labels(labels, centers)

    def _by_equal_means(self, rng: np.random.Generator) -> Partition:
        """Items dealt out so that the clusters' means agree. With no features, the first valid labels are enough."""
        items, in_use, centers = self.items, self._in_use, None
        quotas = np.bincount(in_use, self._sizes_and_quotas(in_use)[1], items.n_labels)
        for labels in Dealer(items, quotas, rng, self._run, self._parameters.dealing).deals(self._settings.effort):
            if centers is None:
                centers = self.middles(labels)
            if items.problem.featureless and not any(Partition.of(items, labels, centers).score):
                break
        assert centers is not None
        return self.from_labels(*self._renumbered(labels, centers))

    @property
    def _can_deal(self) -> bool:
        items = self.items
        if not items.problem.featureless or items.merged or items.relations.connected:
            return False
        return self._feasible is not None and self._feasible.counts is not None

    def _by_dealing(self, rng: np.random.Generator) -> Partition:
        """Rows of weight 1 dealt out at random, so that the clusters get counts which are known to keep the rules."""
        items, feasible = self.items, self._feasible
        assert feasible is not None and feasible.counts is not None
        classes = items.problem.request.merged[items.rows.classes]
        order = np.lexsort((rng.random(len(classes)), classes, items.weights == 0))
        labels = np.full(len(classes), feasible.clusters[0], np.int64)
        dealt = np.repeat(np.tile(feasible.clusters, len(feasible.counts)), feasible.counts.astype(np.int64).ravel())
        labels[order[: len(dealt)]] = dealt
        return self.from_labels(labels, self.middles(labels))

    def _by_bisection(self, rng: np.random.Generator, axis_steps: int) -> Partition:
        """Compact cells, each as full as its bounds suggest. No cell spans two islands."""
        items, islands, in_use = self.items, Islands.of(self.items), self._in_use
        sizes, quotas = self._sizes_and_quotas(in_use)
        labels, first = np.full(len(items), items.n_labels - 1), 0
        for members, count in zip(islands.members(), islands.shares_of(len(in_use), sizes), strict=True):
            if count:
                own = quotas[first : first + count]
                labels[members] = in_use[first + bisect(self.positions[members], sizes[members], own, rng, axis_steps)]
            first += count
        centers = self.middles(labels)
        if len(self._space.fixed):
            labels, centers = self._matched_to_fixed(labels, centers)
        return self.from_labels(*self._renumbered(labels, centers))

    def _sizes_and_quotas(self, in_use: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each item's amount of the resource that leaves least room, and how much of it each cluster should get."""
        items, sizes, total = self.items, self.items.sizes, self.items.sizes.sum()
        if items.tightest is None:
            return sizes, np.ones(len(in_use))
        resources = items.resources
        low, high = (np.clip(side[in_use, items.tightest], 0, total) for side in (resources.low, resources.high))
        quotas = low + (high - low) * np.clip((total - low.sum()) / ((high - low).sum() or 1.0), 0, 1)
        # A little for everyone keeps items and clusters of no size from crowding at a cut.
        return sizes + 1e-6 * sizes.mean(), quotas + 1e-6 * total / len(quotas)

    def middles(self, labels: np.ndarray) -> Centers:
        """For each cluster, a centre at its item that is nearest to the middle of them all."""
        items, k, positions = self.items, self.items.n_clusters, self.positions
        counts = np.bincount(labels, minlength=k + 1)
        sums = np.column_stack([np.bincount(labels, axis, k + 1) for axis in positions.T])
        order = np.lexsort((((positions - (sums / np.maximum(counts, 1)[:, None])[labels]) ** 2).sum(axis=1), labels))
        rows = items.first_rows[order[np.minimum(np.cumsum(counts) - counts, len(order) - 1)[:k]]]
        centers = self._space.centers_at(take_points(items.rows.points, rows), rows)
        # Clusters in use have the first claim on their sites.
        order = np.argsort(counts[:k] == 0, kind="stable")
        centers[order] = self._space.with_fixed(centers[:0]).distinct(centers[order])
        return centers

    def _matched_to_fixed(self, labels: np.ndarray, centers: Centers) -> tuple[np.ndarray, Centers]:
        """The same cells, renumbered so that each fixed centre gets one that lies near it."""
        items, k, fixed = self.items, self.items.n_clusters, self._space.fixed
        cells, firsts = np.unique(labels, return_index=True)
        costs = np.zeros((len(fixed), k + 1))
        costs[:, cells] = self._space.costs(items.rows.points, fixed, items.first_rows[firsts])
        taken = linear_sum_assignment(costs[:, :k])[1]
        order = np.r_[taken, np.setdiff1d(np.arange(k), taken)]
        return np.r_[np.argsort(order), k][labels], self._space.distinct(centers[order])

    def renumbered(self, partition: Partition) -> Partition:
        """The same clusters under the numbers that suit them best, if that breaks no more rules."""
        if self.items.symmetric:
            return partition
        return best_of(partition, Partition.of(self.items, *self._renumbered(partition.labels, partition.centers)))

    def _renumbered(self, labels: np.ndarray, centers: Centers) -> tuple[np.ndarray, Centers]:
        """Numbers that keep as many pins as can be, and best fit each cluster's bounds. Fixed centres keep theirs."""
        items, k, n_fixed = self.items, self.items.n_clusters, len(self._space.fixed)
        pins, resources = items.relations.pins, items.resources
        if items.symmetric or k * k * max(len(resources), k / 100) > self._parameters.matched_cells:
            return labels, centers
        used = resources.used(labels, k + 1)
        misfit = np.maximum(resources.low[:k, None] - used, 0) + np.maximum(used - resources.high[:k, None], 0)
        # The root prefers a few clusters that are far off to many that are nearly right. Ties keep their numbers.
        misfit = np.sqrt(misfit).sum(axis=2) - np.eye(k, k + 1) / (1000 * k)
        np.add.at(misfit, (pins.other, labels[pins.item]), -1.0)
        order = np.r_[:n_fixed, n_fixed + linear_sum_assignment(misfit[n_fixed:, n_fixed:k])[1]]
        return np.r_[np.argsort(order), k][labels], centers[order]


def on_distinct_sites(items: Items, centers: Centers, labels: np.ndarray) -> Centers:
    """The centres with no site used twice. Fixed centres have the first claim on theirs, and then clusters in use."""
    k, space, found = items.n_clusters, items.problem.space, centers.copy()
    order = np.argsort((np.bincount(labels, minlength=k)[:k] == 0) & (np.arange(k) >= len(space.fixed)), kind="stable")
    found[order] = space.distinct(centers[order])
    return found
