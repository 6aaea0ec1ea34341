"""Fitting a coreset or a stream, and lifting the result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import KINDS, cases, people, valid
from scipy.spatial.distance import cdist
from sklearn.base import clone

import equiclust as eq


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_on_a_coreset_lifts_with_no_violation(kind):
    X, columns = people(240)
    constraints, groups = cases(240, 3, columns)[kind]
    coreset = eq.build_coreset(X, 4, size=170, sensitive_features=groups, random_state=0)
    model = eq.FairKMeans(3, constraints=constraints, init=X[:3], random_state=0).fit(coreset)
    flows = model.assignment_.flows.toarray()
    np.testing.assert_array_equal(flows.sum(axis=1), coreset.weights)
    assert model.inertia_ == pytest.approx((flows * cdist(coreset.points, model.cluster_centers_) ** 2).sum())
    np.testing.assert_allclose(model.cluster_centers_, flows.T @ coreset.points / flows.sum(axis=0)[:, None])
    lifted = coreset.lift(X, model.cluster_centers_, model.assignment_.counts, sensitive_features=groups)
    assert valid(lifted.labels, constraints, groups, 3)
    assert "chromatic" in kind or lifted.cost == pytest.approx(model.inertia_, rel=0.1)


@pytest.mark.parametrize("metric", [None, "seuclidean", "precomputed"])
def test_medians_and_medoids(metric):
    X, groups = people(600)
    rows, fair = cdist(X, X) if metric == "precomputed" else X, eq.Proportional(0.1)
    model = eq.FairKMedoids(3, metric=metric) if metric else eq.FairKMedian(3)
    model.set_params(constraints=fair, n_init=2, random_state=0)
    coreset = eq.build_coreset(
        rows, 3, size=150, sensitive_features=groups, objective="median", metric=metric or "l2", random_state=0
    )
    direct = clone(model).fit(rows, sensitive_features=groups)
    model.fit(coreset)
    centers = coreset.indices[model.medoid_indices_] if metric == "precomputed" else model.cluster_centers_
    lifted = coreset.lift(rows, centers, model.assignment_.counts, sensitive_features=groups)
    assert valid(lifted.labels, fair, groups, 3) and lifted.cost < 1.04 * direct.inertia_


def test_a_row_heavier_than_any_cluster_is_divided():
    coreset = eq.build_coreset([[0], [1], [2]], 3, sample_weight=[97, 1, 1])
    model = eq.FairKMeans(3, constraints=eq.Size(max=33)).fit(coreset)
    assert model.assignment_.counts.ravel().tolist() == [33, 33, 33]
    assert model.inertia_ == pytest.approx(5 - 9 / 33)


def test_unsuitable_coresets_are_refused():
    X, groups = people(100)
    coreset = eq.build_coreset(pd.DataFrame(X, columns=["age", "pay"]), 3, sensitive_features=groups)
    for model, given, message in [
        (eq.FairKMeans(4), {}, "at most 3 clusters"),
        (eq.FairKMedian(2), {}, "built with objective='means'"),
        (eq.FairKMedoids(2, objective="means", metric="l1"), {}, "metric='cityblock'"),
        (eq.FairKMeans(2, algorithm="guaranteed"), {}, "A proof needs every row"),
        (eq.FairKMeans(2), {"sample_weight": coreset.weights}, "brings its own"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(coreset, **given)
    assert eq.FairKMeans(2).fit(coreset).feature_names_in_.tolist() == ["age", "pay"]


@pytest.mark.parametrize("kind", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
def test_partial_fit_is_a_fit_on_the_streams_coreset(kind, tmp_path):
    X, groups = people(900)
    order = np.argsort(groups["sex"])
    X, sex = X[order], groups["sex"][order]
    # The first batches can meet neither.
    constraints = [eq.Shares(lower={"M": 0.45}), eq.Size(min=200)]
    model = kind(3, constraints=constraints, coreset_size=150, n_init=1, random_state=0)
    model.partial_fit(X[:1], sensitive_features=sex[:1]).partial_fit(X[1:700], sensitive_features=sex[1:700])
    with pytest.raises(eq.InfeasibleError):
        model.predict(X)
    with pytest.raises(ValueError, match="1 features"):
        model.partial_fit(X[:, :1], sensitive_features=sex)
    model.save(tmp_path / "model")
    model = pickle.loads(pickle.dumps(eq.load(tmp_path / "model")))
    model.partial_fit(X[700:], sensitive_features=sex[700:])

    objective = "means" if kind is eq.FairKMeans else "median"
    summary = eq.StreamingCoreset(3, size=150, objective=objective, random_state=0)
    direct = clone(model).fit(summary.partial_fit(X, sensitive_features=sex).coreset())
    np.testing.assert_array_equal(model.cluster_centers_, direct.cluster_centers_)
    assert valid(model.assign(X, sensitive_features=sex).labels, constraints, {"sex": sex}, 3)
    assert model.partial_fit(X, sensitive_features=sex).assignment_.counts.sum() == model.coreset_.n_rows == 1800
    assert len(model.fit(X, sensitive_features=sex).labels_) == 900 and not hasattr(model, "coreset_")
    assert model.partial_fit(X[:5]).set_params(constraints=None).coreset_.n_rows == 5


def test_a_soft_rule_on_a_coreset_is_paid_for_as_on_the_rows():
    X = people(3000)[0]
    groups = X[:, 0] > np.median(X[:, 0])
    model = eq.FairKMeans(3, constraints=eq.Soft(eq.Proportional(0.1), price=0.5), random_state=0)
    direct = clone(model).fit(X, sensitive_features=groups).assignment_
    found = model.fit(eq.build_coreset(X, 3, size=600, sensitive_features=groups, random_state=0)).assignment_
    assert found.objective == pytest.approx(found.cost + 0.5 * found.breaches[0]) and found.gap < 1e-3
    assert found.breaches[0] > 0 and found.objective == pytest.approx(direct.objective, rel=0.05)
