"""Choosing the number of clusters: the fewest under a capacity, the cheapest, or the most under a least size.

Whether labels exist is not monotone in k, so a proof for one number is never taken for another.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust.constraints.aims import LeaveOut
from equiclust.constraints.soft import Soft
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Status
from equiclust.phases.construct.covering import cover
from equiclust.phases.presolve.items import items_of
from equiclust.phases.presolve.refusal import required
from equiclust.solve.number_range import NumberRange, absolute, impossible_for_all
from equiclust.solve.parameters import PlanParameters
from equiclust.solve.phases import Phases
from equiclust.solve.plan import line_for, solve
from equiclust.solve.traits import Traits

Chosen = tuple[Problem, Solution]


def choose_number(problem: Problem, wanted: str, budget: Budget, parameters: PlanParameters) -> Chosen:
    """The problem with its number of clusters, all in use, and its solution. `wanted` is "auto" or "most"."""
    problem = problem.changed(n_clusters=1, allow_empty=False)
    if any(rule._clusters() for rule in problem.request.constraints):
        raise ValueError(
            f"n_clusters={wanted!r} needs bounds that are the same for every cluster. Give one number for each."
        )
    numbers = NumberRange.of(problem)
    if wanted == "auto" and problem.opening is not None:
        return _Chooser(problem, numbers, budget, parameters).cheapest_with_openings()
    if problem.worst_groups is not None:
        with budget.run.within(parameters.number.time_share):
            chosen, found = choose_number(problem.without_worst_group(), wanted, budget, parameters)
        problem = problem.changed(n_clusters=chosen.request.n_clusters)
        start = Solution(found.centers, found.labels, problem.score(found.labels, found.centers, budget.run))
        return problem, required(solve(problem, budget, start, parameters))
    if (stricter := _stricter(problem, numbers)) is not None:
        return _at_number_of(stricter, problem, wanted, budget, parameters)
    chooser = _Chooser(problem, numbers, budget, parameters)
    if wanted == "most":
        if not numbers.floored:
            raise ValueError(
                "n_clusters='most' needs a Size or a Total with a min. Add one, or give the number of clusters."
            )
        return chooser.most()
    if numbers.capped or (problem.links.radius < np.inf and not numbers.floored):
        return chooser.fewest()
    if numbers.floored:
        return chooser.cheapest()
    raise ValueError(
        "n_clusters='auto' needs a rule that limits a cluster: Size or Total with a min or a max, Radius, or "
        "OpeningCost. Add one, or give the number of clusters."
    )


def _stricter(problem: Problem, numbers: NumberRange) -> Problem | None:
    """A stricter problem by which to choose the number, or None if this one limits the number itself.

    Every number has valid labels if any rows may be left out, or if only soft rules limit a cluster. The stricter
    problem places every row, or makes those rules hard.
    """
    rules, outside = problem.request.constraints, problem.request.leave_out
    if outside is not None and outside.most == np.inf:
        return problem.changed(constraints=tuple(rule for rule in rules if not isinstance(rule, LeaveOut)))
    if numbers.capped or numbers.floored or problem.links.radius < np.inf:
        return None
    radii = tuple((soft.rule, links) for soft, links in problem.soft_related if links.radius < np.inf)
    if not (problem.request.soft_sums or radii):
        return None
    hard = tuple(rule.rule if isinstance(rule, Soft) else rule for rule in problem.on_sums().request.constraints)
    return replace(problem.changed(constraints=hard), related=(*problem.related, *radii), soft_related=())


def _at_number_of(
    stricter: Problem, problem: Problem, wanted: str, budget: Budget, parameters: PlanParameters
) -> Chosen:
    """The problem at the number that a stricter one takes, or that the stricter one's totals suggest."""
    try:
        with budget.run.within(parameters.number.time_share):
            k = choose_number(stricter, wanted, budget.changed(insist=False), parameters)[0].request.n_clusters
    except (InfeasibleError, TimeLimitError):
        k = NumberRange.of(stricter).likeliest(wanted)
    problem = problem.changed(n_clusters=k)
    return problem, required(solve(problem, budget, None, parameters))


