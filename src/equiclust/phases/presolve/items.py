"""A problem's items, under the rules as the presolve has tightened them."""

from equiclust.constraints.rules import MOST
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.phases.presolve.counts import used_rules


def items_of(problem: Problem, strict: bool = False) -> Items:
    """Under shares, a used cluster has a least size that no rule states. Knowing it keeps a search from tiny ones."""
    request = problem.request
    if request.leave_out is not None:
        return Items(problem, request.priced_rules, strict)
    used = used_rules(request)
    return Items(problem, request.priced_rules.with_sizes(used.least, used.bounds[MOST]), strict)
