"""Whole flows from the core's linear program, by a dive.

Each step fixes the bulkiest of the items that the program divides, and solves it again. Ever smaller items are thus
left to be rounded, and single moves repair what the rounding breaks. This serves rows that differ in weight or carry
loads, and also rows of one unit whose groups overlap. There the bulkiest items are those of the rarest groups.
"""

import numpy as np

from equiclust.constraints.rules import Rules
from equiclust.phases.exact.core_items import WHOLE
from equiclust.phases.rounding.program import Program
from equiclust.phases.rounding.repair import Repairer


def dive(program: Program, rules: Rules, multipliers: np.ndarray, gap: float) -> np.ndarray | None:
    """The best whole flows found that meet the `rules`, or None. The program must have a solution, and is used up.

    Args:
        rules: those of the program, or looser ones.
        multipliers: those of the program's solution, for these rules.
        gap: the dive ends at flows that are this near to the program's value.
    """
    items, parameters, flows = program.items, program.parameters, program.flows()
    whole = items.rounded(flows)
    if program.by_counts and np.abs(flows - whole).max(initial=0) <= WHOLE and rules.hold(items.counts_with(whole)):
        return whole
    repairer = Repairer(items, rules, program.run, parameters.repair)
    best, least, failures = None, np.inf, 0

    def repair(rounded: np.ndarray) -> None:
        nonlocal best, least, failures
        if (mended := repairer.mended(rounded, multipliers)) is None:
            failures += 1
        elif (value := items.value_with(mended, rules)) < least:
            best, least = mended, value

    def is_over() -> bool:
        if best is None:
            return failures >= parameters.most_failures
        return least * (1 - gap) <= program.value or program.run.expired()

    repair(whole)
    is_repaired = True
    for step in range(1, parameters.repair_steps[-1] + 1):
        divided = np.unique(items.item[np.abs(flows - whole) > WHOLE])
        if is_over() or not len(divided):
            break
        bulk = repairer.bulk[divided]
        program.fix(divided[bulk >= parameters.similar_bulk * bulk.max()], whole)
        if program.relax() == np.inf:
            break
        flows = program.flows()
        whole, is_repaired = items.rounded(flows), step in parameters.repair_steps
        if is_repaired:
            repair(whole)
    if not is_repaired:
        repair(whole)
    return best
