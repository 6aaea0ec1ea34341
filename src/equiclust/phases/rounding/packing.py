"""Placing rows that differ in weight or carry loads: a packing problem, solved over ever more rows near ties.

Rounding the relaxation and mending what that breaks nearly always works. Branch and bound is the last resort, for few
heavy rows and narrow bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime, Run
from equiclust.constraints.rules import Rules
from equiclust.phases.base import Status
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.exact.branching import BranchLimits, branch_and_bound
from equiclust.phases.exact.core_items import WHOLE, CoreItems
from equiclust.phases.exact.formulation import summing_error
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.program import Program
from equiclust.phases.rounding.repair import Repairer
from equiclust.phases.rounding.rounding import Rounder, summed_sides
from equiclust.phases.rounding.shares import ShareRounder
from equiclust.phases.rounding.thinning import thinned

# Whether a placement passes the exact audit.
Audited = Callable[[Placement], bool]


@dataclass(frozen=True)
class PackingParameters(Parameters):
    """How hard a packing is sought."""

    scales: tuple[float, ...] = (2, 8, 32, 1024)  # These cores are tried in turn, until one has a fractional solution.
    # The room that the relaxation leaves inside each bound, in typical rows, at each attempt. Where many neighbours
    # are all at their bounds, whole rows fit only if each has some to spare.
    margins: tuple[float, ...] = (0, 0.25, 1, 3)
    most_of_room: float = fraction(0.5)  # A margin takes at most this part of the room that an even division leaves.
    rows_per_cluster: int = 60  # With fewer, margins and pinned sizes cost more than they help.
    costly: float = fraction(2e-3)  # Another attempt is made if a packing costs this much more than its relaxation.
    close: float = fraction(1e-4)  # A dive ends at a packing that is this near to the relaxation.
    options: int = 10_000  # A core is thinned to this many options for each unit of its scale, up to the second scale.
    options_per_cluster: int = 100  # Each cluster adds this many, so that all keep some to trade.
    repair_steps: tuple[int, ...] = (4, 16, 64)  # A dive tries a repair after these steps. One costs as much as many.
    most_failures: int = 2  # A dive that has no packing yet ends after this many failed repairs.
    alike: float = fraction(0.7)  # Divided items with this part of the bulkiest one's bulk are fixed together with it.
    branching_scale: float = 32.0  # Branch and bound starts on this core, and the scale is then squared.
    branching_nodes: int = 200  # It can prove nothing on a core that is not complete, and leaves one after this many.
    overdue_seconds: float = 0.3  # A repair gets this long once the run is overdue.


_PACKING = PackingParameters()


def pack(rounder: Rounder, rules: Rules, prices: Prices, relaxed: Relaxed | None, audited: Audited) -> Placement | None:
    """A good placement from a small, bounded effort, or None. There is no `relaxed` if the rules ask nearly nothing."""
    table, best = rounder.table, None
    many = len(table.rows) >= _PACKING.rows_per_cluster * rules.n_clusters
    if many and relaxed and rounder.unit_rows and rules.has_shares:
        # Under shares, the next size that works can be a hundred rows away, which single moves do not find.
        pinned = ShareRounder(rounder, rules, relaxed).best(None)
        if pinned and audited(pinned):
            if not rules.has_soft or pinned.value(rules) <= (1 + _PACKING.costly) * relaxed.hard:
                return pinned
            best = pinned
    for margin in _PACKING.margins if many else _PACKING.margins[:1]:
        inner = _with_margins(rules, margin * rounder.grain)
        if margin:
            if best and (table.run.expired() or best.value(rules) <= (1 + _PACKING.costly) * table.bound(prices)):
                break
            prices = rounder.relax(inner, Prices.of(inner, prices.multipliers, prices.smoothing)).prices
            if best and best.value(rules) <= (1 + _PACKING.costly) * table.bound(prices):
                break
        found = _dived(rounder, rules, inner, prices)
        if found and (best is None or found.value(rules) < best.value(rules)) and audited(found):
            best = found
    return best


def _with_margins(rules: Rules, weight: float) -> Rules:
    """Bounds drawn in by what this much weight usually adds, as far as there is room."""
    if not weight:
        return rules
    room = np.maximum(rules.bounds.sum(axis=1) - summed_sides(rules), 0) / rules.n_clusters
    return replace(rules, bounds=rules.bounds - np.minimum(weight * rules.norms, _PACKING.most_of_room * room)[:, None])


def _dived(rounder: Rounder, rules: Rules, inner: Rules, prices: Prices) -> Placement | None:
    """Flows that meet `rules`, from the first core on which the relaxation can meet the `inner` ones."""
    run = rounder.table.run
    # Margins follow a failure, which may also have been for want of options.
    for scale in _PACKING.scales if inner is rules else _PACKING.scales[1:]:
        core = rounder.core(prices, scale)
        if not prices.by_class.any() and rules.hold(core.items.counts) and not rules.payment(core.items.counts):
            return Placement(core, core.items.unmoved())
        most_options = _PACKING.options + _PACKING.options_per_cluster * rules.n_clusters
        fewer = thinned(core.items, prices, min(scale, _PACKING.scales[1]) * most_options)
        program = Program(fewer.items, inner, run)
        if (relaxed := program.relax()) < np.inf:
            if scale < _PACKING.scales[-2] and not fewer.items.complete and program.overpays(prices.multipliers):
                continue
            flows = _Dive(fewer.items, rules, program, run).best(relaxed)
            return None if flows is None else Placement(core, fewer.restored(flows))
        if fewer.items.complete:
            break
    return None


def pack_at_once(rounder: Rounder, rules: Rules, prices: Prices, audited: Audited) -> Placement | None:
    """For when time is up: one pass, and a moment to mend what every row's cheapest centre breaks."""
    core = Core(rounder.table, rounder.thresholds(prices, _PACKING.scales[1]), optional=False)
    with suppress(OutOfTime):
        repairer = Repairer(core.items, rules, Run.brief(_PACKING.overdue_seconds))
        flows = repairer.mended(core.items.unmoved(), prices.multipliers)
        if flows is not None and audited(placement := Placement(core, flows)):
            return placement
    return None


