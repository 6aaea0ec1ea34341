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
from equiclust.coresets import stream, summarise
from equiclust.coresets.parameters import CellParameters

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
def test_a_built_coreset(data, use_parameters, metric, objective, thinned):
    X, groups = data
    if thinned:
        use_parameters(cells=CellParameters(cached_rows=0, rows_per_cell=1))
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
def test_merged_reduced_streamed_and_saved(data, use_parameters, tmp_path, objective):
    X, groups = data
    options = {"objective": objective, "random_state": 0}
    halves = [
        eq.build_coreset(X[rows], 2, size=60, sensitive_features=groups[rows], **options)
        for rows in (slice(200), slice(200, None))
    ]
    merged = halves[0].merge(halves[1])
    assert merged.distortion == halves[0].distortion + halves[1].distortion
    use_parameters(cells=CellParameters(cached_rows=90, rows_per_cell=1, unthinned_factor=10))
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


class Moves:
    """Follows every row of some data from stand-in to stand-in, through all reductions."""

    def __init__(self, monkeypatch, n_rows):
        self.stand_ins, self.count = np.arange(n_rows), 0
        reduced, one_row_a_cell = summarise.reduced, summarise.one_row_a_cell

        def noting_cells(space, cells, run, *carried):
            self._cells = np.empty(len(cells.rows), int)
            cells.total(lambda rows: self._cells.__setitem__(rows.positions, rows.cells) or 0, run)
            return one_row_a_cell(space, cells, run, *carried)

        def following(geometry, summary, *others):
            found, before = reduced(geometry, summary, *others), summary.sample.indices
            kept = dict(zip(self._cells[np.searchsorted(before, found.sample.indices)], found.sample.indices))  # noqa: B905
            moved = np.arange(n_rows)
            moved[before] = [kept[cell] for cell in self._cells]
            self.stand_ins, self.count = moved[self.stand_ins], self.count + 1
            return found

        monkeypatch.setattr(summarise, "one_row_a_cell", noting_cells)
        monkeypatch.setattr(stream, "reduced", following)
        monkeypatch.setattr("equiclust.coresets.coreset.reduced", following)

    def cost(self, X, weights):
        return weights @ np.square(X - X[self.stand_ins]).sum(axis=1)


@pytest.mark.parametrize(("thinned", "shift", "unit"), [(False, 0, 1), (True, 0, 0.25), (False, 1e7, 1)])
def test_for_k_means_it_stays_exact_through_every_reduction(
    monkeypatch, use_parameters, tmp_path, thinned, shift, unit
):
    X, groups = people(1500)
    X, weights = X + shift, unit * np.random.default_rng(0).integers(1, 5, 1500)
    use_parameters(cells=CellParameters(cached_rows=200, unthinned_factor=0.5 if thinned else 10))
    flowing, moves = eq.StreamingCoreset(2, size=20, random_state=0), Moves(monkeypatch, 1500)
    for rows in np.array_split(np.arange(1500), 4):
        flowing.partial_fit(X[rows], sensitive_features=groups["sex"][rows], sample_weight=weights[rows])
        flowing.save(tmp_path / "stream")
        flowing = eq.load(tmp_path / "stream")
    coreset = flowing.coreset()
    assert moves.count == 8
    assert moves.cost(X, weights) <= coreset.distortion <= moves.cost(X, weights) * (1 + 1e-9)
    smaller = pickle.loads(pickle.dumps(coreset)).reduce(6, random_state=0)
    assert smaller.distortion == pytest.approx(moves.cost(X, weights), rel=1e-9)


@pytest.mark.parametrize("unit", [1, 0.3])
def test_built_coresets_stay_exact_when_merged_and_reduced(data, unit):
    """With one row left, every row of the data has moved to it."""
    X, weights = data[0], np.full(200, unit)
    first, second = (eq.build_coreset(half, 1, size=30, sample_weight=weights) for half in (X[:200], X[200:]))
    single = first.merge(second).reduce(1, random_state=0)
    assert single.distortion == pytest.approx(unit * np.square(X - single.points).sum(), rel=1e-9)


def test_a_checkpoint_without_offsets_goes_on_with_a_looser_bound():
    resumed = eq.load(FIXTURES / "stream-2.eqc")
    held, earlier = resumed._state.below(1).sample, 16983.23968024997
    single = resumed.coreset().reduce(1, random_state=0)
    later = held.weights @ np.square(held.points - single.points).sum(axis=1)
    assert single.distortion == pytest.approx((earlier**0.5 + later**0.5) ** 2)


@pytest.mark.parametrize("name", ["coreset-3.eqc", "stream-3.eqc"])
def test_files_of_version_3_hold_the_offsets(name):
    """Both stand for the same 70,000 rows."""
    X, loaded = np.column_stack([np.arange(70_000) % 7, np.arange(70_000) % 11]), eq.load(FIXTURES / name)
    single = (loaded if isinstance(loaded, eq.Coreset) else loaded.partial_fit(X[65_540:]).coreset()).reduce(1)
    assert single.distortion == pytest.approx(np.square(X - single.points).sum(), rel=1e-9)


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
