"""The core problem as a linear program: solved as it is, with sizes pinned, or rounded by a dive."""

import numpy as np

from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.phases.exact.core_items import WHOLE, CoreItems
from equiclust.phases.exact.formulation import SECONDS_AN_OPTION, Model
from equiclust.phases.exact.highs import Highs
from equiclust.phases.rounding.sizes import rounded_bands

# With this many counts, most rules are slack or trivial, and presolve removes them quicker than the simplex method.
_PRESOLVED_COUNTS = 2000
# A dive rounds this fraction of the fractional columns at once, and may take so many steps for each column.
_DIVE_STRIDE, _DIVE_STEPS = 1 / 12, 20


class Program:
    """The cheapest fractional flows under the rules, with every cluster in play."""

    def __init__(self, items: CoreItems, rules: Rules, run: Run) -> None:
        run.check(SECONDS_AN_OPTION * items.n_options)
        self._items, self._rules = items, rules
        self.model = Model(items, rules, closable=False)
        self._highs = Highs(self.model.program, run)

    def relax(self) -> float:
        """Solve. Returns the cost as HiGHS sees it, which is no proof; or infinity if it found no solution."""
        if not self._highs.solve(presolve=self._items.counts.size >= _PRESOLVED_COUNTS):
            return np.inf
        return self._highs.objective * self.model.cost_unit

    def ruled_out(self) -> bool:
        """Whether it is proved that not even fractional flows meet the rules."""
        return not self._highs.solve() and self._highs.proved_bound() == np.inf

    def flows(self) -> np.ndarray:
        """Those of the last solution."""
        return self.model.flows(self._highs.values())

    def sizes(self) -> np.ndarray:
        """The clusters' sizes in the last solution."""
        return self._unmoved_sizes() + self.model.heaviest * self._highs.values()[self.model.columns.sizes]

    def multipliers(self) -> np.ndarray:
        """Rules × clusters: what a unit more room in each would save in the last solution."""
        model = self.model
        prices = -self._highs.duals()[model.row_of] * model.cost_unit / model.rule_units[:, None]
        return np.where(np.isfinite(self._rules.bounds), np.maximum(prices, 0.0), 0.0)

    def _unmoved_sizes(self) -> np.ndarray:
        return self._items.counts[: self._items.n_classes].sum(axis=0)

    def pin(self, cluster: int, size: float) -> None:
        """Fix a cluster's size, and round its share rules to whole counts at that size."""
        model, (bands, bounds) = self.model, rounded_bands(self._rules, cluster, np.array([size]))
        room = (bounds[:, 0] - model.used[bands, cluster]) / model.rule_units[bands]
        self._highs.bound_rows(model.row_of[bands, cluster], room)
        change = np.array([size - self._unmoved_sizes()[cluster]]) / self.model.heaviest
        self._highs.bound_columns(self.model.columns.sizes[[cluster]], change, change)

    def fix(self, items: np.ndarray, flows: np.ndarray) -> None:
        """Hold some items at these flows from now on."""
        options = self.model.options
        moves = np.flatnonzero(np.isin(self._items.item[options], items))
        self._highs.bound_columns(moves, flows[options[moves]], flows[options[moves]])

    def dive(self) -> np.ndarray | None:
        """Flows with whole counts, for copies that weigh one unit; or None.

        The relaxation is rounded a little at a time. That is quick and nearly optimal when sizes are pinned.
        """
        if self.relax() == np.inf:
            return None
        counts = np.r_[self.model.columns.counts, self.model.columns.sizes]
        for _ in range(_DIVE_STEPS * len(counts)):
            values = self._highs.values()[counts]
            apart = np.abs(values - np.rint(values))
            fractional = np.flatnonzero(apart > WHOLE)
            if not len(fractional):
                return self.flows()
            nearest = fractional[np.argsort(apart[fractional], kind="stable")]
            several, one = np.sort(nearest[: int(len(nearest) * _DIVE_STRIDE)]), nearest[:1]
            rounded = (
                (len(several) > 2 and self._rounds(counts[several], values[several], nearer=True))
                or self._rounds(counts[one], values[one], nearer=True)
                or self._rounds(counts[one], values[one], nearer=False)
            )
            if not rounded:
                break
        return None

    def _rounds(self, columns: np.ndarray, values: np.ndarray, nearer: bool) -> bool:
        """Bound columns at the whole numbers beside their values. If no solution is then left, undo it."""
        highs = self._highs
        lower, upper = highs.lower[columns], highs.upper[columns]
        up = (np.rint(values) > values) == nearer
        highs.bound_columns(columns, np.where(up, np.ceil(values), lower), np.where(up, upper, np.floor(values)))
        if highs.solve():
            return True
        highs.bound_columns(columns, lower, upper)
        return False
