"""Each method in the comparison, as a function from a saved case to labels.

These run in the peers' own environments, so each imports its library itself and NumPy is all that they share.
"""

import json
import time
from importlib import metadata

import numpy as np


def equiclust(X: np.ndarray, groups: np.ndarray, k: int, case: dict) -> np.ndarray:
    import equiclust as eq

    if case["rule"] == "medoids":
        return eq.FairKMedoids(k, metric="precomputed", random_state=0).fit_predict(X)
    rule = {"sizes": eq.Size, "proportional": eq.Proportional, "balance": eq.Balance}[case["rule"]](*case["bounds"])
    model = eq.FairKMeans(k, constraints=rule, effort=case.get("effort", 1.0), random_state=0)
    return model.fit_predict(X, sensitive_features=groups)


def superkmeans(X: np.ndarray, groups: np.ndarray, k: int, case: dict) -> np.ndarray:
    """Unconstrained. Its default is hierarchical, and `case["full"]` asks for 25 steps on all rows instead."""
    from superkmeans import SuperKMeans

    options = {"hierarchical": False, "sampling_fraction": 1.0, "iters": 25} if case.get("full") else {}
    model = SuperKMeans(k, X.shape[1], **options)
    return model.assign(X, model.train(X))


def save_token_vectors(model: str, path: str) -> None:
    """Save a public model's own table of token vectors, each scaled to length 1. The model comes from Hugging Face."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download(model, "model.safetensors"), "np") as stored:
        X = stored.get_tensor(next(name for name in stored.keys() if "word_embeddings" in name))  # noqa: SIM118
    np.save(path, (X / np.linalg.norm(X, axis=1, keepdims=True)).astype(np.float32))


def k_means_constrained(X: np.ndarray, groups: np.ndarray, k: int, case: dict) -> np.ndarray:
    from k_means_constrained import KMeansConstrained

    return KMeansConstrained(k, *case["bounds"], random_state=0, n_jobs=-1).fit_predict(X)


def fair_kmeans(X: np.ndarray, groups: np.ndarray, k: int, case: dict) -> np.ndarray:
    from fair_kmeans import FairKMeans

    return FairKMeans(k, random_state=0).fit(X, color=groups[:, 0].astype(np.int32)).labels_


def kmedoids(X: np.ndarray, groups: np.ndarray, k: int, case: dict) -> np.ndarray:
    """The best of ten FasterPAM runs."""
    from kmedoids import fasterpam

    return min((fasterpam(X, k, random_state=seed) for seed in range(10)), key=lambda found: found.loss).labels


def lp_rounding(X: np.ndarray, groups: np.ndarray, k: int, case: dict) -> np.ndarray:
    """After Bera et al.: k-means centres, the assignment linear program, and each row to its largest part."""
    from scipy import sparse
    from scipy.optimize import linprog
    from sklearn.cluster import KMeans

    costs = KMeans(k, n_init=10, random_state=0).fit_transform(X) ** 2
    member = np.array([column == value for column in groups.T for value in np.unique(column)], float)
    share, keep = member.mean(axis=1, keepdims=True), 1 - case["bounds"][0]
    rules = sparse.kron(np.vstack([member - share / keep, share * keep - member]), sparse.eye(k))
    one_each = sparse.kron(sparse.eye(len(X)), np.ones((1, k)))
    parts = linprog(costs.ravel(), rules, np.zeros(rules.shape[0]), one_each, np.ones(len(X))).x
    return parts.reshape(-1, k).argmax(axis=1)


def run(name: str, package: str, path: str) -> tuple[list[int], float, str]:
    """Labels, seconds and the package's version. A first call on a few rows keeps imports out of the time."""
    with np.load(path) as saved:
        X, groups, case = saved["X"], saved["groups"], json.loads(str(saved["case"]))
    few = np.r_[: min(len(X) // 2, 60), -min(len(X) // 2, 60) : 0]
    warm_up = case | {"bounds": [1, len(few)] if case["rule"] == "sizes" else [0.9]}
    # Only the first column of groups is used, since so few rows may hold a single member of a rare group.
    globals()[name](X[few][:, few].copy() if case["rule"] == "medoids" else X[few], groups[few, :1], 2, warm_up)
    if name == "equiclust" and case["k"] >= 64 and case["rule"] == "sizes":
        # Many centres have kernels of their own.
        equiclust(X[:35_000], groups[:35_000], 64, case | {"bounds": [1, 1000], "effort": 0.1})
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 5:
        began = time.perf_counter()
        labels = globals()[name](X, groups, case["k"], case)
        seconds.append(time.perf_counter() - began)
    return np.asarray(labels).tolist(), min(seconds), metadata.version(package)
