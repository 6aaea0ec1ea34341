"""From a problem to what users get. Every fit and every assignment leaves through here, and through the audit."""

import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

from equiclust._run import Run
from equiclust.bounds.guaranteed import Proof, papers_factor, prove
from equiclust.bounds.parameters import BoundParameters
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem
from equiclust.model.result import Assignment, audited
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Settings
from equiclust.phases.presolve.refusal import required
from equiclust.solve.number import choose_number
from equiclust.solve.parameters import DEFAULTS, PlanParameters
from equiclust.solve.plan import solve
from equiclust.solve.radius import summed


class Finished(NamedTuple):
    """The end of a fit.

    Attributes:
        assignment: the solution's audited result.
        guarantee: the approximation factor that was proved, if one was asked for.
        progress: the solution's progress in the user's units, with at least one entry.
    """

    solution: Solution
    assignment: Assignment
    guarantee: float | None
    progress: list[tuple[float, float]]


def fit_problem(
    problem: Problem,
    budget: Budget,
    algorithm: str = "auto",
    epsilon: float = 1.0,
    number: str | None = None,
    parameters: PlanParameters = DEFAULTS,
) -> Finished:
    """Find centres and labels.

    Args:
        algorithm, epsilon: as an estimator takes them. With the default `epsilon`, no rows are sketched.
        number: "auto" or "most" if the number of clusters is to be chosen.
    """
    if algorithm not in ("auto", "guaranteed"):
        raise ValueError(f"algorithm must be 'auto' or 'guaranteed'; got {algorithm!r}.")
    if isinstance(epsilon, bool) or not isinstance(epsilon, Real) or not 0 < float(epsilon) < math.inf:
        raise ValueError(f"epsilon must be a positive number, such as 0.1; got {epsilon!r}.")
    if problem.space.minimax and algorithm != "auto":
        raise ValueError(
            "algorithm='guaranteed' proves a factor on a sum of distances. With objective='center', leave it out: "
            "assignment_.gap is then a proof for any centres."
        )
    if problem.space.minimax and number is not None:
        counted, start = choose_number(summed(problem), number, budget, parameters)
        problem = replace(counted, space=problem.space)
        score = problem.score(start.labels, start.centers, budget.run)
        found = required(solve(problem, budget, Solution(start.centers, start.labels, score), parameters))
    elif number is None:
        sketching = budget.changed(sketch_error=float(epsilon) if algorithm == "auto" else None)
        found = required(solve(problem, sketching, None, parameters))
    else:
        problem, found = choose_number(problem, number, budget, parameters)
    guarantee = None
    if algorithm == "guaranteed":
        factor = papers_factor(problem.space, float(epsilon))
        found, guarantee = _proved(problem, found, budget, factor, number == "auto", parameters.proof)
    assignment = audited(problem, found, budget.run)
    budget.run.say(f"done: {_verdict(problem, assignment)}")
    progress = [(work, objective * problem.objective_unit) for work, objective in found.progress]
    progress = progress or [(float(len(problem.rows) * found.steps), assignment.objective)]
    return Finished(found, assignment, guarantee, progress)


def _verdict(problem: Problem, assignment: Assignment) -> str:
    if problem.space.minimax:
        return f"radius {assignment.objective:.8g}, within {assignment.gap:.4%} of the least for any centres"
    if problem.space.alike:
        return f"{assignment.cost:.8g} between the clusters"
    return f"cost {assignment.cost:.8g}, within {assignment.gap:.4%} of the best assignment to these centres"


def assign_problem(
    problem: Problem, centers: Centers, run: Run, *, exact: bool = False, parameters: PlanParameters = DEFAULTS
) -> Assignment:
    """Labels for given centres. Divided rows come back with a sparse matrix of flows."""
    held = replace(problem, space=problem.space.with_fixed(centers))
    found = required(solve(held, Budget(Settings(seed=0, exact=exact), run), None, parameters))
    return audited(problem, found, run)


def _proved(
    problem: Problem, found: Solution, budget: Budget, factor: float, any_number: bool, parameters: BoundParameters
) -> tuple[Solution, float | None]:
    """The same solution or a better one, and the factor that was proved for it."""
    proof = prove(problem, found, budget.settings, factor, budget.run, any_number, parameters)
    if proof.factor is None or proof.factor > factor:
        warnings.warn(_shortfall(proof, factor, budget.run), RuntimeWarning, stacklevel=3)
    if proof.found is found:
        return found, proof.factor
    improved = replace(proof.found, progress=((float(len(problem.rows)), proof.found.objective),))
    return replace(improved.after(found), multipliers=improved.multipliers), proof.factor


def _shortfall(proof: Proof, factor: float, run: Run) -> str:
    proved = "none" if proof.factor is None else f"the factor {math.ceil(proof.factor * 1e4) / 1e4:g}"
    return (
        f"algorithm='guaranteed' was to prove the factor {factor:.10g}, and proved {proved} in {run.elapsed:.1f} s. "
        f"{proof.enumeration} The labels are valid. Raise epsilon or time_limit."
    )
