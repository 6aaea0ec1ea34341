"""`WorstGroup`: the ordinary plan, run again and again on costs in which the worst groups count for more.

A *search* is the whole plan under one set of multipliers. A *round* goes on from a solution for a step or two under the
next multipliers. Rounds even out the groups' costs, and searches find the centres that a small group needs for itself.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from equiclust._run import OutOfTime
from equiclust.data.rows import Factors
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.model.solution import SAME_OBJECTIVE, Solution, better
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.exact_items.phase import can_state
from equiclust.phases.exact_items.program import Limits
from equiclust.phases.exact_items.worst_group import WorstGroupProgram
from equiclust.phases.presolve.items import items_of
from equiclust.phases.sampled.group_costs import ClassCosts
from equiclust.solve.even_means import can_even_means, even_means
from equiclust.solve.multipliers import Ascent, ComparedGroups, hardest
from equiclust.solve.parameters import PlanParameters
from equiclust.solve.phases import Phases
from equiclust.solve.steps import Solve
from equiclust.solve.traits import Traits


class _Trial(NamedTuple):
    """The valid labels that a search or a round found.

    Attributes:
        solution: with the true score, and no bound.
        weighed: the same labels as the plan gave them, scored under the `multipliers`.
        means: each group's mean cost.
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
        """Whether the score is better, or it is equal and the total cost is lower."""
        own, theirs = self.solution, other.solution
        equal = better(own, theirs) is theirs and better(theirs, own) is own
        return self.costs.sum() < other.costs.sum() * (1 - SAME_OBJECTIVE) if equal else better(theirs, own) is own


@dataclass(frozen=True)
class ReweighGroups(Phase):
    """Lowers the worst group's mean cost, by solving problems whose aim is a weighted total cost."""

    name = "reweigh the groups"
    solve: Solve
    parameters: PlanParameters

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        return _Reweighing(problem, self.solve, budget, self.parameters).outcome(solution)


