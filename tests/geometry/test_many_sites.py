"""Sites with coordinates, which are kept in a tree and searched for as free centres."""

import numpy as np
import pytest
from sklearn.metrics import pairwise_distances

import equiclust as eq
from equiclust.geometry.finite import MANY_SITES, Finite
from equiclust.geometry.metrics import Named

METRICS = ["haversine", "euclidean"]


def space_of(X, metric, power=1):
    assert len(X) >= MANY_SITES
    return Finite(Named(metric, X), X, power, True)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("power", [1, 2])
def test_costs_and_moves_by_the_tree_match_the_metric(metric, power):
    X = np.random.default_rng(0).uniform(-1.5, 1.5, (5000, 2))
    space, centers = space_of(X, metric, power), np.arange(30)
    table = pairwise_distances(X, X[:30], metric=metric) ** power
    labels, weights = table.argmin(axis=1), 1.0 + np.arange(5000) % 3
    assert space.coordinates is not None
    assert space.own_costs(X, centers, labels[::-1].copy()) == pytest.approx(table[range(5000), labels[::-1]], abs=1e-7)
    moved = space.recenter(lambda function: iter([function(X, weights, labels)]), centers)
    for cluster, site in enumerate(moved):
        own = labels == cluster
        best = (pairwise_distances(X[own], metric=metric) ** power @ weights[own]).min()
        assert pairwise_distances(X[[site]], X[own], metric=metric)[0] ** power @ weights[own] <= best * (1 + 1e-6)


@pytest.mark.parametrize(("metric", "width"), [("cityblock", 2), ("euclidean", 4)])
def test_other_metrics_and_wider_rows_have_no_coordinates(metric, width):
    assert space_of(np.zeros((5000, width)), metric).coordinates is None


def test_places_that_want_one_site_get_the_next_nearest():
    space = space_of(np.arange(5000.0)[:, None], "euclidean")
    assert space.nearest_sites(np.array([[70.2], [70.3], [71.0], [70.1]])).tolist() == [70, 69, 71, 72]


@pytest.mark.parametrize("metric", METRICS)
def test_many_medoids_cost_little_more_than_free_medians(metric, monkeypatch):
    monkeypatch.setattr(Finite, "oracle", None)
    X, options = 0.01 * np.random.default_rng(0).random((8000, 2)), {"constraints": eq.Size(100, 150), "effort": 0.3}
    medoids = eq.FairKMedoids(64, metric=metric, random_state=0, **options).fit(X)
    distances = pairwise_distances(X, X[medoids.medoid_indices_], metric=metric)
    assert len(set(medoids.medoid_indices_)) == 64
    assert 100 <= np.bincount(medoids.labels_).min() <= np.bincount(medoids.labels_).max() <= 150
    assert medoids.inertia_ == pytest.approx(distances[range(8000), medoids.labels_].sum())
    assert medoids.inertia_ <= 1.012 * eq.FairKMedian(64, random_state=0, **options).fit(X).inertia_
