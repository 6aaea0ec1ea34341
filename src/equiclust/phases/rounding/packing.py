"""Placing rows that differ in weight or carry loads: a packing problem, solved over ever more rows near ties.

Rounding the relaxation and mending what that breaks nearly always works. Branch and bound is the last resort, for few
heavy rows and narrow bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.constraints.rules import Rules
from equiclust.phases.base import Status
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.exact.branching import branch_and_bound
from equiclust.phases.exact.formulation import summing_error
from equiclust.phases.exact.highs import BranchLimits
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.dive import dive
from equiclust.phases.rounding.repair import Repairer
from equiclust.phases.rounding.rounding import Rounder, summed_sides
from equiclust.phases.rounding.shares import ShareRounder
from equiclust.phases.rounding.thinning import thinned

# Whether a placement passes the exact audit.
Audited = Callable[[Placement], bool]


def pack(rounder: Rounder, rules: Rules, prices: Prices, relaxed: Relaxed | None, audited: Audited) -> Placement | None:
    """A good placement from a small, bounded effort, or None. `relaxed` is None if the rules are `free`."""
    table, parameters, best = rounder.table, rounder.parameters.packing, None
    many = len(table.rows) >= parameters.rows_per_cluster * rules.n_clusters
    if many and relaxed and rounder.unit_rows and rules.has_shares:
        # Under shares, the next size that works can be a hundred rows away, which single moves do not find.
        pinned = ShareRounder(rounder, rules, relaxed).best(None)
        if pinned and audited(pinned):
            if not rules.has_soft or pinned.value(rules) <= (1 + parameters.good_gap) * relaxed.hard:
                return pinned
            best = pinned
    for margin in parameters.margins if many else parameters.margins[:1]:
        inner = _with_margins(rules, margin * rounder.grain, parameters.most_of_room)
        if margin:
            if best and (table.run.expired() or best.value(rules) <= (1 + parameters.good_gap) * table.bound(prices)):
                break
            prices = rounder.relax(inner, Prices.of(inner, prices.multipliers, prices.smoothing)).prices
            if best and best.value(rules) <= (1 + parameters.good_gap) * table.bound(prices):
                break
        found = _dived(rounder, rules, inner, prices)
        if found and (best is None or found.value(rules) < best.value(rules)) and audited(found):
            best = found
    return best


def _with_margins(rules: Rules, weight: float, most_of_room: float) -> Rules:
    """Bounds tightened by what this much weight usually adds, but by at most a fraction of the spare room."""
    if not weight:
        return rules
    room = np.maximum(rules.bounds.sum(axis=1) - summed_sides(rules), 0) / rules.n_clusters
    return replace(rules, bounds=rules.bounds - np.minimum(weight * rules.norms, most_of_room * room)[:, None])


def _dived(rounder: Rounder, rules: Rules, inner: Rules, prices: Prices) -> Placement | None:
    """Flows that meet `rules`, from the first core on which the relaxation can meet the `inner` ones."""
    parameters, overpayment = rounder.parameters.packing, rounder.parameters.core.overpayment
    scales, most_options = parameters.scales, parameters.options + parameters.options_per_cluster * rules.n_clusters
    # Margins are tried after a failure, whose cause may also have been too small a core.
    for scale in scales if inner is rules else scales[1:]:
        core = rounder.core(prices, scale)
        if not prices.by_class.any() and rules.hold(core.items.counts) and not rules.payment(core.items.counts):
            return Placement(core, core.items.unmoved())
        fewer = thinned(core.items, prices, min(scale, scales[1]) * most_options, parameters.left_free)
        program = rounder.program(fewer.items, inner)
        if program.relax() < np.inf:
            if scale < scales[-2] and not fewer.items.complete and program.overpays(prices.multipliers, overpayment):
                continue
            flows = dive(program, rules, program.multipliers(), parameters.dive_gap)
            return None if flows is None else Placement(core, fewer.restored(flows))
        if fewer.items.complete:
            break
    return None


def pack_at_once(rounder: Rounder, rules: Rules, prices: Prices, audited: Audited) -> Placement | None:
    """For when time is up: every row takes its cheapest centre, and a brief repair mends the broken rules."""
    parameters = rounder.parameters.packing
    core = Core(rounder.table, rounder.thresholds(prices, parameters.scales[1]), optional=False)
    with suppress(OutOfTime):
        repairer = Repairer(core.items, rules, Run.brief(parameters.overdue_seconds), rounder.parameters.dive.repair)
        flows = repairer.mended(core.items.unmoved(), prices.multipliers)
        if flows is not None and audited(placement := Placement(core, flows)):
            return placement
    return None


def pack_by_branching(
    rounder: Rounder, rules: Rules, prices: Prices, audited: Audited, closable: bool, seconds: float
) -> Placement | Status:
    """Any valid placement, by branch and bound on ever larger cores; or why there is none."""
    run, parameters = rounder.table.run, rounder.parameters.packing
    deadline, scale = run.elapsed + seconds, parameters.branching_scale
    while run.elapsed < deadline:
        core = rounder.core(prices, scale)
        complete = core.items.complete
        nodes = None if complete else parameters.branching_nodes
        limits = BranchLimits(deadline - run.elapsed, nodes=nodes, first=True)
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
