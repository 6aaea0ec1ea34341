from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem


def figures(audit, measure):
    return [check.value for check in audit.checks if check.measure == measure]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, object])
def test_values_are_added_as_they_are_written(dtype):
    kg = {"kg": np.array([0.1, 0.2, -1.7, 2.0], dtype)}
    assert eq.audit([0, 0, 1, 1], None, eq.Total("kg", 0.3, 0.3), attributes=kg)
    assert not eq.audit([0, 0, 1, 1], None, eq.Total("kg", max=0.29999999999999), attributes=kg)


def test_a_long_value_does_not_spoil_the_short_ones_beside_it():
    found = eq.audit([0, 0, 1], None, eq.Total("kg", max=1), attributes={"kg": [0.1, 0.2, 1 / 3]})
    assert figures(found, "total") == [Fraction(3, 10), Fraction(1 / 3)]


@pytest.mark.parametrize("seed", range(5))
def test_totals_and_weighted_means_are_exact(seed):
    rng = np.random.default_rng(seed)
    texts = [f"{value:.{rng.integers(1, 15)}g}" for value in rng.normal(size=40) * 10.0 ** rng.integers(-5, 9, 40)]
    exact, weights = np.array([Fraction(Decimal(text)) for text in texts]), rng.integers(1, 10**9, 40)
    labels, rules = np.arange(40) % 3, [eq.Total("v", min=0), eq.Mean("v", min=0)]
    found = eq.audit(labels, None, rules, sample_weight=weights, attributes={"v": list(map(float, texts))})
    inside = [labels == j for j in range(3)]
    assert figures(found, "total") == [exact[rows].sum() for rows in inside]
    products = exact * weights.astype(object)
    assert figures(found, "mean") == [products[rows].sum() / int(weights[rows].sum()) for rows in inside]


def test_relative_bounds_lie_around_the_whole_data():
    def bounds(rule, **given):
        last = eq.audit([0, 1, 2, 0, 1, 2, 0], constraints=rule, attributes={"v": [-3] * 7}, **given).checks[-1]
        return last.lower, last.upper

    assert bounds(eq.Total("v", tolerance=0.1)) == (Fraction(-77, 10), Fraction(-63, 10))
    assert bounds(eq.Mean("v", within=0.5)) == (Fraction(-7, 2), Fraction(-5, 2))
    assert bounds(eq.Size(tolerance=0)) == (2, 3)
    assert bounds(eq.Size(tolerance=0.3)) == (1, 4)
    assert bounds(eq.Even(), sensitive_features=list("aaabbbb")) == (1, 2)


def test_rows_of_no_weight_still_count_in_a_total():
    given = {"attributes": {"kg": [1, 9]}, "sample_weight": [1, 0]}
    assert not eq.audit([0, 1], None, eq.Total("kg", max=5), **given)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, dict, lambda given: pd.Series(given["kg"], name="kg")])
def test_attributes_come_in_any_table(table):
    assert figures(eq.audit([0, 1, 1], None, eq.Total("kg", max=9), attributes=table({"kg": [1, 2, 3]})), "total") == [
        1,
        5,
    ]


@pytest.mark.parametrize(
    ("attributes", "words"),
    [
        (None, "Pass attributes="),
        ({"kilo": [1, 2], "kgs": [1, 2]}, "Did you mean 'kgs'"),
        ({"kg": [1, "2"]}, "the text '2' in row 1"),
        ({"kg": [1, None]}, "a missing value in row 1"),
        (pd.DataFrame({"kg": pd.array([pd.NA, 1], "Int64")}), "a missing value in row 0"),
        ({"kg": [1, np.inf]}, "too large, in row 1"),
        ({"kg": [1, 2, 3]}, "has 3 rows, but the data has 2"),
        (["kg"], "not the columns' names"),
    ],
)
def test_a_bad_column_gets_one_clear_error(attributes, words):
    with pytest.raises(ValueError, match=words):
        eq.audit([0, 1], None, eq.Total("kg", max=9), attributes=attributes)


def test_linear_over_a_column_of_numbers_points_to_total():
    with pytest.raises(ValueError, match=r"Total\('kg'"):
        eq.audit([0, 1], {"kg": [3, 4]}, eq.Linear({"kg": 1}, upper=5))
    with pytest.warns(UserWarning, match=r"Total\('kg'"):
        assert eq.audit([0, 1] * 5, {"kg": range(10)}, eq.Linear({kg: kg for kg in range(10)}, upper=25))


@pytest.mark.parametrize("seed", range(12))
def test_the_solvers_rules_agree_with_the_audit(seed):
    rng = np.random.default_rng(seed)
    values = [rng.integers(-5, 20, 8), rng.normal(1000, 1, 8).round(2), rng.normal(size=8)][seed % 3]
    weights = [None, rng.integers(1, 5, 8), rng.integers(1, 30, 8) / 10, rng.random(8)][seed % 4]
    given = {"attributes": {"v": values}, "sample_weight": weights}
    verdicts = set()
    for rule in (
        eq.Total("v", tolerance=0.3),
        eq.Mean("v", within=values.std() / 4),
        eq.Total("v", max=values[:4].sum()),
    ):
        problem = Problem.of(Euclidean(2), np.zeros((8, 1)), rule, 2, **given)
        block = next(problem.rows.map(lambda block: block, Run()))
        for labels in np.c_[[[0, 1]] * 20, rng.integers(2, size=(20, 6))]:
            counts = np.vstack([block.full_weights, block.loads.T]) @ np.eye(2)[labels]
            ok = eq.audit(labels, None, rule, **given).ok
            on_the_edge = np.abs(problem.request.rules.excess(counts)[2:]).min() < 1e-9 and seed % 3 > 0
            assert on_the_edge or problem.request.rules.hold(counts) == ok
            verdicts.add(ok)
    assert verdicts == {True, False}
