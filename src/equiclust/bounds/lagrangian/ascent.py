"""Dual ascent: finding row prices that make the relaxation's bound high.

The bound is smoothed and raised by L-BFGS over a small pool of centres, which is renewed between rounds, as in column
generation. What the pool shows is only an estimate: a proof comes from the `Domain`, which answers for every centre.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from equiclust.bounds.lagrangian.relaxation import TABLE_COSTS, Relaxation, RowPrices


@dataclass(frozen=True)
class AscentTuning:
    """ε is the smoothing, as a part of the mean cost of a row. It is halved whenever the ascent stalls.

    Attributes:
        first_epsilon, last_epsilon: below the last, smoothing costs the bound less than a proof's own slack does.
        first_premium: the first prices are the rows' own costs plus this many mean costs, which pay for the centres.
        center_smoothing: that of the choice among centres, in ε × a cluster's mean cost.
        negligible: a centre so many of those smoothings above the last one opened has no part in the gradient.
        steps, backtracks, memory: L-BFGS steps in a round, tries for each, and the steps that it remembers.
        first_step: the length of a step with nothing to remember, in ε.
        least_trust: in one round a price moves by at most ε + this, times its scale. Further off, the pool misleads.
        least_gain, patience: the ascent has stalled after so many rounds that gain less than this × ε × the cost.
        pool_size, pool_per_row: limits on the centres in a pool, where memory allows and k is small.
    """

    first_epsilon: float = 0.2
    last_epsilon: float = 0.002
    first_premium: float = 0.3
    center_smoothing: float = 0.1
    negligible: float = 9.0
    steps: int = 12
    backtracks: int = 5
    memory: int = 20
    first_step: float = 0.1
    least_trust: float = 0.02
    least_gain: float = 0.01
    patience: int = 2
    most_rounds: int = 400
    pool_size: int = 256
    pool_per_row: int = 8


TUNING = AscentTuning()
# Proofs on the way start at this round, and come each time that the rounds double. One that could reach what is wanted
# may take twice as long as the rounds so far. One that only makes sure of some bound gets a quarter.
_FIRST_PROOF, _HOPEFUL_EFFORT, _CAUTIOUS_EFFORT = 4, 2.0, 0.25
# While time remains, the ascent goes on after a full proof: if it was cut short, or if the proof fell short of the
# estimate by more than this part of the cost.
_FULL_PROOFS, _SURPRISE = 3, 0.003
# A pool is priced in so many tasks, which keeps that many cores busy.
_TASKS = 4


@dataclass(frozen=True, eq=False)
class Pool:
    """Some centres, their costs (centres × rows) and their multipliers (kinds × centres × rules)."""

    centers: np.ndarray
    costs: np.ndarray
    multipliers: np.ndarray


class Domain(ABC):
    """Where centres may lie."""

    # Whether each centre can serve one cluster only.
    distinct: bool
    # Whether `renew` looks at every centre, so that a proof costs no more than a round.
    small: bool = False
    # Where a proof is costly, the ascent gets this part of the time, and the last proof the rest.
    ascent_share: float = 0.5

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, k = relaxation, relaxation.n_clusters
        useful = max(min(TUNING.pool_size, TUNING.pool_per_row * len(relaxation)), 4 * k)
        self.pool_size = max(min(useful, TABLE_COSTS // len(relaxation)), 2 * k)

    @abstractmethod
    def renew(self, pool: Pool | None, prices: RowPrices, rng: np.random.Generator) -> Pool:
        """The centres of lowest reduced cost that a short search finds, lowest first."""

    @abstractmethod
    def prove(self, pool: Pool, prices: RowPrices, wanted: float, rounds: float) -> float:
        """A bound for all centres; 0 if none can be had.

        It need not exceed `wanted`, and should take about as long as so many rounds of the ascent.
        """

    @staticmethod
    def ranked(reduced: np.ndarray) -> np.ndarray:
        """Centres in order of their reduced costs (kinds × centres): each kind's best in turn."""
        ranks = np.argsort(np.argsort(reduced, axis=1, kind="stable"), axis=1).min(axis=0)
        return np.argsort(ranks, kind="stable")


