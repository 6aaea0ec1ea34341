"""The relaxation with centres anywhere in a few dimensions. A proof halves boxes until none can hide a low value.

A box acts as a site: `ball_costs` understate the cost of every cluster whose own mean or median lies in it.
"""

import numpy as np

from equiclust.bounds.ascent import Ground, Pool
from equiclust.bounds.kernels import ball_costs
from equiclust.bounds.relaxation import CHUNK_CELLS, TABLE_CELLS, Dual, Relaxation

# Halving stops this near to the best that the worths allow, as a fraction of it; nearer if that proves what is wanted.
_SLACK, _LEAST_SLACK = 0.002, 1e-4


class Boxes(Ground):
    """All of the space around `points` (the relaxation's rows). `anchors` are the centres of a good clustering."""

    distinct = False

    def __init__(self, relaxation: Relaxation, points: np.ndarray, power: int, anchors: np.ndarray) -> None:
        super().__init__(relaxation)
        self._points, self._columns = points, np.ascontiguousarray(points.T)
        self._power, self._anchors = power, anchors

    def costs(self, middles: np.ndarray, squared_radii: np.ndarray | None = None) -> np.ndarray:
        costs = np.empty((len(middles), len(self._points)))
        radii = np.zeros(len(middles)) if squared_radii is None else squared_radii
        ball_costs(self._columns, np.ascontiguousarray(middles), radii, self._power, costs)
        return costs

    def _values(
        self, middles: np.ndarray, radii: np.ndarray, dual: Dual, multipliers: np.ndarray, ceilings: np.ndarray
    ) -> np.ndarray:
        """Proven values; minus infinity for those that there was no time for."""
        relaxation = self.relaxation

        def of_chunk(part: slice) -> np.ndarray:
            if relaxation.run.expired():
                return np.full(multipliers[:, part].shape[:2], -np.inf)
            return relaxation.values(self.costs(middles[part], radii[part]), dual, multipliers[:, part], ceilings)[0]

        return np.hstack(list(relaxation.run.map(of_chunk, relaxation.chunks(len(middles), CHUNK_CELLS // 2))))

    def _shifted(self, centers: np.ndarray, multipliers: np.ndarray, dual: Dual) -> np.ndarray:
        """Each centre, moved to the middle of the rows that join it. The multipliers are improved on the way."""
        relaxation = self.relaxation

        def of_chunk(task: tuple[int, slice]) -> np.ndarray:
            number, part = task
            moved = centers[part].copy()
            if relaxation.run.expired():
                return moved
            costs, own = self.costs(moved), multipliers[:, part]
            relaxation.values(costs, dual, own)
            pull = relaxation.members(costs, dual, own[number % len(own)], np.arange(len(moved)), None)
            pull *= relaxation.weights
            if self._power == 1:
                pull /= costs + dual.width
            mass = pull.sum(axis=1)[:, None]
            return np.divide(pull @ self._points, mass, out=moved, where=mass > 0)

        tasks = list(enumerate(relaxation.chunks(len(centers), CHUNK_CELLS // 4)))
        return np.vstack(list(relaxation.run.map(of_chunk, tasks)))

    def renew(self, pool: Pool | None, dual: Dual, rng: np.random.Generator) -> Pool:
        relaxation, size = self.relaxation, self.pool_size
        stakes = relaxation.weights * np.maximum(dual.worth, dual.width)
        rows = np.r_[np.argsort(-stakes)[: size // 8], rng.choice(len(stakes), size // 2, p=stakes / stakes.sum())]
        centers = np.vstack([self._anchors, self._points[np.unique(rows)]])
        multipliers, anything = relaxation.no_multipliers(len(centers)), np.full(len(relaxation.counts), np.inf)
        if pool is not None:
            some = rng.integers(len(pool.centers), size=size // 2)
            towards = centers[rng.integers(len(centers), size=len(some))] - pool.centers[some]
            strays = pool.centers[some] + 0.5 * rng.random((len(some), 1)) * towards
            centers = np.vstack([centers, strays, pool.centers])
            multipliers = np.concatenate([multipliers, pool.multipliers[:, some], pool.multipliers], axis=1)
        multipliers = np.ascontiguousarray(multipliers)
        for _ in range(2):
            centers = self._shifted(centers, multipliers, dual)
        if pool is not None:
            centers = np.vstack([centers, pool.centers])
            multipliers = np.ascontiguousarray(np.concatenate([multipliers, pool.multipliers], axis=1))
        values = self._values(centers, np.zeros(len(centers)), dual, multipliers, anything)
        # Many centres slide into one hollow. The lowest of them speaks for the rest.
        order = self.ranked(values)
        spacing = 0.5 * np.sqrt(dual.width * (1 if self._power == 2 else np.median(np.abs(dual.worth))))
        cells = np.floor(centers[order] / (spacing or 1.0) + rng.random(centers.shape[1]))
        kept = order[np.sort(np.unique(cells, axis=0, return_index=True)[1])][:size]
        return Pool(centers[kept], self.costs(centers[kept]), np.take(multipliers, kept, axis=1))

    def prove(self, pool: Pool, dual: Dual, wanted: float, rounds: float) -> float:
        relaxation, k = self.relaxation, self.relaxation.n_clusters
        # No value can be proved above those of the best single centres known.
        tops = relaxation.values(pool.costs, dual, pool.multipliers)[0].min(axis=1)
        tops = np.minimum(tops, 0) if relaxation.allow_empty else tops
        low, high = self._points.min(axis=0), self._points.max(axis=0)
        middles, halves = ((low + high) / 2)[None], ((high - low) / 2)[None]
        # Halving rounds a box's middle; so much more radius covers what that leaves out.
        blur = 1e-13 * float(np.linalg.norm(np.maximum(-low, high)))
        multipliers, values = relaxation.no_multipliers(1), np.full((len(tops), 1), -np.inf)
        closed, budget = np.full(len(tops), np.inf), 30 * self.pool_size * rounds
        most_boxes = TABLE_CELLS // (2 * len(low) + multipliers.size + len(tops))
        while budget > 0 and len(middles) < most_boxes and not relaxation.run.expired():
            estimate = relaxation.bound(dual, tops[:, None], False)
            spare = estimate - wanted * (1 + 1e-9)
            ceilings = tops - (spare if spare > _LEAST_SLACK * wanted else _SLACK * max(estimate, 1e-3 * wanted)) / k
            lack = (ceilings[:, None] - values).max(axis=0)
            closed = np.minimum(closed, values[:, lack <= 0].min(axis=1, initial=np.inf))
            order = np.argsort(-lack, kind="stable")[: np.count_nonzero(lack > 0)]
            count = max(len(order) // 4, 64)
            split, rest = order[:count], order[count:]
            if not len(split) or halves[split[0]].max() <= blur:
                break
            twice = np.repeat(split, 2)
            new_middles, new_halves, new_multipliers = middles[twice], halves[twice], np.take(multipliers, twice, 1)
            widest = np.arange(len(twice)), new_halves.argmax(axis=1)
            new_halves[widest] /= 2
            new_middles[widest] += np.tile([-1, 1], len(split)) * new_halves[widest]
            radii = (np.linalg.norm(new_halves, axis=1) * (1 + 1e-12) + blur) ** 2
            found = np.maximum(self._values(new_middles, radii, dual, new_multipliers, ceilings), values[:, twice])
            worst = found.argmin(axis=1)
            exact = relaxation.values(self.costs(new_middles[worst]), dual, np.take(new_multipliers, worst, 1))[0]
            tops = np.minimum(tops, exact.min(axis=1))
            middles, halves = np.vstack([middles[rest], new_middles]), np.vstack([halves[rest], new_halves])
            multipliers = np.concatenate([multipliers[:, rest], new_multipliers], axis=1)
            values, budget = np.hstack([values[:, rest], found]), budget - len(twice)
        return max(relaxation.bound(dual, np.column_stack([closed, values]), False), 0.0)
