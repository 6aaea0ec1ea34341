"""What a search returns, by whichever route it went."""

from dataclasses import dataclass, field
from typing import Any

from equiclust.geometry.base import Centers
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.sampled.finish import Clustering


@dataclass(frozen=True, eq=False)
class Answer:
    """Valid labels for the rows and their centres. Costs are in the engine's units of weight.

    Attributes:
        bound: no valid labels for these centres cost less.
        steps: the steps taken on all rows.
        progress: after each gain, the work done so far and the cost. A unit of work is a row placed or moved.
        multipliers: rules × clusters, the prices of the rules at these centres; None where they are not known.
    """

    labels: Any
    centers: Centers
    cost: float
    bound: float
    steps: int = 1
    progress: list[tuple[float, float]] = field(default_factory=list)
    multipliers: Any = None

    @classmethod
    def of(cls, found: Clustering, solver: Solver) -> "Answer":
        n_rows = len(solver.problem.rows)
        progress = [(float(n_rows * step), cost) for step, cost in enumerate(found.history or [found.cost], 1)]
        multipliers = found.solution.multipliers(solver.rules.n_clusters)
        return cls(found.labels, found.centers, found.cost, found.bound(solver), found.steps, progress, multipliers)

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.cost if self.cost > 0 else 0.0
