"""Taking the best parts of several partitions: by crossover, and by column generation."""

from dataclasses import replace

import numpy as np
import pytest
from annealing_lab import grid, items_for, partition_of
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.phases.base import Budget, Settings
from equiclust.phases.construct.starts import Constructor
from equiclust.phases.local_search.centers import center_kind
from equiclust.phases.local_search.columns import ColumnGeneration
from equiclust.phases.local_search.near import near_items
from equiclust.phases.local_search.parameters import SearchParameters
from equiclust.phases.local_search.pricer import Pricer
from equiclust.phases.local_search.scales import tiers
from equiclust.phases.local_search.search import Search

PARAMETERS = SearchParameters()


def constructor_of(items):
    return Constructor(items, Budget(Settings(0), Run()), PARAMETERS.starts)


def pricer_of(start):
    constructor, run = constructor_of(start.items), Run()
    near = near_items(start.items, constructor.positions, PARAMETERS.neighborhoods, run)
    scales = tiers(start, near, center_kind(start.items, run).unit, PARAMETERS)[0]
    return Pricer(constructor, near, start, scales, Budget(Settings(0), run), PARAMETERS)


def needle(k, **given):
    """Overlapping groups of six, each with an exact total of its own; and the partition into those groups."""
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(k), 6)
    X, kg = rng.normal(size=(k, 3))[labels] * 1.5 + rng.normal(size=(6 * k, 3)), rng.integers(1, 2000, 6 * k)
    totals = np.bincount(labels, kg).tolist()
    items = items_for(X, k, eq.Total("kg", min=totals, max=totals), attributes={"kg": kg}, **given)
    return items, partition_of(items, labels)


def test_a_search_keeps_the_better_side_of_each_of_its_starts():
    items = items_for([0, 1, 5, 6, 100, 101, 105, 106], 4, eq.Size(2, 2))
    starts = [partition_of(items, labels) for labels in ([0, 0, 1, 1, 2, 3, 2, 3], [3, 2, 3, 2, 1, 1, 0, 0])]
    assert Search(constructor_of(items), starts, Budget(Settings(0), Run()), PARAMETERS).best.score == (0, 0, 0, 2)


@pytest.mark.parametrize("sites", [None, True])
def test_columns_keep_every_rule_and_have_their_true_costs(sites):
    (X, edges), kg = grid(6, 6), np.random.default_rng(0).integers(1, 9, 36)
    rules = [eq.Total("kg", tolerance=0.1), eq.Connected(edges), eq.Apart([(0, 1), (14, 20)])]
    start = partition_of(items_for(X, 6, rules, sites=sites, attributes={"kg": kg}), np.arange(36) // 6)
    pricer = pricer_of(start)
    prices = np.where(np.arange(36) == 7, -np.inf, 1 / pricer.unit)
    found = pricer.around(pricer.columns_of(start).at(slice(0)), prices, np.ones(1, bool), 300)
    assert len(set(found.keys)) > 100
    for members, cost in zip(found.members[::5], found.costs[::5] * pricer.unit, strict=True):
        own = members[members >= 0]
        assert abs(kg[own].sum() * 6 / kg.sum() - 1) <= 0.1 and 7 not in own
        assert not {0, 1} <= set(own) and not {14, 20} <= set(own)
        assert connected_components(cdist(X[own], X[own]) == 1)[0] == 1
        true = cdist(X, X[own]).sum(axis=1) if sites else len(own) * X[own].var(axis=0).sum()
        assert np.isclose(cost, true, rtol=1e-5).any()


def test_column_generation_finds_labels_that_the_walks_miss():
    items, planted = needle(6)
    budget, scores = Budget(Settings(0), Run()), []
    quick = replace(PARAMETERS, effort=replace(PARAMETERS.effort, retries=0))
    for parameters in (quick, replace(quick, generation=replace(quick.generation, largest_cluster=0))):
        constructor = constructor_of(items)
        search = Search(constructor, constructor.starts(None, True), budget, parameters)
        search.improve(1.0)
        scores.append(search.best.score)
    assert not scores[0].broken and scores[0].objective <= 1.000001 * planted.score.objective < scores[1].objective


def test_a_dive_gives_whole_labels_that_are_nearly_valid():
    items = needle(6)[0]
    start = partition_of(items, np.arange(36) % 6)
    generation = ColumnGeneration(pricer_of(start), start, 3e6, Run(), replace(PARAMETERS.generation, most_dives=2))
    dived = list(generation.dives(1.0))
    assert len(dived) == 2 and all(each.labels.min() >= 0 for each in dived)
    assert min(each.score.broken for each in dived) <= 2 < start.score.broken


def test_sites_with_their_own_room_and_rent_are_chosen_with_their_items():
    X, own = np.array([0.0, 1, 2, 3, 10, 11, 12, 13, 20]), {"room": [4, 2, 2, 4, 9, 1], "rent": [1.0, 1, 9, 1, 50, 1]}
    rules, sites = [eq.Size(max="room"), eq.OpeningCost("rent")], np.array([[1.0], [0], [3], [11], [12], [20]])
    items = items_for(X, 4, rules, sites=sites, site_attributes=own, allow_empty=True)
    start = partition_of(items, [0, 0, 1, 1, 2, 2, 2, 2, 2], [1, 2, 4, 0])
    found = ColumnGeneration(pricer_of(start), start, 1e6, Run(), PARAMETERS.generation).cheapest(start, [], 1e6, False)
    assert found.valid and found.score.objective == 11


def test_a_tiny_easy_search_generates_no_columns(monkeypatch):
    monkeypatch.setattr(Search, "_generate_columns", None)
    X = np.random.default_rng(0).normal(size=(30, 2))
    labels = eq.FairKMeans(3, constraints=eq.Size(10, 10), random_state=0).fit_predict(X)
    assert np.bincount(labels).tolist() == [10, 10, 10]
