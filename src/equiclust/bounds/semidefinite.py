"""The semidefinite relaxation of k-means (Peng and Wei), with the rules added, for up to a few thousand rows.

A clustering is the matrix Z with √(wᵢ wₗ) ÷ (their cluster's weight) for rows i and l of one cluster, and 0 elsewhere.
It is a projection of rank at most k, has no negative entry, and keeps the vector √w. ADMM looks for multipliers on the
signs and the rules; whatever they are, the eigenvalues of one matrix turn them into a proof.
"""

from collections.abc import Iterator

import numpy as np

from equiclust.bounds.relaxation import Relaxation

MOST_ROWS = 2000
_MOST_STEPS, _CHECK, _MOST_RULES = 3000, 20, 32


class _RowRules:
    """Each rule, as it binds the cluster of each row i: Σₗ terms[l] Z[i, l] − own[i] Z[i, i] ≤ 0."""

    def __init__(self, relaxation: Relaxation, root: np.ndarray) -> None:
        loosest = relaxation.bounds.max(axis=0)
        kept = np.flatnonzero(np.isfinite(loosest))[:_MOST_RULES]
        self._terms = relaxation.terms[kept].toarray()[:, relaxation.classes] * root
        self._own = np.outer(loosest[kept] / relaxation.total, 1 / root)
        # Rules × rules × rows: the inner products of the left-hand sides.
        crossed = self._own[:, None] * self._terms
        self._products = self._own[:, None] * self._own - crossed - crossed.transpose(1, 0, 2)
        self._products += (self._terms @ self._terms.T)[:, :, None]
        self.multipliers = np.zeros_like(self._own)

    def price(self, matrix: np.ndarray, scale: float) -> None:
        """Add `scale` × the left-hand sides, each times its multiplier."""
        if self.multipliers.any():
            matrix += (scale * self.multipliers.T) @ self._terms
            matrix[np.diag_indices_from(matrix)] -= scale * (self.multipliers * self._own).sum(axis=0)

    def fit(self, matrix: np.ndarray) -> None:
        """Move the multipliers towards those that project the matrix on the rules."""
        excess = self._terms @ matrix.T - self._own * matrix.diagonal()
        for rule, products in enumerate(self._products):
            lack = excess[rule] - (products * self.multipliers).sum(axis=0)
            change = np.divide(lack, products[rule], out=np.zeros_like(lack), where=products[rule] > 1e-9)
            self.multipliers[rule] = np.maximum(self.multipliers[rule] + change, 0)

    @property
    def size(self) -> float:
        """At least the norm of what `price` adds."""
        return float((self.multipliers * (1 + np.abs(self._own))).sum())


def _capped(values: np.ndarray, most: int) -> np.ndarray:
    """The nearest vector with entries in [0, 1] that sum to at most `most`."""
    knots = np.unique(np.r_[0.0, values[values > 0], values[values > 1] - 1])
    sums = np.clip(values[values > 0] - knots[:, None], 0, 1).sum(axis=1)
    return np.clip(values - np.interp(-most, -sums, knots), 0, 1)


def _leading(matrix: np.ndarray, root: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About the largest eigenvalues and their vectors at right angles to `root`, from those of the step before."""
    image = matrix @ guess
    image -= np.outer(root, root @ image)
    basis = np.linalg.qr(np.column_stack([root, guess, image, matrix @ image]))[0][:, 1:]
    values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
    return values[::-1], basis @ vectors[:, ::-1]


def _least(priced: np.ndarray, root: np.ndarray, k: int) -> float:
    """The least inner product with any projection of rank at most k that keeps `root`."""
    priced = (priced + priced.T) / 2
    image = priced @ root
    along = float(root @ image)
    image -= along / 2 * root
    priced -= np.outer(image, root) + np.outer(root, image)
    return along + float(np.minimum(np.linalg.eigvalsh(priced)[: k - 1], 0).sum())


def semidefinite_bounds(relaxation: Relaxation, squared: np.ndarray, cost: float) -> Iterator[float]:
    """Proven bounds, from the squared distances between rows, until they stop rising or time runs out."""
    n, k, root = len(relaxation), relaxation.n_clusters, np.sqrt(relaxation.weights / relaxation.total)
    objective, rules = squared * np.outer(root, root) * (relaxation.total / 2 / cost), _RowRules(relaxation, root)
    # `inside` has the right signs and meets the rules; `scaled` is the dual of its being equal to the projection.
    inside, scaled, signs, penalty = np.outer(root, root), np.zeros((n, n)), np.zeros((n, n)), 1.0 / k
    vectors, rank = np.random.default_rng(0).normal(size=(n, 2 * k + 8)), 2 * k
    best, earlier = 0.0, [-np.inf] * 5
    for step in range(1, _MOST_STEPS + 1):
        if relaxation.run.expired():
            return
        work = objective / -penalty
        work += inside
        work -= scaled
        values, vectors = _leading(work + work.T, root, vectors[:, : rank + 8])
        values = _capped(values / 2, k - 1)
        rank = int(np.count_nonzero(values))
        factor = np.column_stack([root, vectors[:, :rank] * np.sqrt(values[:rank])])
        projection, before = factor @ factor.T, inside
        # The step is over-relaxed. One sweep of Dykstra's method is near enough to the projection on both cones.
        scaled += np.multiply(projection, 1.6, out=work)
        scaled -= np.multiply(before, 0.6, out=work)
        rules.fit(np.add(scaled, signs, out=work))
        inside = scaled.copy()
        rules.price(inside, -1.0)
        np.maximum(np.negative(inside, out=signs), 0, out=signs)
        inside += signs
        scaled -= inside
        if step % _CHECK:
            continue
        priced = objective - penalty * signs
        rules.price(priced, penalty)
        size = np.linalg.norm(objective) + penalty * (np.linalg.norm(signs) + rules.size)
        if (proven := _least(priced, root, k) - float(relaxation.rounding * n * k * size)) > best:
            best = proven
            yield best * cost
        earlier.append(best if best > 0 else -np.inf)
        if best < earlier[-6] + 2e-4:
            return
        primal = np.linalg.norm(projection - inside) / np.linalg.norm(inside)
        dual = np.linalg.norm(inside - before) / (np.linalg.norm(scaled) or 1.0)
        ratio = 2.0 if primal > 3 * dual else 0.5 if dual > 3 * primal else 1.0
        penalty *= ratio
        for multipliers in (scaled, signs, rules.multipliers):
            multipliers /= ratio
