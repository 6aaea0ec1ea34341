"""A case for each line of the plan, and the hand-offs between its phases."""

import re
from pathlib import Path

import numpy as np
import pytest
from annealing_lab import items_for, partition_of
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.model.solution import Score, Solution, better
from equiclust.phases.base import Budget, Settings, Status
from equiclust.phases.exact_items.phase import ExactItems
from equiclust.solve.parameters import PlanParameters
from equiclust.solve.plan import plan, solve

PLAN = plan(PlanParameters())
RNG = np.random.default_rng(0)
X, KG = RNG.random((1500, 2)), RNG.integers(1, 9, 1500)
FAR = (0, int(cdist(X[:1], X).argmax()))


def means(k, rules, **options):
    return eq.FairKMeans(k, constraints=rules, effort=0.1, random_state=0, verbose=1, **options)


# For each line: a model, its number of rows, and the phases that must run, in order.
CASES = {
    "The least greatest distance": (eq.FairKMedoids(3, objective="center", effort=0.1, verbose=1), 30, []),
    "The worst group's cost is the aim": (means(2, eq.WorstGroup()), 60, ["engine"]),
    "Clusters that are like each other": (eq.Anticlustering(3, effort=0.1, verbose=1), 30, ["local search"]),
    "Rows may be left out of large clusters": (means(2, eq.LeaveOut(max=5)), 1500, []),
    "Given centres, and rules on sums that the engine meets exactly": (
        means(2, eq.Size(max=20), fixed_centers=X[:2]),
        40,
        ["assign"],
    ),
    "Given centres, and rows to pack": (
        means(4, eq.Total("kg", tolerance=0.02), fixed_centers=X[:4] / 4),
        40,
        ["assign"],
    ),
    "Rows in chunks, a coreset, no rule, or many colours": (means(3, []), 100, ["engine"]),
    "Rules on sums, in large clusters or under shares": (means(3, eq.Size(tolerance=0)), 300, ["engine"]),
    "Large clusters, and relations that a few changes may mend": (
        means(3, [eq.Size(tolerance=0), eq.Together(pairs=[FAR])]),
        1500,
        ["relations", "engine on the sums", "mend", "bound on items"],
    ),
    "Small clusters, no features, or any other rules": (means(10, eq.Size(4, 4)), 40, ["local search", "refine"]),
}


def said(capsys):
    printed = capsys.readouterr().out
    return re.findall("plan: (.*)", printed), re.findall("phase: (.*)", printed)


@pytest.mark.parametrize("line", PLAN, ids=lambda line: line.name)
def test_each_line_is_taken_and_hands_on_from_phase_to_phase(line, capsys):
    model, n, expected = CASES[line.name]
    model.fit(X[:n], attributes={"kg": KG[:n]}, sensitive_features=KG[:n] > 4)
    lines, phases = said(capsys)
    remaining = iter(phases)
    assert lines[0] == line.name and phases and all(phase in remaining for phase in expected)


def test_the_architecture_page_has_every_line():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    assert re.findall(r"(?m)^\| (.*?) \|", page.split("## The plan")[1].split("\n## ")[0])[1:] == [
        line.name for line in PLAN
    ]


def test_one_more_pair_is_mended_without_a_search(capsys):
    plain = means(3, eq.Size(tolerance=0)).fit(X)
    paired = means(3, [eq.Size(tolerance=0), eq.Together(pairs=[FAR])]).fit(X)
    assert "local search" not in said(capsys)[1]
    assert np.count_nonzero(plain.labels_ != paired.labels_) <= 6 and paired.assignment_.gap < 0.01


def test_rules_with_no_price_are_first_tried_as_hard(capsys):
    model = means(3, eq.Soft(eq.Size(tolerance=0))).fit(X[:300])
    assert said(capsys)[1] == ["all rules as hard", "engine"] and model.assignment_.breaches == (0,)


def test_one_wish_among_many_rows_costs_no_search(capsys):
    model = means(3, [eq.Size(tolerance=0), eq.Soft(eq.Together(pairs=[FAR]))]).fit(X)
    assert "local search" not in said(capsys)[1] and model.assignment_.breaches == (0,)


def test_a_search_that_finds_nothing_names_the_rule_in_its_way():
    # Three clusters cannot colour a wheel with an odd rim, and the other rows make it too large to try everything.
    wheel = [*((0, i) for i in range(1, 6)), *((i, i % 5 + 1) for i in range(1, 6))]
    with pytest.raises(eq.TimeLimitError, match=r"use Soft\(Apart\(<10 pairs>\)\)\.$"):
        means(3, [eq.Size(max=1200), eq.Apart(wheel)], time_limit=0.5).fit(X)


def test_a_valid_start_is_never_made_worse():
    items = items_for(X[:60], 6, [eq.Size(10, 10), eq.Apart([(0, 1)])])
    good = solve(items.problem, Budget(Settings(0), Run())).solution
    again = solve(items.problem, Budget(Settings(1, effort=0.1), Run(time_limit=1e-6)), good).solution
    assert again.valid and again.objective <= good.objective


@pytest.mark.parametrize("n", [12, 45], ids=["enumeration", "integer program"])
def test_an_exact_method_finds_labels_where_the_search_left_none(n):
    planted = np.arange(n) % 3
    pairs = np.argwhere(np.triu(planted[:, None] != planted) & (np.random.default_rng(0).random((n, n)) < 2 / n))
    cap = int(np.bincount(planted, KG[:n]).max())
    items = items_for(X[:n], 3, [eq.Apart(pairs), eq.Total("kg", max=cap)], attributes={"kg": KG[:n]})
    start = partition_of(items, np.zeros(n, int)).solution()
    status, found, _ = ExactItems().run(items.problem, start, Budget(Settings(0), Run()))
    assert status is Status.SOLVED and np.ptp(found.labels[pairs], axis=1).all()
    assert np.bincount(found.labels, KG[:n]).max() <= cap


def test_resources_take_memory_in_proportion_to_the_rows():
    items = items_for(X, 10, [eq.Chromatic(), eq.Apart([(0, 5)])], sensitive_features=np.arange(1500) // 2)
    assert len(items.resources) > 750 and items.resources.amounts.nnz <= 2 * 1500


def test_scores_compare_by_level_and_then_by_bound():
    def solution(*levels, bound=0.0):
        return Solution(X[:1], np.zeros(1), Score(*levels), bound)

    ranked = [solution(0, 0, 0, 5, bound=4), solution(0, 0, 0, 5), solution(0, 0, 0, 6), solution(0, 0, 1, 2)]
    ranked += [solution(0, 1, 0, 1), solution(1, 0, 0, 0), Solution(X[:1]), None]
    for at, best in enumerate(ranked):
        assert all(better(best, other) is best is better(other, best) for other in ranked[at + 1 :])
