"""How near to the optimum a default fit is proved to be."""

from pathlib import Path
from typing import Any

import numpy as np
from datasets import adult_overlapping, graph
from harness import Lines, benchmark, timed

import equiclust as eq


def proved(model: Any, X: np.ndarray, groups: Any, time_limit: float = 50.0) -> tuple[float, float, str]:
    """The factor that `lower_bound` proves for a fit, the seconds for both, and a line that says so."""
    _, fitting = timed(lambda: model.fit(X, sensitive_features=groups))
    bound, proving = timed(lambda: eq.lower_bound(model, X, sensitive_features=groups, time_limit=time_limit))
    factor = model.inertia_ / bound if bound else np.inf
    line = (
        f"cost {model.inertia_:.1f}, bound {bound:.1f}, within {factor - 1:.2%}; "
        f"fit {fitting:.1f} s, proof {proving:.1f} s"
    )
    return factor, fitting + proving, line


@benchmark
def proofs_adult(data: Path) -> Lines:
    """The factor proved for fair k-medoids and k-means on Adult, by sex at tolerance 0.1."""
    X, groups = adult_overlapping(data)
    sex, order = groups["sex"].to_numpy(), np.random.default_rng(0).permutation(len(X))
    fair = {"constraints": eq.Proportional(0.1), "random_state": 0}
    for estimator in (eq.FairKMedoids, eq.FairKMeans):  # loads the kernels
        proved(estimator(2, **fair), X[:100], sex[:100])

    factor, seconds, line = proved(eq.FairKMedoids(10, **fair), X[order[:2000]], sex[order[:2000]])
    yield factor <= 1.03 and seconds < 60, f"k-medoids, 2,000 rows, k = 10 (target 3% in a minute): {line}"
    factor, _, line = proved(eq.FairKMeans(3, **fair), X[order[:300]], sex[order[:300]])
    yield factor <= 1.10, f"k-means, 300 rows, k = 3 (target 10%): {line}"
    yield None, f"k-means, all {len(X):,} rows, k = 10: {proved(eq.FairKMeans(10, **fair), X, sex)[2]}"
    model = eq.FairKMeans(10, algorithm="guaranteed", epsilon=0.1, **fair)
    _, seconds = timed(lambda: model.fit(X, sensitive_features=sex))
    yield None, f"the same with algorithm='guaranteed', ε = 0.1: guarantee_ {model.guarantee_} in {seconds:.1f} s"


@benchmark
def proofs_graphs(data: Path) -> Lines:
    """The factor proved on each OR-Library graph."""
    for number in range(1, 40, 2):
        distances, p = graph(data, number)
        factor, _, line = proved(eq.FairKMedoids(p, metric="precomputed", random_state=0), distances, None)
        yield factor <= 1.02, f"pmed{number}, {len(distances)} nodes, k = {p} (target 2%): {line}"
