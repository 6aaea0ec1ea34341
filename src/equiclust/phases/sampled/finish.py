"""From good centres to labels for all rows: assign exactly, move the centres, and repeat while it pays."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.data.rows import Sweep
from equiclust.geometry.base import Centers
from equiclust.phases.assignment.solver import GaveUp, Solved, Solver
from equiclust.phases.sampled.descent import Candidate

# Centres that have moved far leave sharp prices behind. A step's ε starts at this many times the last one's gain for
# a unit of weight, if that is more.
_WARMING = 4.0
# An assignment may miss its optimum by this part of the gain that a step must make. Proving more takes further passes.
_SLACK = 0.1
# Means, sites and one step towards medians take at most so many passes, which are made whatever the time.
_SURE_SWEEPS = 2


@dataclass(frozen=True, eq=False)
class Clustering:
    """Valid labels, the best centres for them, and their cost.

    `solution` is the last assignment solved on the way, and `current` says that it was to these very centres.
    `history` is the cost after each step.
    """

    labels: Any
    centers: Centers
    cost: float
    solution: Solved
    current: bool
    steps: int
    history: tuple[float, ...] = ()

    def bound(self, solver: Solver) -> float:
        """No valid assignment to these centres costs less."""
        return self.solution.bound if self.current else solver.bound(self.centers, self.solution, self.cost)


def finish(
    solver: Solver,
    start: Candidate,
    tolerance: float,
    most_steps: int,
    *,
    among: np.ndarray | None = None,
    insist: bool = True,
    incumbent: Any = None,
) -> Clustering:
    """Step until the cost falls by less than `tolerance` of itself. The first step is made even if time is up."""
    began = solver.run.elapsed
    solution = solver.solve(
        start.centers, start.prices, among=among, insist=insist, incumbent=incumbent, slack=_SLACK * tolerance
    )
    found = _recentred(solver, start.centers, solution, ())
    return resume(solver, found, tolerance, most_steps, False, solver.run.elapsed - began)


def resume(
    solver: Solver, found: Clustering, tolerance: float, most_steps: int, thorough: bool, seconds_a_step: float = 0.0
) -> Clustering:
    """More steps from a clustering; it never gets worse."""
    while found.steps < most_steps and solver.run.remaining > seconds_a_step:
        if found.solution.cost - found.cost <= tolerance * found.cost and (found.current or tolerance > 0):
            break
        last = found.solution
        warm = last.prices.at(max(last.prices.smoothing, _WARMING * (last.cost - found.cost) / solver.rules.total))
        try:
            solution = solver.solve(
                found.centers, warm, among=last.clusters, thorough=thorough, insist=False, slack=_SLACK * tolerance
            )
        except GaveUp:
            break
        if solution.cost >= found.cost * (1 - 1e-12):
            return replace(found, solution=solution, current=True)
        found = _recentred(solver, found.centers, solution, found.history or (found.cost,))
    return found


def _timed(sweep: Sweep, run: Run) -> Sweep:
    """The same sweep, except that it raises `OutOfTime` if it is made again and again in a run that is overdue."""
    count = itertools.count()

    def timed(function: Callable[..., Any]) -> Iterator[Any]:
        if next(count) >= _SURE_SWEEPS:
            run.check()
        return sweep(function)

    return timed


def _recentred(solver: Solver, centers: Centers, solution: Solved, history: tuple[float, ...]) -> Clustering:
    problem, run, labels = solver.problem, solver.run, solution.labels
    moved = problem.space.recenter(_timed(problem.rows.sweep(labels, run), run), centers)
    cost = problem.cost(moved, labels, run)
    steps = len(history) + 1
    run.say(f"all rows, step {steps}: cost {cost * problem.request.census.unit:.8g}")
    return Clustering(labels, moved, cost, solution, np.array_equal(moved, centers), steps, (*history, cost))
