"""The best labels for fixed centres, with a proven lower bound."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.data.rows import ArrayRows
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem, Request
from equiclust.model.solution import Score, Solution
from equiclust.phases.assignment.closures import can_hold
from equiclust.phases.assignment.optimising import CLOSED_GAP, optimised
from equiclust.phases.assignment.parameters import DEFAULT_ASSIGNMENT, AssignmentParameters
from equiclust.phases.assignment.penalties import Penalties, is_better
from equiclust.phases.assignment.placing import Placed, Placer
from equiclust.phases.base import Outcome, Status
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices
from equiclust.phases.gap.priced import priced_bound
from equiclust.phases.gap.tightening import tightened, worth_tightening
from equiclust.phases.presolve.advice import Trial, soft_advice
from equiclust.phases.presolve.causes import hard_sums, packing_cause
from equiclust.phases.presolve.counts import used_rules
from equiclust.phases.presolve.refusal import feasible_counts, refusal, require_counts, required
from equiclust.phases.rounding.rounding import check_memory


class Solver:
    """Assigns one problem's rows to any centres. Making one raises if the request cannot be met.

    A bound can take passes of its own, so solutions carry one only where it came free, and otherwise 0. `bounded` and
    `proved` add it to those that are kept.

    Args:
        centers: those that the rows will be assigned to, if they are known. Prices of soft rules are scaled to them.

    Attributes:
        rules: those of a cluster that is used, with the soft ones as `penalties` states them.
    """

    def __init__(
        self,
        problem: Problem,
        run: Run,
        centers: Centers | None = None,
        parameters: AssignmentParameters = DEFAULT_ASSIGNMENT,
    ) -> None:
        self.problem, self.run, self.parameters, request = problem, run, parameters, problem.request
        check_memory(request.rules)
        self.feasible = require_counts(request, run, packing_trial(problem, parameters), parameters.presolve)
        all_used = len(self.feasible.clusters) == request.n_clusters
        hard = self.feasible.rules if all_used else used_rules(request)
        self.penalties = Penalties(problem, hard, run, centers, parameters.penalties)
        self.rules = self.penalties.rules
        check_memory(self.rules)
        # How long the last fallback took. It is about one pass, and tells whether time is left for a bound.
        self._pass_seconds = 0.0

    def table(self, centers: Centers) -> CostTable:
        return CostTable(self.problem.space, self.problem.rows, self.problem.request.merged, centers, self.run)

    def _placer(self, centers: Centers) -> Placer:
        return Placer(self.problem, self.rules, self.feasible, self.table(centers), self.parameters)

    def score(self, labels: Any, centers: Centers) -> Score:
        """The score of labels that keep the hard rules. It takes a pass."""
        return self.penalties.score_of_labels(self.problem.cost(centers, labels, self.run), labels)

    def prices_of(self, solution: Solution) -> Prices | None:
        """A solution's prices, if it has any for these rules."""
        if solution.multipliers is None or solution.multipliers.shape != self.rules.bounds.shape:
            return None
        return Prices.of(self.rules, self.penalties.imported(solution.multipliers), solution.smoothing)

    def with_prices(self, solution: Solution, prices: Prices, clusters: np.ndarray) -> Solution:
        """The solution with these clusters' prices. The other clusters are closed, and have none."""
        multipliers, used = np.zeros(self.rules.bounds.shape), np.zeros(self.rules.n_clusters, bool)
        multipliers[:, clusters], used[clusters] = prices.multipliers, True
        return replace(
            solution, multipliers=self.penalties.exported(multipliers), smoothing=prices.smoothing, used=used
        )

    def assign(self, centers: Centers, warm: Prices | None = None, exact: bool = False) -> Solution:
        """Labels and a bound for some centres, or the public error that says why there are none."""
        return required(self.solve(Solution(centers), warm, prove=True, exact=exact))

    def solve(
        self,
        start: Solution,
        warm: Prices | None = None,
        *,
        prove: bool = False,
        thorough: bool = False,
        exact: bool = False,
        insist: bool = True,
        slack: float = 0.0,
    ) -> Outcome:
        """Assign the rows to the centres of `start`. Its labels, if they are valid, are kept unless others beat them.

        An unsolved outcome has the centres and the prices that were reached.

        Args:
            warm: prices for nearby centres. By default, those of `start`.
            prove: find the prices' bound even if that takes a pass. It is always found where the labels are kept.
            thorough: add a short branch and bound if the gap is wide.
            exact: go on to the optimum.
            insist: for rows that differ in weight or carry loads, search until a packing is found or ruled out.
            slack: a flow need come no nearer to the optimum than this fraction of it.
        """
        placer, k = self._placer(start.centers), self.rules.n_clusters
        if warm is None or warm.multipliers.shape != self.rules.bounds.shape:
            warm = self.prices_of(start)
        preferred = np.flatnonzero(start.used) if start.used is not None and len(start.used) == k else None
        placed = placer.place(warm, preferred, slack)
        if placed is None and not start.valid:
            began, fallback = self.run.elapsed, placer.place_anyhow(insist)
            if isinstance(fallback, Status):
                return self._failure(placer, fallback, insist)
            placed = fallback
            self._pass_seconds = self.run.elapsed - began if self.problem.request.countable else 0.0

        prices, clusters = (placed.prices, placed.clusters) if placed else (placer.prices, placer.all_clusters)
        found = self.with_prices(replace(start, bound=0.0), prices, clusters)
        if start.valid and (placed is None or not is_better(self._score_of(placed), start.score)):
            placed, found = None, replace(found, used=start.used)
        score = start.score if placed is None else self._score_of(placed)
        branching = exact or (thorough and placer.table.cells <= self.parameters.branching.most_costs)
        if prove or branching or placed is None or placer.bound_is_free:
            found = replace(found, bound=self.penalties.bound(placer.bound(), score))
        gap = replace(found, score=score).gap
        good_gap = CLOSED_GAP if exact else self.parameters.good_gap
        unproved = gap > good_gap or not self.penalties.has_least_breach(score)
        if branching and unproved and not self.run.expired():
            with suppress(OutOfTime):
                better, bound = optimised(placer, self.penalties, score, gap, exact)
                if better is not None and is_better(self._score_of(better), score):
                    placed, found = better, self.with_prices(found, better.prices, better.clusters)
                found = replace(found, bound=max(found.bound, bound))
        if placed is not None:
            found = replace(found, labels=placed.labels(k), score=self._score_of(placed))
        return Outcome(Status.SOLVED, found)

    def _score_of(self, placed: Placed) -> Score:
        if not self.rules.has_soft:
            return Score(objective=placed.placement.cost)
        return self.penalties.score(placed.placement.cost, placed.counts(self.rules.n_clusters))

    def _failure(self, placer: Placer, status: Status, insist: bool) -> Outcome:
        request = self.problem.request
        reached = self.with_prices(Solution(placer.table.centers, steps=0), placer.prices, placer.all_clusters)
        if status is Status.INFEASIBLE:
            trial = packing_trial(self.problem, self.parameters)
            cause = refusal(request, self.run, packing_cause(request), trial, insist, self.parameters.presolve).cause
        else:
            cause = (
                f"No way to place the rows within the bounds was found in {self.run.elapsed:.1f} s, and none was ruled "
                f"out. Raise time_limit, or leave more room between the bounds.{soft_advice(hard_sums(request))}"
            )
        return Outcome(status, reached, cause)

    def bounded(self, solution: Solution) -> Solution:
        """The solution with the bound that prices give. Its multipliers may be those of nearby centres."""
        if solution.bound or not self.run.can_spare(self._pass_seconds):
            return solution
        return self._bounded(solution, self._placer(solution.centers))

    def _bounded(self, solution: Solution, placer: Placer) -> Solution:
        placer.prices = self.prices_of(solution) or placer.prices
        solution = replace(solution, bound=self.penalties.bound(placer.bound(), solution.score))
        stale = not solution.valid or solution.gap > self.parameters.stale_gap
        if self.problem.request.closable or not stale or self.run.expired():
            return solution
        # Where groups lie far apart, a small move of the centres leaves the prices far behind.
        placer.prices = placer.rounder.start(self.rules, placer.prices)
        if (bound := self.penalties.bound(placer.bound(), solution.score)) <= solution.bound:
            return solution
        return self.with_prices(replace(solution, bound=bound), placer.prices, placer.all_clusters)

    def proved(self, solution: Solution) -> Solution:
        """The solution with the best bound that is worth its passes, which can be many where the gap is wide."""
        if not self.run.can_spare(self._pass_seconds):
            return solution
        request, placer = self.problem.request, self._placer(solution.centers)
        solution = solution if solution.bound else self._bounded(solution, placer)
        effort = self.parameters.gap
        if not solution.valid or not worth_tightening(request, solution.bound, solution.objective, self.run, effort):
            return solution
        prices = placer.closures.prices if request.closable else self.prices_of(solution) or placer.prices
        penalties, score, bound = self.penalties, solution.score, solution.bound
        if not penalties.has_least_breach(score):
            return replace(solution, bound=max(bound, self._bound_at_lower_prices(placer, prices, score)))
        value = penalties.value(score)
        lowest = tightened(request, self.rules, placer.table, prices, value - (score.objective - bound), value, effort)
        return replace(solution, bound=max(bound, penalties.bound(lowest, score)))

    def _bound_at_lower_prices(self, placer: Placer, prices: Prices, score: Score) -> float:
        """Whole rows have more breach than divided ones, and the bound loses that difference at the breach's price.

        Any price gives a true bound, so lower ones are tried while they help.
        """
        unpriced, best = self.rules.breach > 0, 0.0
        price = float((prices.multipliers[unpriced] / self.rules.breach[unpriced, None]).max())
        for _ in range(self.parameters.penalties.bound_prices):
            rules = self.penalties.at(price).waived() if self.problem.request.closable else self.penalties.at(price)
            warm = Prices.of(rules, prices.multipliers, prices.smoothing)
            prices = placer.rounder.relax(rules, warm).prices
            bound = self.penalties.bound(priced_bound(placer.table, rules, prices), score, price)
            if 0 < best >= bound or self.run.expired():
                return max(best, bound)
            best, price = bound, price / self.parameters.penalties.bound_price_step
        return best

    def can_hold(self, clusters: np.ndarray) -> bool:
        """Whether these clusters could take all the weight, if it were divisible. False if there is no time to tell."""
        with suppress(OutOfTime):
            return can_hold(self.rules, clusters, self.run, self.parameters.rounding)
        return False


def packing_trial(problem: Problem, parameters: AssignmentParameters = DEFAULT_ASSIGNMENT) -> Trial | None:
    """A test of advice on the rows themselves, where that is quick and the engine sees all of the rules."""
    costs = len(problem.rows) * problem.request.n_clusters
    few = isinstance(problem.rows, ArrayRows) and costs <= parameters.trial_costs
    return partial(_packs, problem, parameters) if few and not problem.links and not problem.featureless else None


def _packs(problem: Problem, parameters: AssignmentParameters, request: Request, run: Run) -> bool:
    """Whether a short effort packs the rows under another request, with some of them as centres."""
    assert isinstance(problem.rows, ArrayRows)
    if feasible_counts(request, run, parameters=parameters.presolve) is None:
        return False
    rows = np.linspace(0, len(problem.rows) - 1, request.n_clusters).astype(np.int64)
    start = Solution(problem.space.centers_at(problem.rows.points[rows], rows))
    solver = Solver(replace(problem, request=request), run, parameters=parameters)
    return solver.solve(start, insist=False).status is Status.SOLVED
