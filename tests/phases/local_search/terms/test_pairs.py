"""The changes in the penalties and prices on pairs, against a recomputation."""

import numpy as np
import pytest
from annealing_lab import assert_changes_add_up, items_for

import equiclust as eq

X = np.random.default_rng(0).normal(size=(24, 2))

PAIRS = np.random.default_rng(1).permutation(np.argwhere(np.triu(np.ones((24, 24)), 1)))[:30]
RULES = {
    "apart": [eq.Apart(PAIRS)],
    "soft apart": [eq.Soft(eq.Apart(np.r_[PAIRS, PAIRS[:5]]), 0.6)],
    "soft together": [eq.Soft(eq.Together(pairs=PAIRS), 0.6)],
    "all": [eq.Apart(PAIRS[:10]), eq.Soft(eq.Together(pairs=PAIRS), 0.3), eq.Together(pairs=PAIRS[-2:])],
}


@pytest.mark.parametrize("outside", [[], [eq.LeaveOut(price=1.0)]], ids=["inside", "with outside"])
@pytest.mark.parametrize("rules", RULES.values(), ids=RULES)
def test_pairs(rules, outside):
    assert assert_changes_add_up(items_for(X, 4, rules + outside))
