"""What every phase takes and returns: centres, labels, a score and a bound."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from equiclust.geometry.base import Centers


class Score(NamedTuple):
    """How good some labels are. Scores compare level by level, and less is better.

    Attributes:
        broken: how many hard rules are broken.
        left_out: the weight that is left out, where as little as possible should be. Otherwise 0.
        breach: the breaches of the soft rules that have no price, in rows.
        objective: the cost with all prices, in the engine's units of weight.
    """

    broken: float = 0
    left_out: float = 0.0
    breach: float = 0.0
    objective: float = math.inf


@dataclass(frozen=True, eq=False)
class Solution:
    """Centres, and as a rule labels for them. The labels may break hard rules, which the next phase then mends.

    Attributes:
        labels: each row's cluster, or -1 for a row that is left out. Divided rows have a sparse matrix of flows here.
            None while only the centres are known, and the score is then an estimate.
        bound: no valid labels for these centres have a lower objective, unless they are worse at an earlier level.
        multipliers: rules × clusters, the prices of the rules at these centres, or None where they are not known.
        steps: the steps that were taken on all rows.
        progress: after each gain, the work done so far and the objective. A unit of work is a row placed or moved.
        smoothing: the ε at which the multipliers were found, from which an ascent can go on; or 0.
        used: where clusters may be empty, a mask of those that the next assignment should try first; or None.
    """

    centers: Centers
    labels: Any = None
    score: Score = Score()  # noqa: RUF009  (a tuple, and so immutable)
    bound: float = 0.0
    multipliers: np.ndarray | None = None
    steps: int = 1
    progress: tuple[tuple[float, float], ...] = ()
    smoothing: float = 0.0
    used: np.ndarray | None = None

    @property
    def objective(self) -> float:
        return self.score.objective

    @property
    def valid(self) -> bool:
        """Whether there are labels, and they keep every hard rule."""
        return self.labels is not None and not self.score.broken

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.objective if self.objective > 0 else 0.0
