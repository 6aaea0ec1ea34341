"""A bound that branches on the sizes of the few clusters in which whole rows matter.

Under shares, a remote cluster of 290 divided people can be cheap where the nearest sizes that whole people allow, 276
and 325, both cost much more. Where clusters may be empty, one can be cheap at half of its least size, and costly both
full and closed. Every valid assignment lies in one branch, so the least of the branches' bounds is a bound.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.constraints.rules import LEAST, MOST, Rules
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.parameters import DualParameters
from equiclust.phases.dual.prices import Prices
from equiclust.phases.dual.relax import ascent_on
from equiclust.phases.dual.schedule import EpsilonSchedule
from equiclust.phases.gap.priced import priced_bound, rounding_allowance
from equiclust.phases.rounding.sizes import Admissibility, rounded_bands


@dataclass(frozen=True)
class TreeParameters(Parameters):
    """When sizes are branched on, and for how long."""

    precision: float = fraction(0.01)  # Each branch's ε, as a part of the mean cost. The bound loses a little of that.
    reheating: float = 64.0  # ε starts this many times higher, since a branch moves some prices far.
    increase: float = 0.05  # A stage ends when a step would add less than this many ε for each unit of weight.
    # This many clusters must be able to explain half of the gap. If it is spread over more, as when all clusters are
    # small, the branches would multiply beyond any budget.
    clusters_at_fault: int = 4
    shortfall: float = fraction(0.01)  # A cluster may have to close if it misses a lower bound by this part.
    branches_per_gap: int = 1200  # A wider gap gets more branches: 12 for 1%.
    work: int = 60_000_000  # The most branches × rows × centres, which takes a few seconds.
    fewest_branches: int = 6  # Two splits are made whatever the size, since the first often gains most.
    most_branches: int = 48  # Further ones seldom raise the bound.
    dual: DualParameters = field(default_factory=DualParameters)


@dataclass(frozen=True, order=True)
class _SizeBranch:
    """The assignments that leave the clusters outside `clusters` empty, and meet `rules` in those.

    Attributes:
        undecided: the clusters that may yet be empty. Their rules are waived.
        counts: the fractional ones, (classes + loads) × clusters.
        losses: what each cluster's rows would lose at the prices if it closed.
    """

    bound: float
    table: CostTable = field(compare=False)
    clusters: np.ndarray = field(compare=False)
    rules: Rules = field(compare=False)
    undecided: np.ndarray = field(compare=False)
    prices: Prices = field(compare=False)
    counts: np.ndarray = field(compare=False, default_factory=lambda: np.zeros(0))
    losses: np.ndarray = field(compare=False, default_factory=lambda: np.zeros(0))

    @property
    def sizes(self) -> np.ndarray:
        return self.counts[: self.rules.n_classes].sum(axis=0)


class SizeTree:
    """Best-first branching, in which each branch is the smoothed dual on all rows.

    Args:
        rules: those of a cluster that is used.
        by_rows: whether rows weigh one unit each, so that single sizes are worth a branch.
        cost: that of some valid labels.
        goal: a bound that is good enough.
    """

    def __init__(self, rules: Rules, by_rows: bool, cost: float, goal: float, parameters: TreeParameters) -> None:
        self._parameters = parameters
        self._admissible = Admissibility(rules) if by_rows and rules.shares.any() else None
        self._shares = np.flatnonzero(rules.shares & by_rows)
        self._rules, self._cost, self._goal = _with_cut_rows(rules, self._shares), cost, goal

    def bound(self, table: CostTable, prices: Prices, closable: bool) -> float:
        """`prices` are the best for all clusters, under rules that are waived if they are `closable`."""
        if self._admissible is None and not closable:
            return 0.0
        k, rules = self._rules.n_clusters, self._rules.waived() if closable else self._rules
        prices = Prices.of(rules, np.vstack([prices.multipliers, np.zeros((len(self._shares), k))]))
        branches = [self._solved(_SizeBranch(0.0, table, np.arange(k), rules, np.full(k, closable), prices))]
        limits, gap = self._parameters, 1 - branches[0].bound / self._cost
        wanted = min(limits.branches_per_gap * gap, limits.work / table.cells)
        budget = min(max(wanted, limits.fewest_branches), limits.most_branches)
        while budget > 0 and branches[0].bound < self._goal and not table.run.expired():
            weakest = branches[0]
            nearest = self._nearest_sizes(weakest)
            gains = self._gains(weakest, nearest)
            if np.sort(gains)[-limits.clusters_at_fault :].sum() <= (self._cost - weakest.bound) / 2:
                break
            heapq.heappop(branches)
            children = list(self._split(weakest, int(gains.argmax()), nearest))
            settled = [child for child in children if child.bound >= self._goal]
            unsettled = [child for child in children if child.bound < self._goal]
            budget -= len(unsettled)
            for child in [*settled, *table.run.map(self._solved, unsettled)]:
                heapq.heappush(branches, child)
        return branches[0].bound

    def _solved(self, branch: _SizeBranch) -> _SizeBranch:
        """The branch with prices of its own, found from those of its parent."""
        table, rules = branch.table, branch.rules
        smoothing = self._parameters.precision * self._cost / rules.total
        start = Prices.of(rules, branch.prices.multipliers, self._parameters.reheating * smoothing)
        schedule = EpsilonSchedule(self._parameters.dual.scaling, 0.0, floor=smoothing)
        relaxed = schedule.scale(
            ascent_on(table, rules, self._parameters.dual), start, self._parameters.increase, self._cost
        )
        least, losses = table.least(relaxed.prices.by_class)
        bound = max(branch.bound, least - relaxed.prices.offset - rounding_allowance(rules, relaxed.prices))
        return replace(branch, bound=bound, prices=relaxed.prices, counts=relaxed.sums.counts, losses=losses)

    def _used_bounds(self, branch: _SizeBranch) -> Rules:
        """The branch's rules if every undecided cluster is used."""
        bounds = np.where(branch.undecided, self._rules.bounds[:, branch.clusters], branch.rules.bounds)
        return replace(branch.rules, bounds=bounds)

    def _nearest_sizes(self, branch: _SizeBranch) -> np.ndarray:
        """Each cluster's admissible size nearest to its fractional one, if it is used. NaN where none applies."""
        nearest, used = np.full(len(branch.sizes), np.nan), self._used_bounds(branch)
        if self._admissible is not None:
            for j in np.flatnonzero((used.least < used.most) | branch.undecided):
                size = self._admissible.nearest(branch.clusters[j], branch.sizes[j], used.least[j], used.most[j])
                nearest[j] = np.nan if size is None else size
        return nearest

    def _gains(self, branch: _SizeBranch, nearest: np.ndarray) -> np.ndarray:
        """Roughly the most that branching on each cluster can add to the bound.

        That is the rows to move, at the prices of its rules; or what closing it costs, if it is too small to be used.
        """
        rules = branch.rules
        gains = np.nan_to_num((np.abs(nearest - branch.sizes) + 1) * (rules.norms @ branch.prices.multipliers))
        used = self._used_bounds(branch)
        floors = np.where(used.bounds < 0, used.bounds * (1 - self._parameters.shortfall), np.inf)
        short = branch.undecided & (used.left_sides(branch.counts) > floors).any(axis=0)
        return np.where(short, np.maximum(branch.losses, gains), gains)

    def _split(self, branch: _SizeBranch, j: int, nearest: np.ndarray) -> Iterator[_SizeBranch]:
        """Cluster j closed, if it may be; at the nearest size; at smaller sizes; and at larger ones."""
        if branch.undecided[j] and len(branch.clusters) > 1:
            yield _closed(branch, j)
        bounds, undecided = branch.rules.bounds.copy(), branch.undecided.copy()
        bounds[:, j], undecided[j] = self._used_bounds(branch).bounds[:, j], False
        used = replace(branch, rules=replace(branch.rules, bounds=bounds), undecided=undecided)
        if self._admissible is None or np.isnan(size := nearest[j]):
            yield used
            return
        least, most, cluster = used.rules.least[j], used.rules.most[j], branch.clusters[j]
        yield self._within(used, j, size, size)
        if (below := self._admissible.nearest(cluster, size - 1, least, size - 1)) is not None:
            yield self._within(used, j, least, below)
        if (above := self._admissible.nearest(cluster, size + 1, size + 1, most)) is not None:
            yield self._within(used, j, above, most)

    def _within(self, branch: _SizeBranch, j: int, least: float, most: float) -> _SizeBranch:
        """Cluster j's size in a range, with its shares rounded to the whole counts that this allows.

        At a single size the shares' own rows are rounded. Otherwise a cut is added for each count that the parent's
        relaxation has beyond its limit. Cuts that are nearly parallel to other rows would only slow the ascent.
        """
        rules, shares, bounds = branch.rules, self._shares, branch.rules.bounds.copy()
        cuts = np.arange(len(bounds) - len(shares), len(bounds))
        bounds[MOST, j], bounds[LEAST, j] = most, -least
        if least == most:
            bands, rounded = rounded_bands(rules, j, np.array([least]))
            bounds[bands, j], bounds[cuts, j] = rounded[:, 0], np.inf
        else:
            ends = np.array([least, most])
            on_count = np.abs(rules.factor[shares, None]) * rules.band_limits(shares, ends, bounds[shares, j, None])
            limits = (on_count + np.outer(rules.per_size[cuts], ends)).max(axis=1)
            wanted = np.isfinite(bounds[cuts, j]) | (rules.left_sides(branch.counts)[cuts, j] > limits)
            bounds[cuts, j] = np.where(wanted, limits, np.inf)
        return replace(branch, rules=replace(rules, bounds=bounds))


