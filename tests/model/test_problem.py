"""The score of any labels, and the problems that are derived from a problem."""

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import equiclust as eq
from equiclust._run import Run
from equiclust.data.chunked_rows import narrowed
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import as_vectors, finite_space
from equiclust.model.problem import Problem
from equiclust.model.result import audited
from equiclust.model.solution import Score, Solution

X, CENTERS = np.array([[0.0], [1], [3], [8], [10], [50]]), np.array([[0.0], [10]])
LABELS, SEX, WEIGHTS = np.array([0, 0, 1, 1, 1, -1]), list("FMFMMF"), np.array([1, 0.5, 2, 1, 1, 1.5])
COST = 0.5 * 1 + 2 * 49 + 4
COLUMNS = {"kg": [1, -2, 3, 4, 5, 9], "old": [0, 1, 0, None, 5, None], "desk": [None, 0, None, None, None, None]}


def problem_of(*rules, k=2, points=X, **options):
    given = {"sensitive_features": SEX, "sample_weight": WEIGHTS, "attributes": COLUMNS}
    return Problem.of(Euclidean(2), points, list(rules), k, **given | options)


def result_of(problem, labels=LABELS, centers=CENTERS):
    """The solution claims an objective that is false, which the audit must not take over."""
    return audited(problem, Solution(centers, labels, Score(objective=1.0), bound=0.5), Run())


def test_the_objective_adds_every_price_in_the_users_units():
    soft = [eq.Soft(eq.Size(max=3), price=10), eq.Soft(eq.Apart([(0, 1)]), price=7), eq.Soft(eq.Total("kg", max=10), 3)]
    found = result_of(problem_of(*soft, eq.LeaveOut(price=4), eq.OpeningCost(100)))
    assert (found.cost, found.breaches) == (COST, (1, 1, 2))
    assert found.objective == pytest.approx(COST + 10 + 7 + 6 + 4 * 1.5 + 200)
    assert found.gap == pytest.approx(1 - 0.25 / found.objective) and found.counts.sum() == 5.5


def test_the_levels_of_a_score():
    rules = [eq.Size(max=3), eq.Soft(eq.Size(max=3)), eq.Soft(eq.Total("kg", max=10)), eq.Soft(eq.Pin("old"))]
    problem = problem_of(*rules, eq.Soft(eq.Mean("kg", max=3)), eq.LeaveOut())
    deviation = np.average(np.abs(COLUMNS["kg"] - np.average(COLUMNS["kg"], weights=WEIGHTS)), weights=WEIGHTS)
    in_rows = 1 / WEIGHTS.mean() + 2 / 4 + 3 + (15 - 3 * 4) / deviation / WEIGHTS.mean()
    assert problem.score(LABELS, CENTERS, Run()) == pytest.approx((1, 1.5 / 0.5, in_rows, COST / 0.5))
    assert problem_of(eq.LeaveOut(max=1.75)).request.leave_out == (3, 0, False)


@pytest.mark.parametrize(
    "rules", [[], [eq.LeaveOut(max=1)], [eq.LeaveOut(), eq.Pin("desk"), eq.Together(pairs=[(4, 5)])]]
)
def test_labels_that_break_a_hard_rule_are_never_returned(rules):
    assert problem_of(*rules).score(LABELS, CENTERS, Run()).broken == 1
    with pytest.raises(RuntimeError, match="do not pass the exact audit"):
        result_of(problem_of(*rules))


def test_the_worst_groups_mean_is_over_its_placed_rows():
    found = result_of(problem_of(eq.WorstGroup(), eq.LeaveOut(price=2)))
    assert (found.cost, found.objective, found.lower_bound) == pytest.approx((COST, 98 / 3 + 2 * 1.5, 0.5))


def test_flows_are_scored_like_labels():
    problem = problem_of(eq.WorstGroup(), eq.Soft(eq.Size(max=3), 1), divisible=True, sample_weight=[2, 1, 1, 1, 1, 1])
    found = result_of(problem, sparse.csr_array(np.array([[1.0, 1], [1, 0], [1, 0], [0, 1], [0, 1], [0, 1]])))
    assert (found.cost, found.breaches, found.objective) == (1714, (1,), (100 + 9 + 1600) / 4 + 1)


