"""Dual ascent: finding row prices that make the relaxation's bound high.

The bound is smoothed and raised by L-BFGS over a small pool of centres, which is renewed between rounds, as in column
generation. What the pool shows is only an estimate: a proof comes from the `Domain`, which answers for every centre.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.bounds.lagrangian.relaxation import TABLE_COSTS, Relaxation, RowPrices


@dataclass(frozen=True)
class Ascent(Parameters):
    """How the prices are sought. ε is the smoothing, as a part of a row's mean cost, and is halved at each stall."""

    first_epsilon: float = 0.2
    last_epsilon: float = 0.002  # Below this, smoothing costs the bound less than a proof's own slack does.
    first_premium: float = 0.3  # At first, each cluster's rows pay this many mean cluster costs beyond their own.
    center_smoothing: float = 0.1  # The smoothing of the choice among centres, in ε × a cluster's mean cost.
    negligible: float = 9.0  # A centre so many of those smoothings above the last open one is not in the gradient.
    steps: int = 12  # L-BFGS steps in a round. With more, the prices adapt to the pool and not to all centres.
    backtracks: int = 5  # Tries for each step.
    memory: int = 20  # The steps that L-BFGS remembers.
    first_step: float = 0.1  # The length of a step with nothing to remember, in ε.
    least_trust: float = 0.02  # In a round a price moves by at most ε + this, times its scale.
    least_gain: float = 0.01  # A round that gains less than this × ε × the cost is idle.
    patience: int = 2  # So many idle rounds are a stall.
    most_rounds: int = 400  # Between two full proofs.
    least_pool: int = 256  # The centres in a first pool, where memory allows;
    pool_per_cluster: int = 16  # or so many for each cluster, since one that the pool misses costs the bound k times.
    pool_per_row: int = 8  # A few rows have no use for more centres than this.
    tasks: int = 4  # A pool is priced in so many tasks, which keeps that many cores busy.


@dataclass(frozen=True)
class Proving(Parameters):
    """When the prices are proved at every centre, and for how long the ascent goes on."""

    ascent_share: float = fraction(1 / 3)  # Of the time left, where proofs are costly. A proof cut short is far weaker.
    first_round: int = 4  # Proofs on the way start at this round, and come each time that the rounds double.
    hopeful_effort: float = 2.0  # One that could reach what is wanted may take this many times the rounds so far,
    cautious_effort: float = 0.25  # and one that only makes sure of some bound this many times.
    near_enough: float = fraction(0.001)  # No new ascent starts this near to the cost. Proofs have about that slack.
    least_gap_closed: float = fraction(0.05)  # An ascent that closes less of the gap than this is the last,
    surprise: float = fraction(0.003)  # unless the pool misled it by this part of the cost.
    most_surprises: int = 2  # Even then, only so many more follow.


