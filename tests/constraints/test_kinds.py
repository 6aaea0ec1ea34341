import dataclasses
import pickle

import numpy as np
import oracles
import pytest

import equiclust as eq
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eq.Proportional(1), r"\[0, 1\)"),
        (lambda: eq.Proportional(-0.1), r"\[0, 1\)"),
        (lambda: eq.Proportional(float("nan")), r"\[0, 1\)"),
        (lambda: eq.Proportional({"sex": "0.1"}), r"\[0, 1\)"),
        (lambda: eq.Balance(1.5), "between 0 and 1"),
        (lambda: eq.Shares(lower={"F": 40}), "between 0 and 1"),
        (lambda: eq.Shares(0.6, 0.4), "above"),
        (lambda: eq.Size(10, 5), "above"),
        (lambda: eq.Size([1, 9], 5), "above"),
        (lambda: eq.Size(-1), "0 or more"),
        (lambda: eq.Diversity(0.5), "1 or more"),
        (lambda: eq.Counts([1, 2]), "two-dimensional"),
        (lambda: eq.Counts([[1, 2], [3]]), "one entry for each group"),
        (lambda: eq.Linear({"F": 1}), "needs a bound"),
        (lambda: eq.Size(min=[1, [2, 3]], max=5), "must be numbers, or one for each cluster"),
    ],
)
def test_settings_that_no_data_could_suit_are_refused_at_once(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (eq.Proportional({"sx": 0.1}), "Did you mean 'sex'"),
        (eq.Proportional([0.1]), "1 tolerances for 2 columns"),
        (eq.Shares(lower={"f": 0.1}), "Did you mean 'F'"),
        (eq.Shares(lower=[0.1]), "1 values for 5 groups"),
        (eq.Size([1, 2, 3]), "bounds for 3 clusters, but there are 2"),
        ("fair", "must be a constraint"),
    ],
)
def test_settings_that_do_not_suit_the_data_are_explained(constraint, message):
    X, groups = oracles.people(20)
    with pytest.raises(ValueError, match=message):
        eq.assign(X, X[:2], constraint, sensitive_features=groups)


def test_a_rule_on_groups_needs_groups():
    with pytest.raises(ValueError, match="Pass sensitive_features"):
        eq.FairKMeans(2, constraints=eq.Balance(0.5)).fit(np.eye(4))


def test_constraints_are_immutable_values():
    lower = {"F": 0.4}
    shares = eq.Shares(lower)
    lower["F"] = 0.9
    assert shares == eq.Shares({"F": 0.4}) == pickle.loads(pickle.dumps(shares))
    assert len({eq.Size(np.array([1, 2])), eq.Size([1, 2]), shares, eq.Shares({"F": 0.4})}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        shares.lower = None


@pytest.mark.parametrize("kind", oracles.KINDS)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_audit_and_the_linear_rows_agree_with_the_definitions(kind, weighted):
    n, k = 10, 2
    X, people = oracles.people(n, seed=3)
    weights = np.array([1, 1, 1, 1.5, 1, 1, 1, 0.75, 1, 1]) if weighted and kind != "counts" else np.ones(n)
    constraints, groups = oracles.cases(n, k, people, weights.sum())[kind]
    problem = Problem.of(Euclidean(2), X, constraints, k, sensitive_features=groups, sample_weight=weights)
    rules, classes = problem.request.rules, problem.request.merged[problem.rows.classes]
    valid = {tuple(labels) for labels in oracles.valid_labelings(n, constraints, groups, k, weights)}
    everything = np.indices((k,) * n).reshape(n, -1).T[1:-1]
    assert valid and (kind == "none" or len(valid) < len(everything))
    for number, labels in enumerate(everything):
        counts = np.zeros((len(rules.totals), k))
        np.add.at(counts, (classes, labels), weights / float(problem.request.census.unit))
        assert rules.hold(counts) == (tuple(labels) in valid)
        if number % 9 == 0:
            assert eq.audit(labels, groups, constraints, sample_weight=weights).ok == (tuple(labels) in valid)
