"""`WorstGroup`: the ordinary plan, run again and again on costs in which the worst groups count for more.

A *search* is the whole plan under one set of multipliers. A *round* goes on from a solution for a step or two under the
next multipliers. Rounds even out the groups' costs, and searches find the centres that a small group needs for itself.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime
from equiclust.data.rows import Factors
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.model.solution import SAME_OBJECTIVE, Solution, better
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.exact_items.phase import ExactParameters, can_state
from equiclust.phases.exact_items.program import Limits
from equiclust.phases.exact_items.worst_group import WorstGroupProgram
from equiclust.phases.presolve.items import items_of
from equiclust.phases.sampled.group_costs import ClassCosts
from equiclust.phases.sampled.leaving_out import LeavingOut
from equiclust.phases.sampled.phase import Refine
from equiclust.solve.even_means import even_means, has_even_means
from equiclust.solve.multipliers import REWEIGHING, Ascent, Groups, hardest
from equiclust.solve.traits import Thresholds, Traits

Plan = Callable[[Problem, Budget, Solution | None], Outcome]


@dataclass(frozen=True)
class Rounds(Parameters):
    """How long the groups are reweighed."""

    searches: int = 3  # The most after the first, times the root of the effort.
    search_effort: float = fraction(0.6)  # Each has this part of the effort.
    search_gain: float = fraction(2e-3)  # They end when one gains less than this,
    wide_mixture: float = fraction(0.02)  # unless a mixture of the solutions so far would gain this much.
    engine_rounds: int = 40  # The most after each search. Five groups take about 25 to come within `tolerance`.
    sampled_rounds: int = 24  # The same on a sample, before the first round on all rows. Later ones need fewer.
    steered_rounds: int = 3  # The most rounds on all rows that follow those on a sample.
    steered_tolerance: float = fraction(1e-3)  # They end when the worst mean is this near the average.
    few_rows: int = 5000  # With fewer, single rows show in the means, so some plain rounds follow.
    item_rounds: int = 8  # The same where a round is a local search, which takes far longer.
    few_items: int = 1000  # Fewer rows get more such rounds in proportion,
    most_item_factor: float = 2.5  # up to this many times as many.
    item_effort: float = fraction(0.15)  # Each has this part of the effort.
    patience: int = 8  # Rounds end after this many that gain nothing,
    tolerance: float = fraction(2e-4)  # or when the worst mean is this near the average and the centres are at rest.
    last_rounds: int = 3  # In a fit, the most rounds at the final centres, which give the bound.
    proofs: int = 3  # The most further rounds for the bound alone.
    search_time: float = fraction(0.4)  # A search may take this part of the time that is left.
    last_moment: float = fraction(0.75)  # After this part of a time limit, only the bound is still sought.


class _Trial(NamedTuple):
    """Valid labels.

    Attributes:
        solution: with the true score, and no bound.
        weighed: as the plan gave it under the `multipliers`.
        values: each group's mean cost, plus all prices.
        costs: each class's cost.
    """

    solution: Solution
    weighed: Solution
    multipliers: np.ndarray
    means: np.ndarray
    values: np.ndarray
    costs: np.ndarray

    def beats(self, other: "_Trial") -> bool:
        own, theirs = self.solution, other.solution
        equal = better(own, theirs) is theirs and better(theirs, own) is own
        return self.costs.sum() < other.costs.sum() * (1 - SAME_OBJECTIVE) if equal else better(theirs, own) is own


@dataclass(frozen=True)
class ReweighGroups(Phase):
    """`plan` solves a problem whose aim is the total cost."""

    name = "reweigh the groups"
    plan: Plan
    rounds: Rounds = field(default_factory=Rounds)

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        return _Reweighing(problem, self.plan, self.rounds, budget).outcome(solution)


class _Reweighing:
    def __init__(self, problem: Problem, plan: Plan, rounds: Rounds, budget: Budget) -> None:
        self._problem, self._plan, self._rounds, self._run = problem, plan, rounds, budget.run
        self._budget, self._exact = budget.changed(exact=False), budget.settings.exact
        self._groups, self._plain = Groups(problem), problem.without_worst_group()
        self._traits = traits = Traits(self._plain, budget.settings, Thresholds())
        self._by_engine = traits.engine_suffices or (traits.on_sums and not traits.small_clusters())
        self._by_engine |= traits.engine_leaves_out and not traits.n_related
        self._unit = float(problem.request.census.unit)
        self._trials: list[_Trial] = []
        self._progress: list[tuple[float, float]] = []
        self._best: _Trial
        # Whether the centres are held; the best bound for those; and the gap that its own round left.
        self._held, self._bound, self._own_gap = traits.given_centers, 0.0, 0.0

    def outcome(self, start: Solution | None) -> Outcome:
        groups, run = self._groups, self._run
        if start is not None and start.valid:
            self._record(start, groups.by_size)
        else:
            # The first search weighs all rows alike, so the result is never worse than that of the total cost.
            problem = self._plain if self._plain.plain else self._weighed(groups.factors(groups.by_size))
            with run.within(self._rounds.search_time):
                first = self._plan(problem, self._budget.changed(insist=False), start)
            if first.status is not Status.SOLVED:
                first = self._plan(problem, self._budget, start)
            if first.solution is None or first.status is not Status.SOLVED:
                return first
            self._record(replace(first.solution, multipliers=None, smoothing=0.0), groups.by_size)
        if self._best.solution.objective > 0 and not self._problem.featureless:
            self._improve()
        best = self._best.solution
        return Outcome.of(replace(best, bound=self._bound, steps=len(self._trials), progress=tuple(self._progress)))

    def _improve(self) -> None:
        rounds = self._rounds
        many = rounds.item_rounds * min(max(rounds.few_items / len(self._problem.rows), 1), rounds.most_item_factor)
        count = rounds.engine_rounds if self._by_engine else round(many)
        self._even_out(self._best, count)
        if not self._held:
            self._search_again(count)
            self._held = True
            self._even_out(self._best, rounds.last_rounds if self._by_engine and self._sample is None else 1, stay=True)
        self._prove()
        if self._exact or self._gap > rounds.tolerance:
            with suppress(OutOfTime):
                self._by_program(ExactParameters())

    def _prove(self) -> None:
        """Rounds for the bound alone: with no floor, and then under the hardest multipliers for these centres."""
        rounds, multipliers = self._rounds, self._groups.unfloored(self._best.multipliers)
        values = [self._best.values]
        for _ in range(rounds.proofs):
            if self._gap <= rounds.tolerance + 2 * self._own_gap or self._run.expired():
                return
            if (trial := self._round(self._best, multipliers, strict=True)) is None:
                return
            values.append(trial.values)
            multipliers = hardest(np.array(values))
            if (np.array(values) @ multipliers).min() <= (1 + rounds.tolerance) * self._bound:
                return

    @property
    def _gap(self) -> float:
        return replace(self._best.solution, bound=self._bound).gap

    def _weighed(self, factors: Factors) -> Problem:
        space = self._plain.space.with_fixed(self._best.solution.centers) if self._held and self._trials else None
        return replace(self._plain, space=space or self._plain.space, rows=self._plain.rows.with_factors(factors))

    def _record(self, found: Solution, multipliers: np.ndarray) -> _Trial:
        problem, run, labels, centers = self._problem, self._run, found.labels, found.centers
        verdict = problem.audit(labels, centers, problem.count(labels, run))
        costs = problem.class_costs(centers, labels, run)
        score = problem.scored(verdict, labels, centers, run, class_costs=costs)[0]
        means = self._groups.means(costs, verdict._placed_units.astype(np.float64))
        values = means + (score.objective - means.max())
        trial = _Trial(Solution(centers, labels, score), found, multipliers, means, values, costs)
        if not self._trials or trial.beats(self._best):
            self._best = trial
            self._progress.append((float(len(problem.rows) * (len(self._trials) + 1)), score.objective))
        # Labels can be large, so only the figures are kept.
        self._trials.append(trial._replace(solution=replace(trial.solution, labels=None), weighed=Solution(centers)))
        run.say(f"groups reweighed: the worst mean cost is {means.max():.8g}, the least {means.min():.8g}")
        return trial

    def _round(self, last: _Trial, multipliers: np.ndarray, strict: bool = False) -> _Trial | None:
        """Go on from a solution under other multipliers. At held centres, that may raise the bound."""
        problem, known = self._weighed(self._groups.factors(multipliers, strict)), last.weighed
        budget = self._budget.changed(insist=False, most_steps=1)
        start = Solution(known.centers, None, multipliers=known.multipliers, smoothing=known.smoothing, used=known.used)
        if not self._by_engine:
            effort = self._rounds.item_effort * budget.settings.effort
            start = replace(start, labels=known.labels, score=problem.score(known.labels, known.centers, self._run))
            found = self._plan(problem, self._budget.changed(starts=(known.centers,), effort=effort), start).solution
        elif self._traits.engine_leaves_out:
            found = LeavingOut(search=False).run(problem, start, budget).solution
        else:
            found = (Assign() if self._held else Refine(bounded=False)).run(problem, start, budget).solution
        if found is None or not found.valid:
            return None
        if self._held and (strict or self._groups.cover):
            self._bound, self._own_gap = max((self._bound, self._own_gap), (found.bound * self._unit, found.gap))
        trial = self._record(found, multipliers)
        hopeful = multipliers @ trial.values < self._best.solution.objective
        if hopeful and not self._held and has_even_means(self._problem, found.centers):
            # Whole rows leave the means uneven, and moving the centres evens them out at a far smaller cost.
            centers = even_means(self._problem, self._groups, found, trial.costs, multipliers, self._run)
            self._record(replace(found, centers=centers), multipliers)
        return trial

    def _even_out(self, start: _Trial, count: int, stay: bool = False) -> None:
        """Rounds from a solution. With `stay`, the first keeps its multipliers."""
        if self._sample is not None and not stay:
            start = self._steered(self._sample, start)
            count = 0 if len(self._problem.rows) > self._rounds.few_rows else self._rounds.last_rounds
        rate = REWEIGHING.small_cluster_rate if self._traits.small_clusters() else REWEIGHING.first_rate
        ascent, last, tolerance = Ascent(self._groups, start.multipliers, rate), start, self._rounds.tolerance
        lowest, idle = start.solution.objective, 0
        for number in range(count):
            first = stay and not number
            if idle >= self._rounds.patience or (self._run.expired(self._rounds.last_moment) and not first):
                return
            multipliers = start.multipliers if first else ascent.step(last.means)
            if (trial := self._round(last, multipliers)) is None:
                return
            objective, average = trial.solution.objective, float(multipliers @ trial.values)
            at_rest = self._held or float(multipliers @ last.values) - average <= tolerance * objective
            if at_rest and objective - self._groups.unfloored(multipliers) @ trial.values <= tolerance * objective:
                return
            idle = 0 if objective < (1 - tolerance) * lowest else idle + 1
            lowest, last = min(lowest, objective), trial

    def _steered(self, sample: ClassCosts, start: _Trial) -> _Trial:
        """The last of a few rounds, each under multipliers that even out the groups on the sample.

        The sample's means are corrected by what it missed in the round before, such as the effect of whole rows.
        """
        groups, rounds, last = self._groups, self._rounds, start
        ascent, missed = Ascent(groups, start.multipliers), np.zeros(len(start.means))
        for number in range(rounds.steered_rounds):
            found, multipliers, before = last.weighed, ascent.multipliers, np.inf
            for _ in range(rounds.sampled_rounds // (1 + number)):
                found, costs = sample.follow(found, groups.factors(multipliers := ascent.multipliers))
                means = groups.means(costs, groups.weights)
                average = float(groups.unfloored(multipliers) @ (means + missed))
                moving = max((means + missed).max() - average, abs(before - average))
                if moving <= rounds.tolerance * average or self._run.expired(rounds.last_moment):
                    break
                ascent.step(means + missed)
                before = average
            if (trial := self._round(last._replace(weighed=found), multipliers)) is None:
                break
            last, missed = trial, trial.means - means
            average = groups.unfloored(multipliers) @ trial.values
            if self._best.solution.objective <= (1 + rounds.steered_tolerance) * average:
                break
            if self._run.expired(rounds.last_moment):
                break
        return last

    @cached_property
    def _sample(self) -> ClassCosts | None:
        """One on which the multipliers can be found, where the engine sees all that is asked."""
        if not (self._by_engine and self._traits.on_sums):
            return None
        groups, best = self._groups, self._best.solution
        even = groups.factors(np.full(len(groups.by_size), 1 / len(groups.by_size)))
        solver = Solver(self._weighed(even), self._run, best.centers)
        used = not self._problem.request.closable or self._problem.count(best.labels, self._run)[1].any(axis=0).all()
        suits = used and ClassCosts.suits(solver, self._budget.settings)
        return ClassCosts(solver, self._budget.settings.seed) if suits else None

    def _search_again(self, count: int) -> None:
        """Searches with their rounds: under the best solution's multipliers, and then halfway to the hardest."""
        rounds, settings, run, before = self._rounds, self._budget.settings, self._run, np.inf
        for number in range(0 if settings.starts else max(round(rounds.searches * settings.effort**0.5), 1)):
            if run.expired(rounds.last_moment / 2):
                return
            best = self._best.solution
            values = np.array(
                [each.values for each in self._trials if np.allclose(each.solution.score[:-1], best.score[:-1])]
            )
            other = hardest(values) if number else self._best.multipliers
            gained = best.objective <= (1 - rounds.search_gain) * before
            if not gained and (values @ other).min() > (1 - rounds.wide_mixture) * best.objective:
                return
            multipliers, before = self._groups.floored(self._best.multipliers + other), best.objective
            effort = rounds.search_effort * settings.effort
            budget = self._budget.changed(insist=False, seed=settings.seed + number + 1, effort=effort)
            with run.within(rounds.search_time):
                found = self._plan(self._weighed(self._groups.factors(multipliers)), budget, None).solution
            if found is None or not found.valid:
                return
            trial = self._record(found, multipliers)
            if multipliers @ trial.values < (1 - rounds.search_gain) * before:
                self._even_out(trial, count)

    def _by_program(self, limits: ExactParameters) -> None:
        """Multipliers reach only the labels that are best for some average, and a few rows have others."""
        problem, best = self._weighed(Factors(np.zeros(len(self._groups.shares)), 0.0)), self._best
        size = len(problem.rows) * problem.request.n_clusters
        if size > (limits.enumerated if self._exact else limits.improved) or not Items.fit_in_memory(problem):
            return
        items, centers = items_of(problem), best.solution.centers
        if not can_state(items) or (items.relations.connected and not self._exact) or self._run.expired():
            return
        shares = self._groups.shares[items.rows.classes] * items.row_weights[:, None]
        program = WorstGroupProgram(items, centers, shares, best.solution.objective / self._unit, self._run)
        seconds = self._run.remaining
        nodes = (
            Limits(None, limits.exact_rounds, 0.0, seconds)
            if self._exact
            else Limits(limits.improve_nodes, 1, limits.gap, seconds)
        )
        amounts = np.abs(items.resources.amounts.data)
        for labels, bound in program.solutions(nodes):
            self._record(Solution(centers, items.row_labels(labels)), best.multipliers)
            if amounts.max(initial=1) <= limits.well_scaled * amounts.min(initial=1):
                self._bound = max(self._bound, min(bound * self._unit, self._best.solution.objective))
