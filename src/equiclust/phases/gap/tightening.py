"""Which of the stronger bounds to try, when prices leave a wide gap."""

from contextlib import suppress

from equiclust._run import OutOfTime, Run
from equiclust.constraints.rules import Rules
from equiclust.model.problem import Request
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices
from equiclust.phases.gap.openings import OPENINGS, OpeningDual, held_numbers
from equiclust.phases.gap.tree import SizeTree
from equiclust.phases.presolve.counts import has_weightless_loads

# A gap that is not worth many passes to prove narrower.
_PROVED_GAP = 5e-3


def worth_tightening(request: Request, bound: float, cost: float, run: Run) -> bool:
    # A cluster with only rows of no weight counts as empty, but is not free of their loads.
    unsound = request.closable and has_weightless_loads(request)
    return bound < cost * (1 - _PROVED_GAP) and cost > 0 and not run.expired() and not unsound


def tightened(request: Request, rules: Rules, table: CostTable, prices: Prices, bound: float, cost: float) -> float:
    """A bound that knows more of whole rows and empty clusters than `bound` does, which is from the prices.

    `rules` are those of a cluster that is used, and `cost` is that of some valid labels.
    """
    goal, run = cost * (1 - _PROVED_GAP), table.run
    # Lower bounds that the user set tend to bind in many clusters at once, which is beyond the tree.
    if (
        request.closable
        and (request.priced_rules.bounds < 0).any()
        and held_numbers(table, rules) <= OPENINGS.most_costs
    ):
        with suppress(OutOfTime):
            bound = max(bound, OpeningDual(table, rules, prices, cost).bound(goal))
    if bound < goal and not run.expired():
        by_rows = rules.whole and request.weight_range.heaviest == 1
        bound = max(bound, SizeTree(rules, by_rows, cost, goal).bound(table, prices, request.closable))
    return bound
