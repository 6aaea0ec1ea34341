import numpy as np
import oracles
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.rounding.rounding import Rounder


def solver_for(X, groups, constraints, k):
    return Solver(Problem.of(Euclidean(2), X, constraints, k, sensitive_features=groups), Run())


def test_the_soft_pass_matches_scipy():
    X, people = oracles.people(700)
    solver = solver_for(X, people["race"], eq.Proportional(0.2), 5)
    prices, smoothing = np.random.default_rng(0).normal(size=(3, 5)), 0.3
    sums = solver.table(X[:5]).soft_sums(prices, smoothing)
    classes = np.unique(people["race"], return_inverse=True)[1]
    priced = cdist(X, X[:5], "sqeuclidean") + prices[classes]
    shares = softmax(-priced / smoothing, axis=1)
    assert sums.soft == pytest.approx(-smoothing * logsumexp(-priced / smoothing, 1).sum(), abs=0.01)
    assert sums.hard == pytest.approx(priced.min(axis=1).sum(), abs=0.01)
    for t in range(3):
        own = shares[classes == t]
        assert sums.counts[t] == pytest.approx(own.sum(axis=0), abs=0.01)
        assert sums.hessian[t] == pytest.approx(np.triu(own.T @ own, 1), abs=0.01)


@pytest.mark.parametrize("kind", ["size", "overlapping", "balance of three", "counts", "linear"])
def test_the_bound_of_the_prices_is_just_below_the_linear_program(kind):
    n, k = 400, 4
    X, people = oracles.people(n, seed=1)
    constraints, groups = oracles.cases(n, k, people)[kind]
    costs = cdist(X, X[:k], "sqeuclidean")
    left, right = zip(*oracles.inequalities(constraints, groups, [1] * n, k), strict=True)
    rows = sparse.kron(np.array(left, float), sparse.eye(k))
    one_each = sparse.kron(sparse.eye(n), np.ones((1, k)))
    optimum = linprog(costs.ravel(), rows, np.array(right, float).ravel(), one_each, np.ones(n)).fun
    solver = solver_for(X, groups, constraints, k)
    table, request = solver.table(X[:k]), solver.problem.request
    # Rounding a rule to whole counts can lift the bound a little above the plain relaxation.
    assert table.bound(Rounder(request, table).relax(request.rules, None).prices) == pytest.approx(optimum, rel=2e-3)


def test_a_remote_centres_price_leaves_the_others_their_digits():
    X = np.r_[np.random.default_rng(0).normal(size=(500, 1)), [[1e4]]]
    centers, prices = np.array([[1e4], [-1.0], [0.0], [1.0]]), np.array([[-9e7, 0.1, 0.3, 0.2]])
    sums = solver_for(X, None, eq.Size(1, 501), 4).table(centers).soft_sums(prices, 0.05)
    shares = softmax(-(cdist(X, centers, "sqeuclidean") + prices) / 0.05, axis=1)
    assert sums.counts[0] == pytest.approx(shares.sum(axis=0), abs=0.01)


def test_a_remote_centre_tells_apart_the_rows_that_it_draws_at_a_low_epsilon():
    """Their costs there differ by less than float32 can hold."""
    X = np.c_[np.zeros(500), np.random.default_rng(0).normal(size=500)]
    centers, smoothing = np.array([[1e5, 0.5], [0, -1.0], [0, 1.0]]), 0.05
    table = solver_for(X, None, eq.Size(1, 500), 3).table(centers)
    for price in (-1e10, 0.1 - 1e10, -2e10, 0.2 - 1e10):
        prices = np.array([[price, 0.1, 0.3]])
        sums, priced = table.soft_sums(prices, smoothing), cdist(X, centers, "sqeuclidean") + prices
        assert sums.counts[0] == pytest.approx(softmax(-priced / smoothing, axis=1).sum(axis=0), abs=0.01)
        assert sums.soft == pytest.approx(-smoothing * logsumexp(-priced / smoothing, 1).sum(), abs=0.01)
