"""Fitting rows whose weight may be divided among clusters, as a coreset's may.

The search is the usual one. Only its labels differ: they are sparse rows × clusters matrices of weight.
"""

from equiclust._run import Run
from equiclust.estimators.fitting import Fit
from equiclust.model.problem import Problem
from equiclust.model.result import audited
from equiclust.phases.base import Budget, Settings
from equiclust.phases.presolve.refusal import required
from equiclust.phases.sampled.phase import Engine


def fit_divided(problem: Problem, settings: Settings, run: Run) -> Fit:
    found = required(Engine().run(problem, None, Budget(settings, run)))
    return Fit(found.centers, audited(problem, found, run), found.steps)
