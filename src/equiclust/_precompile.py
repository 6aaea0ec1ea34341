"""Compiling ahead of the first call, by making small calls of every ordinary kind on synthetic rows."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from equiclust import _api as eq
from equiclust._jit import cache, helpers, on_compilation, signatures
from equiclust._jit.dispatchers import Kernel

_K = 4
# Enough rows for the search to work on a sample, and for the assignment to go block by block.
_MANY_ROWS = 20_000
# Enough clusters for shortlists of centres, and enough features for distances by matrix products.
_MANY_CLUSTERS, _MANY_FEATURES = 64, 64
_QUICK: dict[str, Any] = {"n_init": 1, "n_jobs": 1, "random_state": 0}


def _rows(n: int, width: int = 2) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, width))


def _first_fit() -> None:
    eq.FairKMeans(_K, constraints=eq.Size(50, 50), n_jobs=1, random_state=0).fit(_rows(200))


def _calls_on(X: np.ndarray) -> None:
    groups, weights = X[:, 0] > 0, 1 + np.arange(len(X)) % 3
    for kind in (eq.FairKMeans, eq.FairKMedian):
        model = kind(_K, **_QUICK).fit(X, sensitive_features=groups)
        model.assign(X, sensitive_features=groups, sample_weight=weights)
        model.predict(X)
        model.transform(X)
    eq.FairKMeans(_K, **_QUICK).fit(eq.build_coreset(X, _K, size=100, sensitive_features=groups, random_state=0))


def _other_calls() -> None:
    for dtype in (np.float64, np.float32):
        for X in (_rows(200), _rows(_MANY_ROWS), _rows(1000, _MANY_FEATURES)):
            _calls_on(X.astype(dtype))
    X = _rows(200)
    eq.FairKMeans(_K, **_QUICK).fit(sparse.csr_array(X))
    eq.FairKMeans(_MANY_CLUSTERS, constraints=eq.Size(min=250), **_QUICK).fit(_rows(_MANY_ROWS))
    eq.KMeansConstrained(_K, 40, 60, random_state=0).fit(X).predict(X)
    for kind in (eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids):
        model = kind(_K, constraints=eq.Size(min=10), **_QUICK).fit(X[:60])
        eq.lower_bound(model, X[:60], time_limit=None)


def compile_kernels() -> Path:
    """Fill the cache with every kernel that ordinary calls need, on all cores. Returns the cache's folder.

    Raises:
        OSError: the cache cannot be written.
    """
    with cache.lock_file("probe") as probe:
        if probe is None:
            raise OSError(
                f"Cannot write compiled kernels to {cache.folders()[0]}. Set NUMBA_CACHE_DIR to a folder that can be "
                "written, both now and when equiclust runs."
            )
        folder = Path(probe.name).parent
        os.unlink(probe.name)
    working = helpers.start(signatures.REST)
    with on_compilation(lambda: None), warnings.catch_warnings(action="ignore"):
        _first_fit()
        helpers.compile_listed(signatures.listed(signatures.REST))
        _other_calls()
    for helper in working:
        helper.join()
    if any(not each.kernel.is_cached(each.arguments) for each in Kernel.used):
        raise OSError(f"Some compiled kernels could not be written to {folder}. Make room on its disk.")
    return folder


def _write_signatures() -> None:
    _first_fit()
    first = list(Kernel.used)
    _other_calls()
    signatures.write({signatures.FIRST: first, signatures.REST: Kernel.used[len(first) :]})


if __name__ == "__main__":
    _write_signatures()
