"""equiclust beside other packages and published results."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import contenders
import datasets
import numpy as np
import rechecks
from harness import Lines, benchmark, in_fresh_process, peer_python, timed

import equiclust as eq

_ENVIRONMENTS = Path(__file__).resolve().parent.parent / "build" / "peers"
# What each method's environment installs, its own package first. They cannot share one: fair-kmeans needs NumPy 1, and
# the HiGHS inside OR-Tools clashes with highspy's.
_PACKAGES = {
    "scikit_learn": ["scikit-learn"],
    "faiss": ["faiss-cpu"],
    "superkmeans": ["superkmeans"],
    "token_vectors": ["huggingface_hub", "safetensors", "numpy"],
    "lp_rounding": ["scipy", "scikit-learn"],
    "k_means_constrained": ["k-means-constrained"],
    "fair_kmeans": ["fair-kmeans"],
    "kmedoids": ["kmedoids", "numpy"],
}
# A peer is timed at the best of these. Its own threads and those of BLAS can slow each other down.
_THREADS = {
    "default threads": {},
    "one BLAS thread": {"OPENBLAS_NUM_THREADS": "1"},
    "one thread": {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"},
}
# A peer that takes longer than this is run at the first setting only.
_LONG_SECONDS = 30
_MINILM = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
# The lowest cost of any method in Mantuano, Kammermann and Baumann (arXiv 2605.13759), at these (k, slack).
_SETTINGS = [(5, 0.01), (10, 0.01), (10, 0.1), (15, 0.01)]
_PUBLISHED = {"adult": [2434, 1607, 1557, 1296], "bank": [1389, 951, 930, 810], "creditcard": [3313, 2603, 2574, 2311]}


def _python_for(method: str) -> str:
    return sys.executable if method == "equiclust" else peer_python(_ENVIRONMENTS / method, _PACKAGES[method])


def _cost(X: np.ndarray, labels: np.ndarray, medoids: bool) -> float:
    """From the labels alone, so that no method is taken at its word."""
    if medoids:
        return sum(X[rows].sum(axis=0).min() for rows in rechecks.members(labels))
    return rechecks.means_cost(X.astype(np.float64), labels)


class _Result(NamedTuple):
    seconds: float
    labels: np.ndarray
    peak: int
    description: str


def _at_its_best(method: str, path: str) -> _Result:
    """A method's quickest run on a saved case. equiclust runs only as it comes."""
    package, results = _PACKAGES.get(method, [method])[0], []
    for threads, variables in _THREADS.items():
        with mock.patch.dict(os.environ, variables):
            (labels, seconds, version), peak = in_fresh_process(
                contenders.run, method, package, path, python=_python_for(method)
            )
        results.append(_Result(seconds, np.array(labels), peak, f"{method} ({package} {version}, {threads})"))
        if method == "equiclust" or seconds > _LONG_SECONDS:
            break
    return min(results, key=lambda result: result.seconds)


def _run(method: str, X: np.ndarray, groups: np.ndarray, case: dict) -> _Result:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/case.npz", X=X, groups=groups, case=json.dumps(case))
        return _at_its_best(method, path)


def _race(title: str, X: np.ndarray, groups: np.ndarray | None, case: dict, peers: list[str]) -> Lines:
    groups = np.zeros((len(X), 1), int) if groups is None else groups
    kinds = {"sizes": eq.Size, "proportional": eq.Proportional, "balance": eq.Balance, "medoids": list}
    rule, ours = kinds[case["rule"]](*case["bounds"]), None
    for method in ["equiclust", *peers]:
        seconds, labels, peak, description = _run(method, X, groups, case)
        ours = ours or seconds
        broken = len(eq.audit(labels, groups, rule).violations)
        yield (
            not broken if method == "equiclust" else None,
            f"{title}: {description} {seconds:.3f} s = {seconds / ours:.2f} of ours, {peak / 1e6:.0f} MB, "
            f"cost {_cost(X, labels, case['rule'] == 'medoids'):.1f}, {broken} violations",
        )


@benchmark
def peers(data: Path) -> Lines:
    """Time, peak memory, cost and violations of each peer, in its own process and environment (about 10 minutes)."""
    adult, sizes = datasets.adult(data), ["scikit_learn", "k_means_constrained"]
    X, groups = datasets.adult_overlapping(data)
    codes = np.column_stack([np.unique(groups[name], return_inverse=True)[1] for name in groups])
    fair = {"k": 10, "rule": "proportional", "bounds": [0.05]}
    yield from _race(
        "Adult, sex and race, 10,000 rows", X[:10_000], codes[:10_000], fair, ["scikit_learn", "lp_rounding"]
    )
    pairs = np.concatenate([np.flatnonzero(codes[:, 0] == sex)[:1500] for sex in (0, 1)])
    paired = {"k": 10, "rule": "balance", "bounds": [1]}
    yield from _race("Adult, 1,500 of each sex", X[pairs], codes[pairs, :1], paired, ["scikit_learn", "fair_kmeans"])
    for number in (15, 37):
        distances, p = datasets.graph(data, number)
        yield from _race(f"pmed{number}", distances, None, {"k": p, "rule": "medoids", "bounds": []}, ["kmedoids"])
    iris = np.loadtxt(data / "balanced/iris.csv", delimiter=",")
    yield from _race("Iris, equal sizes", iris, None, {"k": 3, "rule": "sizes", "bounds": [50, 50]}, sizes)
    equal = {"k": 10, "rule": "sizes", "bounds": [4884, 4885]}
    yield from _race("Adult, equal sizes", datasets.scaled(adult, "minmax"), None, equal, sizes)


