"""Prices that make rows, each choosing its cheapest centre, satisfy the rules between them.

Each rule gets a multiplier λ ≥ 0, and each class pays π = Aᵀλ at each centre. Σ min(cost + price) − bᵀλ is a lower
bound for any λ. Softening the minimum with a temperature makes that bound smooth, and Newton steps find its top.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from equiclust.assignment.dual import softmin
from equiclust.assignment.dual.ascent import AHEAD, CONVERGED, HERE, PROMISE, RADII, STATE_SIZE, VALUE, climb
from equiclust.constraints.rules import Rules

NO_SHARES = np.empty((0, 0), np.float32)


class SoftSums:
    """What a soft pass adds up: see `softmin.add_soft_sums`."""

    __slots__ = ("counts", "hessian", "sums")

    def __init__(self, n_classes: int, n_clusters: int) -> None:
        self.counts = np.zeros((n_classes, n_clusters))
        self.hessian = np.zeros((n_classes, n_clusters, n_clusters))
        self.sums = np.zeros(softmin.N_SUMS)

    def __add__(self, other: "SoftSums") -> "SoftSums":
        self.counts += other.counts
        self.hessian += other.hessian
        self.sums += other.sums
        return self


# From prices and a temperature to the sums over all rows.
Evaluate = Callable[[np.ndarray, float], SoftSums]


@dataclass(slots=True)
class DenseCosts:
    """An `Evaluate` over costs that are all at hand. See `softmin.add_soft_sums` for the fields."""

    costs: np.ndarray
    unit: float
    weights: np.ndarray
    starts: np.ndarray
    shares: np.ndarray

    def __call__(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        tally = SoftSums(*prices.shape)
        sums = (tally.counts, tally.hessian, tally.sums)
        softmin.add_soft_sums(self.costs, self.unit, self.weights, self.starts, prices, smoothing, self.shares, *sums)
        return tally


_NOTHING_HELD = DenseCosts(NO_SHARES, 1.0, np.empty(0, np.float32), np.empty(0, np.int64), NO_SHARES)


@dataclass(frozen=True, slots=True)
class Prices:
    """Multipliers (rules × centres), the prices (classes × centres) and bᵀλ that follow, and how they were found.

    `temperature` is 0 before any were. `radii` say how far a Newton step may move each multiplier's prices.
    """

    multipliers: np.ndarray
    by_class: np.ndarray
    offset: float
    smoothing: float = 0.0
    radii: np.ndarray | None = None

    @classmethod
    def of(cls, rules: Rules, multipliers: np.ndarray | None = None, smoothing: float = 0.0) -> "Prices":
        finite = np.isfinite(rules.bounds)
        multipliers = np.ascontiguousarray(np.where(finite, 0.0 if multipliers is None else multipliers, 0.0))
        by_class = np.ascontiguousarray(rules.prices(multipliers))
        return cls(multipliers, by_class, rules.offset(multipliers), smoothing)

    def at(self, smoothing: float) -> "Prices":
        return replace(self, smoothing=smoothing, radii=None)


@dataclass(frozen=True, slots=True)
class Relaxed:
    """The outcome of `settle`.

    Attributes:
        tally: the sums at the last prices that were tried and kept.
        prices: those prices.
        ahead: one Newton step on from them, if that can be trusted.
        soft: the estimated top of the smoothed bound.
        hard: the estimated cost of the best fractional assignment.
        promise: what one more step was predicted to gain.
        converged: whether the estimates can be trusted.
    """

    sums: SoftSums
    prices: Prices
    ahead: Prices
    soft: float
    hard: float
    promise: float
    converged: bool


def typical_margin(tally: SoftSums, weight: float) -> float:
    """The scale of the choices that rows face, to which temperatures are set.

    It is the mean cost, unless centres are much nearer to each other than to their rows, as in many dimensions; or
    unless a few clusters bear most of the cost, as with a long tail, whose temperature would blur all the others.
    """
    cost, margin = float(tally.sums[softmin.COST]) / weight, float(tally.sums[softmin.MARGIN]) / weight
    scale = (min(cost, max(margin, 1e-2 * cost)) if cost > 1e-9 * margin else margin) or 1.0
    usual = (float(tally.sums[softmin.ROOTS]) / weight) ** (1 / softmin.ROOT)
    return min(scale, max(4 * usual, 1e-4 * scale))


def settle(
    evaluate: Evaluate,
    rules: Rules,
    prices: Prices,
    steps: int,
    *,
    gain: float = np.inf,
    skew: float = 0.05,
    stray: float = np.inf,
    lost: float = np.inf,
    after: tuple[Relaxed, np.ndarray] | None = None,
) -> Relaxed:
    """Take Newton steps until the prices are good enough.

    Args:
        steps: the most passes to spend.
        gain: the most that a further step may promise, for each unit of weight and in temperatures.
        skew: the largest fraction of one cluster that may be out of place.
        stray: the most weight that may be out of place in all.
        lost: with this much out of place, give up at once.
        after: for `DenseCosts` that have just changed, the last outcome (whose sums are used up) and the old costs.
    """
    smoothing, shape = prices.smoothing, prices.multipliers.shape
    multipliers, by_class, state = np.empty((4, *shape)), np.empty((2, *prices.by_class.shape)), np.zeros(STATE_SIZE)
    multipliers[AHEAD], by_class[AHEAD], state[AHEAD] = prices.multipliers, prices.by_class, prices.offset
    radii = multipliers[RADII]
    np.maximum(8 * smoothing if prices.radii is None else prices.radii, 3 * smoothing, out=radii)
    before, old_costs = (smoothing, NO_SHARES) if after is None else (after[0].prices.smoothing, after[1])
    limits = (smoothing, before, steps, gain * smoothing * rules.total, skew, float(stray), float(lost))
    given = evaluate if isinstance(evaluate, DenseCosts) else _NOTHING_HELD
    held = (given.costs, old_costs, given.unit, given.weights, given.starts, given.shares)
    arguments, ended = (held, rules.packed, limits, multipliers.reshape(4, -1), by_class, state), False
    while not ended:
        if given is evaluate:
            tally = SoftSums(*prices.by_class.shape) if after is None else after[0].sums
        else:
            tally = evaluate(by_class[AHEAD].copy(), smoothing)
        ended = climb(*arguments, tally.counts, tally.hessian, tally.sums)
    figures = state.tolist()
    here = Prices(multipliers[HERE], by_class[HERE], figures[HERE], smoothing, radii)
    promise, converged = figures[PROMISE], bool(figures[CONVERGED])
    ahead = Prices(multipliers[AHEAD], by_class[AHEAD], figures[AHEAD], smoothing, radii) if converged else here
    hard = float(tally.sums[softmin.HARD]) - here.offset + promise
    return Relaxed(tally, here, ahead, figures[VALUE] + promise, hard, promise, converged)


def first_prices(evaluate: Evaluate, rules: Rules, unit: float) -> Prices:
    """No prices yet, at a temperature high enough for Newton steps to find their way. `unit` is any typical cost."""
    prices = Prices.of(rules)
    tally = evaluate(prices.by_class, unit * 1e-12)
    margin = tally.sums[softmin.MARGIN] / rules.total if rules.n_clusters > 1 else 0.0
    return prices.at(0.1 * max(margin, typical_margin(tally, rules.total)))


def cool(
    evaluate: Evaluate,
    rules: Rules,
    prices: Prices,
    softness: float,
    gain: float,
    pace: float = 4.0,
    coldest: float = 0.0,
) -> Relaxed:
    """Settle at temperatures that fall by the factor `pace`, to about `softness` typical margins or to `coldest`.

    Where prices turn out to have far to go, as when groups lie apart, the temperature first rises to match.
    """
    for stage in range(40):
        settled = settle(evaluate, rules, prices, 5, gain=gain)
        if stage < 8 and settled.promise > 20 * prices.smoothing * rules.total:
            prices = settled.prices.at(settled.promise / rules.total)
            continue
        if not settled.converged:
            settled = settle(evaluate, rules, settled.prices, 50, gain=gain)
        goal = max(softness * typical_margin(settled.sums, rules.total), coldest)
        if prices.smoothing <= 1.6 * goal:
            break
        prices = settled.ahead.at(max(goal, prices.smoothing / pace))
    return settled
