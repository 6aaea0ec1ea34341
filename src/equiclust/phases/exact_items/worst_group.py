"""The integer program for the worst group's cost at given centres. It closes the gap that multipliers leave."""

import numpy as np

from equiclust._run import Run
from equiclust.geometry.base import Centers
from equiclust.model.item_costs import costs_in_clusters
from equiclust.model.items import Items
from equiclust.phases.exact_items.program import OBJECTIVE, Found, ItemProgram, Limits


class WorstGroupProgram(ItemProgram):
    """One more column is at least each group's mean cost. Among the best labels, the total cost then decides.

    A mean is taken over all of a group's weight. Where rows are left out that is too low, so the bound still holds.

    Args:
        items: those of a problem whose factors are all 0, so that their costs are prices alone.
        shares: rows × groups, what a row's cost counts for in each group's mean, in the items' units.
        unit: about the size of the objective, in those units.
    """

    def __init__(self, items: Items, centers: Centers, shares: np.ndarray, unit: float, run: Run) -> None:
        super().__init__(items, centers, costs_in_clusters(items, centers, slice(None)), run)
        self._levels[:, OBJECTIVE] /= unit
        self._unit, self._placed = unit, self.x[:, : items.n_clusters]
        costs = items.problem.space.costs(items.rows.points, centers).T
        costs[items.beyond(items.links.radius, costs)] = 0
        self._totals = items.summed(costs * items.row_weights[:, None])
        by_group = [items.summed(costs * each[:, None]) / unit for each in shares.T]
        worst = self._columns(np.ones(1), 0.0, max(each.max(axis=1).sum() for each in by_group) + 1, whole=False)
        for each in by_group:
            row = self._rows.add(1, -np.inf, 0)
            self._rows.put(row, self._placed, each)
            self._rows.put(row, worst, -1)

    def solutions(self, limits: Limits) -> list[Found]:
        """The labels of the least objective, and then those of the least total with it. Both have the first's bound."""
        if (first := self.solve(limits)) is None:
            return []
        self._levels[:] = 0
        self._levels[self._placed, OBJECTIVE] = self._totals
        both = filter(None, (first, self.solve(limits)))
        return [Found(each.labels, first.bound * self._unit) for each in both]
