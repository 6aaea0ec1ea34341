"""Soft rules, rows left out, pins and partners, as the audit sees them. The amounts are worked out by hand."""

import pickle
from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import equiclust as eq

LABELS, SEX = [0, 0, 0, 0, 1, 1], list("FFFMMM")
COLUMNS = {
    "kg": [1.5, 2, 3, 4, 0.1, 0.2],
    "mark": [10, None, 20, None, 40, 50],
    "home": ["a", None, "b", "a", "a", "a"],
    "old": [0, 1, np.nan, -1, 0, 7],
}
STREET = [(0, 1), (1, 4), (4, 2), (2, 5), (5, 3)]


def audit(rules, labels=LABELS, **options):
    return eq.audit(labels, SEX, rules, attributes=COLUMNS, distances=[0, 1, 2, 3, 4, 1], **options)


@pytest.mark.parametrize(
    ("rule", "amount", "rows"),
    [
        (eq.Size(min=2.5, max=3), Fraction(3, 2), None),
        (eq.Size(parts=[1, 2]), 4, None),
        (eq.Shares(upper={"F": 0.5}), 1, None),
        (eq.Proportional(0), 4, None),
        (eq.Balance(1), 4, None),
        (eq.Even(), 2, None),
        (eq.Even(parts=[1, 2]), 4, None),
        (eq.Chromatic(), 3, None),
        (eq.Counts({"F": [2, 1]}), 2, None),
        (eq.Linear({"F": 2}, upper=1), 5, None),
        (eq.Total("kg", min=1, max=10), Fraction(12, 10), None),
        (eq.Total("kg", tolerance=0, parts=[3, 1]), Fraction(48, 10), None),
        (eq.Mean("kg", max=2), Fraction(5, 2), None),
        (eq.Mean("mark", within=5, skip_missing=True), 40, None),
        (eq.Together("home"), 4, [(0, 4), (0, 5), (3, 4), (3, 5)]),
        (eq.Together(pairs=[(0, 4), (0, 4), (1, 2)]), 2, [(0, 4), (0, 4)]),
        (eq.Apart([(0, 1), (1, 0), (0, 4)]), 2, [(0, 1), (1, 0)]),
        (eq.WithOneOf([(0, 4), (0, 5), (1, 4), (1, 2), (4, 0)]), 2, [(0,), (4,)]),
        (eq.Pin("old"), 3, [(1,), (4,), (5,)]),
        (eq.Radius(2), 2, [(3,), (4,)]),
        (eq.Connected(STREET), 3, [(2,), (3,), (5,)]),
    ],
    ids=repr,
)
def test_a_breach_is_listed_and_fails_only_the_hard_rule(rule, amount, rows):
    verdict = audit([eq.Soft(eq.Size(max=9)), eq.Soft(rule, price=2)])
    assert verdict.ok and not audit(rule).ok
    assert verdict.breach_totals == (0, amount) and sum(each.amount for each in verdict.breaches) == amount
    assert rows is None or [each.rows for each in verdict.breaches] == rows
    assert "no violation" not in repr(verdict) and "1 soft rule is breached" in repr(verdict)
    opened = pickle.loads(pickle.dumps(verdict))
    assert (opened.breaches, repr(opened)) == (verdict.breaches, repr(verdict))


def test_breaches_name_their_clusters_and_count_weight():
    verdict = audit(eq.Soft(eq.Size(max=1)), list("bbbbaa"), sample_weight=[0.5] * 5 + [0.75])
    assert [(each.cluster, each.amount) for each in verdict.breaches] == [("a", Fraction(1, 4)), ("b", 1)]
    assert "no violation" in repr(audit(eq.Soft(eq.Size(max=9))))


def test_minus_one_is_a_cluster_unless_rows_may_be_left_out():
    labels = [0, 0, -1, 1, 1, 1]
    assert [check.cluster for check in audit(eq.Size(min=2), labels).violations] == [-1]
    for given in (labels, da.from_array(np.array(labels), 2)):
        verdict = eq.audit(given, SEX, [eq.Size(min=2), eq.LeaveOut(max=1)])
        assert verdict.ok and verdict.left_out == 1 and {check.cluster for check in verdict.checks} == {0, 1, None}
    heavy = audit(eq.LeaveOut(max=1), labels, sample_weight=[1, 1, 1.5, 1, 1, 1])
    assert [(check.measure, check.value) for check in heavy.violations] == [("left out", Fraction(3, 2))]
    assert not pickle.loads(pickle.dumps(heavy)).ok and "VIOLATED" in repr(heavy)
    assert audit(eq.LeaveOut(), [-1] * 6).left_out == 6


