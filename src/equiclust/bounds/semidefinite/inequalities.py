"""Linear inequalities ⟨G, Z⟩ ≤ 0 that the matrix Z of every valid clustering meets: the rules, and cutting planes.

Each set holds its multipliers. `price` adds Σ multiplier × G to a matrix, and `fit` takes a step of Hildreth's method,
which finds the multipliers that project a matrix on the inequalities.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import kernel
from equiclust.bounds.parameters import Separation


class RowRules:
    """Each rule, as it binds the cluster of each row i: Σₗ terms[l] Z[i, l] − own[i] Z[i, i] ≤ 0.

    Args:
        rates: rules × rows, what a unit of each row's weight adds to a rule's left-hand side.
        bounds: each rule's bound.
        n_bound: the rules bind the clusters of the first so many rows.
    """

    def __init__(self, rates: np.ndarray, bounds: np.ndarray, weights: np.ndarray, n_bound: int) -> None:
        root = np.sqrt(weights / weights.sum())
        self._terms = rates * root
        self._own = np.outer(bounds / weights.sum(), 1 / root)
        # Rules × rules × rows: the inner products of the left-hand sides.
        crossed = self._own[:, None] * self._terms
        self._products = self._own[:, None] * self._own - crossed - crossed.transpose(1, 0, 2)
        self._products += (self._terms @ self._terms.T)[:, :, None]
        self._products[:, :, n_bound:] = 0
        self.multipliers = np.zeros_like(self._own)

    def price(self, matrix: np.ndarray, scale: float) -> None:
        """Add `scale` × the left-hand sides, each times its multiplier."""
        if self.multipliers.any():
            matrix += (scale * self.multipliers.T).astype(matrix.dtype) @ self._terms.astype(matrix.dtype)
            matrix[np.diag_indices_from(matrix)] -= scale * (self.multipliers * self._own).sum(axis=0)

    def fit(self, matrix: np.ndarray) -> None:
        """Improve the multipliers for a matrix that they have not been taken off, and then take them off it."""
        excess = self._terms.astype(matrix.dtype) @ matrix.T - self._own * matrix.diagonal()
        for rule, products in enumerate(self._products):
            lack = excess[rule] - (products * self.multipliers).sum(axis=0)
            change = np.divide(lack, products[rule], out=np.zeros_like(lack), where=products[rule] > 1e-9)
            self.multipliers[rule] = np.maximum(self.multipliers[rule] + change, 0)
        self.price(matrix, -1.0)

    @property
    def size(self) -> float:
        """At least the norm of what `price` adds."""
        return float((self.multipliers * (1 + np.abs(self._own))).sum())


class _Cuts(NamedTuple):
    """Inequalities on the entries (i, j), (i, h), (j, h) and (i, i) of a symmetric matrix, each of unit norm.

    Attributes:
        corners: cuts × 3, the rows i, j and h. A pair inequality has h = j.
        coefficients: cuts × 4. That of an entry off the diagonal holds for its mirror image too.
    """

    corners: np.ndarray
    coefficients: np.ndarray
    multipliers: np.ndarray


@kernel
def _sweep(matrix: np.ndarray, cuts: _Cuts, scale: float, refit: bool) -> None:
    """Add `scale` × each cut times its multiplier; or with `refit`, improve the multiplier and add only the change."""
    for cut in range(len(cuts.multipliers)):
        i, j, h = cuts.corners[cut, 0], cuts.corners[cut, 1], cuts.corners[cut, 2]
        on_ij, on_ih = cuts.coefficients[cut, 0], cuts.coefficients[cut, 1]
        on_jh, on_ii = cuts.coefficients[cut, 2], cuts.coefficients[cut, 3]
        amount = cuts.multipliers[cut]
        if refit:
            excess = on_ij * (matrix[i, j] + matrix[j, i]) + on_ih * (matrix[i, h] + matrix[h, i])
            excess += on_jh * (matrix[j, h] + matrix[h, j]) + on_ii * matrix[i, i]
            amount = max(excess, -amount)
            cuts.multipliers[cut] += amount
        if amount != 0:
            amount *= scale
            matrix[i, j] += amount * on_ij
            matrix[j, i] += amount * on_ij
            matrix[i, h] += amount * on_ih
            matrix[h, i] += amount * on_ih
            matrix[j, h] += amount * on_jh
            matrix[h, j] += amount * on_jh
            matrix[i, i] += amount * on_ii


@kernel
def _most_violated(shared: np.ndarray, near: np.ndarray, violations: np.ndarray, thirds: np.ndarray) -> None:
    """For each row i and each j of `near[i]`, the worst cut with a third row h from there, or with none (h = j)."""
    for i in range(len(near)):
        for place in range(near.shape[1]):
            j = near[i, place]
            third, gain = j, 0.0
            if j != i and shared[i, j] > 0:
                for h in near[i]:
                    if shared[i, h] - shared[j, h] > gain and h != i and h != j:
                        third, gain = h, shared[i, h] - shared[j, h]
            violations[i, place], thirds[i, place] = shared[i, j] - shared[i, i] + gain, third


class CuttingPlanes:
    """Pair and triangle inequalities, of which only the violated and the binding ones are held.

    Let Y[i, j] = Z[i, j] ÷ (root[i] root[j]), which is the same for any two rows of one cluster and 0 for others. Then
    Y[i, j] ≤ Y[i, i]. And if i is with both j and h, they are together too: Y[i, j] + Y[i, h] ≤ Y[i, i] + Y[j, h].
    """

    def __init__(self, root: np.ndarray, parameters: Separation) -> None:
        self._root, self._parameters, self._rng = root, parameters, np.random.default_rng(0)
        self._cuts = _Cuts(np.zeros((0, 3), np.int64), np.zeros((0, 4)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.multipliers)

    @property
    def multipliers(self) -> np.ndarray:
        return self._cuts.multipliers

    def price(self, matrix: np.ndarray, scale: float) -> None:
        if len(self):
            _sweep(matrix, self._cuts, scale, False)

    def fit(self, matrix: np.ndarray) -> None:
        """Improve the multipliers for a matrix that they have been taken off, and keep it so."""
        if len(self):
            for _ in range(self._parameters.sweeps):
                _sweep(matrix, self._cuts, -1.0, True)

    @property
    def size(self) -> float:
        """At least the norm of what `price` adds."""
        return float(self.multipliers.sum())

    def renew(self, matrix: np.ndarray) -> int:
        """Drop the cuts that have no multiplier, add some that this symmetric matrix violates, and count those."""
        kept = _Cuts(*(each[self.multipliers > 0] for each in self._cuts))
        n, found = len(matrix), self._violated(matrix)
        keys = np.ravel_multi_index(tuple(np.vstack([kept.corners, found]).T), (n, n, n))
        firsts = np.sort(np.unique(keys, return_index=True)[1])
        new = found[firsts[len(kept.corners) : self._parameters.most_per_row * n] - len(kept.corners)]
        added = new, self._coefficients(new), np.zeros(len(new))
        joined = [np.concatenate(both) for both in zip(kept, added, strict=True)]
        # Cuts of one row work on the same entries, which then stay in the cache.
        order = np.argsort(joined[0][:, 0], kind="stable")
        self._cuts = _Cuts(*(each[order] for each in joined))
        return len(new)

    def _violated(self, matrix: np.ndarray) -> np.ndarray:
        """The corners of each row's most violated cuts, worst first."""
        shared = matrix / np.outer(self._root, self._root)
        priority = np.maximum(shared, 0) * self._rng.random(shared.shape)
        count = min(self._parameters.neighbors, len(shared))
        near = np.sort(np.argpartition(-priority, count - 1, axis=1)[:, :count], axis=1)
        violations, thirds = np.empty(near.shape), np.empty_like(near)
        _most_violated(shared, near, violations, thirds)
        violations /= np.maximum(shared.diagonal(), 1)[:, None]
        places = np.argsort(-violations, axis=1, kind="stable")[:, : self._parameters.new_per_row]
        rows, places = np.repeat(np.arange(len(near)), places.shape[1]), places.ravel()
        ends = np.sort(np.column_stack([near[rows, places], thirds[rows, places]]))
        worst = violations[rows, places]
        order = np.argsort(-worst, kind="stable")[: np.count_nonzero(worst > self._parameters.least_violation)]
        return np.column_stack([rows, ends])[order]

    def _coefficients(self, corners: np.ndarray) -> np.ndarray:
        (i, j, h), triangle = 1 / self._root[corners.T], corners[:, 1] != corners[:, 2]
        found = np.column_stack([i * j / 2, triangle * i * h / 2, triangle * j * h / -2, -i * i])
        return found / np.sqrt(np.square(found) @ [2, 2, 2, 1])[:, None]
