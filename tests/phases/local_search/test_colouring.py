"""Dense pairs, drawn from synthetic classes that keep them all."""

import numpy as np
import pytest

import equiclust as eq
from equiclust.constraints.links import graph_of
from equiclust.phases.construct.colouring import colour


@pytest.mark.parametrize("seed", range(10))
def test_two_colours_suffice_for_any_bipartite_graph(seed):
    rng = np.random.default_rng(seed)
    side, pairs = rng.integers(2, size=61), rng.integers(61, size=(150, 2))
    pairs = pairs[side[pairs[:, 0]] != side[pairs[:, 1]]]
    costs = rng.random((61, 2))

    labels = colour(graph_of(pairs, 61), costs)

    assert (labels[pairs[:, 0]] != labels[pairs[:, 1]]).all()
    free = np.setdiff1d(np.arange(61), pairs)
    assert (labels[free] == costs[free].argmin(axis=1)).all()


def test_pairs_that_join_most_rows_into_a_few_heavy_rivals_are_kept():
    rng, n, k = np.random.default_rng(0), 20_000, 26
    classes, pairs = rng.integers(k, size=n), rng.integers(n, size=(25 * n, 2))
    X = rng.normal(size=(n, 8)) + 0.5 * rng.normal(size=(k, 8))[classes]
    same = classes[pairs[:, 0]] == classes[pairs[:, 1]]
    rules = [eq.Together(pairs=pairs[same]), eq.Apart(pairs[~same])]

    labels = eq.FairKMeans(k, constraints=rules, effort=0.1, random_state=0).fit_predict(X)

    assert ((labels[pairs[:, 0]] == labels[pairs[:, 1]]) == same).all()
