"""equiclust beside other packages and published results."""

import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import contenders
import datasets
import numpy as np
import rechecks
from environments import PACKAGES, peer_python
from harness import Lines, at_best_threads, benchmark, chosen, duration, header, in_fresh_process, note, row, timed

import equiclust as eq

# The peers' time grows much faster than their rows, so each case takes only so many rows of Adult.
_ROWS_UNDER_SHARES, _ROWS_OF_EACH_SEX, _ROWS_UNDER_SIZES = 5000, 750, 5000
_MINILM = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
# The lowest cost of any method in Mantuano, Kammermann and Baumann (arXiv 2605.13759), at these (k, slack).
_SETTINGS = [(5, 0.01), (10, 0.01), (10, 0.1), (15, 0.01)]
_PUBLISHED = {"adult": [2434, 1607, 1557, 1296], "bank": [1389, 951, 930, 810], "creditcard": [3313, 2603, 2574, 2311]}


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


def _run(method: str, X: np.ndarray, groups: np.ndarray, case: dict) -> _Result:
    """A peer runs at its best setting of threads, and equiclust only as it comes."""
    package = PACKAGES.get(method, [method])[0]
    python = sys.executable if method == "equiclust" else peer_python(method)

    def once() -> tuple[tuple[np.ndarray, int, str], float]:
        (labels, seconds, version), peak = in_fresh_process(contenders.run, method, package, path, python=python)
        return (np.array(labels), peak, version), seconds

    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/case.npz", X=X, groups=groups, case=json.dumps(case))
        if method == "equiclust":
            (labels, peak, _), seconds = once()
            return _Result(seconds, labels, peak, "**equiclust**")
        (labels, peak, version), seconds, threads = at_best_threads(once)
    name = f"LP rounding by {package}" if method == "lp_rounding" else package
    return _Result(seconds, labels, peak, f"{name} {version}, {threads}")


def _race(title: str, X: np.ndarray, groups: np.ndarray | None, case: dict, peer: str) -> Lines:
    groups = np.zeros((len(X), 1), int) if groups is None else groups
    kinds = {"sizes": eq.Size, "proportional": eq.Proportional, "balance": eq.Balance, "medoids": list}
    rule = kinds[case["rule"]](*case["bounds"])
    for method, heading in (("equiclust", title), (peer, "")):
        seconds, labels, peak, description = _run(method, X, groups, case)
        broken, cost = len(eq.audit(labels, groups, rule).violations), _cost(X, labels, case["rule"] == "medoids")
        rechecks.require(method == peer or not broken)
        yield None, row(heading, description, duration(seconds), f"{peak / 1e6:,.0f} MB", f"{cost:,.1f}", broken)


@benchmark
def peers(data: Path, only: str) -> Lines:
    """Other packages for constrained clustering and medoids, on Adult at k = 10 and on an OR-Library graph.

    Cases: shares, balance, sizes, medoids.
    """
    X, groups = datasets.adult_overlapping(data)
    codes = np.column_stack([np.unique(groups[name], return_inverse=True)[1] for name in groups])
    paired = np.concatenate([np.flatnonzero(codes[:, 0] == sex)[:_ROWS_OF_EACH_SEX] for sex in (0, 1)])
    distances, p = datasets.graph(data, 15)
    races = {
        "shares": (
            f"{_ROWS_UNDER_SHARES:,} rows, sex and race within 5%",
            X[:_ROWS_UNDER_SHARES],
            codes[:_ROWS_UNDER_SHARES],
            {"k": 10, "rule": "proportional", "bounds": [0.05]},
            "lp_rounding",
        ),
        "balance": (
            f"{len(paired):,} rows, perfect balance by sex",
            X[paired],
            codes[paired, :1],
            {"k": 10, "rule": "balance", "bounds": [1]},
            "fair_kmeans",
        ),
        "sizes": (
            f"{_ROWS_UNDER_SIZES:,} rows, equal sizes",
            X[:_ROWS_UNDER_SIZES],
            None,
            {"k": 10, "rule": "sizes", "bounds": [_ROWS_UNDER_SIZES // 10] * 2},
            "k_means_constrained",
        ),
        "medoids": (
            f"pmed15, k = {p}, no rule",
            distances,
            None,
            {"k": p, "rule": "medoids", "bounds": []},
            "kmedoids",
        ),
    }
    names = chosen(races, only)
    yield header("Case", "Method", "Time", "Peak memory", "Cost", "Violations")
    for name in names:
        yield from _race(*races[name])
    yield note(
        "LP rounding is our own baseline after Bera et al.: k-means centres, then the assignment linear program, "
        "rounded. kmedoids is the best of ten FasterPAM runs."
    )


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
        their_cost, setting = _cost(X, peer.labels, False), "25 steps on all rows" if full else "its default"
        yield None, row(f"{peer.description}, {setting}", *cells(peer), "", "", "")
        ours = _run("equiclust", X, groups, case | {"bounds": [size // 2, 2 * size]})
        sizes, ratio = np.bincount(ours.labels, minlength=k), ours.seconds / peer.seconds
        rechecks.require(size // 2 <= sizes.min() and sizes.max() <= 2 * size)
        cost, title = _cost(X, ours.labels, False) / their_cost, f"{ours.description}, `effort={effort:g}`"
        yield ratio <= goal and cost <= 1.006, row(title, *cells(ours), f"{ratio:.2f}", goal, f"{cost:.4f}")
    yield note(
        f"One matrix product over all rows and centres takes {duration(product)}, which is the limit for one exact "
        "pass. Each of our rows is compared with the peer above it, which keeps no sizes. The goal for the cost ratio "
        f"is 1.006. The vectors are the token table of `{_MINILM}` from Hugging Face, scaled to length 1."
    )


@benchmark
def real_vectors(data: Path) -> Lines:
    """A public model's 250,037 token vectors of 384 features in 1,024 bounded lists, beside SuperKMeans."""
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/vectors.npy"
        in_fresh_process(contenders.save_token_vectors, _MINILM, path, python=peer_python("token_vectors"))
        X = np.load(path)
    yield from _beside_superkmeans(X, 1024)


@benchmark
def published(data: Path) -> Lines:
    """Fair k-means against the best published costs."""
    yield header("Data", "k", "Slack", "Published", "Worst of 5 seeds")
    for name, costs in _PUBLISHED.items():
        X, groups = datasets.two_groups(data, name)
        for (k, slack), best in zip(_SETTINGS, costs, strict=True):
            rule = datasets.balance(groups, k, slack)
            models = (eq.FairKMeans(k, constraints=rule, random_state=seed) for seed in range(5))
            found = [rechecks.means_cost(X, model.fit_predict(X, sensitive_features=groups)) for model in models]
            figures = f"{best:,}", f"{max(found):,.1f}"
            # The published figures are rounded to whole numbers.
            yield max(found) <= best + 0.5, row(name.title(), k, slack, *figures)
    yield note(
        "The published figure is the lowest cost of any method in Mantuano, Kammermann and Baumann (arXiv 2605.13759), "
        "each the best of up to 100 seeds within an hour. Features are min-max scaled. The slack is how far the "
        "balance asked for lies below what equal clusters are sure to reach."
    )
