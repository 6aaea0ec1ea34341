"""What every phase takes and returns: centres, labels, a score and a bound."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from equiclust.geometry.base import Centers

# Objectives that agree to this fraction are taken to be equal, since they usually come from the same clustering.
SAME_OBJECTIVE = 1e-9
# Breaches that differ by less than this part of a row differ only by rounding.
_SAME_BREACH = 1e-6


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

    @property
    def valid(self) -> bool:
        return not self.broken

    @property
    def levels(self) -> tuple[float, ...]:
        """The levels that come before the objective."""
        return self[:-1]


@dataclass(frozen=True, eq=False)
class Solution:
    """What one phase hands to the next: centres, and usually a label for each row.

    The labels may break hard rules, which the next phase then mends. A solution needs no `Items`, so it also serves
    rows in chunks and divided rows. It has only the total score, but carries a bound, prices and a history. Inside a
    phase on items, a `Partition` is used instead.

    Attributes:
        labels: each row's cluster, or -1 for a row that is left out. Divided rows have a sparse matrix of flows here.
            None while only the centres are known, and the score is then an estimate.
        bound: no valid labels for these centres have a lower objective, unless they are worse at an earlier level.
        multipliers: rules × clusters, the prices of the rules at these centres, or None where they are not known.
        steps: the steps that were taken on all rows.
        progress: after each gain, the work done so far and the objective. A unit of work is a row placed or moved.
        smoothing: the ε at which the multipliers were found, from which an ascent can go on; or 0.
        used: where clusters may be empty, a mask of those that the next assignment should try first; or None.
        prices: during the search on samples, the `Prices` at which the last ascent stopped, with its trust region.
            They are for that search's own rules, so a phase returns `multipliers` instead.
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
    prices: Any = None

    @property
    def objective(self) -> float:
        return self.score.objective

    @property
    def valid(self) -> bool:
        """Whether there are labels, and they keep every hard rule."""
        return self.labels is not None and self.score.valid

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.objective if self.objective > 0 else 0.0

    def after(self, earlier: "Solution | None") -> "Solution":
        """This solution as the sequel of an earlier one, whose steps, progress and multipliers it takes over."""
        if earlier is None:
            return self
        progress = self.progress
        if earlier.valid and earlier.progress:
            done, same_levels = earlier.progress[-1][0], earlier.score.levels == self.score.levels
            to_beat = earlier.objective * (1 - SAME_OBJECTIVE) if same_levels else math.inf
            progress = (*earlier.progress, *((done + work, found) for work, found in progress if found < to_beat))
        return replace(self, steps=max(earlier.steps, 1), progress=progress, multipliers=earlier.multipliers)


def better(old: Solution | None, new: Solution | None) -> Solution | None:
    """The one of two solutions that is worth keeping.

    Valid labels beat invalid ones, and those beat none. Between two valid solutions the score decides, and then the
    bound. In every other case the newer one wins.
    """
    if old is None or new is None:
        return old or new
    if not (old.valid and new.valid):
        return old if old.valid or (new.labels is None and old.labels is not None) else new
    for before, now in zip(old.score.levels, new.score.levels, strict=True):
        if not math.isclose(before, now, rel_tol=SAME_OBJECTIVE, abs_tol=_SAME_BREACH):
            return new if now < before else old
    if abs(new.objective - old.objective) <= SAME_OBJECTIVE * old.objective:
        return new if new.bound >= old.bound else old
    return new if new.objective < old.objective else old
