"""What a phase is: one step from a model and the best solution so far to a status and a solution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, ClassVar, NamedTuple

from equiclust._run import Run
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution


@dataclass(frozen=True, eq=False)
class Settings:
    """What one call asks of the search. The tuned numbers, which are the same for all calls, are `Parameters`.

    Attributes:
        starts: sets of centres to start from. The search then only descends from them.
        n_init: the number of starts, or None to let the search choose it.
        coreset_size: the rows in the search's summary, or None to let the search choose them.
        most_steps: the most Lloyd steps in one descent, or None for the search's own limits.
        tolerance: steps on all rows end once one lowers the cost by less than this fraction.
        effort: scales the work of every phase.
        insist: whether to search long where valid labels are hard to find. Otherwise a phase gives up soon.
        exact: whether to go on to the optimum. It applies only where all centres are given.
        any_valid: whether the local search ends at its first valid labels, as while k is being chosen.
        sketch_error: the ε of a sketch of wide rows, or None for no sketch.
    """

    seed: int
    starts: tuple[Centers, ...] = ()
    n_init: int | None = None
    coreset_size: int | None = None
    most_steps: int | None = None
    tolerance: float = 3e-5
    effort: float = 1.0
    insist: bool = True
    exact: bool = False
    any_valid: bool = False
    sketch_error: float | None = None

    @property
    def tolerance_factor(self) -> float:
        """What tolerances are multiplied by when the effort is below 1.

        The gains of successive steps fall quickly, so a tolerance in proportion to the effort would save few steps.
        """
        return min(self.effort, 1.0) ** -1.5


class Budget(NamedTuple):
    """The work that a phase may do, and the threads and the clock that it does it with."""

    settings: Settings
    run: Run

    def changed(self, **settings: Any) -> "Budget":
        return Budget(replace(self.settings, **settings), self.run)


class Status(Enum):
    SOLVED = "found valid labels"
    UNSOLVED = "found no valid labels, and ruled none out"
    INFEASIBLE = "proved that there are no valid labels"


class Outcome(NamedTuple):
    """How a phase ended. An unsolved one may still leave centres or labels for the next phase to start from.

    Attributes:
        cause: for users, why there are no valid labels or why none were found.
    """

    status: Status
    solution: Solution | None = None
    cause: str = ""

    @classmethod
    def of(cls, solution: Solution | None) -> "Outcome":
        return cls(Status.SOLVED if solution is not None and solution.valid else Status.UNSOLVED, solution)


class Phase(ABC):
    """One method that the plan can run. Its `name` appears in the printed plan and in progress messages."""

    name: ClassVar[str]

    def supports(self, problem: Problem) -> bool:
        """Whether the phase can work on this problem at all. The plan says whether it should."""
        return True

    @abstractmethod
    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        """Work from the best solution so far, which may be invalid or missing."""
