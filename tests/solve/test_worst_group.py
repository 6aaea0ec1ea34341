"""`WorstGroup` against brute force and a textbook program. All data are synthetic."""

import itertools

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust.data import chunked_rows
from equiclust.solve.worst_group import _Reweighing

WORST = eq.WorstGroup()


def worst_mean(costs, labels, members, weights):
    """For many labellings at once, with the last label for the rows that are left out."""
    placed = weights * (labels < costs.shape[1])
    own = np.column_stack([costs, np.zeros(len(costs))])[np.arange(len(costs)), labels] * placed
    return (own @ members / np.maximum(placed @ members, 1e-300)).max(axis=-1)


def sizes(labels, weights, k=3):
    return np.stack([(labels == cluster) @ weights for cluster in range(k)], axis=-1)


# The rules, and what they add to the objective of each labelling: inf where they are broken.
SMALL = {
    "no rule": ([], lambda labels, weights: 0.0),
    "sizes": ([eq.Size(max=5)], lambda labels, weights: np.where(sizes(labels, weights).max(axis=1) <= 5, 0, np.inf)),
    "soft": (
        [eq.Soft(eq.Size(max=4), price=0.2)],
        lambda labels, weights: 0.2 * np.maximum(sizes(labels, weights) - 4, 0).sum(axis=1),
    ),
    "pairs": (
        [eq.Apart([(0, 1), (2, 3)]), eq.Together(pairs=[(4, 5)])],
        lambda labels, weights: np.where(
            (labels[:, 0] != labels[:, 1]) & (labels[:, 2] != labels[:, 3]) & (labels[:, 4] == labels[:, 5]), 0, np.inf
        ),
    ),
    "left out": ([eq.LeaveOut(price=0.3)], lambda labels, weights: 0.3 * (labels == 3) @ weights),
}


@pytest.mark.parametrize("case", SMALL)
@pytest.mark.parametrize("by_program", [True, False])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_bound_and_the_objective_enclose_the_optimum(case, by_program, seed, monkeypatch):
    """The odd seed has weights, and a row in no group."""
    if not by_program:
        monkeypatch.setattr(_Reweighing, "_by_program", lambda *_: None)
    rng, (rules, added) = np.random.default_rng(seed), SMALL[case]
    X, centers = rng.normal(size=(8, 2)), rng.normal(size=(3, 2))
    members = np.array([0, 1, 0, 2, 1, 0, 0, 2 + seed])[:, None] == np.arange(3)
    weights = np.array([1, 2, 1, 1, 1, 2, 2, 1]) if seed else np.ones(8, int)
    groups = eq.Groups.from_membership(members)
    costs = cdist(X, centers, "sqeuclidean")
    every = np.array(list(itertools.product(range(3 + (case == "left out")), repeat=8)))
    best = (worst_mean(costs, every, members, weights) + added(every, weights)).min()

    found = eq.assign(X, centers, [WORST, *rules], sensitive_features=groups, sample_weight=weights)
    own = np.where(found.labels < 0, 3, found.labels)[None]
    assert found.objective == pytest.approx((worst_mean(costs, own, members, weights) + added(own, weights))[0])
    assert 0.6 * best <= found.lower_bound <= best * (1 + 1e-9) <= found.objective * (1 + 2e-9)
    if by_program and case != "left out":
        assert found.objective == pytest.approx(best, rel=1e-3)
        assert found.gap < 1e-3


def test_among_equal_worst_costs_the_total_decides():
    """Group b is far off and has no choice. Group a must share two places, and may as well take the nearer ones."""
    X, groups = [[0.0], [1.0], [100.0]], ["a", "a", "b"]
    found = eq.assign(X, [[1.1], [-0.1], [50.0]], [WORST, eq.Size(max=1)], sensitive_features=groups)
    assert found.labels.tolist() == [1, 0, 2]


def test_many_rows_reach_the_linear_program():
    rng, n, k = np.random.default_rng(0), 900, 3
    groups = (np.arange(n) < 200).astype(int)
    X, centers = rng.normal(size=(n, 2)) * (1 + 0.2 * groups[:, None]), np.array([[0.0, 0], [1.5, 0], [0, 1.5]])
    costs, rule = cdist(X, centers, "sqeuclidean"), eq.Size(max=300)
    means = np.stack([(costs * (groups == each)[:, None]).ravel() / np.sum(groups == each) for each in (0, 1)])
    limits = sparse.block_array([[means, -np.ones((2, 1))], [sparse.kron(np.ones((1, n)), sparse.eye(k)), None]])
    whole = sparse.hstack([sparse.kron(sparse.eye(n), np.ones((1, k))), np.zeros((n, 1))])
    best = linprog(np.r_[np.zeros(n * k), 1], limits, [0, 0, 300, 300, 300], whole, np.ones(n)).fun

    found = eq.assign(X, centers, [WORST, rule], sensitive_features=groups)
    assert 0.998 * best <= found.lower_bound <= best * (1 + 1e-9) <= found.objective * (1 + 2e-9) <= 1.002 * best
    plain = eq.assign(X, centers, rule).labels
    assert worst_mean(costs, plain, np.eye(2)[groups], np.ones(n)) > 1.05 * best


