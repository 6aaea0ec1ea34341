"""The relaxation over a finite set of sites. A proof prices every site, a few at a time."""

import numpy as np

from equiclust.bounds.ascent import Ground, Pool
from equiclust.bounds.clock import require_time
from equiclust.bounds.relaxation import CHUNK_CELLS, TABLE_CELLS, Dual, Relaxation
from equiclust.geometry.finite import Finite


class Sites(Ground):
    """The sites of a space. No triangle inequality is assumed. `anchors` are those of a good clustering."""

    distinct = True

    def __init__(self, relaxation: Relaxation, space: Finite, anchors: np.ndarray) -> None:
        super().__init__(relaxation)
        self._space, self._anchors, self._all = space, anchors, np.arange(space.n_sites)
        self._multipliers = relaxation.no_multipliers(space.n_sites)
        self._cells = min(CHUNK_CELLS, space.metric.budget)
        self._table: np.ndarray | None = None
        self._proven = 0.0
        if space.n_sites * len(relaxation) <= TABLE_CELLS:
            self._table = self._costs(self._all)
            self.small = True

    def _costs(self, sites: np.ndarray) -> np.ndarray:
        if self._table is not None:
            return self._table[sites]
        costs = np.empty((len(sites), len(self.relaxation)))
        for part in self.relaxation.chunks(len(sites), self._cells):
            require_time(self.relaxation.run)
            costs[part] = self._space.costs(self.relaxation.points, sites[part])
        return costs

    def _values(self, sites: np.ndarray, dual: Dual, pool: Pool | None) -> np.ndarray:
        """Proven values, tight wherever they could be among the lowest."""
        relaxation, ceilings = self.relaxation, np.full(len(self._multipliers), np.inf)
        if pool is not None:
            known = relaxation.values(pool.costs, dual, pool.multipliers)[0]
            self._multipliers[:, pool.centers] = pool.multipliers
            rank = min(max(len(pool.centers) // 2, relaxation.n_clusters), len(pool.centers) - 1)
            ceilings = np.sort(known, axis=1)[:, rank]

        def of_chunk(part: slice) -> np.ndarray:
            multipliers = np.take(self._multipliers, sites[part], axis=1)
            values = relaxation.values(self._costs(sites[part]), dual, multipliers, ceilings)[0]
            self._multipliers[:, sites[part]] = multipliers
            return values

        return np.hstack(list(relaxation.run.map(of_chunk, relaxation.chunks(len(sites), self._cells))))

    def renew(self, pool: Pool | None, dual: Dual, rng: np.random.Generator) -> Pool:
        sites = self._all
        if not self.small:
            drawn = [rng.choice(sites, min(2 * self.pool_size, len(sites)), replace=False), self._anchors]
            if self._space.on_rows:
                # A remote row is worth much, and nothing but its own site keeps that in check.
                remote = np.argsort(-dual.worth * self.relaxation.weights)[: self.pool_size // 4]
                drawn.append(self.relaxation.order[remote])
            sites = np.unique(np.concatenate(drawn if pool is None else [*drawn, pool.centers]))
        values = self._values(sites, dual, pool)
        if self.small:
            self._proven = self.relaxation.bound(dual, values, True)
        kept = sites[self.ranked(values)[: self.pool_size]]
        return Pool(kept, self._costs(kept), np.take(self._multipliers, kept, axis=1))

    def prove(self, pool: Pool, dual: Dual, wanted: float, rounds: float) -> float:
        if self.small:
            return self._proven
        if len(self._all) > 16 * self.pool_size * rounds:
            return 0.0
        return self.relaxation.bound(dual, self._values(self._all, dual, pool), True)
