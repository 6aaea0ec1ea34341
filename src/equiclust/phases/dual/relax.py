"""The best fractional assignment of all rows to fixed centres, sharp enough for whole rows to be placed from it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.newton import Newton
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.schedule import EpsilonSchedule, first_prices
from equiclust.phases.dual.shortlists import Shortlists, quickest_pass
from equiclust.phases.dual.sums import SoftSums


@dataclass(frozen=True)
class Sharpness(Parameters):
    """How far ε falls, and how accurate the prices get. The rows that are still near a tie make the core problem."""

    rows_near_ties: int = 500  # The softness is this ÷ all rows, so that the core stays a few thousand rows.
    least_softness: float = fraction(1e-4)  # Sharper prices take many more passes, and hardly raise the bound.
    most_softness: float = fraction(2e-3)  # Softer ones would leave a gap of their own on small input.
    # Centres can lie much nearer to each other than is typical. ε then falls further, until the weight that clusters
    # share is at most the sum of the next three.
    shared_rows: int = 1000
    shared_rows_per_count: int = 10
    shared_fraction: float = fraction(4e-4)
    pace: float = 4.0  # ε falls by this factor in each stage.
    dense_class: int = 20_000  # With this many rows in every class for each √k, a lower ε hardly moves the prices.
    dense_pace: float = 32.0  # It then falls by this factor.
    increase: float = 0.003  # The `Accuracy.increase` of each stage.
    final_passes: int = 30  # The most passes of the last ascent.
    # As much weight may be out of place as rounding moves anyway: a little for each cluster, and a part of all rows.
    residual_rows_per_cluster: float = 0.02
    residual_fraction: float = fraction(5e-5)
    residual_rows: int = 50  # Once that part is more than this many rows, it grows at the next, lower rate.
    residual_fraction_of_many: float = fraction(3e-6)
    repricing_passes: int = 12  # After a small change in the rules, this many passes should find the prices again.
    repricing_residual: float = 10.0  # They may leave this many times as much weight out of place.
    # Repricing goes on through this many stages that leave a few rows out of place. Prices that stopped at a high ε
    # would need a core of most rows.
    inaccurate_stages: int = 3

    def schedule(self, rules: Rules, n_rows: int, grain: float) -> EpsilonSchedule:
        softness = float(np.clip(self.rows_near_ties / n_rows, self.least_softness, self.most_softness))
        dense = rules.totals.min() / grain > self.dense_class * rules.n_clusters**0.5
        shared_rows = self.shared_rows + self.shared_rows_per_count * rules.n_clusters * rules.n_classes
        most_shared = grain * shared_rows + self.shared_fraction * rules.total
        return EpsilonSchedule(softness, self.dense_pace if dense else self.pace, most_shared)

    def residual(self, rules: Rules, grain: float) -> float:
        of_many = self.residual_rows * grain + self.residual_fraction_of_many * rules.total
        of_all = min(self.residual_fraction * rules.total, of_many)
        return self.residual_rows_per_cluster * grain * rules.n_clusters + of_all


_SHARPNESS = Sharpness()


def relax(table: CostTable, rules: Rules, warm: Prices | None, grain: float) -> Relaxed:
    """Nearly the best prices, from `warm` ones if there are any. `grain` is the weight of a typical whole row.

    When time is up, they are the best so far, and the result has not `converged`.
    """
    ascent = DualAscent(quickest_pass(table), Newton(rules), table.run)
    relaxed = None
    with suppress(OutOfTime):
        if warm is None or not warm.smoothing:
            warm = first_prices(ascent, table.largest())
        relaxed = _SHARPNESS.schedule(rules, len(table.rows), grain).scale(ascent, warm, _SHARPNESS.increase)
        if isinstance(lists := ascent.soft_pass, Shortlists) and not ascent.out_of_time():
            lists.renew_in_doubt(relaxed.ahead.by_class)
        if not ascent.out_of_time():
            accuracy = Accuracy(_SHARPNESS.final_passes, residual=_SHARPNESS.residual(rules, grain))
            relaxed = ascent.ascend(relaxed.ahead, accuracy)
    return relaxed or _unseen(rules, warm or Prices.of(rules))


def _unseen(rules: Rules, prices: Prices) -> Relaxed:
    """Prices that no pass had time for, with the rows taken to be spread evenly."""
    sums = SoftSums(rules.n_classes, rules.n_loads, rules.n_clusters)
    sums.counts += np.r_[rules.totals, rules.load_totals][:, None] / rules.n_clusters
    return Relaxed(prices, sums, np.zeros(rules.bounds.size), prices, 0.0, False)


def reprice(table: CostTable, rules: Rules, start: Prices, grain: float) -> Prices:
    """Prices for rules that have changed a little, at the same ε, by a few passes.

    If a remote cluster must change, its prices have far to go, and get there by ε-scaling.
    """
    residual = _SHARPNESS.repricing_residual * _SHARPNESS.residual(rules, grain)
    ascent = DualAscent(quickest_pass(table), Newton(rules), table.run)
    with suppress(OutOfTime):
        relaxed = ascent.ascend(start, Accuracy(_SHARPNESS.repricing_passes, residual=residual))
        distance = relaxed.predicted_increase / rules.total
        if distance > start.smoothing and not ascent.out_of_time():
            schedule = EpsilonSchedule(0.0, floor=start.smoothing, inaccurate_stages=_SHARPNESS.inaccurate_stages)
            scaled = schedule.scale(ascent, relaxed.prices.at(distance, relaxed.prices.radii), _SHARPNESS.increase)
            relaxed = scaled if scaled.converged or scaled.bound > relaxed.bound else relaxed
        return relaxed.prices.at(start.smoothing)
    return start
