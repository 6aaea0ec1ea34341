"""The dual for rows that carry loads, against SciPy's soft minimum and the textbook linear program."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import equiclust as eq
from equiclust._run import Run
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.rings import thin
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.parameters import DualParameters, ShortlistParameters
from equiclust.phases.dual.relax import relax
from equiclust.phases.dual.shortlists import Shortlists
from equiclust.phases.dual.sums import LoadedCosts, hessian_layout

N, K, CLASSES, LOADS = 500, 6, 2, 3


def loaded_rows(n=N):
    """Loads of both signs. Every seventh row weighs nothing."""
    rng = np.random.default_rng(0)
    weights = rng.integers(1, 4, n) * (np.arange(n) % 7 > 0).astype(float)
    classes = np.sort(rng.integers(CLASSES, size=n)).astype(np.int32)
    return ArrayRows(rng.normal(size=(n, 2)), classes, weights, rng.normal(size=(n, LOADS)))


def table_of(rows):
    return CostTable(Euclidean(2), rows, np.arange(CLASSES, dtype=np.int32), rows.points[:K].copy(), Run())


def textbook(rows, costs, prices, smoothing):
    """Each row's features (classes + loads), its reduced costs, its mass, and its shares."""
    features = np.column_stack([np.eye(CLASSES)[rows.classes] * rows.weights[:, None], rows.loads])
    reduced, masses = rows.weights[:, None] * costs + features @ prices, np.abs(features).max(axis=1)
    return features, reduced, masses, softmax(-reduced / masses[:, None] / smoothing, axis=1)


@pytest.mark.parametrize("listed", [False, True])
def test_the_soft_pass_matches_scipy(listed):
    rows, prices, smoothing = loaded_rows(), np.random.default_rng(1).normal(size=(CLASSES + LOADS, K)), 0.2
    table, costs = table_of(rows), cdist(rows.points, rows.points[:K], "sqeuclidean")
    sums = (Shortlists(table, ShortlistParameters()) if listed else table.soft_sums)(prices, smoothing)
    features, reduced, masses, shares = textbook(rows, costs, prices, smoothing)
    soft = -smoothing * masses @ logsumexp(-reduced / masses[:, None] / smoothing, axis=1)
    assert (sums.soft, sums.hard) == pytest.approx((soft, reduced.min(axis=1).sum()), abs=0.02)
    assert sums.spent == pytest.approx(rows.weights @ (shares * costs), abs=0.02)
    assert sums.counts == pytest.approx(features.T @ shares, abs=0.02)
    for (t, a, b), block in np.ndenumerate(hessian_layout(CLASSES, LOADS)):
        first, second = (features[:, CLASSES + each - 1 if each else t] for each in (a, b))
        expected = np.triu((shares * (first * second / masses)[:, None]).T @ shares, 1)
        assert sums.hessian[block] == pytest.approx(expected, abs=0.02)


def test_the_drift_is_the_derivative_of_the_counts():
    rows, rng, smoothing = loaded_rows(), np.random.default_rng(1), 0.3
    prices, costs = rng.normal(size=(CLASSES + LOADS, K)), cdist(rows.points, rows.points[:K], "sqeuclidean")
    moved, starts = costs + 0.003 * rng.normal(size=costs.shape), np.searchsorted(rows.classes, range(CLASSES + 1))
    held = LoadedCosts(costs.T.astype(np.float32, order="C"), 1.0, rows.weights, starts, rows.loads.T)
    held(prices, smoothing)
    features, *_, before = textbook(rows, costs, prices, smoothing)
    expected = features.T @ (textbook(rows, moved, prices, smoothing)[-1] - before)
    drift = held.replace_costs(moved.T.astype(np.float32, order="C"), smoothing)
    assert drift == pytest.approx(expected, abs=0.02 * np.abs(expected).max())


def test_the_bound_is_just_below_the_linear_program():
    rows = loaded_rows()
    kg, score = 3 + rows.loads[:, 0] + rows.points[:, 0], rows.loads[:, 1] + 2 * rows.points[:, 1]
    most = round(1.05 * kg.sum() / K, 3)
    constraints = [eq.Total("kg", max=most), eq.Mean("score", min=-0.5, max=0.5)]
    attributes = {"kg": kg, "score": score}
    problem = Problem.of(Euclidean(2), rows.points, constraints, K, sample_weight=rows.weights, attributes=attributes)
    table = CostTable(problem.space, problem.rows, problem.request.merged, rows.points[:K].copy(), Run())
    bound = table.bound(relax(table, problem.request.rules, None, 2.0, DualParameters()).prices) * float(
        problem.request.census.unit
    )
    sides = sparse.kron([kg, rows.weights * (score - 0.5), rows.weights * (-0.5 - score)], sparse.eye(K))
    costs = rows.weights[:, None] * cdist(rows.points, rows.points[:K], "sqeuclidean")
    one_each = sparse.kron(sparse.eye(N), np.ones((1, K)))
    optimum = linprog(costs.ravel(), sides, np.repeat([most, 0, 0], K), one_each, np.ones(N)).fun
    assert 0.998 * optimum <= bound <= optimum * (1 + 1e-9)


def test_samples_keep_the_totals_and_most_of_the_spread_of_loads():
    rows, space, rng = loaded_rows(20_000), Euclidean(2), np.random.default_rng(0)
    rows = ArrayRows(rows.points, rows.classes, rows.weights, rows.loads[:, :1] * np.maximum(rows.weights, 1)[:, None])
    thinned = thin(space, rows, np.arange(CLASSES), rows.weights.sum(), K, 8000, 0, Run())
    small = cut_into_cells(space, thinned, K, 1500, rng).draw(rng)
    assert len(small) <= 1500 < len(thinned) < len(rows) / 2
    for sample in (thinned, small):
        assert sample.loads.sum() == pytest.approx(rows.loads.sum(), abs=1e-8)
        assert np.bincount(sample.classes, sample.weights) == pytest.approx(np.bincount(rows.classes, rows.weights))
        # Loads of both signs would cancel in cells that took no notice of them.
        assert np.abs(sample.loads).sum() > 0.85 * np.abs(rows.loads).sum()
