"""Costs that are computed in float32, and again in float64 wherever they could matter."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean
from equiclust.phases.dual import costs
from equiclust.phases.dual.prices import Prices

K, D = 64, 50


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    monkeypatch.setattr(costs, "KEPT_CELLS", 0)


def rows_and_centres(scale=1.0):
    """Some rows lie between two centres, nearer to one by less than float32 can tell."""
    rng = np.random.default_rng(0)
    X, centers = rng.normal(size=(10 * K, D)), rng.normal(size=(K, D))
    X[:40] = (centers[0] + centers[1]) / 2 + 1e-9 * rng.normal(size=(40, D))
    X[40] = centers[5]
    return scale * (X + 1000), scale * (centers + 1000)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("outlier", [1, 100, 1e30])
def test_rough_costs_keep_within_their_errors(power, scale, outlier):
    X, centers = rows_and_centres(scale)
    X[-1] *= outlier
    rough = Euclidean(power).rough_costs(X, centers)
    found = rough.function(X, rows=np.arange(len(X)))
    assert (np.abs(found - cdist(centers, X) ** power) <= rough.relative * found + rough.absolute).all()


@pytest.mark.parametrize(("width", "rough"), [(0, True), (2, True), (1000, False)])
def test_costs_near_the_least_are_exact_and_so_is_the_bound(width, rough):
    (X, centers), rng = rows_and_centres(), np.random.default_rng(1)
    classes, prices = rng.integers(2, size=len(X)).astype(np.int32), rng.random((2, K))
    prices[:, 1] = prices[:, 0]
    table = costs.CostTable(Euclidean(2), ArrayRows(X, classes), np.arange(2, dtype=np.int32), centers, Run())
    (block,) = next(table.rows.map(lambda block: list(table.screened(block, prices, width)), table.run))
    true = cdist(centers, X[block.rows], "sqeuclidean")
    priced = true + prices[block.classes].T
    near = priced <= priced.min(axis=0) + width + 1e-6
    np.testing.assert_allclose(block.costs[near], true[near], rtol=1e-11, atol=1e-9)
    assert (np.abs(block.costs - true).max() > 1e-7) == rough
    np.testing.assert_allclose(block.exact(*np.nonzero(~near)), true[~near], rtol=1e-11)
    assert table.bound(Prices(prices, prices, 0.0)) == pytest.approx(priced.min(axis=0).sum(), rel=1e-12)


@pytest.mark.parametrize("power", [1, 2])
def test_a_screened_assignment_is_the_optimum_to_the_last_digits(power):
    X, centers = rows_and_centres()
    found = eq.assign(X, centers, eq.Size(10, 10), objective={1: "median", 2: "means"}[power], allow_empty=False)
    table = np.repeat(cdist(X, centers) ** power, 10, axis=1)
    best = table[linear_sum_assignment(table)].sum()
    assert found.cost == pytest.approx(best, rel=1e-11)
    assert best * (1 - 1e-9) <= found.lower_bound <= best * (1 + 1e-12)
