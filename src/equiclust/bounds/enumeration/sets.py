"""Trying every set of k centres from a complete list, on all rows.

A set is passed over when one of three bounds shows that it costs enough: its centres' reduced costs in the
relaxation, its cost with no constraints, or its cost at the prices of sets solved before it.
"""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from equiclust.bounds.clock import require_time
from equiclust.bounds.enumeration.incumbent import Incumbent
from equiclust.bounds.enumeration.lists import CenterList
from equiclust.bounds.lagrangian.relaxation import Relaxation, RowPrices
from equiclust.phases.dual.prices import Prices
from equiclust.phases.gap.priced import priced_bound

# A set's own bound can fall short of its cost by about this much, so the cutoff leaves that room. The proof does not
# rest on it: a set that is solved counts for the bound that the solver proved.
_MARGIN = 1e-6
# Prices of so many earlier sets are tried on a set before it is solved, as neighbours in the order are alike.
_PRICES_KEPT = 4
# Costs handled between two looks at the clock.
_AT_ONCE = 2**16


class Enumeration:
    """The sets of one list. Clusters with the same bounds take their centres in order, so no set comes twice.

    Args:
        factor: the factor to prove. With 1, no set is passed over that could beat the incumbent.
        row_prices: any prices, to prune by.
    """

    def __init__(
        self,
        incumbent: Incumbent,
        relaxation: Relaxation,
        listing: CenterList,
        factor: float,
        row_prices: RowPrices | None = None,
    ) -> None:
        self._incumbent, self._relaxation, self._listing, self._factor = incumbent, relaxation, listing, factor
        self._solver, self._row_prices = incumbent.solver, row_prices
        self._distinct = self._solver.problem.space.finite
        rules = self._solver.rules
        self._priced = rules.waived() if self._solver.problem.request.closable else rules
        self._prices: deque[Prices] = deque(maxlen=_PRICES_KEPT)
        kinds = np.unique(rules.bounds.T, axis=0, return_inverse=True)[1].ravel()
        # Centres are chosen for the clusters in this order; `_left` counts each one and those of its kind after it.
        self._clusters = np.argsort(kinds, kind="stable")
        self._left = (np.cumsum(np.bincount(kinds))[kinds[self._clusters]] - np.arange(len(kinds))).tolist()
        self._floor, self._passed = np.inf, 0
        self._later = [1] * (len(kinds) + 1)
        for slot in reversed(range(len(kinds))):
            self._later[slot] = self._sets_from(slot, 0)
        self.total = self._later[0]

    @property
    def remaining(self) -> int:
        return self.total - self._passed

    def _sets_from(self, slot: int, position: int) -> int:
        """The ways to fill this slot and all later ones, if it takes a centre at `position` or beyond."""
        left, choices = self._left[slot], len(self._listing.centers) - position
        return math.comb(choices if self._distinct else choices + left - 1, left) * self._later[slot + left]

    @property
    def _cutoff(self) -> float:
        cost = self._incumbent.cost
        return min(cost, self._listing.needs(cost / self._factor) * (1 + 2 * _MARGIN))

    def _prepare(self) -> None:
        relaxation, centers = self._relaxation, self._listing.centers
        self._costs = np.empty((len(centers), len(relaxation)))
        reduced = np.zeros((len(relaxation.counts), len(centers)))
        for block in relaxation.blocks(len(centers), _AT_ONCE):
            require_time(relaxation.run)
            costs = self._costs[block] = self._solver.problem.space.costs(relaxation.points, centers[block])
            if self._row_prices is not None:
                reduced[:, block] = relaxation.reduced_costs(
                    costs, self._row_prices, relaxation.no_multipliers(len(costs))
                )[0]
        reduced = np.minimum(reduced, 0) if relaxation.allow_empty else reduced
        self._base = 0.0 if self._row_prices is None else relaxation.base(self._row_prices)
        self._kinds = relaxation.kinds[self._clusters]
        self._orders = np.argsort(reduced, axis=1, kind="stable")
        self._reduced = np.take_along_axis(reduced, self._orders, axis=1)
        self._least_from = np.r_[np.cumsum(self._reduced[self._kinds[::-1], 0])[::-1], 0]

    def _first_ruled_out(self, slot: int, spent: float) -> int:
        """The first position in a slot's order at which the reduced costs alone exceed the cutoff."""
        left = self._left[slot]
        room = self._cutoff - spent - self._least_from[slot + left]
        return int(np.searchsorted(self._reduced[self._kinds[slot]], room / left))

    def _branches(self, chosen: list[int], first: int, spent: float, nearest: np.ndarray) -> Iterator[tuple]:
        """The arguments for each next slot worth filling. The last slot is tried here and now."""
        slot, position = len(chosen), first
        order, reduced = self._orders[self._kinds[slot]], self._reduced[self._kinds[slot]]
        while position < (stop := self._first_ruled_out(slot, spent)):
            require_time(self._solver.run)
            if slot == len(self._left) - 1:
                stop = min(stop, position + _AT_ONCE // len(nearest) + 1)
                self._try_last(chosen, order[position:stop], nearest)
                self._passed, position = self._passed + stop - position, stop
                continue
            center = int(order[position])
            if self._distinct and center in chosen:
                self._passed += self._sets_from(slot, position) - self._sets_from(slot, position + 1)
            else:
                following = position + self._distinct if self._left[slot] > 1 else 0
                yield [*chosen, center], following, spent + reduced[position], np.minimum(nearest, self._costs[center])
            position += 1
        self._passed += self._sets_from(slot, position)

    def _try_last(self, chosen: list[int], options: np.ndarray, nearest: np.ndarray) -> None:
        options = options[~np.isin(options, chosen)] if self._distinct else options
        free = np.minimum(self._costs[options], nearest) @ self._relaxation.weights
        for place in np.argsort(free, kind="stable"):
            if free[place] >= self._cutoff:
                return
            require_time(self._solver.run)
            self._try(self._listing.centers[[*chosen, options[place]]][np.argsort(self._clusters)])

    def _try(self, centers: np.ndarray) -> None:
        solver, table = self._solver, self._solver.table(centers)
        if any(priced_bound(table, self._priced, prices) >= self._cutoff for prices in self._prices):
            return
        solution = solver.assign(centers)
        if solution.bound < min(self._cutoff, solution.objective * (1 - 1e-9)):
            solution = solver.assign(centers, solver.prices_of(solution), exact=True)
        if solution.multipliers is not None and solution.multipliers.shape == self._priced.bounds.shape:
            self._prices.appendleft(Prices.of(self._priced, solution.multipliers))
        self._floor = min(self._floor, solution.bound)
        self._incumbent.offer(solution)

    def finish(self, proven: float = 0.0) -> float:
        """Try every set, and return the lower bound that this proves. Raises `OutOfTime` if that comes first.

        It stops early if `proven`, a bound from elsewhere, comes to be enough for the factor.
        """
        self._prepare()
        stack = [self._branches([], 0, self._base, np.full(len(self._relaxation), np.inf))]
        while stack:
            if self._incumbent.cost <= self._factor * proven:
                return proven
            if (branch := next(stack[-1], None)) is None:
                stack.pop()
            else:
                stack.append(self._branches(*branch))
        return self._listing.proves(max(min(self._floor, self._cutoff), 0.0) * (1 - _MARGIN))
