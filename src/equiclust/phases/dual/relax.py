"""The best fractional assignment of all rows to fixed centres, sharp enough for whole rows to be placed from it."""

from contextlib import suppress

import numpy as np

from equiclust._run import OutOfTime
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.ascent import Accuracy, DualAscent
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.newton import Newton
from equiclust.phases.dual.parameters import DualParameters, Sharpness
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.schedule import EpsilonSchedule, first_prices
from equiclust.phases.dual.shortlists import Shortlists, quickest_pass
from equiclust.phases.dual.sums import SoftSums


def _schedule(rules: Rules, n_rows: int, grain: float, parameters: DualParameters) -> EpsilonSchedule:
    sharpness = parameters.sharpness
    softness = float(np.clip(sharpness.rows_near_ties / n_rows, sharpness.least_softness, sharpness.most_softness))
    dense = rules.totals.min() / grain > sharpness.dense_class * rules.n_clusters**0.5
    shared_rows = sharpness.shared_rows + sharpness.shared_rows_per_count * rules.n_clusters * rules.n_classes
    most_shared = grain * shared_rows + sharpness.shared_fraction * rules.total
    return EpsilonSchedule(parameters.scaling, softness, sharpness.dense_pace if dense else sharpness.pace, most_shared)


def _residual(rules: Rules, grain: float, sharpness: Sharpness) -> float:
    """The weight that may be left out of place."""
    of_many = sharpness.residual_rows * grain + sharpness.residual_fraction_of_many * rules.total
    of_all = min(sharpness.residual_fraction * rules.total, of_many)
    return sharpness.residual_rows_per_cluster * grain * rules.n_clusters + of_all


def ascent_on(table: CostTable, rules: Rules, parameters: DualParameters) -> DualAscent:
    """An ascent over a table's rows, by shortlists where those are quicker."""
    return DualAscent(quickest_pass(table, parameters.shortlists), Newton(rules, parameters), table.run)


def relax(table: CostTable, rules: Rules, warm: Prices | None, grain: float, parameters: DualParameters) -> Relaxed:
    """Nearly the best prices, from `warm` ones if there are any. `grain` is the weight of a typical whole row.

    When time is up, they are the best so far, and the result has not `converged`.
    """
    ascent, sharpness = ascent_on(table, rules, parameters), parameters.sharpness
    relaxed = None
    with suppress(OutOfTime):
        if warm is None or not warm.smoothing:
            warm = first_prices(ascent, table.largest())
        relaxed = _schedule(rules, len(table.rows), grain, parameters).scale(ascent, warm, sharpness.increase)
        if isinstance(lists := ascent.soft_pass, Shortlists) and not ascent.out_of_time():
            lists.renew_in_doubt(relaxed.ahead.by_class)
        if not ascent.out_of_time():
            accuracy = Accuracy(sharpness.final_passes, residual=_residual(rules, grain, sharpness))
            relaxed = ascent.ascend(relaxed.ahead, accuracy)
        if isinstance(lists, Shortlists):
            table.known = lists.known_costs()
    return relaxed or _unseen(rules, warm or Prices.of(rules))


def _unseen(rules: Rules, prices: Prices) -> Relaxed:
    """Prices that no pass had time for, with the rows taken to be spread evenly."""
    sums = SoftSums(rules.n_classes, rules.n_loads, rules.n_clusters)
    sums.counts += np.r_[rules.totals, rules.load_totals][:, None] / rules.n_clusters
    return Relaxed(prices, sums, np.zeros(rules.bounds.size), prices, 0.0, False)


def reprice(table: CostTable, rules: Rules, start: Prices, grain: float, parameters: DualParameters) -> Prices:
    """Prices for rules that have changed a little, at the same ε, by a few passes.

    If a remote cluster must change, its prices have far to go, and get there by ε-scaling.
    """
    ascent, sharpness = ascent_on(table, rules, parameters), parameters.sharpness
    residual = sharpness.repricing_residual * _residual(rules, grain, sharpness)
    with suppress(OutOfTime):
        relaxed = ascent.ascend(start, Accuracy(sharpness.repricing_passes, residual=residual))
        distance = relaxed.predicted_increase / rules.total
        if distance > start.smoothing and not ascent.out_of_time():
            schedule = EpsilonSchedule(
                parameters.scaling, 0.0, floor=start.smoothing, inaccurate_stages=sharpness.inaccurate_stages
            )
            scaled = schedule.scale(ascent, relaxed.prices.at(distance, relaxed.prices.radii), sharpness.increase)
            relaxed = scaled if scaled.converged or scaled.bound > relaxed.bound else relaxed
        return relaxed.prices.at(start.smoothing)
    return start
