"""From prices to whole rows, for clusters that are all in play and rules that do not tie shares to sizes."""

from dataclasses import dataclass, replace

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.constraints.rules import Box, Rules
from equiclust.model.problem import Request
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.relax import relax
from equiclust.phases.dual.sums import n_hessian_blocks
from equiclust.phases.exact.branching import BranchLimits, branch_and_bound, counts_hold
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.rounding.boxes import box_multipliers
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.program import Program
from equiclust.phases.rounding.repair import Repairer
from equiclust.phases.rounding.soft_rows import in_whole_steps
from equiclust.phases.rounding.ties import Thresholds
from equiclust.phases.rounding.transport import transport


@dataclass(frozen=True)
class CoreParameters(Parameters):
    """How large a core is, and how well it is solved. A core's *scale* multiplies its width and its quotas."""

    width: float = 4.0  # In units of ε. The smoothed assignment gives an option beyond it under 2% of its row.
    rows_per_cell: float = 4.0  # Each cell can gain or lose this many rows, which covers the rounding of its count.
    many_rows: int = 5_000_000  # Beyond this, the width shrinks in proportion, so that the core fits in memory.
    most_narrowing: float = 30.0  # It shrinks by at most this factor, or it would be narrower than the prices' error.
    few_costs: int = 4000  # Up to this many rows × centres, the core takes every option and needs no prices.
    # With more classes, those with a row or two for each cluster have no quota below `remote_scale`. A quota would put
    # all of their rows into the linear program.
    many_classes: int = 300
    exits: int = 4  # After the first core, rows that may have to leave a cluster get this many options.
    widening: float = 4.0  # The scale starts at 1, and grows by this factor while the core falls short.
    remote_scale: float = 16.0  # A core that falls short at this scale lacks remote rows, and not just a few near ones.
    largest_scale: float = 4096.0  # Beyond this, the scale is squared, and any valid flow is taken.
    exact_gap: float = fraction(
        1e-10
    )  # A flow within this fraction of its bound is optimal, as far as floats can tell.
    guessed_gap: float = fraction(1e-5)  # This is enough for a flow whose sizes are only a guess.
    unpriced_smoothing: float = fraction(1e-3)  # Where no prices are sought, ε is this part of a row's cost.
    quick_costs: int = 2_000_000  # A pass over this many costs takes milliseconds, and is made even if time is up.
    rescue_gap: float = fraction(1e-4)  # A branch and bound after a failed dive stops at this gap.
    rescue_nodes: int = 100  # It also stops after this many nodes, since other sizes can be tried instead.
    largest_hessian: int = (
        10**8
    )  # The most entries, 800 MB. It has a k × k block for each class and a few for each load.


CORE = CoreParameters()


def wants_smoothing(rules: Rules, n_rows: int) -> bool:
    """Whether Newton steps pay. Where a class has about one row a cluster, a flow by itself is quicker."""
    hessian = n_hessian_blocks(rules.n_classes, rules.n_loads) * rules.n_clusters**2
    if rules.box is None and hessian > CORE.largest_hessian:
        raise ValueError(
            f"{len(rules.totals):,} classes (combinations of groups) in {rules.n_clusters:,} clusters are too many: "
            f"classes × clusters² may be at most {CORE.largest_hessian:,}. Merge rare groups, or use fewer columns."
        )
    return rules.box is None or (hessian <= CORE.largest_hessian and n_rows > 2 * len(rules.totals) * rules.n_clusters)


def possible(rules: Rules, run: Run) -> bool:
    """False only if it is proved that not even fractional counts meet the hard rules."""
    rules = rules.hard_rows()
    items = CoreItems.anywhere(rules)
    if rules.box is None:
        return not Program(items, rules, run).ruled_out()
    return transport(items, rules.box, np.zeros(items.counts.shape), np.zeros(rules.n_clusters), run).flows is not None


def summed_sides(rules: Rules) -> np.ndarray:
    """Each rule's left-hand side for all the rows together."""
    return rules.left_sides(np.r_[rules.totals, rules.load_totals][:, None])[:, 0]


def size_prices(rules: Rules, prices: Prices) -> np.ndarray:
    """What the rules on sizes alone charge a unit of weight at each centre."""
    return rules.per_size[rules.on_size] @ prices.multipliers[rules.on_size]


class Remote(Exception):
    """Only rows that are far from any tie could meet the bounds."""


