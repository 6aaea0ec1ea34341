import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import equiclust as eq
from equiclust._run import Run
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean
from equiclust.phases.dual import shortlists
from equiclust.phases.dual.costs import CostBlock, CostTable

K = 70


@pytest.fixture
def listing(monkeypatch):
    """Shortlists on few rows. Gives the prices at which lists were made."""
    made, plain = [], shortlists.Shortlists._list
    monkeypatch.setattr(shortlists, "KEPT_CELLS", 0)
    monkeypatch.setattr(shortlists.Shortlists, "_list", lambda self, *a: (plain(self, *a), made.append(a[0])))
    return made


def table_of(X, centers, classes, weights):
    return CostTable(Euclidean(2), ArrayRows(X, classes, weights), np.arange(2, dtype=np.int32), centers, Run())


# Wide rows are listed by products in float32, unless centres lie in groups too far apart for that.
@pytest.mark.parametrize(("d", "apart"), [(3, 0), (60, 0), (60, 1e5)])
def test_sums_are_those_of_the_full_soft_minimum_however_far_prices_move(d, apart):
    rng, smoothing = np.random.default_rng(0), 0.01
    X, classes, weights = rng.normal(size=(900, d)), rng.integers(2, size=900).astype(np.int32), rng.random(900)
    X += 1e6 + apart * (np.arange(900) % 2)[:, None]
    evaluate = shortlists.Shortlists(table_of(X, X[:K].copy(), classes, weights))
    for spread in (0, 0.05, 3, 30):
        prices = spread * rng.normal(size=(2, K))
        sums = evaluate(prices, smoothing)
        scores = -(cdist(X, X[:K], "sqeuclidean") + prices[classes]) / smoothing
        shares, digits = softmax(scores, axis=1), 0.1 if apart else 2e-3
        assert sums.soft == pytest.approx(-smoothing * weights @ logsumexp(scores, axis=1), rel=1e-4)
        for t in range(2):
            given = (weights * (classes == t))[:, None] * shares
            np.testing.assert_allclose(sums.counts[t], given.sum(axis=0), atol=digits)
            np.testing.assert_allclose(sums.hessian[t], np.triu(given.T @ shares, 1), atol=digits)


@pytest.mark.parametrize("k", [5, 64, 65, 3000])
@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_each_row_lists_its_cheapest_centres(k, unit):
    rng = np.random.default_rng(k)
    costs, prices, starts = unit * rng.random((k, 300)), unit * rng.random((2, k)), np.array([0, 170, 300])
    block = CostBlock(0, np.arange(300), starts, costs, np.ones(300))
    *_, widths, center, cost = shortlists._lists_of(block, prices, 1e-9 * unit)
    priced = costs.T + prices[block.classes]
    above = (priced - priced.min(axis=1, keepdims=True)) / unit
    cheapest = np.sort(above, axis=1)[:, :12]
    np.testing.assert_allclose(np.take_along_axis(above, center, axis=1), cheapest, rtol=1e-3, atol=1e-8)
    np.testing.assert_allclose(widths / unit, cheapest[:, -1], rtol=1e-3)
    np.testing.assert_array_equal(cost, np.take_along_axis(costs.T, center, axis=1))


def test_lists_follow_small_moves_of_the_centres_and_are_made_again_after_large_ones(listing):
    rng, prices = np.random.default_rng(0), np.zeros((2, K))
    X = rng.normal(size=(900, 3))
    evaluate = shortlists.MovingShortlists(table_of(X, X[:K].copy(), np.arange(900, dtype=np.int32) % 2, np.ones(900)))
    evaluate(prices, 0.01)
    for centers, n_lists in ((X[:K] + 0.02 * rng.normal(size=(K, 3)), 1), (X[K : 2 * K].copy(), 2)):
        evaluate.follow(centers)
        assert evaluate(prices, 0.01).hard == pytest.approx(cdist(X, centers, "sqeuclidean").min(axis=1).sum())
        assert len(listing) == n_lists


def test_assignment_from_listed_prices_is_the_optimum(listing):
    X = np.random.default_rng(1).normal(size=(8 * K, 3))
    costs = np.repeat(cdist(X, X[:K], "sqeuclidean"), 8, axis=1)
    result = eq.assign(X, X[:K], eq.Size(8, 8), allow_empty=False)
    assert listing
    assert result.cost == pytest.approx(costs[linear_sum_assignment(costs)].sum())


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian])
def test_a_listed_search_finds_planted_clusters_on_any_number_of_threads(listing, estimator):
    rng = np.random.default_rng(2)
    planted = np.arange(50 * K) % K
    X = 30 * rng.normal(size=(K, 4))[planted] + rng.normal(size=(50 * K, 4))
    one, two = (estimator(K, constraints=eq.Size(50, 50), random_state=0, n_jobs=n).fit_predict(X) for n in (1, 2))
    assert listing
    assert np.array_equal(one, two)
    assert len(set(zip(one, planted, strict=True))) == K


def test_identical_rows_are_shared_out_among_more_equal_centres_than_a_list_holds():
    X, classes = np.ones((100 * K, 2)), np.arange(100 * K, dtype=np.int32) % 2
    sums = shortlists.MovingShortlists(table_of(X, X[:K].copy(), classes, None))(np.zeros((2, K)), 1.0)
    assert sums.sizes == pytest.approx(np.full(K, 100), rel=0.15)


def test_identical_rows_get_equal_clusters_without_a_listed_search(listing):
    labels = eq.FairKMeans(K, constraints=eq.Size(50, 50), random_state=0).fit_predict(np.ones((50 * K, 2)))
    assert len(listing) < 10
    assert (np.bincount(labels) == 50).all()
