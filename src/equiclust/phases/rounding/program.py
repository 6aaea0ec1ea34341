"""The core problem as a linear program, which can be solved again with sizes pinned or items fixed."""

import numpy as np

from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.exact.formulation import SECONDS_PER_OPTION, Model
from equiclust.phases.exact.highs import Highs
from equiclust.phases.rounding.parameters import DiveParameters
from equiclust.phases.rounding.sizes import rounded_bands


class Program:
    """The cheapest fractional flows under the rules, with every cluster used.

    Attributes:
        value: that of the last solution as HiGHS reports it, which is no proof. It is infinite if none was found.
        by_counts: whether every copy weighs one unit and carries no load.
    """

    def __init__(self, items: CoreItems, rules: Rules, run: Run, parameters: DiveParameters) -> None:
        run.check(SECONDS_PER_OPTION * items.n_options)
        self.items, self._rules, self.run, self.parameters = items, rules, run, parameters
        self._model = Model(items, rules, closable=False)
        self._highs = Highs(self._model.program, run)
        self.value, self.by_counts = np.inf, self._model.by_counts

    def relax(self) -> float:
        """Solve, and return the `value`."""
        solved = self._highs.solve(presolve=self.items.counts.size >= self.parameters.presolved_counts)
        self.value = self._highs.objective * self._model.cost_unit if solved else np.inf
        return self.value

    def ruled_out(self) -> bool:
        """Whether it is proved that not even fractional flows meet the rules."""
        return not self._highs.solve() and self._highs.proved_bound() == np.inf

    def flows(self) -> np.ndarray:
        """The flows of the last solution."""
        return self._model.flows(self._highs.values())

    def sizes(self) -> np.ndarray:
        """The clusters' sizes in the last solution."""
        return self._unmoved_sizes() + self._model.heaviest * self._highs.values()[self._model.columns.sizes]

    def multipliers(self) -> np.ndarray:
        """Rules × clusters: what a unit more room in each would save in the last solution."""
        model = self._model
        prices = -self._highs.duals()[model.row_of] * model.cost_unit / model.rule_units[:, None]
        return np.where(np.isfinite(self._rules.bounds), np.maximum(prices, 0.0), 0.0)

    def overpays(self, multipliers: np.ndarray, tolerance: float) -> bool:
        """Whether the soft rules cost more than the `multipliers` of all rows predict, so that the core lacks options.

        The `tolerance` is a fraction of the value.
        """
        soft, rules = self._model.soft, self._rules
        if not rules.has_soft:
            return False
        excess = rules.paid_excess(self.items.counts_with(self.flows()))
        unexpected = (rules.caps[soft] - multipliers[soft]) @ excess[soft]
        return bool(unexpected > tolerance * self.value)

    def _unmoved_sizes(self) -> np.ndarray:
        return self.items.counts[: self.items.n_classes].sum(axis=0)

    def pin(self, cluster: int, size: float) -> None:
        """Fix a cluster's size, and round its share rules to whole counts at that size."""
        model, (bands, bounds) = self._model, rounded_bands(self._rules, cluster, np.array([size]))
        room = (bounds[:, 0] - model.used[bands, cluster]) / model.rule_units[bands]
        self._highs.bound_rows(model.row_of[bands, cluster], room)
        change = np.array([size - self._unmoved_sizes()[cluster]]) / self._model.heaviest
        self._highs.bound_columns(self._model.columns.sizes[[cluster]], change, change)

    def fix(self, items: np.ndarray, flows: np.ndarray) -> None:
        """Hold some items at these flows from now on."""
        options = self._model.options
        moves = np.flatnonzero(np.isin(self.items.item[options], items))
        self._highs.bound_columns(moves, flows[options[moves]], flows[options[moves]])
