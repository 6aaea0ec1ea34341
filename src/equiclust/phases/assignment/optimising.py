"""Closing the gap at fixed centres by branch and bound: to the end if that is asked for, and briefly on small input."""

from dataclasses import replace
from functools import partial

import numpy as np

from equiclust.constraints.rules import Rules
from equiclust.model.solution import Score
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.assignment.penalties import Penalties, is_better
from equiclust.phases.assignment.placing import Placed, Placer
from equiclust.phases.exact.branching import branch_and_bound, counts_hold
from equiclust.phases.exact.highs import BranchLimits
from equiclust.phases.gap.priced import priced_bound
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.packing import audit_of
from equiclust.phases.rounding.ties import TieThresholds

# Floats cannot tell a smaller gap from none.
CLOSED_GAP = 1e-9


def optimised(
    placer: Placer, penalties: Penalties, known: Score, gap: float, exact: bool
) -> tuple[Placed | None, float]:
    """A placement that may beat the `known` score, if one is found; and a bound on the objective.

    The bound is for labels with no more breach than the better of the two.
    """
    run, value, k = placer.table.run, penalties.value(known), placer.rules.n_clusters
    if exact and penalties.breach_price:
        return _lexicographic(placer, penalties, known)
    core = _core_below(placer, value)
    limits = BranchLimits(run.remaining) if exact else _brief(core, gap, run.remaining, placer.parameters)
    if limits is None:
        return None, 0.0
    # The gap that is wanted is a fraction of the objective, which the price of a breach can dwarf.
    limits = replace(limits, gap=limits.gap * min(known.objective / value, 1.0) if value else 0.0)
    placed, bound = _branched(placer, core, placer.rules, limits, value)
    score = known if placed is None else penalties.score(placed.placement.cost, placed.counts(k))
    return placed, penalties.bound(bound, score if is_better(score, known) else known)


def _brief(core: Core, gap: float, seconds: float, parameters: AssignmentParameters) -> BranchLimits | None:
    """The limits on a search that was not asked for, or None if the core is too large for so small a gap."""
    n_options, limits = core.items.n_options, parameters.branching
    if n_options > limits.most_options or n_options * parameters.good_gap > limits.options_per_gap * gap:
        return None
    return BranchLimits(seconds, parameters.good_gap / 2, min(limits.work // (n_options + 1), limits.most_nodes))


def _lexicographic(placer: Placer, penalties: Penalties, known: Score) -> tuple[Placed | None, float]:
    """The least breach, and then the least objective with that breach. No one price on a breach is sure to do that."""
    run, k, first = placer.table.run, placer.rules.n_clusters, None
    if not penalties.has_least_breach(known):
        rules = replace(placer.rules, price=np.where(placer.rules.hard, np.inf, placer.rules.breach))
        cutoff = penalties.avoidable_breach(known) * (1 - CLOSED_GAP)
        core, limits = _core_below(placer, np.inf), BranchLimits(run.remaining / 2)
        first = _branched(placer, core, rules, limits, cutoff, breach_only=True)[0]
        score = known if first is None else penalties.score(first.placement.cost, first.counts(k))
        first, known = (first, score) if is_better(score, known) else (None, known)
    core, cutoff = _core_below(placer, penalties.value(known)), penalties.value(known, breach_price=0.0)
    most_breach = penalties.avoidable_breach(known) + CLOSED_GAP * (1 + known.breach)
    second, bound = _branched(placer, core, penalties.at(0.0), BranchLimits(run.remaining), cutoff, most_breach)
    return second or first, penalties.bound(bound, known, breach_price=0.0)


def _core_below(placer: Placer, value: float) -> Core:
    """Every option that could be part of an assignment of at most this value.

    Those are few, since a value is at least the bound of any prices plus the reduced costs of the options taken.
    """
    request, table, prices = placer.request, placer.table, placer.prices
    slack = value * (1 + CLOSED_GAP) - priced_bound(table, placer.always, prices)
    width = slack / (1.0 if request.countable else request.weight_range.lightest)
    return Core(table, TieThresholds(prices.by_class, width, grain=placer.rounder.grain), request.divisible)


def _branched(
    placer: Placer,
    core: Core,
    rules: Rules,
    limits: BranchLimits,
    cutoff: float,
    most_breach: float = np.inf,
    breach_only: bool = False,
) -> tuple[Placed | None, float]:
    """The best placement on a core with a value below `cutoff`, and a bound on the values.

    This is the paper's program, with the sizes left open. With `breach_only`, the distances count for nothing.
    """
    request, items, prices = placer.request, core.items, placer.prices
    audited = partial(placer.audited, placer.all_clusters)
    passes_audit = audit_of(core, rules, audited)

    def valid(flows: np.ndarray) -> bool:
        counts = items.counts_with(flows)
        if rules.breach @ rules.paid_excess(counts, request.closable).sum(axis=1) > most_breach:
            return False
        return counts_hold(rules, counts, request.closable) if request.countable else passes_audit(flows)

    if breach_only:
        items = replace(items, first_cost=0 * items.first_cost, extra=0 * items.extra, settled_cost=0.0)
    run, closable = placer.table.run, request.closable
    best = branch_and_bound(items, rules, valid, limits, run, closable=closable, cutoff=cutoff, most_breach=most_breach)
    if best.flows is None:
        return None, best.bound
    placement: Placement | None = Placement(core, best.flows)
    if request.countable:
        placement = placer.rounder.cheapest_with_counts(core, prices, best.flows)
    if placement is None or not (request.divisible or audited(placement)):
        return None, best.bound
    return Placed(placement, placer.all_clusters, prices), best.bound
