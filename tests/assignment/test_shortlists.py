import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import equiclust as eq
from equiclust._run import Run
from equiclust.assignment.dual import shortlists
from equiclust.assignment.dual.costs import CostTable
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean

K = 70


@pytest.fixture
def listing(monkeypatch):
    """Shortlists on few rows. Gives, for each time that lists were made, whether they were crowded."""
    made, plain = [], shortlists.Shortlists._list
    monkeypatch.setattr(shortlists, "KEPT_CELLS", 0)
    monkeypatch.setattr(shortlists.Shortlists, "_list", lambda self, *a: (plain(self, *a), made.append(self.crowded)))
    return made


@pytest.mark.parametrize(("smoothing", "crowded"), [(0.01, False), (5.0, True)])
def test_sums_are_those_of_the_full_soft_minimum_however_far_prices_move(smoothing, crowded):
    rng = np.random.default_rng(0)
    X, classes, weights = rng.normal(size=(900, 3)), rng.integers(2, size=900).astype(np.int32), rng.random(900)
    table = CostTable(Euclidean(2), ArrayRows(X, classes, weights), np.arange(2, dtype=np.int32), X[:K].copy(), Run())
    evaluate = shortlists.Shortlists(table)
    for spread in (0, 0.05, 3):
        prices = spread * rng.normal(size=(2, K))
        sums = evaluate(prices, smoothing)
        scores = -(cdist(X, X[:K], "sqeuclidean") + prices[classes]) / smoothing
        shares = softmax(scores, axis=1)
        assert evaluate.crowded == crowded
        assert sums.soft == pytest.approx(-smoothing * weights @ logsumexp(scores, axis=1), rel=1e-4)
        for t in range(2):
            given = (weights * (classes == t))[:, None] * shares
            np.testing.assert_allclose(sums.counts[t], given.sum(axis=0), atol=2e-3)
            np.testing.assert_allclose(sums.hessian[t], np.triu(given.T @ shares, 1), atol=2e-3)


def test_assignment_from_listed_prices_is_the_optimum(listing):
    X = np.random.default_rng(1).normal(size=(8 * K, 3))
    costs = np.repeat(cdist(X, X[:K], "sqeuclidean"), 8, axis=1)
    result = eq.assign(X, X[:K], eq.Size(8, 8), allow_empty=False)
    assert False in listing
    assert result.cost == pytest.approx(costs[linear_sum_assignment(costs)].sum())


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian])
def test_a_listed_search_finds_planted_clusters_on_any_number_of_threads(listing, estimator):
    rng = np.random.default_rng(2)
    planted = np.arange(10 * K) % K
    X = 30 * rng.normal(size=(K, 4))[planted] + rng.normal(size=(10 * K, 4))
    one, two = (estimator(K, constraints=eq.Size(10, 10), random_state=0, n_jobs=n).fit_predict(X) for n in (1, 2))
    assert False in listing
    assert np.array_equal(one, two)
    assert len(set(zip(one, planted, strict=True))) == K


def test_identical_rows_fall_back_to_full_passes(listing):
    labels = eq.FairKMeans(K, constraints=eq.Size(5, 5), random_state=0).fit_predict(np.ones((5 * K, 2)))
    assert True in listing
    assert (np.bincount(labels) == 5).all()
