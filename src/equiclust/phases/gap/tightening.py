"""Which of the stronger bounds to try, when prices leave a wide gap."""

from contextlib import suppress
from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime, Run
from equiclust.constraints.rules import Rules
from equiclust.model.problem import Request
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices
from equiclust.phases.gap.openings import OpeningDual, OpeningParameters, held_numbers
from equiclust.phases.gap.tree import SizeTree, TreeParameters
from equiclust.phases.presolve.counts import has_weightless_loads


@dataclass(frozen=True)
class GapParameters(Parameters):
    """The effort on bounds that go beyond the prices."""

    good_gap: float = fraction(5e-3)  # A smaller gap is not worth the many passes that would narrow it.
    openings: OpeningParameters = field(default_factory=OpeningParameters)
    tree: TreeParameters = field(default_factory=TreeParameters)


def worth_tightening(request: Request, bound: float, cost: float, run: Run, parameters: GapParameters) -> bool:
    # A cluster with only rows of no weight counts as empty, but is not free of their loads.
    unsound = request.closable and has_weightless_loads(request)
    return bound < cost * (1 - parameters.good_gap) and cost > 0 and not run.expired() and not unsound


def tightened(
    request: Request,
    rules: Rules,
    table: CostTable,
    prices: Prices,
    bound: float,
    cost: float,
    parameters: GapParameters,
) -> float:
    """A bound that knows more of whole rows and empty clusters than `bound` does, which is from the prices.

    `rules` are those of a cluster that is used, and `cost` is that of some valid labels.
    """
    goal, run = cost * (1 - parameters.good_gap), table.run
    # Lower bounds that the user set tend to bind in many clusters at once, which is too many for the tree of sizes.
    has_floors = request.closable and (request.priced_rules.bounds < 0).any()
    if has_floors and held_numbers(table, rules) <= parameters.openings.most_costs:
        with suppress(OutOfTime):
            bound = max(bound, OpeningDual(table, rules, prices, cost, parameters.openings).bound(goal))
    if bound < goal and not run.expired():
        by_rows = rules.whole and request.weight_range.heaviest == 1
        bound = max(bound, SizeTree(rules, by_rows, cost, goal, parameters.tree).bound(table, prices, request.closable))
    return bound
