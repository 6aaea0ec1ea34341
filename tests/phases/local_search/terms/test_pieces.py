"""The changes in the penalties and prices on pieces, against a recomputation."""

import pytest
from annealing_lab import assert_changes_add_up, grid, items_for

import equiclust as eq

X, EDGES = grid(5, 6)


@pytest.mark.parametrize("others", [[], [eq.Together(pairs=[(0, 2), (7, 8)])], [eq.LeaveOut(price=1.0)]])
@pytest.mark.parametrize("rule", [eq.Connected(EDGES), eq.Soft(eq.Connected(EDGES), 0.5)])
def test_pieces(rule, others):
    assert assert_changes_add_up(items_for(X, 3, [rule, *others]))
