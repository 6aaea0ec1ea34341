"""Rounding with loads and heavy rows, on enough rows that no branch and bound helps."""

import numpy as np
import oracles
import pytest

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Status
from equiclust.phases.exact import branching
from equiclust.phases.presolve.refusal import required

N, K = 6000, 8


@pytest.fixture(autouse=True)
def no_branch_and_bound(monkeypatch):
    monkeypatch.delattr(branching, "Highs")


def towns():
    """Synthetic rows whose columns depend on where they lie."""
    X, groups = oracles.people(N, seed=1)
    rng = np.random.default_rng(2)
    columns = {
        "clients": np.ceil(rng.lognormal(3 + X[:, 0] / 2, 0.8)),
        "prospects": np.ceil(rng.lognormal(4 + X[:, 1] / 2, 0.8)),
        "profit": (5 + 20 * X[:, 0] + rng.normal(0, 30, N)).round(2),
        "age": 40 + 5 * X[:, 1] + rng.normal(0, 10, N),
    }
    return X, groups, columns


def solved(X, constraints, **options):
    solver = Solver(Problem.of(Euclidean(2), X, constraints, K, **options), Run())
    found = required(solver.solve(Solution(X[:K]), prove=True, insist=False))
    weights = options.get("sample_weight", 1)
    assert found.objective == pytest.approx((weights * ((X - X[found.labels]) ** 2).sum(axis=1)).sum())
    assert 0.995 * found.objective <= found.bound <= found.objective
    return found.labels


def assert_even(labels, values, tolerance):
    assert np.abs(np.bincount(labels, values) * K / values.sum() - 1).max() <= tolerance + 1e-12


def test_two_totals_beside_equal_sizes():
    X, _, columns = towns()
    totals = [eq.Total(name, tolerance=0.05) for name in ("clients", "prospects")]
    labels = solved(X, [eq.Size(tolerance=0), *totals], attributes=columns)
    assert set(np.bincount(labels)) == {N // K}
    assert_even(labels, columns["clients"], 0.05)
    assert_even(labels, columns["prospects"], 0.05)


def test_values_of_both_signs():
    X, _, columns = towns()
    assert_even(solved(X, eq.Total("profit", tolerance=0.01), attributes=columns), columns["profit"], 0.01)


def test_a_mean_beside_overlapping_shares():
    X, groups, columns = towns()
    rules = [eq.Proportional(0.02), eq.Mean("age", within=0.1)]
    labels = solved(X, rules, attributes=columns, sensitive_features=groups)
    assert oracles.valid(labels, rules[0], groups, K)
    assert np.abs(np.bincount(labels, columns["age"]) / np.bincount(labels) - columns["age"].mean()).max() <= 0.1


@pytest.mark.parametrize("smallest", [1, 2])
def test_households_fill_equal_sizes_exactly(smallest):
    X, _, columns = towns()
    people = np.random.default_rng(0).integers(smallest, 7, N)
    labels = solved(
        X, [eq.Size(tolerance=0), eq.Total("clients", tolerance=0.02)], attributes=columns, sample_weight=people
    )
    assert np.ptp(np.bincount(labels, people)) <= 1
    assert_even(labels, columns["clients"], 0.02)


def test_rows_of_no_weight_carry_their_loads():
    X, _, columns = towns()
    weights = (np.arange(N) % 10 > 0).astype(float)
    labels = solved(X, eq.Total("clients", tolerance=0.01), attributes=columns, sample_weight=weights)
    assert_even(labels, columns["clients"], 0.01)


def test_a_tight_packing_of_few_rows_is_given_up_with_its_prices():
    X, kg = oracles.people(24)[0], np.random.default_rng(0).integers(10**6, 10**7, 24)
    solver = Solver(Problem.of(Euclidean(2), X, eq.Total("kg", tolerance=1e-7), K, attributes={"kg": kg}), Run())
    status, reached, _ = solver.solve(Solution(X[:K]), insist=False)
    assert status is Status.UNSOLVED and reached.labels is None
    nearest = ((X[:, None] - X[:K]) ** 2).sum(axis=2).min(axis=1).sum()
    assert solver.table(X[:K]).bound(solver.prices_of(reached)) > nearest


def test_rows_that_all_tie_are_thinned_and_still_meet_a_mean():
    age = towns()[2]["age"]
    labels = solved(np.zeros((N, 1)), [eq.Size(tolerance=0), eq.Mean("age", within=0.01)], attributes={"age": age})
    assert set(np.bincount(labels)) == {N // K}
    assert np.abs(np.bincount(labels, age) / (N // K) - age.mean()).max() <= 0.01


def test_rows_on_dask_meet_totals_and_equal_sizes(monkeypatch):
    da = pytest.importorskip("dask.array")
    monkeypatch.setattr("equiclust.data.chunked_rows._FEW_ROWS", 0)
    X, _, columns = towns()
    order = np.argsort(X[:, 0])
    X, clients = X[order], columns["clients"][order]
    rules, lazy = [eq.Size(tolerance=0), eq.Total("clients", tolerance=0.02)], {"clients": da.from_array(clients, 2500)}
    result = eq.assign(da.from_array(X, (2500, -1)), X[::750], rules, attributes=lazy, allow_empty=False)
    assert isinstance(result.labels, da.Array) and result.gap < 5e-3
    assert set(np.bincount(np.asarray(result.labels))) == {N // K}
    assert_even(np.asarray(result.labels), clients, 0.02)


def test_a_total_and_a_mean_of_one_column_fix_a_least_size_between_them():
    X, groups, _ = towns()
    kg = np.random.default_rng(0).integers(1, 50, N)
    rules = [eq.Proportional(0.2), eq.Total("kg", tolerance=0.02), eq.Mean("kg", within=0.1)]
    labels = solved(X, rules, attributes={"kg": kg}, sensitive_features=groups)
    assert_even(labels, kg, 0.02)
    assert np.abs(np.bincount(labels, kg) / np.bincount(labels) - kg.mean()).max() <= 0.1


def test_prices_refuse_what_only_the_rows_show_to_be_impossible():
    X, kg = towns()[0], np.random.default_rng(0).integers(1, 50, N)
    # No 750 rows of under 50 kg reach this total.
    rules = [eq.Size(tolerance=0), eq.Total("kg", min=[750 * 50] + [0] * (K - 1))]
    with pytest.raises(eq.InfeasibleError):
        solved(X, rules, attributes={"kg": kg})
