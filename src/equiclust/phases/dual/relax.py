"""The best fractional assignment of all rows to fixed centres, sharp enough for whole rows to be placed from it."""

from contextlib import suppress

import numpy as np

from equiclust._run import OutOfTime
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.newton import Newton
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.schedule import EpsilonSchedule, first_prices
from equiclust.phases.dual.shortlists import Shortlists, quickest_pass
from equiclust.phases.dual.sums import SoftSums


class Sharpness:
    """How far ε falls, and how accurate the prices get. The rows still near a tie make the core problem."""

    # The softness is this many rows ÷ all rows, within these limits, so that the core stays a few thousand rows.
    rows_near_ties, least_softness, most_softness = 500, 1e-4, 2e-3
    # Centres can lie much nearer to each other than is typical. ε then falls further, until the weight that clusters
    # share is that of so many rows, so many more for each count, and this fraction of all.
    shared_rows, shared_rows_a_count, shared_fraction = 1000, 10, 4e-4
    # With this many rows in every class for each √k, a lower ε hardly moves the prices, and is reached in long stages.
    dense_class, pace, dense_pace = 20_000, 4.0, 32.0
    # `Accuracy.increase` at each stage; passes for the last one; and passes after the rules have changed.
    increase, passes, repricing_passes = 0.003, 30, 12
    # As much weight may be out of place as rounding moves anyway: so many rows for each cluster, and a fraction of
    # all. Beyond so many rows, that fraction is the smaller one.
    residual_rows_a_cluster, residual_fraction, residual_rows, residual_fraction_of_many = 0.02, 5e-5, 50, 3e-6
    # Repricing may leave this many times as much.
    repricing_residual = 10.0
    # Repricing goes on through so many stages that leave a few rows out of place. Prices that stopped at a high ε would
    # need a core of most rows.
    inaccurate_stages = 3

    @classmethod
    def schedule(cls, rules: Rules, n_rows: int, grain: float) -> EpsilonSchedule:
        softness = float(np.clip(cls.rows_near_ties / n_rows, cls.least_softness, cls.most_softness))
        dense = rules.totals.min() / grain > cls.dense_class * rules.n_clusters**0.5
        shared_rows = cls.shared_rows + cls.shared_rows_a_count * rules.n_clusters * rules.n_classes
        most_shared = grain * shared_rows + cls.shared_fraction * rules.total
        return EpsilonSchedule(softness, cls.dense_pace if dense else cls.pace, most_shared)

    @classmethod
    def residual(cls, rules: Rules, grain: float) -> float:
        of_many = cls.residual_rows * grain + cls.residual_fraction_of_many * rules.total
        return cls.residual_rows_a_cluster * grain * rules.n_clusters + min(
            cls.residual_fraction * rules.total, of_many
        )


def relax(table: CostTable, rules: Rules, warm: Prices | None, grain: float) -> Relaxed:
    """Nearly the best prices, from `warm` ones if there are any. `grain` is the weight of a typical whole row.

    When time is up, they are the best so far, and the result has not `converged`.
    """
    ascent = DualAscent(quickest_pass(table), Newton(rules), table.run)
    relaxed = None
    with suppress(OutOfTime):
        if warm is None or not warm.smoothing:
            warm = first_prices(ascent, table.largest())
        relaxed = Sharpness.schedule(rules, len(table.rows), grain).scale(ascent, warm, Sharpness.increase)
        if isinstance(lists := ascent.soft_pass, Shortlists) and not ascent.out_of_time():
            lists.renew_in_doubt(relaxed.ahead.by_class)
        if not ascent.out_of_time():
            accuracy = Accuracy(Sharpness.passes, residual=Sharpness.residual(rules, grain))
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
    residual = Sharpness.repricing_residual * Sharpness.residual(rules, grain)
    ascent = DualAscent(quickest_pass(table), Newton(rules), table.run)
    with suppress(OutOfTime):
        relaxed = ascent.ascend(start, Accuracy(Sharpness.repricing_passes, residual=residual))
        distance = relaxed.predicted_increase / rules.total
        if distance > start.smoothing and not ascent.out_of_time():
            schedule = EpsilonSchedule(0.0, floor=start.smoothing, inaccurate_stages=Sharpness.inaccurate_stages)
            scaled = schedule.scale(ascent, relaxed.prices.at(distance, relaxed.prices.radii), Sharpness.increase)
            relaxed = scaled if scaled.converged or scaled.bound > relaxed.bound else relaxed
        return relaxed.prices.at(start.smoothing)
    return start