ASCENT, PROVING = Ascent(), Proving()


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
        self.relaxation = relaxation
        self.resize_pool(max(ASCENT.least_pool, ASCENT.pool_per_cluster * relaxation.n_clusters))

    def resize_pool(self, size: int) -> None:
        """Let the next pools hold so many centres, as far as that is of use and fits in memory."""
        n_rows, k = len(self.relaxation), self.relaxation.n_clusters
        self.pool_size = max(min(size, ASCENT.pool_per_row * n_rows, TABLE_COSTS // n_rows), 2 * k)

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
        self.cost = float(self.relaxation.weights @ own_costs)
        self._mean = self.cost / self.relaxation.total
        # At the best prices all clusters have about the same reduced cost, so the rows of a light one pay far more.
        premium = self.cost / self.relaxation.n_clusters / start.cluster_weights
        self._scale = own_costs + premium
        self._preconditioner = self._scale / self.relaxation.weights
        self._rng = np.random.default_rng(0)
        self._history: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=ASCENT.memory)
        self.epsilon, self._values = ASCENT.first_epsilon, own_costs + ASCENT.first_premium * premium
        self.pool = domain.renew(None, self.prices, self._rng)
        self._peak, self._idle, self.estimate = -np.inf, 0, 0.0

    @property
    def prices(self) -> RowPrices:
        return RowPrices(self._values, 2 * self.epsilon * self._mean)

    @property
    def converged(self) -> bool:
        return self.epsilon < ASCENT.last_epsilon

    def _evaluate(self, values: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Over the pool: the smoothed bound, its gradient, and the plain bound."""
        relaxation, pool, distinct = self.relaxation, self.pool, self.domain.distinct
        prices = RowPrices(values, self.prices.smoothing)
        smoothing = ASCENT.center_smoothing * self.epsilon * self.cost / relaxation.n_clusters
        keep, window = max(int(relaxation.counts.max()), 1) if distinct else 1, ASCENT.negligible * smoothing

        def of_block(block: slice) -> np.ndarray:
            multipliers, sites = pool.multipliers[:, block], self.domain.sites(pool.centers[block])
            return relaxation.reduced_costs(pool.costs[block], prices, multipliers, np.inf, keep, window, sites=sites)

        blocks = relaxation.blocks(len(pool.costs), TABLE_COSTS // ASCENT.tasks + len(values))
        proven, smoothed = np.concatenate(list(relaxation.run.map(of_block, blocks)), axis=2)
        bound, uncovered = relaxation.smoothed_base(prices, smoothing)
        for reduced, count, multipliers in zip(smoothed, relaxation.counts, pool.multipliers, strict=True):
            lowest, opened = relaxation.open_softly(reduced, count, smoothing, distinct)
            used = np.flatnonzero(opened > np.exp(-ASCENT.negligible))
            bound += lowest
            uncovered -= relaxation.members(pool.costs, prices, multipliers, used, opened[used])[0]
        return bound, relaxation.weights * uncovered, relaxation.bound(prices, proven, distinct)

    def _direction(self, gradient: np.ndarray) -> np.ndarray:
        """The two-loop recursion of L-BFGS."""
        if not self._history:
            return ASCENT.first_step * self.epsilon * self._preconditioner * gradient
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
        for _ in range(ASCENT.backtracks):
            if self.relaxation.run.expired():
                break
            raised, gradient, _ = self._evaluate(self._values + step)
            if raised > bound:
                return step, raised, gradient
            step = step / 4
        return None

    def _take_steps(self, may_rise: bool) -> None:
        bound, gradient, _ = self._evaluate(self._values)
        trusted = (ASCENT.least_trust + self.epsilon) * self._scale
        low, high = self._values - trusted, self._values + trusted if may_rise else self._values
        for _ in range(ASCENT.steps):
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
        self.epsilon, self._peak, self._idle = min(4 * self.epsilon, ASCENT.first_epsilon), -np.inf, 0
        self.pool = self.domain.renew(self.pool, self.prices, self._rng)

    def advance(self) -> None:
        """One round: a few steps, a new pool, and less smoothing if the last rounds gained little."""
        self._take_steps(may_rise=True)
        if self.relaxation.run.expired():
            return
        self.pool = self.domain.renew(self.pool, self.prices, self._rng)
        bound, _, self.estimate = self._evaluate(self._values)
        self._idle = 0 if bound > self._peak + ASCENT.least_gain * self.epsilon * self.cost else self._idle + 1
        self._peak = max(self._peak, bound)
        if self._idle == ASCENT.patience:
            self.epsilon, self._peak, self._idle = self.epsilon / 2, -np.inf, 0


def _proofs(ascent: RowPriceAscent, wanted: float, secured: bool) -> Iterator[float]:
    """Advance until the ascent converges or its share of the time is spent, and yield the proofs on the way.

    Unless some bound is `secured` already, short proofs make sure of one.
    """
    domain, run, due = ascent.domain, ascent.relaxation.run, PROVING.first_round
    until = run.elapsed + (1.0 if domain.small else PROVING.ascent_share) * run.remaining
    for rounds in range(1, ASCENT.most_rounds + 1):
        ascent.advance()
        if ascent.converged or run.elapsed >= until:
            return
        hopeful = ascent.estimate > wanted
        if domain.small or (rounds >= due and (hopeful or not secured)):
            effort, due = rounds * (PROVING.hopeful_effort if hopeful else PROVING.cautious_effort), 2 * rounds
            proven = domain.prove(ascent.pool, ascent.prices, wanted, effort)
            secured = secured or proven > 0
            yield proven


def ascend(domain: Domain, start: Start, wanted: float) -> Iterator[tuple[float, RowPrices]]:
    """Ever higher proven bounds and their prices, until one reaches `wanted`, they stop rising or time runs out."""
    if not start.full_costs.any():
        return
    ascent, run, best, surprises = RowPriceAscent(domain, start), domain.relaxation.run, 0.0, 0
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
        gap, misled = ascent.cost - best, proven < ascent.estimate - PROVING.surprise * ascent.cost
        if ascent.converged or run.remaining == np.inf:
            if gap <= PROVING.near_enough * ascent.cost:
                return
            if best - before < PROVING.least_gap_closed * gap:
                surprises += 1
                if not misled or surprises > PROVING.most_surprises:
                    return
        if ascent.converged or misled:
            ascent.reopen()
