"""The changes in opening costs, and in the penalties on the sites' ranges and quotas, against a recomputation."""

import numpy as np
import pytest
from annealing_lab import assert_changes_add_up, items_for

import equiclust as eq

X = np.random.default_rng(0).normal(size=(24, 2))

SITES = {"room": np.arange(8) + 5, "rent": np.linspace(3, 0.5, 8), "side": np.arange(8) % 2}
RULES = {
    "opening": [eq.OpeningCost("rent")],
    "room": [eq.Size(max="room")],
    "soft room": [eq.Soft(eq.Size(max="room"), 0.5)],
    "quotas": [eq.CenterCounts("side", min=1, max=2)],
    "all": [eq.OpeningCost("rent"), eq.Size(2, "room"), eq.CenterCounts("side", min=1), eq.LeaveOut(price=2)],
}


@pytest.mark.parametrize("allow_empty", [False, True])
@pytest.mark.parametrize("rules", RULES.values(), ids=RULES)
def test_rules_on_sites(rules, allow_empty):
    assert assert_changes_add_up(items_for(X, 4, rules, sites=X[::3], site_attributes=SITES, allow_empty=allow_empty))


def test_an_opening_cost_for_means():
    assert assert_changes_add_up(items_for(X, 8, eq.OpeningCost(2), allow_empty=True))
