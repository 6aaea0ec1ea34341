"""The changes in the penalties and prices of `WithOneOf`, against a recomputation."""

import numpy as np
import pytest
from annealing_lab import assert_changes_add_up, items_for

import equiclust as eq

X = np.random.default_rng(0).normal(size=(24, 2))

FRIENDS = np.c_[np.repeat(np.arange(12), 2), (np.repeat(np.arange(12), 2) + np.tile([1, 15], 12)) % 24]


@pytest.mark.parametrize("others", [[], [eq.LeaveOut(price=1.0), eq.Together(pairs=[(0, 1)])]])
@pytest.mark.parametrize("rule", [eq.WithOneOf(FRIENDS), eq.Soft(eq.WithOneOf(FRIENDS), 0.8)])
def test_partners(rule, others):
    assert assert_changes_add_up(items_for(X, 4, [rule, *others]))
