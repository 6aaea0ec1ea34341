"""A step of the plan is a phase and the condition under which it runs. This runs a list of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from equiclust.model.problem import Problem
from equiclust.model.solution import Solution, better
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.solve.traits import Traits

# The plan under its parameters, for the phases that use it to solve simpler problems.
Solve = Callable[[Problem, Budget, Solution | None], Outcome]


@dataclass
class PlanState:
    """How far the steps have got.

    Attributes:
        best: the best solution so far.
        first: the first solution that had labels.
        rescued: whether a step that `rescues` found the first valid labels.
    """

    traits: Traits
    best: Solution | None
    first: Solution | None = None
    rescued: bool = False

    @property
    def solved(self) -> bool:
        return self.best is not None and self.best.valid


class Condition(NamedTuple):
    """A test of whether a step should run, and the words for it in the printed plan."""

    words: str
    holds: Callable[[PlanState], bool]

    def __and__(self, other: "Condition") -> "Condition":
        words = " and ".join(f"({each.words})" if " or " in each.words else each.words for each in (self, other))
        return Condition(words, lambda so_far: self.holds(so_far) and other.holds(so_far))

    def __or__(self, other: "Condition") -> "Condition":
        return Condition(f"{self.words} or {other.words}", lambda so_far: self.holds(so_far) or other.holds(so_far))


@dataclass(frozen=True)
class Step:
    """One phase in a line of the plan.

    Attributes:
        settings: the fields of `Settings` that differ from the caller's in this step.
        final: whether valid labels from it end the plan.
        rescues: whether it looks for valid labels without regard to their cost, so that a search should follow.
    """

    phase: Phase
    when: Condition | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    final: bool = False
    rescues: bool = False

    def __str__(self) -> str:
        return self.phase.name + ("" if self.when is None else f" if {self.when.words}")


def run_steps(steps: Sequence[Step], traits: Traits, start: Solution | None, budget: Budget) -> Outcome:
    """Each step starts from the best solution so far, and replaces it only with a better one."""
    so_far, problem, cause = PlanState(traits, start), traits.problem, ""
    for step in steps:
        if not (step.when is None or step.when.holds(so_far)) or not step.phase.supports(problem):
            continue
        budget.run.say(f"phase: {step.phase.name}")
        outcome = step.phase.run(problem, so_far.best, budget.changed(**step.settings))
        if outcome.status is Status.INFEASIBLE and not so_far.solved:
            # A phase that does not insist works out no advice, so it runs again to give the user a full message.
            if budget.settings.insist and step.settings.get("insist") is False:
                outcome = step.phase.run(problem, so_far.best, budget)
            if outcome.status is Status.INFEASIBLE:
                return outcome
        was_solved, so_far.best, cause = so_far.solved, better(so_far.best, outcome.solution), outcome.cause or cause
        so_far.rescued |= step.rescues and so_far.solved and not was_solved
        if so_far.first is None and outcome.solution is not None and outcome.solution.labels is not None:
            so_far.first = outcome.solution
        if step.final and outcome.status is Status.SOLVED:
            break
    return Outcome(Status.SOLVED, so_far.best) if so_far.solved else Outcome(Status.UNSOLVED, so_far.best, cause)
