import numpy as np
import oracles
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.result import audited
from equiclust.model.solution import Score, Solution
from equiclust.phases.dual import costs as cost_tables

OBJECTIVES = {"means": "sqeuclidean", "median": "euclidean"}


def check(result, costs, best, slack, weights=1, gap=5e-3):
    assert result.cost == pytest.approx((costs[np.arange(len(costs)), result.labels] * weights).sum())
    assert best * (1 - gap) <= result.lower_bound <= best * (1 + 1e-7)
    assert best * (1 - 1e-7) <= result.cost <= best * (1 + slack)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize("allow_empty", [False, True])
def test_every_constraint_against_the_textbook_program(kind, objective, allow_empty):
    X, people = oracles.people(30, seed=len(kind))
    constraints, groups = oracles.cases(30, 3, people)[kind]
    centers = np.array([[-1.0, 0.0], [0.7, 0.5], [2.0, -2.5]])
    costs = cdist(X, centers, OBJECTIVES[objective])
    best = oracles.best_assignment(costs, constraints, groups, allow_empty=allow_empty)
    for exact in (False, True):
        options = {"objective": objective, "allow_empty": allow_empty, "exact": exact}
        result = eq.assign(X, centers, constraints, sensitive_features=groups, **options)
        assert oracles.valid(result.labels, constraints, groups, 3, allow_empty=allow_empty)
        check(result, costs, best, 1e-6 if exact else 2e-3)
        assert result.optimal or not exact


@pytest.mark.parametrize("kind", [kind for kind in oracles.KINDS if kind != "counts"])
@pytest.mark.parametrize("whole", [True, False])
def test_weighted_rows_keep_one_label(kind, whole):
    X, people = oracles.people(18, seed=1)
    rng = np.random.default_rng(2)
    weights = rng.integers(1, 5, 18) if whole else rng.uniform(0.5, 2, 18)
    constraints, groups = oracles.cases(18, 2, people, weights.sum())[kind]
    costs = cdist(X, X[:2], "sqeuclidean")
    result = eq.assign(X, X[:2], constraints, sensitive_features=groups, sample_weight=weights, allow_empty=False)
    assert oracles.valid(result.labels, constraints, groups, 2, weights)
    check(result, costs, oracles.best_assignment(costs, constraints, groups, weights), 2e-3, weights)


@pytest.mark.parametrize("kind", ["size", "proportional", "overlapping", "balance of three", "linear"])
def test_divided_weights_equal_repeated_rows(kind):
    X, people = oracles.people(20, seed=4)
    weights = np.random.default_rng(0).integers(0, 5, 20)
    constraints, groups = oracles.cases(20, 3, people, weights.sum())[kind]
    costs = cdist(X, X[:3], "sqeuclidean")
    result = eq.assign(X, X[:3], constraints, sensitive_features=groups, sample_weight=weights, split=True, exact=True)
    flows = result.flows.toarray()
    assert np.array_equal(flows.sum(axis=1), weights)
    assert result.cost == pytest.approx((flows * costs).sum())
    rows, labels = (np.repeat(each.ravel(), flows.ravel().astype(int)) for each in np.indices(flows.shape))
    repeated = groups and {name: values[rows] for name, values in groups.items()}
    assert oracles.valid(labels, constraints, repeated, 3, allow_empty=True)
    assert result.cost == pytest.approx(oracles.best_assignment(costs[rows], constraints, repeated, allow_empty=True))


def fractional_optimum(costs, constraints, groups):
    """The textbook linear program, with a variable for each row and centre."""
    n, k = costs.shape
    rows, bounds = zip(
        *oracles.inequalities([eq.Size(min=1), *np.atleast_1d(constraints)], groups, [1] * n, k), strict=True
    )
    limits = sparse.kron(sparse.csr_array(np.array(rows, float)), sparse.eye(k))
    once = sparse.kron(sparse.eye(n), np.ones((1, k)))
    return linprog(costs.ravel(), limits, np.array(bounds, float).ravel(), once, np.ones(n)).fun


@pytest.mark.parametrize("kind", oracles.KINDS)
def test_prices_and_a_core_come_near_the_linear_program_on_more_rows(kind):
    n, k = 1400, 3
    X, people = oracles.people(n, seed=5)
    constraints, groups = oracles.cases(n, k, people)[kind]
    costs = cdist(X, X[:k], "sqeuclidean")
    result = eq.assign(X, X[:k], constraints, sensitive_features=groups, allow_empty=False)
    assert eq.audit(result, groups, constraints, n_clusters=k, allow_empty=False)
    cost, floor = costs[np.arange(n), result.labels].sum(), fractional_optimum(costs, constraints, groups)
    assert result.cost == pytest.approx(cost)
    assert floor * (1 - 1e-3) <= result.lower_bound <= cost <= floor * (1 + 3e-3)


