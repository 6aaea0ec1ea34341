"""Building, merging and reducing: what every coreset keeps, however it was made."""

import gc
import math
import weakref

import numpy as np
import pandas as pd
import pytest
from oracles import people
from scipy import sparse
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust.coresets import faithful
from equiclust.coresets.parameters import CellParameters, SummarySizes


def class_weights(groups, weights):
    return pd.DataFrame(groups).assign(weight=weights).groupby(list(groups)).weight.sum().to_dict()


def names_of(coreset):
    """Each row's groups, by name."""
    return [{name for name, inside in zip(coreset.groups.names, row, strict=True) if inside}
            for row in coreset.groups.membership[coreset.groups.classes]]  # fmt: skip


def assert_stands_for(coreset, X, groups, weights=None):
    weights = np.ones(len(X), int) if weights is None else weights
    assert (np.diff(coreset.indices) > 0).all() and coreset.n_rows == len(X) and (coreset.weights > 0).all()
    np.testing.assert_array_equal(coreset.points, X[coreset.indices])
    assert names_of(coreset) == [{(column, groups[column][row]) for column in groups} for row in coreset.indices]
    kept = class_weights({column: values[coreset.indices] for column, values in groups.items()}, coreset.weights)
    wanted = {key: total for key, total in class_weights(groups, weights).items() if total}
    if (weights % 1).any():
        assert kept == pytest.approx(wanted, rel=1e-9)
    else:
        assert coreset.weights.dtype == np.int64 and kept == wanted


WEIGHTS = {
    "none": lambda rng, n: None,
    "whole": lambda rng, n: rng.integers(0, 9, n),
    "equal": lambda rng, n: np.full(n, 3),
    "tenths": lambda rng, n: rng.integers(1, 30, n) / 10,
    "any": lambda rng, n: rng.lognormal(size=n),
}


@pytest.mark.parametrize("weighing", WEIGHTS)
@pytest.mark.parametrize("how", [{"size": 150}, {"size": 6}, {"epsilon": 1, "objective": "median"}])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_each_class_keeps_its_weight(weighing, how, metric):
    X, groups = people(14_000)
    weights = WEIGHTS[weighing](np.random.default_rng(0), len(X))
    coreset = eq.build_coreset(X, 3, sensitive_features=groups, sample_weight=weights, metric=metric, **how)
    assert len(coreset) <= how.get("size", 4000)
    assert_stands_for(coreset, X, groups, weights)


def test_many_rows_are_thinned_without_losing_a_rare_class_or_a_remote_row():
    X, groups = people(150_000)
    groups["race"][77_777], X[123_456] = "z", 500
    coreset = eq.build_coreset(X, 4, size=400, sensitive_features=groups, random_state=0, n_jobs=1)
    assert_stands_for(coreset, X, groups)
    assert coreset.weights[np.isin(coreset.indices, [77_777, 123_456])].tolist() == [1, 1]
    again = eq.build_coreset(X, 4, size=400, sensitive_features=groups, random_state=0, n_jobs=3)
    np.testing.assert_array_equal(again.indices, coreset.indices)


@pytest.mark.parametrize("thinned", [False, True])
def test_the_errors_of_the_cells_cancel(use_parameters, thinned):
    if thinned:
        use_parameters(cells=CellParameters(cached_rows=0, rows_per_cell=8))
    X = np.random.default_rng(0).normal(size=(8000, 6))
    costs = cdist(X, X[:50], "sqeuclidean")
    coreset = eq.build_coreset(X, 3, size=200, random_state=0)
    # Rows drawn independently from the same cells err by about 5%.
    assert np.abs(coreset.weights @ costs[coreset.indices] / costs.sum(axis=0) - 1).max() < 0.015


def test_the_papers_rings_are_unbiased():
    X = np.random.default_rng(0).lognormal(size=(1500, 2))
    costs = np.linalg.norm(X - [3, 0], axis=1)
    built = [eq.build_coreset(X, 1, objective="median", random_state=seed, epsilon=1) for seed in range(100)]
    estimates = np.array([coreset.weights @ costs[coreset.indices] for coreset in built])
    assert 0 < abs(estimates.mean() - costs.sum()) < 4 * estimates.std() / 10


