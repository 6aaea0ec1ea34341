"""One fit, from a problem to audited labels."""

import math
import warnings
from dataclasses import dataclass, field, replace
from numbers import Real

from equiclust._run import Run
from equiclust.bounds.guaranteed import Proof, papers_factor, prove
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem
from equiclust.model.result import Assignment, audited
from equiclust.model.solution import Score, Solution
from equiclust.phases.base import Settings
from equiclust.phases.local_search.answer import Answer
from equiclust.solve.number import choose_number
from equiclust.solve.routes import best_clustering


@dataclass(frozen=True, eq=False)
class Fit:
    """`guarantee` is a proven approximation factor, or None."""

    centers: Centers
    assignment: Assignment
    steps: int
    guarantee: float | None = None
    progress: list[tuple[float, float]] = field(default_factory=list)


def fit_problem(
    problem: Problem, settings: Settings, algorithm: str, epsilon: float, run: Run, auto: str | None = None
) -> Fit:
    """With `auto`, the number of clusters is chosen too."""
    if algorithm not in ("auto", "guaranteed"):
        raise ValueError(f"algorithm must be 'auto' or 'guaranteed'; got {algorithm!r}.")
    if isinstance(epsilon, bool) or not isinstance(epsilon, Real) or not 0 < float(epsilon) < math.inf:
        raise ValueError(f"epsilon must be a positive number, such as 0.1; got {epsilon!r}.")
    problem, answer = (
        choose_number(problem, settings, run) if auto else (problem, best_clustering(problem, settings, run))
    )
    guarantee = None
    if algorithm == "guaranteed":
        answer, guarantee = _proved(problem, answer, settings, papers_factor(problem.space, float(epsilon)), run)
    assignment, unit = checked(problem, answer, run), float(problem.request.census.unit)
    run.say(f"done: cost {assignment.cost:.8g}, within {assignment.gap:.4%} of the best assignment to these centres")
    return Fit(
        answer.centers, assignment, answer.steps, guarantee, [(work, cost * unit) for work, cost in answer.progress]
    )


def checked(problem: Problem, answer: Answer, run: Run) -> Assignment:
    """What the user gets, once the audit has passed it."""
    solution = Solution(answer.centers, answer.labels, Score(objective=answer.cost), answer.bound, answer.multipliers)
    return audited(problem, solution, run)


def _proved(
    problem: Problem, answer: Answer, settings: Settings, factor: float, run: Run
) -> tuple[Answer, float | None]:
    """The same answer or a better one, and the factor that was proved for it."""
    found = answer.solution
    proof = prove(problem, found, settings, factor, run)
    if proof.factor is None or proof.factor > factor:
        warnings.warn(_shortfall(proof, factor, run), RuntimeWarning, stacklevel=3)
    if proof.found is found:
        return answer, proof.factor
    better = Answer.of(proof.found)
    done = answer.progress[-1][0] if answer.progress else 0.0
    return replace(better, progress=[*answer.progress, (done + len(problem.rows), better.cost)]), proof.factor


def _shortfall(proof: Proof, factor: float, run: Run) -> str:
    proved = "none" if proof.factor is None else f"the factor {math.ceil(proof.factor * 1e4) / 1e4:g}"
    return (
        f"algorithm='guaranteed' was to prove the factor {factor:.10g}, and proved {proved} in {run.elapsed:.1f} s. "
        f"{proof.enumeration} The labels are valid. Raise epsilon or time_limit."
    )
