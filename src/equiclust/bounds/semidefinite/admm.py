"""The semidefinite relaxation of k-means (Peng and Wei), for up to a few thousand rows.

A clustering is the matrix Z with √(wᵢ wₗ) ÷ (their cluster's weight) for rows i and l of one cluster, and 0 elsewhere.
It is a projection of rank at most k, has no negative entry, and keeps the unit vector `root` along √w. ADMM looks for
multipliers on the signs, the rules and some cutting planes. Whatever they are, the eigenvalues of one matrix turn them
into a proof, so the search may be rough: only that last step needs float64.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.bounds.clock import require_time
from equiclust.bounds.lagrangian.relaxation import summing_error
from equiclust.bounds.parameters import Admm
from equiclust.bounds.semidefinite.inequalities import CuttingPlanes, RowRules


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
        apart: pairs of lines that never share a cluster, so that their entry is 0. They come only with rules.
    """

    def __init__(
        self,
        objective: np.ndarray,
        root: np.ndarray,
        k: int,
        cost: float,
        parameters: Admm,
        constant: float = 0.0,
        rules: RowRules | None = None,
        apart: np.ndarray | None = None,
    ) -> None:
        self._objective, self._root, self._k, self._rules = objective / cost, root, k, rules
        self._cost, self._constant, self._cuts = cost, constant, CuttingPlanes(root, parameters.separation)
        self._parameters = parameters
        apart = np.zeros((0, 2), np.int64) if apart is None else apart
        self._zeros = tuple(np.vstack([apart, apart[:, ::-1]]).T)
        self._n_signed = int(np.count_nonzero(root))
        assert root[: self._n_signed].all()
        deflated, self._along = _deflated(self._objective, root)
        dtype: Any = np.float32 if np.linalg.norm(deflated) <= parameters.single_precision_range else np.float64
        self._penalty = 1 / k
        self._axis: np.ndarray = root.astype(dtype)[:, None]
        self._pull: np.ndarray = (deflated / -self._penalty).astype(dtype)
        # ADMM keeps two copies of Z: `_inside` meets the linear inequalities, and `_factor` gives one with the right
        # eigenvalues. `_iterate` is `_inside` plus the scaled multiplier of the rule that the two are equal.
        self._inside: np.ndarray = self._axis * self._axis.T
        self._iterate, self._work = self._inside.copy(), np.empty_like(self._inside)
        self._signs = None if rules is None else np.zeros_like(self._inside)
        self._rng = np.random.default_rng(0)
        drawn = self._rng.normal(size=(len(root), 2 * k + parameters.spare_vectors)).astype(dtype)
        self._vectors = _orthonormal(drawn, self._axis)
        self._factor = self._axis

    def _project_eigenvalues(self, matrix: np.ndarray) -> np.ndarray:
        """F for which F Fᵀ is about the nearest matrix with the right eigenvalues, by one Rayleigh–Ritz step."""
        image = matrix @ self._vectors
        further = _orthonormal(image, np.hstack([self._axis, self._vectors]))
        basis = np.hstack([self._vectors, further])
        values, turns = np.linalg.eigh(basis.T @ np.hstack([image, matrix @ further]))
        values = _capped(values[::-1].astype(np.float64), self._k - 1)
        rank = int(np.count_nonzero(values))
        vectors = basis @ turns[:, ::-1][:, : rank + self._parameters.spare_vectors]
        # One Newton–Schulz step keeps rounding from building up in the vectors.
        vectors -= self._axis @ (self._axis.T @ vectors)
        self._vectors = 1.5 * vectors - vectors @ (0.5 * vectors.T @ vectors)
        return np.hstack([self._axis, self._vectors[:, :rank] * np.sqrt(values[:rank]).astype(matrix.dtype)])

    def _project_signs(self) -> None:
        """With rules, one sweep of Dykstra's method is near enough to the projection on all inequalities."""
        inside, n = self._inside, self._n_signed
        if self._rules is None or self._signs is None:
            np.maximum(self._iterate, 0, out=inside)
            inside[n:], inside[:, n:] = self._iterate[n:], self._iterate[:, n:]
            return
        np.add(self._iterate, self._signs, out=inside)
        self._cuts.price(inside, -1.0)
        self._rules.fit(inside)
        self._cuts.fit(inside)
        inside -= self._signs
        np.maximum(np.negative(inside, out=self._signs), 0, out=self._signs)
        self._signs[self._zeros] = -inside[self._zeros]
        inside += self._signs

    def step(self) -> None:
        work = np.subtract(self._inside, self._iterate, out=self._work)
        work += self._inside
        work += self._pull
        self._factor = self._project_eigenvalues(work if self._rules is None else (work + work.T) / 2)
        np.matmul(self._factor, self._factor.T.copy(), out=work)
        work -= self._inside
        work *= self._parameters.over_relaxation
        self._iterate += work
        self._project_signs()

    def _step_and_rebalance(self) -> None:
        """Keep the primal and dual residuals alike, by changing the penalty."""
        before = self._inside.copy()
        self.step()
        scaled_dual = self._iterate - self._inside
        primal = np.linalg.norm(self._factor @ self._factor.T - self._inside) / np.linalg.norm(self._inside)
        dual = np.linalg.norm(self._inside - before) / (np.linalg.norm(scaled_dual) or 1.0)
        if max(primal, dual) <= self._parameters.imbalance * min(primal, dual):
            return
        ratio = 2.0 if primal > dual else 0.5
        self._penalty *= ratio
        self._pull /= ratio
        self._iterate = self._inside + scaled_dual / ratio
        if self._rules is not None and self._signs is not None:
            self._rules.multipliers /= ratio
            self._cuts.multipliers[:] /= ratio
            self._signs /= ratio

    def _estimate(self) -> float:
        """What `proven` would be, if the vectors that are followed were exact."""
        priced = self._vectors.T @ ((self._iterate - self._inside - self._pull) @ self._vectors)
        along = float((self._axis.T @ (self._iterate - self._inside) @ self._axis)[0, 0])
        lowest = float(np.minimum(np.linalg.eigvalsh((priced + priced.T) / 2)[: self._k - 1], 0).sum())
        return self._constant + self._cost * (self._along + self._penalty * (along + lowest))

    def proven(self) -> float:
        """The bound that the present multipliers prove."""
        given = self._inside - self._iterate if self._signs is None else self._signs
        signs = np.maximum(given, 0, dtype=np.float64)
        signs[self._zeros] = given[self._zeros]
        signs *= self._penalty
        signs[self._n_signed :] = signs[:, self._n_signed :] = 0
        priced, size = self._objective - signs, np.linalg.norm(self._objective) + np.linalg.norm(signs)
        if self._rules is not None:
            self._rules.price(priced, self._penalty)
            self._cuts.price(priced, self._penalty)
            size += self._penalty * (self._rules.size + self._cuts.size)
        deflated, along = _deflated((priced + priced.T) / 2, self._root)
        lowest = np.minimum(np.linalg.eigvalsh(deflated)[: self._k - 1], 0).sum()
        rounding = summing_error(len(priced) + len(self._cuts)) * self._k * size
        return max(self._constant + self._cost * float(along + lowest - rounding), 0.0)

    def solve(self, tolerance: float, seconds: float, run: Run, wanted: float = np.inf) -> float:
        """A proven bound, once the estimate reaches `wanted`, moves by under `tolerance` × the cost, or time is up."""
        require_time(run)
        best, estimates, until = 0.0, [], run.elapsed + seconds
        for step in range(1, self._parameters.most_steps + 1):
            run.poll()
            if run.elapsed >= until:
                break
            if step % self._parameters.check_every:
                self.step()
                continue
            self._step_and_rebalance()
            estimates.append(self._estimate())
            if estimates[-1] >= wanted and (best := max(best, self.proven())) >= wanted:
                return best
            if len(estimates) > 2 and np.ptp(estimates[-3:]) <= tolerance * self._cost:
                break
        return max(best, self.proven())

    def tightened(self, tolerance: float, run: Run, wanted: float = np.inf) -> Iterator[float]:
        """The bound of `solve`, and then one after each round of cutting planes, for as long as they raise it.

        The program must have rules, though they may be none.
        """
        best = [self.solve(self._parameters.before_cuts * tolerance, run.remaining / 2, run, wanted)]
        yield best[-1]
        while best[-1] < wanted and not run.expired():
            n_new = self._cuts.renew((self._factor @ self._factor.T).astype(np.float64))
            for step in range(1, self._parameters.steps_between_cuts + 1):
                if run.expired():
                    break
                if step % self._parameters.check_every:
                    self.step()
                else:
                    self._step_and_rebalance()
            best.append(max(best[-1], self.proven()))
            yield best[-1]
            least_gain = max(tolerance * self._cost, self._parameters.least_gap_closed * (self._cost - best[-1]))
            patience = self._parameters.cut_patience if n_new else 1
            if len(best) > patience and best[-1] - best[-1 - patience] < least_gain:
                return