class _Chooser:
    """Tries numbers of clusters for one problem, and remembers the outcome of each."""

    def __init__(self, problem: Problem, numbers: NumberRange, budget: Budget, parameters: PlanParameters) -> None:
        self._parameters, self._limits = parameters, parameters.number
        self._problem, self._budget, self._run = problem, budget, budget.run
        self._least, self._most = numbers.tightened(problem, self._run, parameters.assignment.presolve)
        self._tried: dict[int, Outcome] = {}

    def _asked(self, k: int, allow_empty: bool = False) -> Problem:
        return self._problem.changed(n_clusters=k, allow_empty=allow_empty)

    def _solve(self, asked: Problem, start: Solution | None = None, **settings: Any) -> Outcome:
        return solve(asked, self._budget.changed(**settings), start, self._parameters)

    def _ends_early(self, asked: Problem) -> bool:
        """Whether an attempt stops at its first valid labels, as it does where the local search finds them."""
        return line_for(Traits(asked, self._budget.settings, self._parameters.thresholds), self._parameters).searches

    def _works(self, k: int) -> bool:
        if k not in self._tried and not self._run.overdue():
            asked = self._asked(k)
            self._run.say(f"trying {k:,} clusters")
            with self._run.within(self._limits.time_share):
                self._tried[k] = self._solve(asked, insist=False, any_valid=self._ends_early(asked))
        return k in self._tried and self._tried[k].status is Status.SOLVED

    def _nearest_working(self, first: int, last: int) -> int | None:
        """The first number from `first` towards `last` that works, found by ever longer steps and then bisection."""
        sign, failed, k, tries = 1 if last >= first else -1, None, first, 0
        while not self._works(k):
            if k == last:
                return self._among_skipped(range(first, last, sign))
            tries += 1
            failed, k = k, k + sign * min(2 ** max(tries - self._limits.single_steps, 0), abs(last - k))
        while failed is not None and abs(k - failed) > 1 and not self._run.expired():
            middle = (k + failed) // 2
            k, failed = (middle, failed) if self._works(middle) else (k, middle)
        return k

    def _among_skipped(self, numbers: Iterable[int]) -> int | None:
        skipped = (k for k in numbers if k not in self._tried)
        return next((k for k in islice(skipped, self._limits.skipped) if self._works(k)), None)

    def _finished(self, k: int | None, likeliest: int) -> Chosen:
        """The full search at the number `k`, which works. If no number was found to work, it insists on one."""
        if k is None:
            return self._insisting(likeliest)
        asked, found = self._asked(k), required(self._tried[k])
        return asked, required(self._solve(asked, found)) if self._ends_early(asked) else found

    def _insisting(self, likeliest: int) -> Chosen:
        """A long search at the number nearest to `likeliest` that is not ruled out. It raises an error if it fails."""
        numbers = range(self._least, self._most + 1)
        still_open = [k for k, outcome in self._tried.items() if outcome.status is Status.UNSOLVED]
        asked = self._asked(min(still_open, key=lambda k: abs(k - likeliest), default=likeliest))
        outcome = self._solve(asked)
        settled = all(k in self._tried for k in numbers) and len(still_open) <= 1
        if outcome.status is Status.INFEASIBLE and not settled and not impossible_for_all(self._problem, self._most):
            cause = (
                "No number of clusters was found to work, and not all were ruled out. "
                f"For {asked.request.n_clusters:,} clusters: {outcome.cause}"
            )
            outcome = Outcome(Status.UNSOLVED, None, cause)
        return asked, required(outcome)

    def _possible(self) -> bool:
        return self._least <= self._most and not impossible_for_all(self._problem, self._most)

    def fewest(self) -> Chosen:
        problem, settings, least = self._problem, self._budget.settings, self._least
        if not self._possible():
            return self._insisting(least)
        first = least
        if problem.links.radius < np.inf and problem.request.leave_out is None:
            items = items_of(absolute(problem).changed(n_clusters=max(least, 2)))
            covered = cover(
                items,
                problem.space.fixed,
                least,
                settings.effort,
                settings.seed,
                self._run,
                self._parameters.local_search.starts.cover,
            )
            first = max(min(len(covered), self._most), least)
        k = self._nearest_working(first, self._most)
        # The cover tried only some of the places where free centres may lie, so fewer centres may still do.
        while k is not None and not problem.space.finite and least < k <= first and not self._run.expired():
            if not self._works(k - 1):
                break
            k -= 1
        return self._finished(k, first)

    def most(self) -> Chosen:
        k = self._nearest_working(self._most, self._least) if self._possible() else None
        return self._finished(k, self._least)

    def cheapest(self) -> Chosen:
        """Under a least size, more clusters are as a rule cheaper. A search that may close some finds how many."""
        if self._can_close and self._possible():
            asked = self._asked(self._most, allow_empty=True)
            outcome = self._solve(asked, insist=False)
            if outcome.status is Status.SOLVED:
                return self._without_unused(asked, required(outcome))
        return self.most()

    @property
    def _can_close(self) -> bool:
        """Whether no bound depends on the number of clusters, and no cluster must keep its own number."""
        problem = self._problem
        pinned = any(links.pins is not None for _, links in (*problem.related, *problem.soft_related))
        return (
            absolute(problem).request.constraints == problem.request.constraints
            and not pinned
            and not len(problem.space.fixed)
        )

    def cheapest_with_openings(self) -> Chosen:
        if not self._possible():
            return self._insisting(self._least)
        if self._can_close and self._most <= self._limits.closable_sites:
            asked = self._asked(self._most, allow_empty=True)
            return self._without_unused(asked, required(self._solve(asked)))
        if (k := self._least_objective()) is None:
            return self._insisting(self._most)
        return self._asked(k), required(self._solve(self._asked(k), self._tried[k].solution))

    def _objective(self, k: int) -> tuple[float, ...]:
        if k not in self._tried and not self._run.expired():
            self._run.say(f"trying {k:,} clusters")
            effort = max(self._limits.trial_effort * self._budget.settings.effort, self._limits.least_trial_effort)
            with self._run.within(self._limits.trial_time_share):
                self._tried[k] = self._solve(self._asked(k), insist=False, effort=effort)
        found = self._tried[k].solution if k in self._tried else None
        # Of two numbers that do not work, the larger counts as better, since more clusters usually help.
        return tuple(found.score) if found is not None and found.valid else (math.inf, -k)

    def _least_objective(self) -> int | None:
        """The number with the least objective, or None if no number that was tried works.

        Apart from noise, the objective falls and then rises with k. Doubling k brackets the least, and bisection
        finds it.
        """
        low = best = high = self._least
        while high < self._most and self._objective(high) <= self._objective(best):
            low, best, high = best, high, min(2 * high, self._most)
        best = min(best, high, key=self._objective)
        while max(best - low, high - best) > 1:
            k = (low + best) // 2 if best - low > high - best else (best + high + 1) // 2
            if self._objective(k) < self._objective(best):
                low, best, high = (low, k, best) if k < best else (best, k, high)
            else:
                low, high = (k, high) if k < best else (low, k)
        return best if best in self._tried and self._tried[best].status is Status.SOLVED else None

    def _without_unused(self, asked: Problem, found: Solution) -> Chosen:
        """The problem and the solution without the clusters that are empty.

        The solution's bound allowed for more centres, any of which could stay unused, so it still holds.
        """
        run, k = self._run, asked.request.n_clusters
        is_used = asked.count(found.labels, run)[1].any(axis=0)
        used, renumbered = np.flatnonzero(is_used), np.r_[np.cumsum(is_used) - 1, -1].astype(np.int32)
        if not 0 < len(used) < k:
            return (self._asked(k) if len(used) else asked), found
        labels = found.labels
        if isinstance(labels, np.ndarray):
            labels = renumbered[labels]
        else:
            labels = labels.derive(lambda _, own: (renumbered[own], None), run)[0]
        multipliers = None if found.multipliers is None else found.multipliers[:, used]
        problem = self._asked(len(used))
        found = replace(found, labels=labels, centers=found.centers[used], multipliers=multipliers, used=None)
        if problem.worst_groups is not None:
            held = replace(problem, space=problem.space.with_fixed(found.centers))
            return problem, required(self._solve(held, found))
        bound = Phases(self._parameters).item_bound
        return problem, required(bound.run(problem, found, self._budget)) if bound.supports(problem) else found
