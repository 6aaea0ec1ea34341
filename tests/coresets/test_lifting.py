"""wcost, lifting and the error estimate, against the paper's definition as a linear program."""

from itertools import product

import numpy as np
import pytest
from oracles import people, valid
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import equiclust as eq


def by_definition(costs, weights, inside, counts):
    """`inside` is rows × groups, and `counts` is centres × groups."""
    n, k = costs.shape
    rows = sparse.vstack([sparse.kron(sparse.eye(n), np.ones((1, k))), sparse.kron(inside.T * 1.0, sparse.eye(k))])
    found = linprog(costs.ravel(), A_eq=rows, b_eq=np.r_[weights, counts.T.ravel()])
    return found.fun if found.status == 0 else np.inf


@pytest.mark.parametrize(
    ("by", "weighing", "grouping", "n"),
    [
        *product(["group", "class"], ["none", "whole", "any"], ["none", "one", "two", "membership"], [30]),
        # So many rows are solved over those near a tie only.
        ("group", "any", "membership", 1200),
        ("group", "none", "two", 1200),
        ("class", "whole", "two", 1200),
    ],
)
def test_wcost_is_the_papers(by, weighing, grouping, n):
    X, columns = people(n)
    rng = np.random.default_rng(n)
    given = {
        "none": None,
        "one": columns["race"],
        "two": columns,
        "membership": eq.Groups.from_membership(rng.random((n, 3)) < 0.4),
    }[grouping]
    weights = {"none": np.ones(n), "whole": rng.integers(0, 6, n), "any": rng.lognormal(size=n)}[weighing]
    groups = eq.Groups.from_columns(np.zeros(n) if given is None else given)
    inside = groups.membership[groups.classes] if by == "group" else np.eye(len(groups.membership))[groups.classes]
    counts = (np.eye(4)[rng.choice(4, n, p=[0.6, 0.3, 0.1, 0])].T * weights) @ inside
    centers, objective, metric = rng.normal(size=(4, 2)), *(("means", "euclidean"), ("median", "cityblock"))[n < 99]
    costs = cdist(X, centers, metric) ** (2 if objective == "means" else 1)
    found = eq.wcost(
        X, counts, centers, by=by, sensitive_features=given, sample_weight=weights, objective=objective, metric=metric
    )
    assert found == pytest.approx(by_definition(costs, weights, inside, counts), rel=2e-6)


def test_wcost_is_infinite_where_no_assignment_has_the_counts():
    X, groups = np.arange(4.0)[:, None], {"a": [0, 0, 1, 1], "b": [0, 0, 1, 1]}
    assert eq.wcost(X, [[2, 0, 2, 0], [0, 2, 0, 2]], X[:2], sensitive_features=groups) == pytest.approx(6)
    assert eq.wcost(X, [[2, 0, 0, 2], [0, 2, 2, 0]], X[:2], sensitive_features=groups) == np.inf
    assert eq.wcost(X, [[2, 1], [0, 2]], X[:2], sensitive_features=groups, by="class") == np.inf
    assert eq.wcost(X, [[2], [1]], X[:2]) == np.inf


def test_wcost_of_overlapping_groups_can_be_fractional():
    """Each of three groups holds two of three rows, and must be halved: so must each row."""
    groups = eq.Groups.from_membership(1 - np.eye(3, dtype=int))
    assert eq.wcost(np.zeros((3, 1)), np.ones((2, 3)), [[0], [1]], sensitive_features=groups) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("counts", "arguments", "message"),
    [
        ([[2, 2]], {}, r"must be \(2, 1\)"),
        ([[-1], [5]], {}, "0 or more"),
        ([[1.5], [2.5]], {}, "whole multiples of 1"),
        ([[2], [2]], {"by": "row"}, "by must be"),
    ],
)
def test_bad_counts(counts, arguments, message):
    with pytest.raises(ValueError, match=message):
        eq.wcost(np.eye(4), counts, np.eye(4)[:2], **arguments)


@pytest.fixture(scope="module")
def data():
    X, groups = people(1500)
    return X, groups, eq.build_coreset(X, 3, size=120, sensitive_features=groups, random_state=0)


