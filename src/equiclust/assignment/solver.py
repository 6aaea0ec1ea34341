"""The best labels for fixed centres, with a proven lower bound."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.assignment.dual.costs import CostTable
from equiclust.assignment.dual.prices import Prices
from equiclust.assignment.feasibility.counts import possible, used_rules
from equiclust.assignment.feasibility.refusal import require_counts
from equiclust.assignment.integer.core import Core
from equiclust.assignment.integer.packing import pack, pack_somehow
from equiclust.assignment.integer.program import Program
from equiclust.assignment.integer.rounding import Placement, Rounder, wants_smoothing
from equiclust.geometry.base import Centers
from equiclust.problem.problem import Problem

# Branch and bound is tried unasked when the gap is wider than this, on so many options for each such gap and
# at most so many in all, and for at most so many nodes × options.
GOOD_GAP, _OPTIONS_A_GAP, _MOST_OPTIONS, _MOST_WORK = 1e-3, 150, 1500, 20_000
_MOST_CLOSURES = 24


class GaveUp(Exception):
    """A short effort found no way to pack rows of different weights."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A valid assignment.

    Attributes:
        clusters: the centres that `placement` and `prices` speak of. Any others are empty.
        prove: gives the `bound`, which can take a pass.
    """

    placement: Placement
    clusters: np.ndarray
    prices: Prices
    prove: Callable[[], float]

    @cached_property
    def bound(self) -> float:
        """No valid assignment to the same centres costs less."""
        return self.prove()

    @cached_property
    def cost(self) -> float:
        return self.placement.cost

    @cached_property
    def labels(self) -> Any:
        return self.placement.core.labels(self.placement.flows, self.clusters)


class Solver:
    """Assigns one problem's rows to any centres. Making one raises if the request cannot be met."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run, self._request = problem, run, problem.request
        wants_smoothing(problem.request.rules, len(problem.rows))
        self.feasible = require_counts(problem.request, run)
        self._everyone = np.arange(problem.request.n_clusters)
        self.rules = (
            self.feasible.rules if len(self.feasible.clusters) == len(self._everyone) else used_rules(self._request)
        )

    def table(self, centers: Centers) -> CostTable:
        return CostTable(self.problem.space, self.problem.rows, self._request.merged, centers, self.run)

    def solve(
        self,
        centers: Centers,
        warm: Prices | None = None,
        *,
        among: np.ndarray | None = None,
        thorough: bool = False,
        exact: bool = False,
        insist: bool = True,
    ) -> Solution:
        """Assign the rows.

        Args:
            warm: prices for nearby centres.
            among: where clusters may be empty, those to prefer.
            thorough: add a short branch and bound if the gap is wide.
            exact: go on to the optimum.
            insist: for rows of different weights, search long if that is what it takes. Otherwise `GaveUp` is raised.
        """
        table = self.table(centers)
        if warm is not None and warm.multipliers.shape != self.rules.bounds.shape:
            warm = None
        if self._request.closable:
            bound, proof, sizes = self._closure_bound(table)
            attempts = (self._using(table, chosen, None) for chosen in self._open_sets(table, sizes, among))
            placed = next((replace(each, prove=lambda: bound) for each in attempts if isinstance(each, Solution)), None)
        else:
            found = self._using(table, self._everyone, warm)
            placed, proof = (found, found.prices) if isinstance(found, Solution) else (None, found)
        if placed is None:
            if not insist:
                raise GaveUp
            valid = partial(self._valid, self._everyone)
            packed = pack_somehow(self._request, Rounder(self._request, table), self.rules, proof, valid)
            placed = Solution(packed, self._everyone, proof, partial(table.bound, proof))
        wanted = exact or (thorough and table.cells <= 100 * _MOST_OPTIONS and not self.run.expired())
        if wanted and placed.cost - placed.bound > (1e-9 if exact else GOOD_GAP) * placed.cost:
            return self._branch(table, placed, proof, exact)
        return placed

    def bound(self, centers: Centers, solution: Solution) -> float:
        """A bound for centres that lie near those of a solution."""
        table = self.table(centers)
        if self._request.closable:
            return self._closure_bound(table)[0]
        bound = table.bound(solution.prices)
        if bound >= 0.99 * solution.cost or self.run.expired():
            return bound
        # Where groups lie far apart, a small move of the centres leaves the prices far behind.
        return max(bound, table.bound(Rounder(self._request, table).start(self.rules, solution.prices)))

    def _using(self, table: CostTable, clusters: np.ndarray, warm: Prices | None) -> Solution | Prices:
        """Solve with only these clusters, bound included; or if that fails, give the prices that were reached.

        With the witness's clusters it can fail only for rows of different weights.
        """
        everyone = len(clusters) == len(self._everyone)
        rules = self.rules if everyone else self.rules.of_clusters(clusters)
        rounder = Rounder(self._request, table if everyone else table.of_clusters(clusters))
        if not self._request.countable:
            prices = rounder.start(rules, warm) if rules.free else rounder.relax(rules, warm).prices
            placement = pack(rounder, rules, prices, partial(self._valid, clusters))
        elif rules.box is not None:
            placement, prices = rounder.flow(rules, rounder.start(rules, warm))
        else:
            relaxed = rounder.relax(rules, warm)
            prices, safe = relaxed.prices, self._safe_counts(clusters, relaxed.sums.counts.sum(axis=0))
            placement = rounder.sizes_first(rules, relaxed, None if safe is None else safe.sum(axis=0))
            if placement is None and safe is not None:
                placement = rounder.with_sizes(rules, relaxed, safe.sum(axis=0)) or rounder.with_counts(safe)
        return (
            prices if placement is None else Solution(placement, clusters, prices, partial(rounder.table.bound, prices))
        )

    def _safe_counts(self, clusters: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
        """The witness's counts, if they fit these clusters. Larger ones go to the centres that want more rows."""
        counts = self.feasible.counts
        if counts is None or len(clusters) != len(self.feasible.clusters):
            return None
        if self.rules.symmetric:
            return counts[:, np.argsort(counts.sum(axis=0))[np.argsort(np.argsort(wanted))]]
        return counts if np.array_equal(clusters, self.feasible.clusters) else None

    def _valid(self, clusters: np.ndarray, placement: Placement) -> bool:
        labels = placement.core.labels(placement.flows, clusters)
        return self._request.audit(*self.problem.count(labels, self.run)).ok

    def roomy(self, clusters: np.ndarray) -> bool:
        """Whether these clusters could take all the weight, if it were divisible."""
        return len(clusters) > 0 and possible(self.rules.of_clusters(clusters), self.run)

    def _closure_bound(self, table: CostTable) -> tuple[float, Prices, np.ndarray]:
        """A bound when clusters may close; prices that are valid for that; and the sizes that the centres would like.

        Either all clusters are used, or one is closed and its rows pay at least their second-best priced cost.
        """
        rounder, waived = Rounder(self._request, table), self.rules.waived()
        relaxed = rounder.relax(waived, None)
        prices, sizes = relaxed.prices, relaxed.sums.counts.sum(axis=0)
        least, losses = table.least(prices.by_class)
        bound = using_all = least - prices.offset
        if (sizes < self.rules.least).any() and len(self.feasible.clusters) == len(self._everyone):
            floored = rounder.relax(self.rules, prices).prices
            using_all = max(bound, table.bound(floored))
        elif self.rules.least.sum() > self.rules.total:
            using_all = np.inf
        return min(using_all, bound + losses.min()), prices, sizes

    def _open_sets(self, table: CostTable, sizes: np.ndarray, among: np.ndarray | None) -> Iterator[np.ndarray]:
        """Sets of clusters to use, best first.

        Those that there is no room for are closed, and then each other undersized one whose closing pays.
        """
        rules, count = self.rules, len(self.feasible.clusters)
        order = np.argsort(-sizes / np.maximum(rules.least, 1), kind="stable")
        clusters = np.sort(order[:count]) if rules.symmetric else self.feasible.clusters
        if among is not None and len(among) < len(self._everyone):
            clusters, sizes = among, np.full(len(sizes), np.inf)

        def estimate(chosen: np.ndarray) -> float:
            if not self.roomy(chosen):
                return np.inf
            relaxed = Rounder(self._request, table.of_clusters(chosen)).relax(rules.of_clusters(chosen), None)
            return relaxed.hard if relaxed.converged else np.inf

        options, small = [clusters], [j for j in order[::-1] if j in clusters and sizes[j] < rules.least[j]]
        # Centres that hardly a row wants close together, and the others one by one.
        closures = [[j for j in small if sizes[j] < 0.5], *([j] for j in small[:_MOST_CLOSURES] if sizes[j] >= 0.5)]
        best = estimate(clusters) if small else 0.0
        for closing in filter(None, closures):
            fewer = np.setdiff1d(options[0], closing)
            if not self.run.expired() and (value := estimate(fewer)) < best:
                options, best = [fewer, *options], value
        return filter(self.roomy, [*options, self.feasible.clusters])

    def _branch(self, table: CostTable, solution: Solution, proof: Prices, exact: bool) -> Solution:
        """The paper's program with sizes free, over every option that could be part of a cheaper assignment.

        An assignment costs at least the bound of any prices plus each row's excess over its cheapest priced option.
        """
        request, cost = self._request, solution.cost
        slack = cost - table.bound(proof)
        width = (slack + 1e-9 * cost) / (1.0 if request.countable else request.weight_range.lightest)
        core = Core(table, proof.by_class, width, 0.0, request.divisible)
        options = len(core.items.center)
        if not exact and options > min(_MOST_OPTIONS, _OPTIONS_A_GAP * (1 - solution.bound / cost) / GOOD_GAP):
            return solution
        program = Program(core.items, self.rules, self.run, closable=request.closable)
        gap, nodes = (0.0, None) if exact else (GOOD_GAP / 2, min(_MOST_WORK // (options + 1), 500))
        outcome = program.branch(gap, nodes, max(self.run.remaining, 1e-3), cutoff=cost * (1 + 1e-9))
        bound = max(solution.bound, min(outcome.bound, cost))
        if outcome.flows is not None:
            placement: Placement | None = Placement(core, outcome.flows)
            if request.countable:
                placement = Rounder(request, table).realise(core, proof, core.items.counts_with(outcome.flows))
            if placement and placement.cost < cost and (request.divisible or self._valid(self._everyone, placement)):
                return Solution(placement, self._everyone, proof, lambda: bound)
        return replace(solution, prove=lambda: bound)