@pytest.mark.parametrize(("n", "k"), [(600, 10), (900, 300)])
def test_equal_sizes_match_the_hungarian_method(n, k):
    X = np.random.default_rng(k).normal(size=(n, 3))
    costs = np.repeat(cdist(X, X[:k] * 0.7, "sqeuclidean"), n // k, axis=1)
    result = eq.assign(X, X[:k] * 0.7, eq.Size(n // k, n // k), allow_empty=False)
    assert result.cost == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=1e-9)
    assert result.optimal


def test_many_colours_are_one_matching_each():
    rng = np.random.default_rng(0)
    colours = np.repeat(np.arange(800), rng.integers(1, 7, 800))
    X = rng.normal(size=(800, 2))[colours] + 0.3 * rng.normal(size=(len(colours), 2))
    centers = rng.normal(size=(6, 2))
    parts = np.split(cdist(X, centers, "sqeuclidean"), np.flatnonzero(np.diff(colours)) + 1)
    result = eq.assign(X, centers, eq.Chromatic(), sensitive_features=colours)
    assert result.cost == pytest.approx(sum(part[linear_sum_assignment(part)].sum() for part in parts), rel=1e-9)
    assert result.optimal


def test_costs_that_are_not_kept_give_the_same_labels(monkeypatch):
    X, groups = oracles.people(15_000, seed=6)
    kept = eq.assign(X, X[:5], eq.Proportional(0.05), sensitive_features=groups)
    monkeypatch.setattr(cost_tables, "KEPT_CELLS", 0)
    assert np.array_equal(eq.assign(X, X[:5], eq.Proportional(0.05), sensitive_features=groups).labels, kept.labels)


def test_groups_that_lie_far_apart_are_mixed_at_a_proven_cost():
    X, people = oracles.people(4000, seed=7)
    X[people["sex"] == "F"] += 300
    result = eq.assign(X, X[:8], eq.Proportional(0.1), sensitive_features=people, allow_empty=False)
    assert eq.audit(result, people, eq.Proportional(0.1))
    assert result.gap < 5e-3


def test_identical_rows_are_shared_out():
    groups = np.arange(200_000) % 3 == 0
    result = eq.assign(
        np.ones((200_000, 2)), np.zeros((4, 2)), [eq.Proportional(0.01), eq.Size(max=50_000)], sensitive_features=groups
    )
    assert np.bincount(result.labels).tolist() == [50_000] * 4
    assert result.cost == 400_000


def test_closing_a_centre_can_be_cheaper_than_filling_it():
    X, centers = np.r_[np.zeros((3000, 1)), [[10.0]]], [[0.0], [10.0]]
    assert eq.assign(X, centers, eq.Size(min=5)).cost == 100
    assert eq.assign(X, centers, eq.Size(min=5), allow_empty=False).cost == 400


def test_a_row_of_no_weight_goes_to_its_nearest_centre():
    X = np.array([[0.0], [0.1], [0.2], [0.3], [0.0]])
    result = eq.assign(X, [[0.0], [5.0]], eq.Size(max=2), sample_weight=[1, 1, 1, 1, 0])
    assert result.labels.tolist() == [0, 0, 1, 1, 0]


def test_counts_of_a_result_can_be_asked_for_again():
    X, groups = oracles.people(90)
    first = eq.assign(X, X[:3], eq.Proportional(0.2), sensitive_features=groups, allow_empty=False)
    again = eq.assign(X, X[3:6], eq.Counts(first.group_counts), sensitive_features=groups)
    assert np.array_equal(again.group_counts, first.group_counts)
    assert first.counts.shape == (3, 6)
    assert np.array_equal(first.counts.sum(axis=1), np.bincount(first.labels))


def test_exact_says_when_it_ran_out_of_time():
    X, groups = oracles.people(400, seed=8)
    with pytest.warns(RuntimeWarning, match="ran out of time"):
        result = eq.assign(X, X[:12], eq.Proportional(0.05), sensitive_features=groups, exact=True, time_limit=1e-3)
    assert not result.optimal
    assert eq.audit(result, groups, eq.Proportional(0.05))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["size", "proportional", "overlapping", "linear"])
def test_a_cost_of_zero_is_proved_optimal(kind, weighted, exact):
    weights = np.arange(30) % 3 + 1 if weighted else np.ones(30)
    constraints, groups = oracles.cases(30, 3, oracles.people(30)[1], weights.sum())[kind]
    options = {"sensitive_features": groups, "sample_weight": weights, "allow_empty": False, "exact": exact}
    result = eq.assign(np.ones((30, 2)), np.ones((3, 2)), constraints, **options)
    assert oracles.valid(result.labels, constraints, groups, 3, weights)
    assert (result.cost, result.lower_bound, result.optimal) == (0, 0, True)


def test_a_bound_above_valid_labels_is_an_error():
    X = np.arange(6.0)[:, None]
    problem, labels = Problem.of(Euclidean(2), X, eq.Size(3, 3), 2), np.repeat([0, 1], 3)
    assert audited(problem, Solution(X[:2], labels, Score(objective=4.0), 4.0 + 1e-14), Run()).optimal
    for bound in (4.0001, np.inf, np.nan):
        with pytest.raises(RuntimeError, match="above the cost of valid labels"):
            audited(problem, Solution(X[:2], labels, Score(objective=4.0), bound), Run())
