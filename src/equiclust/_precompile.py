"""Compiling ahead of the first call, by making small calls of every ordinary kind on synthetic rows."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from equiclust import _api as eq
from equiclust._jit import ahead

_K = 4
# Each of the following sizes makes a call take a route that has kernels of its own.
_MANY_ROWS = 20_000  # The search works on a sample, and the assignment goes block by block.
_MANY_FEATURES = 64  # Distances come from matrix products.
_MOST_ROWS = 140_000  # A coreset is built from a sample.
_MANY_CLUSTERS = 64  # Each row may keep a shortlist of its nearest centres.
_LISTED_ROWS = 40_000  # Those shortlists are used.
_NO_TIME = 1e-9  # The time limit is over before the first prices are found.
_QUICK: dict[str, Any] = {"effort": 0.1, "n_jobs": 1, "random_state": 0}


def _rows(n: int, width: int = 2) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, width))


def _first_fit() -> None:
    eq.FairKMeans(_K, constraints=eq.Size(50, 50), n_jobs=1, random_state=0).fit(_rows(200))


def _layouts(X: np.ndarray) -> Iterator[np.ndarray]:
    """The forms that rows come in. A data frame gives a read-only array that lies column by column."""
    for dtype in (np.float64, np.float32):
        yield X.astype(dtype)
        columnar = np.array(X, dtype, order="F")
        columnar.flags.writeable = False
        yield columnar


def _fair_calls(X: np.ndarray) -> None:
    groups, weights = X[:, 0] > 0, 1 + np.arange(len(X)) % 3
    model = eq.FairKMeans(_K, **_QUICK).fit(X, sensitive_features=groups)
    model.assign(X, sensitive_features=groups, sample_weight=weights)
    model.predict(X)
    model.transform(X)
    eq.FairKMeans(_K, **_QUICK).fit(eq.build_coreset(X, _K, size=100, sensitive_features=groups, random_state=0))


def _calls_with_loads(X: np.ndarray) -> None:
    columns = {"amount": np.exp(X[:, 0]).round(1), "level": X[:, 1].round(1)}
    rules = [eq.Total("amount", tolerance=0.05), eq.Mean("level", within=0.2)]
    for kind in (eq.FairKMeans, eq.FairKMedoids):
        kind(_K, constraints=rules, **_QUICK).fit(X, attributes=columns)


def _calls_among_whole_rows(X: np.ndarray) -> None:
    chain = np.column_stack([np.arange(len(X) - 1), np.arange(1, len(X))])
    eq.FairKMeans(_K, constraints=[eq.Together(pairs=chain[:1]), eq.Apart(chain[1:])], **_QUICK).fit(X)
    eq.FairKMeans(_K, constraints=eq.Connected(chain), **_QUICK).fit(X)
    eq.FairKMeans(len(X) // 3, constraints=eq.Size(min=3), **_QUICK).fit(X)
    for kind in (eq.FairKMeans, eq.FairKMedoids):
        kind("auto", constraints=eq.Radius(2.0), **_QUICK).fit(X)
    eq.Anticlustering(_K, random_state=0, effort=0.1).fit(X)
    eq.FairKMedoids(_K, objective="center", **_QUICK).fit(X)
    eq.FairKMeans(_K, constraints=eq.Even(), **_QUICK).fit(X[:, :0], sensitive_features=X[:, 0] > 0)


def _other_calls() -> None:
    few, many = _rows(200), _rows(_MANY_ROWS)
    for rows in (few, many, _rows(1000, _MANY_FEATURES)):
        for X in _layouts(rows):
            _fair_calls(X)
    for X in _layouts(few):
        eq.FairKMedian(_K, **_QUICK).fit(X)
    _calls_with_loads(few)
    _calls_with_loads(many)
    _calls_among_whole_rows(few)
    eq.FairKMeans(_K, **_QUICK).fit(sparse.csr_array(few))
    most = _rows(_MOST_ROWS)
    eq.assign(most, most[:_MANY_CLUSTERS], eq.Size(tolerance=0.5), n_jobs=1)
    eq.assign(most, most[:_MANY_CLUSTERS], eq.Size(tolerance=0.5), n_jobs=1, time_limit=_NO_TIME)
    for X in _layouts(_rows(_LISTED_ROWS, _MANY_FEATURES)):
        eq.FairKMeans(_MANY_CLUSTERS, constraints=eq.Size(tolerance=0.5), **_QUICK).fit(X)
    eq.build_coreset(most, _K, n_jobs=1, random_state=0)
    eq.FairKMeans(_MANY_CLUSTERS, **_QUICK).fit(few)
    eq.FairKMedoids(_K, n_jobs=1, random_state=0).fit(few)
    eq.KMeansConstrained(_K, 40, 60, random_state=0).fit(few).predict(few)
    for kind in (eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids):
        model = kind(_K, constraints=eq.Size(min=10), n_jobs=1, random_state=0).fit(few[:60])
        eq.lower_bound(model, few[:60], time_limit=None)
    # Rows with many features and no clusters need cutting planes.
    eq.lower_bound(eq.FairKMeans(_K, n_jobs=1), np.random.default_rng(0).normal(size=(30, 9)), time_limit=None)


def compile_kernels() -> Path:
    """Fill the cache with every kernel that ordinary calls need, on all cores. Returns the cache's folder.

    Raises:
        OSError: the cache cannot be written.
    """
    return ahead.fill_cache(_first_fit, _other_calls)


if __name__ == "__main__":
    ahead.write_signatures(_first_fit, _other_calls)
