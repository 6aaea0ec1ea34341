"""Constrained Lloyd steps on a sample: settle the prices, move the centres, repeat."""

from dataclasses import dataclass, replace

import numpy as np

from equiclust._run import Run
from equiclust.assignment import softmin
from equiclust.assignment.prices import Held, Prices, Settled, cool, first_prices, settle, typical_margin
from equiclust.constraints.rules import Rules
from equiclust.coresets.sample import Sample
from equiclust.spaces.base import Centers, Space

# Centres overshoot the plain step by this factor, which about halves the number of steps.
_STRIDE = 1.6


@dataclass(frozen=True, eq=False)
class Candidate:
    """Centres, their prices, and the estimated cost of the best assignment to them."""

    centers: Centers
    prices: Prices | None = None
    cost: float = np.inf


class Terrain:
    """A sample, in order of class, under the rules. Threads may share one."""

    def __init__(self, space: Space, sample: Sample, rules: Rules, run: Run) -> None:
        self.space, self.rules, self.run = space, rules, run
        self.arena = space.arena(sample.points, sample.indices)
        self.weights = sample.weights.astype(np.float32)
        self.classes = sample.classes
        self.starts = np.searchsorted(sample.classes, np.arange(len(rules.totals) + 1)).astype(np.int64)

    def descend(
        self, start: Candidate, softness: float, tolerance: float, steps: int, to_beat: float = np.inf
    ) -> Candidate:
        """Step until the cost falls by less than `tolerance` of itself, or clearly will not reach `to_beat`.

        `softness` is the temperature, as a fraction of the typical margin.
        """
        arena, rules, centers = self.arena, self.rules, start.centers
        costs = arena.costs(centers)
        held = Held(costs, arena.unit, self.weights, self.starts, np.empty_like(costs))
        prices, after, previous, progress = start.prices, None, np.inf, np.inf
        # Among many clusters some one is always off, and it matters less.
        skew = 0.05 * max(len(centers) / 20, 1.0) ** 0.5
        settled: Settled
        for step in range(steps + 1):
            if prices is not None:
                # Prices need only be as accurate as the centres are.
                gain = min(max(progress / 2 / (prices.temperature * rules.total), 0.005), 0.2)
                lost = 0.7 * rules.total if step else np.inf
                settled = settle(held, rules, prices, 30, gain=gain, skew=skew, lost=lost, after=after)
            if prices is None or not settled.converged:
                # After a long move of a remote centre, no prices are a better start than the old ones.
                settled = cool(held, rules, first_prices(held, rules, arena.unit), 0.15, 0.2)
            prices = settled.ahead
            progress, previous = abs(previous - settled.soft), settled.soft
            goal = softness * typical_margin(settled.tally, rules.total)
            tempered = 0.6 < prices.temperature / goal < 1.6
            if step == steps or not settled.converged or self.run.expired(0.8):
                break
            hopeless = step > 2 and settled.hard - 12 * progress > to_beat
            if tempered and (hopeless or progress <= tolerance * abs(settled.hard)):
                break
            centers = arena.move(centers, held.shares, _STRIDE if step > 1 else 1.0)
            after = None if rules.free else (settled, held.costs)
            held.costs = arena.costs(centers)
            if not tempered:
                prices, previous = replace(prices, temperature=max(goal, prices.temperature / 2)), np.inf
        if settled.hard < to_beat and settled.converged and settled.prices.by_class.any():
            # An estimate from loose prices is too low, and must not win for that.
            tight = settle(held, rules, settled.ahead, 12, gain=0.002, skew=skew / 5)
            settled = tight if tight.soft > settled.soft - 0.01 * settled.prices.temperature * rules.total else settled
        elif not settled.converged:
            return Candidate(centers, None, 2 * max(settled.hard, settled.tally.sums[softmin.COST]))
        return Candidate(centers, settled.prices, settled.hard)
