"""Taking the best parts of several partitions: by crossover, and by set partitioning over the clusters seen."""

import numpy as np
import pytest
from annealing_lab import Lab, items_for, partition_of
from scipy import sparse

import equiclust as eq
from equiclust._run import Run
from equiclust.phases.base import Budget, Settings
from equiclust.phases.construct.starts import Constructor
from equiclust.phases.exact_items.partitioning import recombined
from equiclust.phases.local_search.parameters import SearchParameters, Style
from equiclust.phases.local_search.pool import clusters_in
from equiclust.phases.local_search.search import Search

X = [0, 1, 5, 6, 100, 101, 105, 106]
GOOD_LEFT, GOOD_RIGHT = [0, 0, 1, 1, 2, 3, 2, 3], [3, 2, 3, 2, 1, 1, 0, 0]


def test_a_search_keeps_the_better_side_of_each_of_its_starts():
    items, budget = items_for(X, 4, eq.Size(2, 2)), Budget(Settings(0), Run())
    starts = [partition_of(items, labels) for labels in (GOOD_LEFT, GOOD_RIGHT)]
    assert Search(Constructor(items, budget), starts, budget, SearchParameters()).best.score == (0, 0, 0, 2)


@pytest.mark.parametrize("sites", [None, True])
def test_set_partitioning_joins_clusters_that_were_never_seen_together(sites):
    items = items_for(X, 4, eq.Size(2, 2), sites=sites)
    seen = sparse.csr_array(np.r_[np.eye(4)[GOOD_RIGHT].T, np.eye(4)[[0, 1, 1, 2, 2, 3, 3, 0]].T])
    found = recombined(partition_of(items, GOOD_LEFT), seen, Run())
    assert found.valid and found.score.objective == (4 if sites else 2)


def test_the_pool_holds_valid_clusters_alone():
    kg = np.random.default_rng(0).integers(1, 9, 30)
    items = items_for(np.random.default_rng(1).random((30, 2)), 5, eq.Total("kg", tolerance=0.1), attributes={"kg": kg})
    lab = Lab(items, np.arange(30) % 5, Style(), penalty=0.5, pool_slots=256)
    lab.run(1e5, temperature=0.3)
    loads = clusters_in([lab.seen], 30) @ kg
    assert len(loads) > 50 and (np.abs(loads * 5 / kg.sum() - 1) <= 0.1).all()
