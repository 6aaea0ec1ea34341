"""Finding worths that make the relaxation's bound high.

The bound is smoothed and climbed by L-BFGS over a small pool of centres, which is renewed between rounds. What the pool
shows is only an estimate: a proof comes from the `Ground`, which answers for every centre there is.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from equiclust.bounds.relaxation import TABLE_CELLS, Dual, Relaxation

_FIRST_SOFTNESS, _LAST_SOFTNESS = 0.2, 0.002
_STEPS, _MEMORY, _MOST_ROUNDS = 12, 20, 400
# A centre this many heats above the last one opened has no part in the gradient.
_REACH = 9.0


@dataclass(frozen=True, eq=False)
class Pool:
    """Some centres, their costs (centres × rows) and their multipliers (kinds × centres × rules)."""

    centers: np.ndarray
    costs: np.ndarray
    multipliers: np.ndarray


class Ground(ABC):
    """Where centres may lie."""

    # Whether each centre can serve one cluster only.
    distinct: bool
    # Whether `renew` looks at every centre, so that a proof costs no more than a round.
    small: bool = False

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, k = relaxation, relaxation.n_clusters
        self.pool_size = max(min(max(256, 4 * k), TABLE_CELLS // 2 // len(relaxation)), 2 * k)

    @abstractmethod
    def renew(self, pool: Pool | None, dual: Dual, rng: np.random.Generator) -> Pool:
        """The centres of lowest value that a short search finds, lowest first."""

    @abstractmethod
    def prove(self, pool: Pool, dual: Dual, wanted: float, rounds: float) -> float:
        """A bound for all centres; 0 if none can be had.

        It need not exceed `wanted`, and should take about as long as so many rounds of the ascent.
        """

    @staticmethod
    def ranked(values: np.ndarray) -> np.ndarray:
        """Centres in order of their values (kinds × centres): each kind's best in turn."""
        ranks = np.argsort(np.argsort(values, axis=1, kind="stable"), axis=1).min(axis=0)
        return np.argsort(ranks, kind="stable")


class Ascent:
    """Worths that improve round by round, from each row's cost in a good clustering."""

    def __init__(self, ground: Ground, own_costs: np.ndarray) -> None:
        self.ground, self.relaxation = ground, ground.relaxation
        self.cost = float(self.relaxation.weights @ own_costs)
        self._mean = self.cost / self.relaxation.total
        self._scale = own_costs + self._mean
        self._metric = self._scale / self.relaxation.weights
        self._rng = np.random.default_rng(0)
        self._history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MEMORY)
        self.softness, self.worth = _FIRST_SOFTNESS, own_costs + 0.3 * self._mean
        self.pool = ground.renew(None, self.dual, self._rng)
        self._peak, self._idle, self.estimate = -np.inf, 0, 0.0

    @property
    def dual(self) -> Dual:
        return Dual(self.worth, 2 * self.softness * self._mean)

    @property
    def settled(self) -> bool:
        return self.softness < _LAST_SOFTNESS

    def _evaluate(self, worth: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Over the pool: the smoothed bound, its gradient, and the plain bound."""
        relaxation, pool, distinct = self.relaxation, self.pool, self.ground.distinct
        dual, heat = Dual(worth, self.dual.width), 0.1 * self.softness * self.cost / relaxation.n_clusters
        keep = int(relaxation.counts.max()) if distinct else 1

        def of_chunk(part: slice) -> np.ndarray:
            return relaxation.values(pool.costs[part], dual, pool.multipliers[:, part], np.inf, keep, _REACH * heat)

        chunks = relaxation.chunks(len(pool.costs), TABLE_CELLS // 4)
        proven, smooth = np.concatenate(list(relaxation.run.map(of_chunk, chunks)), axis=2)
        value, uncovered = float(relaxation.weights @ worth), np.ones(len(worth))
        for values, count, multipliers in zip(smooth, relaxation.counts, pool.multipliers, strict=True):
            part, opened = relaxation.open_softly(values, count, heat, distinct)
            used = np.flatnonzero(opened > np.exp(-_REACH))
            value += part
            uncovered -= relaxation.members(pool.costs, dual, multipliers, used, opened[used])[0]
        return value, relaxation.weights * uncovered, relaxation.bound(dual, proven, distinct)

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        if not self._history:
            return 0.1 * self.softness * self._metric * gradient
        direction, parts = gradient.copy(), []
        for step, change, product in reversed(self._history):
            parts.append(step @ direction / product)
            direction -= parts[-1] * change
        _, change, product = self._history[-1]
        direction *= self._metric * (product / (change @ (self._metric * change)))
        for (step, change, product), part in zip(self._history, reversed(parts), strict=True):
            direction += (part - change @ direction / product) * step
        return direction

    def climb(self) -> None:
        """One round: a few steps, a new pool, and less smoothing if the last rounds gained little."""
        value, gradient, _ = self._evaluate(self.worth)
        # The pool speaks for the other centres only near the worths that it was chosen for.
        reach = (0.02 + self.softness) * self._scale
        low, high = self.worth - reach, self.worth + reach
        for _ in range(_STEPS):
            step = np.clip(self.worth + self._direction(gradient), low, high) - self.worth
            for _ in range(5):
                if self.relaxation.run.expired():
                    return
                trial, slope, _ = self._evaluate(self.worth + step)
                if trial > value:
                    break
                step *= 0.25
            else:
                self._history.clear()
                break
            change = gradient - slope
            if (product := float(step @ change)) > 1e-12 * self.cost:
                self._history.append((step, change, product))
            self.worth, value, gradient = self.worth + step, trial, slope
        self.pool = self.ground.renew(self.pool, self.dual, self._rng)
        value, _, self.estimate = self._evaluate(self.worth)
        self._idle = 0 if value > self._peak + 0.01 * self.softness * self.cost else self._idle + 1
        self._peak = max(self._peak, value)
        if self._idle == 2:
            self.softness, self._peak, self._idle = self.softness / 2, -np.inf, 0


def ascend(ground: Ground, own_costs: np.ndarray, wanted: float) -> Iterator[tuple[float, Dual]]:
    """Proven bounds and their worths, until one reaches `wanted`, they stop rising or time runs out."""
    ascent, run, best, due = Ascent(ground, own_costs), ground.relaxation.run, 0.0, 4
    # Where a proof is costly, the last one gets most of the time.
    turn = run.elapsed + (1.0 if ground.small else 0.4) * run.remaining
    for rounds in range(1, _MOST_ROUNDS + 1):
        ascent.climb()
        last, hopeful = ascent.settled or rounds == _MOST_ROUNDS or run.elapsed >= turn, ascent.estimate > wanted
        if ground.small or last or (rounds >= due and (hopeful or best <= 0)):
            effort, due = np.inf if last else rounds * (2 if hopeful else 0.25), 2 * rounds
            if (proven := ground.prove(ascent.pool, ascent.dual, wanted, effort)) > best:
                best = proven
                yield best, ascent.dual
        if last or best >= wanted:
            return
