import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices
from equiclust.phases.rounding.core import Core
from equiclust.phases.rounding.parameters import SizeParameters
from equiclust.phases.rounding.rounding import Rounder
from equiclust.phases.rounding.sizes import Admissibility, choose_sizes, with_admissible_floor

TOTALS = [4150, 480, 290, 43, 37]


def intervals(size, tolerance):
    keep, n = 1 - Fraction(str(tolerance)), sum(TOTALS)
    return np.array([(math.ceil(size * keep * t / n), math.floor(size * t / keep / n)) for t in TOTALS])


def admissible(size, tolerance):
    low, high = intervals(size, tolerance).T
    return (low <= high).all() and low.sum() <= size <= high.sum()


def rules_for(tolerance, k):
    groups = np.repeat(range(5), TOTALS)
    problem = Problem.of(Euclidean(2), groups[:, None], eq.Proportional(tolerance), k, sensitive_features=groups)
    return with_admissible_floor(problem.request.rules)


@pytest.mark.parametrize("tolerance", [0.2, 0.05, 0.01, 0])
def test_the_floor_is_the_least_admissible_size(tolerance):
    assert rules_for(tolerance, 1).least[0] == next(size for size in range(1, 5001) if admissible(size, tolerance))


@pytest.mark.parametrize("tolerance", [0.2, 0.05])
def test_chosen_sizes_are_admissible_and_cover_every_group(tolerance):
    target = np.array([610.0, 790, 1500, 2100])
    sizes = choose_sizes(rules_for(tolerance, 4), target, SizeParameters()).astype(int).tolist()
    assert sum(sizes) == 5000
    assert all(admissible(size, tolerance) for size in sizes)
    low, high = sum(intervals(size, tolerance) for size in sizes).T
    assert (low <= TOTALS).all() and (high >= TOTALS).all()
    assert np.abs(sizes - target).max() < 100


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_remote_clusters_do_not_widen_the_core_to_every_row(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    sizes, rule = np.r_[3000, 3000, rng.integers(20, 60, 8)], eq.Proportional(0.1)
    centers = np.c_[np.r_[0, 1, 300 + np.arange(8)], np.zeros(10)]
    X = np.repeat(centers, sizes, axis=0) + rng.normal(size=(sizes.sum(), 2))
    group = rng.random(len(X)) < np.repeat(np.r_[0.45, 0.35, [0.1, 0.7] * 4], sizes)
    reaches, plain = [], Rounder.thresholds
    monkeypatch.setattr(Rounder, "thresholds", lambda *given: (reaches.append(given[2]), plain(*given))[1])
    result = eq.assign(X, centers, rule, sensitive_features=group, allow_empty=False)
    assert eq.audit(result.labels, group, rule).ok
    assert max(reaches) <= 16


def test_the_scan_for_a_least_size_is_short_under_huge_weights(monkeypatch):
    tested, test = [], Admissibility.test
    monkeypatch.setattr(Admissibility, "test", lambda *given: tested.append(len(given[1])) or test(*given))
    weights, groups = [10**12 + 1, 10**12], ["a", "b"]
    with pytest.raises(eq.InfeasibleError):
        eq.assign(
            [[0], [1]],
            [[0], [1]],
            eq.Proportional(0),
            sensitive_features=groups,
            sample_weight=weights,
            allow_empty=False,
        )
    assert max(tested) > 0 and sum(tested) < 10**7


def test_two_remote_clusters_can_both_shrink_in_a_widened_core():
    rng = np.random.default_rng(0)
    X, centers = np.r_[rng.normal(size=(3000, 1)), rng.normal(1000, 1, (200, 1))], np.array([[0.0], [999], [1001]])
    problem = Problem.of(Euclidean(2), X, eq.Size(max=3100), 3)
    rounder = Rounder(problem.request, CostTable(problem.space, problem.rows, problem.request.merged, centers, Run()))
    prices = Prices.of(problem.request.rules, None, 0.01)
    # Only the remote clusters have quotas, so no row is drawn to the first centre for its sake.
    thresholds = replace(rounder.thresholds(prices, 4), quotas=np.array([[0, 0.001, 0.001]]))
    for exits in (thresholds.exits, 0):
        items = Core(rounder.table, replace(thresholds, exits=exits)).items
        sources = items.center[items.starts[items.item]]
        assert set(sources[items.center == 0]) - {0} == ({1, 2} if exits else set())
    assert thresholds.exits
