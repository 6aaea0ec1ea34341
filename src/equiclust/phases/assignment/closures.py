"""Which clusters to use, where an empty one is spared its lower bounds; and a bound on every such choice.

A cluster is used if it has rows of positive weight, whatever they add up to in a column.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.model.problem import Request
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.dual.prices import Prices
from equiclust.phases.exact.formulation import SUMMING
from equiclust.phases.gap.openings import OpeningDual, held_numbers
from equiclust.phases.gap.priced import priced_bound, rounding_allowance
from equiclust.phases.presolve.counts import FeasibleCounts, has_weightless_loads
from equiclust.phases.rounding.parameters import RoundingParameters
from equiclust.phases.rounding.rounding import Rounder, possible


class Closures:
    """For one table of costs. `rules` are those for a cluster that is used.

    Attributes:
        prices: the best for the rules with their lower bounds waived, so that they hold whichever clusters close.
        sizes: the weight that each centre draws at those prices.
        fullness: for each cluster, the least fraction of any of its lower bounds, hard or soft, that it then reaches.
    """

    def __init__(
        self,
        request: Request,
        rules: Rules,
        feasible: FeasibleCounts,
        rounder: Rounder,
        parameters: AssignmentParameters,
    ) -> None:
        self._request, self._rules, self._feasible, self._rounder = request, rules, feasible, rounder
        self._table, self._run = rounder.table, rounder.table.run
        self._parameters, self._openings = parameters.closing, parameters.gap.openings
        self.prices, self.sizes = Prices.of(rules), rules.most
        self.fullness = self.sizes / np.maximum(rules.least, 1)
        if not self._rounder.too_late:
            relaxed = self._rounder.relax(rules.waived(), None)
            self.prices, self.sizes = relaxed.prices, relaxed.sums.sizes
            floors = rules.bounds < 0
            reached = rules.left_sides(relaxed.sums.counts) / np.where(floors, rules.bounds, 1.0)
            self.fullness = reached.min(axis=0, where=floors, initial=np.inf)

    @cached_property
    def bound(self) -> float:
        """Either all clusters are used, or one is closed and its rows pay at least their second-best priced cost."""
        rules, table, prices = self._rules, self._table, self.prices
        least, losses = table.least(prices.by_class)
        bound = using_all = least - prices.offset - rounding_allowance(rules.waived(), prices)
        if has_weightless_loads(self._request):
            # Rows of no weight may stay in a cluster that counts as empty.
            return bound
        all_fit = len(self._feasible.clusters) == rules.n_clusters
        if rules.least.sum() > rules.total * (1 + SUMMING):
            using_all = np.inf
        elif (self.fullness < 1).any() and all_fit and not self._run.expired():
            using_all = max(bound, priced_bound(table, rules, self._rounder.relax(rules, prices).prices))
        return min(using_all, bound + losses.min())

    def open_sets(self, preferred: np.ndarray | None) -> Iterator[np.ndarray]:
        """Sets of clusters to use, best first. Each could hold the rows if they were divisible."""
        rules, fullest = self._rules, np.argsort(-self.fullness, kind="stable")
        if preferred is not None and len(preferred) < rules.n_clusters:
            sets = [preferred]
        else:
            clusters = self._first_set(fullest)
            sets = self._closing(clusters, [j for j in fullest[::-1] if j in clusters and self.fullness[j] < 1])
        sets.append(self._feasible.clusters)
        if not self._request.countable:
            sets += self._ever_fewer(fullest[np.isin(fullest, min(sets, key=len))])
        distinct = {clusters.tobytes(): clusters for clusters in sets}.values()
        return (clusters for clusters in distinct if self._can_hold(clusters))

    def _can_hold(self, clusters: np.ndarray) -> bool:
        return can_hold(self._rules, clusters, self._run, self._rounder.parameters)

    def _ever_fewer(self, fullest: np.ndarray) -> list[np.ndarray]:
        """Whole rows may reach a lower bound in fewer clusters than divided ones, as when few rows carry the load."""
        count, steps = len(fullest), self._parameters.single_steps
        counts = {*range(count - steps, count), *((count - steps) >> shift for shift in range(count.bit_length()))}
        return [np.sort(fullest[:each]) for each in sorted(counts, reverse=True) if each > 0]

    def _first_set(self, fullest: np.ndarray) -> np.ndarray:
        """All clusters if there is room for all. Otherwise those that the fractional openings of some rows suggest."""
        rules, table, known = self._rules, self._table, self._feasible.clusters
        plain = np.sort(fullest[: len(known)]) if rules.symmetric else known
        stride = -(-held_numbers(table, rules) // self._openings.guiding_costs)
        too_few = len(table.rows) < stride * self._parameters.rows_per_cluster * len(known)
        if len(known) == rules.n_clusters or too_few or self._run.expired() or (cost := table.bound(self.prices)) <= 0:
            return plain
        guided = OpeningDual(table, rules, self.prices, cost, self._openings, stride).clusters()
        return min(plain, guided, key=self._estimate)

    def _closing(self, clusters: np.ndarray, undersized: list[int]) -> list[np.ndarray]:
        """Close each undersized cluster whose closing pays: first all that no row wants, then the others in turn."""
        if not undersized or self._run.expired():
            return [clusters]
        limits = self._parameters
        unwanted = [j for j in undersized if self.sizes[j] < limits.unwanted_weight]
        others = [[j] for j in undersized[: limits.most_trials] if self.sizes[j] >= limits.unwanted_weight]
        sets, best = [clusters], self._estimate(clusters)
        for closing in filter(None, [unwanted, *others]):
            fewer = np.setdiff1d(sets[0], closing)
            if not self._run.expired() and (cost := self._estimate(fewer)) < best:
                sets, best = [fewer, *sets], cost
        return sets

    def _estimate(self, clusters: np.ndarray) -> float:
        if not self._can_hold(clusters):
            return np.inf
        relaxed = self._rounder.of_clusters(clusters).relax(self._rules.of_clusters(clusters), None)
        return relaxed.hard if relaxed.converged else np.inf


def can_hold(rules: Rules, clusters: np.ndarray, run: Run, parameters: RoundingParameters) -> bool:
    """Whether these clusters could take all the weight, if it were divisible."""
    return len(clusters) > 0 and possible(rules.of_clusters(clusters), run, parameters)
