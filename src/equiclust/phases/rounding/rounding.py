"""From prices to whole rows, for clusters that are all used and rules that do not tie shares to sizes."""

from dataclasses import replace

import numpy as np

from equiclust._run import Run
from equiclust.constraints.rules import Box, Rules
from equiclust.model.problem import Request
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.relax import relax
from equiclust.phases.dual.sums import n_hessian_blocks
from equiclust.phases.exact.branching import branch_and_bound, whole_counts_test
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.exact.highs import BranchLimits
from equiclust.phases.rounding.boxes import box_multipliers
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.dive import dive
from equiclust.phases.rounding.parameters import DEFAULT_ROUNDING, RoundingParameters
from equiclust.phases.rounding.program import Program
from equiclust.phases.rounding.soft_rows import in_whole_steps
from equiclust.phases.rounding.ties import TieThresholds
from equiclust.phases.rounding.transport import any_flows, transport

# The most entries of the Hessian, 800 MB. It has a k × k block for each class and a few for each load.
_LARGEST_HESSIAN = 10**8
# A flow within this fraction of its bound is optimal, as far as floats can tell.
_OPTIMAL_GAP = 1e-10


def _hessian_fits(rules: Rules) -> bool:
    return n_hessian_blocks(rules.n_classes, rules.n_loads) * rules.n_clusters**2 <= _LARGEST_HESSIAN


def check_memory(rules: Rules) -> None:
    """Raise if the rules need Newton steps whose Hessian is too large. A flow can do without them."""
    if rules.box is None and not _hessian_fits(rules):
        raise ValueError(
            f"{len(rules.totals):,} classes (combinations of groups) in {rules.n_clusters:,} clusters are too many: "
            f"classes × clusters² may be at most {_LARGEST_HESSIAN:,}. Merge rare groups, or use fewer columns."
        )


def _wants_smoothing(rules: Rules, n_rows: int) -> bool:
    """Whether Newton steps pay. Where a class has about one row for each cluster, a flow by itself is quicker."""
    check_memory(rules)
    return rules.box is None or (_hessian_fits(rules) and n_rows > 2 * len(rules.totals) * rules.n_clusters)


def possible(rules: Rules, run: Run, parameters: RoundingParameters = DEFAULT_ROUNDING) -> bool:
    """False only if it is proved that not even fractional counts meet the hard rules."""
    rules = rules.hard_rows()
    items = CoreItems.anywhere(rules)
    if rules.box is None:
        # With many classes the program can take seconds, so an equal part of every row for each cluster is tried first.
        fits_evenly = (summed_sides(rules)[:, None] / rules.n_clusters <= rules.bounds).all()
        return bool(fits_evenly) or not Program(items, rules, run, parameters.dive).ruled_out()
    return any_flows(items, rules.box, run, parameters.scaling) is not None


def summed_sides(rules: Rules) -> np.ndarray:
    """Each rule's left-hand side for all the rows together."""
    return rules.left_sides(np.r_[rules.totals, rules.load_totals][:, None])[:, 0]


def _size_prices(rules: Rules, prices: Prices) -> np.ndarray:
    """What the rules on sizes alone charge a unit of weight at each centre."""
    return rules.per_size[rules.on_size] @ prices.multipliers[rules.on_size]


class NeedsRemoteRows(Exception):
    """Only rows that are far from any tie could meet the bounds."""