def test_an_outside_solution_lifts_to_the_cheapest_labels_with_its_counts(data):
    X, groups, coreset = data
    centers, labels = X[:3], np.arange(len(coreset)) % 3
    counts = (np.eye(3)[labels].T * coreset.weights) @ np.eye(6)[coreset.groups.classes]
    order = np.random.default_rng(0).permutation(len(X))
    # The columns of groups come in another order too, so the classes are numbered differently.
    shuffled = {column: groups[column][order] for column in ("race", "sex")}
    inside = np.eye(6)[eq.Groups.from_columns(groups).classes[order]]
    for solution in (labels, counts):
        lifted = coreset.lift(X[order], centers, solution, sensitive_features=shuffled)
        np.testing.assert_array_equal(np.eye(3)[lifted.labels].T @ inside, counts)
        assert lifted.cost == pytest.approx(((X[order] - centers[lifted.labels]) ** 2).sum())
        assert lifted.cost == pytest.approx(by_definition(cdist(X[order], centers) ** 2, np.ones(1500), inside, counts))
        assert lifted.optimal


@pytest.mark.parametrize("fractional", [False, True])
def test_weighted_rows_lift_when_divided(data, fractional):
    X, groups, _ = data
    weights = np.random.default_rng(0).lognormal(size=len(X)) if fractional else np.arange(len(X)) % 4
    given = {"sensitive_features": groups, "sample_weight": weights}
    coreset = eq.build_coreset(X, 3, size=100, random_state=0, **given)
    model = eq.FairKMeans(3, init=X[:3], random_state=0).fit(coreset)
    with pytest.raises(ValueError, match="split=True"):
        coreset.lift(X, model.cluster_centers_, model.assignment_.counts, **given)
    flows = coreset.lift(X, model.cluster_centers_, model.assignment_.counts, split=True, **given).flows.toarray()
    np.testing.assert_allclose(flows.sum(axis=1), weights, atol=1e-4 * fractional)
    counts = flows.T @ np.eye(6)[eq.Groups.from_columns(groups).classes]
    np.testing.assert_allclose(counts, model.assignment_.counts, atol=1e-3 * fractional)


def test_fractional_weights_never_lift_to_a_violation(data):
    X, groups, _ = data
    given = {"sensitive_features": groups, "sample_weight": np.full(len(X), 0.1)}
    coreset = eq.build_coreset(X, 3, size=100, random_state=0, **given)
    model = eq.FairKMeans(3, constraints=eq.Proportional(0.05), n_init=1, random_state=0).fit(coreset)
    with pytest.raises(ValueError, match=r"whole multiples of 0\.1"):
        coreset.lift(X, model.cluster_centers_, model.assignment_.counts, **given)
    assert valid(model.assign(X, **given).labels, eq.Proportional(0.05), groups, 3)


def test_lift_refuses_other_data_and_wrong_counts(data):
    X, groups, coreset = data
    labels, fewer = np.arange(len(coreset)) % 3, {column: values[1:] for column, values in groups.items()}
    with pytest.raises(ValueError, match=r"The rows with sex=. and race=. weigh .* in the coreset"):
        coreset.lift(X[1:], X[:3], labels, sensitive_features=fewer)
    with pytest.raises(ValueError, match="no groups"):
        coreset.lift(X, X[:3], labels)
    with pytest.raises(ValueError, match="Each column must add up"):
        coreset.lift(X, X[:3], np.ones((3, 6)), sensitive_features=groups)
    with pytest.raises(ValueError, match=r"clusters × classes \(3 × 6\)"):
        coreset.lift(X, X[:3], labels + 1, sensitive_features=groups)


@pytest.mark.parametrize("metric", ["euclidean", "chebyshev", "precomputed"])
def test_the_estimate_is_witnessed(metric):
    X, groups = people(500)
    rows = cdist(X, X) if metric == "precomputed" else X
    coreset = eq.build_coreset(rows, 3, size=40, sensitive_features=groups, metric=metric, random_state=0)
    estimate = coreset.estimate_error(rows, sensitive_features=groups, trials=20, random_state=0)
    costs = (rows[:, estimate.centers] if metric == "precomputed" else cdist(X, estimate.centers, metric)) ** 2
    inside = np.eye(6)[eq.Groups.from_columns(groups).classes]
    true = by_definition(costs, np.ones(500), inside, estimate.counts)
    found = by_definition(costs[coreset.indices], coreset.weights, inside[coreset.indices], estimate.counts)
    assert 0 < estimate.median < estimate.worst == pytest.approx(abs(found / true - 1))


def test_the_error_falls_with_size_and_ends_at_zero():
    X, groups = people(2000)
    errors = [
        eq.build_coreset(X, 3, size=size, sensitive_features=groups, random_state=0)
        .estimate_error(X, sensitive_features=groups, trials=20, random_state=0)
        .worst
        for size in (50, 700, 2000)
    ]
    assert errors[0] > 0.05 > 0.02 > errors[1] > 1e-9 > errors[2]
