"""The semidefinite relaxation of k-means (Peng and Wei), with the rules added, for a few hundred rows.

A clustering is the matrix Z with √(wᵢ wₗ) ÷ (their cluster's weight) for rows i and l of one cluster, and 0 elsewhere.
It is a projection of rank at most k, has no negative entry, and keeps the vector √w. ADMM looks for multipliers on the
signs and the rules; whatever they are, one eigendecomposition turns them into a proof.
"""

from collections.abc import Iterator

import numpy as np

from equiclust.search.proofs.relaxation import Relaxation

MOST_ROWS = 600
_MOST_STEPS, _CHECK, _MOST_RULES = 3000, 20, 24


def _capped(values: np.ndarray, most: int) -> np.ndarray:
    """The nearest vector with entries in [0, 1] that sum to at most `most`."""
    knots = np.unique(np.r_[0.0, values[values > 0], values[values > 1] - 1])
    sums = np.clip(values[values > 0] - knots[:, None], 0, 1).sum(axis=1)
    return np.clip(values - np.interp(-most, -sums, knots), 0, 1)


def _rules_by_row(relaxation: Relaxation, root: np.ndarray) -> list[np.ndarray]:
    """Matrices G with unit rows, such that Σₗ G[i, l] Z[i, l] ≤ 0 for every row i."""
    loosest, found = relaxation.bounds.max(axis=0), []
    for rule in np.flatnonzero(np.isfinite(loosest))[:_MOST_RULES]:
        terms = relaxation.terms[[rule]].toarray()[0, relaxation.classes]
        rows = terms * root - np.diag(loosest[rule] / relaxation.total / root)
        found.append(rows / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)[:, None])
    return found


def semidefinite_bounds(relaxation: Relaxation, squared: np.ndarray, cost: float) -> Iterator[float]:
    """Proven bounds, from the squared distances between rows, until they stop rising or time runs out."""
    n, k, root = len(relaxation), relaxation.n_clusters, np.sqrt(relaxation.weights / relaxation.total)
    objective = squared * np.outer(root, root) * (relaxation.total / 2 / cost)
    basis = np.linalg.qr(root[:, None], mode="complete")[0][:, 1:]
    rules = _rules_by_row(relaxation, root)
    multipliers, signs = np.zeros((len(rules), n)), np.zeros((n, n))
    # `inside` has the right signs and meets the rules; `scaled` is the dual of its being equal to the projection.
    inside, scaled, penalty = np.outer(root, root), np.zeros((n, n)), 1.0 / k
    best, earlier = 0.0, [-np.inf] * 5

    def across(matrix: np.ndarray) -> np.ndarray:
        return basis.T @ (matrix + matrix.T) @ basis / 2

    for step in range(1, _MOST_STEPS + 1):
        if relaxation.run.expired():
            return
        values, vectors = np.linalg.eigh(across(inside - scaled - objective / penalty))
        values = _capped(values, k - 1)
        factor = basis @ (vectors[:, values > 0] * np.sqrt(values[values > 0]))
        projection = factor @ factor.T + np.outer(root, root)
        target, before = 1.6 * projection - 0.6 * inside + scaled, inside
        # One sweep of Dykstra's method, from the last multipliers, is near enough to the projection on both cones.
        inside = target + signs - sum(own[:, None] * rows for own, rows in zip(multipliers, rules, strict=True))
        for own, rows in zip(multipliers, rules, strict=True):
            change = np.maximum(np.einsum("il,il->i", rows, inside), -own)
            own += change
            inside -= change[:, None] * rows
        inside -= signs
        signs = np.maximum(-inside, 0)
        inside += signs
        scaled = target - inside
        if step % _CHECK:
            continue
        paid = sum(np.maximum(own, 0)[:, None] * rows for own, rows in zip(multipliers, rules, strict=True))
        priced = objective + penalty * (paid - signs)
        lowest = np.minimum(np.linalg.eigvalsh(across(priced))[: k - 1], 0)
        size = np.linalg.norm(objective) + penalty * (np.linalg.norm(signs) + np.abs(multipliers).sum())
        proven = float(root @ priced @ root + lowest.sum() - relaxation.rounding * n * k * size)
        if proven > best:
            best = proven
            yield best * cost
        earlier.append(best if best > 0 else -np.inf)
        if best < earlier[-6] + 2e-4:
            return
        primal = np.linalg.norm(projection - inside) / np.linalg.norm(inside)
        dual = np.linalg.norm(inside - before) / (np.linalg.norm(scaled) or 1.0)
        ratio = 2.0 if primal > 3 * dual else 0.5 if dual > 3 * primal else 1.0
        penalty, scaled, signs, multipliers = penalty * ratio, scaled / ratio, signs / ratio, multipliers / ratio
