"""Ruin and recreate, with and without moving a centre."""

from dataclasses import replace

import numpy as np
import pytest
from annealing_lab import Lab, items_for, only

import equiclust as eq
from equiclust.phases.local_search.parameters import Style

X = [0, 0.1, 0.2, 0.3, 10, 10.1, 20, 20.1]


@pytest.mark.parametrize("sites", [None, True])
def test_a_cluster_moves_from_where_two_are_too_many_to_where_one_is_too_few(sites):
    lab = Lab(
        items_for(X, 3, [], sites=sites),
        [0, 0, 1, 1, 2, 2, 2, 2],
        only(Style(), "rebuilds"),
        [0, 2, 4] if sites else None,
        1e3,
    )
    labels = lab.run()
    assert len(set(labels[:4])) == 1 and len(set(labels)) == 3 and labels[4] == labels[5] != labels[6] == labels[7]


def test_a_tight_packing_is_found_by_reinsertion():
    items = items_for(np.zeros(6), 2, eq.Total("kg", max=12), attributes={"kg": [7, 6, 3, 3, 3, 2]})
    lab = Lab(items, [0, 0, 1, 1, 1, 1], only(replace(Style(), relocations=0.0), "rebuilds"))
    lab.run()
    assert lab.valid


def test_a_cluster_that_is_not_worth_its_opening_cost_is_closed():
    items = items_for(X, 4, eq.OpeningCost(1), sites=True, allow_empty=True)
    assert len(set(Lab(items, [0, 0, 1, 1, 2, 2, 3, 3], only(Style(), "rebuilds"), [0, 2, 4, 6]).run())) == 3
