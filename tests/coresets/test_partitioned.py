"""Coresets of rows that lie in Dask partitions."""

import numpy as np
import pytest
from oracles import people, valid

import equiclust as eq

da = pytest.importorskip("dask.array")


@pytest.fixture(scope="module")
def data():
    X, groups = people(5000)
    order = np.argsort(groups["race"])
    X, race, chunks = X[order], groups["race"][order], (1000, 0, 3500, 500)
    return X, race, da.from_array(X, (chunks, 2)), da.from_array(race, (chunks,))


@pytest.mark.parametrize("how", [{"size": 100}, {"size": 100, "metric": "manhattan"}, {"epsilon": 1}])
def test_build_and_stream(data, how):
    X, race, lazy, lazy_race = data
    built = eq.build_coreset(lazy, 2, sensitive_features=lazy_race, objective="median", **how)
    streamed = eq.StreamingCoreset(2, objective="median", **how).partial_fit(lazy, sensitive_features=lazy_race)
    assert len(built) < 2000
    for coreset in (built, streamed.coreset()):
        np.testing.assert_array_equal(coreset.points, X[coreset.indices])
        assert [coreset.weights[race[coreset.indices] == name].sum() for name in "abc"] == [2000, 1750, 1250]


def test_measure_lift_and_save(data, tmp_path):
    X, race, lazy, lazy_race = data
    coreset = eq.build_coreset(lazy, 2, size=300, sensitive_features=lazy_race, random_state=0)
    estimates = [
        coreset.estimate_error(rows, sensitive_features=groups, trials=2, random_state=0).worst
        for rows, groups in ((X, race), (lazy, lazy_race))
    ]
    assert estimates[0] == pytest.approx(estimates[1])
    model = eq.FairKMeans(2, n_init=1, random_state=0).fit(coreset)
    lifted = coreset.lift(lazy, model.cluster_centers_, model.assignment_.counts, sensitive_features=lazy_race)
    assert valid(lifted.labels.compute(), eq.Proportional(0.2), {"race": race}, 2)
    model.set_params(init=model.cluster_centers_).fit(lazy, sensitive_features=lazy_race).save(tmp_path / "model")
    loaded = eq.load(tmp_path / "model")
    assert loaded.labels_ is None and loaded.inertia_ == model.inertia_
