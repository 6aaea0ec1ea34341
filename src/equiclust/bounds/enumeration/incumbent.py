"""The best clustering known while a proof goes on."""

import numpy as np

from equiclust.geometry.base import Centers
from equiclust.phases.assignment.solver import Solved, Solver
from equiclust.phases.sampled.finish import Clustering, resume


class Incumbent:
    """Keeps the cheapest clustering that it is offered."""

    def __init__(self, solver: Solver, best: Clustering | None = None) -> None:
        self.solver, self.best = solver, best

    @property
    def cost(self) -> float:
        return np.inf if self.best is None else self.best.cost

    def offer(self, centers: Centers, solution: Solved) -> None:
        if solution.cost < self.cost * (1 - 1e-9):
            self.best = self.polished(centers, solution)

    def polished(self, centers: Centers, solution: Solved) -> Clustering:
        problem, run, labels = self.solver.problem, self.solver.run, solution.labels
        moved = problem.space.recenter(problem.rows.sweep(labels, run), centers)
        found = Clustering(labels, moved, problem.cost(moved, labels, run), solution, False, 1)
        return resume(self.solver, found, 1e-5, 30, False)