class _Dive:
    """Fixes the bulkiest divided items and solves again, so that ever smaller ones are left to round and mend."""

    def __init__(self, items: CoreItems, rules: Rules, program: Program, run: Run) -> None:
        """The program must have been solved."""
        self._items, self._rules, self._program, self._run = items, rules, program, run
        self._repairer, self._multipliers = Repairer(items, rules, run), program.multipliers()
        self._flows: np.ndarray | None = None
        self._cost, self._failures = np.inf, 0

    def best(self, relaxed: float) -> np.ndarray | None:
        flows = offered = self._program.flows()
        self._offer(flows)
        for step in range(1, _PACKING.repair_steps[-1] + 1):
            if self._is_over(relaxed) or not self._fix_bulkiest(flows):
                break
            if (relaxed := self._program.relax()) == np.inf:
                break
            flows = self._program.flows()
            if step in _PACKING.repair_steps:
                self._offer(offered := flows)
        if flows is not offered:
            self._offer(flows)
        return self._flows

    def _is_over(self, relaxed: float) -> bool:
        if self._flows is None:
            return self._failures >= _PACKING.most_failures
        return self._cost * (1 - _PACKING.close) <= relaxed or self._run.expired()

    def _offer(self, fractional: np.ndarray) -> None:
        flows = self._repairer.mended(self._items.rounded(fractional), self._multipliers)
        if flows is None:
            self._failures += 1
        elif (cost := self._items.value_with(flows, self._rules)) < self._cost:
            self._flows, self._cost = flows, cost

    def _fix_bulkiest(self, flows: np.ndarray) -> bool:
        """Returns whether any item was divided."""
        items, rounded = self._items, self._items.rounded(flows)
        divided = np.unique(items.item[np.abs(flows - rounded) > WHOLE])
        if len(divided):
            bulk = self._repairer.bulk[divided]
            self._program.fix(divided[bulk >= _PACKING.alike * bulk.max()], rounded)
        return len(divided) > 0


def pack_by_branching(
    rounder: Rounder, rules: Rules, prices: Prices, audited: Audited, closable: bool, seconds: float
) -> Placement | Status:
    """Any valid placement, by branch and bound on ever larger cores; or why there is none."""
    run = rounder.table.run
    deadline, scale = run.elapsed + seconds, _PACKING.branching_scale
    while run.elapsed < deadline:
        core = rounder.core(prices, scale)
        complete = core.items.complete
        limits = BranchLimits(deadline - run.elapsed, nodes=None if complete else _PACKING.branching_nodes, first=True)
        found = branch_and_bound(core.items, rules, audit_of(core, rules, audited), limits, run, closable=closable)
        if found.flows is not None:
            return Placement(core, found.flows)
        if complete and found.ruled_out:
            return Status.INFEASIBLE
        if complete:
            break
        scale *= scale
    return Status.UNSOLVED


def audit_of(core: Core, rules: Rules, audited: Audited) -> Callable[[np.ndarray], bool]:
    """The audit as a test of flows. Those that are clearly wrong are spared the pass over the rows."""
    room = summing_error(core.items, rules).sum(axis=1, keepdims=True)

    def valid(flows: np.ndarray) -> bool:
        placement = Placement(core, flows)
        return bool((rules.waived().excess(placement.counts) <= room)[rules.hard].all()) and audited(placement)

    return valid
