"""The changes in the penalties and prices on sums, against a recomputation."""

import numpy as np
import pytest
from annealing_lab import assert_changes_add_up, items_for

import equiclust as eq

X = np.random.default_rng(0).normal(size=(24, 2))

GIVEN = {
    "sensitive_features": np.arange(24) % 6,
    "attributes": {"kg": np.random.default_rng(1).integers(-1, 5, 24), "doctor": 1 * (np.arange(24) < 6)},
}
RULES = {
    "size": eq.Size(4, 8),
    "sizes that differ": eq.Size(max=[4, 6, 8, 10]),
    "both signs": eq.Total("kg", 4, 12),
    "zeros": eq.Total("doctor", min=1),
    "mean": eq.Mean("kg", within=1),
    "sparse": eq.Chromatic(),
}


@pytest.mark.parametrize("allow_empty", [False, True])
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_one_rule(rule, soft, allow_empty):
    assert_changes_add_up(items_for(X, 4, eq.Soft(rule, 0.4) if soft else rule, allow_empty=allow_empty, **GIVEN))


def test_merged_rows_under_several_rules():
    rules = [eq.Together(pairs=[(0, 1), (1, 8)]), eq.Soft(eq.Even(), 0.3), eq.Soft(eq.Even(), 0.2), eq.Size(max=8)]
    assert assert_changes_add_up(items_for(X, 4, rules, **GIVEN))
