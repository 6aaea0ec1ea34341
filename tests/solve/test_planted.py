"""Random mixes of rules around a planted clustering of 30 to 300 synthetic rows. A fit must find one about as good."""

import os

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import cdist

import equiclust as eq

SEEDS = range(300 if os.environ.get("EQUICLUST_LONG_TESTS") else 12)


def planted_rules(X, planted, rng):
    """Rules that the planted labels keep, each with a test of any labels and centres; and their columns."""
    n, k = len(X), planted.max() + 1
    kg, group, distances = rng.integers(1, 20, n), np.zeros(n, int), cdist(X, X)
    group[np.argsort(planted, kind="stable")] = np.arange(n) % 2
    pairs = rng.integers(n, size=(n, 2))
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    inner = planted[pairs[:, 0]] == planted[pairs[:, 1]]
    tree = minimum_spanning_tree(distances + 1 + 99 * (planted[:, None] != planted))
    edges = np.r_[
        np.column_stack(tree.nonzero()), np.c_[np.repeat(np.arange(n), 4), distances.argsort()[:, 1:5].ravel()]
    ]
    means = np.array([X[planted == j].mean(axis=0) for j in range(k)])
    radius, cap = 1.1 * np.linalg.norm(X - means[planted], axis=1).max(), int(np.bincount(planted, kg).max())
    pins = np.where(rng.random(n) < 0.05, planted, np.nan)

    def connected(labels):
        own = edges[labels[edges[:, 0]] == labels[edges[:, 1]]]
        return connected_components(sparse.coo_array((np.ones(len(own)), own.T), (n, n)))[0] == k

    def even(labels):
        return all(np.ptp(np.bincount(labels[group == each], minlength=k)) <= 1 for each in (0, 1))

    def have_partners(labels):
        return {*pairs[inner, 0]} <= {*pairs[inner & (labels[pairs[:, 0]] == labels[pairs[:, 1]]), 0]}

    rules = [
        (eq.Size(tolerance=0), lambda labels, _: np.ptp(np.bincount(labels)) <= 1),
        (eq.Total("kg", max=cap), lambda labels, _: np.bincount(labels, kg).max() <= cap),
        (eq.Even(), lambda labels, _: even(labels)),
        (eq.Together(pairs=pairs[inner][:10]), lambda labels, _: not np.ptp(labels[pairs[inner][:10]], axis=1).any()),
        (eq.Apart(pairs[~inner]), lambda labels, _: np.ptp(labels[pairs[~inner]], axis=1).all()),
        (eq.Connected(edges), lambda labels, _: connected(labels)),
        (eq.Radius(radius), lambda labels, at: np.linalg.norm(X - at[labels], axis=1).max() <= radius * (1 + 1e-9)),
        (eq.Pin("pins"), lambda labels, _: (labels == planted)[~np.isnan(pins)].all()),
        (eq.WithOneOf(pairs[inner]), lambda labels, _: have_partners(labels)),
    ]
    assert all(test(planted, means) for _, test in rules)
    return (
        rules,
        {"sensitive_features": group, "attributes": {"kg": kg, "pins": pins}},
        ((X - means[planted]) ** 2).sum(),
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_planted_clustering_is_matched(seed):
    rng = np.random.default_rng(seed)
    side, size = int(rng.integers(2, 4)), 2 * int(rng.integers(4, 17))
    X = rng.random((side * side * size, 2))
    # Strips of equal size, each cut into cells of equal size.
    strip = X[:, 0].argsort().argsort() // (side * size)
    planted = np.lexsort((X[:, 1], strip)).argsort() // size
    rules, given, cost = planted_rules(X, planted, rng)
    chosen = [rules[at] for at in rng.choice(len(rules), rng.integers(2, 6), replace=False)]

    model = eq.FairKMeans(side * side, constraints=[rule for rule, _ in chosen], effort=0.2, random_state=0)
    model.fit(X, **given)

    assert all(test(model.labels_, model.cluster_centers_) for _, test in chosen)
    assert model.assignment_.lower_bound <= model.inertia_ <= 1.05 * cost
