"""The sentences and the table say what the labels are. The expected values are worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

import equiclust as eq
from equiclust.report import outcomes, shown, wording
from equiclust.report.findings import Baseline, Costs, OldPlan, Profile
from equiclust.report.page import page
from equiclust.report.table import Cell, ClusterTable, balance
from equiclust.report.units import CostMeasure, FeatureUnits

NAMED = {"names": ["Oak", "Elm"], "row_names": ["Ann", "Ben", "Cy", None]}
COLUMNS = {"kg": [1, 2, 3, 4], "old": [0, 1, 0, 1]}


@pytest.mark.parametrize(
    ("labels", "rules", "verdict"),
    [
        ([0, 0, 0, 1], [], "No rule was given."),
        ([0, 0, 0, 1], [eq.Size(max=3), eq.Soft(eq.Size(min=1))], "No violation: every rule is met."),
        ([0, 0, 0, 1], [eq.Size(2, 2), eq.Total("kg", max=9)], "1 of the 2 rules is broken, in 2 places."),
        (
            [0, 0, 0, 1],
            [eq.Size(max=3), eq.Soft(eq.Size(min=2)), eq.Soft(eq.Apart([(0, 3)]))],
            "Every hard rule is met, but 1 of the 2 soft rules is not fully met.",
        ),
        ([0, 0, 0, 1], [eq.Soft(eq.Pin("old"))], "1 row changes cluster."),
        ([0, 0, -1, 1], [eq.Size(max=2), eq.LeaveOut()], "Every rule is met, but 1 row is left out."),
        ([0, -1, -1, 1], [eq.LeaveOut(1)], "The rule is broken, in 1 place; 2 rows are left out."),
        ([-1, -1, -1, -1], [eq.LeaveOut(), eq.Soft(eq.Total("kg", min=1))], "4 rows are left out."),
    ],
)
def test_the_verdict(audited, labels, rules, verdict):
    findings = audited(labels, rules, attributes=COLUMNS)
    assert wording.verdict(findings.scorecard) == verdict and verdict in page(findings, {}, [])


@pytest.mark.parametrize(
    ("rule", "sentences"),
    [
        (eq.Size(2, 2), ["Cluster Oak: size is 3, above 2.", "Cluster Elm: size is 1, below 2."]),
        (eq.Mean("kg", max=3), ["Cluster Elm: mean of kg is 4, above 3."]),
        (eq.Shares(upper={"M": 0.5}), ["Cluster Elm: share of sex=M is 100%, above 50%."]),
        (eq.Together(pairs=[(0, 1), (1, 3)]), ["Ben (cluster Oak) and row 4 (cluster Elm) are not together."]),
        (eq.Apart([(0, 2), (0, 3)]), ["Ann and Cy are both in cluster Oak."]),
        (eq.WithOneOf([(0, 3), (1, 3), (1, 2)]), ["Ann (cluster Oak) is with none of their partners."]),
        (eq.Pin("old"), ["Ben (cluster Oak) is pinned to another cluster."]),
        (eq.Radius(5), ["Cy (cluster Oak) is too far from the centre."]),
        (eq.Connected([(0, 1), (1, 3), (3, 2)]), ["Cluster Oak has a separate piece, which holds Cy."]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_breach_names_its_cluster_and_rows(audited, rule, sentences):
    auditing, groups = {"distances": [0, 1, 6, 0]}, {"sex": list("FFMM")}
    findings = audited([0, 0, 0, 1], [eq.Soft(rule)], groups, attributes=COLUMNS, auditing=auditing, **NAMED)
    (result,) = outcomes.missed_rules(findings)
    assert outcomes.misses(result, findings, 9) == sentences
    (status,) = outcomes.rule_statuses(findings)
    assert status.state == "missed" and "(soft)" in status.sentence and type(rule).__name__ not in status.sentence


@pytest.mark.parametrize(
    ("ages", "most", "words"),
    [
        ([1, 2, 2], 1.5, "1.6667, above 1.5."),
        ([1, 2, 2], 1.666666, "1.666667, above 1.666666."),
        ([1, 1, 2], 1.3333, "1.33333, above 1.3333."),
    ],
)
def test_a_value_has_the_digits_that_tell_it_from_its_bound(audited, ages, most, words):
    (check,) = audited([0, 0, 0], [eq.Mean("age", max=most)], attributes={"age": ages}).scorecard.violations(9)
    assert wording.violation(check) == f"Cluster 0: mean of age is {words}"


def test_checks_of_the_whole_clustering_come_first(audited):
    rules = [eq.Size(min=2), eq.LeaveOut(0), eq.CenterCounts("sex", max=1)]
    findings = audited([0, 0, -1, 1], rules, attributes={"sex": list("FMMF")}, auditing={"sites": [0, 3]}, **NAMED)
    assert list(map(wording.violation, findings.scorecard.violations(9))) == [
        "The amount left out is 1, above 0.",
        "The number of centres of sex=F is 2, above 1.",
        "Cluster Elm: size is 1, below 2.",
    ]
    assert [status.state for status in outcomes.rule_statuses(findings)] == ["violated"] * 3


def test_changes_from_a_plan_with_a_cluster_that_is_gone(audited):
    old = np.array([2, 0, -1, 2, 1])
    named = {"names": ["Oak", "Elm"], "row_names": list("abcde"), "old_plan": OldPlan(old, ["Ash"])}
    findings = audited([1, 0, 0, 1, 0], [eq.Soft(eq.Pin("old"))], attributes={"old": old}, **named)
    assert outcomes.changes(findings, 9) == [("Elm", "Oak", 1, ["e"]), ("Ash", "Elm", 2, ["a", "d"])]
    assert outcomes.changes(findings, 2)[1] == ("Ash", "Elm", 2, ["a"])
    assert outcomes.changes_in_short(findings) == "3 of the 4 rows of the old plan change cluster. 1 row is new."
    assert outcomes.members(findings, 5)[0] == [("b", ""), ("c", "new"), ("e", "from Elm")]
    assert not outcomes.members(findings, 4) and not outcomes.missed_rules(findings)


def test_who_is_left_out_is_weighed_by_group(audited):
    weighed = {"sample_weight": [1, 2, 3, 4]}
    findings = audited(
        [0, -1, 0, -1], [eq.LeaveOut()], {"sex": list("FFMM")}, auditing=weighed, **NAMED | {"names": None}
    )
    assert outcomes.left_out_by_group(findings.scorecard, 9) == [("sex=F", 3, 2), ("sex=M", 7, 4), ("everyone", 10, 6)]
    assert outcomes.left_out_by_group(findings.scorecard, 1)[0].group == "sex=F"
    assert outcomes.left_out_names(findings, 9) == ["Ben", "row 4"]
    assert wording.headline(findings) == "2 rows in 1 cluster; 2 left out"


def columns_of(findings):
    return {(column.topic, column.heading): column for column in ClusterTable.of(findings).columns}


def test_the_table_measures_totals_against_their_parts(audited):
    rules = [eq.Soft(eq.Total("kg", tolerance=0.2, parts=[3, 1])), eq.Total("kg", max=5), eq.Size(max=[4, 2])]
    findings = audited([0, 0, 0, 1], rules, attributes=COLUMNS)
    columns = columns_of(findings)
    assert columns["kg", "total"].cells[1] == Cell("4", "missed", "2 to 3")
    assert columns["kg", "total"].cells[0].state == "violated"
    assert [cell.text for cell in columns["kg", "from target"].cells] == ["−20.0%", "+60.0%"]
    assert [cell.note for cell in columns["", "rows"].cells] == ["at most 4", "at most 2"]
    assert balance(findings.scorecard)[1].endswith("off by +60.0%.")
    capacity = columns_of(audited([0, 0, 0, 1], [eq.Total("kg", max=8)], attributes=COLUMNS))
    assert [cell.text for cell in capacity["kg", "of the limit"].cells] == ["75.0%", "50.0%"]


def test_clusters_made_alike_show_their_means(audited):
    profile = Profile(np.array([[50.1], [49.9]]), np.array([50.0]), np.array([10.0]))
    findings = replace(audited([0, 1], []), profile=profile, units=FeatureUnits.unscaled(["maths"]))
    assert [cell.text for cell in columns_of(findings)["mean", "maths"].cells] == ["50.1", "49.9"]
    assert "The clusters are alike" in page(findings, {}, [])
    assert ("mean", "maths") not in columns_of(replace(findings, costs=Costs(CostMeasure("means"), 1.0, 0.0)))


def test_a_bound_that_follows_the_site_names_its_column(audited):
    sites = {"site_attributes": {"seats": [1, 5, 2]}, "sites": [0, 2]}
    findings = audited([0, 1, 1], [eq.Size(1, "seats")], auditing=sites)
    (status,) = outcomes.rule_statuses(findings)
    assert status.sentence == "In every cluster, the size is at least 1 and at most its site's seats."
    assert [cell.note for cell in columns_of(findings)["", "rows"].cells] == ["1", "1 to 2"]


def test_a_class_list_counts_its_groups_down_the_page(audited, monkeypatch):
    findings = audited(np.arange(43) % 3, [eq.Even(), eq.Size(tolerance=0)], {"school": np.arange(43) % 14})
    table = ClusterTable.of(findings)
    assert table.turned and [column.heading for column in table.columns] == ["rows", *map(str, range(14))]
    assert [cell.text for cell in table.columns[1].cells] == ["2", "1", "1"] and table.columns[1].allowed == "1 to 2"
    monkeypatch.setattr(shown, "GROUPS", 10)
    monkeypatch.setattr(shown, "TABLE_CLUSTERS", 2)
    assert ClusterTable.of(findings).hidden == {"clusters": 1, "measures": 4}


@pytest.mark.parametrize(
    ("rule", "unseen"),
    [
        (eq.Connected([(0, 1)]), True),
        (eq.Apart([(0, 1)]), True),
        (eq.WithOneOf([(0, 1)]), True),
        (eq.Soft(eq.Together(pairs=[(0, 1)])), True),
        (eq.Soft(eq.Pin("old")), True),
        (eq.Together(pairs=[(0, 1)]), False),
        (eq.Pin("old"), False),
        (eq.Soft(eq.Size(max=2)), False),
    ],
    ids=repr,
)
def test_a_gap_says_which_rules_its_bound_leaves_out(audited, rule, unseen):
    scorecard = audited([0, 0, 1, 1], [rule], attributes=COLUMNS).scorecard
    wide, closed = (wording.gap(Costs(CostMeasure("means"), 10.0, gap), scorecard) for gap in (0.3, 0.0))
    assert ("does not mean a poor result" in wide) == unseen and "poor" not in closed
    assert ("poor" in wording.proof(Costs(CostMeasure("means"), 10.0, 0.0, guarantee=1.5), scorecard)) == unseen


def test_a_cost_with_rows_left_out_has_no_price_of_the_rules(audited):
    free = Baseline(50.0, audited([0, 0, 0, 1], [eq.LeaveOut(1)]).scorecard)
    costs = Costs(CostMeasure("means"), 10.0, 0.0, baseline=free, objective=13.0)
    lines = wording.cost_lines(audited([0, 0, -1, 1], [eq.LeaveOut(1, price=3)], costs=costs))
    assert lines["Minimised"] == "13, the cost with all prices." and "not comparable" in lines["Price of the rules"]


@pytest.mark.parametrize(
    ("rules", "k_center", "words"), [([], True, "greatest distance"), ([eq.WorstGroup()], False, "highest mean cost")]
)
def test_an_objective_that_is_no_sum_is_named(audited, rules, k_center, words):
    costs = Costs(CostMeasure("median"), 10.0, 0.0, objective=4.0, k_center=k_center)
    assert wording.objective(costs, audited([0, 1], rules, ["F", "M"]).scorecard).startswith(f"4, the {words}")