class Rounder:
    """Solves for one table of costs. `grain` is the weight of a typical whole row."""

    def __init__(self, request: Request, table: CostTable, parameters: RoundingParameters = DEFAULT_ROUNDING) -> None:
        self._request, self.table, self._run = request, table, table.run
        self.parameters, core = parameters, parameters.core
        self._class_rows = np.bincount(request.merged, request.census.rows)
        self.grain = 1.0 if request.countable else request.rules.total / request.weight_range.count
        self.unit_rows = request.rules.whole and request.weight_range.heaviest == 1
        self._width = core.width / min(max(len(table.rows) / core.many_rows, 1), core.most_narrowing)
        # A small table needs no prices, since its core takes every option.
        self.is_small = table.cells <= core.few_costs

    def of_clusters(self, clusters: np.ndarray) -> "Rounder":
        """A rounder for the same rows at only these centres."""
        return Rounder(self._request, self.table.of_clusters(clusters), self.parameters)

    @property
    def too_late(self) -> bool:
        """Whether the time is up, and passes are too long for the several that finding prices takes."""
        return self.table.cells > self.parameters.core.quick_costs and self._run.expired()

    def relax(self, rules: Rules, warm: Prices | None) -> Relaxed:
        """The best fractional assignment, nearly."""
        return relax(self.table, rules, warm, self.grain, self.parameters.dual)

    def core(self, prices: Prices, scale: float, moving: np.ndarray | float = 0.0) -> Core:
        """`moving` is how many rows each cluster is expected to gain or lose."""
        return Core(self.table, self.thresholds(prices, scale, moving), self._request.divisible)

    def program(self, items: CoreItems, rules: Rules) -> Program:
        return Program(items, rules, self._run, self.parameters.dive)

    def thresholds(self, prices: Prices, scale: float, moving: np.ndarray | float = 0.0) -> TieThresholds:
        if self.is_small:
            return TieThresholds(prices.by_class, np.inf, grain=self.grain)
        k, core = len(self.table.centers), self.parameters.core
        for_rounding = core.rows_per_cell / np.maximum(self._class_rows, 1)[:, None]
        quotas = for_rounding + np.full(k, 2 * moving / len(self.table.rows))
        if len(quotas) > core.many_classes and self._request.rules.box is None and scale < core.remote_scale:
            quotas[self._class_rows <= 2 * k] = 0
        # A first core is as a rule enough, and is kept small.
        exits = core.exits if self._request.countable and (scale > 1 or np.any(moving)) else 0
        oversampling = core.oversampling if max(quotas.shape) <= core.most_oversampled else 1.0
        width = self._width * prices.smoothing * scale
        return TieThresholds(prices.by_class, width, quotas * scale, self.grain, exits, oversampling)

    def start(self, rules: Rules, warm: Prices | None) -> Prices:
        """Prices for a flow to start from."""
        worth_it = not self.is_small and _wants_smoothing(rules, len(self.table.rows)) and not rules.free
        if worth_it and not self.too_late:
            return self.relax(rules, warm).prices
        if warm is not None and warm.smoothing:
            return warm
        prices = Prices.of(rules)
        if self.is_small:
            return prices
        cost, losses = self.table.least(prices.by_class)
        typical = min(cost, losses.sum()) or self.table.largest()
        return prices.at(self.parameters.core.unpriced_smoothing * typical / rules.total)

    def flow(
        self, rules: Rules, prices: Prices, slack: float = 0.0, nearby: bool = False
    ) -> tuple[Placement | None, Prices]:
        """A placement within `slack` of the best under rules that form a box, and prices that prove it; or None.

        With `nearby`, `NeedsRemoteRows` is raised rather than the core widened to most of the rows.
        """
        assert rules.box is not None
        scale, limits, scaling = 1.0, self.parameters.core, self.parameters.scaling
        while True:
            core = self.core(prices, scale)
            found = transport(core.items, rules.box, prices.by_class, _size_prices(rules, prices), self._run, scaling)
            if found.flows is not None:
                placement = Placement(core, found.flows)
                multipliers = box_multipliers(rules, found.prices, found.size_prices, placement.counts)
                moved = Prices.of(rules, multipliers, prices.smoothing)
                # An option outside the core can only have become attractive if prices moved by its width.
                drift = np.ptp(found.prices - prices.by_class, axis=1).max()
                if core.items.complete or drift <= self._width * prices.smoothing * scale:
                    return placement, moved
                enough = placement.value(rules) * (1 - max(slack, _OPTIMAL_GAP))
                if max(self.table.bound(prices), 0.0) < enough:
                    prices = max(moved, prices, key=self.table.bound)
                if max(self.table.bound(prices), 0.0) >= enough or scale >= limits.largest_scale or self._run.expired():
                    return placement, prices
                if nearby and scale >= limits.remote_scale:
                    raise NeedsRemoteRows
            elif core.items.complete or (scale == 1 and not possible(rules, self._run, self.parameters)):
                return None, prices
            elif nearby and scale >= limits.remote_scale:
                raise NeedsRemoteRows
            scale *= limits.widening if scale < limits.largest_scale else scale

    def cheapest_with_counts(self, core: Core, prices: Prices, flows: np.ndarray) -> Placement | None:
        """The cheapest whole flows that give the same counts as these flows, for rows of one unit with no loads."""
        items = core.items
        box, no_prices = Box.exactly(np.rint(items.counts_with(flows))), np.zeros(items.n_clusters)
        whole = transport(items, box, prices.by_class, no_prices, self._run, self.parameters.scaling).flows
        return None if whole is None else Placement(core, whole)

    def dive_gap(self, rules: Rules) -> float:
        """The gap at which a dive ends. Loads cannot be fitted as closely as counts."""
        return self.parameters.packing.dive_gap if rules.n_loads else self.parameters.core.counts_gap

    def finished(self, core: Core, rules: Rules, prices: Prices, flows: np.ndarray) -> Placement | None:
        """The placement for a dive's flows. Without loads, a flow first places the rows optimally for their counts."""
        if rules.n_loads:
            return Placement(core, flows)
        placement = self.cheapest_with_counts(core, prices, flows)
        return placement if placement and rules.hold(placement.counts) else None

    def whole(self, rules: Rules, prices: Prices, nearby: bool = False) -> Placement | None:
        """Whole counts by a flow if the rules form a box, and otherwise by a dive. See `flow` for `nearby`."""
        (rules, prices), limits = in_whole_steps(rules, prices), self.parameters.core
        if rules.box is not None:
            return self.flow(rules, prices, limits.counts_gap, nearby)[0]
        # A core as a rule fails for want of a few particular rows, so at first only its quotas grow.
        scales = [(1.0, 1.0), (1.0, limits.widening), (limits.widening, limits.remote_scale)]
        if not rules.n_loads:
            # With loads, `possible` cannot show that the rules are impossible, so this core would often be in vain.
            scales.append((limits.remote_scale**2, limits.remote_scale**2))
        for width, quotas in scales:
            thresholds = replace(self.thresholds(prices, quotas), width=self.thresholds(prices, width).width)
            core = Core(self.table, thresholds, self._request.divisible)
            program = self.program(core.items, rules)
            if program.relax() < np.inf:
                may_widen = quotas < limits.remote_scale and not core.items.complete
                if may_widen and program.overpays(prices.multipliers, limits.overpayment):
                    continue
                flows = dive(program, rules, program.multipliers(), self.dive_gap(rules))
                if flows is None and not rules.n_loads:
                    valid = whole_counts_test(core.items, rules, closable=False)
                    rescue = BranchLimits(np.inf, limits.rescue_gap, limits.rescue_nodes)
                    flows = branch_and_bound(core.items, rules, valid, rescue, self._run).flows
                if flows is not None:
                    return self.finished(core, rules, prices, flows)
            if core.items.complete or not possible(rules, self._run, self.parameters):
                break
        return None

    def with_counts(self, counts: np.ndarray) -> Placement:
        """The best placement with exactly these counts (the paper's lifting), which always exists."""
        rules = Rules.exactly(counts)
        placement = self.flow(rules, self.start(rules, None))[0]
        assert placement is not None
        return placement
