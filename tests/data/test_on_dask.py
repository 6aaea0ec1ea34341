"""The engine on Dask collections and memory-mapped arrays, against the same rows in memory."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import equiclust as eq
from equiclust.data import chunked_rows

dask = pytest.importorskip("dask")
da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")

N = 6000
UNEVEN = (0, 1, 2500, 0, 3000, 499, 0)
FAIR = eq.Proportional(0.1)


@pytest.fixture(autouse=True)
def never_fetched(monkeypatch):
    monkeypatch.setattr(chunked_rows, "_FEW_ROWS", 0)
    with dask.config.set(scheduler="synchronous"):
        yield


def rows(n=N):
    """Synthetic, and sorted by group, so that no partition is fair by itself."""
    rng = np.random.default_rng(0)
    group = np.arange(n) < 0.35 * n
    return rng.normal(size=(n, 3)) + 2 * group[:, None], np.where(group, "b", "a")


def lazily(values, chunks=UNEVEN):
    return da.from_array(values, (chunks, *values.shape[1:]))


def assert_fair(labels, groups, weights=None):
    weights = np.ones(len(groups), int) if weights is None else weights
    table = pd.crosstab(np.asarray(labels), groups, weights, aggfunc="sum").fillna(0).to_numpy(int).astype(object)
    count, expected = table * table.sum(), np.outer(table.sum(axis=1), table.sum(axis=0))
    assert (9 * expected <= 10 * count).all() and (9 * count <= 10 * expected).all()


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian])
def test_fit_on_uneven_partitions_sorted_by_group(estimator):
    X, groups = rows(12_000)
    chunks = (0, 1, 5000, 0, 6999)
    settings = {"constraints": FAIR, "random_state": 0, "n_init": 2}
    local = estimator(3, **settings).fit(X, sensitive_features=groups)
    model = estimator(3, **settings).fit(da.from_array(X, (chunks, 2)), sensitive_features=lazily(groups, (7000, 5000)))
    assert isinstance(model.labels_, da.Array) and model.labels_.chunks == (chunks,)
    labels = model.labels_.compute()
    assert_fair(labels, groups)
    distances = np.linalg.norm(X - model.cluster_centers_[labels], axis=1)
    assert model.inertia_ == pytest.approx((distances ** (2 if estimator is eq.FairKMeans else 1)).sum())
    assert model.inertia_ < 1.01 * local.inertia_ and model.assignment_.gap < 1e-3
    assert (pickle.loads(pickle.dumps(model)).labels_.compute() == labels).all()


def test_a_frame_with_unknown_lengths_and_categories_that_differ():
    X, groups = rows()
    frame = pd.DataFrame(X, columns=["x", "y", "z"]).assign(sex=groups, age=np.arange(N) % 3)
    lazy = dd.from_pandas(frame, npartitions=6).astype({"sex": "category"})
    lazy, frame = (each[(each.x > -1) & ((each.index < 1000) | (each.index >= 2000))] for each in (lazy, frame))
    found, local = (
        eq.assign(each[["x", "y", "z"]], X[:: N // 3], FAIR, sensitive_features=each[["sex", "age"]])
        for each in (lazy, frame)
    )
    assert_fair(found.labels, frame.sex.to_numpy())
    assert_fair(found.labels, frame.age.to_numpy())
    assert (found.counts.sum(axis=0) == local.counts.sum(axis=0)).all()
    assert found.lower_bound <= local.cost and found.cost < 1.001 * local.cost


def test_an_array_with_unknown_chunk_sizes():
    X, groups = rows()
    keep = X[:, 0] > 0
    found = eq.assign(lazily(X)[lazily(keep)], X[:3], FAIR, sensitive_features=lazily(groups)[lazily(keep)])
    assert_fair(found.labels, groups[keep])


FORMS = {
    "dict": lambda frame: {"sex": lazily(frame.sex.to_numpy(str)), "age": dd.from_pandas(frame.age, npartitions=4)},
    "mixed": lambda frame: {"sex": frame.sex, "age": lazily(frame.age.to_numpy())},
    "frame": lambda frame: dd.from_pandas(frame, npartitions=3),
    "memory": lambda frame: frame,
}
WEIGHTS = {
    "none": None,
    "equal": np.full(N, 0.1),
    "whole": np.r_[np.zeros(2501), np.full(3000, 3), np.arange(499)],
    "decimal": np.r_[np.full(2501, 0.5), np.arange(3499) % 7 / 10],
    "any": np.random.default_rng(1).random(N),
}


@pytest.mark.parametrize(("form", "weights"), list(zip([*FORMS, "frame"], WEIGHTS, strict=True)))
def test_the_audit_is_that_of_the_whole(form, weights):
    frame = pd.DataFrame({"sex": rows()[1], "age": np.arange(N) // 2000 * 5})
    labels, weights = np.arange(N) ** 2 % 7, WEIGHTS[weights]
    rules = [FAIR, eq.Size(min=200)]
    lazy = None if weights is None else lazily(weights)
    found = eq.audit(lazily(labels, (10, 0, N - 10)), FORMS[form](frame), rules, sample_weight=lazy, n_clusters=7)
    assert found.checks == eq.audit(labels, frame, rules, sample_weight=weights, n_clusters=7).checks


def test_weights():
    (X, groups), weights = rows(), np.arange(N) % 4
    found = eq.assign(lazily(X), X[:3], FAIR, sensitive_features=groups, sample_weight=lazily(weights, (N,)))
    assert_fair(found.labels, groups, weights)
    assert found.cost == pytest.approx(weights @ ((X - X[:3][found.labels.compute()]) ** 2).sum(axis=1))


def test_identical_rows_are_shared_out_and_not_collected(monkeypatch):
    from equiclust.data.on_dask import Tasks

    n, sizes, collect = 1_000_000, [], Tasks.collect
    monkeypatch.setattr(Tasks, "collect", lambda self: sizes.append(len(pickle.dumps(got := collect(self)))) or got)
    groups = da.arange(n, chunks=300_000) < 400_000
    found = eq.assign(
        da.ones((n, 2), chunks=250_000), np.zeros((4, 2)), [FAIR, eq.Size(max=n // 4)], sensitive_features=groups
    )
    labels = found.labels.compute()
    assert np.bincount(labels).tolist() == [n // 4] * 4
    assert_fair(labels, groups.compute())
    assert max(sizes) < n / 20


def test_a_coreset_keeps_each_group_whole():
    X, groups = rows(200_000)
    coreset = eq.build_coreset(lazily(X, (0, 90_000, 110_000)), 3, size=500, sensitive_features=lazily(groups, 50_000))
    assert len(coreset) <= 500 and (coreset.points == X[coreset.indices]).all()
    assert coreset.weights[groups[coreset.indices] == "b"].sum() == 70_000 and coreset.weights.sum() == 200_000


def test_sparse_chunks_and_named_metrics():
    X, groups = rows()
    lazy = lazily(X).map_blocks(sparse.csr_array, meta=sparse.csr_array((0, 0)))
    for points, metric in ((lazy, "euclidean"), (lazily(X), "manhattan")):
        found, local = (eq.assign(each, X[:3], sensitive_features=groups, metric=metric) for each in (points, X))
        assert found.cost == pytest.approx(local.cost, rel=1e-4)
    model = eq.FairKMedoids(3, constraints=FAIR, random_state=0)
    assert_fair(model.fit(lazily(X), sensitive_features=groups, candidates=X[::200]).labels_, groups)


def test_few_rows_give_the_labels_that_they_would_in_memory(monkeypatch):
    monkeypatch.undo()
    X, groups = rows(300)
    model = eq.FairKMeans(3, random_state=0, init="random", n_init=2)
    local = model.fit(X, sensitive_features=groups).labels_
    lazy = model.fit(lazily(X, 100), sensitive_features=lazily(groups, 70)).labels_
    assert lazy.chunks == ((100,) * 3,) and (lazy.compute() == local).all()


def test_the_drop_in_loads_lazy_rows_as_its_original_does():
    X, model = rows(300)[0], eq.KMeansConstrained(3, size_max=110, random_state=0)
    assert (model.fit(lazily(X, 100)).labels_ == model.fit(X).labels_).all()


def test_predictions_stay_lazy_and_columns_are_checked():
    X, groups = rows()
    frame = dd.from_pandas(pd.DataFrame(X, columns=["x", "y", "z"]), npartitions=3)
    model = eq.FairKMeans(2, n_init=1, random_state=0).fit(frame, sensitive_features=groups)
    distances = np.linalg.norm(X[:, None] - model.cluster_centers_, axis=2)
    assert (model.predict(frame).compute() == distances.argmin(axis=1)).all()
    np.testing.assert_allclose(model.transform(frame).compute(), distances)
    assert model.score(frame) == pytest.approx(-(distances.min(axis=1) ** 2).sum())
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["z", "y", "x"]])


def test_results_for_each_row_stay_lazy():
    from equiclust._run import Run
    from equiclust.geometry.inputs import as_vectors

    X = rows()[0]
    doubled = chunked_rows.per_row(as_vectors(lazily(X)), lambda points: 2 * points[:, :2], Run())
    assert doubled.chunks == (UNEVEN, (2,)) and (doubled.compute() == 2 * X[:, :2]).all()


@pytest.mark.parametrize("what", ["X", "groups"])
def test_an_input_that_changes_is_detected(what, tmp_path):
    X, groups = rows()
    given = {"X": X, "groups": groups}
    np.save(tmp_path / "part.npy", given[what])
    given[what] = da.from_delayed(dask.delayed(np.load)(tmp_path / "part.npy"), given[what].shape, given[what].dtype)
    found = eq.assign(da.asarray(given["X"]), X[:3], FAIR, sensitive_features=given["groups"])
    np.save(tmp_path / "part.npy", np.load(tmp_path / "part.npy")[::-1])
    with pytest.raises(RuntimeError, match="changed between two passes"):
        found.labels.compute()


def test_an_input_that_differs_on_every_reading_is_refused():
    X = da.ones((N, 2), chunks=2000).map_blocks(lambda part: np.random.default_rng().random(part.shape))
    with pytest.raises(RuntimeError, match="changed between two passes"):
        eq.FairKMeans(2).fit(X)


def test_bad_input():
    X, groups = rows()
    holed, unknown = X.copy(), groups.astype(object)
    holed[5600, 1], unknown[2600] = np.nan, None
    for points, arguments, message in [
        (holed, {}, "NaN, first in row 5600, column 1"),
        (X[:, 0], {}, "rows × features"),
        (X, {"sensitive_features": lazily(unknown)}, "partition 4.*missing value.*row 99"),
        (X, {"sensitive_features": lazily(groups[1:], 1000)}, "5,999 rows, but the data has 6,000"),
        (X, {"sample_weight": lazily(X[:, 0])}, "negative"),
        (X, {"sample_weight": lazily(np.zeros(N))}, "Every sample_weight is zero"),
        (X, {"split": True}, "in memory"),
        (X, {"metric": "mahalanobis"}, "give VI"),
    ]:
        with pytest.raises(ValueError, match=message):
            eq.assign(lazily(points), X[:2], **arguments)
    with pytest.raises(ValueError, match="candidates"):
        eq.FairKMedoids(2).fit(lazily(X))
    with pytest.raises(eq.InfeasibleError, match="6,000"):
        eq.assign(lazily(X), X[:2], eq.Size(max=10))


def test_a_mapped_array_of_integers_is_never_converted_whole(tmp_path):
    X = np.random.default_rng(0).integers(100, size=(600_000, 24), dtype=np.uint8)
    np.save(tmp_path / "X.npy", X)
    mapped, rule = np.load(tmp_path / "X.npy", mmap_mode="r"), eq.Size(max=310_000)
    local = eq.assign(X, X[:2], rule)
    tracemalloc.start()
    found = eq.assign(mapped, X[:2], rule, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.labels == local.labels).all() and peak < 8 * X.size * 0.7


def test_a_pass_is_the_same_whether_its_function_goes_with_each_task_or_once(monkeypatch):
    from equiclust.data import on_dask

    X, groups = rows()
    labels = []
    for copies in (0, 2**40):
        monkeypatch.setattr(on_dask, "_COPIES", copies)
        labels.append(eq.assign(lazily(X), X[:: N // 3], FAIR, sensitive_features=lazily(groups)).labels.compute())
    assert_fair(labels[0], groups)
    assert (labels[0] == labels[1]).all()
