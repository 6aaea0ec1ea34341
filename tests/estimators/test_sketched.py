"""k-means on a sketch: whatever it reports is true of the full rows."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from oracles import sse, valid

import equiclust as eq
from equiclust._run import Run
from equiclust.coresets import sketch
from equiclust.data.rows import ArrayRows

FAIR = eq.Proportional(0.1)


@pytest.fixture(autouse=True)
def few_rows_suffice(monkeypatch):
    any_rows = partial(sketch.sketch_width, parameters=sketch.Sketching(fewest_rows=0))
    monkeypatch.setattr("equiclust.phases.sampled.sketched.sketch_width", any_rows)


def wide(n=3000, d=160, separation=1.0):
    rng = np.random.default_rng(0)
    blob = rng.integers(6, size=n)
    X = separation * rng.normal(size=(6, d))[blob] + rng.normal(size=(n, d))
    return X, {"group": (rng.random(n) < 0.3 + 0.08 * blob).astype(int)}


def fit(X, groups, capsys, epsilon=0.25, weights=None, **parameters):
    model = eq.FairKMeans(3, constraints=FAIR, epsilon=epsilon, random_state=0, verbose=1, **parameters)
    model.fit(X, sensitive_features=groups, sample_weight=weights)
    return model, "sketch in 12 of" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("separation", "dtype", "shift", "weighted"),
    [(1, np.float64, 1e7, False), (1, np.float32, 1e3, True), (0, np.float64, 0, False)],
)
def test_centres_cost_and_gap_are_those_of_the_full_rows(capsys, separation, dtype, shift, weighted):
    X, groups = wide(separation=separation)
    X, weights = (X + shift).astype(dtype), np.arange(len(X)) % 3 if weighted else None
    before = X.copy()
    model, sketched = fit(X, groups, capsys, weights=weights)
    plain, also = fit(X, groups, capsys, 1e-3, weights)
    assert sketched and not also and np.array_equal(X, before)
    assert valid(model.labels_, FAIR, groups, 3, weights)
    assert model.inertia_ == pytest.approx(sse(X.astype(float), model.labels_, weights))
    assert model.inertia_ < 1.01 * plain.inertia_
    best = model.assign(X, sensitive_features=groups, sample_weight=weights)
    assert model.assignment_.lower_bound <= best.cost and model.assignment_.gap <= 1e-3
    np.testing.assert_array_equal(fit(X, groups, capsys, weights=weights, n_jobs=1)[0].labels_, model.labels_)


def test_a_remote_row_is_never_hidden():
    X = wide(10_000, 128)[0]
    X[-1, 0] = 3000
    found = [sketch.sketched(ArrayRows(X, np.zeros(len(X), np.int32)), 3, 12, seed, Run()) for seed in range(6)]
    assert None in found and all(np.linalg.norm(rows.points[-1]) > 2900 for rows in found if rows is not None)


def test_the_rows_are_not_copied(capsys):
    X, groups = wide(40_000, 256)
    fit(X[:2000], {"group": groups["group"][:2000]}, capsys)
    tracemalloc.start()
    sketched = fit(X, groups, capsys, n_jobs=1)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sketched and peak < X.nbytes / 3
