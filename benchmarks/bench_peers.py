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
from environments import PACKAGES, peer_python
from harness import Lines, benchmark, chosen, duration, header, in_fresh_process, note, row, timed

import equiclust as eq

_RACE = header("Case", "Method", "Time", "Time ÷ ours", "Peak memory", "Cost", "Violations")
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
    return sys.executable if method == "equiclust" else peer_python(method)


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
    package, results = PACKAGES.get(method, [method])[0], []
    for threads, variables in _THREADS.items():
        with mock.patch.dict(os.environ, variables):
            (labels, seconds, version), peak = in_fresh_process(
                contenders.run, method, package, path, python=_python_for(method)
            )
        name = f"LP rounding by {package}" if method == "lp_rounding" else package
        description = "**equiclust**" if method == "equiclust" else f"{name} {version}, {threads}"
        results.append(_Result(seconds, np.array(labels), peak, description))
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
        cost = _cost(X, labels, case["rule"] == "medoids")
        figures = duration(seconds), f"{seconds / ours:,.2f}", f"{peak / 1e6:,.0f} MB", f"{cost:,.1f}", broken
        is_ours = method == "equiclust"
        yield not broken if is_ours else None, row(title if is_ours else "", description, *figures)


@benchmark
def peers(data: Path, only: str) -> Lines:
    """Time, peak memory, cost and violations beside other packages for constrained clustering and medoids.

    Cases: shares, balance, pmed15, pmed37, iris, adult_sizes. The peers take minutes on balance and adult_sizes.
    """
    X, groups = datasets.adult_overlapping(data)
    codes = np.column_stack([np.unique(groups[name], return_inverse=True)[1] for name in groups])
    pairs = np.concatenate([np.flatnonzero(codes[:, 0] == sex)[:1500] for sex in (0, 1)])
    fair, paired = {"k": 10, "rule": "proportional", "bounds": [0.05]}, {"k": 10, "rule": "balance", "bounds": [1]}
    races = {
        "shares": (
            "Adult, 10,000 rows, sex and race within 5%",
            X[:10_000],
            codes[:10_000],
            fair,
            ["scikit_learn", "lp_rounding"],
        ),
        "balance": (
            "Adult, 1,500 of each sex, perfect balance",
            X[pairs],
            codes[pairs, :1],
            paired,
            ["scikit_learn", "fair_kmeans"],
        ),
    }
    for number in (15, 37):
        distances, p = datasets.graph(data, number)
        medoids = {"k": p, "rule": "medoids", "bounds": []}
        races[f"pmed{number}"] = f"pmed{number}, no rule", distances, None, medoids, ["kmedoids"]
    for name, title, rows, k in (
        ("iris", "Iris", np.loadtxt(data / "balanced/iris.csv", delimiter=","), 3),
        ("adult_sizes", "Adult", datasets.scaled(datasets.adult(data), "minmax"), 10),
    ):
        equal = {"k": k, "rule": "sizes", "bounds": [len(rows) // k, -(-len(rows) // k)]}
        races[name] = f"{title}, equal sizes", rows, None, equal, ["scikit_learn", "k_means_constrained"]
    names = chosen(races, only)
    yield _RACE
    for name in names:
        yield from _race(*races[name])
    yield note(
        "Adult is divided into 10 clusters. scikit-learn is `KMeans(n_init=10)`, which keeps no rule. A violation is "
        "one bound that one cluster breaks. LP rounding is our own baseline after Bera et al.: k-means centres, then "
        "the assignment linear program, rounded."
    )


def _embeddings(n: int, blobs: int, spread: float) -> np.ndarray:
    """Synthetic float32 vectors of 128 features, in blobs of very uneven size."""
    rng = np.random.default_rng(0)
    X, means = rng.standard_normal((n, 128), np.float32), spread * rng.standard_normal((blobs, 128), np.float32)
    X += means[rng.choice(blobs, n, p=rng.dirichlet(np.full(blobs, 0.5)))]
    return X


@benchmark
def embeddings(data: Path, only: str) -> Lines:
    """Synthetic wide rows into many bounded lists, beside Faiss and one start of scikit-learn.

    Cases: 100000, 500000.
    """
    cases = {"100000": (1000, 1.0, 512, [100, 400]), "500000": (80, 0.5, 100, [2500, 10_000])}
    yield _RACE
    for n in map(int, chosen(cases, only)):
        blobs, spread, k, bounds = cases[str(n)]
        X, case = _embeddings(n, blobs, spread), {"k": k, "rule": "sizes", "bounds": bounds, "n_init": 1}
        title = f"{n:,} × 128, k={k}, sizes {bounds[0]:,} to {bounds[1]:,}"
        yield from _race(title, X, None, case, ["scikit_learn"])
        yield from _race(f"{title}, effort=0.1", X, None, case | {"effort": 0.1}, ["faiss"])
    yield note("The rows are float32 vectors in blobs of very uneven size. Neither peer keeps the sizes.")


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

    def cells(result: _Result) -> tuple[str, ...]:
        sizes = np.bincount(result.labels, minlength=k)
        times = duration(result.seconds), f"{result.seconds / product:.1f}"
        return f"{sizes.min():,} to {sizes.max():,}", *times, f"{result.peak / 1e6:,.0f} MB"

    yield header("Method", "Sizes", "Time", "In products", "Peak memory", "Time ÷ peer's", "Goal", "Cost ÷ peer's")
    for effort, full, goal in ((0.1, False, 5), (1.0, True, 1)):
        case = {"k": k, "rule": "sizes", "effort": effort, "full": full}
        peer = _run("superkmeans", X, groups, case)
        their_cost, setting = _cost(X, peer.labels, False), "25 steps on all rows" if full else "hierarchical"
        yield None, row(f"{peer.description}, {setting}", *cells(peer), "", "", "")
        for low, high in ((size // 2, 2 * size), (size, size + 1)):
            ours = _run("equiclust", X, groups, case | {"bounds": [low, high]})
            sizes, ratio = np.bincount(ours.labels, minlength=k), ours.seconds / peer.seconds
            rechecks.require(low <= sizes.min() and sizes.max() <= high)
            cost, title = _cost(X, ours.labels, False) / their_cost, f"{ours.description}, `effort={effort:g}`"
            yield ratio <= goal and cost <= 1.006, row(title, *cells(ours), f"{ratio:.2f}", goal, f"{cost:.4f}")
    yield note(
        f"There are {len(X):,} rows of {X.shape[1]} features, and k = {k:,}. One matrix product over all rows and "
        f"centres takes {duration(product)}, which is the least that one exact pass can take. Each of our rows is "
        "compared with the peer above it, which keeps no sizes. The goal for the cost ratio is 1.006."
    )


@benchmark
def real_vectors(data: Path) -> Lines:
    """A public model's 250,037 token vectors into 1,024 bounded lists, beside SuperKMeans."""
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/vectors.npy"
        in_fresh_process(contenders.save_token_vectors, _MINILM, path, python=_python_for("token_vectors"))
        X = np.load(path)
    yield from _beside_superkmeans(X, 1024)
    yield note(f"The vectors are the token table of `{_MINILM}`, downloaded from Hugging Face and scaled to length 1.")


@benchmark
def published(data: Path) -> Lines:
    """Fair k-means against the best published costs, for seeds 0 to 4."""
    yield header("Data", "k", "Slack", "Published", "Best seed", "Worst seed")
    for name, costs in _PUBLISHED.items():
        X, groups = datasets.two_groups(data, name)
        for (k, slack), best in zip(_SETTINGS, costs, strict=True):
            rule = datasets.balance(groups, k, slack)
            models = (eq.FairKMeans(k, constraints=rule, random_state=seed) for seed in range(5))
            found = [rechecks.means_cost(X, model.fit_predict(X, sensitive_features=groups)) for model in models]
            figures = f"{best:,}", f"{min(found):,.1f}", f"{max(found):,.1f}"
            # The published figures are rounded to whole numbers.
            yield max(found) <= best + 0.5, row(name.title(), k, slack, *figures)
    yield note(
        "The published figure is the lowest cost of any method in Mantuano, Kammermann and Baumann (arXiv 2605.13759), "
        "each the best of up to 100 seeds within an hour. Features are min-max scaled. The slack is how far the "
        "balance asked for lies below what equal clusters are sure to reach."
    )
