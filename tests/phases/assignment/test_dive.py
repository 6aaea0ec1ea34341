"""The dive on overlapping groups, against the textbook integer program and an audit in plain integers."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.dual import costs
from equiclust.phases.exact import branching
from equiclust.phases.presolve import counts
from equiclust.phases.rounding import rounding
from equiclust.phases.rounding.parameters import CoreParameters, DiveParameters, RepairParameters, RoundingParameters


@pytest.fixture(autouse=True)
def no_branch_and_bound(monkeypatch):
    monkeypatch.delattr(branching, "Highs")


def people(n, seed):
    """Synthetic rows with four protected columns, three of which depend on where the rows lie."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    scores = np.c_[X, np.zeros(n)] + rng.normal(size=(n, 4))
    cuts = {"sex": [0.35], "race": [0.02, 0.06, 0.2], "age": [0.2, 0.5, 0.8], "school": [0.2, 0.4, 0.6, 0.8]}
    return X, {
        name: np.searchsorted(np.quantile(score, cuts[name]), score) for name, score in zip(cuts, scores.T, strict=True)
    }


def assigned(X, groups, rule, k, **rounding):
    problem = Problem.of(Euclidean(2), X, rule, k, sensitive_features=groups)
    return Solver(problem, Run(), parameters=AssignmentParameters(rounding=RoundingParameters(**rounding))).assign(
        X[:k]
    )


def assert_even(labels, groups, k):
    for column in groups.values():
        for group in np.unique(column):
            assert np.ptp(np.bincount(labels[column == group], minlength=k)) <= 1


def best_even(X, groups, k):
    members = np.array([column == group for column in groups.values() for group in np.unique(column)], float)
    due = np.repeat(members.sum(axis=1) / k, k)
    each_row = LinearConstraint(sparse.kron(sparse.eye(len(X)), np.ones((1, k))), 1, 1)
    each_group = LinearConstraint(sparse.kron(members, sparse.eye(k)), np.floor(due), np.ceil(due))
    return milp(cdist(X, X[:k], "sqeuclidean").ravel(), constraints=[each_row, each_group], integrality=1).fun


@pytest.mark.parametrize(("n", "k"), [(100, 25), (600, 6)])
def test_four_columns_are_spread_evenly(n, k):
    X, groups = people(n, seed=0)
    found = assigned(X, groups, eq.Even(), k)
    assert_even(found.labels, groups, k)
    assert found.gap < (0.005 if n > 100 else 0.4)


def test_the_steps_of_a_dive_improve_on_one_repair_and_come_near_the_optimum():
    found, repaired, best = 0.0, 0.0, 0.0
    for seed in range(3):
        X, groups = people(150, seed)
        found += assigned(X, groups, eq.Even(), 4).objective
        repaired += assigned(X, groups, eq.Even(), 4, dive=DiveParameters(repair_steps=(0,))).objective
        best += best_even(X, groups, 4)
    assert best * (1 - 1e-6) <= found < min(repaired, 1.005 * best)


def test_counts_for_a_thousand_classes_need_no_linear_program(monkeypatch):
    monkeypatch.setattr(counts, "Program", None)
    monkeypatch.setattr(rounding, "Program", None)
    rng = np.random.default_rng(0)
    groups = {name: rng.integers(size, size=3000) for name, size in (("town", 12), ("job", 10), ("age", 8))}
    problem = Problem.of(Euclidean(2), np.zeros((3000, 1)), eq.Even(), 8, sensitive_features=groups)
    solver = Solver(problem, Run())
    labels, classes = np.empty(3000, int), problem.request.merged[problem.rows.classes]
    labels[np.argsort(classes)] = np.repeat(
        np.tile(range(8), classes.max() + 1), solver.feasible.counts.ravel().astype(int)
    )
    assert_even(labels, groups, 8)
    assert solver.can_hold(np.arange(8))


def test_a_repair_takes_any_number_of_sweeps():
    X, groups = people(150, seed=0)
    dive = DiveParameters(repair=RepairParameters(most_sweeps=1001, sweeps_per_call=7))
    assert_even(assigned(X, groups, eq.Even(), 4, dive=dive).labels, groups, 4)


def test_the_narrow_core_of_very_many_rows_loses_nothing(monkeypatch):
    X, groups = people(60_000, seed=0)
    groups, rule = {"sex": groups["sex"]}, eq.Proportional(0.1)
    wide = assigned(X, groups, rule, 6)
    monkeypatch.setattr(costs, "_BLOCK_CELLS", 256)
    narrow = assigned(X, groups, rule, 6, core=CoreParameters(many_rows=2000))
    assert eq.audit(narrow.labels, groups, rule).ok
    assert narrow.bound <= wide.objective and narrow.objective < (1 + 1e-4) * wide.objective
