"""Choosing the number of clusters, on synthetic rows whose right number is known."""

import itertools

import numpy as np
import pytest
from annealing_lab import grid
from scipy.spatial.distance import cdist

import equiclust as eq

X = np.random.default_rng(0).random((100, 2))
STREETS = [(i, i + 1) for i in range(39) if i != 19]


def chosen(rules, rows=X, number="auto", kind=eq.FairKMeans, **given):
    return kind(number, constraints=rules, effort=0.1, random_state=0).fit(rows, **given)


@pytest.mark.parametrize(
    "rules", [[eq.Apart([(0, 1)])], [eq.Size(min=10), eq.Connected(STREETS)], [eq.Connected(STREETS)]]
)
def test_even_groups_beside_a_relation_take_the_fewest(rules):
    assert chosen([eq.Even(), eq.Size(max=10), *rules], X[:40], sensitive_features=np.arange(40) % 2).n_clusters_ == 4


def test_the_one_number_that_works_is_found():
    kg = np.repeat([51.0, 1.0], [10, 90])
    rules = [eq.Total("kg", max=100), eq.Mean("heavy", min=0.01)]
    assert chosen(rules, attributes={"kg": kg, "heavy": kg // 51}).n_clusters_ == 10


def test_a_number_between_the_doubling_steps_is_found():
    # Sizes within 5 to 15 allow 5 to 14 clusters, and only a multiple of 7 rows has exactly these shares.
    rules = [eq.Size(max=15), eq.Proportional(0), eq.Size(tolerance=0)]
    assert chosen(rules, X[:77], sensitive_features=np.arange(77) % 7 < 3).n_clusters_ == 11


def test_a_proof_for_some_numbers_is_not_one_for_all():
    # Every number fails, but there are too many to try them all.
    rows, ring = np.random.default_rng(0).random((400, 2)), [(0, 1), (1, 2)]
    rules = [eq.Size(max=200), eq.Proportional(0), eq.Apart(ring)]
    with pytest.raises(eq.TimeLimitError, match="not all were ruled out"):
        chosen(rules, rows, sensitive_features=np.arange(400) < 199)


def test_what_rules_out_every_number_is_refused():
    with pytest.raises(eq.InfeasibleError, match="more than a cluster may hold"):
        chosen(eq.Total("kg", max=5), attributes={"kg": np.r_[6, np.ones(99)]})


def test_one_inf_is_no_radius():
    D = cdist(X[:40], X[:40])
    D.flat[D.argmax()] = np.inf
    model = eq.FairKMedoids("auto", metric="precomputed", constraints=eq.Size(min=5), effort=0.1, random_state=0)
    assert model.fit(D).n_clusters_ >= 7


def test_areas_with_no_people_are_merged_into_connected_regions():
    cells, edges = grid(8, 8)
    people = np.floor(np.random.default_rng(0).lognormal(1.8, 1.2, 64)) * (np.arange(64) % 5 > 0)
    model = chosen([eq.Total("people", min=50), eq.Connected(edges)], cells, attributes={"people": people})
    assert model.n_clusters_ > 4 and np.bincount(model.labels_, people).min() >= 50


def test_a_cluster_with_a_sum_of_zero_is_still_used():
    doctors = 1 * (np.arange(100) % 20 == 3)
    model = eq.FairKMeans(6, constraints=[eq.Total("doctor", min=2), eq.Apart([(0, 1)])], allow_empty=True, effort=0.1)
    labels = model.set_params(random_state=0).fit_predict(X, attributes={"doctor": doctors})
    assert np.bincount(labels, doctors)[np.unique(labels)].min() >= 2


@pytest.mark.parametrize("seed", range(3))
def test_most_is_what_a_greedy_walk_along_a_street_gives(seed):
    people, count, total = np.random.default_rng(seed).integers(1, 20, 30), 0, 0
    for each in people:
        count, total = (count + 1, 0) if total + each >= 25 else (count, total + each)
    rules = [eq.Total("people", min=25), eq.Connected(list(itertools.pairwise(range(30))))]
    assert chosen(rules, X[:30], "most", attributes={"people": people}).n_clusters_ == count


def test_most_needs_a_least_size():
    with pytest.raises(ValueError, match="needs a Size or a Total with a min"):
        chosen(eq.Size(max=10), number="most")


@pytest.mark.parametrize("n", [60, 600], ids=["by closing", "by bisection"])
def test_opening_costs_choose_one_cluster_for_each_blob(n):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(n, 2)) + 30 * np.c_[np.arange(n) % 5, np.zeros(n)]
    model = chosen(eq.OpeningCost(n), rows)
    assert model.n_clusters_ == 5 and model.assignment_.objective == pytest.approx(model.inertia_ + 5 * n)


def test_soft_limits_and_rows_left_out_choose_as_hard_limits_would():
    assert chosen(eq.Soft(eq.Size(max=30), 0.001)).n_clusters_ == 4
    assert chosen([eq.Size(max=30), eq.LeaveOut(price=0.1)]).n_clusters_ == 4
    assert chosen([eq.Size(max=30), eq.LeaveOut(max=10)]).n_clusters_ == 3
