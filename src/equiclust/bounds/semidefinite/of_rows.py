"""The semidefinite program for some rows, with their rules, their pairs and any fixed centres."""

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.bounds.clock import require_time
from equiclust.bounds.lagrangian.relaxation import Relaxation
from equiclust.bounds.parameters import Admm
from equiclust.bounds.semidefinite.admm import SemidefiniteProgram
from equiclust.bounds.semidefinite.inequalities import RowRules
from equiclust.coresets.sample import join_points
from equiclust.data.rows import Points

# Rows whose distances are computed between two looks at the clock.
_AT_ONCE = 256


def _pair_costs(points: Points, power: int, run: Run) -> np.ndarray:
    """Half the cost between any two rows. Over a cluster it gives the k-means cost, and at most the k-median cost."""
    points, n = points.astype(np.float64), points.shape[0]
    if not sparse.issparse(points):
        points -= np.median(points[:: n // _AT_ONCE + 1], axis=0)
    products = np.empty((n, n))
    for start in range(0, n, _AT_ONCE):
        require_time(run)
        some = points[start : start + _AT_ONCE] @ points.T
        products[start : start + _AT_ONCE] = some.toarray() if sparse.issparse(some) else some
    # Distances may be understated, so each gives up what rounding can add to it.
    norms = products.diagonal() * (1 - 4 * np.finfo(float).eps * (points.shape[1] + 4))
    return np.maximum(norms + norms[:, None] - 2 * products, 0) ** (power / 2) / 2


def _objective(costs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The program's objective and its `root`."""
    root = np.sqrt(weights / weights.sum())
    return costs * np.outer(root, root * weights.sum()), root


def unconstrained_program(
    points: Points, weights: np.ndarray, power: int, k: int, cost: float, run: Run, parameters: Admm
) -> SemidefiniteProgram:
    return SemidefiniteProgram(*_objective(_pair_costs(points, power, run), weights), k, cost, parameters)


def constrained_program(rows: Relaxation, fixed: np.ndarray, power: int, cost: float) -> SemidefiniteProgram:
    """The program has a line for each item of must-linked rows, and then one for each fixed centre.

    A fixed centre becomes a heavy row that counts in no rule, and no two of those share a cluster. It costs nothing at
    that centre, so any valid clustering stays valid and costs no more.
    """
    pairs, k, n_fixed = rows.pairs, rows.n_clusters, len(fixed)
    n_items, parameters = len(pairs.item_weights), rows.parameters.admm
    weights = np.r_[pairs.item_weights, np.full(n_fixed, parameters.fixed_center_weight * rows.total / k)]
    lines = np.r_[pairs.items, n_items + np.arange(n_fixed)]
    shares = np.r_[rows.weights, weights[n_items:]] / weights[lines]
    means = sparse.csr_array((shares, (lines, np.arange(len(lines)))))
    costs = _pair_costs(join_points([rows.points, fixed]) if n_fixed else rows.points, power, rows.run)

    terms, bounds = rows.rules.hard_sums()
    rates = terms[: parameters.most_rules].toarray()[:, rows.classes] @ means[:, : len(rows)].T
    rules = RowRules(rates, bounds[: parameters.most_rules], weights, n_items)
    apart = np.vstack([pairs.apart, n_items + np.column_stack(np.triu_indices(n_fixed, 1))])
    objective, root = _objective(np.ascontiguousarray(means @ (means @ costs).T), weights)
    return SemidefiniteProgram(objective, root, k, cost, parameters, rules=rules, apart=apart)
