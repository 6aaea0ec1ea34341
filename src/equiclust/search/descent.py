"""Constrained Lloyd steps on a sample: settle the prices, move the centres, repeat."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equiclust._run import Run
from equiclust.assignment.dual import softmin
from equiclust.assignment.dual.costs import CostTable
from equiclust.assignment.dual.prices import (
    DenseCosts,
    Prices,
    Relaxed,
    SoftSums,
    cool,
    first_prices,
    settle,
    typical_margin,
)
from equiclust.assignment.dual.shortlists import Shortlists, worth_listing
from equiclust.constraints.rules import Rules
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.sample import Sample, take_points
from equiclust.data.rows import ArrayRows, Sweep, even_slices
from equiclust.geometry.base import Centers, CostOracle, Space

# Centres overshoot the plain step by this factor, which about halves the number of steps.
_OVER_RELAXATION = 1.6
_MOST_CHILLS = 6


@dataclass(frozen=True, eq=False)
class Candidate:
    """Centres, their prices, and the estimated cost of the best assignment to them."""

    centers: Centers
    prices: Prices | None = None
    cost: float = np.inf


def _merged(tally: SoftSums) -> bool:
    """Whether some cluster shares nearly all its rows, as when the temperature has drawn two centres together."""
    shared = tally.hessian.sum(axis=(0, 1)) + tally.hessian.sum(axis=(0, 2))
    return bool((shared > 0.45 * tally.counts.sum(axis=0) + 1).any())


class _Walk:
    """Centres on their way down, with the costs of every row at every one."""

    def __init__(self, sampled: "SampledProblem", centers: Centers) -> None:
        self._oracle, self.unit, self.centers = sampled.oracle, sampled.oracle.unit, centers
        costs = self._oracle.costs(centers)
        self.evaluate = DenseCosts(costs, self.unit, sampled.weights, sampled.starts, np.empty_like(costs))

    def move(self, over_relaxation: float) -> np.ndarray:
        """Step towards the best centres for the shares of the last pass. Returns the old costs."""
        self.centers, old_costs = (
            self._oracle.move(self.centers, self.evaluate.shares, over_relaxation),
            self.evaluate.costs,
        )
        self.evaluate.costs = self._oracle.costs(self.centers)
        return old_costs


class _ListedWalk:
    """The same with shortlists, so that nothing of size rows × centres is held."""

    def __init__(self, sampled: "SampledProblem", centers: Centers) -> None:
        self._space, self._run, self.centers, sample = sampled.space, sampled.run, centers, sampled.sample
        self._rows = ArrayRows(sample.points, sample.classes, sample.weights.astype(np.float64))
        self._classes = np.arange(len(sampled.rules.totals), dtype=np.int32)
        self.evaluate = Shortlists(self._table())
        self.unit = float(self._space.costs(sample.points, centers[:1]).max()) or 1.0

    def _table(self) -> CostTable:
        return CostTable(self._space, self._rows, self._classes, self.centers, self._run)

    def _sweep(self, rows: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> Sweep:
        """Rows that may repeat, gathered a few at a time."""
        points, parts = self._rows.points, even_slices(len(rows), int(len(rows) * self._rows.width) // 2**18 + 1)
        return lambda function: self._run.map(
            lambda at: function(take_points(points, rows[at]), weights[at], labels[at]), parts
        )

    def move(self, over_relaxation: float) -> None:
        rows, shares, labels = self.evaluate.options()
        given = np.flatnonzero(shares > 0)
        best = self._space.recenter(self._sweep(rows[given], shares[given], labels[given]), self.centers)
        self.centers = centers = self.centers + over_relaxation * (best - self.centers)
        costs = self._sweep(rows, shares, labels)(lambda points, _, own: self._space.own_costs(points, centers, own))
        self.evaluate.follow(self._table(), np.concatenate(list(costs)))


class SampledProblem:
    """A sample, in order of class, under the rules. Threads may share one.

    Unless `listed` is false, a large sample among many centres is walked with shortlists.
    """

    def __init__(self, space: Space, sample: Sample, rules: Rules, run: Run, listed: bool = True) -> None:
        self.space, self.rules, self.run = space, rules, run
        self.sample, self.listed = sample, listed and not space.finite and worth_listing(len(sample), rules.n_clusters)
        self.weights = sample.weights.astype(np.float32)
        self.classes = sample.classes
        self.starts = np.searchsorted(sample.classes, np.arange(len(rules.totals) + 1)).astype(np.int64)

    @cached_property
    def oracle(self) -> CostOracle:
        return self.space.oracle(self.sample.points, self.sample.indices)

    @cached_property
    def _unlisted(self) -> "SampledProblem":
        """As many of the rows as every cost can be held for."""
        k, rng = self.rules.n_clusters, np.random.default_rng(0)
        fewer = cut_into_cells(self.space, self.sample, k, max(2**23 // k, 20 * k), rng).draw(rng)
        return SampledProblem(self.space, fewer, self.rules, self.run, listed=False)

    def descend(
        self,
        start: Candidate,
        softness: float,
        tolerance: float,
        steps: int,
        to_beat: float = np.inf,
        rough: bool = False,
    ) -> Candidate:
        """Step until the cost falls by less than `tolerance` of itself, or clearly will not reach `to_beat`.

        `softness` is the temperature, as a fraction of the typical margin. A `rough` descent warms up rather than find
        its prices afresh at every step.
        """
        rules, walk = self.rules, (_ListedWalk if self.listed else _Walk)(self, start.centers)
        prices, after, previous, progress = start.prices, None, np.inf, np.inf
        # Among many clusters some one is always off, and it matters less.
        skew = 0.05 * max(rules.n_clusters / 20, 1.0) ** 0.5
        settled: Relaxed
        losses, coldest = 0, 0.0
        # Merged centres part when it is colder. Under shares, prices are too hard to find there.
        chills, warmer = 0 if rough or rules.shares.any() else _MOST_CHILLS, None
        for step in range(steps + 1):
            if prices is not None:
                # Prices need only be as accurate as the centres are.
                gain = min(max(progress / 2 / (prices.smoothing * rules.total), 0.005), 0.2)
                lost = 0.7 * rules.total if step else np.inf
                settled = settle(walk.evaluate, rules, prices, 30, gain=gain, skew=skew, lost=lost, after=after)
            if warmer and not settled.converged:
                return warmer
            if prices is None or not settled.converged:
                # Where alike rows are shared out, margins shrink with the temperature until every step loses its way.
                losses += rough and step > 0
                coldest = 4 * prices.smoothing if prices is not None and losses > 1 else coldest
                # After a long move of a remote centre, no prices are a better start than the old ones.
                fresh = first_prices(walk.evaluate, rules, walk.unit)
                settled = cool(walk.evaluate, rules, fresh, 0.15, 0.2, coldest=coldest)
            prices = settled.ahead
            if isinstance(walk, _ListedWalk) and walk.evaluate.crowded:
                return self._unlisted.descend(
                    Candidate(walk.centers, prices), softness, tolerance, steps - step, to_beat, rough
                )
            progress, previous = abs(previous - settled.soft), settled.soft
            goal = max(softness * typical_margin(settled.sums, rules.total), coldest)
            if chills and settled.converged and prices.smoothing < 1.6 * goal and _merged(settled.sums):
                warmer = Candidate(walk.centers, settled.prices, settled.hard)
                softness, goal, chills = softness / 4, goal / 4, chills - 1
            tempered = 0.6 < prices.smoothing / goal < 1.6
            if step == steps or not settled.converged or self.run.expired(0.8):
                break
            hopeless = step > 2 and settled.hard - 12 * progress > to_beat
            if tempered and (hopeless or progress <= tolerance * abs(settled.hard)):
                break
            old_costs = walk.move(_OVER_RELAXATION if step > 1 else 1.0)
            after = None if rules.free or old_costs is None else (settled, old_costs)
            if not tempered:
                prices, previous = replace(prices, smoothing=max(goal, prices.smoothing / 2)), np.inf
        if coldest and settled.hard < to_beat and settled.converged:
            settled = cool(walk.evaluate, rules, settled.ahead, softness, 0.2)
        if settled.hard < to_beat and settled.converged and settled.prices.by_class.any():
            # An estimate from loose prices is too low, and must not win for that.
            tight = settle(walk.evaluate, rules, settled.ahead, 12, gain=0.002, skew=skew / 5)
            settled = tight if tight.soft > settled.soft - 0.01 * settled.prices.smoothing * rules.total else settled
        elif not settled.converged:
            return Candidate(walk.centers, None, 2 * max(settled.hard, settled.sums.sums[softmin.COST]))
        return Candidate(walk.centers, settled.prices, settled.hard)
