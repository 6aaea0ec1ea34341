"""Placing rows that differ in weight or carry loads: a packing problem, solved over ever more rows near ties.

Rounding the relaxation and mending what that breaks nearly always works. Branch and bound is the last resort, for few
heavy rows and narrow bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.assignment.dual.prices import Prices
from equiclust.assignment.integer.branching import BranchLimits, branch_and_bound
from equiclust.assignment.integer.core import Core, Placement
from equiclust.assignment.integer.items import WHOLE, CoreItems
from equiclust.assignment.integer.model import summing_error
from equiclust.assignment.integer.program import Program
from equiclust.assignment.integer.repair import Repairer
from equiclust.assignment.integer.rounding import Rounder
from equiclust.assignment.integer.sizes import choose_sizes
from equiclust.constraints.rules import Rules

# Whether a placement passes the exact audit.
Audited = Callable[[Placement], bool]


@dataclass(frozen=True)
class PackingSettings:
    """How hard a packing is sought.

    Attributes:
        reaches: the cores that are tried in turn, as multiples of the usual one.
        failures: after so many repairs have failed, the rows are too heavy or the bounds too narrow for this method.
        close: a packing within this fraction of the relaxation's cost is not improved.
        dive_steps: the most linear programs on one core.
        alike: divided items of at least this fraction of the heaviest one's size are fixed together.
        nodes: for branch and bound on a core that is not complete, where it can prove nothing.
        haste: the seconds for a repair once the run is overdue.
    """

    reaches: tuple[float, ...] = (2, 8, 32, 1024)
    failures: int = 3
    close: float = 1e-4
    dive_steps: int = 65
    alike: float = 0.7
    nodes: int = 200
    haste: float = 0.3


_SETTINGS = PackingSettings()


def pack(rounder: Rounder, rules: Rules, prices: Prices, audited: Audited) -> Placement | None:
    """A good placement from a small, bounded effort, or None."""
    failures = 0
    for reach in _SETTINGS.reaches:
        core = rounder.core(prices, reach)
        if placement := _unmoved(core, rules, prices, audited):
            return placement
        dive = _Dive(core.items, rules, rounder.table.run)
        flows = dive.best()
        if flows is not None and audited(placement := Placement(core, flows)):
            return placement
        failures += dive.failures > 0
        if core.items.complete or failures > 1:
            break
    return None


def pack_in_haste(rounder: Rounder, rules: Rules, prices: Prices, audited: Audited) -> Placement | None:
    """For when time is up: one pass, and a moment to mend what every row's cheapest centre breaks."""
    core = Core(rounder.table, rounder.thresholds(prices, _SETTINGS.reaches[1]), optional=False)
    with suppress(OutOfTime):
        repairer = Repairer(core.items, rules, Run.brief(_SETTINGS.haste))
        flows = repairer.mended(core.items.unmoved(), prices.multipliers)
        if flows is not None and audited(placement := Placement(core, flows)):
            return placement
    return None


def _unmoved(core: Core, rules: Rules, prices: Prices, audited: Audited) -> Placement | None:
    """Every row at its nearest centre, if no rule binds."""
    placement = Placement(core, core.items.unmoved())
    return placement if not prices.by_class.any() and rules.hold(core.items.counts) and audited(placement) else None


class _Dive:
    """Fixes the heaviest divided items and solves again, so that ever lighter ones are left to round and mend."""

    def __init__(self, items: CoreItems, rules: Rules, run: Run) -> None:
        self._items, self._rules, self._run = items, rules, run
        self._repairer = Repairer(items, rules, run)
        self._flows: np.ndarray | None = None
        self._cost = np.inf
        self.failures = 0

    def best(self) -> np.ndarray | None:
        program = Program(self._items, self._rules, self._run)
        relaxed = program.relax()
        if relaxed == np.inf:
            return None
        sizes, multipliers = program.sizes(), program.multipliers()
        self._offer(program.flows(), multipliers)
        if not self._is_near(relaxed) and self._rules.whole and (self._items.weight == 1).all():
            self._offer_whole_counts(sizes, multipliers)
        self._descend(program, relaxed, multipliers)
        return self._flows

    def _is_near(self, cost: float) -> bool:
        """Whether a packing is in hand that is not worth improving, if nothing better than this cost can come."""
        return self._flows is not None and (self._cost * (1 - _SETTINGS.close) <= cost or self._run.expired())

    def _offer(self, fractional: np.ndarray, multipliers: np.ndarray) -> None:
        flows = self._repairer.mended(self._items.rounded(fractional), multipliers)
        if flows is None:
            self.failures += 1
        elif (cost := self._items.cost_with(flows)) < self._cost:
            self._flows, self._cost = flows, cost

    def _offer_whole_counts(self, wanted: np.ndarray, multipliers: np.ndarray) -> None:
        """Under shares, the next size that works can be a hundred rows away, which single moves do not find."""
        sizes = choose_sizes(self._rules, wanted) if self._rules.shares.any() else None
        if sizes is None:
            return
        program = Program(self._items, self._rules, self._run)
        for cluster, size in enumerate(sizes):
            program.pin(cluster, size)
        if (flows := program.dive()) is not None:
            self._offer(flows, multipliers)

    def _descend(self, program: Program, relaxed: float, multipliers: np.ndarray) -> None:
        """A repair costs many steps, so one is tried after 4, 16 and 64 of them, and at the end."""
        flows, offered = program.flows(), True
        for step in range(1, _SETTINGS.dive_steps):
            if self._is_near(relaxed) or self.failures >= _SETTINGS.failures or not self._fix_heaviest(program, flows):
                break
            relaxed = program.relax()
            if relaxed == np.inf:
                break
            flows, offered = program.flows(), step in (4, 16, 64)
            if offered:
                self._offer(flows, multipliers)
        if not offered:
            self._offer(flows, multipliers)

    def _fix_heaviest(self, program: Program, flows: np.ndarray) -> bool:
        """Returns whether any item was divided."""
        items, rounded = self._items, self._items.rounded(flows)
        divided = np.unique(items.item[np.abs(flows - rounded) > WHOLE])
        if len(divided):
            bulk = program.model.bulk[divided]
            program.fix(divided[bulk >= _SETTINGS.alike * bulk.max()], rounded)
        return len(divided) > 0


class NoPacking(Exception):
    """It is proved that the rows cannot be placed whole."""


def pack_somehow(
    rounder: Rounder, rules: Rules, prices: Prices, audited: Audited, closable: bool, seconds: float
) -> Placement | None:
    """Any valid placement, by branch and bound on ever larger cores. None means that the time did not suffice."""
    run = rounder.table.run
    deadline, reach = run.elapsed + seconds, 32.0
    while run.elapsed < deadline:
        core = rounder.core(prices, reach)
        complete = core.items.complete
        limits = BranchLimits(deadline - run.elapsed, nodes=None if complete else _SETTINGS.nodes, first=True)
        found = branch_and_bound(core.items, rules, audit_of(core, rules, audited), limits, run, closable=closable)
        if found.flows is not None:
            return Placement(core, found.flows)
        if complete and found.ruled_out:
            raise NoPacking
        if complete:
            break
        reach *= reach
    return None


def audit_of(core: Core, rules: Rules, audited: Audited) -> Callable[[np.ndarray], bool]:
    """The audit as a test of flows. Those that are clearly wrong are spared the pass over the rows."""
    room = summing_error(core.items, rules).sum(axis=1, keepdims=True)

    def valid(flows: np.ndarray) -> bool:
        placement = Placement(core, flows)
        return bool((rules.waived().excess(placement.counts) <= room).all()) and audited(placement)

    return valid