def _embeddings(n: int, blobs: int, spread: float) -> np.ndarray:
    """Synthetic float32 vectors of 128 features, in blobs of very uneven size."""
    rng = np.random.default_rng(0)
    X, means = rng.standard_normal((n, 128), np.float32), spread * rng.standard_normal((blobs, 128), np.float32)
    X += means[rng.choice(blobs, n, p=rng.dirichlet(np.full(blobs, 0.5)))]
    return X


@benchmark
def embeddings(data: Path) -> Lines:
    """Synthetic wide rows into many bounded lists, beside Faiss and one start of scikit-learn (about 4 minutes)."""
    for n, blobs, spread, k, bounds in ((100_000, 1000, 1.0, 512, [100, 400]), (500_000, 80, 0.5, 100, [2500, 10_000])):
        X, case = _embeddings(n, blobs, spread), {"k": k, "rule": "sizes", "bounds": bounds, "n_init": 1}
        title = f"{n:,} × 128, k={k}, sizes {bounds[0]:,} to {bounds[1]:,}"
        yield from _race(title, X, None, case, ["scikit_learn"])
        yield from _race(f"{title}, effort=0.1", X, None, case | {"effort": 0.1}, ["faiss"])


def _one_product(X: np.ndarray, k: int) -> float:
    """The seconds for the product of all rows with k centres, on all cores. No exact pass can take less."""
    centers, out = np.ascontiguousarray(X[:k].T), np.empty((4096, k), X.dtype)

    def product() -> None:
        for start in range(0, len(X), len(out)):
            rows = X[start : start + len(out)]
            np.matmul(rows, centers, out=out[: len(rows)])

    return timed(product, 3)[1]


def _beside_superkmeans(X: np.ndarray, k: int) -> Lines:
    groups, size, product = np.zeros((len(X), 1), int), len(X) // k, _one_product(X, k)
    yield None, f"{len(X):,} × {X.shape[1]}, k={k}: one matrix product over all rows and centres takes {product:.2f} s"
    for effort, full, goal in ((0.1, False, 5), (1.0, True, 1)):
        case = {"k": k, "rule": "sizes", "effort": effort, "full": full}
        peer = _run("superkmeans", X, groups, case)
        their_cost, sizes = _cost(X, peer.labels, False), np.bincount(peer.labels, minlength=k)
        yield (
            None,
            f"{peer.description}, {'25 steps on all rows' if full else 'hierarchical'}: {peer.seconds:.1f} s = "
            f"{peer.seconds / product:.1f} products, {peer.peak / 1e6:.0f} MB, sizes {sizes.min()} to {sizes.max()}",
        )
        for low, high in ((size // 2, 2 * size), (size, size + 1)):
            ours = _run("equiclust", X, groups, case | {"bounds": [low, high]})
            sizes, ratio = np.bincount(ours.labels, minlength=k), ours.seconds / peer.seconds
            cost = _cost(X, ours.labels, False) / their_cost
            yield (
                low <= sizes.min() and sizes.max() <= high and ratio <= goal and cost <= 1.006,
                f"sizes {low} to {high}, effort={effort:g}: {ours.seconds:.1f} s = {ratio:.2f} × the peer "
                f"(goal: {goal}) = {ours.seconds / product:.1f} products, {ours.peak / 1e6:.0f} MB, "
                f"cost {cost:.4f} of its (goal: 1.006)",
            )


@benchmark
def real_vectors(data: Path) -> Lines:
    """A public model's 250,037 token vectors into 1,024 bounded lists, beside SuperKMeans (about 5 minutes)."""
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/vectors.npy"
        in_fresh_process(contenders.save_token_vectors, _MINILM, path, python=_python_for("token_vectors"))
        X = np.load(path)
    yield from _beside_superkmeans(X, 1024)


@benchmark
def published(data: Path) -> Lines:
    """Fair k-means against the best published costs, for seeds 0 to 4."""
    for name, costs in _PUBLISHED.items():
        X, groups = datasets.two_groups(data, name)
        for (k, slack), best in zip(_SETTINGS, costs, strict=True):
            models = [
                eq.FairKMeans(k, constraints=datasets.balance(groups, k, slack), random_state=s) for s in range(5)
            ]
            seconds = [timed(lambda: model.fit(X, sensitive_features=groups))[1] for model in models]  # noqa: B023
            found = [model.inertia_ for model in models]
            # The published figures are rounded to whole numbers.
            line = f"{name} k={k} slack={slack}: {min(found):.1f} to {max(found):.1f}, published {best}"
            yield max(found) <= best + 0.5, f"{line}, {np.median(seconds):.2f} s"
