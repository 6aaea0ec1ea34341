"""The Kempe chain, where every single exchange would break a cannot-link."""

from annealing_lab import Lab, items_for, only

import equiclust as eq
from equiclust.phases.local_search.parameters import Style


def test_a_path_of_cannot_links_changes_sides_at_once():
    X = [0, 0, 0, 10, 10, 10, 1, 9, 1, 9, 1]
    items = items_for(X, 2, eq.Apart([(6, 7), (7, 8), (8, 9), (9, 10)]), fixed=[[0.0], [10.0]])
    start = [0, 0, 0, 1, 1, 1, 1, 0, 1, 0, 1]
    assert Lab(items, start, only(Style(), "exchanges"), penalty=1e3).run().tolist() == start
    chained = Lab(items, start, only(Style(), "exchanges", "chains"), penalty=1e3)
    assert chained.run().tolist() == [0, 0, 0, 1, 1, 1, 0, 1, 0, 1, 0]
