"""From prices to whole rows, for clusters that are all in play."""

from dataclasses import dataclass

import numpy as np

from equiclust.assignment.dual.costs import CostTable
from equiclust.assignment.dual.prices import Prices, Relaxed
from equiclust.assignment.dual.relax import relax, reprice
from equiclust.assignment.feasibility.counts import possible
from equiclust.assignment.feasibility.sizes import choose_sizes, spread_within
from equiclust.assignment.integer.core import CROWD, Core
from equiclust.assignment.integer.program import Program
from equiclust.assignment.integer.transport import transport
from equiclust.constraints.rules import LEAST, MOST, Box, Rules
from equiclust.problem.problem import Request

# A window is this many temperatures wide, and lets each cell gain or lose this many rows, before it is widened.
_WIDTH, _ROWS_A_CELL = 4.0, 4.0
# Sizes are chosen with care when the nearest ones add this fraction to the cost, if the window has so few options.
_COSTLY, _JUDGED_OPTIONS = 3e-4, 20_000
# Options × linear programs to spend on that. The smallest clusters, where it matters most, come first.
_JUDGING_WORK = 400_000
# Up to this many costs, a window takes in every option at once.
_FEW_CELLS = 4000
_MANY_COLOURS = 300
# The Hessian has classes × k² entries.
_LARGEST_HESSIAN = 10**8


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the items of a window go."""

    core: Core
    flows: np.ndarray

    @property
    def cost(self) -> float:
        return self.core.items.cost_with(self.flows)

    @property
    def counts(self) -> np.ndarray:
        return self.core.items.counts_with(self.flows)


def wants_smoothing(rules: Rules, n_rows: int) -> bool:
    """Whether Newton steps pay. Where a class has about one row a cluster, a flow by itself is quicker."""
    hessian = len(rules.totals) * rules.n_clusters**2
    if rules.box is None and hessian > _LARGEST_HESSIAN:
        raise ValueError(
            f"{len(rules.totals):,} classes (combinations of groups) in {rules.n_clusters:,} clusters are too many: "
            f"classes × clusters² may be at most {_LARGEST_HESSIAN:,}. Merge rare groups, or use fewer columns."
        )
    return rules.box is None or (hessian <= _LARGEST_HESSIAN and n_rows > 2 * len(rules.totals) * rules.n_clusters)


class _Remote(Exception):
    """Only rows that are far from any tie could meet the bounds."""


class Rounder:
    """Solves for one table of costs."""

    def __init__(self, request: Request, table: CostTable) -> None:
        self._request, self.table, self._run = request, table, table.run
        self._class_rows = np.bincount(request.merged, request.census.rows)
        self._grain = 1.0 if request.countable else request.rules.total / request.weight_range.count
        self._width = _WIDTH / float(np.clip(len(table.rows) / CROWD, 1, 30))

    def relax(self, rules: Rules, warm: Prices | None) -> Relaxed:
        """The best fractional assignment, nearly."""
        return relax(self.table, rules, warm, self._grain)

    def core(self, prices: Prices, reach: float, moving: np.ndarray | float = 0.0) -> Core:
        """`moving` is how many rows each cluster is expected to gain or lose."""
        width = np.inf if self.table.cells <= _FEW_CELLS else self._width * prices.smoothing * reach
        quotas = (_ROWS_A_CELL / np.maximum(self._class_rows, 1))[:, None] + 2 * moving / len(self.table.rows)
        if len(self._class_rows) > _MANY_COLOURS and self._request.rules.box is None and reach < 16:
            # Quotas for every colour would put the whole data set into the linear program.
            quotas = quotas * (self._class_rows > 2 * len(self.table.centers))[:, None]
        return Core(self.table, prices.by_class, width, quotas * reach, self._request.divisible)

    def start(self, rules: Rules, warm: Prices | None) -> Prices:
        """Prices for a flow to start from."""
        if self.table.cells > _FEW_CELLS and wants_smoothing(rules, len(self.table.rows)) and not rules.free:
            return self.relax(rules, warm).prices
        if warm is not None and warm.smoothing:
            return warm
        prices = Prices.of(rules)
        cost, losses = self.table.least(prices.by_class)
        return prices.at(1e-3 * (min(cost, losses.sum()) or self.table.largest()) / rules.total)

    def flow(
        self, rules: Rules, prices: Prices, slack: float = 1e-10, nearby: bool = False
    ) -> tuple[Placement | None, Prices]:
        """A placement within `slack` of the best under rules that form a box, and prices that prove it; or None.

        With `nearby`, `_Remote` is raised rather than the window widened to most of the rows.
        """
        assert rules.box is not None
        reach = 1.0
        while True:
            core = self.core(prices, reach)
            found = transport(core.items, rules.box, prices.by_class, _size_prices(prices), self._run)
            moved = Prices.of(rules, rules.box_multipliers(found.prices, found.size_prices), prices.smoothing)
            if found.flows is not None:
                placement = Placement(core, found.flows)
                # An option outside the window can only have become attractive if prices moved by its width.
                drift = np.ptp(found.prices - prices.by_class, axis=1).max()
                if core.items.complete or drift <= self._width * prices.smoothing * reach:
                    return placement, moved
                if placement.cost - self.table.bound(prices) <= slack * placement.cost:
                    return placement, prices
                bound, proof = max(
                    ((self.table.bound(each), each) for each in (moved, prices)), key=lambda pair: pair[0]
                )
                if placement.cost - bound <= slack * placement.cost or reach > 4**5:
                    return placement, proof
                prices = proof
            elif core.items.complete or (reach == 1 and not possible(rules, self._run)):
                return None, prices
            elif nearby and reach >= 16:
                raise _Remote
            reach *= 4 if reach < 4**6 else reach

    def realise(self, core: Core, prices: Prices, counts: np.ndarray) -> Placement | None:
        """The cheapest way to whole counts within a window."""
        size_prices = np.zeros(counts.shape[1])
        flows = transport(core.items, Box.exactly(np.rint(counts)), prices.by_class, size_prices, self._run).flows
        return None if flows is None else Placement(core, flows)

    def _whole(self, rules: Rules, prices: Prices, nearby: bool = False) -> Placement | None:
        """Whole counts under rules that no longer tie shares to sizes."""
        if rules.box is not None:
            return self.flow(rules, prices, 1e-5, nearby)[0]
        for reach in (1, 4, 16, 256):
            core = self.core(prices, reach)
            program = Program(core.items, rules, self._run)
            outcome = program.dive()
            if outcome.flows is None and np.isfinite(outcome.bound):
                outcome = program.branch(1e-4, 100, np.inf)
            if outcome.flows is not None:
                placement = self.realise(core, prices, core.items.counts_with(outcome.flows))
                return placement if placement and rules.hold(placement.counts) else None
            if core.items.complete or (outcome.finished and not possible(rules, self._run)):
                break
        return None

    def with_sizes(self, rules: Rules, relaxed: Relaxed, sizes: np.ndarray, nearby: bool = False) -> Placement | None:
        pinned, prices = rules.pinned(sizes), relaxed.prices
        start = Prices.of(pinned, rules.pinned_multipliers(prices.multipliers), prices.smoothing)
        if self.table.cells > _FEW_CELLS and np.abs(sizes - relaxed.sums.counts.sum(axis=0)).max() > 2 * _ROWS_A_CELL:
            start = reprice(self.table, pinned, start, self._grain)
        return self._whole(pinned, start, nearby)

    def sizes_first(self, rules: Rules, relaxed: Relaxed, safe: np.ndarray | None) -> Placement | None:
        """Pin admissible sizes near the relaxed ones, then round. `safe` sizes are known to work."""
        if not rules.shares.any():
            return self._whole(rules, relaxed.prices)
        k, tried = rules.n_clusters, []
        wanted = spread_within(relaxed.sums.counts.sum(axis=0), rules.least, rules.most, rules.total)
        safe = (
            spread_within(np.full(k, rules.total / k), rules.least, rules.most, rules.total) if safe is None else safe
        )
        for blend in (0, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 1):
            sizes = choose_sizes(rules, wanted + blend * (safe - wanted))
            if sizes is not None and sizes.tolist() not in tried:
                tried.append(sizes.tolist())
                try:
                    placement = self.with_sizes(rules, relaxed, sizes, nearby=True)
                except _Remote:
                    # These sizes would move rows to or from a remote cluster, which judged ones as a rule avoid.
                    if judged := self._judged(rules, relaxed, np.full(k, _ROWS_A_CELL)):
                        return judged
                    placement = self.with_sizes(rules, relaxed, sizes)
                if placement:
                    break
        else:
            return self._judged(rules, relaxed, np.full(k, _ROWS_A_CELL))
        if placement.cost - relaxed.hard <= _COSTLY * placement.cost or self._run.expired():
            return placement
        judged = self._judged(rules, relaxed, np.abs(placement.counts.sum(axis=0) - wanted))
        return judged if judged and judged.cost < placement.cost else placement

    def _judged(self, rules: Rules, relaxed: Relaxed, moving: np.ndarray) -> Placement | None:
        """Sizes chosen one by one, each by what the linear program then costs.

        In a small or remote cluster one row more can force in a member of a rare group, or force out an outlier.
        """
        sizes, prices = relaxed.sums.counts.sum(axis=0), relaxed.prices
        core = self.core(prices, 1, moving + np.minimum(sizes / 4, 40) * (sizes < rules.total / len(sizes) / 4))
        if len(core.items.center) > _JUDGED_OPTIONS:
            return None
        program, shares = Program(core.items, rules, self._run), np.flatnonzero(rules.shares)
        value, solves = program.relax().bound, _JUDGING_WORK // (len(core.items.center) + 1)
        if not np.isfinite(value):
            return None

        def judge(cluster: int, options: np.ndarray) -> tuple[int | None, np.ndarray]:
            nonlocal value, solves
            if solves <= 0 or self._run.expired():
                return 0, program.sizes()
            # To first order, a size costs the price of each share bound × what rounding takes off it.
            bounds, wanted = rules.bounds[shares, cluster, None], program.sizes()[cluster]
            exact = bounds - rules.per_size[shares, None] * options
            rounded = np.abs(rules.factor[shares, None]) * rules.band_limits(shares, options, bounds)
            losses = prices.multipliers[shares, cluster] @ np.where(np.isfinite(bounds), exact - rounded, 0.0)
            stiffness = relaxed.sums.hessian[:, cluster].sum() + relaxed.sums.hessian[:, :, cluster].sum()
            losses += np.abs(options - wanted) * abs(_size_prices(prices)[cluster])
            losses += (options - wanted) ** 2 * prices.smoothing / (2 * stiffness + 1)
            sides = (np.flatnonzero(options <= wanted)[:2], np.flatnonzero(options > wanted)[:2])
            values: dict[int, float] = {}
            for pick in dict.fromkeys(np.concatenate([np.argsort(losses, kind="stable")[:4], *sides]).tolist()):
                program.pin(cluster, options[pick])
                values[pick], solves = abs(program.relax().bound), solves - 1
                if values[pick] - value <= _COSTLY / len(sizes) * value:
                    break
            best = min(values, key=values.__getitem__)
            if best != pick:
                program.pin(cluster, options[best])
                program.relax()
            value = values[best]
            return (best, program.sizes()) if np.isfinite(value) else (None, sizes)

        chosen = choose_sizes(rules, program.sizes(), judge)
        if chosen is None:
            return None
        for cluster in range(len(chosen)):
            program.pin(cluster, chosen[cluster])
        flows = program.dive().flows
        placement = None if flows is None else self.realise(core, prices, core.items.counts_with(flows))
        return placement if placement and rules.hold(placement.counts) else self.with_sizes(rules, relaxed, chosen)

    def with_counts(self, counts: np.ndarray) -> Placement:
        """The best placement with exactly these counts (the paper's lifting), which always exists."""
        rules = Rules.exactly(counts)
        placement = self.flow(rules, self.start(rules, None))[0]
        assert placement is not None
        return placement


def _size_prices(prices: Prices) -> np.ndarray:
    return prices.multipliers[MOST] - prices.multipliers[LEAST]
