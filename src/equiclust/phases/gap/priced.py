"""The bound that any prices give."""

import numpy as np

from equiclust.constraints.rules import Rules
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.newton import Newton
from equiclust.phases.dual.parameters import DualParameters
from equiclust.phases.dual.prices import Prices

# The relative error allowed for in sums of prices: some tens of roundings.
ROUNDING = 1e-14


def rounding_allowance(rules: Rules, prices: Prices) -> float:
    """The most that rounding adds to a bound at these prices, where large sums of them cancel."""
    multipliers = prices.multipliers
    paid = rules.total * (rules.norms @ multipliers).max()
    return ROUNDING * float(paid + np.abs(rules.bounds[multipliers > 0]) @ multipliers[multipliers > 0])


def priced_bound(table: CostTable, rules: Rules, prices: Prices) -> float:
    """The Lagrangian bound: Σ min(cost + price) − bᵀλ."""
    return table.bound(prices) - rounding_allowance(rules, prices)


def priced_out(table: CostTable, rules: Rules, runaway: Accuracy, parameters: DualParameters) -> bool:
    """Whether prices prove that no labels are valid, by a bound well above the most that any labels can cost.

    Under rules that not even divided rows can meet, an ascent at one ε rises for ever. `runaway` limits that ascent.
    """
    largest, rules = table.largest(), rules.hard_rows()
    ascent = DualAscent(table.soft_sums, Newton(rules, parameters), table.run)
    prices = ascent.ascend(Prices.of(rules).at(largest), runaway).prices
    return priced_bound(table, rules, prices) > 2 * rules.total * largest
