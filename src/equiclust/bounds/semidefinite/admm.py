"""The semidefinite relaxation of k-means (Peng and Wei), for up to a few thousand rows.

A clustering is the matrix Z with √(wᵢ wₗ) ÷ (their cluster's weight) for rows i and l of one cluster, and 0 elsewhere.
It is a projection of rank at most k, has no negative entry, and keeps the unit vector `root` along √w. ADMM looks for
multipliers on the signs and the rules. Whatever they are, the eigenvalues of one matrix turn them into a proof, so
the search may be rough: only that last step needs float64.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.bounds.clock import require_time
from equiclust.bounds.lagrangian.relaxation import Relaxation, summing_error
from equiclust.data.rows import Points

# The largest matrix: it takes 200 MB a thread, and its eigenvalues a second, which nothing can interrupt.
MOST_ROWS = 2048
# With more clusters the rank is so high that a single step takes as long.
MOST_CLUSTERS = 100
# Rows whose distances are computed between two looks at the clock.
_AT_ONCE = 256


@dataclass(frozen=True)
class AdmmTuning:
    """How the multipliers are sought. None of this bears on the proof.

    Attributes:
        over_relaxation: the usual value for ADMM.
        spare_vectors: eigenvectors that are followed beyond those in use, so that the rank can grow.
        check_every: steps between two estimates of the bound, each of which may also rebalance the penalty.
        imbalance: the ratio of the residuals at which the penalty is doubled or halved.
        single_precision_range: float32 is used while the objective's norm is at most this many times the cost.
        most_rules: each rule takes a pass over the matrix.
    """

    over_relaxation: float = 1.6
    spare_vectors: int = 8
    check_every: int = 20
    most_steps: int = 3000
    imbalance: float = 3.0
    single_precision_range: float = 1000.0
    most_rules: int = 32


TUNING = AdmmTuning()


class RowRules:
    """Each rule, as it binds the cluster of each row i: Σₗ terms[l] Z[i, l] − own[i] Z[i, i] ≤ 0."""

    def __init__(self, relaxation: Relaxation) -> None:
        root, loosest = np.sqrt(relaxation.weights / relaxation.total), relaxation.bounds.max(axis=0)
        kept = np.flatnonzero(np.isfinite(loosest))[: TUNING.most_rules]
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
            matrix += (scale * self.multipliers.T).astype(matrix.dtype) @ self._terms.astype(matrix.dtype)
            matrix[np.diag_indices_from(matrix)] -= scale * (self.multipliers * self._own).sum(axis=0)

    def fit(self, matrix: np.ndarray) -> None:
        """Move the multipliers towards those that project the matrix on the rules."""
        excess = self._terms.astype(matrix.dtype) @ matrix.T - self._own * matrix.diagonal()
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


def _deflated(matrix: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, float]:
    """A symmetric matrix's part at right angles to `root`, and its value along it."""
    image = matrix @ root
    along = float(root @ image)
    image -= along / 2 * root
    return matrix - np.column_stack([image, root]) @ np.vstack([root, image]), along


