"""The changes in the distances, against a recomputation."""

import numpy as np
import pytest
from annealing_lab import assert_changes_add_up, items_for

import equiclust as eq

X = np.random.default_rng(0).normal(size=(24, 2))

WEIGHTS = np.r_[0.0, np.random.default_rng(1).gamma(2, size=23)]


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["equal", "weighted"])
@pytest.mark.parametrize("centers", [{}, {"fixed": X[:1]}, {"sites": True}, {"sites": X[::3] + 0.1, "fixed": [0]}])
def test_means_and_sites(centers, weights):
    assert assert_changes_add_up(items_for(X, 4, [], sample_weight=weights, **centers))


@pytest.mark.parametrize("rule", [eq.Radius(1.6), eq.Soft(eq.Radius(1.0), 0.7)])
def test_a_radius(rule):
    assert assert_changes_add_up(items_for(X, 4, [rule, eq.Together(pairs=[(0, 1)])], sites=True))


@pytest.mark.parametrize("sites", [None, True])
@pytest.mark.parametrize("rule", [eq.LeaveOut(price=0.8), eq.LeaveOut(max=3)])
def test_the_outside_cluster(rule, sites):
    # The penalty stays fixed here, so it must exceed what leaving a row out saves.
    assert assert_changes_add_up(items_for(X, 3, rule, sites=sites, sample_weight=WEIGHTS), penalty=60.0)
