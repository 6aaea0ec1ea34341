"""From prices to whole rows, for clusters that are all in play and rules that do not tie shares to sizes."""

from dataclasses import dataclass, replace

import numpy as np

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
class CoreSettings:
    """How large a core is. Its *reach* multiplies both the width and the quotas, and starts at 1.

    Attributes:
        width: in units of ε. The smoothed assignment gives an option beyond it under 2% of its row.
        rows_a_cell: each cell can gain or lose so many rows, which covers the rounding of its count.
        crowd: with more rows than this, the width shrinks in proportion, by at most `narrowest`.
        few_costs: up to so many costs, the core takes every option at once and needs no prices.
        many_classes: with more classes, those of a row or two a cluster have no quota until `full_reach`: it would put
            every row into the linear program.
        full_reach: a core that falls short at this reach lacks remote rows, and not just a few near ones.
        widening: the factor by which the reach grows, up to `far_reach`. From there on it is squared.
    """

    width: float = 4.0
    rows_a_cell: float = 4.0
    crowd: int = 5_000_000
    narrowest: float = 30.0
    few_costs: int = 4000
    many_classes: int = 300
    full_reach: float = 16.0
    widening: float = 4.0
    far_reach: float = 4096.0


CORE = CoreSettings()
# A flow is taken as optimal within the first fraction of its bound; within the second if its sizes are only a guess.
_EXACT, _NEARLY = 1e-10, 1e-5
# With no prices, ε is taken as this fraction of a row's cost.
_UNPRICED_SMOOTHING = 1e-3
# A pass over so many costs takes some milliseconds.
_QUICK_COSTS = 2_000_000
# A short branch and bound, for counts that the dive could not make whole.
_RESCUE = BranchLimits(seconds=np.inf, gap=1e-4, nodes=100)
# The most entries of the Hessian, which has a k × k block for each class and a few for each load.
_LARGEST_HESSIAN = 10**8


def wants_smoothing(rules: Rules, n_rows: int) -> bool:
    """Whether Newton steps pay. Where a class has about one row a cluster, a flow by itself is quicker."""
    hessian = n_hessian_blocks(rules.n_classes, rules.n_loads) * rules.n_clusters**2
    if rules.box is None and hessian > _LARGEST_HESSIAN:
        raise ValueError(
            f"{len(rules.totals):,} classes (combinations of groups) in {rules.n_clusters:,} clusters are too many: "
            f"classes × clusters² may be at most {_LARGEST_HESSIAN:,}. Merge rare groups, or use fewer columns."
        )
    return rules.box is None or (hessian <= _LARGEST_HESSIAN and n_rows > 2 * len(rules.totals) * rules.n_clusters)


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
        self._width = CORE.width / min(max(len(table.rows) / CORE.crowd, 1), CORE.narrowest)

    @property
    def too_late(self) -> bool:
        """Whether the time is up, and passes are too long for the several that finding prices takes."""
        return self.table.cells > _QUICK_COSTS and self._run.expired()

    def relax(self, rules: Rules, warm: Prices | None) -> Relaxed:
        """The best fractional assignment, nearly."""
        return relax(self.table, rules, warm, self.grain)

    def core(self, prices: Prices, reach: float, moving: np.ndarray | float = 0.0) -> Core:
        """`moving` is how many rows each cluster is expected to gain or lose."""
        return Core(self.table, self.thresholds(prices, reach, moving), self._request.divisible)

    def thresholds(self, prices: Prices, reach: float, moving: np.ndarray | float = 0.0) -> Thresholds:
        if self.table.cells <= CORE.few_costs:
            return Thresholds(prices.by_class, np.inf, grain=self.grain)
        k = len(self.table.centers)
        quotas = CORE.rows_a_cell / np.maximum(self._class_rows, 1)[:, None] + np.full(
            k, 2 * moving / len(self.table.rows)
        )
        if len(quotas) > CORE.many_classes and self._request.rules.box is None and reach < CORE.full_reach:
            quotas[self._class_rows <= 2 * k] = 0
        return Thresholds(prices.by_class, self._width * prices.smoothing * reach, quotas * reach, self.grain)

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
        return prices.at(_UNPRICED_SMOOTHING * (min(cost, losses.sum()) or self.table.largest()) / rules.total)

    def flow(
        self, rules: Rules, prices: Prices, slack: float = 0.0, nearby: bool = False
    ) -> tuple[Placement | None, Prices]:
        """A placement within `slack` of the best under rules that form a box, and prices that prove it; or None.

        With `nearby`, `Remote` is raised rather than the core widened to most of the rows.
        """
        assert rules.box is not None
        reach = 1.0
        while True:
            core = self.core(prices, reach)
            found = transport(core.items, rules.box, prices.by_class, size_prices(rules, prices), self._run)
            if found.flows is not None:
                placement = Placement(core, found.flows)
                multipliers = box_multipliers(rules, found.prices, found.size_prices, placement.counts)
                moved = Prices.of(rules, multipliers, prices.smoothing)
                # An option outside the core can only have become attractive if prices moved by its width.
                drift = np.ptp(found.prices - prices.by_class, axis=1).max()
                if core.items.complete or drift <= self._width * prices.smoothing * reach:
                    return placement, moved
                enough = placement.value(rules) * (1 - max(slack, _EXACT))
                if max(self.table.bound(prices), 0.0) < enough:
                    prices = max(moved, prices, key=self.table.bound)
                if max(self.table.bound(prices), 0.0) >= enough or reach >= CORE.far_reach or self._run.expired():
                    return placement, prices
                if nearby and reach >= CORE.full_reach and rules.payment(placement.counts):
                    raise Remote
            elif core.items.complete or (reach == 1 and not possible(rules, self._run)):
                return None, prices
            elif nearby and reach >= CORE.full_reach:
                raise Remote
            reach *= CORE.widening if reach < CORE.far_reach else reach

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
            return self.flow(rules, prices, _NEARLY, nearby)[0]
        # A core falls short for want of a few particular rows, so at first only its quotas grow.
        reaches = [(1.0, 1.0), (1.0, CORE.widening), (CORE.widening, CORE.full_reach)]
        if not rules.n_loads:
            # With loads, counts cannot tell that rules are impossible, and a core of most rows would be the test.
            reaches.append((CORE.full_reach**2, CORE.full_reach**2))
        for width, quotas in reaches:
            thresholds = replace(self.thresholds(prices, quotas), width=self.thresholds(prices, width).width)
            core = Core(self.table, thresholds, self._request.divisible)
            program = Program(core.items, rules, self._run)
            if program.relax() < np.inf:
                if quotas < CORE.full_reach and not core.items.complete and program.overpays(prices.multipliers):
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
        def valid(flows: np.ndarray) -> bool:
            return counts_hold(rules, items.counts_with(flows), closable=False)

        return branch_and_bound(items, rules, valid, _RESCUE, self._run).flows

    def with_counts(self, counts: np.ndarray) -> Placement:
        """The best placement with exactly these counts (the paper's lifting), which always exists."""
        rules = Rules.exactly(counts)
        placement = self.flow(rules, self.start(rules, None))[0]
        assert placement is not None
        return placement
