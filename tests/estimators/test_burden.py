"""`burden` against distances worked out in full."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq


def expected(costs, labels, member, weights):
    own, least = costs[np.arange(len(labels)), labels], costs.min(axis=1)
    return [np.average(values[member], weights=weights[member]) for values in (own > least, own, least)]


@pytest.mark.parametrize(
    ("objective", "metric", "k"), [("means", "euclidean", 4), ("median", "cityblock", 3), ("median", "euclidean", 600)]
)
def test_each_group_as_worked_out_in_full(objective, metric, k):
    rng = np.random.default_rng(0)
    X, groups = oracles.people(900)
    centers, weights = rng.normal(size=(k, X.shape[1])), rng.integers(4, size=900) / 4
    costs = cdist(X, centers, metric) ** (2 if objective == "means" else 1)
    labels = np.where(rng.random(900) < 0.3, rng.integers(k, size=900), costs.argmin(axis=1))
    found = eq.burden(X, labels, centers, groups, sample_weight=weights, objective=objective, metric=metric)
    assert len(found.groups) == sum(len(set(column)) for column in groups.values())
    for each in (*found, found.everyone):
        member = np.ones(900, bool) if each.column is None else groups[each.column] == each.value
        assert each.size == weights[member].sum()
        assert [each.moved, each.cost, each.nearest_cost] == pytest.approx(expected(costs, labels, member, weights))
    assert found.to_frame()["group"].tolist()[-1] == "everyone" and "sex=F" in repr(found)


def test_a_tie_is_no_move_and_a_matrix_will_do():
    distances = np.array([[1.0, 1.0], [3.0, 1.0], [0.0, 5.0]])
    found = eq.burden(distances, [1, 0, 0], [0, 1], ["a", "b", "b"], objective="median", metric="precomputed")
    assert (found["a"].moved, found["b"].moved, found["b"].cost, found["b"].nearest_cost) == (0, 0.5, 1.5, 0.5)


@pytest.mark.parametrize("n", [500, 40_000])
def test_rows_on_dask(n):
    dd = pytest.importorskip("dask.dataframe")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.choice(["F", "M"], n), "cluster": rng.integers(1, 3, n)})
    lazy, centers = dd.from_pandas(frame, npartitions=3), [[9.0], [-1.0], [1.0]]
    whole = eq.burden(frame[["x"]], frame.cluster, centers, frame.sex).to_frame()
    for labels in (lazy.cluster, frame.cluster.to_numpy()):
        pd.testing.assert_frame_equal(eq.burden(lazy[["x"]], labels, centers, lazy.sex).to_frame(), whole)


@pytest.mark.parametrize("labels", [[0, 2], [0, -2], [0], ["a", "b"], [0, None], [[0, 1], [1, 0]]])
def test_labels_that_name_no_centre(labels):
    with pytest.raises(ValueError, match="whole numbers from 0 to 1"):
        eq.burden([[0], [1]], labels, [[0], [1]])


@pytest.mark.parametrize("lazy", [False, True])
def test_rows_that_are_left_out_are_counted_by_group_and_have_no_cost(lazy):
    X, labels = np.array([[0.0], [1], [500], [9], [10], [7]]), np.array([0, 1, -1, 1, 1, -1])
    if lazy:
        X, labels = map(pytest.importorskip("dask.array").from_array, (X, labels), ((2, 1), 2))
    found = eq.burden(X, labels, [[0], [10]], list("FFFMMX"), sample_weight=[1, 1, 2, 1, 1, 1])
    women = found["F"]
    assert (women.size, women.left_out, women.moved, women.cost, women.nearest_cost) == (4, 0.5, 0.5, 40.5, 0.5)
    assert (found["M"].left_out, found["X"].left_out, found.everyone.left_out) == (0, 1, 3 / 7)
    assert np.isnan(found["X"].cost) and "left out" in repr(found)


def test_a_label_at_inf_costs_inf():
    distances = np.array([[1, np.inf], [2, 3], [np.inf, 4]])
    found = eq.burden(distances, [1, 1, 1], [0, 1], list("abb"), metric="precomputed", objective="median")
    assert (found["a"].moved, found["a"].cost, found["a"].nearest_cost) == (1, np.inf, 1)
    assert (found["b"].moved, found["b"].cost, found["b"].nearest_cost) == (0.5, 3.5, 3)
    assert "left out" not in repr(found)
