"""ε-scaling: how the smoothing falls from where Newton steps find their way to where the prices are sharp enough."""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.shortlists import Shortlists
from equiclust.phases.dual.sums import SoftSums


@dataclass(frozen=True)
class MarginScale(Parameters):
    """The scale of the choices that rows face, to which ε is set. It is the mean cost, with two exceptions.

    In many dimensions centres are much nearer to each other than to their rows, and the scale is the mean margin
    between a row's two best centres. With a long tail, a few clusters bear most of the cost and their ε would blur all
    the others, so the scale is capped by the cost of the usual cluster.
    """

    least_margin: float = fraction(1e-2)  # The margin counts as at least this share of the cost.
    power: float = 0.125  # The usual cost is this power mean over clusters, which outliers and zeros hardly move.
    above_usual: float = 4.0  # The cap, as a multiple of the usual cost.
    least_cap: float = fraction(1e-4)  # The cap lowers the scale to no less than this share of itself.
    no_cost: float = fraction(1e-9)  # A cost below this share of the margin is rounding: rows lie on their centres.

    def typical(self, sums: SoftSums, weight: float, capped: bool = True) -> float:
        cost, margin = sums.cost / weight, sums.margin / weight
        scale = (min(cost, max(margin, self.least_margin * cost)) if cost > self.no_cost * margin else margin) or 1.0
        if not capped:
            return scale
        usual = (float(sums.sizes ** (1 - self.power) @ sums.spent**self.power) / weight) ** (1 / self.power)
        return min(scale, max(self.above_usual * usual, self.least_cap * scale))


@dataclass(frozen=True)
class ScalingParameters(Parameters):
    """The numbers that all schedules share. A stage is one ascent at one ε."""

    first_softness: float = 0.1  # The first ε ÷ the mean margin. All neighbouring clusters then share some rows.
    close: float = 1.6  # An ε within this factor of its target stays, so that it need not change at every step.
    first_passes: int = 10  # The passes for each attempt at the first stage.
    rise: float = 8.0  # After a failed attempt ε rises by at least this factor, since prices have far to go.
    most_rises: int = 8  # If that many attempts fail, the rules can hardly be met.
    passes: int = 50  # The passes for each later stage.
    most_stages: int = 40  # This is more than float32 has digits for.
    sharpening: float = 4.0  # The target falls by this factor while rows are blurred, and a floor rises by it.
    tied: float = fraction(0.9)  # If sharpening leaves this share of the blur, the rows are true ties.
    merged: float = fraction(0.45)  # A cluster that shares this much of its weight has merged with another.
    most_separations: int = 6  # The sharpenings that merged centres get to separate.


MARGINS, SCALING = MarginScale(), ScalingParameters()


@dataclass
class EpsilonSchedule:
    """The ε for each stage of one ε-scaling, or each step of one descent.

    Attributes:
        softness: the target, as a fraction of the typical margin.
        pace: the factor by which ε falls in a stage.
        most_shared: the target falls further while more weight than this is torn between centres.
        capped: whether the typical margin is capped by the cost of the usual cluster; see `MarginScale`.
        separations: how many more times the target may fall because ε has drawn two centres together.
        floor: the least ε.
        inaccurate_stages: how many stages may end short of their accuracy, if they have raised the bound all the same.
    """

    softness: float
    pace: float = 4.0
    most_shared: float = np.inf
    capped: bool = True
    separations: int = 0
    floor: float = 0.0
    inaccurate_stages: int = 0
    _failures: int = 0
    _last_shared: float = np.inf

    def after(self, relaxed: Relaxed, weight: float) -> float | None:
        """The next ε, or None if that of `relaxed` is the target."""
        smoothing, margin = relaxed.prices.smoothing, MARGINS.typical(relaxed.sums, weight, self.capped)
        if smoothing <= SCALING.close * self.softness * margin and relaxed.converged and self._blurred(relaxed.sums):
            self.softness = min(self.softness, smoothing / margin) / SCALING.sharpening
        target = max(self.softness * margin, self.floor)
        if target / SCALING.close <= smoothing <= target * SCALING.close:
            return None
        return max(target, smoothing / self.pace)

    def _blurred(self, sums: SoftSums) -> bool:
        if self.separations and (sums.shared > SCALING.merged * sums.sizes + 1).any():
            self.separations -= 1
            return True
        if self.most_shared == np.inf:
            return False
        before, self._last_shared = self._last_shared, float(sums.shared.sum())
        return self.most_shared < self._last_shared <= SCALING.tied * before

    def note_failure(self, smoothing: float) -> None:
        """Record that an ascent did not converge at this ε. A second failure sets a floor above it.

        One failure may come from a long move of a centre. The floor is needed where equal rows are shared out: their
        margins shrink with ε, which would follow them down for ever.
        """
        self._failures += 1
        if self._failures > 1:
            self.floor = SCALING.sharpening * smoothing

    def scale(self, ascent: DualAscent, prices: Prices, increase: float, goal: float = np.inf) -> Relaxed:
        """Ascend at each ε from about that of `prices` down to the target, each time to this `Accuracy.increase`.

        If an ε on the way proves too low, the stage before it is the last. So is one whose bound reaches `goal`.
        """
        relaxed, earlier = _first_stage(ascent, prices, increase), None
        for _ in range(SCALING.most_stages if relaxed.converged else 0):
            smoothing = self.after(relaxed, ascent.rules.total)
            if smoothing is None or smoothing > relaxed.prices.smoothing or ascent.out_of_time():
                break
            if relaxed.bound >= goal:
                break
            sharper = ascent.ascend(
                _predicted(ascent.rules, earlier, relaxed.ahead, smoothing), Accuracy(SCALING.passes, increase)
            )
            if not sharper.converged:
                self.inaccurate_stages -= 1
                if self.inaccurate_stages < 0 or sharper.bound <= relaxed.bound:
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
    highest = np.inf
    if isinstance(lists := ascent.soft_pass, Shortlists):
        # A higher ε would need passes over all centres, so it is kept for prices that turn out to have far to go.
        useful = lists.useful_smoothing(prices.by_class)
        prices = prices if prices.smoothing <= useful else prices.at(useful)
        highest = np.inf if lists.any_smoothing else useful
    for _ in range(SCALING.most_rises):
        relaxed = ascent.ascend(prices, Accuracy(SCALING.first_passes, increase))
        if relaxed.converged or ascent.out_of_time():
            break
        distance = relaxed.predicted_increase / ascent.rules.total
        prices = relaxed.prices.at(min(max(SCALING.rise * prices.smoothing, distance), highest), relaxed.prices.radii)
    return relaxed


def first_prices(ascent: DualAscent, unit: float) -> Prices:
    """No prices yet, at an ε high enough for Newton steps to find their way. `unit` is any typical cost."""
    rules = ascent.rules
    prices = Prices.of(rules)
    sums = ascent.soft_pass(prices.by_class, unit * 1e-12)
    margin = sums.margin / rules.total if rules.n_clusters > 1 else 0.0
    return prices.at(SCALING.first_softness * max(margin, MARGINS.typical(sums, rules.total)))
