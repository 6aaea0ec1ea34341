"""The phase that labels rows for given centres, and what all of the engine's phases share."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace

from equiclust.constraints.base import Constraint
from equiclust.model.problem import Problem
from equiclust.model.solution import Score, Solution
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.assignment.penalties import is_better
from equiclust.phases.assignment.solver import Solver, packing_trial
from equiclust.phases.base import Budget, Outcome, Phase, Settings
from equiclust.phases.presolve.refusal import required, without_counts


@dataclass(frozen=True)
class EnginePhase(Phase):
    """A phase that prices the rules on sums, hard and soft, and does not see the rules on particular rows.

    Its score and its bound hold under those too. Labels that break one of them come back unsolved, for the next phase
    to mend, and never take the place of better ones.
    """

    assignment: AssignmentParameters = field(default_factory=AssignmentParameters, kw_only=True)

    def supports(self, problem: Problem) -> bool:
        return not problem.featureless and _bounds_hold(problem)

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        settings, run = budget
        trial = packing_trial(problem, self.assignment)
        if failure := without_counts(problem.request, run, trial, settings.insist, self.assignment.presolve):
            return failure._replace(solution=solution)
        solver = Solver(problem, run, None if solution is None else solution.centers, self.assignment)
        outcome = self._solve(solver, solution, settings)
        found = outcome.solution
        if found is None or found.labels is None:
            return outcome
        priced = any(soft.price for soft, _ in problem.request.soft_limits)
        if priced and not run.expired(self.assignment.hard_start.time_share) and self._may_pay_too_much(solver, found):
            found = self._from_hard_start(solver, found, solution, budget)
        if problem.plain and not problem.links and problem.request.census.sites is None:
            return outcome
        found = _under_all_rules(solver, found)
        if solution is None or not solution.valid or found.score <= solution.score:
            return Outcome.of(found)
        start = replace(start_from(solver, solution), multipliers=found.multipliers, smoothing=found.smoothing)
        kept = _under_all_rules(solver, solver.bounded(replace(start, bound=0.0)))
        return Outcome.of(min(replace(kept, bound=max(kept.bound, solution.bound)), found, key=lambda each: each.score))

    def _may_pay_too_much(self, solver: Solver, found: Solution) -> bool:
        return found.gap > self.assignment.hard_start.wide_gap

    def _from_hard_start(self, solver: Solver, found: Solution, start: Solution | None, budget: Budget) -> Solution:
        """The better of `found` and what follows from this phase's answer with the priced rules on sums made hard."""
        problem = solver.problem.on_sums()
        inner: dict[Constraint, Constraint] = {soft: soft.rule for soft, _ in problem.request.soft_limits if soft.price}
        hard = problem.changed(constraints=tuple(inner.get(rule, rule) for rule in problem.request.constraints))
        budget = budget.changed(insist=False, exact=False)
        other = self.run(hard, None if start is None else Solution(start.centers), budget).solution
        if other is None or not other.valid:
            return found
        other = required(self._go_on(solver, replace(other, multipliers=None), budget.settings))
        if not is_better(other.score, found.score):
            return found
        done = found.progress[-1][0] if found.progress else 0.0
        work = done + other.steps * len(problem.rows)
        return replace(other, progress=(*found.progress, (work, other.objective)))

    def _go_on(self, solver: Solver, solution: Solution, settings: Settings) -> Outcome:
        """Improve valid labels."""
        return self._solve(solver, solution, settings)

    @abstractmethod
    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome: ...


def _bounds_hold(problem: Problem) -> bool:
    """Whether the engine's problem is a relaxation of this one."""
    return problem.request.leave_out is None and problem.worst_groups is None


def _under_all_rules(solver: Solver, found: Solution) -> Solution:
    """One of the solver's solutions with its exact score, and with its bound restated for that."""
    score = solver.problem.score(found.labels, found.centers, solver.run)
    # Labels with as much breach in all could have moved that of the relations to the sums.
    loss = solver.penalties.breach_price * max(score.breach - found.score.breach, 0.0)
    return replace(found, score=score, bound=max(found.bound - loss, 0.0) if _bounds_hold(solver.problem) else 0.0)


def start_from(solver: Solver, solution: Solution | None) -> Solution:
    """Another phase's solution as the solver takes it: with its own score for valid labels, and without any others."""
    assert solution is not None, "This phase needs centres."
    if not solution.valid:
        return replace(solution, labels=None, score=Score())
    return replace(solution, score=solver.score(solution.labels, solution.centers))


def proved(solver: Solver, outcome: Outcome) -> Outcome:
    """The outcome with the best bound for its labels, if it has any."""
    found = outcome.solution
    return outcome if found is None or not found.valid else outcome._replace(solution=solver.proved(found))


@dataclass(frozen=True)
class Assign(EnginePhase):
    """The best labels for a solution's centres, with a bound. Valid labels are never replaced by worse ones."""

    name = "assign"

    def supports(self, problem: Problem) -> bool:
        return True

    def _solve(self, solver: Solver, solution: Solution | None, settings: Settings) -> Outcome:
        start = start_from(solver, solution)
        outcome = solver.solve(start, prove=True, thorough=True, exact=settings.exact, insist=settings.insist)
        return proved(solver, outcome)
