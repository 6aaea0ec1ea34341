"""Set partitioning, beside SciPy's solvers."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from equiclust._run import Run
from equiclust.phases.exact_items.partitioning import PartitioningParameters, Rows, cheapest_choice, smoothed_prices


def program(seed, exactly):
    """Twelve items in four columns, or in at most four. Three sites serve two columns each."""
    rng = np.random.default_rng(seed)
    members = np.unique(rng.random((500, 12)) < 0.27, axis=0)
    members = members[members.any(axis=1)]
    matrix = sparse.csc_array(np.c_[members, np.ones(len(members)), np.eye(3)[rng.integers(3, size=len(members))]].T)
    rows = Rows(np.r_[np.ones(12, np.int64), 4, 2, 2, 2], np.arange(16) < 12 + exactly, 12, 4)
    return matrix, rng.random(len(members)) * members.sum(axis=1), rows


def optimum(matrix, costs, rows, whole):
    return milp(costs, constraints=LinearConstraint(matrix, rows.room * rows.exact, rows.room), integrality=whole).fun


@pytest.mark.parametrize("most_depth", [0, 4])
@pytest.mark.parametrize("seed", range(4))
def test_the_tree_and_highs_find_the_optimum_and_nothing_below_it(seed, most_depth):
    (matrix, costs, rows), parameters = (
        program(seed, seed % 2),
        PartitioningParameters(most_depth=most_depth, nodes=999),
    )
    best, prices = optimum(matrix, costs, rows, 1), np.r_[np.linspace(0, 0.3, 12), -0.1, 0, -0.2, 0]
    chosen = cheapest_choice(matrix, costs, rows, prices, np.inf, 1e8, Run(), parameters)
    taken = matrix[:, chosen].sum(axis=1)
    assert costs[chosen].sum() == pytest.approx(best) and (rows.room * rows.exact <= taken).all()
    assert (taken <= rows.room).all()
    assert not len(cheapest_choice(matrix, costs, rows, prices, 0.999 * best, 1e8, Run(), parameters))


def test_smoothed_prices_approach_those_of_the_linear_program():
    (matrix, costs, rows), prices = program(0, False), np.zeros(16)
    for smoothing in (0.1, 0.03, 0.01, 0.003):
        prices = smoothed_prices(
            matrix, costs, rows, prices, np.ones(16), smoothing, PartitioningParameters(sweeps=300)
        )
    assert (costs - prices @ matrix).min() > -0.01 and (prices[12:] <= 0).all()
    assert prices @ rows.room == pytest.approx(optimum(matrix, costs, rows, 0), abs=0.04)
