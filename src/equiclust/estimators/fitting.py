"""One fit, from a problem to audited labels."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real

from equiclust._run import Run
from equiclust.assignment.result import Assignment, audited
from equiclust.assignment.solver import Solver
from equiclust.bounds.guaranteed import Proof, papers_factor, prove
from equiclust.geometry.base import Centers
from equiclust.problem.problem import Problem
from equiclust.search.pipeline import cluster
from equiclust.search.plan import Settings


@dataclass(frozen=True, eq=False)
class Fit:
    """`guarantee` is a proven approximation factor, or None."""

    centers: Centers
    assignment: Assignment
    steps: int
    guarantee: float | None = None


def fit_problem(problem: Problem, settings: Settings, algorithm: str, epsilon: float, run: Run) -> Fit:
    if algorithm not in ("auto", "guaranteed"):
        raise ValueError(f"algorithm must be 'auto' or 'guaranteed'; got {algorithm!r}.")
    if isinstance(epsilon, bool) or not isinstance(epsilon, Real) or not 0 < float(epsilon) < math.inf:
        raise ValueError(f"epsilon must be a positive number, such as 0.1; got {epsilon!r}.")
    solver = Solver(problem, run)
    found, guarantee = cluster(solver, settings), None
    if algorithm == "guaranteed":
        factor = papers_factor(problem.space, float(epsilon))
        proof = prove(solver, found, settings, factor)
        found, guarantee = proof.found, proof.factor
        if guarantee is None or guarantee > factor:
            warnings.warn(_shortfall(proof, factor, run), RuntimeWarning, stacklevel=2)
    assignment = audited(problem, found.labels, found.cost, found.bound(solver), run)
    run.say(f"done: cost {assignment.cost:.8g}, within {assignment.gap:.4%} of the best assignment to these centres")
    return Fit(found.centers, assignment, found.steps, guarantee)


def _shortfall(proof: Proof, factor: float, run: Run) -> str:
    proved = "none" if proof.factor is None else f"the factor {math.ceil(proof.factor * 1e4) / 1e4:g}"
    return (
        f"algorithm='guaranteed' was to prove the factor {factor:.10g}, and proved {proved} in {run.elapsed:.1f} s. "
        f"{proof.enumeration} The labels are valid. Raise epsilon or time_limit."
    )