def test_distance_evaluations_are_linear_in_the_rows():
    calls = []
    words = [f"{number:b}" for number in range(1200)]

    def distance(a, b):
        calls.append(1)
        return abs(a.count("1") - b.count("1")) + abs(len(a) - len(b))

    coreset = eq.build_coreset(words, 8, size=30, metric=distance, objective="median")
    assert len(calls) <= 3 * 8 * len(words)
    assert coreset.points.tolist() == [words[row] for row in coreset.indices]


def test_sparse_rows_stay_sparse_and_a_matrix_keeps_its_own_square():
    X = sparse.random_array((800, 50), density=0.1, format="csr", rng=0)
    coreset = eq.build_coreset(X, 3, size=60)
    assert (coreset.points != X[coreset.indices]).nnz == 0
    distances = cdist(X.toarray(), X.toarray())
    for coreset in (built := eq.build_coreset(distances, 3, size=60, metric="precomputed"), built.reduce(20)):
        np.testing.assert_array_equal(coreset.points, distances[np.ix_(coreset.indices, coreset.indices)])
        assert coreset.weights.sum() == 800


@pytest.mark.parametrize("size", [10, 5000])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_the_source_is_not_held(size, metric):
    X = people(500)[0]
    source, coreset = weakref.ref(X), eq.build_coreset(X, 2, size=size, metric=metric)
    del X
    gc.collect()
    assert source() is None and coreset.weights.sum() == 500


def test_identical_rows_need_few():
    coreset = eq.build_coreset(np.ones((5000, 3)), 4, size=100, sensitive_features=np.arange(5000) % 2)
    assert coreset.weights.tolist() == [2500, 2500]


def test_sample_sizes_are_the_papers():
    log_n = math.log(10**6)
    assert faithful.draws_per_cell(10, 10**6, 0.1, 1, 0, 1.0) == 138_156
    assert faithful.draws_per_cell(2, 10**6, 0.5, 1, 7, 1.0) == math.ceil(2 * (log_n + 7 * math.log(2)) * 8)
    assert faithful.draws_per_cell(2, 10**6, 0.5, 2, 0, 1.0) == pytest.approx((2 * log_n) ** 6 * 32, rel=1e-9)
    X = people(3000)[0]
    assert len(eq.build_coreset(X, 3, epsilon=0.1, objective="median")) == 3000
    assert len(eq.build_coreset(X, 1, epsilon=1, objective="means")) == 3000


def test_epsilon_takes_equally_many_from_each_full_ring():
    # The two anchors land on the heavy rows, and the light ones lie in two rings around the first.
    radii = np.repeat([0, 1e9, 1, 40], [1, 1, 9000, 9000])
    angles = np.random.default_rng(0).uniform(0, 7, len(radii))
    X, weights = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)], np.r_[10**9, 10**9, np.ones(18_000)]
    coreset = eq.build_coreset(X, 1, epsilon=0.5, objective="median", sample_weight=weights, random_state=0)
    draws = math.ceil((math.log(len(X)) + 2 * math.log(2)) * 8)
    for radius in (1, 40):
        own = coreset.weights[radii[coreset.indices] == radius]
        assert (len(own), own.sum(), np.ptp(own) <= 1) == (draws, 9000, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 5}, "size=5 is below the number of classes .* 6"),
        ({"size": 50, "epsilon": 0.1}, "not both"),
        ({"size": 50, "error": 0.1}, "Leave out size and epsilon"),
        ({"error": 1}, "error must be above 0 and below 1"),
        ({"error": "1%"}, "error must be above 0 and below 1"),
        ({"size": 0}, "size must be a whole number"),
        ({"epsilon": 0}, "epsilon must be above 0"),
        ({"objective": "mean"}, "objective must be"),
        ({"metric": "cosin"}, "Did you mean 'cosine'"),
        ({"metric_params": {"p": 3}}, "takes no metric_params"),
    ],
)
def test_bad_arguments(arguments, message):
    X, groups = people(300)
    with pytest.raises(ValueError, match=message):
        eq.build_coreset(X, 3, sensitive_features=groups, **arguments)


