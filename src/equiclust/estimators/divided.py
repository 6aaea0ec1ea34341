"""Fitting rows whose weight may be divided among clusters, as a coreset's may.

The search is the usual one. Only its labels differ: they are sparse rows × clusters matrices of weight.
"""

from equiclust._run import Run
from equiclust.estimators.fitting import Fit
from equiclust.model.problem import Problem
from equiclust.model.result import audited
from equiclust.model.solution import Score, Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings
from equiclust.phases.sampled.pipeline import cluster


def fit_divided(problem: Problem, settings: Settings, run: Run) -> Fit:
    solver = Solver(problem, run)
    found = cluster(solver, settings)
    solution = Solution(found.centers, found.labels, Score(objective=found.cost), found.bound(solver))
    return Fit(found.centers, audited(problem, solution, run), found.steps)