def _with_cut_rows(rules: Rules, shares: np.ndarray) -> Rules:
    """For each share, a further row with no bound yet: on its group's count, or for a majority on everyone else's.

    A group that may be at most 1.2% of a cluster has at most one member in any cluster of up to 166 rows.
    """
    longer, count = rules.of_rows(np.r_[np.arange(len(rules.bounds)), shares]), len(shares)
    bounds = np.vstack([rules.bounds, np.full((count, rules.n_clusters), np.inf)])
    factor, per_size = rules.factor[shares], rules.per_size[shares]
    of_others = np.where(np.abs(per_size + factor) < np.abs(per_size), -factor, 0.0)
    return replace(longer, per_size=np.r_[rules.per_size, of_others], bounds=bounds)


def _closed(branch: _SizeBranch, j: int) -> _SizeBranch:
    """Its first bound is from the parent's prices, at which the cluster's rows pay their second-best."""
    kept = np.delete(np.arange(len(branch.clusters)), j)
    table, rules = branch.table.of_clusters(kept), branch.rules.of_clusters(kept)
    prices = Prices.of(rules, branch.prices.multipliers[:, kept], branch.prices.smoothing)
    bound = max(branch.bound, priced_bound(table, rules, prices))
    return replace(
        branch,
        bound=bound,
        table=table,
        clusters=branch.clusters[kept],
        rules=rules,
        undecided=branch.undecided[kept],
        prices=prices,
    )
