"""A centre's reduced cost against the textbook LP, and a ball's costs against a cluster's own."""

import numpy as np
import pytest
from scipy.optimize import linprog

from equiclust._run import Run
from equiclust.bounds.lagrangian.boxes import Boxes
from equiclust.bounds.lagrangian.relaxation import Relaxation, RowPrices
from equiclust.bounds.parameters import BoundParameters


@pytest.mark.parametrize("remote", [0, 100])
@pytest.mark.parametrize("kind", ["proportional", "overlapping", "fair and sized", "linear"])
def test_reduced_costs_are_those_of_the_lp(tiny, kind, remote):
    case = tiny.of(kind, 2, "anywhere", n=120, k=3)
    case.X[0] += remote
    rows = Relaxation(case.solver.problem, Run(), BoundParameters())
    costs = Boxes(rows, rows.points, 2, case.X[:3]).costs(case.X[:6])
    prices = RowPrices(1 + np.square(rows.points).sum(axis=1), 0.01)
    proven = rows.reduced_costs(costs, prices, rows.no_multipliers(6))[0, 0]
    finite = np.isfinite(rows.bounds[0])
    left_sides = rows.terms.toarray()[finite][:, rows.classes]
    best = np.array(
        [linprog(own - prices.values, left_sides, rows.bounds[0, finite], bounds=(0, 1)).fun for own in costs]
    )
    assert (proven <= best + 1e-9).all()
    np.testing.assert_allclose(proven, best, rtol=2e-3, atol=0.05)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("size", [2, 3, 9])
def test_a_ball_understates_each_cluster_whose_centre_it_holds(tiny, power, size):
    rng = np.random.default_rng(size)
    X = rng.normal(size=(size, 3))
    center = X.mean(axis=0)
    for _ in range(2000 if power == 1 else 0):  # Weiszfeld
        center = np.average(X, axis=0, weights=1 / np.maximum(np.linalg.norm(X - center, axis=1), 1e-12))
    cost = (np.linalg.norm(X - center, axis=1) ** power).sum()
    rows = Relaxation(tiny(X, None, None, 1, power, "anywhere").solver.problem, Run(), BoundParameters())
    offsets = rng.normal(size=(500, 3)) * rng.random((500, 1))
    costs = Boxes(rows, X, power, X[:1]).costs(center + offsets, (offsets**2).sum(axis=1) * 1.001)
    assert cost - 0.1 <= costs.sum(axis=1).max() <= cost + 1e-6
