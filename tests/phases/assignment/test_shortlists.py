import numpy as np
import oracles
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import equiclust as eq
from equiclust._run import Run
from equiclust.coresets.sample import Sample
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings
from equiclust.phases.dual import costs, shortlists
from equiclust.phases.dual.costs import CostBlock, CostTable
from equiclust.phases.dual.listed import ListedBlock, ListRule, lists_of
from equiclust.phases.dual.parameters import DualParameters, ShortlistParameters
from equiclust.phases.dual.prices import Prices
from equiclust.phases.dual.relax import relax
from equiclust.phases.sampled.descent import Depth, DescentParameters, SampledProblem
from equiclust.phases.sampled.finalists import CenterSearchParameters, finalists
from equiclust.phases.sampled.workload import SampleSizes

K, LISTS = 70, ShortlistParameters()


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
    evaluate = shortlists.Shortlists(table_of(X, X[:K].copy(), classes, weights), LISTS)
    for spread in (0, 0.05, 3, 30):
        prices = spread * rng.normal(size=(2, K))
        # A long move is at first taken for an overshoot, and the lists are kept.
        for _ in range(LISTS.most_overshoots + 1):
            evaluate(prices, smoothing)
        evaluate.renew_in_doubt(prices)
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
    *_, widths, center, cost = lists_of(block, ListRule(prices, 1e-9 * unit))
    priced = costs.T + prices[block.classes]
    above = (priced - priced.min(axis=1, keepdims=True)) / unit
    cheapest = np.sort(above, axis=1)[:, :12]
    np.testing.assert_allclose(np.take_along_axis(above, center, axis=1), cheapest, rtol=1e-3, atol=1e-8)
    np.testing.assert_allclose(widths / unit, cheapest[:, -1], rtol=1e-3)
    np.testing.assert_array_equal(cost, np.take_along_axis(costs.T, center, axis=1))


def test_lists_follow_small_moves_of_the_centres_and_are_made_again_after_large_ones(listing):
    rng, prices = np.random.default_rng(0), np.zeros((2, K))
    X = rng.normal(size=(900, 3))
    evaluate = shortlists.MovingShortlists(
        table_of(X, X[:K].copy(), np.arange(900, dtype=np.int32) % 2, np.ones(900)), LISTS
    )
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
    sums = shortlists.MovingShortlists(table_of(X, X[:K].copy(), classes, None), LISTS)(np.zeros((2, K)), 1.0)
    assert sums.sizes == pytest.approx(np.full(K, 100), rel=0.15)


def test_identical_rows_get_equal_clusters_without_a_listed_search(listing, monkeypatch):
    monkeypatch.setattr(shortlists.MovingShortlists, "__call__", None)
    labels = eq.FairKMeans(K, constraints=eq.Size(50, 50), random_state=0).fit_predict(np.ones((50 * K, 2)))
    assert len(listing) < 15
    assert (np.bincount(labels) == 50).all()


def plain_table(X, centers):
    return table_of(X, centers, np.arange(len(X), dtype=np.int32) % 2, None)


def test_only_the_lists_that_prices_may_have_closed_are_renewed(monkeypatch):
    rng, renewed, renew = np.random.default_rng(0), [], ListedBlock.renew
    monkeypatch.setattr(ListedBlock, "renew", lambda *a: (renewed.append(a[2].sum()), renew(*a)))
    X, centers, prices = rng.normal(size=(3000, 8)), 0.5 * rng.normal(size=(K, 8)), np.zeros((2, K))
    evaluate = shortlists.Shortlists(plain_table(X, centers), LISTS)
    evaluate(prices, 1e-5)
    prices[:, :3] = 50
    evaluate.renew_in_doubt(prices)
    costs = cdist(X, centers, "sqeuclidean")
    assert 0 < np.count_nonzero(costs.argmin(axis=1) < 3) <= sum(renewed) < 0.2 * len(X)
    assert evaluate(prices, 1e-5).hard == pytest.approx((costs + prices[0]).min(axis=1).sum())


def test_a_remote_centre_is_listed_by_the_rows_that_it_costs_least():
    rng, prices = np.random.default_rng(0), np.zeros((2, K))
    X = rng.normal(size=(30 * K, 5))
    centers = np.vstack([np.full(5, 9.0), X[1:K]])
    evaluate = shortlists.Shortlists(plain_table(X, centers), LISTS)
    evaluate(prices, 1e-4)
    costs, lists = cdist(X, centers, "sqeuclidean"), evaluate.blocks[0].lists
    wanted = np.argsort(costs[:, 0] - costs.min(axis=1))[:60]
    assert np.isin(wanted, lists.rows[(lists.center == 0).any(axis=1)]).all()
    np.testing.assert_allclose(lists.cost, costs[lists.rows[:, None], lists.center], atol=1e-9)


def test_a_price_that_overshoots_lowers_the_dual_and_makes_no_lists(listing):
    X, prices = np.random.default_rng(0).normal(size=(500, 5)), np.zeros((2, K))
    evaluate = shortlists.MovingShortlists(plain_table(X, X[:K].copy()), LISTS)
    evaluate(prices, 1e-4)
    prices[:, 0] = -30
    hard = (cdist(X, X[:K], "sqeuclidean") + prices[0]).min(axis=1).sum()
    assert evaluate(prices, 1e-4).hard == pytest.approx(hard, rel=1e-3)
    assert len(listing) == 1


