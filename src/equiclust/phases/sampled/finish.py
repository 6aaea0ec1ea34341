"""From good centres to labels for all rows: assign exactly, move the centres, and repeat while it pays."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.data.rows import Sweep
from equiclust.model.solution import Solution
from equiclust.phases.assignment.penalties import is_better
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Outcome
from equiclust.phases.dual.prices import Prices
from equiclust.phases.presolve.refusal import required


@dataclass(frozen=True)
class LloydSteps(Parameters):
    """The steps on all rows."""

    # Prices for a small ε no longer fit once the centres have moved far. So a step's ε starts at this many times the
    # last step's gain for a unit of weight, if that is more than the last ε.
    warming: float = 4.0
    # An assignment may miss its optimum by this part of the gain that a step must make. Proving more takes passes.
    slack: float = fraction(0.1)
    # Means, sites and one step towards medians take at most this many passes, which are made even if time is up.
    sure_sweeps: int = 2
    # A polish takes this many steps with branch and bound. Later ones seldom gain, and each can take a second.
    thorough_steps: int = 2


def finish(
    solver: Solver,
    start: Solution,
    tolerance: float,
    most_steps: int,
    *,
    warm: Prices | None = None,
    thorough: bool = False,
    insist: bool = True,
    parameters: LloydSteps = LloydSteps(),
) -> Outcome:
    """Assign and recentre until a step gains less than `tolerance` of the objective. Valid labels never get worse.

    The first step is made even if time is up. See `Solver.solve` for the other arguments, and for the bound.
    """
    run, best = solver.run, start
    began = run.elapsed
    for step in range(most_steps):
        outcome = solver.solve(best, warm, thorough=thorough, insist=insist, slack=parameters.slack * tolerance)
        assigned = outcome.solution
        if assigned is None or not assigned.valid or (step and assigned.labels is best.labels):
            return outcome
        moved = _recentred(solver, assigned, parameters.sure_sweeps)
        if assigned.labels is best.labels and not is_better(moved.score, best.score):
            return outcome
        best, gain = _counted_as_step(solver, moved), assigned.objective - moved.objective
        if not step:
            step_seconds = run.elapsed - began
        small_gain = gain <= tolerance * min(best.objective, solver.penalties.value(best.score))
        # With no tolerance, steps go on until the centres stay where they are.
        if (small_gain and (tolerance > 0 or moved is assigned)) or run.remaining <= step_seconds:
            break
        if warm := solver.prices_of(best):
            warm = warm.at(max(warm.smoothing, parameters.warming * gain / solver.rules.total))
    return Outcome.of(best)


def polished(solver: Solver, found: Solution, most_steps: int, parameters: LloydSteps) -> Solution:
    """Where the gap is wide, a few steps with branch and bound, and then plain ones until nothing changes."""
    found = solver.bounded(found)
    if found.gap <= solver.parameters.good_gap or solver.run.expired():
        return found
    last_step = found.steps + most_steps
    thorough_steps = min(parameters.thorough_steps, most_steps)
    found = required(finish(solver, found, 0.0, thorough_steps, thorough=True, parameters=parameters))
    # Only centres that the last step left in place still have a bound.
    if found.bound or solver.run.expired():
        return found
    return required(finish(solver, found, 0.0, last_step - found.steps, parameters=parameters))


def _timed(sweep: Sweep, run: Run, sure_sweeps: int) -> Sweep:
    """The same sweep, except that after `sure_sweeps` passes it raises `OutOfTime` if the run is overdue."""
    count = itertools.count()

    def timed(function: Callable[..., Any]) -> Iterator[Any]:
        if next(count) >= sure_sweeps:
            run.check()
        return sweep(function)

    return timed


def _recentred(solver: Solver, solution: Solution, sure_sweeps: int) -> Solution:
    """The same labels at their best centres. It is the very same solution if no centre moves."""
    problem, labels = solver.problem, solution.labels
    sweep = _timed(problem.rows.sweep(labels, solver.run), solver.run, sure_sweeps)
    moved = problem.space.recenter(sweep, solution.centers)
    if np.array_equal(moved, solution.centers):
        return solution
    return replace(solution, centers=moved, score=solver.score(labels, moved), bound=0.0)


def _counted_as_step(solver: Solver, solution: Solution) -> Solution:
    steps, unit = solution.steps + 1, float(solver.problem.request.census.unit)
    work = (solution.progress[-1][0] if solution.progress else 0.0) + len(solver.problem.rows)
    solver.run.say(f"all rows, step {steps}: cost {solution.objective * unit:.8g}")
    return replace(solution, steps=steps, progress=(*solution.progress, (work, solution.objective)))