class _Reweighing:
    def __init__(self, problem: Problem, solve: Solve, budget: Budget, parameters: PlanParameters) -> None:
        self._problem, self._solve, self._run = problem, solve, budget.run
        self._parameters, self._phases, self._limits = parameters, Phases(parameters), parameters.worst_group
        self._budget, self._exact = budget.changed(exact=False), budget.settings.exact
        self._groups, self._plain = ComparedGroups(problem, self._limits.multipliers), problem.without_worst_group()
        self._traits = traits = Traits(self._plain, budget.settings, parameters.thresholds)
        self._by_engine = traits.engine_suffices or (traits.on_sums and not traits.small_clusters())
        self._by_engine |= traits.engine_leaves_out and not traits.n_related
        self._unit = float(problem.request.census.unit)
        self._trials: list[_Trial] = []
        self._progress: list[tuple[float, float]] = []
        self._best: _Trial
        self._held = problem.given_centers  # Once the centres are held, rounds change only the labels.
        self._bound = 0.0  # The best bound for the held centres.
        self._own_gap = 0.0  # The gap of the round that gave that bound, which no multipliers can close.

    def outcome(self, start: Solution | None) -> Outcome:
        groups, run = self._groups, self._run
        if start is not None and start.valid:
            self._record(start, groups.by_size)
        else:
            # The first search weighs all rows alike, so the result is never worse than that of the total cost.
            problem = self._plain if self._plain.plain else self._weighed(groups.factors(groups.by_size))
            with run.within(self._limits.search_time):
                first = self._solve(problem, self._budget.changed(insist=False), start)
            if first.status is not Status.SOLVED:
                first = self._solve(problem, self._budget, start)
            if first.solution is None or first.status is not Status.SOLVED:
                return first
            self._record(replace(first.solution, multipliers=None, smoothing=0.0), groups.by_size)
        if self._best.solution.objective > 0 and not self._problem.featureless:
            self._improve()
        best = self._best.solution
        return Outcome.of(replace(best, bound=self._bound, steps=len(self._trials), progress=tuple(self._progress)))

    def _improve(self) -> None:
        limits = self._limits
        many = limits.item_rounds * min(max(limits.few_items / len(self._problem.rows), 1), limits.most_item_factor)
        count = limits.engine_rounds if self._by_engine else round(many)
        self._even_out(self._best, count)
        if not self._held:
            self._search_again(count)
            self._held = True
            self._even_out(
                self._best, limits.final_rounds if self._by_engine and self._sample is None else 1, stay=True
            )
        self._prove()
        if self._exact or self._gap > limits.tolerance:
            with suppress(OutOfTime):
                self._by_program()

    def _prove(self) -> None:
        """Rounds for the bound alone: with no floor, and then under the hardest multipliers for these centres."""
        limits, multipliers = self._limits, self._groups.unfloored(self._best.multipliers)
        values = [self._best.values]
        for _ in range(limits.bound_rounds):
            if self._gap <= limits.tolerance + 2 * self._own_gap or self._run.expired():
                return
            if (trial := self._round(self._best, multipliers, strict=True)) is None:
                return
            values.append(trial.values)
            multipliers = hardest(np.array(values))
            if (np.array(values) @ multipliers).min() <= (1 + limits.tolerance) * self._bound:
                return

    @property
    def _gap(self) -> float:
        return replace(self._best.solution, bound=self._bound).gap

    def _weighed(self, factors: Factors) -> Problem:
        """The problem of the least total cost under some factors, at the best centres if those are held."""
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
            effort = self._limits.item_effort * budget.settings.effort
            start = replace(start, labels=known.labels, score=problem.score(known.labels, known.centers, self._run))
            found = self._solve(problem, self._budget.changed(starts=(known.centers,), effort=effort), start).solution
        elif self._traits.engine_leaves_out:
            found = replace(self._phases.leaving_out, search=False).run(problem, start, budget).solution
        else:
            phase = self._phases.assign if self._held else replace(self._phases.refine, bounded=False)
            found = phase.run(problem, start, budget).solution
        if found is None or not found.valid:
            return None
        if self._held and (strict or self._groups.hold_every_row):
            self._bound, self._own_gap = max((self._bound, self._own_gap), (found.bound * self._unit, found.gap))
        trial = self._record(found, multipliers)
        hopeful = multipliers @ trial.values < self._best.solution.objective
        if hopeful and not self._held and can_even_means(self._problem, self._groups, found.centers):
            # Whole rows leave the means uneven, and moving the centres evens them out at a far smaller cost.
            centers = even_means(self._problem, self._groups, found, trial.costs, multipliers, self._run)
            self._record(replace(found, centers=centers), multipliers)
        return trial

    def _even_out(self, start: _Trial, count: int, stay: bool = False) -> None:
        """Up to `count` rounds from a trial. With `stay`, the first round keeps that trial's multipliers."""
        if self._sample is not None and not stay:
            start = self._even_out_on_sample(self._sample, start)
            count = 0 if len(self._problem.rows) > self._limits.few_rows else self._limits.final_rounds
        rates = self._limits.multipliers
        rate = rates.small_cluster_rate if self._traits.small_clusters() else rates.first_rate
        ascent, last, tolerance = Ascent(self._groups, start.multipliers, rate), start, self._limits.tolerance
        lowest, idle = start.solution.objective, 0
        for number in range(count):
            first = stay and not number
            if idle >= self._limits.patience or (self._run.expired(self._limits.last_round) and not first):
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

    def _even_out_on_sample(self, sample: ClassCosts, start: _Trial) -> _Trial:
        """The last of a few rounds, each under multipliers that even out the groups on the sample.

        The sample's means are corrected by what it missed in the round before, such as the effect of whole rows.
        """
        groups, limits, last = self._groups, self._limits, start
        ascent, missed = Ascent(groups, start.multipliers, limits.multipliers.first_rate), np.zeros(len(start.means))
        for number in range(limits.corrections):
            found, multipliers, before = last.weighed, ascent.multipliers, np.inf
            for _ in range(limits.sampled_rounds // (1 + number)):
                found, costs = sample.follow(found, groups.factors(multipliers := ascent.multipliers))
                means = groups.means(costs, groups.weights)
                average = float(groups.unfloored(multipliers) @ (means + missed))
                moving = max((means + missed).max() - average, abs(before - average))
                if moving <= limits.tolerance * average or self._run.expired(limits.last_round):
                    break
                ascent.step(means + missed)
                before = average
            if (trial := self._round(last._replace(weighed=found), multipliers)) is None:
                break
            last, missed = trial, trial.means - means
            average = groups.unfloored(multipliers) @ trial.values
            if self._best.solution.objective <= (1 + limits.correction_tolerance) * average:
                break
            if self._run.expired(limits.last_round):
                break
        return last

    @cached_property
    def _sample(self) -> ClassCosts | None:
        """A sample on which the multipliers can be found, or None if the engine does not see all that is asked."""
        if not (self._by_engine and self._traits.on_sums):
            return None
        groups, best = self._groups, self._best.solution
        even = groups.factors(np.full(len(groups.by_size), 1 / len(groups.by_size)))
        solver = Solver(self._weighed(even), self._run, best.centers, self._parameters.assignment)
        used = not self._problem.request.closable or self._problem.count(best.labels, self._run)[1].any(axis=0).all()
        suits = used and ClassCosts.suits(solver, self._budget.settings, self._limits.sample)
        return ClassCosts(solver, self._budget.settings.seed, self._limits.sample) if suits else None

    def _search_again(self, count: int) -> None:
        """Further searches, each followed by up to `count` rounds.

        The first uses the best solution's multipliers. Later ones go halfway from those to the `hardest`.
        """
        limits, settings, run, before = self._limits, self._budget.settings, self._run, np.inf
        for number in range(0 if settings.starts else max(round(limits.searches * settings.effort**0.5), 1)):
            if run.expired(limits.last_search):
                return
            best = self._best.solution
            peers = [each for each in self._trials if np.allclose(each.solution.score.levels, best.score.levels)]
            values = np.array([each.values for each in peers])
            other = hardest(values) if number else self._best.multipliers
            gained = best.objective <= (1 - limits.search_gain) * before
            if not gained and (values @ other).min() > (1 - limits.mixture_gain) * best.objective:
                return
            multipliers, before = self._groups.floored(self._best.multipliers + other), best.objective
            effort = limits.search_effort * settings.effort
            budget = self._budget.changed(insist=False, seed=settings.seed + number + 1, effort=effort)
            with run.within(limits.search_time):
                found = self._solve(self._weighed(self._groups.factors(multipliers)), budget, None).solution
            if found is None or not found.valid:
                return
            trial = self._record(found, multipliers)
            if multipliers @ trial.values < (1 - limits.search_gain) * before:
                self._even_out(trial, count)

    def _by_program(self) -> None:
        """An integer program for a few rows, whose best labels may not be the best under any multipliers."""
        limits = self._parameters.exact
        problem, best = self._weighed(Factors(np.zeros(len(self._groups.in_means)), 0.0)), self._best
        size = len(problem.rows) * problem.request.n_clusters
        if size > (limits.enumerated if self._exact else limits.improved) or not Items.fit_in_memory(problem):
            return
        items, centers = items_of(problem), best.solution.centers
        if not can_state(items) or (items.relations.connected and not self._exact) or self._run.expired():
            return
        in_means = self._groups.in_means[items.rows.classes] * items.row_weights[:, None]
        program = WorstGroupProgram(items, centers, in_means, best.solution.objective / self._unit, self._run)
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