def test_sites_are_audited_and_only_used_ones_are_paid_for():
    sites = {"rent": [5, 7, 11], "seats": [2, 4, 3], "side": list("eww")}
    space, points = finite_space(X, "means", "euclidean", [[0], [10], [10]])
    rules = [eq.OpeningCost("rent"), eq.Size(max="seats"), eq.CenterCounts("side", min={"e": 1}), eq.LeaveOut(2)]
    problem = Problem.of(space, points, rules, 3, sample_weight=WEIGHTS, site_attributes=sites, allow_empty=True)
    assert problem.opening.tolist() == [10, 14, 22] and problem.quotas.members.tolist() == [[1, 0], [0, 1], [0, 1]]
    assert result_of(problem, centers=np.array([0, 1, 2])).objective == COST + 12
    for centers in ([0, 2, 1], [2, 1, 0]):
        assert problem.score(LABELS, np.array(centers), Run()).broken == 1


def test_labels_in_chunks_may_leave_rows_out(monkeypatch):
    monkeypatch.setattr("equiclust.data.chunked_rows._FEW_ROWS", 0)
    problem = problem_of(eq.LeaveOut(price=1), points=as_vectors(da.from_array(X, (2, 1))))
    labels, _ = problem.rows.label(lambda block: (LABELS[block.start : block.start + len(block)], None), Run())
    found = result_of(problem, labels)
    assert (found.objective, found.labels.compute().tolist()) == (COST + 1.5, LABELS.tolist())
    assert narrowed(np.array([-1, 128])).tolist() == [-1, 128]


def test_hardened_keeps_only_the_prices_soft():
    priced = eq.Soft(eq.Apart([(0, 1)]), price=3)
    problem = problem_of(eq.Soft(eq.Chromatic()), priced, eq.Soft(eq.Pin("old")), eq.Pin("desk"), eq.LeaveOut(), k=3)
    assert [each.price for each in problem.soft_links] == [6, None]
    assert problem.soft_links[1].links.pins.tolist() == [0, 1, 0, -1, -1, -1]
    hard = problem.hardened()
    assert hard.request.constraints == (eq.Chromatic(), priced, eq.Pin("old"), eq.Pin("desk"))
    assert hard.links.pins.tolist() == [0, 0, 0, -1, -1, -1] and len(hard.soft_links) == 1
    assert np.array_equal(
        hard.request.rules.terms.toarray(), problem_of(eq.Chromatic(), k=3).request.rules.terms.toarray()
    )
    assert hard.request.leave_out is None and hard.hardened() is hard


def test_on_sums_drops_every_relation():
    space, points = finite_space(np.array([[0, np.inf], [1, 0]]), "median", "precomputed")
    problem = Problem.of(space, points, [eq.Apart([(0, 1)]), eq.Size(max=1), eq.Soft(eq.Radius(1))], 2)
    rules, relaxed = problem.request.rules, problem.on_sums()
    assert not relaxed.links and not relaxed.soft_links and relaxed.request.constraints == (eq.Size(max=1),)
    assert relaxed.request.rules is rules and relaxed.on_sums() is relaxed and problem.space.reach == 1


def test_pins_that_cannot_hold_name_their_row():
    with pytest.raises(ValueError, match="Row 4 is pinned to cluster 5, but the 2 clusters"):
        problem_of(eq.Pin("old"))
    assert problem_of(eq.Pin("old"), k=1, any_number=True).links.pins.max() == 5
    with pytest.raises(eq.InfeasibleError, match="Row 1 is pinned to both cluster 0 and cluster 1"):
        problem_of(eq.Pin("old"), eq.Pin("desk"), k=6)
    with pytest.raises(ValueError, match="has -2 in row 1"):
        problem_of(eq.Pin("kg"))
