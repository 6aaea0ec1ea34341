"""The best clustering known while a proof goes on."""

import numpy as np

from equiclust.bounds.parameters import Polishing
from equiclust.model.solution import SAME_OBJECTIVE, Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.presolve.refusal import required
from equiclust.phases.sampled.finish import finish


class Incumbent:
    """Keeps the cheapest clustering that it is offered."""

    def __init__(self, solver: Solver, parameters: Polishing, best: Solution | None = None) -> None:
        self.solver, self._parameters, self.best = solver, parameters, best

    @property
    def cost(self) -> float:
        return np.inf if self.best is None else self.best.objective

    def offer(self, solution: Solution) -> None:
        if solution.objective < self.cost * (1 - SAME_OBJECTIVE):
            self.best = self.polished(solution)

    def polished(self, solution: Solution) -> Solution:
        return required(finish(self.solver, solution, self._parameters.tolerance, self._parameters.steps))