class Rounder:
    """Solves for one table of costs. `grain` is the weight of a typical whole row."""

    def __init__(self, request: Request, table: CostTable) -> None:
        self._request, self.table, self._run = request, table, table.run
        self._class_rows = np.bincount(request.merged, request.census.rows)
        self.grain = 1.0 if request.countable else request.rules.total / request.weight_range.count
        self.unit_rows = request.rules.whole and request.weight_range.heaviest == 1
        self._width = CORE.width / min(max(len(table.rows) / CORE.many_rows, 1), CORE.most_narrowing)

    @property
    def too_late(self) -> bool:
        """Whether the time is up, and passes are too long for the several that finding prices takes."""
        return self.table.cells > CORE.quick_costs and self._run.expired()

    def relax(self, rules: Rules, warm: Prices | None) -> Relaxed:
        """The best fractional assignment, nearly."""
        return relax(self.table, rules, warm, self.grain)

    def core(self, prices: Prices, scale: float, moving: np.ndarray | float = 0.0) -> Core:
        """`moving` is how many rows each cluster is expected to gain or lose."""
        return Core(self.table, self.thresholds(prices, scale, moving), self._request.divisible)

    def thresholds(self, prices: Prices, scale: float, moving: np.ndarray | float = 0.0) -> Thresholds:
        if self.table.cells <= CORE.few_costs:
            return Thresholds(prices.by_class, np.inf, grain=self.grain)
        k = len(self.table.centers)
        quotas = CORE.rows_per_cell / np.maximum(self._class_rows, 1)[:, None] + np.full(
            k, 2 * moving / len(self.table.rows)
        )
        if len(quotas) > CORE.many_classes and self._request.rules.box is None and scale < CORE.remote_scale:
            quotas[self._class_rows <= 2 * k] = 0
        # A first core is as a rule enough, and is kept small.
        exits = CORE.exits if self._request.countable and (scale > 1 or np.any(moving)) else 0
        return Thresholds(prices.by_class, self._width * prices.smoothing * scale, quotas * scale, self.grain, exits)

    def start(self, rules: Rules, warm: Prices | None) -> Prices:
        """Prices for a flow to start from."""
        worth_it = self.table.cells > CORE.few_costs and wants_smoothing(rules, len(self.table.rows)) and not rules.free
        if worth_it and not self.too_late:
            return self.relax(rules, warm).prices
        if warm is not None and warm.smoothing:
            return warm
        prices = Prices.of(rules)
        if self.table.cells <= CORE.few_costs:
            return prices
        cost, losses = self.table.least(prices.by_class)
        return prices.at(CORE.unpriced_smoothing * (min(cost, losses.sum()) or self.table.largest()) / rules.total)

    def flow(
        self, rules: Rules, prices: Prices, slack: float = 0.0, nearby: bool = False
    ) -> tuple[Placement | None, Prices]:
        """A placement within `slack` of the best under rules that form a box, and prices that prove it; or None.

        With `nearby`, `Remote` is raised rather than the core widened to most of the rows.
        """
        assert rules.box is not None
        scale = 1.0
        while True:
            core = self.core(prices, scale)
            found = transport(core.items, rules.box, prices.by_class, size_prices(rules, prices), self._run)
            if found.flows is not None:
                placement = Placement(core, found.flows)
                multipliers = box_multipliers(rules, found.prices, found.size_prices, placement.counts)
                moved = Prices.of(rules, multipliers, prices.smoothing)
                # An option outside the core can only have become attractive if prices moved by its width.
                drift = np.ptp(found.prices - prices.by_class, axis=1).max()
                if core.items.complete or drift <= self._width * prices.smoothing * scale:
                    return placement, moved
                enough = placement.value(rules) * (1 - max(slack, CORE.exact_gap))
                if max(self.table.bound(prices), 0.0) < enough:
                    prices = max(moved, prices, key=self.table.bound)
                if max(self.table.bound(prices), 0.0) >= enough or scale >= CORE.largest_scale or self._run.expired():
                    return placement, prices
                if nearby and scale >= CORE.remote_scale:
                    raise Remote
            elif core.items.complete or (scale == 1 and not possible(rules, self._run)):
                return None, prices
            elif nearby and scale >= CORE.remote_scale:
                raise Remote
            scale *= CORE.widening if scale < CORE.largest_scale else scale

    def realise(self, core: Core, rules: Rules, prices: Prices, flows: np.ndarray) -> Placement | None:
        """Whole flows, from flows that give whole counts: the cheapest with those counts, or with loads, near ones."""
        items = core.items
        if rules.n_loads:
            whole = Repairer(items, rules, self._run).mended(items.rounded(flows), prices.multipliers)
        else:
            box = Box.exactly(np.rint(items.counts_with(flows)))
            whole = transport(items, box, prices.by_class, np.zeros(items.n_clusters), self._run).flows
        return None if whole is None else Placement(core, whole)

    def whole(self, rules: Rules, prices: Prices, nearby: bool = False) -> Placement | None:
        """Whole counts by a flow if the rules form a box, and otherwise by a dive. See `flow` for `nearby`."""
        rules, prices = in_whole_steps(rules, prices)
        if rules.box is not None:
            return self.flow(rules, prices, CORE.guessed_gap, nearby)[0]
        # A core falls short for want of a few particular rows, so at first only its quotas grow.
        scales = [(1.0, 1.0), (1.0, CORE.widening), (CORE.widening, CORE.remote_scale)]
        if not rules.n_loads:
            # With loads, counts cannot tell that rules are impossible, and a core of most rows would be the test.
            scales.append((CORE.remote_scale**2, CORE.remote_scale**2))
        for width, quotas in scales:
            thresholds = replace(self.thresholds(prices, quotas), width=self.thresholds(prices, width).width)
            core = Core(self.table, thresholds, self._request.divisible)
            program = Program(core.items, rules, self._run)
            if program.relax() < np.inf:
                if quotas < CORE.remote_scale and not core.items.complete and program.overpays(prices.multipliers):
                    continue
                flows = program.dive()
                flows = self._rescued(core.items, rules) if flows is None and not rules.n_loads else flows
                if flows is not None:
                    placement = self.realise(core, rules, prices, flows)
                    return placement if placement and (rules.n_loads or rules.hold(placement.counts)) else None
            if core.items.complete or not possible(rules, self._run):
                break
        return None

    def _rescued(self, items: CoreItems, rules: Rules) -> np.ndarray | None:
        """A short branch and bound, for counts that the dive could not make whole."""

        def valid(flows: np.ndarray) -> bool:
            return counts_hold(rules, items.counts_with(flows), closable=False)

        limits = BranchLimits(np.inf, CORE.rescue_gap, CORE.rescue_nodes)
        return branch_and_bound(items, rules, valid, limits, self._run).flows

    def with_counts(self, counts: np.ndarray) -> Placement:
        """The best placement with exactly these counts (the paper's lifting), which always exists."""
        rules = Rules.exactly(counts)
        placement = self.flow(rules, self.start(rules, None))[0]
        assert placement is not None
        return placement
