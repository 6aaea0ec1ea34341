"""Merge and reduce. Level 0 is made small, so that a few thousand rows carry through several levels."""

import math

import numpy as np
import pandas as pd
import pytest
from oracles import people
from scipy import sparse

import equiclust as eq
from equiclust.coresets import faithful, stream
from equiclust.coresets.parameters import CellParameters, PaperSampling


@pytest.fixture(autouse=True)
def small_levels(use_parameters):
    use_parameters(cells=CellParameters(cached_rows=0, unthinned_factor=100))


def hostile(n):
    """Sorted by group and then by position, so that groups arrive late and in reverse order."""
    X, groups = people(n)
    order = np.lexsort((X[:, 0], groups["race"], groups["sex"]))[::-1]
    return X[order], pd.DataFrame(groups).iloc[order].reset_index(drop=True)


def feed(summary, X, groups, edges, weights=None):
    for rows in map(slice, edges, edges[1:]):
        own = None if weights is None else weights[rows]
        summary.partial_fit(X[rows], sensitive_features=groups[rows], sample_weight=own)
    return summary


def content(coreset):
    parts = coreset.indices, coreset.weights, coreset.points, coreset.groups.classes, coreset.groups.membership
    return [part.tolist() for part in parts], coreset.groups.names, coreset.n_rows


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_batches_summaries_and_checkpoints_change_nothing(tmp_path, weighted, metric):
    X, groups = hostile(6000)
    weights = np.arange(6000) % 4 if weighted else None

    def fresh():
        return eq.StreamingCoreset(3, size=50, metric=metric, random_state=1)

    whole = feed(fresh(), X, groups, [0, 6000], weights).coreset()
    pieces = feed(fresh(), X, groups, [*range(300), 299, 400, 401, 1777], weights)
    pieces.coreset()
    pieces.save(tmp_path / "checkpoint", {"offset": 9})
    resumed = eq.load(tmp_path / "checkpoint")
    assert (resumed.n_rows, resumed.metadata_) == (1777, {"offset": 9})
    assert content(feed(resumed, X, groups, [1777, 5000, 6000], weights).coreset()) == content(whole)

    true = eq.Groups.from_columns(groups)
    assert len(whole) == 50 and whole.groups.names == true.names
    np.testing.assert_array_equal(whole.points, X[whole.indices])
    np.testing.assert_array_equal(whole.groups.classes, true.classes[whole.indices])
    np.testing.assert_array_equal(np.bincount(whole.groups.classes, whole.weights), np.bincount(true.classes, weights))


def test_memory_is_logarithmic_and_the_error_stays_small():
    X, groups = hostile(64 * 1600 - 1)
    summary = feed(eq.StreamingCoreset(3, size=200, random_state=0), X, groups, [0, len(X)])
    assert sum(map(len, summary._state.held)) == 6 * 800 + 1599
    assert summary.coreset().estimate_error(X, sensitive_features=groups, trials=5, random_state=0).worst < 0.08


def test_a_reused_buffer_does_not_change_what_was_seen():
    X = people(60)[0]
    summary, buffer = eq.StreamingCoreset(2), np.empty((20, 2))
    for start in (0, 20, 40):
        buffer[:] = X[start : start + 20]
        summary.partial_fit(buffer)
    summary.coreset().points[:] = 0
    np.testing.assert_array_equal(summary.coreset().points, X)


def test_a_rejected_batch_changes_nothing(monkeypatch):
    X, groups = hostile(2000)
    X = pd.DataFrame(X, columns=["age", "pay"])
    clean, summary = (feed(eq.StreamingCoreset(2, size=8, random_state=0), X, groups, [0, 500]) for _ in range(2))
    many = pd.DataFrame({"sex": "F", "race": np.arange(2000).astype(str)})
    for rows, given, message in [
        (X.assign(pay=np.nan), {"sensitive_features": groups}, "NaN"),
        (X[["age"]], {"sensitive_features": groups}, "1 features"),
        (X[["pay", "age"]], {"sensitive_features": groups}, "Column 0"),
        (X, {}, "no groups"),
        (X, {"sensitive_features": groups[:5]}, "5 rows"),
        (X, {"sensitive_features": many}, "below the number of classes"),
        (X, {"sensitive_features": groups, "sample_weight": -np.ones(2000)}, "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            summary.partial_fit(rows, **given)

    reduced, calls = stream.reduced, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return reduced(*arguments)

    monkeypatch.setattr(stream, "reduced", interrupted)
    with pytest.raises(KeyboardInterrupt):
        summary.partial_fit(X, sensitive_features=groups)
    assert content(feed(summary, X, groups, [500, 2000]).coreset()) == content(
        feed(clean, X, groups, [500, 2000]).coreset()
    )


def test_a_row_that_the_metric_refuses_is_rejected_at_once():
    summary = eq.StreamingCoreset(2, metric="correlation").partial_fit(people(9, d=3)[0])
    with pytest.raises(ValueError, match="gave the distance nan"):
        summary.partial_fit(np.ones((1, 3)))
    assert summary.n_rows == 9


def test_the_error_schedule(monkeypatch, use_parameters):
    for epsilon in (0.01, 0.3, 1):
        assert math.prod(1 + stream.level_error(epsilon, level) for level in range(1, 200)) <= 1 + epsilon
    asked, draws_per_cell = [], faithful.draws_per_cell
    use_parameters(paper=PaperSampling(constant=1e-6))
    monkeypatch.setattr(
        "equiclust.coresets.summarise.draws_per_cell", lambda *given: asked.append(given[1:3]) or draws_per_cell(*given)
    )
    X, groups = hostile(1000)
    coreset = feed(eq.StreamingCoreset(5, epsilon=0.5, objective="median"), X, groups, [0, 333, 1000]).coreset()
    assert asked == [(200, 0.5 / 4), (400, 0.5 / 9), (600, 0.5 / 4), (800, 0.5 / 16), (1000, 0.5 / 4)]
    assert len(coreset) < 1000 == coreset.weights.sum() and coreset.epsilon == 0.5


def test_sparse_rows_and_objects():
    X = sparse.random_array((900, 30), density=0.2, format="csr", rng=0)
    summary = eq.StreamingCoreset(2, size=20).partial_fit(X[:500]).partial_fit(X[500:].toarray()).coreset()
    np.testing.assert_array_equal(sparse.csr_array(summary.points).toarray(), X[summary.indices].toarray())
    words = ["a" * length for length in range(400)]
    summary = eq.StreamingCoreset(2, size=10, metric=lambda a, b: abs(len(a) - len(b)))
    coreset = summary.partial_fit(words[:150]).partial_fit(words[150:]).coreset()
    assert list(map(len, coreset.points)) == coreset.indices.tolist() and coreset.weights.sum() == 400


def test_refusals():
    with pytest.raises(ValueError, match="no rows"):
        eq.StreamingCoreset(2).coreset()
    with pytest.raises(ValueError, match="precomputed"):
        eq.StreamingCoreset(2, metric="precomputed")
    with pytest.raises(ValueError, match="'VI'"):
        eq.StreamingCoreset(2, metric="mahalanobis")
