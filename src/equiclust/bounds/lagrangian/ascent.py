"""Dual ascent: finding row prices that make the relaxation's bound high.

The bound is smoothed and raised by L-BFGS over a small pool of centres, which is renewed between rounds, as in column
generation. What the pool shows is only an estimate: a proof comes from the `Domain`, which answers for every centre.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from equiclust.bounds.lagrangian.relaxation import Relaxation, RowPrices
from equiclust.bounds.parameters import TABLE_COSTS


@dataclass(frozen=True, eq=False)
class Start:
    """A good clustering, as the ascent starts from it.

    Attributes:
        own_costs: each row's cost in it, without any opening cost.
        cluster_weights: the weight of each row's cluster.
        opening: the opening cost of each row's cluster.
    """

    own_costs: np.ndarray
    cluster_weights: np.ndarray
    opening: np.ndarray

    def take(self, rows: np.ndarray) -> "Start":
        return Start(self.own_costs[rows], self.cluster_weights[rows], self.opening[rows])

    @property
    def full_costs(self) -> np.ndarray:
        """With each row's part of the opening cost."""
        return self.own_costs + self.opening / self.cluster_weights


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

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, ascent = relaxation, relaxation.parameters.ascent
        self.resize_pool(max(ascent.least_pool, ascent.pool_per_cluster * relaxation.n_clusters))

    def resize_pool(self, size: int) -> None:
        """Let the next pools hold so many centres, as far as that is of use and fits in memory."""
        n_rows, k = len(self.relaxation), self.relaxation.n_clusters
        useful = self.relaxation.parameters.ascent.pool_per_row * n_rows
        self.pool_size = max(min(size, useful, TABLE_COSTS // n_rows), 2 * k)

    def sites(self, centers: np.ndarray) -> np.ndarray | None:
        """The problem's sites at these centres, or None if centres are not its sites."""
        return None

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

    def __init__(self, domain: Domain, start: Start) -> None:
        self.domain, self.relaxation, own_costs = domain, domain.relaxation, start.full_costs
        self._parameters = parameters = self.relaxation.parameters.ascent
        self.cost = float(self.relaxation.weights @ own_costs)
        self._mean = self.cost / self.relaxation.total
        # At the best prices all clusters have about the same reduced cost, so the rows of a light one pay far more.
        premium = self.cost / self.relaxation.n_clusters / start.cluster_weights
        self._scale = own_costs + premium
        self._preconditioner = self._scale / self.relaxation.weights
        self._rng = np.random.default_rng(0)
        self._history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=parameters.memory)
        self.epsilon, self._values = parameters.first_epsilon, own_costs + parameters.first_premium * premium
        self.pool = domain.renew(None, self.prices, self._rng)
        self._peak, self._idle, self.estimate = -np.inf, 0, 0.0

    @property
    def prices(self) -> RowPrices:
        return RowPrices(self._values, 2 * self.epsilon * self._mean)

    @property
    def converged(self) -> bool:
        return self.epsilon < self._parameters.last_epsilon

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Over the pool: the smoothed bound, its gradient, and the plain bound."""
        relaxation, pool, distinct = self.relaxation, self.pool, self.domain.distinct
        prices = RowPrices(values, self.prices.smoothing)
        smoothing = self._parameters.center_smoothing * self.epsilon * self.cost / relaxation.n_clusters
        keep = max(int(relaxation.counts.max()), 1) if distinct else 1
        window = self._parameters.negligible * smoothing

        def of_block(block: slice) -> np.ndarray:
            multipliers, sites = pool.multipliers[:, block], self.domain.sites(pool.centers[block])
            return relaxation.reduced_costs(pool.costs[block], prices, multipliers, np.inf, keep, window, sites=sites)

        blocks = relaxation.blocks(len(pool.costs), TABLE_COSTS // self._parameters.tasks + len(values))
        proven, smoothed = np.concatenate(list(relaxation.run.map(of_block, blocks)), axis=2)
        bound, uncovered = relaxation.smoothed_base(prices, smoothing)
        for reduced, count, multipliers in zip(smoothed, relaxation.counts, pool.multipliers, strict=True):
            lowest, opened = relaxation.open_softly(reduced, count, smoothing, distinct)
            used = np.flatnonzero(opened > np.exp(-self._parameters.negligible))
            bound += lowest
            uncovered -= relaxation.members(pool.costs, prices, multipliers, used, opened[used])[0]
        return bound, relaxation.weights * uncovered, relaxation.bound(prices, proven, distinct)

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion of L-BFGS."""
        if not self._history:
            return self._parameters.first_step * self.epsilon * self._preconditioner * gradient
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
        for _ in range(self._parameters.backtracks):
            if self.relaxation.run.expired():
                break
            raised, gradient, _ = self._evaluate(self._values + step)
            if raised > bound:
                return step, raised, gradient
            step = step / 4
        return None

    def _take_steps(self, may_rise: bool) -> None:
        bound, gradient, _ = self._evaluate(self._values)
        trusted = (self._parameters.least_trust + self.epsilon) * self._scale
        low, high = self._values - trusted, self._values + trusted if may_rise else self._values
        for _ in range(self._parameters.steps):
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
        """Go back to more smoothing, with a larger pool that starts from the centres that the last proof found."""
        self.domain.resize_pool(2 * self.domain.pool_size)
        self.epsilon, self._peak, self._idle = min(4 * self.epsilon, self._parameters.first_epsilon), -np.inf, 0
        self.pool = self.domain.renew(self.pool, self.prices, self._rng)

    def advance(self) -> None:
        """One round: a few steps, a new pool, and less smoothing if the last rounds gained little."""
        self._take_steps(may_rise=True)
        if self.relaxation.run.expired():
            return
        self.pool = self.domain.renew(self.pool, self.prices, self._rng)
        bound, _, self.estimate = self._evaluate(self._values)
        least_gain = self._parameters.least_gain * self.epsilon * self.cost
        self._idle = 0 if bound > self._peak + least_gain else self._idle + 1
        self._peak = max(self._peak, bound)
        if self._idle == self._parameters.patience:
            self.epsilon, self._peak, self._idle = self.epsilon / 2, -np.inf, 0


def _proofs(ascent: RowPriceAscent, wanted: float, secured: bool) -> Iterator[float]:
    """Advance until the ascent converges or its share of the time is spent, and yield the proofs on the way.

    Unless some bound is `secured` already, short proofs make sure of one.
    """
    domain, run, proving = ascent.domain, ascent.relaxation.run, ascent.relaxation.parameters.proving
    due = proving.first_round
    until = run.elapsed + (1.0 if domain.small else proving.ascent_share) * run.remaining
    for rounds in range(1, proving.most_rounds + 1):
        ascent.advance()
        if ascent.converged or run.elapsed >= until:
            return
        hopeful = ascent.estimate > wanted
        if domain.small or (rounds >= due and (hopeful or not secured)):
            effort, due = rounds * (proving.hopeful_effort if hopeful else proving.cautious_effort), 2 * rounds
            proven = domain.prove(ascent.pool, ascent.prices, wanted, effort)
            secured = secured or proven > 0
            yield proven


def ascend(domain: Domain, start: Start, wanted: float) -> Iterator[tuple[float, RowPrices]]:
    """Ever higher proven bounds and their prices, until one reaches `wanted`, they stop rising or time runs out."""
    if not start.full_costs.any():
        return
    ascent, run, best, surprises = RowPriceAscent(domain, start), domain.relaxation.run, 0.0, 0
    proving = domain.relaxation.parameters.proving
    while True:
        before = best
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
        if best >= wanted or run.remaining <= run.elapsed - began:
            return
        gap, misled = ascent.cost - best, proven < ascent.estimate - proving.surprise * ascent.cost
        if ascent.converged or run.remaining == np.inf:
            if gap <= proving.near_enough * ascent.cost:
                return
            if best - before < proving.least_gap_closed * gap:
                surprises += 1
                if not misled or surprises > proving.most_surprises:
                    return
        if ascent.converged or misled:
            ascent.reopen()
