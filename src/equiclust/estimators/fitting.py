"""One fit, from a problem to audited labels."""

from dataclasses import dataclass

from equiclust._run import Run
from equiclust.assignment.problem import Problem
from equiclust.assignment.result import Assignment, audited
from equiclust.assignment.solver import Solver
from equiclust.search.pipeline import cluster
from equiclust.search.plan import Settings
from equiclust.spaces.base import Centers


@dataclass(frozen=True, eq=False)
class Fit:
    """`guarantee` is a proven approximation factor, or None."""

    centers: Centers
    assignment: Assignment
    steps: int
    guarantee: float | None = None


def fit_problem(problem: Problem, settings: Settings, algorithm: str, epsilon: float, run: Run) -> Fit:
    if algorithm != "auto":
        raise ValueError(f"algorithm must be 'auto'; got {algorithm!r}.")
    solver = Solver(problem, run)
    found = cluster(solver, settings)
    assignment = audited(problem, found.labels, found.cost, found.bound(solver), run)
    run.say(f"done: cost {assignment.cost:.8g}, within {assignment.gap:.4%} of the best assignment to these centres")
    return Fit(found.centers, assignment, found.steps)
