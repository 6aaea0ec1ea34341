"""Real worker processes on loopback."""

import os
import signal

import numpy as np
import pytest

import equiclust as eq

distributed, da = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


def test_a_killed_worker_changes_nothing(monkeypatch):
    from equiclust.data.on_dask import DaskChunks

    rng = np.random.default_rng(0)
    groups = np.arange(40_000) < 15_000
    X = rng.normal(size=(40_000, 2)) + groups[:, None] + 8 * rng.integers(2, size=(40_000, 1))
    model = eq.FairKMeans(2, constraints=eq.Proportional(0.05), n_init=2, random_state=0)

    def fit():
        return model.fit(da.from_array(X, (10_000, -1)), sensitive_features=da.from_array(groups, 10_000)).labels_

    expected, cost, killed, derive = fit().compute(), model.inertia_, [], DaskChunks.derive

    def derive_and_kill(self, *arguments):
        """The victim holds rows, classes and labels that later passes need."""
        found = derive(self, *arguments)
        if self.ndim == 2 and not killed:
            holder = max(client.has_what().items(), key=lambda entry: len(entry[1]))[0]
            killed.append(client.run(os.getpid)[holder])
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return found

    monkeypatch.setattr(DaskChunks, "derive", derive_and_kill)
    with distributed.Client(n_workers=2, threads_per_worker=1, **LOCAL) as client:
        labels = fit()
    assert killed and model.inertia_ == cost
    # The labels need nothing of the cluster, which is closed by now.
    assert (labels.compute() == expected).all() and eq.audit(expected, groups, eq.Proportional(0.05)).ok


def test_collections_that_the_workers_already_hold():
    import dask.dataframe as dd

    rng, rule = np.random.default_rng(0), eq.Proportional(0.05)
    groups, weights = np.arange(40_000) < 15_000, np.ones(40_000)
    X = rng.normal(size=(40_000, 2)) + groups[:, None] + 8 * rng.integers(2, size=(40_000, 1))
    arrays = [da.from_array(values, (10_000, *values.shape[1:])) for values in (X, groups, weights)]

    def fit(X, groups, weights):
        model = eq.FairKMeans(2, constraints=rule, n_init=2, random_state=0)
        return model.fit(X, sensitive_features=groups, sample_weight=weights).labels_

    expected = fit(*arrays).compute()
    with distributed.Client(n_workers=1, threads_per_worker=1, **LOCAL):
        held = [array.persist() for array in arrays]
        frames = [dd.from_dask_array(array).persist() for array in arrays]
        mixed = [da.concatenate([array[:20_000].persist(), array[20_000:]]) for array in arrays]
        for given in (held, frames, mixed):
            labels = fit(*given).persist()
            assert (labels.compute() == expected).all() and eq.audit(labels, given[1], rule).ok
