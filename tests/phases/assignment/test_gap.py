"""The bounds that go beyond prices, from both sides: never above the optimum, and near it where prices are not."""

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.dual.prices import Prices
from equiclust.phases.gap.openings import OpeningDual, OpeningParameters
from equiclust.phases.gap.tree import SizeTree, TreeParameters


def solver_for(X, constraints, k, **options):
    return Solver(Problem.of(Euclidean(2), X, constraints, k, **options), Run())


def brute_force(costs, constraints, groups, weights=None, allow_empty=False):
    labelings = oracles.valid_labelings(len(costs), constraints, groups, costs.shape[1], weights, allow_empty)
    return costs[np.arange(len(costs)), labelings].sum(axis=1).min()


@pytest.mark.parametrize("allow_empty", [False, True])
def test_branching_on_sizes_against_brute_force(allow_empty):
    gained = []
    for seed in range(5):
        X, people = oracles.people(10, seed)
        X, groups, rule = np.exp(1.5 * X), {"sex": people["sex"]}, eq.Proportional(0.15)
        centers = X[np.argsort(X.sum(axis=1))[[0, 6, 9]]]
        best = brute_force(cdist(X, centers, "sqeuclidean"), rule, groups, allow_empty=allow_empty)
        solver = solver_for(X, rule, 3, sensitive_features=groups, allow_empty=allow_empty)
        # With a goal beyond the optimum, the tree goes as far as it can.
        tree = SizeTree(solver.rules, True, best, 2 * best, TreeParameters())
        gained.append(tree.bound(solver.table(centers), Prices.of(solver.rules), allow_empty) / best)
    assert max(gained) <= 1 + 1e-12
    assert np.median(gained) > 0.99


@pytest.mark.parametrize("allow_empty", [False, True])
def test_a_remote_cluster_between_two_admissible_sizes_is_proved_closely(allow_empty):
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=(574, 1)), rng.normal(1000, 1, size=(26, 1))]
    groups, rule = {"rare": np.arange(600) % 20 == 5}, eq.Proportional(0.1)
    centers = np.array([[-1.0], [1.0], [700.0]])
    best = oracles.best_assignment(cdist(X, centers, "sqeuclidean"), rule, groups, allow_empty=allow_empty)
    solver = solver_for(X, rule, 3, sensitive_features=groups, allow_empty=allow_empty)
    solved = solver.proved(first := solver.assign(centers))
    assert first.bound < 0.9 * best
    assert 0.99 * best < solved.bound <= best


def fleet(n, sizes):
    """Trucks for n orders, which would fill 70% of them all. Each is 80% full or unused."""
    most = np.ceil(np.array(sizes) * n / sum(sizes) / 0.7)
    return eq.Size((0.8 * most).round().tolist(), most.tolist())


@pytest.mark.parametrize("seed", range(4))
def test_fractional_openings_against_brute_force(seed):
    X, rule = oracles.people(8, seed)[0], fleet(8, [1, 1, 2, 2])
    best = brute_force(cdist(X, X[:4] / 2, "sqeuclidean"), rule, None, allow_empty=True)
    solver = solver_for(X, rule, 4, allow_empty=True)
    dual = OpeningDual(solver.table(X[:4] / 2), solver.rules, Prices.of(solver.rules), best, OpeningParameters())
    assert 0.98 * best < dual.bound(np.inf) <= best


def test_a_mixed_fleet_is_assigned_and_proved_closely():
    X, rule = oracles.people(90)[0], fleet(90, [1, 1, 1, 2, 2, 4])
    best = oracles.best_assignment(cdist(X, X[:6], "sqeuclidean"), rule, None, allow_empty=True)
    solver = solver_for(X, rule, 6, allow_empty=True)
    solved = solver.proved(first := solver.assign(X[:6]))
    assert oracles.valid(solved.labels, rule, None, 6, allow_empty=True)
    assert first.bound < 0.95 * best
    assert 0.99 * best < solved.bound <= best <= solved.objective * (1 + 1e-9) < 1.01 * best


def test_a_range_of_sizes_rounds_the_count_of_a_rare_group():
    # Both remote rows are rare, so their cluster takes as many as its share allows: 1.6 of 29, but only 1 if whole.
    X = np.r_[np.random.default_rng(0).normal(size=(598, 1)), np.full((2, 1), 1000.0)]
    groups, centers = {"rare": np.arange(600) >= 570}, np.array([[0.0], [60.0]])
    rules = [eq.Shares(upper={True: 0.055}), eq.Size(0, [600, 29])]
    best = oracles.best_assignment(cdist(X, centers, "sqeuclidean"), rules, groups)
    solver = solver_for(X, rules, 2, sensitive_features=groups)
    tree = SizeTree(solver.rules, True, best, 2 * best, TreeParameters(fewest_branches=1, most_branches=1))
    bound = tree.bound(solver.table(centers), Prices.of(solver.rules), False)
    assert 0.997 * best < bound <= best
