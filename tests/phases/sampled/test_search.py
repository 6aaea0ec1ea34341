import itertools

import numpy as np
import oracles
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import equiclust as eq

N, K = 10, 2


def instance(kind):
    X, people = oracles.people(N, seed=len(kind))
    return X, *oracles.cases(N, K, people)[kind]


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_k_means_reaches_the_best_partition(kind):
    X, constraints, groups = instance(kind)
    model = eq.FairKMeans(K, constraints=constraints, random_state=0).fit(X, sensitive_features=groups)
    best = oracles.best_partition(lambda rows: X[rows].var(axis=0).sum() * len(rows), N, constraints, groups, K)
    assert oracles.valid(model.labels_, constraints, groups, K)
    assert model.inertia_ == pytest.approx(best)


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_k_median_comes_near_the_best_partition(kind):
    X, constraints, groups = instance(kind)
    model = eq.FairKMedian(K, constraints=constraints, random_state=0).fit(X, sensitive_features=groups)
    # The least cost on a fine grid is within a hair of each subset's geometric median's.
    axes = [np.linspace(column.min(), column.max(), 120) for column in X.T]
    distances = cdist(np.r_[X, list(itertools.product(*axes))], X)
    best = oracles.best_partition(lambda rows: distances[:, rows].sum(axis=1).min(), N, constraints, groups, K)
    assert oracles.valid(model.labels_, constraints, groups, K)
    assert model.inertia_ == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize(("objective", "power"), [("median", 1), ("means", 2)])
def test_k_medoids_reaches_the_best_sites_and_labels(kind, objective, power):
    X, constraints, groups = instance(kind)
    model = eq.FairKMedoids(K, metric="manhattan", objective=objective, constraints=constraints, random_state=0)
    model.fit(X, sensitive_features=groups)
    costs, labelings = cdist(X, X, "cityblock") ** power, oracles.valid_labelings(N, constraints, groups, K)
    best = min(
        costs[np.arange(N), np.array(sites)[labelings]].sum(1).min() for sites in itertools.permutations(range(N), K)
    )
    assert oracles.valid(model.labels_, constraints, groups, K)
    assert model.inertia_ == pytest.approx(best)


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
def test_a_search_on_a_coreset_meets_every_constraint_on_all_rows(kind, estimator):
    n = 900 if "chromatic" in kind else 2400
    X, people = oracles.people(n, seed=1)
    constraints, groups = oracles.cases(n, 4, people)[kind]
    model = estimator(4, constraints=constraints, coreset_size=200, n_init=2, random_state=0)
    model.fit(X, sensitive_features=groups)
    assert eq.audit(model.labels_, groups, constraints, n_clusters=4, allow_empty=False)
    assert model.assignment_.gap < 0.005


def test_geometric_medians_are_the_centres_of_k_median():
    X, people = oracles.people(500)
    model = eq.FairKMedian(3, random_state=0).fit(X, sensitive_features=people)
    for cluster, center in enumerate(model.cluster_centers_):
        own = X[model.labels_ == cluster]
        expected = minimize(lambda c, own=own: np.linalg.norm(own - c, axis=1).sum(), own.mean(axis=0), tol=1e-10).x
        assert center == pytest.approx(expected, abs=1e-3)


def test_swaps_find_every_planted_blob():
    rng = np.random.default_rng(0)
    planted = np.repeat(np.arange(25), 400)
    X = np.column_stack(np.divmod(planted, 5)) * 6.0 + rng.normal(size=(10_000, 2))
    model = eq.FairKMeans(25, constraints=eq.Size(400, 400), n_init=1, random_state=0).fit(X)
    assert model.inertia_ <= oracles.sse(X, planted)


def test_clusters_of_different_sizes_find_the_blobs_that_fit_them():
    sizes = [300, 50, 150, 500]
    planted = np.repeat(np.arange(4), sizes)
    X = np.eye(4)[planted] * 20 + np.random.default_rng(0).normal(size=(1000, 4))
    assert np.array_equal(eq.FairKMeans(4, constraints=eq.Size(sizes, sizes), random_state=0).fit(X).labels_, planted)


def test_at_most_k_uses_fewer_clusters_when_that_is_cheaper():
    planted = np.repeat(np.arange(3), 100)
    X = np.eye(3)[planted] * 50 + np.random.default_rng(0).normal(size=(300, 3))
    model = eq.FairKMeans(4, constraints=eq.Size(min=70), allow_empty=True, random_state=0).fit(X)
    assert model.inertia_ == pytest.approx(oracles.sse(X, planted))
    assert np.array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("kind", ["size", "overlapping", "chromatic"])
@pytest.mark.parametrize("weighted", [False, True])
def test_in_small_clusters_no_valid_move_or_swap_pays(kind, weighted):
    n, k = 24, 3
    X, people = oracles.people(n, seed=2)
    weights = np.arange(n) % 2 + 1.0 if weighted else np.ones(n)
    constraints, groups = oracles.cases(n, k, people, weights.sum())[kind]
    options = {"sensitive_features": groups, "sample_weight": weights}
    labels = eq.FairKMeans(k, constraints=constraints, random_state=0).fit_predict(X, **options)
    cost = oracles.sse(X, labels, weights)
    assert oracles.valid(labels, constraints, groups, k, weights)
    changes = [([i, j], labels[[j, i]]) for i, j in itertools.combinations(range(n), 2)]
    for rows, to in changes + list(itertools.product(range(n), range(k))):
        other = labels.copy()
        other[rows] = to
        assert oracles.sse(X, other, weights) > cost - 1e-9 or not oracles.valid(other, constraints, groups, k, weights)


@pytest.mark.parametrize("k", [10, 30])
@pytest.mark.parametrize("tail", ["lognormal", "cubed"])
def test_equal_clusters_of_one_long_tailed_feature_cost_what_its_quantiles_do(tail, k):
    rng = np.random.default_rng(0)
    values = rng.lognormal(0, 1.5, 12_000) if tail == "lognormal" else rng.exponential(size=12_000) ** 3
    size = len(values) // k
    labels = eq.FairKMeans(k, constraints=eq.Size(size, size), random_state=0).fit_predict(values[:, None])
    quantiles = np.argsort(np.argsort(values)) // size
    assert oracles.sse(values[:, None], labels) == pytest.approx(oracles.sse(values[:, None], quantiles), rel=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_more_equal_clusters_than_distinct_rows(form):
    """Each of 9 values fills three clusters exactly, so the optimum costs nothing."""
    X = np.repeat(np.array(list(np.ndindex(3, 3)), float), 900, axis=0)
    model = eq.FairKMeans(27, constraints=eq.Size(300, 300), random_state=0).fit(form(X))
    assert (np.bincount(model.labels_) == 300).all() and oracles.sse(X, model.labels_) == 0
