import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from equiclust.geometry.euclidean import Euclidean


def median(points, weights=None, start=None):
    points = np.array(points, float)
    weights = np.ones(len(points)) if weights is None else np.array(weights, float)
    start = points[:1] if start is None else np.array([start], float)
    return Euclidean(1).recenter(lambda f: iter([f(points, weights, np.zeros(len(points), np.int32))]), start)[0]


@pytest.mark.parametrize("d", [1, 5, 100])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, np.float32, sparse.csr_array])
@pytest.mark.parametrize(("power", "name"), [(1, "euclidean"), (2, "sqeuclidean")])
def test_costs_match_scipy(d, layout, power, name):
    rng = np.random.default_rng(0)
    X, centers = rng.integers(-9, 9, (700, d)).astype(float), rng.normal(size=(4, d))
    rows, labels = rng.permutation(700)[:600], rng.integers(4, size=700).astype(np.int32)
    expected = cdist(centers, X, name)
    assert Euclidean(power).costs(layout(X), centers, rows) == pytest.approx(expected[:, rows])
    assert Euclidean(power).own_costs(layout(X), centers, labels) == pytest.approx(expected[labels, np.arange(700)])


@pytest.mark.parametrize("d", [3, 100])
def test_costs_stay_accurate_far_from_the_origin(d):
    X = np.random.default_rng(0).normal(size=(50, d)) + 1e9
    assert Euclidean(2).costs(X, X[:3] + 0.5) == pytest.approx(cdist(X[:3] + 0.5, X, "sqeuclidean"), rel=1e-9)


def test_a_median_leaves_the_row_that_it_starts_on():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(40, 3)), rng.uniform(1, 3, 40)
    expected = minimize(lambda c: weights @ np.linalg.norm(points - c, axis=1), np.zeros(3), tol=1e-12).x
    assert median(points, weights) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("start", [(0, 0), (1, 0), (5, 5)])
def test_a_median_lands_exactly_on_a_row_that_outweighs_the_pull_of_the_rest(start):
    assert median([(0, 0), (1, 0), (0, 1), (0, 0)], [0.75, 1, 1, 0.75], start).tolist() == [0, 0]
