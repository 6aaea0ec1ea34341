"""Prices that make rows, each choosing its cheapest centre, satisfy the rules between them.

Each rule gets a multiplier λ ≥ 0, and each class pays π = Aᵀλ at each centre. Σ min(cost + price) − bᵀλ is a lower
bound for any λ. Softening the minimum with a temperature makes that bound smooth, and Newton steps find its top.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from equiclust.assignment import softmin
from equiclust.assignment.newton import newton_step, review
from equiclust.constraints.rules import Rules

NO_SHARES = np.empty((0, 0), np.float32)
# The relative error of sums in float32.
_NOISE = 3e-7
_NO_DRIFT = np.empty(0)


class Tally:
    """What a soft pass adds up: see `softmin.add_soft_sums`."""

    __slots__ = ("counts", "coupling", "sums")

    def __init__(self, n_classes: int, n_clusters: int) -> None:
        self.counts = np.zeros((n_classes, n_clusters))
        self.coupling = np.zeros((n_classes, n_clusters, n_clusters))
        self.sums = np.zeros(4)

    def __add__(self, other: "Tally") -> "Tally":
        self.counts += other.counts
        self.coupling += other.coupling
        self.sums += other.sums
        return self


# From prices and a temperature to the sums over all rows.
Evaluate = Callable[[np.ndarray, float], Tally]


@dataclass(frozen=True, slots=True)
class Prices:
    """Multipliers (rules × centres), the prices (classes × centres) and bᵀλ that follow, and how they were found.

    `temperature` is 0 before any were. `radii` say how far a Newton step may move each multiplier's prices.
    """

    multipliers: np.ndarray
    by_class: np.ndarray
    offset: float
    temperature: float = 0.0
    radii: np.ndarray | None = None

    @classmethod
    def of(cls, rules: Rules, multipliers: np.ndarray | None = None, temperature: float = 0.0) -> "Prices":
        finite = np.isfinite(rules.bounds)
        multipliers = np.ascontiguousarray(np.where(finite, 0.0 if multipliers is None else multipliers, 0.0))
        by_class = np.ascontiguousarray(rules.prices(multipliers))
        return cls(multipliers, by_class, rules.offset(multipliers), temperature)

    def towards(self, other: "Prices", part: float) -> "Prices":
        multipliers = self.multipliers + part * (other.multipliers - self.multipliers)
        by_class = self.by_class + part * (other.by_class - self.by_class)
        return Prices(
            multipliers, by_class, self.offset + part * (other.offset - self.offset), self.temperature, self.radii
        )

    def at(self, temperature: float) -> "Prices":
        return replace(self, temperature=temperature, radii=None)


@dataclass(frozen=True, slots=True)
class Settled:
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

    tally: Tally
    prices: Prices
    ahead: Prices
    soft: float
    hard: float
    promise: float
    converged: bool


def typical_margin(tally: Tally, weight: float) -> float:
    """The scale of the choices that rows face, to which temperatures are set.

    It is the mean cost, unless centres are much nearer to each other than to their rows, as in many dimensions.
    """
    cost, margin = tally.sums[softmin.COST] / weight, tally.sums[softmin.MARGIN] / weight
    return float(min(cost, max(margin, 1e-2 * cost)) if cost > 1e-9 * margin else margin) or 1.0


def _step(
    rules: Rules, prices: Prices, tally: Tally, drift: np.ndarray, gradient: np.ndarray
) -> tuple[Prices, float, float, float]:
    multipliers, by_class = np.empty_like(prices.multipliers), np.empty_like(prices.by_class)
    gain, offset, misplaced, worst = newton_step(
        rules.packed,
        rules.norms,
        rules.bounds.ravel(),
        prices.multipliers.ravel(),
        tally.counts.ravel(),
        drift,
        tally.coupling,
        prices.temperature,
        tally.sums[softmin.COST],
        prices.radii,
        multipliers.ravel(),
        by_class.ravel(),
        gradient,
    )
    return Prices(multipliers, by_class, offset, prices.temperature, prices.radii), gain, misplaced, worst


def anticipate(rules: Rules, settled: Settled, drift: np.ndarray) -> Prices:
    """Prices that counter a change in the counts which new costs are about to bring."""
    return _step(rules, settled.ahead, settled.tally, drift.ravel(), np.empty(rules.bounds.size))[0]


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
) -> Settled:
    """Take Newton steps until the prices are good enough.

    Args:
        steps: the most passes to spend.
        gain: the most that a further step may promise, for each unit of weight and in temperatures.
        skew: the largest fraction of one cluster that may be out of place.
        stray: the most weight that may be out of place in all.
        lost: with this much out of place, give up at once.
    """
    temperature, gradient = prices.temperature, np.empty(rules.bounds.size)
    radii = (
        np.full(rules.bounds.size, 8 * temperature)
        if prices.radii is None
        else np.maximum(prices.radii, 3 * temperature)
    )
    prices = Prices(prices.multipliers, prices.by_class, prices.offset, temperature, radii)
    tally = evaluate(prices.by_class, temperature)
    value = tally.sums[softmin.SOFT] - prices.offset
    while True:
        ahead, predicted, misplaced, worst = _step(rules, prices, tally, _NO_DRIFT, gradient)
        converged = predicted <= gain * temperature * rules.total and misplaced <= stray and worst <= skew
        if converged or steps <= 0 or misplaced > lost:
            hard = tally.sums[softmin.HARD] - prices.offset + predicted
            return Settled(tally, prices, ahead if converged else prices, value + predicted, hard, predicted, converged)
        trial, noise = evaluate(ahead.by_class, temperature), _NOISE * (abs(value) + tally.sums[softmin.COST])
        slope, end_slope = review(
            rules.packed,
            rules.norms,
            rules.bounds.ravel(),
            prices.multipliers.ravel(),
            ahead.multipliers.ravel(),
            gradient,
            trial.counts.ravel(),
            temperature,
            radii,
        )
        steps -= 1
        while (risen := trial.sums[softmin.SOFT] - ahead.offset - value) < -noise and slope > noise:
            # Back up to where the dual turned, which lies between the top of a parabola and the kink of two lines.
            kink = (risen - end_slope) / (slope - end_slope) if end_slope < risen else 0.5
            part = min(max(min(kink, slope / (slope - risen)), 0.02), 0.6)
            ahead = prices.towards(ahead, part)
            trial, slope, end_slope = evaluate(ahead.by_class, temperature), slope * part, 0.0
            steps -= 1
        prices, tally, value = ahead, trial, value + risen


def first_prices(evaluate: Evaluate, rules: Rules, unit: float) -> Prices:
    """No prices yet, at a temperature high enough for Newton steps to find their way. `unit` is any typical cost."""
    prices = Prices.of(rules)
    tally = evaluate(prices.by_class, unit * 1e-12)
    margin = tally.sums[softmin.MARGIN] / rules.total if rules.n_clusters > 1 else 0.0
    return prices.at(0.1 * max(margin, typical_margin(tally, rules.total)))


def cool(evaluate: Evaluate, rules: Rules, prices: Prices, softness: float, gain: float) -> Settled:
    """Settle at ever lower temperatures, down to about `softness` times the typical margin.

    Where prices turn out to have far to go, as when groups lie apart, the temperature first rises to match.
    """
    for stage in range(40):
        settled = settle(evaluate, rules, prices, 5, gain=gain)
        if stage < 8 and settled.promise > 20 * prices.temperature * rules.total:
            prices = settled.prices.at(settled.promise / rules.total)
            continue
        if not settled.converged:
            settled = settle(evaluate, rules, settled.prices, 50, gain=gain)
        goal = softness * typical_margin(settled.tally, rules.total)
        if prices.temperature <= 1.6 * goal:
            break
        prices = settled.ahead.at(max(goal, prices.temperature / 4))
    return settled
