"""The least greatest distance (k-center) under any rule: a search over the radius, and then for the least sum."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from equiclust.constraints.aims import LeaveOut, WorstGroup
from equiclust.constraints.links import Links
from equiclust.constraints.relations import Radius
from equiclust.constraints.site_rules import OpeningCost
from equiclust.constraints.soft import Soft
from equiclust.data.rows import ArrayRows
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Matrix
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution, better
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.construct.k_center import KCenter
from equiclust.phases.construct.relaxation import on_sums
from equiclust.phases.presolve.items import items_of
from equiclust.phases.presolve.radii import SAME_DISTANCE, Radii, Remote
from equiclust.phases.presolve.radius_bound import CoverBound, nearest_bound, paired_bound
from equiclust.solve.parameters import PlanParameters
from equiclust.solve.phases import Phases
from equiclust.solve.steps import Solve

# A lower bound above this on the weight beyond a radius cannot be a rounding error, so it rules the radius out.
_CLEARLY_BEYOND = 1e-6


def summed(problem: Problem) -> Problem:
    """The same problem with the sum of the distances as its objective. It refuses what a radius cannot go with."""
    for rule in problem.request.constraints:
        if isinstance(rule, WorstGroup):
            raise ValueError(f"objective='center' already serves the worst-off row of any group. Leave {rule!r} out.")
        if isinstance(rule, OpeningCost) or (isinstance(rule, Soft | LeaveOut) and rule.price is not None):
            raise ValueError(
                f"{rule!r} adds a price to a sum of distances, and objective='center' has no such sum. Leave the price "
                "out, or use objective='median' with a Radius."
            )
    if not Items.fit_in_memory(problem):
        raise ValueError(
            "objective='center' needs all rows whole and in memory, with shares of at most a few hundred groups. "
            "Load the rows, leave out split=True, or merge rare groups."
        )
    space = copy(problem.space)
    space.minimax = False
    return replace(problem, space=space)


def _within(problem: Problem, radius: float) -> Problem:
    rule = Radius(radius)
    limited = problem.changed(constraints=(*problem.request.constraints, rule))
    return replace(limited, related=(*problem.related, (rule, Links(radius=radius))))


@dataclass(frozen=True)
class LeastRadius(Phase):
    """Finds valid labels, shrinks their radius, and then lowers the sum of the distances within that radius.

    Its bound holds wherever the centres lie, apart from those that are fixed.
    """

    name = "least radius"
    solve: Solve
    parameters: PlanParameters

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        plain, (settings, run), limits = summed(problem), budget, self.parameters.radius
        first, quick = Outcome.of(solution), max(limits.first_effort * settings.effort, limits.first_effort)
        if first.status is not Status.SOLVED:
            with run.within(limits.first_time):
                first = self.solve(plain, budget.changed(effort=quick, exact=False), solution)
        if first.solution is None or first.status is not Status.SOLVED:
            return first
        search = _RadiusSearch(problem, plain, first.solution, budget, self.parameters)
        if not problem.featureless:
            search.shrink()
            last = budget.changed(effort=limits.last_effort * settings.effort)
            search.offer(self.solve(_within(plain, search.best.objective), last, search.start).solution)
        return Outcome.of(replace(search.best, bound=search.bound, progress=tuple(search.progress)))


class _RadiusSearch:
    """A search over the radius. `plain` is the `problem` with the sum of the distances as its objective.

    Attributes:
        best: the best labels so far, with their radius as the objective.
        bound: no valid labels have a smaller radius.
    """

    def __init__(
        self, problem: Problem, plain: Problem, first: Solution, budget: Budget, parameters: PlanParameters
    ) -> None:
        self._phases, self._limits = Phases(parameters), parameters.radius
        self._problem, self._plain, self._budget, self._run = problem, plain, budget, budget.run
        self._work, self.bound, self.progress = 0.0, 0.0, list[tuple[float, float]]()
        self.best = Solution(first.centers)
        self.offer(first)

    @property
    def start(self) -> Solution:
        """The best labels, scored by the sum of their distances."""
        return replace(self.best, score=self._plain.score(self.best.labels, self.best.centers, self._run))

    def offer(self, found: Solution | None) -> None:
        """Keep a solution if its radius is the least so far. Of two with the same radius, the newer is kept."""
        self._work += len(self._problem.rows) + (found.progress[-1][0] if found and found.progress else 0.0)
        if found is None or not found.valid:
            return
        score = self._problem.score(found.labels, found.centers, self._run)
        before, self.best = self.best, better(self.best, Solution(found.centers, found.labels, score)) or self.best
        if self.best.objective != before.objective:
            self.progress.append((self._work, self.best.objective))
            self._run.say(f"radius {self.best.objective:.8g}")

    def _reached(self, radius: float) -> float | None:
        return self.best.objective if self.best.objective <= radius * (1 + SAME_DISTANCE) else None

    @property
    def _asked(self) -> Problem:
        """The problem for further searches. Once some labels breach nothing and leave nothing out, all must."""
        return self._plain if any(self.best.score.levels) else self._plain.hardened()

    def shrink(self) -> None:
        items, limits, run = items_of(self._asked), self._limits, self._run
        self._radii, outside = Radii(items, limits.bisection), items.outside
        # This much weight may be left out, and so may lie beyond any radius.
        spare = 0.0 if outside is None else self.best.score.left_out if outside.fewest else outside.most
        if self._problem.given_centers:
            low = self.bound = nearest_bound(items, spare, run)
            self._assign_within()
        else:
            low = self._cover_and_bound(items, spare)
        with run.within(limits.trials_time):
            tolerance = limits.exact_tolerance if self._budget.settings.exact else limits.tolerance
            self._radii.bisect(max(low, self.bound), self.best.objective, self._search, tolerance)

    def _cover_and_bound(self, items: Items, spare: float) -> float:
        """Find centres that cover the items under no other rule, and the bound. Returns the least radius to try."""
        limits, run, k, low = self._limits, self._run, items.n_clusters, 0.0
        count = max(
            limits.remote_items, limits.remote_items_per_center * (k + min(spare / items.weight_unit, len(items)))
        )
        with run.within(limits.cover_time):
            remote = Remote.of(items, max(int(min(count, limits.remote_distances / len(items.rows))), k + 1), run)
            self.bound = paired_bound(items, remote.items, run, limits.bound)
            hard, centers = remote.items, self.best.centers
            if items.outside is None:
                cover = KCenter(items, self.best.centers, remote, self._budget, limits.k_center)
                cover.improve(self._radii, self.bound)
                low, hard, centers = cover.radius, cover.hard, cover.centers
        if items.outside is None and self._reached(low) is None:
            self._search(low, centers)
        with run.within(limits.bound_time):
            if not run.expired():
                top = min(low or np.inf, self.best.objective)
                bound = CoverBound(items, hard, centers, spare, run, limits.bound)
                self.bound = bound.raised(self._radii, self.bound, top)
        run.say(f"no radius is below {self.bound:.8g}")
        return low

    def _search(self, radius: float, centers: Centers | None = None) -> float | None:
        """Look for labels within a radius, from the best labels so far or from some centres."""
        if self._run.expired() and centers is None:
            return None
        asked, settings = _within(self._asked, radius), self._budget.settings
        budget = self._budget.changed(insist=False, any_valid=not any(self.best.score.levels))
        # The best labels so far reach beyond the radius, so they are marked as invalid.
        invalid = replace(self.best, score=self.best.score._replace(broken=1))
        start = invalid if centers is None else Solution(centers)
        search = replace(self._phases.search, share=self._limits.trial_effort)
        found = search.run(asked, start, budget).solution
        self.offer(found)
        small = len(asked.rows) * asked.request.n_clusters <= self._limits.exact_size
        missed = found is not None and not found.valid and self._reached(radius) is None
        if missed and self._problem.given_centers and (small or settings.exact):
            outcome = self._phases.exact.run(asked, found, budget)
            self.offer(outcome.solution)
            if outcome.status is Status.INFEASIBLE:
                self.bound = max(self.bound, min(self._radii.above(radius), self.best.objective))
        return self._reached(radius)

    def _assign_within(self) -> None:
        """For given centres, let the engine minimise the weight beyond each radius. A bound above 0 rules it out."""
        asked, centers, run = self._asked, self._problem.space.fixed, self._run
        rows, request = asked.rows, asked.request
        assert isinstance(rows, ArrayRows)
        if request.leave_out or request.soft_sums or len(rows) * len(centers) > self._limits.most_given_costs:
            return
        # The table numbers the centres from 0, so bounds that follow the sites must be numbered so too.
        if request.census.sites is not None and not np.array_equal(centers, np.arange(len(centers))):
            return
        table, relaxed = np.ascontiguousarray(asked.space.costs(rows.points, centers).T), on_sums(asked)
        numbered = ArrayRows(np.arange(len(rows)), rows.classes, rows.weights, rows.loads)
        sites = np.arange(len(centers))

        def attempt(radius: float) -> float | None:
            if run.expired():
                return radius
            beyond = 1.0 * (table > radius * (1 + SAME_DISTANCE))
            space = Finite(Matrix(beyond), sites, 1, False).with_fixed(sites)
            problem, budget = replace(relaxed, space=space, rows=numbered), self._budget.changed(insist=False)
            found = self._phases.assign.run(problem, Solution(sites), budget).solution
            if found is None or not found.valid:
                return radius
            self.offer(Solution(centers, found.labels, found.score))
            return None if found.bound > _CLEARLY_BEYOND else min(radius, self.best.objective)

        with run.within(self._limits.cover_time):
            self.bound = self._radii.bisect(self.bound, self.best.objective, attempt, self._limits.exact_tolerance, 0.0)
