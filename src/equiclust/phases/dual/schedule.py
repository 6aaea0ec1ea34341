"""ε-scaling: how the smoothing falls from where Newton steps find their way to where the prices are sharp enough."""

from dataclasses import dataclass

import numpy as np

from equiclust.constraints.rules import Rules
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.parameters import EpsilonScaling
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.shortlists import Shortlists
from equiclust.phases.dual.sums import SoftSums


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

    parameters: EpsilonScaling
    softness: float
    pace: float = 4.0
    most_shared: float = np.inf
    capped: bool = True
    separations: int = 0
    floor: float = 0.0
    inaccurate_stages: int = 0
    _failures: int = 0
    _last_shared: float = np.inf

    def typical_margin(self, sums: SoftSums, weight: float) -> float:
        """The scale that ε is set to. See `MarginScale`."""
        rule, cost, margin = self.parameters.margins, sums.cost / weight, sums.margin / weight
        scale = (min(cost, max(margin, rule.least_margin * cost)) if cost > rule.no_cost * margin else margin) or 1.0
        if not self.capped:
            return scale
        usual = (float(sums.sizes ** (1 - rule.power) @ sums.spent**rule.power) / weight) ** (1 / rule.power)
        return min(scale, max(rule.above_usual * usual, rule.least_cap * scale))

    def after(self, relaxed: Relaxed, weight: float) -> float | None:
        """The next ε, or None if that of `relaxed` is the target."""
        smoothing, margin = relaxed.prices.smoothing, self.typical_margin(relaxed.sums, weight)
        close = self.parameters.close
        if smoothing <= close * self.softness * margin and relaxed.converged and self._blurred(relaxed.sums):
            self.softness = min(self.softness, smoothing / margin) / self.parameters.sharpening
        target = max(self.softness * margin, self.floor)
        if target / close <= smoothing <= target * close:
            return None
        return max(target, smoothing / self.pace)

    def _blurred(self, sums: SoftSums) -> bool:
        if self.separations and (sums.shared > self.parameters.merged * sums.sizes + 1).any():
            self.separations -= 1
            return True
        if self.most_shared == np.inf:
            return False
        before, self._last_shared = self._last_shared, float(sums.shared.sum())
        return self.most_shared < self._last_shared <= self.parameters.tied * before

    def note_failure(self, smoothing: float) -> None:
        """Record that an ascent did not converge at this ε. A second failure sets a floor above it.

        One failure may come from a long move of a centre. The floor is needed where equal rows are shared out: their
        margins shrink with ε, which would follow them down for ever.
        """
        self._failures += 1
        if self._failures > 1:
            self.floor = self.parameters.sharpening * smoothing

    def scale(self, ascent: DualAscent, prices: Prices, increase: float, goal: float = np.inf) -> Relaxed:
        """Ascend at each ε from about that of `prices` down to the target, each time to this `Accuracy.increase`.

        If an ε on the way proves too low, the stage before it is the last. So is one whose bound reaches `goal`.
        """
        relaxed, earlier = _first_stage(ascent, prices, increase, self.parameters), None
        for _ in range(self.parameters.most_stages if relaxed.converged else 0):
            smoothing = self.after(relaxed, ascent.rules.total)
            if smoothing is None or smoothing > relaxed.prices.smoothing or ascent.out_of_time():
                break
            if relaxed.bound >= goal:
                break
            sharper = ascent.ascend(
                _predicted(ascent.rules, earlier, relaxed.ahead, smoothing), Accuracy(self.parameters.passes, increase)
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


def _first_stage(ascent: DualAscent, prices: Prices, increase: float, scaling: EpsilonScaling) -> Relaxed:
    highest = np.inf
    if isinstance(lists := ascent.soft_pass, Shortlists):
        # A higher ε would need passes over all centres, so it is kept for prices that turn out to have far to go.
        useful = lists.useful_smoothing(prices.by_class)
        prices = prices if prices.smoothing <= useful else prices.at(useful)
        highest = np.inf if lists.any_smoothing else useful
    for _ in range(scaling.most_rises):
        relaxed = ascent.ascend(prices, Accuracy(scaling.first_passes, increase))
        if relaxed.converged or ascent.out_of_time():
            break
        distance = relaxed.predicted_increase / ascent.rules.total
        prices = relaxed.prices.at(min(max(scaling.rise * prices.smoothing, distance), highest), relaxed.prices.radii)
    return relaxed


def first_prices(ascent: DualAscent, unit: float) -> Prices:
    """No prices yet, at an ε high enough for Newton steps to find their way. `unit` is any typical cost."""
    rules, scaling = ascent.rules, ascent.parameters.scaling
    prices = Prices.of(rules)
    sums = ascent.soft_pass(prices.by_class, unit * 1e-12)
    margin = sums.margin / rules.total if rules.n_clusters > 1 else 0.0
    typical = EpsilonSchedule(scaling, scaling.first_softness).typical_margin(sums, rules.total)
    return prices.at(scaling.first_softness * max(margin, typical))
