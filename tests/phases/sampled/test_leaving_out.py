"""`LeaveOut` by the engine, against a textbook integer program with one more column. All data are synthetic."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust.data import chunked_rows
from equiclust.phases.local_search.phase import LocalSearch

N, K = 630, 3
RNG = np.random.default_rng(0)
CENTERS = np.array([[0.0, 0], [4, 0], [0, 4]])
BLOBS = RNG.choice(K, N, p=[0.5, 0.3, 0.2])
X = CENTERS[BLOBS] + RNG.normal(size=(N, 2))
GROUPS = (RNG.random(N) < np.array([0.15, 0.3, 0.5])[BLOBS]).astype(int)
KG = RNG.integers(1, 9, N)
ONES = np.ones(N)


@pytest.fixture(autouse=True)
def engine_alone(monkeypatch):
    monkeypatch.setattr(LocalSearch, "supports", lambda self, problem: False)


def textbook(costs, sums, price=0.0, most=np.inf):
    """The least cost where each (amounts, low, high) of `sums` holds in every cluster but the last."""
    n, k = costs.shape
    clusters, last = sparse.eye(k, k + 1), sparse.eye(1, k + 1, k)
    rows = [LinearConstraint(sparse.kron(sparse.eye(n), np.ones((1, k + 1))), 1, 1)]
    rows += [LinearConstraint(sparse.kron(each[None], clusters), low, high) for each, low, high in sums]
    rows += [LinearConstraint(sparse.kron(np.ones((1, n)), last), 0, most)]
    table = np.column_stack([costs, np.full(n, price)]).ravel()
    return milp(table, constraints=rows, integrality=1, bounds=Bounds(0, 1), options={"mip_rel_gap": 1e-7}).fun


CASES = {
    "no rule": ([], [(ONES, 1, np.inf)]),
    "sizes": ([eq.Size(min=170, max=205)], [(ONES, 170, 205)]),
    "shares": ([eq.Shares(lower={1: 0.25})], [(GROUPS - 0.25, 0, np.inf), (ONES, 1, np.inf)]),
    "totals": ([eq.Total("kg", max=920)], [(KG, 0, 920), (ONES, 1, np.inf)]),
}


def assigned(rules, allow_empty=False):
    return eq.assign(X, CENTERS, rules, sensitive_features=GROUPS, attributes={"kg": KG}, allow_empty=allow_empty)


@pytest.mark.parametrize(
    ("case", "terms"),
    [(case, terms) for case in CASES for terms in ({"price": 5}, {"max": 20, "price": 2})] + [("sizes", {"max": 40})],
    ids=str,
)
def test_the_bound_and_the_labels_enclose_the_optimum(case, terms):
    rules, sums = CASES[case]
    found = assigned([*rules, eq.LeaveOut(**terms)])
    best = textbook(cdist(X, CENTERS, "sqeuclidean"), sums, terms.get("price", 0), terms.get("max", np.inf))
    assert 0.995 * best <= found.lower_bound <= best * (1 + 1e-6)
    assert best * (1 - 1e-6) <= found.objective <= 1.01 * best


@pytest.mark.parametrize(
    ("rules", "sums"),
    [
        ([eq.Size(max=150)], [(ONES, 1, 150)]),
        ([eq.Shares(lower={1: 0.5})], [(GROUPS - 0.5, 0, np.inf), (ONES, 1, np.inf)]),
        ([eq.Total("kg", max=500)], [(KG, 0, 500), (ONES, 1, np.inf)]),
    ],
    ids=["sizes", "shares", "totals"],
)
def test_the_fewest_are_left_out_and_then_the_cost_is_least(rules, sums):
    found, fewest = assigned([*rules, eq.LeaveOut()]), round(textbook(np.zeros((N, K)), sums, 1.0))
    assert np.count_nonzero(found.labels < 0) == fewest > 0
    best = textbook(cdist(X, CENTERS, "sqeuclidean"), sums, most=fewest)
    assert 0.99 * best <= found.lower_bound <= best * (1 + 1e-6)
    assert best * (1 - 1e-6) <= found.cost <= 1.01 * best


def test_sizes_leave_no_row_of_a_scarce_group_unused():
    """Every member is needed, so each cluster's size must be one at which 45% is nearly a whole number."""
    rng = np.random.default_rng(0)
    points, scarce = rng.uniform(0, 4, (8000, 2)), np.arange(8000) < 2700
    rules = [eq.Shares(lower={1: 0.45}), eq.LeaveOut()]
    found = eq.assign(points, rng.uniform(0, 4, (6, 2)), rules, sensitive_features=1 * scarce, allow_empty=False)
    assert np.count_nonzero(found.labels >= 0) == 6000
    assert found.gap < 0.002