class RowPriceAscent:
    """Prices that improve round by round, from each row's cost in a good clustering.

    Attributes:
        estimate: the bound that the pool alone would give.
    """

    def __init__(self, domain: Domain, own_costs: np.ndarray) -> None:
        self.domain, self.relaxation = domain, domain.relaxation
        self.cost = float(self.relaxation.weights @ own_costs)
        self._mean = self.cost / self.relaxation.total
        self._scale = own_costs + self._mean
        self._preconditioner = self._scale / self.relaxation.weights
        self._rng = np.random.default_rng(0)
        self._history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=TUNING.memory)
        self.epsilon, self._values = TUNING.first_epsilon, own_costs + TUNING.first_premium * self._mean
        self.pool = domain.renew(None, self.prices, self._rng)
        self._peak, self._idle, self.estimate = -np.inf, 0, 0.0

    @property
    def prices(self) -> RowPrices:
        return RowPrices(self._values, 2 * self.epsilon * self._mean)

    @property
    def converged(self) -> bool:
        return self.epsilon < TUNING.last_epsilon

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Over the pool: the smoothed bound, its gradient, and the plain bound."""
        relaxation, pool, distinct = self.relaxation, self.pool, self.domain.distinct
        prices = RowPrices(values, self.prices.smoothing)
        smoothing = TUNING.center_smoothing * self.epsilon * self.cost / relaxation.n_clusters
        keep, reach = int(relaxation.counts.max()) if distinct else 1, TUNING.negligible * smoothing

        def of_block(block: slice) -> np.ndarray:
            return relaxation.reduced_costs(pool.costs[block], prices, pool.multipliers[:, block], np.inf, keep, reach)

        blocks = relaxation.blocks(len(pool.costs), TABLE_COSTS // _TASKS + len(values))
        proven, smoothed = np.concatenate(list(relaxation.run.map(of_block, blocks)), axis=2)
        bound, uncovered = float(relaxation.weights @ values), np.ones(len(values))
        for reduced, count, multipliers in zip(smoothed, relaxation.counts, pool.multipliers, strict=True):
            lowest, opened = relaxation.open_softly(reduced, count, smoothing, distinct)
            used = np.flatnonzero(opened > np.exp(-TUNING.negligible))
            bound += lowest
            uncovered -= relaxation.members(pool.costs, prices, multipliers, used, opened[used])[0]
        return bound, relaxation.weights * uncovered, relaxation.bound(prices, proven, distinct)

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion of L-BFGS."""
        if not self._history:
            return TUNING.first_step * self.epsilon * self._preconditioner * gradient
        direction, amounts = gradient.copy(), []
        for step, change, product in reversed(self._history):
            amounts.append(step @ direction / product)
            direction -= amounts[-1] * change
        _, change, product = self._history[-1]
        direction *= self._preconditioner * (product / (change @ (self._preconditioner * change)))
        for (step, change, product), amount in zip(self._history, reversed(amounts), strict=True):
            direction += (amount - change @ direction / product) * step
        return direction

    def _line_search(self, step: np.ndarray, bound: float) -> tuple[np.ndarray, float, np.ndarray] | None:
        """A step that raises the smoothed bound, with the bound and the gradient there."""
        for _ in range(TUNING.backtracks):
            if self.relaxation.run.expired():
                break
            raised, gradient, _ = self._evaluate(self._values + step)
            if raised > bound:
                return step, raised, gradient
            step = step / 4
        return None

    def _take_steps(self, may_rise: bool) -> None:
        bound, gradient, _ = self._evaluate(self._values)
        trusted = (TUNING.least_trust + self.epsilon) * self._scale
        low, high = self._values - trusted, self._values + trusted if may_rise else self._values
        for _ in range(TUNING.steps):
            free = np.where(gradient > 0, self._values < high, self._values > low)
            target = np.clip(self._values + self._direction(gradient * free), low, high)
            if (found := self._line_search(target - self._values, bound)) is None:
                self._history.clear()
                return
            step, bound, next_gradient = found
            change = gradient - next_gradient
            if (product := float(step @ change)) > 1e-12 * self.cost:
                self._history.append((step, change, product))
            self._values, gradient = self._values + step, next_gradient

    def trim(self) -> None:
        """Before a proof, adapt to the newest pool by lowering prices only. That lowers no centre's reduced cost."""
        self._take_steps(may_rise=False)
        self.estimate = self._evaluate(self._values)[2]

    def reopen(self) -> None:
        """Go back to more smoothing, after a proof has found centres that the pool lacked."""
        self.epsilon, self._peak, self._idle = min(4 * self.epsilon, TUNING.first_epsilon), -np.inf, 0
        self.pool = self.domain.renew(self.pool, self.prices, self._rng)

    def advance(self) -> None:
        """One round: a few steps, a new pool, and less smoothing if the last rounds gained little."""
        self._take_steps(may_rise=True)
        if self.relaxation.run.expired():
            return
        self.pool = self.domain.renew(self.pool, self.prices, self._rng)
        bound, _, self.estimate = self._evaluate(self._values)
        self._idle = 0 if bound > self._peak + TUNING.least_gain * self.epsilon * self.cost else self._idle + 1
        self._peak = max(self._peak, bound)
        if self._idle == TUNING.patience:
            self.epsilon, self._peak, self._idle = self.epsilon / 2, -np.inf, 0


def _proofs(ascent: RowPriceAscent, wanted: float, secured: bool) -> Iterator[float]:
    """Advance until the ascent converges or its share of the time is spent, and yield the proofs on the way.

    Unless some bound is `secured` already, short proofs make sure of one.
    """
    domain, run, due = ascent.domain, ascent.relaxation.run, _FIRST_PROOF
    until = run.elapsed + (1.0 if domain.small else domain.ascent_share) * run.remaining
    for rounds in range(1, TUNING.most_rounds + 1):
        ascent.advance()
        if ascent.converged or run.elapsed >= until:
            return
        hopeful = ascent.estimate > wanted
        if domain.small or (rounds >= due and (hopeful or not secured)):
            effort, due = rounds * (_HOPEFUL_EFFORT if hopeful else _CAUTIOUS_EFFORT), 2 * rounds
            proven = domain.prove(ascent.pool, ascent.prices, wanted, effort)
            secured = secured or proven > 0
            yield proven


def ascend(domain: Domain, own_costs: np.ndarray, wanted: float) -> Iterator[tuple[float, RowPrices]]:
    """Ever higher proven bounds and their prices, until one reaches `wanted`, they stop rising or time runs out."""
    if not own_costs.any():
        return
    ascent, run, best = RowPriceAscent(domain, own_costs), domain.relaxation.run, 0.0
    for _ in range(_FULL_PROOFS):
        for proven in _proofs(ascent, wanted, best > 0):
            if proven > best:
                best = proven
                yield best, ascent.prices
            if best >= wanted:
                return
        if not domain.small:
            ascent.trim()
        began = run.elapsed
        if (proven := domain.prove(ascent.pool, ascent.prices, wanted, np.inf)) > best:
            best = proven
            yield best, ascent.prices
        misled = proven < ascent.estimate - _SURPRISE * ascent.cost
        if best >= wanted or run.remaining <= run.elapsed - began or (ascent.converged and not misled):
            return
        if misled:
            ascent.reopen()