def test_bounds_from_totals_refer_to_all_rows():
    assert not audit([eq.Size(tolerance=0), eq.LeaveOut()], [0, 0, -1, -1, 1, 1]).ok


@pytest.mark.parametrize(
    ("rule", "amount"),
    [
        (eq.Together(pairs=[(0, 1), (1, 4)]), 1),
        (eq.Apart([(1, 4), (0, 1)]), 0),
        (eq.WithOneOf([(1, 4), (4, 0)]), 0),
        (eq.WithOneOf([(0, 1), (0, 4)]), 1),
        (eq.Pin("old"), 3),
        (eq.Radius(3), 0),
        (eq.Connected(STREET), 2),
    ],
    ids=repr,
)
def test_relations_when_rows_1_and_4_are_left_out(rule, amount):
    labels = [0, -1, 0, 0, -1, 1]
    assert audit([eq.Soft(rule), eq.LeaveOut()], labels).breach_totals == (amount,)
    assert audit([rule, eq.LeaveOut()], labels).ok == (amount == 0)


def test_pins_are_audited_against_the_clusters_names():
    for labels, pins in (([5, 5, 9], [5, None, 9]), (list("wwe"), ["w", None, "e"])):
        assert eq.audit(labels, None, eq.Pin("pin"), attributes={"pin": pins}).ok
        assert not eq.audit(labels, None, eq.Pin("pin"), attributes={"pin": pins[::-1]}).ok


@pytest.mark.parametrize(
    "column", [COLUMNS["mark"], pd.array(COLUMNS["mark"], "Int64"), da.from_array(np.array(COLUMNS["mark"], float), 2)]
)
def test_a_mean_skips_missing_values_only_when_asked(column):
    given = {"attributes": {"mark": column}, "sample_weight": [3, 9, 1, 9, 1, 1]}
    verdict = eq.audit(LABELS, None, eq.Mean("mark", within=30, skip_missing=True), **given)
    means = [(check.value, check.upper) for check in verdict.checks if check.measure == "mean"]
    assert means == [(Fraction(50, 4), Fraction(140, 6) + 30), (45, Fraction(140, 6) + 30)]
    with pytest.raises(ValueError, match="missing value in row 1"):
        eq.audit(LABELS, None, eq.Mean("mark", within=30), **given)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eq.Soft(eq.Even(), price=-1), "price must be a finite number of 0 or more"),
        (lambda: eq.Soft(eq.Even(), price=np.inf), "price must be a finite"),
        (lambda: eq.Soft(eq.Soft(eq.Even())), "soft already"),
        (lambda: eq.Soft([eq.Even()]), "wrap each"),
        (lambda: eq.Soft(eq.LeaveOut()), r"LeaveOut\(price=\)"),
        (lambda: eq.Soft(eq.OpeningCost(1)), "a price already"),
        (lambda: eq.Soft(eq.WorstGroup()), "an aim"),
        (lambda: eq.Soft(eq.CenterCounts("a", min=1)), "always kept"),
        (lambda: eq.LeaveOut(price=-1), "price must be"),
        (lambda: eq.LeaveOut(max="5%"), "max must be a number"),
        (lambda: audit([eq.LeaveOut(), eq.LeaveOut(3)]), "Give one LeaveOut"),
        (lambda: audit(eq.Size(parts=[1, 2, 3]), n_clusters=2), "3 parts, but there are 2 clusters"),
        (lambda: eq.Even(parts=[1, 0]), "parts must be positive"),
        (lambda: eq.Even(parts=3), "a number for each cluster"),
        (lambda: eq.Total("kg", max=3, parts=[1, 2]), "parts needs a tolerance"),
        (lambda: eq.WithOneOf([(2, 2)]), "row 2 as its own partner"),
        (lambda: eq.Pin([0, 1]), "name of one column"),
        (lambda: audit(eq.WorstGroup("age")), "no column 'age'"),
        (lambda: eq.audit([0], None, eq.Mean("a", 1, skip_missing=True), attributes={"a": [None]}), "has no value"),
        (lambda: eq.audit([0] * 4000, None, eq.Soft(eq.Together(0)), attributes=np.ones(4000)), "7,998,000 pairs"),
        (lambda: eq.audit(da.zeros(4, dtype=int), None, eq.Soft(eq.Apart([(0, 1)]))), "all rows in memory"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
