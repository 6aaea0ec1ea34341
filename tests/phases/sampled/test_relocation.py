"""Swaps that are mended locally, for many means under no constraint."""

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust.phases.sampled import relocation


def cost_of(X, weights, labels):
    means = np.array([np.average(X[labels == own], axis=0, weights=weights[labels == own]) for own in labels])
    return weights @ ((X - means) ** 2).sum(axis=1)


def annealed(X, weights, labels, n_swaps, allowance):
    rng, k = np.random.default_rng(1), labels.max() + 1
    state = relocation._clusters_of(X, weights, labels, np.zeros((k, X.shape[1])))
    clusters, rows = rng.integers(k, size=n_swaps), rng.integers(len(X), size=n_swaps)
    draws = relocation._Draws(clusters, rows, rng.random(n_swaps) < 0.5, np.full(n_swaps, allowance))
    relocation._anneal(state, draws, 10**9)
    return state


@pytest.mark.parametrize("allowance", [-np.inf, 0.0, np.inf])
@pytest.mark.parametrize("digits", [0, 9])
def test_the_running_cost_is_that_of_the_labels_whether_swaps_are_kept_or_undone(allowance, digits):
    rng = np.random.default_rng(0)
    X, weights, labels = rng.normal(size=(150, 2)).round(digits), rng.uniform(0.1, 3, 150), np.arange(150) % 25
    settled, state = (annealed(X, weights, labels, n_swaps, allowance) for n_swaps in (0, 200))
    cost, settled_cost = (cost_of(X, weights, each.labels) for each in (state, settled))
    assert cost_of(X, weights, labels) + state.tally[0]["cost"] == pytest.approx(cost, abs=1e-7)
    if allowance < 0:
        assert np.array_equal(state.labels, settled.labels)
    elif allowance == 0:
        assert cost <= settled_cost + 1e-9


def exact_on_a_line(x, k):
    """Clusters of points on a line are runs in their order, so a dynamic program finds the optimum."""
    x = np.sort(x)
    sums, squares, counts = np.r_[0, x.cumsum()], np.r_[0, (x * x).cumsum()], np.arange(len(x) + 1)
    sizes = counts - counts[:, None]
    runs = np.where(sizes > 0, squares - squares[:, None] - (sums - sums[:, None]) ** 2 / np.maximum(sizes, 1), np.inf)
    best = runs[0]
    for _ in range(k - 1):
        best = (best[:, None] + runs).min(axis=0)
    return best[-1]


def test_sixty_means_come_near_the_optimum_on_any_number_of_threads():
    X = 1e6 + np.random.default_rng(0).random((600, 1))
    one, two = (eq.FairKMeans(60, random_state=0, n_jobs=n).fit(X) for n in (1, 2))
    assert np.array_equal(one.labels_, two.labels_)
    assert np.array_equal(one.labels_, cdist(X, one.cluster_centers_).argmin(axis=1))
    assert oracles.sse(X, one.labels_) <= 1.001 * exact_on_a_line(X[:, 0] - 1e6, 60)


def test_fewer_distinct_rows_than_means_cost_nothing():
    X = np.repeat(np.random.default_rng(0).normal(size=(15, 2)), 10, axis=0)
    assert eq.FairKMeans(25, random_state=0).fit(X).inertia_ == pytest.approx(0, abs=1e-20)
