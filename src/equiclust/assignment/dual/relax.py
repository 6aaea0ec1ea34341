"""The best fractional assignment of all rows to fixed centres."""

import numpy as np

from equiclust.assignment.dual.costs import CostTable
from equiclust.assignment.dual.prices import Prices, Relaxed, cool, first_prices, settle
from equiclust.assignment.dual.shortlists import evaluator
from equiclust.constraints.rules import Rules

_TORN = 500


def _residual(rules: Rules, grain: float) -> float:
    """As much weight may be out of place as the whole-number step moves anyway."""
    return 0.02 * grain * rules.n_clusters + min(5e-5 * rules.total, 50 * grain + 3e-6 * rules.total)


def relax(table: CostTable, rules: Rules, warm: Prices | None, grain: float) -> Relaxed:
    """Nearly the best prices, from `warm` ones if there are any. `grain` is the weight of a typical whole row."""
    evaluate = evaluator(table)
    if warm is None or not warm.smoothing:
        warm = first_prices(evaluate, rules, table.largest())
    softness = float(np.clip(500 / len(table.rows), 1e-4, 2e-3))
    pace = 32.0 if rules.totals.min() / grain > 20_000 * len(table.centers) ** 0.5 else 4.0
    cooled = cool(evaluate, rules, warm, softness, 0.003, pace)
    most = grain * (_TORN + 5 * rules.n_clusters * len(rules.totals)) + 2e-4 * rules.total
    while (torn := cooled.sums.hessian.sum()) > most and cooled.converged and not table.run.expired():
        colder = settle(evaluate, rules, cooled.ahead.at(cooled.prices.smoothing / 8), 20, gain=0.003)
        if not colder.converged or colder.sums.hessian.sum() > 0.9 * torn:
            break
        cooled = colder
    return settle(evaluate, rules, cooled.ahead, 30, stray=_residual(rules, grain))


def reprice(table: CostTable, rules: Rules, start: Prices, grain: float) -> Prices:
    """Prices for rules that have changed a little, at the same ε, by a few passes."""
    return settle(evaluator(table), rules, start, 12, stray=10 * _residual(rules, grain)).prices
