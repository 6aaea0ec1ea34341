"""Constrained Lloyd steps on a sample: ascend to the prices, move the centres, repeat."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from equiclust._run import Run
from equiclust.assignment.dual.ascent import Accuracy, DualAscent
from equiclust.assignment.dual.newton import Newton
from equiclust.assignment.dual.prices import Prices, Relaxed
from equiclust.assignment.dual.schedule import EpsilonSchedule, Stages, first_prices
from equiclust.assignment.dual.shortlists import Listing, worth_listing
from equiclust.constraints.rules import Rules
from equiclust.coresets.sample import Sample
from equiclust.geometry.base import Centers, CostOracle, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.search.walks import DenseWalk, ListedWalk

# The most that a row with a shortlist may weigh, in mean clusters.
_HEAVIEST_LISTED = Listing.length / 4


@dataclass(frozen=True, eq=False)
class Candidate:
    """Centres, their prices, and the estimated cost of the best assignment to them."""

    centers: Centers
    prices: Prices | None = None
    cost: float = np.inf


@dataclass(frozen=True)
class Depth:
    """How far a descent goes.

    Attributes:
        softness: its ε, as a fraction of the typical margin.
        tolerance: it ends when a step gains less than this fraction of the cost, or after `steps` of them.
        parting: whether ε falls further for centres that it has drawn together.
    """

    softness: float
    tolerance: float
    steps: int
    parting: bool = True


# For the trials of a search: soft enough that most steps take one pass, and that shallow optima are smoothed away.
ROUGH = Depth(softness=0.03, tolerance=5e-5, steps=80, parting=False)


class Stepping:
    """The numbers that all descents share."""

    # After so many plain steps, centres overshoot by this factor, which about halves the number of steps.
    plain_steps, over_relaxation = 2, 1.6
    # ε falls by this factor at each step, until it is on target.
    pace = 2.0
    # Prices need only be as accurate as the centres: to this much of the last step's gain, within these limits on
    # `Accuracy.increase`, in so many passes.
    share_of_gain, tightest, loosest, passes = 0.5, 0.005, 0.2, 30
    # The relative residual, up to so many clusters. Among more, some one is always off, and it matters less.
    residual, few_clusters = 0.05, 20
    # With this much of the weight out of place, prices are found afresh, down to this softness.
    lost, fresh_softness = 0.7, 0.15
    # After so many steps, a descent is dropped if this many more like its last would not make it the best.
    patience, steps_to_come = 3, 12
    # An estimate from loose prices is too low, and must not win for that. The winner's is taken to this accuracy.
    final = Accuracy(passes=12, increase=0.002, relative_residual=0.01)
    # The share of a time limit that descents may use. The rest is for the labels.
    time = 0.6


class SampledProblem:
    """A sample, in order of class, under the rules. Threads may share one.

    A large sample among many centres is walked with shortlists.
    """

    def __init__(self, space: Space, sample: Sample, rules: Rules, run: Run) -> None:
        self.space, self.rules, self.run, self.newton = space, rules, run, Newton(rules)
        self.sample = sample if rules.n_loads else replace(sample, loads=None)
        # A row that stands for several clusters' worth of rows could not be shared out over one list.
        light = sample.weights.max() * rules.n_clusters <= _HEAVIEST_LISTED * rules.total
        self.listed = light and not space.finite and worth_listing(len(sample), rules.n_clusters)
        self.weights = sample.weights.astype(np.float32)
        self.starts = np.searchsorted(sample.classes, np.arange(rules.n_classes + 1)).astype(np.int64)

    @cached_property
    def oracle(self) -> CostOracle:
        return self.space.oracle(self.sample.points, self.sample.indices)

    def walk_from(self, centers: Centers) -> DenseWalk | ListedWalk:
        if self.listed:
            assert isinstance(self.space, Euclidean)
            return ListedWalk(self.space, self.sample, self.rules.n_classes, centers, self.run)
        return DenseWalk(self.oracle, self.sample, self.starts, centers)

    def descend(self, start: Candidate, depth: Depth, to_beat: float = np.inf) -> Candidate:
        """A local optimum near the start; or some point on the way, once it clearly will not reach `to_beat`."""
        return _Descent(self, start.centers, depth, to_beat).run(start.prices)


class _Descent:
    """One descent. `gain` is what its last step took off the smoothed cost, and infinite while ε is changing.

    It is negative if loose prices sent the centres astray, and the next prices are then as tight as any.
    """

    def __init__(self, sampled: SampledProblem, centers: Centers, depth: Depth, to_beat: float) -> None:
        self.sampled, self.rules, self.depth, self.to_beat = sampled, sampled.rules, depth, to_beat
        self.walk = sampled.walk_from(centers)
        self.ascent = DualAscent(self.walk.soft_pass, sampled.newton, sampled.run, Stepping.time)
        # Under shares, prices are too hard to find at the ε that would part merged centres.
        partings = Stages.most_partings if depth.parting and not self.rules.shares.any() else 0
        self.schedule = EpsilonSchedule(depth.softness, Stepping.pace, partings=partings)
        self.leniency = max(self.rules.n_clusters / Stepping.few_clusters, 1.0) ** 0.5
        self.gain = np.inf

    def run(self, prices: Prices | None) -> Candidate:
        relaxed = self._afresh() if prices is None else self._ascend(prices, hopeless=np.inf)
        for step in range(self.depth.steps):
            if not relaxed.converged or self.ascent.out_of_time():
                break
            smoothing = self.schedule.after(relaxed, self.rules.total)
            if smoothing is None and self._finished(relaxed.hard, step):
                break
            relaxed = self._step(relaxed, smoothing, step)
        return self._outcome(relaxed)

    def _finished(self, cost: float, step: int) -> bool:
        if abs(self.gain) <= self.depth.tolerance * abs(cost):
            return True
        return step >= Stepping.patience and cost - Stepping.steps_to_come * abs(self.gain) > self.to_beat

    def _step(self, before: Relaxed, smoothing: float | None, step: int) -> Relaxed:
        """Move the centres, and the prices with them; then ascend, at a new ε if one is given."""
        over_relaxation = Stepping.over_relaxation if step >= Stepping.plain_steps else 1.0
        drift = self.walk.move(over_relaxation, before.prices.smoothing)
        prices = before.ahead if drift is None or self.rules.free else self.sampled.newton.counter(before, drift)
        if smoothing is not None:
            prices = prices.at(smoothing, prices.radii)
        after = self._ascend(prices, Stepping.lost * self.rules.total)
        self.gain = before.soft - after.soft if smoothing is None else np.inf
        return after

    def _ascend(self, prices: Prices, hopeless: float) -> Relaxed:
        increase = Stepping.share_of_gain * self.gain / (prices.smoothing * self.rules.total)
        increase = min(max(increase, Stepping.tightest), Stepping.loosest)
        self.walk.tolerate(increase)
        increase *= self.walk.looseness
        accuracy = Accuracy(Stepping.passes, increase, Stepping.residual * self.leniency, hopeless=hopeless)
        relaxed = self.ascent.ascend(prices, accuracy)
        if relaxed.converged or self.ascent.out_of_time():
            return relaxed
        # After a long move of a remote centre, no prices are a better start than the old ones.
        self.schedule.note_failure(prices.smoothing)
        return self._afresh()

    def _afresh(self) -> Relaxed:
        schedule = EpsilonSchedule(Stepping.fresh_softness, floor=self.schedule.floor)
        return schedule.scale(self.ascent, first_prices(self.ascent, self.walk.unit), Stepping.loosest)

    def _outcome(self, relaxed: Relaxed) -> Candidate:
        if not relaxed.converged:
            # No estimate can be trusted, so this one loses to any that can.
            return Candidate(self.walk.centers, None, 2 * max(relaxed.hard, relaxed.sums.cost))
        if relaxed.hard < self.to_beat and relaxed.prices.by_class.any() and not self.ascent.out_of_time():
            relaxed = self._sharpened(relaxed)
        return Candidate(self.walk.centers, relaxed.prices, relaxed.hard)

    def _sharpened(self, relaxed: Relaxed) -> Relaxed:
        """The same centres with accurate prices, at the ε that other descents end on."""
        if self.schedule.floor:
            on_target = EpsilonSchedule(self.depth.softness).scale(self.ascent, relaxed.ahead, Stepping.loosest)
            relaxed = on_target if on_target.converged else relaxed
        accuracy = Stepping.final._replace(relative_residual=Stepping.final.relative_residual * self.leniency)
        return self.ascent.ascend(relaxed.ahead, accuracy)
