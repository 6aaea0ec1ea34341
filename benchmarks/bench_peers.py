"""equiclust beside other packages and published results."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import contenders
import datasets
import numpy as np
from harness import Lines, benchmark, in_fresh_process, timed

import equiclust as eq

_ENVIRONMENTS = Path(__file__).resolve().parent.parent / "build" / "peers"
# What each method's environment installs, its own package first. They cannot share one: fair-kmeans needs NumPy 1, and
# the HiGHS inside OR-Tools clashes with highspy's.
_PACKAGES = {
    "scikit_learn": ["scikit-learn"],
    "lp_rounding": ["scipy", "scikit-learn"],
    "k_means_constrained": ["k-means-constrained"],
    "fair_kmeans": ["fair-kmeans"],
    "kmedoids": ["kmedoids", "numpy"],
}
# The lowest cost of any method in Mantuano, Kammermann and Baumann (arXiv 2605.13759), at these (k, slack).
_SETTINGS = [(5, 0.01), (10, 0.01), (10, 0.1), (15, 0.01)]
_PUBLISHED = {"adult": [2434, 1607, 1557, 1296], "bank": [1389, 951, 930, 810], "creditcard": [3313, 2603, 2574, 2311]}


def _python_for(method: str) -> str:
    if method == "equiclust":
        return sys.executable
    folder = _ENVIRONMENTS / method
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", *_PACKAGES[method]], check=True)
        (folder / "ready").touch()
    return str(folder / "bin/python")


def _cost(X: np.ndarray, labels: np.ndarray, medoids: bool) -> float:
    """From the labels alone, so that no method is taken at its word."""
    clusters = [np.flatnonzero(labels == cluster) for cluster in np.unique(labels)]
    return sum(X[rows].sum(axis=0).min() if medoids else X[rows].var(axis=0).sum() * len(rows) for rows in clusters)


def _race(title: str, X: np.ndarray, groups: np.ndarray | None, case: dict, peers: list[str]) -> Lines:
    groups = np.zeros((len(X), 1), int) if groups is None else groups
    kinds = {"sizes": eq.Size, "proportional": eq.Proportional, "balance": eq.Balance, "medoids": list}
    rule, ours = kinds[case["rule"]](*case["bounds"]), None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/case.npz", X=X, groups=groups, case=json.dumps(case))
        for method in ["equiclust", *peers]:
            package = _PACKAGES.get(method, [method])[0]
            (labels, seconds, version), peak = in_fresh_process(
                contenders.run, method, package, path, python=_python_for(method)
            )
            ours = ours or seconds
            broken = len(eq.audit(labels, groups, rule).violations)
            yield (
                not broken if method == "equiclust" else None,
                f"{title}: {method} ({package} {version}) {seconds:.3f} s = {seconds / ours:.2f} of ours, "
                f"{peak / 1e6:.0f} MB, cost {_cost(X, np.array(labels), case['rule'] == 'medoids'):.1f}, "
                f"{broken} violations",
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
