"""The best clustering known while a proof goes on."""

import numpy as np

from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.presolve.refusal import required
from equiclust.phases.sampled.finish import finish


class Incumbent:
    """Keeps the cheapest clustering that it is offered."""

    def __init__(self, solver: Solver, best: Solution | None = None) -> None:
        self.solver, self.best = solver, best

    @property
    def cost(self) -> float:
        return np.inf if self.best is None else self.best.objective

    def offer(self, solution: Solution) -> None:
        if solution.objective < self.cost * (1 - 1e-9):
            self.best = self.polished(solution)

    def polished(self, solution: Solution) -> Solution:
        return required(finish(self.solver, solution, 1e-5, 30))
