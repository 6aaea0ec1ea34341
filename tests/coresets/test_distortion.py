"""`distortion` bounds the cheapest way to move the data onto the coreset, and `error=` picks a size that keeps it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from oracles import people
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust.coresets import partition, stream

POWERS = {"median": 1, "means": 2}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def cheapest_move(X, groups, coreset, metric="euclidean"):
    """The least cost of matching the rows, class by class, with the copies that the coreset's weights stand for."""
    copies, cost = np.repeat(coreset.indices, coreset.weights), 0.0
    for group in np.unique(groups):
        costs = cdist(X[groups == group], X[copies[groups[copies] == group]], metric) ** POWERS[coreset.objective]
        assert costs.shape[0] == costs.shape[1]
        cost += costs[linear_sum_assignment(costs)].sum()
    return cost


@pytest.fixture
def data():
    X, groups = people(400)
    return X, groups["race"]


@pytest.mark.parametrize("thinned", [False, True])
@pytest.mark.parametrize("objective", POWERS)
@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "canberra", "precomputed", "sparse"])
def test_a_built_coreset(data, monkeypatch, metric, objective, thinned):
    X, groups = data
    if thinned:
        monkeypatch.setattr(partition, "cut_at_once", lambda size, width: size)
    given = {"precomputed": cdist(X, X), "sparse": sparse.csr_array(X)}.get(metric, X)
    options = {"metric": "euclidean" if metric == "sparse" else metric, "objective": objective}
    coreset = eq.build_coreset(given, 2, size=60, sensitive_features=groups, random_state=0, **options)
    least = cheapest_move(X, groups, coreset, metric if given is X else "euclidean")
    assert least * (1 - 1e-9) <= coreset.distortion <= 2 * least


def test_weights_count_as_copies(data):
    X = data[0]
    unit, tenths = (
        eq.build_coreset(X, 2, size=30, sample_weight=weight, random_state=0) for weight in (None, np.full(400, 0.3))
    )
    assert tenths.distortion == pytest.approx(0.3 * unit.distortion)


@pytest.mark.parametrize("objective", POWERS)
def test_merged_reduced_streamed_and_saved(data, monkeypatch, tmp_path, objective):
    X, groups = data
    options = {"objective": objective, "random_state": 0}
    halves = [
        eq.build_coreset(X[rows], 2, size=60, sensitive_features=groups[rows], **options)
        for rows in (slice(200), slice(200, None))
    ]
    merged = halves[0].merge(halves[1])
    assert merged.distortion == halves[0].distortion + halves[1].distortion
    monkeypatch.setattr(stream, "cut_at_once", lambda size, width: 90)
    flowing = eq.StreamingCoreset(2, size=15, **options).partial_fit(X[:300], sensitive_features=groups[:300])
    flowing.save(tmp_path / "stream")
    resumed = [
        each.partial_fit(X[300:], sensitive_features=groups[300:]).coreset()
        for each in (pickle.loads(pickle.dumps(flowing)), eq.load(tmp_path / "stream"), flowing)
    ]
    assert len({each.distortion for each in resumed}) == 1
    for coreset in (merged, merged.reduce(20, random_state=0), resumed[0]):
        least = cheapest_move(X, groups, coreset)
        assert least <= coreset.distortion <= 3 ** POWERS[objective] * least
        coreset.save(tmp_path / "coreset")
        assert eq.load(tmp_path / "coreset").distortion == coreset.distortion


def test_the_papers_rings(data):
    X, groups = data
    coreset = eq.build_coreset(X, 1, epsilon=1, sensitive_features=groups, objective="median", random_state=0)
    least = cheapest_move(X, groups, coreset)
    assert 0 < least <= coreset.distortion <= 5 * least


def test_a_matrix_that_is_no_metric_still_gets_a_proof(data):
    distances = cdist(data[0], data[0], "sqeuclidean")
    coreset = eq.build_coreset(distances, 1, size=8, metric="precomputed", objective="median", random_state=0)
    changes = coreset.weights @ distances[coreset.indices] - distances.sum(axis=0)
    assert 0 < np.abs(changes).max() <= coreset.distortion


@pytest.mark.parametrize(
    "options", [{"metric": "cosine"}, {"metric": "minkowski", "metric_params": {"p": 0.5}}, {"metric": lambda a, b: 1}]
)
def test_it_is_unknown_without_the_triangle_inequality(data, options):
    small, whole = (eq.build_coreset(data[0][:50], 2, size=size, **options) for size in (10, 50))
    assert whole.distortion == 0
    assert small.distortion is None and whole.merge(small).distortion is None and whole.reduce(10).distortion is None
    assert small.cost_range(1.0) == (0, np.inf)


def test_it_is_unknown_in_files_that_lack_it():
    assert eq.load(FIXTURES / "coreset-1.eqc").distortion is None


def test_the_range_holds_the_lifted_cost(data):
    X, groups = data
    coreset = eq.build_coreset(X, 3, size=100, sensitive_features=groups, random_state=0)
    model = eq.FairKMeans(3, n_init=1, random_state=0).fit(coreset)
    low, high = coreset.cost_range(model.inertia_)
    lifted = coreset.lift(X, model.cluster_centers_, model.assignment_.counts, sensitive_features=groups)
    assert lifted.cost / 3 < low <= lifted.cost <= high < 2 * lifted.cost


@pytest.mark.parametrize("objective", POWERS)
def test_an_error_picks_the_size(objective):
    X, groups = people(6000, d=5)
    given = {"sensitive_features": groups["sex"], "random_state": 0}
    rough, fine = (eq.build_coreset(X, 3, error=error, objective=objective, **given) for error in (0.05, 0.01))
    assert len(rough) < len(fine) < 3000
    assert fine.estimate_error(X, trials=12, **given).worst <= 0.01


def test_an_error_too_small_for_any_summary_keeps_every_row(data):
    assert len(eq.build_coreset(data[0], 2, error=1e-12)) == 400