def test_near_duplicates_list_all_their_centres_whatever_the_prices():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 5))
    X[::2] = 1e-4 * rng.normal(size=(1000, 5))
    evaluate = shortlists.Shortlists(plain_table(X, X[:K].copy()), LISTS)
    evaluate(1e-3 * rng.random((2, K)), 1e-6)
    lists = evaluate.blocks[0].lists
    assert np.bincount(lists.center[lists.rows % 2 == 0].ravel(), minlength=K)[::2].min() > 100
    assert all(len(set(each)) == len(each) for each in lists.center)


@pytest.mark.parametrize("duplicates", [0, 600])
def test_neither_near_duplicates_nor_a_high_warm_smoothing_bring_dense_passes(listing, monkeypatch, duplicates):
    monkeypatch.setattr(CostTable, "soft_sums", None)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20 * K, 30))
    X[:duplicates] *= 1e-3
    centers = 0.3 * X[::20]
    rules = Problem.of(Euclidean(2), X, eq.Size(20, 20), K).request.rules
    table = CostTable(Euclidean(2), ArrayRows(X, np.zeros(len(X), np.int32)), np.zeros(1, np.int32), centers, Run())
    relaxed = relax(table, rules, Prices.of(rules).at(100.0), 1.0, DualParameters())
    seats = np.repeat(cdist(X, centers, "sqeuclidean"), 20, axis=1)
    assert table.bound(relaxed.prices) == pytest.approx(seats[linear_sum_assignment(seats)].sum(), rel=1e-4)


def test_centres_from_a_thin_sample_are_refined_on_all_rows_before_the_exact_step(listing):
    thin = CenterSearchParameters(sizes=SampleSizes(small_costs=0, listed_rows=0))
    X = np.random.default_rng(0).normal(size=(80 * K, 20))
    solver = Solver(Problem.of(Euclidean(2), X, eq.Size(80, 80), K), Run())
    centers = finalists(solver, Settings(0, n_init=1, effort=0.5), 1, np.arange(K), thin)[0].centers
    found = eq.assign(X, centers, eq.Size(80, 80))
    # Centres that fit only the sample would gain about 4% by moving to their clusters' means.
    assert oracles.sse(X, found.labels) > 0.999 * found.cost


@pytest.mark.parametrize("moved", [0, 0.5, 50])
def test_lists_spare_the_rounding_a_pass_wherever_they_prove_the_costs(listing, monkeypatch, moved):
    monkeypatch.setattr(costs, "KEPT_CELLS", 0)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20 * K, 50))
    X[:60] *= 1e-3  # Near-duplicates, whose lists prove nothing.
    centers, rules = 0.4 * X[::5][:K], Problem.of(Euclidean(2), X, eq.Size(20, 20), K).request.rules
    table = CostTable(Euclidean(2), ArrayRows(X, np.zeros(len(X), np.int32)), np.zeros(1, np.int32), centers, Run())
    found = relax(table, rules, None, 1.0, DualParameters()).prices
    prices, width = found.by_class + moved * (np.arange(K) % 3 == 0), 4 * found.smoothing
    (block,) = next(table.rows.map(lambda block: list(table.screened(block, prices, width)), table.run))
    true = cdist(centers, X[block.rows], "sqeuclidean")
    near = true + prices.T <= (true + prices.T).min(axis=0) + width
    np.testing.assert_allclose(block.costs[near], true[near], rtol=1e-10, atol=1e-10)
    assert np.isinf(block.costs).any() == (moved < 50)


def test_the_rows_that_are_cheapest_for_a_centre_are_those_of_a_full_sort():
    rng = np.random.default_rng(0)
    X, classes, prices = rng.normal(size=(3000, 4)), rng.integers(2, size=3000).astype(np.int32), rng.random((2, K))
    table, some = table_of(X, X[:K].copy(), classes, None), np.array([3, 40])
    block = next(table.rows.map(lambda block: ListedBlock(table, block, ListRule(prices, 1e-9)), table.run))
    positions, losses = block.cheapest_for(table, some, prices, 150)
    priced = cdist(X, X[:K], "sqeuclidean") + prices[classes]
    true = (priced - priced.min(axis=1, keepdims=True))[:, some].T
    np.testing.assert_allclose(np.sort(losses), np.sort(true)[:, :150], atol=1e-9)
    np.testing.assert_allclose(np.take_along_axis(true, block.lists.rows[positions], axis=1), losses, atol=1e-9)


def test_a_descent_goes_on_without_lists_where_they_cannot_hold_a_family_of_rows(listing):
    X = np.random.default_rng(0).normal(size=(10 * K, 200))
    X[:350] = 0.5 * X[:350] + 20
    rules = Problem.of(Euclidean(2), X, eq.Size(10, 10), K).request.rules
    sample = Sample(X, np.arange(len(X)), np.zeros(len(X), np.int32), np.ones(len(X)), None)
    sampled = SampledProblem(Euclidean(2), sample, rules, Run(), DescentParameters())
    # Half of the rows lie far from the rest, and get only 24 of the 70 first centres.
    found = sampled.descend(Solution(X[326 : 326 + K].copy()), Depth(0.03, 1e-3, 20))
    assert listing
    assert found.objective < oracles.sse(X, np.arange(len(X)) // 10)
