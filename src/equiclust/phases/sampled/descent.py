"""Constrained Lloyd steps on a sample: ascend to the prices, move the centres, repeat."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime, Run
from equiclust.constraints.rules import Rules
from equiclust.coresets.sample import Sample
from equiclust.data.rows import ArrayRows
from equiclust.geometry.base import Centers, CostOracle, Space
from equiclust.geometry.finite import SiteOracle
from equiclust.model.solution import Score, Solution
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.listed import LENGTH
from equiclust.phases.dual.newton import Newton
from equiclust.phases.dual.parameters import DualParameters
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.schedule import EpsilonSchedule, first_prices
from equiclust.phases.dual.shortlists import worth_listing
from equiclust.phases.sampled.walks import DenseWalk, ListedWalk, WalkParameters

# Equal rows have the same shortlist, so together they may weigh at most this many mean clusters.
_HEAVIEST_LISTED = LENGTH / 2


def estimated(centers: Centers, prices: Prices | None, cost: float, work: int = 0) -> Solution:
    """Centres with no labels, whose objective is an estimate. `work` is the rows that were placed to find them."""
    return Solution(centers, score=Score(objective=cost), steps=0, progress=((work, cost),), prices=prices)


@dataclass(frozen=True)
class Depth(Parameters):
    """How far a descent goes.

    Attributes:
        softness: its ε, as a fraction of the typical margin.
        tolerance: it ends when a step gains less than this fraction of the cost, or after `steps` of them.
        passes: the most passes for one step's prices. If they need more, ε is kept higher.
        separate: whether ε falls further to separate centres that it has drawn together.
    """

    softness: float
    tolerance: float
    steps: int
    passes: int = 30
    separate: bool = True


@dataclass(frozen=True)
class DescentParameters(Parameters):
    """The numbers that all descents share."""

    plain_steps: int = 2  # Centres overshoot only after this many steps.
    over_relaxation: float = 1.6  # Overshooting by this factor about halves the number of steps.
    pace: float = 2.0  # ε falls by this factor at each step, until it is on target.
    share_of_gain: float = fraction(0.5)  # Prices need only be accurate to this share of the last step's gain.
    tightest: float = 0.005  # The least `Accuracy.increase` that may follow from that.
    loosest: float = 0.2  # The greatest.
    residual: float = 0.05  # The `Accuracy.relative_residual` for up to `few_clusters`.
    few_clusters: int = 20  # Among more, each cluster's error matters less, so the residual grows as √k.
    lost_weight: float = fraction(0.7)  # An ascent gives up with this share of the weight out of place.
    lost_increase: float = 20.0  # Prices are dropped if a unit of weight is predicted to gain this many ε.
    fresh_softness: float = 0.15  # Prices that are found afresh are taken down to this softness.
    # Over shortlists, ε is kept so high that about this many of a cluster's rows are near a tie. With fewer, a price
    # has no slope to follow until it draws rows from everywhere.
    soft_rows: float = 4.0
    # Where shortlists yield no prices in this many attempts, a sample of up to so many costs descends without them.
    listed_attempts: int = 3
    most_dense_costs: int = 2**25
    tight: float = 2.0  # A cluster is tight if its mean cost is below this many ε. Centres merge at about 0.5.
    most_setbacks: int = 4  # A descent that has lost ground in this many steps is going round in circles.
    patience: int = 3  # After this many steps, a descent that cannot become the best is dropped.
    steps_to_come: int = 12  # That is judged by this many more steps that gain as much as its last.
    # Inexact prices give too low an estimate, so the winner's are taken to this accuracy.
    final: Accuracy = Accuracy(passes=12, increase=0.002, relative_residual=0.01)  # noqa: RUF009  (a tuple)
    off_target: float = 3.0  # An estimate at this many times the target ε cannot be compared with others.
    time_share: float = fraction(0.6)  # Descents may use this share of a time limit. The rest is for the labels.
    dual: DualParameters = field(default_factory=DualParameters)
    walks: WalkParameters = field(default_factory=WalkParameters)


def _heaviest_point(sample: Sample) -> float:
    """The most weight that lies on one vector. Rows are told apart by their place along a random direction."""
    direction = np.random.default_rng(0).normal(size=sample.points.shape[1]).astype(np.float32)
    return float(np.bincount(np.unique(sample.points @ direction, return_inverse=True)[1], sample.weights).max())


class SampledProblem:
    """A sample, in order of class, under the rules. Threads may share one.

    A large sample among many centres is walked with shortlists.
    """

    def __init__(self, space: Space, sample: Sample, rules: Rules, run: Run, parameters: DescentParameters) -> None:
        self.space, self.rules, self.run, self.parameters = space, rules, run, parameters
        self.newton = Newton(rules, parameters.dual)
        self.sample = sample if rules.n_loads else replace(sample, loads=None)
        self.listed = not space.finite and worth_listing(len(sample), rules.n_clusters, parameters.dual.shortlists)
        if self.listed:
            self.listed = _heaviest_point(sample) * rules.n_clusters <= _HEAVIEST_LISTED * rules.total
        self.can_be_dense = len(sample) * rules.n_clusters <= parameters.most_dense_costs
        self.weights = sample.weights.astype(np.float32)
        self.starts = np.searchsorted(sample.classes, np.arange(rules.n_classes + 1)).astype(np.int64)

    @cached_property
    def oracle(self) -> CostOracle:
        return self.space.oracle(self.sample.points, self.sample.indices)

    @property
    def free_sites(self) -> bool:
        """Whether centres are picked from a table of sites under no constraint."""
        return self.space.finite and self.rules.free and isinstance(self.oracle, SiteOracle)

    def walk_from(self, centers: Centers, listed: bool) -> DenseWalk | ListedWalk:
        if listed:
            rows = ArrayRows(
                self.sample.points, self.sample.classes, self.sample.weights.astype(np.float64), self.sample.loads
            )
            table = CostTable(self.space, rows, np.arange(self.rules.n_classes, dtype=np.int32), centers, self.run)
            return ListedWalk(table, self.parameters.walks, self.parameters.dual.shortlists)
        return DenseWalk(self.oracle, self.sample, self.starts, centers, self.run, self.parameters.walks)

    def descend(self, start: Solution, depth: Depth, to_beat: float = np.inf) -> Solution:
        """A local optimum near the start; or some point on the way, once it clearly will not reach `to_beat`."""
        if self.listed and not self.rules.free:
            least = self.parameters.soft_rows * self.rules.n_clusters / len(self.sample)
            depth = replace(depth, softness=max(depth.softness, min(least, self.parameters.fresh_softness)))
        found = self._descended(start, depth, to_beat, self.listed)
        if (
            self.listed
            and found.prices is None
            and self.can_be_dense
            and not self.run.expired(self.parameters.time_share)
        ):
            # In many dimensions, a large family of rows can list only a few first centres, which cannot hold them all.
            found = self._descended(found, depth, to_beat, listed=False)
        return found

    def _descended(self, start: Solution, depth: Depth, to_beat: float, listed: bool) -> Solution:
        descent = _Descent(self, start, depth, to_beat, listed)
        try:
            return descent.run(start.prices)
        except OutOfTime:
            return estimated(descent.walk.centers, start.prices, np.inf)


class _Descent:
    """One descent.

    Attributes:
        gain: what the last step took off the smoothed cost, or infinity while ε is changing. It is negative if inexact
            prices sent the centres astray, and the next prices are then found as exactly as any.
        setbacks: how many steps have had a negative gain.
    """

    def __init__(self, sampled: SampledProblem, start: Solution, depth: Depth, to_beat: float, listed: bool) -> None:
        self.sampled, self.rules, self.depth, self.to_beat = sampled, sampled.rules, depth, to_beat
        self.parameters, self.walk = sampled.parameters, sampled.walk_from(start.centers, listed)
        self.ascent = DualAscent(self.walk.soft_pass, sampled.newton, sampled.run, self.parameters.time_share)
        # Under shares, a small remote cluster draws a few of thousands of alike rows, and its prices are too hard to
        # find at an ε that suits tight clusters. ε then suits the costly clusters, and tight ones move by hard labels.
        capped = listed or not self.rules.has_shares
        self.scaling = self.parameters.dual.scaling
        if listed and sampled.can_be_dense:
            self.scaling = replace(self.scaling, most_rises=self.parameters.listed_attempts)
        separations = self.scaling.most_separations if depth.separate and not self.rules.has_shares else 0
        self.schedule = EpsilonSchedule(
            self.scaling, depth.softness, self.parameters.pace, capped=capped, separations=separations
        )
        self.leniency = max(self.rules.n_clusters / self.parameters.few_clusters, 1.0) ** 0.5
        self.cost, self.gain, self.setbacks = start.objective if start.objective < np.inf else 0.0, np.inf, 0

    def run(self, prices: Prices | None) -> Solution:
        relaxed = self._rescaled(None) if prices is None else self._ascend(prices, hopeless=np.inf)
        for step in range(self.depth.steps):
            if not relaxed.converged or self.ascent.out_of_time():
                break
            smoothing = self.schedule.after(relaxed, self.rules.total)
            if smoothing is None and self._finished(relaxed.hard, step):
                break
            relaxed = self._step(relaxed, smoothing, step)
            self.sampled.run.progress(f"moving centres on {len(self.sampled.sample):,} rows: step {step + 1}")
        return self._outcome(relaxed)

    def _finished(self, cost: float, step: int) -> bool:
        if abs(self.gain) <= self.depth.tolerance * abs(cost) or self.setbacks >= self.parameters.most_setbacks:
            return True
        return step >= self.parameters.patience and cost - self.parameters.steps_to_come * abs(self.gain) > self.to_beat

    def _step(self, before: Relaxed, smoothing: float | None, step: int) -> Relaxed:
        """Move the centres, and the prices with them; then ascend, at a new ε if one is given."""
        over_relaxation = self.parameters.over_relaxation if step >= self.parameters.plain_steps else 1.0
        drift = self.walk.move(over_relaxation, before.prices.smoothing, self._tight(before))
        prices = before.ahead if drift is None or self.rules.free else self.sampled.newton.counter(before, drift)
        if smoothing is not None:
            prices = prices.at(smoothing, prices.radii)
        after = self._ascend(prices, self.parameters.lost_weight * self.rules.total)
        self.gain = before.soft - after.soft if smoothing is None else np.inf
        self.cost = after.sums.cost
        self.setbacks += int(self.gain < 0)
        return after

    def _tight(self, relaxed: Relaxed) -> np.ndarray | None:
        if self.schedule.capped:
            return None
        sums = relaxed.sums
        return np.flatnonzero(sums.spent < self.parameters.tight * relaxed.prices.smoothing * sums.sizes)

    def _ascend(self, prices: Prices, hopeless: float) -> Relaxed:
        increase = self.parameters.share_of_gain * self.gain / (prices.smoothing * self.rules.total)
        increase = min(max(increase, self.parameters.tightest), self.parameters.loosest)
        self.walk.tolerate(increase, self.depth.tolerance * self.cost / self.rules.total)
        increase *= self.walk.looseness
        accuracy = Accuracy(self.depth.passes, increase, self.parameters.residual * self.leniency, hopeless=hopeless)
        relaxed = self.ascent.ascend(prices, accuracy)
        if relaxed.converged or self.ascent.out_of_time():
            return relaxed
        self.schedule.note_failure(prices.smoothing)
        # After a long move of a remote centre, no prices are a better start than the old ones.
        lost = relaxed.predicted_increase > self.parameters.lost_increase * prices.smoothing * self.rules.total
        return self._rescaled(None if lost else relaxed.prices.at(self.scaling.sharpening * prices.smoothing))

    def _rescaled(self, prices: Prices | None) -> Relaxed:
        """Prices by ε-scaling, from none if none are given."""
        softness = self.parameters.fresh_softness
        schedule = EpsilonSchedule(self.scaling, softness, capped=self.schedule.capped, floor=self.schedule.floor)
        return schedule.scale(self.ascent, prices or first_prices(self.ascent, self.walk.unit), self.parameters.loosest)

    def _outcome(self, relaxed: Relaxed) -> Solution:
        if not relaxed.converged:
            # No estimate can be trusted, so this one loses to any that can.
            prices = relaxed.prices if self.ascent.out_of_time() else None
            return self._solution(prices, 2 * max(relaxed.hard, relaxed.sums.cost))
        cost = relaxed.hard
        if cost < self.to_beat and relaxed.prices.by_class.any() and not self.ascent.out_of_time():
            relaxed = self._sharpened(relaxed)
            # At a high ε the dual is too low, and the cost of the blurred assignment errs on the safe side.
            cost = relaxed.hard if self._on_target(relaxed) else max(relaxed.hard, relaxed.sums.cost)
        return self._solution(relaxed.prices, cost)

    def _solution(self, prices: Prices | None, cost: float) -> Solution:
        return estimated(self.walk.centers, prices, cost, self.ascent.passes * len(self.sampled.sample))

    def _on_target(self, relaxed: Relaxed) -> bool:
        margin = self.schedule.typical_margin(relaxed.sums, self.rules.total)
        return relaxed.prices.smoothing <= self.parameters.off_target * self.depth.softness * margin

    def _sharpened(self, relaxed: Relaxed) -> Relaxed:
        """The same centres with accurate prices, if possible at the ε that other descents end on."""
        if not self._on_target(relaxed):
            schedule = EpsilonSchedule(self.scaling, self.depth.softness, capped=self.schedule.capped)
            relaxed = schedule.scale(self.ascent, relaxed.ahead, self.parameters.loosest)
        final = self.parameters.final
        accuracy = final._replace(relative_residual=final.relative_residual * self.leniency)
        return self.ascent.ascend(relaxed.ahead, accuracy)