def test_merge_matches_groups_by_name_and_reduce_keeps_them():
    X, groups = people(6000)
    order = np.lexsort((groups["sex"], groups["race"]))[::-1]
    X, groups = X[order], {column: values[order] for column, values in groups.items()}
    parts = [
        eq.build_coreset(X[rows], k, size=200, sensitive_features={name: groups[name][rows] for name in columns})
        for rows, k, columns in [
            (slice(700), 5, groups),
            (slice(700, 4000), 3, ["race", "sex"]),
            (slice(4000, None), 4, groups),
        ]
    ]
    merged = parts[0].merge(*parts[1:])
    assert (len(merged), merged.n_clusters) == (600, 3)
    whole = eq.Groups.from_columns(groups)
    for coreset in (merged, merged.reduce(100, random_state=0)):
        assert_stands_for(coreset, X, groups)
        assert coreset.groups.names == whole.names
        np.testing.assert_array_equal(coreset.groups.membership, whole.membership)
    assert len(coreset) == 100


def test_merge_of_memberships():
    first = eq.Groups.from_membership([[1, 1], [0, 1], [0, 0]], ["x", "y"])
    second = eq.Groups.from_membership([[1, 1], [0, 0], [1, 0]], ["y", "z"])
    merged = eq.Coreset.merge(*(eq.build_coreset(np.eye(3), 2, sensitive_features=own) for own in (first, second)))
    assert [sorted(name for _, name in row) for row in names_of(merged)] == [
        ["x", "y"],
        ["y"],
        [],
        ["y", "z"],
        [],
        ["y"],
    ]
    assert len(merged.groups.membership) == 4


def test_errors_compound():
    X = people(4000)[0]
    first, second = (eq.build_coreset(X, 1, epsilon=epsilon, objective="median") for epsilon in (0.5, 0.25))
    assert first.merge(second).epsilon == 0.5
    assert second.reduce(epsilon=1).epsilon == 1.25 * 2 - 1
    assert second.reduce(10).epsilon is None and first.merge(second.reduce(10)).epsilon is None


def test_unlike_coresets_are_not_merged():
    X, groups = people(50)
    frame = pd.DataFrame(X, columns=["age", "pay"])
    first = eq.build_coreset(frame, 2, sensitive_features=groups)
    for other, message in [
        (eq.build_coreset(frame, 2), "no groups"),
        (eq.build_coreset(frame, 2, sensitive_features={"sex": groups["sex"]}), r"\['sex'\]"),
        (eq.build_coreset(frame, 2, sensitive_features=groups, objective="median"), "objective='median'"),
        (eq.build_coreset(X[:, :1], 2, sensitive_features=groups), "1 features"),
        (eq.build_coreset(frame[["pay", "age"]], 2, sensitive_features=groups), "Column 0 of coreset 2 is 'pay'"),
        ([first], "merge takes coresets"),
    ]:
        with pytest.raises(ValueError, match=message):
            first.merge(other)
    with pytest.raises(ValueError, match="metric_params"):
        eq.Coreset.merge(*(eq.build_coreset(part, 2, metric="seuclidean") for part in (X[:25], X[25:])))
    with pytest.raises(ValueError, match="cannot be merged"):
        eq.Coreset.merge(*[eq.build_coreset(cdist(X, X), 2, metric="precomputed")] * 2)


def test_the_default_size_follows_the_parameters(use_parameters):
    use_parameters(sizes=SummarySizes(fewest_rows=50, rows_per_cluster=20))
    X = np.random.default_rng(0).normal(size=(500, 2))
    assert [len(eq.build_coreset(X, k, random_state=0)) for k in (2, 4)] == [50, 80]


def test_a_coreset_of_every_row_shares_no_memory_with_the_data():
    X = np.random.default_rng(0).normal(size=(50, 2))
    coreset = eq.build_coreset(X, 2)
    assert np.array_equal(coreset.points, X) and not np.shares_memory(coreset.points, X)
