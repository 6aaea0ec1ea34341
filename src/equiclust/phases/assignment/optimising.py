"""Closing the gap at fixed centres by branch and bound: to the end if that is asked for, and briefly on small input."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.phases.assignment.placing import Placed, Placer
from equiclust.phases.exact.branching import BranchLimits, branch_and_bound, counts_hold
from equiclust.phases.gap.priced import priced_bound
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.packing import audit_of
from equiclust.phases.rounding.rounding import Rounder
from equiclust.phases.rounding.ties import Thresholds

# Floats cannot tell a smaller gap from none.
CLOSED_GAP = 1e-9


@dataclass(frozen=True)
class BriefBranching(Parameters):
    """The limits on a branch and bound that the caller did not ask for. They keep it to about a second."""

    good_gap: float = fraction(1e-3)  # A smaller gap is not worth narrowing.
    most_costs: int = 150_000  # Rows × centres. On larger input the gap is small, or the program too large.
    options_per_gap: int = 150  # The program may have this many options for each `good_gap` that it could gain.
    most_options: int = 1500  # Beyond this, HiGHS spends its second at the root.
    work: int = 20_000  # The most nodes × options.
    most_nodes: int = 500  # Further nodes seldom improve a small program's answer.

    def limits(self, n_options: int, gap: float, seconds: float) -> BranchLimits | None:
        if n_options > min(self.most_options, self.options_per_gap * gap / self.good_gap):
            return None
        return BranchLimits(seconds, self.good_gap / 2, min(self.work // (n_options + 1), self.most_nodes))


BRIEF = BriefBranching()


def optimised(placer: Placer, cost: float, gap: float, exact: bool) -> tuple[Placed | None, float]:
    """A placement that costs less than `cost`, if one is found, and a bound.

    This solves the paper's program with sizes free, over every option that could be part of a cheaper assignment.
    Those are few, since an assignment costs at least the bound of any prices plus the reduced costs of its options.
    """
    request, rules, table, prices = placer.request, placer.rules, placer.table, placer.prices
    rounder, run = Rounder(request, table), table.run
    slack = cost * (1 + CLOSED_GAP) - priced_bound(table, placer.always, prices)
    width = slack / (1.0 if request.countable else request.weight_range.lightest)
    core = Core(table, Thresholds(prices.by_class, width, grain=rounder.grain), request.divisible)
    limits = BranchLimits(run.remaining) if exact else BRIEF.limits(core.items.n_options, gap, run.remaining)
    if limits is None:
        return None, 0.0

    def holds(flows: np.ndarray) -> bool:
        return counts_hold(rules, core.items.counts_with(flows), request.closable)

    audited = partial(placer.audited, placer.everyone)
    valid = holds if request.countable else audit_of(core, rules, audited)
    best = branch_and_bound(core.items, rules, valid, limits, run, closable=request.closable, cutoff=cost)
    if best.flows is None:
        return None, best.bound
    placement = rounder.realise(core, rules, prices, best.flows) if request.countable else Placement(core, best.flows)
    if placement and placement.cost < cost and (request.divisible or audited(placement)):
        return Placed(placement, placer.everyone, prices), best.bound
    return None, best.bound
