import functools
import itertools

import numpy as np
import oracles
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import equiclust as eq


@functools.cache
def edit_distance(a, b):
    if not a or not b:
        return len(a + b)
    return min(edit_distance(a[1:], b) + 1, edit_distance(a, b[1:]) + 1, edit_distance(a[1:], b[1:]) + (a[0] != b[0]))


def test_strings_cluster_under_edit_distance():
    words = ["cart", "card", "care", "cars", "house", "mouse", "louse", "moose"]
    model = eq.FairKMedoids(2, metric=edit_distance, constraints=eq.Size(4, 4), random_state=0).fit(words)
    assert model.inertia_ == 6
    assert model.cluster_centers_[model.labels_[4]] == "mouse"
    assert model.predict(["cat", "moused"]).tolist() == model.labels_[[0, 4]].tolist()


def test_a_name_a_function_and_a_matrix_give_the_same_clustering():
    X, groups = oracles.people(120)
    D = cdist(X, X, "cityblock")
    forms = (("manhattan", X), (lambda a, b: np.abs(a - b).sum(), X), ("precomputed", D), ("l1", sparse.csr_array(X)))
    models = [eq.FairKMedoids(3, metric=m, random_state=0).fit(rows, sensitive_features=groups) for m, rows in forms]
    for model, (_, rows) in zip(models, forms, strict=True):
        assert np.array_equal(model.labels_, models[0].labels_)
        assert model.inertia_ == pytest.approx(D[np.arange(120), model.medoid_indices_[model.labels_]].sum())
        assert model.transform(rows[:7]) == pytest.approx(D[:7, model.medoid_indices_])


def test_a_function_is_called_for_far_fewer_than_all_pairs():
    calls = itertools.count()

    def metric(a, b):
        next(calls)
        return abs(a - b)

    values = np.random.default_rng(0).random(3000).tolist()
    model = eq.FairKMedoids(3, metric=metric, constraints=eq.Size(1000, 1000), random_state=0).fit(values)
    assert next(calls) < 3000**2 / 8
    thirds = np.sort(values).reshape(3, -1)
    assert model.inertia_ <= 1.001 * np.abs(thirds - np.median(thirds, axis=1)[:, None]).sum()


def test_centres_come_from_the_candidates():
    X, sites = oracles.people(40)[0], oracles.people(6, seed=1)[0]
    D = cdist(X, sites)
    best = min(oracles.best_assignment(D[:, c], eq.Size(max=15), None) for c in itertools.combinations(range(6), 3))
    model = eq.FairKMedoids(3, constraints=eq.Size(max=15), random_state=0).fit(X, candidates=sites)
    assert model.inertia_ == pytest.approx(best)
    assert np.array_equal(model.cluster_centers_, sites[model.medoid_indices_])
    assert model.set_params(metric="precomputed").fit(D, candidates=range(6)).inertia_ == pytest.approx(best)
    with pytest.raises(eq.InfeasibleError, match="2 candidates are too few"):
        model.fit(D, candidates=[0, 1])


def test_no_site_is_used_twice():
    X = np.r_[np.zeros((30, 1)), [[50.0]]]
    model = eq.FairKMedoids(3, constraints=eq.Size(max=11), random_state=0).fit(X, candidates=[[0], [7], [8], [99]])
    assert sorted(model.medoid_indices_) == [0, 1, 2]


def test_territories_have_equal_population():
    rng = np.random.default_rng(0)
    X, people = rng.uniform([0.5, -2], [0.85, -1.2], (2500, 2)), (1000 * rng.pareto(1.5, 2500) + 500).astype(int)
    bounds = eq.Size(people.sum() * 0.98 / 6, people.sum() * 1.02 / 6)
    model = eq.FairKMedoids(6, metric="haversine", constraints=bounds, n_init=2, random_state=0)
    model.fit(X, sample_weight=people)
    loads = np.bincount(model.labels_, people)
    assert bounds.min <= loads.min() <= loads.max() <= bounds.max
    distances = haversine_distances(X, model.cluster_centers_)[np.arange(2500), model.labels_]
    assert model.inertia_ == pytest.approx(people @ distances)
    assert model.assignment_.gap < 0.01


def test_a_metric_scaled_by_the_data_keeps_its_scale_for_new_rows():
    X = oracles.people(80)[0] * [1, 100]
    model = eq.FairKMedoids(2, metric="seuclidean", random_state=0).fit(X)
    assert model.transform(X[:3]) == pytest.approx(
        cdist(X[:3], model.cluster_centers_, "seuclidean", V=X.var(0, ddof=1))
    )