def _orthonormal(vectors: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A basis for what the vectors add to some orthonormal ones. Directions that rounding would blur are dropped."""
    for least in (1e-10, 1e-4):
        vectors = vectors / (np.linalg.norm(vectors, axis=0) + 1e-30)
        vectors -= known @ (known.T @ vectors)
        vectors = vectors[:, np.square(vectors).sum(axis=0) > least]
    squares, axes = np.linalg.eigh(vectors.T @ vectors)
    return vectors @ (axes[:, squares > 1e-4] / np.sqrt(squares[squares > 1e-4]))


class SemidefiniteProgram:
    """A lower bound on `constant` + ⟨objective, Z⟩ over all clusterings Z.

    Args:
        cost: about what a good clustering costs, which sets the scale.
        rules: where there are none, only signs bind Z. Entries whose `root` is 0 may have any sign.
    """

    def __init__(
        self,
        objective: np.ndarray,
        root: np.ndarray,
        k: int,
        cost: float,
        constant: float = 0.0,
        rules: RowRules | None = None,
    ) -> None:
        self._objective, self._root, self._k, self._rules = objective / cost, root, k, rules
        self._cost, self._constant = cost, constant
        self._n_signed = int(np.count_nonzero(root))
        assert root[: self._n_signed].all()
        deflated, self._along = _deflated(self._objective, root)
        dtype: Any = np.float32 if np.linalg.norm(deflated) <= TUNING.single_precision_range else np.float64
        self._penalty = 1 / k
        self._axis: np.ndarray = root.astype(dtype)[:, None]
        self._pull: np.ndarray = (deflated / -self._penalty).astype(dtype)
        # `_inside` has the right signs and meets the rules. `_iterate` is that plus the scaled dual of its being equal
        # to a matrix with the right eigenvalues.
        self._inside: np.ndarray = self._axis * self._axis.T
        self._iterate, self._work = self._inside.copy(), np.empty_like(self._inside)
        self._signs = None if rules is None else np.zeros_like(self._inside)
        self._rng = np.random.default_rng(0)
        drawn = self._rng.normal(size=(len(root), 2 * k + TUNING.spare_vectors)).astype(dtype)
        self._vectors = _orthonormal(drawn, self._axis)
        self._factor = self._axis

    @classmethod
    def of_rows(
        cls,
        points: Points,
        weights: np.ndarray,
        power: int,
        k: int,
        cost: float,
        run: Run,
        rules: RowRules | None = None,
    ) -> "SemidefiniteProgram":
        """For half the mean cost between two rows of a cluster: its k-means cost, and at most its k-median cost."""
        points = points.astype(np.float64)
        if not sparse.issparse(points):
            points -= np.median(points[:: len(points) // _AT_ONCE + 1], axis=0)
        products = np.empty((len(weights), len(weights)))
        for start in range(0, len(weights), _AT_ONCE):
            require_time(run)
            some = points[start : start + _AT_ONCE] @ points.T
            products[start : start + _AT_ONCE] = some.toarray() if sparse.issparse(some) else some
        # Distances may be understated, so each gives up what rounding can add to it.
        norms = products.diagonal() * (1 - 4 * np.finfo(float).eps * (points.shape[1] + 4))
        costs = np.maximum(norms + norms[:, None] - 2 * products, 0) ** (power / 2)
        root = np.sqrt(weights / weights.sum())
        return cls(costs * np.outer(root, root * (weights.sum() / 2)), root, k, cost, rules=rules)

    def _project_eigenvalues(self, matrix: np.ndarray) -> np.ndarray:
        """F for which F Fᵀ is about the nearest matrix with the right eigenvalues, by one Rayleigh–Ritz step."""
        image = matrix @ self._vectors
        further = _orthonormal(image, np.hstack([self._axis, self._vectors]))
        basis = np.hstack([self._vectors, further])
        values, turns = np.linalg.eigh(basis.T @ np.hstack([image, matrix @ further]))
        values = _capped(values[::-1].astype(np.float64), self._k - 1)
        rank = int(np.count_nonzero(values))
        vectors = basis @ turns[:, ::-1][:, : rank + TUNING.spare_vectors]
        # One Newton–Schulz step keeps rounding from building up in the vectors.
        vectors -= self._axis @ (self._axis.T @ vectors)
        self._vectors = 1.5 * vectors - vectors @ (0.5 * vectors.T @ vectors)
        return np.hstack([self._axis, self._vectors[:, :rank] * np.sqrt(values[:rank]).astype(matrix.dtype)])

    def _project_signs(self) -> None:
        """With rules, one sweep of Dykstra's method is near enough to the projection on both cones."""
        inside, n = self._inside, self._n_signed
        if self._rules is None or self._signs is None:
            np.maximum(self._iterate, 0, out=inside)
            inside[n:], inside[:, n:] = self._iterate[n:], self._iterate[:, n:]
            return
        self._rules.fit(np.add(self._iterate, self._signs, out=self._work))
        inside[:] = self._iterate
        self._rules.price(inside, -1.0)
        np.maximum(np.negative(inside, out=self._signs), 0, out=self._signs)
        inside += self._signs

    def step(self) -> None:
        work = np.subtract(self._inside, self._iterate, out=self._work)
        work += self._inside
        work += self._pull
        self._factor = self._project_eigenvalues(work if self._rules is None else (work + work.T) / 2)
        np.matmul(self._factor, self._factor.T.copy(), out=work)
        work -= self._inside
        work *= TUNING.over_relaxation
        self._iterate += work
        self._project_signs()

    def _step_and_rebalance(self) -> None:
        """Keep the primal and dual residuals alike, by changing the penalty."""
        before = self._inside.copy()
        self.step()
        scaled_dual = self._iterate - self._inside
        primal = np.linalg.norm(self._factor @ self._factor.T - self._inside) / np.linalg.norm(self._inside)
        dual = np.linalg.norm(self._inside - before) / (np.linalg.norm(scaled_dual) or 1.0)
        if max(primal, dual) <= TUNING.imbalance * min(primal, dual):
            return
        ratio = 2.0 if primal > dual else 0.5
        self._penalty *= ratio
        self._pull /= ratio
        self._iterate = self._inside + scaled_dual / ratio
        if self._rules is not None and self._signs is not None:
            self._rules.multipliers /= ratio
            self._signs /= ratio

    def _estimate(self) -> float:
        """What `proven` would be, if the vectors that are followed were exact."""
        priced = self._vectors.T @ ((self._iterate - self._inside - self._pull) @ self._vectors)
        along = float((self._axis.T @ (self._iterate - self._inside) @ self._axis)[0, 0])
        lowest = float(np.minimum(np.linalg.eigvalsh((priced + priced.T) / 2)[: self._k - 1], 0).sum())
        return self._constant + self._cost * (self._along + self._penalty * (along + lowest))

    def proven(self) -> float:
        """The bound that the present multipliers prove."""
        signs = self._inside - self._iterate if self._signs is None else self._signs
        signs = self._penalty * np.maximum(signs, 0, dtype=np.float64)
        signs[self._n_signed :] = signs[:, self._n_signed :] = 0
        priced, size = self._objective - signs, np.linalg.norm(self._objective) + np.linalg.norm(signs)
        if self._rules is not None:
            self._rules.price(priced, self._penalty)
            size += self._penalty * self._rules.size
        deflated, along = _deflated((priced + priced.T) / 2, self._root)
        lowest = np.minimum(np.linalg.eigvalsh(deflated)[: self._k - 1], 0).sum()
        rounding = summing_error(len(priced)) * self._k * size
        return max(self._constant + self._cost * float(along + lowest - rounding), 0.0)

    def solve(self, tolerance: float, seconds: float, run: Run, wanted: float = np.inf) -> float:
        """A proven bound, once the estimate reaches `wanted`, moves by under `tolerance` × the cost, or time is up."""
        require_time(run)
        best, estimates, until = 0.0, [], run.elapsed + seconds
        for step in range(1, TUNING.most_steps + 1):
            run.poll()
            if run.elapsed >= until:
                break
            if step % TUNING.check_every:
                self.step()
                continue
            self._step_and_rebalance()
            estimates.append(self._estimate())
            if estimates[-1] >= wanted and (best := max(best, self.proven())) >= wanted:
                return best
            if len(estimates) > 2 and np.ptp(estimates[-3:]) <= tolerance * self._cost:
                break
        return max(best, self.proven())
