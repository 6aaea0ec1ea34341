"""ε-scaling: how the smoothing falls from where Newton steps find their way to where the prices are sharp enough."""

from dataclasses import dataclass

import numpy as np

from equiclust.constraints.rules import Rules
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.sums import SoftSums


class Margins:
    """The scale of the choices that rows face, to which ε is set. It is the mean cost, with two exceptions."""

    # In many dimensions centres are much nearer to each other than to their rows. The mean margin between a row's two
    # best centres then counts, down to this fraction of the cost.
    least_margin = 1e-2
    # With a long tail a few clusters bear most of the cost, and their ε would blur all the others. A mean of this low
    # a power of the clusters' costs is hardly moved by a cluster of outliers, nor by one of no cost.
    power = 0.125
    # The scale is at most this many times that mean, down to this fraction of what it would be.
    above_usual, least_usual = 4.0, 1e-4
    # A cost below this fraction of the margin is rounding: the rows lie on their centres.
    no_cost = 1e-9

    @classmethod
    def typical(cls, sums: SoftSums, weight: float, fine: bool = True) -> float:
        cost, margin = sums.cost / weight, sums.margin / weight
        scale = (min(cost, max(margin, cls.least_margin * cost)) if cost > cls.no_cost * margin else margin) or 1.0
        if not fine:
            return scale
        usual = (float(sums.sizes ** (1 - cls.power) @ sums.spent**cls.power) / weight) ** (1 / cls.power)
        return min(scale, max(cls.above_usual * usual, cls.least_usual * scale))


class Stages:
    """The numbers that all schedules share."""

    # The first ε, as a fraction of the mean margin: every pair of neighbouring clusters then shares some rows.
    first = 0.1
    # An ε within this factor of its target is close enough, so that it need not change at every step of a descent.
    close = 1.6
    # Until a first ascent has converged, each gets so many passes, and ε then rises by this factor or to the predicted
    # increase for a unit of weight. That happens where prices have far to go, as when groups lie apart.
    # If it has risen so many times, the rules can hardly be met.
    probing_passes, rise, most_rises = 10, 8.0, 8
    # Each later ascent gets so many.
    passes = 50
    # More stages than float32 has digits for.
    most = 40
    # The factor by which the target falls while rows are too blurred, and by which a failure raises the floor.
    sharpening = 4.0
    # If sharpening leaves this much of the blur, the rows are true ties.
    tied = 0.9
    # Two centres that have merged share half of their weight. They get so many sharpenings to part.
    merged, most_partings = 0.45, 6


@dataclass
class EpsilonSchedule:
    """The ε for each stage of one ε-scaling, or each step of one descent.

    Attributes:
        softness: the target, as a fraction of the typical margin.
        pace: the factor by which ε falls in a stage.
        most_shared: the target falls further while more weight than this is torn between centres.
        fine: whether the typical margin is that of the usual cluster, and not of the few that bear most of the cost.
        partings: how many times it may yet fall because ε has drawn two centres together.
        floor: the least ε.
        lapses: how many stages may end short of their accuracy, if they have raised the bound all the same.
    """

    softness: float
    pace: float = 4.0
    most_shared: float = np.inf
    fine: bool = True
    partings: int = 0
    floor: float = 0.0
    lapses: int = 0
    _failures: int = 0
    _last_shared: float = np.inf

    def after(self, relaxed: Relaxed, weight: float) -> float | None:
        """The next ε, or None if that of `relaxed` is the target."""
        smoothing, margin = relaxed.prices.smoothing, Margins.typical(relaxed.sums, weight, self.fine)
        if smoothing <= Stages.close * self.softness * margin and relaxed.converged and self._blurred(relaxed.sums):
            self.softness = min(self.softness, smoothing / margin) / Stages.sharpening
        target = max(self.softness * margin, self.floor)
        if target / Stages.close <= smoothing <= target * Stages.close:
            return None
        return max(target, smoothing / self.pace)

    def _blurred(self, sums: SoftSums) -> bool:
        if self.partings and (sums.shared > Stages.merged * sums.sizes + 1).any():
            self.partings -= 1
            return True
        if self.most_shared == np.inf:
            return False
        before, self._last_shared = self._last_shared, float(sums.shared.sum())
        return self.most_shared < self._last_shared <= Stages.tied * before

    def note_failure(self, smoothing: float) -> None:
        """An ascent lost its way at this ε. Once may be a long move of a centre; twice, and ε is too low.

        Where alike rows are shared out, margins shrink with ε, and it would follow them down for ever.
        """
        self._failures += 1
        if self._failures > 1:
            self.floor = Stages.sharpening * smoothing

    def scale(self, ascent: DualAscent, prices: Prices, increase: float, goal: float = np.inf) -> Relaxed:
        """Ascend at each ε from about that of `prices` down to the target, each time to this `Accuracy.increase`.

        If an ε on the way proves too low, the stage before it is the last. So is one whose bound reaches `goal`.
        """
        relaxed, earlier = _first_stage(ascent, prices, increase), None
        for _ in range(Stages.most if relaxed.converged else 0):
            smoothing = self.after(relaxed, ascent.rules.total)
            if smoothing is None or smoothing > relaxed.prices.smoothing or ascent.out_of_time():
                break
            if relaxed.bound >= goal:
                break
            sharper = ascent.ascend(
                _predicted(ascent.rules, earlier, relaxed.ahead, smoothing), Accuracy(Stages.passes, increase)
            )
            if not sharper.converged:
                self.lapses -= 1
                if self.lapses < 0 or sharper.bound <= relaxed.bound:
                    break
            relaxed, earlier = sharper, relaxed.ahead
        return relaxed


def _predicted(rules: Rules, earlier: Prices | None, last: Prices, smoothing: float) -> Prices:
    """Prices for a lower ε, on the line through the last two stages.

    A cluster that draws a few of many rows does so by a price that is a fixed multiple of ε short of a tie.
    """
    if earlier is None:
        return last.at(smoothing)
    onward = min((last.smoothing - smoothing) / (earlier.smoothing - last.smoothing), 1.0)
    multipliers = last.multipliers + onward * (last.multipliers - earlier.multipliers)
    return Prices.of(rules, np.maximum(multipliers, 0.0), smoothing)


def _first_stage(ascent: DualAscent, prices: Prices, increase: float) -> Relaxed:
    for _ in range(Stages.most_rises):
        relaxed = ascent.ascend(prices, Accuracy(Stages.probing_passes, increase))
        if relaxed.converged or ascent.out_of_time():
            break
        distance = relaxed.predicted_increase / ascent.rules.total
        prices = relaxed.prices.at(max(Stages.rise * prices.smoothing, distance), relaxed.prices.radii)
    return relaxed


def first_prices(ascent: DualAscent, unit: float) -> Prices:
    """No prices yet, at an ε high enough for Newton steps to find their way. `unit` is any typical cost."""
    rules = ascent.rules
    prices = Prices.of(rules)
    sums = ascent.soft_pass(prices.by_class, unit * 1e-12)
    margin = sums.margin / rules.total if rules.n_clusters > 1 else 0.0
    return prices.at(Stages.first * max(margin, Margins.typical(sums, rules.total)))
