"""Two connected clusters are cut anew, where exact sizes bar every single move."""

from annealing_lab import Lab, grid, items_for, only

import equiclust as eq
from equiclust.phases.local_search.parameters import Styles


def test_two_strips_become_two_squares():
    X, edges = grid(2, 4)
    items = items_for(X, 2, [eq.Connected(edges), eq.Size(4, 4)])
    lab = Lab(items, [0, 0, 0, 0, 1, 1, 1, 1], only(Styles().connected[0], "redraws"), penalty=1e3)
    labels = lab.run().reshape(2, 4)
    assert lab.valid and (labels[:, :2] == labels[0, 0]).all() and (labels[:, 2:] != labels[0, 0]).all()