def test_a_soft_rule_is_paid_for_or_escaped_by_leaving():
    """A row beyond the size costs 3 more, so leaving it out at 2 is always better."""
    found = assigned([eq.Soft(eq.Size(max=150), price=3), eq.LeaveOut(price=2)])
    best = textbook(cdist(X, CENTERS, "sqeuclidean"), [(ONES, 1, 150)], 2)
    assert found.lower_bound <= best * (1 + 1e-6)
    assert found.objective == pytest.approx(best, rel=1e-4)


def test_too_small_a_max_is_refused_with_the_number_that_is_needed():
    with pytest.raises(eq.InfeasibleError, match="at least 180 rows without a cluster, and LeaveOut allows 179"):
        assigned([eq.Size(max=150), eq.LeaveOut(max=179)])
    with pytest.raises(eq.InfeasibleError, match="whichever rows are left out"):
        assigned([eq.Size(min=250), eq.LeaveOut()])


def test_a_cluster_that_may_be_empty_closes_where_the_rows_cannot_fill_it():
    found = assigned([eq.Size(min=250, max=260), eq.LeaveOut()], allow_empty=True)
    assert sorted(np.bincount(found.labels + 1, minlength=K + 1)) == [0, 110, 260, 260]


def with_outliers(n, count):
    rng = np.random.default_rng(1)
    points = CENTERS[np.arange(n) % K] * 3 + rng.normal(size=(n, 2))
    rows = np.sort(rng.choice(n, count, replace=False))
    points[rows] = rng.uniform(1e3, 1e4, (count, 2)) * rng.choice([-1, 1], (count, 2))
    return points, rows


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
@pytest.mark.parametrize("terms", [{"max": 600}, {"price": 100}], ids=str)
def test_outliers_capture_no_centre(estimator, terms):
    points, rows = with_outliers(5000, 600)
    model = estimator(K, constraints=eq.LeaveOut(**terms), coreset_size=200, effort=0.3).fit(points)
    assert np.array_equal(np.flatnonzero(model.labels_ < 0), rows)
    assert cdist(3 * CENTERS, model.cluster_centers_).min(axis=1).max() < 0.5


def test_an_outlier_that_cannot_be_left_out_gets_a_centre():
    points, _ = with_outliers(12_000, 6)
    model = eq.FairKMeans(K + 1, constraints=eq.LeaveOut(max=5), coreset_size=200).fit(points)
    assert sorted(np.bincount(model.labels_ + 1))[:2] == [1, 5]


def test_a_cluster_closes_to_make_room_for_leaving_the_outliers_out():
    """Three clusters of this size would need every row."""
    points, rows = with_outliers(3000, 10)
    model = eq.FairKMeans(K, constraints=[eq.Size(min=1000), eq.LeaveOut(max=10)], allow_empty=True, effort=0.3)
    assert np.array_equal(np.flatnonzero(model.fit_predict(points) < 0), rows)


def test_a_fit_with_too_little_room_leaves_out_the_heaviest_loads():
    model = eq.FairKMeans(K, constraints=[eq.Total("kg", max=500), eq.LeaveOut()], effort=0.3)
    labels = model.fit_predict(X, attributes={"kg": KG})
    assert np.count_nonzero(labels >= 0) == np.count_nonzero(np.cumsum(np.sort(KG)) <= K * 500)
    assert cdist(CENTERS, model.cluster_centers_).min(axis=0).max() < 1.5


@pytest.mark.parametrize("rules", [[eq.Proportional(0.2), eq.LeaveOut(max=40)], [eq.Size(max=150), eq.LeaveOut()]])
def test_rows_in_chunks_are_left_out_as_in_memory(rules, monkeypatch):
    monkeypatch.setattr(chunked_rows, "_FEW_ROWS", 0)
    whole = eq.FairKMeans(K, constraints=rules, effort=0.3).fit(X, sensitive_features=GROUPS)
    with dask.config.set(scheduler="synchronous"):
        model = eq.FairKMeans(K, constraints=rules, effort=0.3).fit(
            da.from_array(X, (250, 2)), sensitive_features=GROUPS
        )
        labels = np.asarray(model.labels_)
    assert eq.audit(labels, GROUPS, rules).ok
    assert np.count_nonzero(labels < 0) == np.count_nonzero(whole.labels_ < 0) > 0
    assert model.inertia_ == pytest.approx(whole.inertia_, rel=0.01)
