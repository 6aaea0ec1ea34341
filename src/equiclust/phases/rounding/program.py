"""The core problem as a linear program: solved as it is, with sizes pinned, or rounded by a dive."""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.phases.exact.core_items import WHOLE, CoreItems
from equiclust.phases.exact.formulation import SECONDS_AN_OPTION, Model
from equiclust.phases.exact.highs import Highs
from equiclust.phases.rounding.sizes import rounded_bands


@dataclass(frozen=True)
class ProgramParameters(Parameters):
    """How the core's linear program is solved and rounded."""

    presolved_counts: int = 2000  # With this many counts most rules are slack, and presolve removes them quickest.
    dive_stride: float = fraction(1 / 12)  # A dive rounds this part of the fractional columns at once, to save solves.
    dive_steps: int = 20  # It gives up after this many steps for each column, since a step can undo an earlier one.
    # A core lacks options if its soft rules cost this part of the objective more than the prices expect.
    overpayment: float = fraction(1e-4)


_PARAMETERS = ProgramParameters()


class Program:
    """The cheapest fractional flows under the rules, with every cluster in play."""

    def __init__(self, items: CoreItems, rules: Rules, run: Run) -> None:
        run.check(SECONDS_AN_OPTION * items.n_options)
        self._items, self._rules = items, rules
        self.model = Model(items, rules, closable=False)
        self._highs = Highs(self.model.program, run)
        # The objective after the last step that a dive undid.
        self._last_rejected = np.inf

    def relax(self) -> float:
        """Solve. Returns the cost as HiGHS sees it, which is no proof; or infinity if it found no solution."""
        if not self._highs.solve(presolve=self._items.counts.size >= _PARAMETERS.presolved_counts):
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

    def overpays(self, multipliers: np.ndarray) -> bool:
        """Whether the last solution exceeds soft rules that all rows could meet more cheaply, going by their prices."""
        soft, rules = self.model.soft, self._rules
        if not rules.has_soft:
            return False
        excess = rules.paid_excess(self._items.counts_with(self.flows()))
        unexpected = (rules.caps[soft] - multipliers[soft]) @ excess[soft]
        return bool(unexpected > _PARAMETERS.overpayment * self._highs.objective * self.model.cost_unit)

    def _payment(self) -> float:
        """What the soft rules cost in the last solution, in typical moves."""
        slacks = self.model.columns.slacks
        return float(self.model.program.costs[slacks] @ self._highs.values()[slacks]) if len(slacks) else 0.0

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
        for _ in range(_PARAMETERS.dive_steps * len(counts)):
            values = self._highs.values()[counts]
            apart = np.abs(values - np.rint(values))
            fractional = np.flatnonzero(apart > WHOLE)
            if not len(fractional):
                return self.flows()
            nearest = fractional[np.argsort(apart[fractional], kind="stable")]
            several, one = np.sort(nearest[: int(len(nearest) * _PARAMETERS.dive_stride)]), nearest[:1]
            # Soft rules never leave a program without a solution, so a step fails if it makes them much dearer.
            paid = self._payment()
            rounded = len(several) > 2 and self._rounds(counts[several], values[several], True, paid + len(several))
            if not rounded and not self._rounds_one(counts[one], values[one], paid + 1):
                break
        return None

    def _rounds_one(self, column: np.ndarray, value: np.ndarray, most_paid: float) -> bool:
        """Round a column to its nearer side, or else to the other. If both pay too much, take the cheaper."""
        costs = {}
        for nearer in (True, False):
            if self._rounds(column, value, nearer, most_paid):
                return True
            costs[nearer] = self._last_rejected
        cheaper = min(costs, key=costs.__getitem__)
        return costs[cheaper] < np.inf and self._rounds(column, value, cheaper, np.inf)

    def _rounds(self, columns: np.ndarray, values: np.ndarray, nearer: bool, most_paid: float) -> bool:
        """Bound columns at the whole numbers beside their values. Undo it if no solution pays at most `most_paid`."""
        highs = self._highs
        lower, upper = highs.lower[columns], highs.upper[columns]
        up = (np.rint(values) > values) == nearer
        highs.bound_columns(columns, np.where(up, np.ceil(values), lower), np.where(up, upper, np.floor(values)))
        solved = highs.solve()
        if solved and self._payment() <= most_paid:
            return True
        self._last_rejected = highs.objective if solved else np.inf
        highs.bound_columns(columns, lower, upper)
        return False
