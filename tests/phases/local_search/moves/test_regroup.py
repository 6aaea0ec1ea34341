"""The moves that change the number of small clusters."""

from annealing_lab import Lab, items_for, only

import equiclust as eq
from equiclust.phases.local_search.parameters import Styles


def test_a_cluster_is_dissolved_into_its_neighbours():
    items = items_for([0, 1, 2, 3, 20, 21, 22, 23], 3, eq.Size(min=2), allow_empty=True)
    lab = Lab(items, [0, 0, 0, 1, 1, 2, 2, 2], only(Styles().regrouping, "dissolves"), penalty=1e3)
    assert lab.run().tolist() == [0, 0, 0, 0, 2, 2, 2, 2]


def test_a_cluster_is_gathered_from_spare_items():
    items = items_for([0, 1, 10, 11, 20, 21], 3, eq.Size(min=2), allow_empty=True)
    lab = Lab(items, [0, 0, 0, 2, 2, 2], only(Styles().regrouping, "gathers"), penalty=1e3)
    assert lab.run().tolist() == [0, 0, 1, 1, 2, 2]
