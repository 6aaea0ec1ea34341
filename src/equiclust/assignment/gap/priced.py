"""The bound that any prices give."""

import numpy as np

from equiclust.assignment.dual.costs import CostTable
from equiclust.assignment.dual.prices import Prices
from equiclust.constraints.rules import Rules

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
