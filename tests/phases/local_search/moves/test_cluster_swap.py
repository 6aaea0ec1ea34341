"""Two clusters whose bounds suit each other's items trade them all."""

import pytest
from annealing_lab import Lab, items_for, only

import equiclust as eq
from equiclust.phases.local_search.parameters import Style


@pytest.mark.parametrize("sites", [None, True])
def test_clusters_trade_their_items(sites):
    items = items_for([0, 1, 10, 11, 12, 13], 2, eq.Size(max=[4, 2]), sites=sites)
    lab = Lab(items, [0, 0, 1, 1, 1, 1], only(Style(), "cluster_swaps"), centers=[0, 3] if sites else None)
    assert not lab.valid
    assert lab.run().tolist() == [1, 1, 0, 0, 0, 0] and lab.valid
    assert lab.partition().score.objective == pytest.approx(5 if sites else 5.5)
