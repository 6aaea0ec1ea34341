"""What a search returns, by whichever route it went."""

from dataclasses import dataclass, field
from typing import Any

from equiclust.geometry.base import Centers
from equiclust.model.solution import Score, Solution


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
    def of(cls, found: Solution) -> "Answer":
        progress = list(found.progress)
        return cls(found.labels, found.centers, found.objective, found.bound, found.steps, progress, found.multipliers)

    @property
    def solution(self) -> Solution:
        score, progress = Score(objective=self.cost), tuple(self.progress)
        return Solution(self.centers, self.labels, score, self.bound, self.multipliers, self.steps, progress)

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.cost if self.cost > 0 else 0.0
