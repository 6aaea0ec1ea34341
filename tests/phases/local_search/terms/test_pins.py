"""The changes in the rewards of pins, against a recomputation."""

import numpy as np
import pytest
from annealing_lab import assert_changes_add_up, items_for

import equiclust as eq

X = np.random.default_rng(0).normal(size=(24, 2))

PINS = {"old": np.arange(24) % 4, "few": np.where(np.arange(24) < 3, 2, np.nan)}


@pytest.mark.parametrize(
    "rules",
    [[eq.Pin("few")], [eq.Soft(eq.Pin("old"), 0.7), eq.Together(pairs=[(4, 5)]), eq.Pin("few"), eq.LeaveOut(max=2)]],
)
def test_pins(rules):
    assert assert_changes_add_up(items_for(X, 4, rules, attributes=PINS))