def town_and_village(n):
    """The total cost spends both centres on the long town, and the few in the village pay for it."""
    rng = np.random.default_rng(0)
    village = np.arange(n) % 50 == 0
    return rng.normal(size=(n, 2)) * np.where(village[:, None], 0.3, [2, 0.3]) + np.outer(village, [0, 6]), village


def worst_of(model, X, groups):
    labels, power = np.asarray(model.labels_), 2 if isinstance(model, eq.FairKMeans) else 1
    costs = cdist(X, model.cluster_centers_) ** power
    return worst_mean(costs, np.where(labels < 0, len(costs.T), labels), np.eye(2)[1 * groups], np.ones(len(X)))


@pytest.mark.parametrize(
    ("estimator", "rules"),
    [
        (eq.FairKMeans, []),
        (eq.FairKMedian, []),
        (eq.FairKMedoids, []),
        (eq.FairKMeans, [eq.Size(min=15)]),
        (eq.FairKMedoids, [eq.Size(min=15)]),
        (eq.FairKMeans, [eq.LeaveOut(max=3)]),
        (eq.FairKMeans, [eq.Apart([(row, row + 1) for row in range(1, 9, 2)])]),
    ],
    ids=lambda value: getattr(value, "__name__", None) or (type(value[0]).__name__ if value else "free"),
)
def test_a_small_group_gets_a_centre_of_its_own(estimator, rules):
    X, village = town_and_village(1000)
    plain = estimator(2, constraints=[], effort=0.3).fit(X)
    model = estimator(2, constraints=[WORST, *rules], effort=0.3).fit(X, sensitive_features=village)
    assert model.assignment_.objective == pytest.approx(worst_of(model, X, village))
    assert model.assignment_.objective < 0.3 * worst_of(plain, X, village)
    assert model.assignment_.gap < 0.05


def test_one_centre_lies_where_the_two_groups_cost_the_same():
    """With 900 rows at 0 and 100 at 2, that is at 1. The mean would be at 0.2."""
    groups = np.arange(1000) < 100
    model = eq.FairKMeans(1, constraints=WORST).fit(2.0 * groups[:, None], sensitive_features=groups)
    assert model.cluster_centers_[0, 0] == pytest.approx(1, abs=1e-3)


def test_a_coreset_a_stream_and_chunks_give_what_the_rows_give(monkeypatch):
    monkeypatch.setattr(chunked_rows, "_FEW_ROWS", 0)
    X, village = town_and_village(3000)
    models = [eq.FairKMeans(2, constraints=WORST, effort=0.2) for _ in range(4)]
    models[0].fit(X, sensitive_features=village)
    models[1].fit(eq.build_coreset(X, 2, size=300, sensitive_features=village, random_state=0))
    for rows in np.split(np.arange(3000), 2):
        models[2].partial_fit(X[rows], sensitive_features=village[rows])
    with dask.config.set(scheduler="synchronous"):
        models[3].fit(da.from_array(X, (1500, 2)), sensitive_features=village)
    costs = [cdist(X, model.cluster_centers_, "sqeuclidean").min(axis=1) for model in models]
    reached = [max(each[village].mean(), each[~village].mean()) for each in costs]
    assert reached[1:] == pytest.approx([reached[0]] * 3, rel=0.03)


def test_the_number_of_clusters_is_chosen_first():
    X, village = town_and_village(1000)
    model = eq.FairKMeans("auto", constraints=[WORST, eq.Size(max=500)], effort=0.3).fit(X, sensitive_features=village)
    plain = eq.FairKMeans(2, constraints=eq.Size(max=500)).fit(X)
    assert model.n_clusters_ == 2
    assert model.assignment_.objective < 0.8 * worst_of(plain, X, village)


def test_shares_and_even_costs_hold_together_after_few_rounds_on_all_rows():
    """Under the shares alone the small group is moved, and pays far more than the large one."""
    rng = np.random.default_rng(0)
    small = np.arange(8000) < 800
    X = rng.normal(size=(8000, 2)) + np.outer(small, [1.5, 0])
    shares = eq.FairKMeans(4, constraints=eq.Proportional(0.1), effort=0.3).fit(X, sensitive_features=small)
    both = eq.FairKMeans(4, constraints=[WORST, eq.Proportional(0.1)], effort=0.3).fit(X, sensitive_features=small)
    costs = np.square(X - both.cluster_centers_[both.labels_]).sum(axis=1)
    assert eq.audit(both.labels_, small, eq.Proportional(0.1)).ok
    assert costs[small].mean() == pytest.approx(costs[~small].mean(), rel=1e-4)
    assert both.assignment_.objective < 0.85 * worst_of(shares, X, small)
    assert both.n_iter_ <= 15
