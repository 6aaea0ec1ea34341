"""The relaxation over a finite set of sites. A proof prices every site, a few at a time."""

import numpy as np

from equiclust.bounds.clock import require_time
from equiclust.bounds.lagrangian.ascent import Domain, Pool
from equiclust.bounds.lagrangian.relaxation import BLOCK_COSTS, Relaxation, RowPrices
from equiclust.geometry.finite import Finite


class SiteDomain(Domain):
    """The sites of a space. No triangle inequality is assumed. `anchors` are those of a good clustering."""

    def __init__(self, relaxation: Relaxation, space: Finite, anchors: np.ndarray, distinct: bool = True) -> None:
        super().__init__(relaxation)
        self.distinct, self._search = distinct, relaxation.parameters.sites
        self._space, self._anchors, self._all = space, anchors, np.arange(space.n_sites)
        self._multipliers = relaxation.no_multipliers(space.n_sites)
        self._block_costs = min(BLOCK_COSTS, space.metric.budget)
        self._table: np.ndarray | None = None
        self._proven = 0.0
        # The lowest sites of the last proof, which the next pool starts from too.
        self._lowest_found = self._all[:0]
        if space.n_sites * len(relaxation) <= self._search.table_costs:
            self._table = self._costs(self._all)
            self.small = True

    def sites(self, centers: np.ndarray) -> np.ndarray | None:
        return centers

    def _plain_costs(self, sites: np.ndarray) -> np.ndarray:
        return self._space.costs(self.relaxation.points, sites)

    def _costs(self, sites: np.ndarray) -> np.ndarray:
        if self._table is not None:
            return self._table[sites]
        costs = np.empty((len(sites), len(self.relaxation)))
        for block in self.relaxation.blocks(len(sites), self._block_costs):
            require_time(self.relaxation.run)
            costs[block] = self.relaxation.pairs.averaged(self._plain_costs(sites[block]))
        return costs

    def _reduced_costs(self, sites: np.ndarray, prices: RowPrices, pool: Pool | None) -> np.ndarray:
        """Proven reduced costs, tight wherever they could be among the lowest."""
        relaxation, ceilings = self.relaxation, np.full(len(self._multipliers), np.inf)
        if pool is not None:
            known = relaxation.reduced_costs(pool.costs, prices, pool.multipliers, sites=self.sites(pool.centers))[0]
            self._multipliers[:, pool.centers] = pool.multipliers
            rank = min(max(len(pool.centers) // 2, relaxation.n_clusters), len(pool.centers) - 1)
            ceilings = np.sort(known, axis=1)[:, rank]

        def of_block(block: slice) -> np.ndarray:
            multipliers = np.take(self._multipliers, sites[block], axis=1)
            costs, own_sites = self._costs(sites[block]), self.sites(sites[block])
            reduced = relaxation.reduced_costs(costs, prices, multipliers, ceilings, sites=own_sites)[0]
            self._multipliers[:, sites[block]] = multipliers
            return reduced

        return np.hstack(list(relaxation.run.map(of_block, relaxation.blocks(len(sites), self._block_costs))))

    def renew(self, pool: Pool | None, prices: RowPrices, rng: np.random.Generator) -> Pool:
        sites = self._all
        if not self.small:
            n_drawn = min(self._search.drawn * self.pool_size, len(sites))
            drawn = [rng.choice(sites, n_drawn, replace=False), self._anchors, self._lowest_found]
            if self._space.on_rows:
                # A remote row has a high price, and nothing but its own site keeps that in check.
                by_price = np.argsort(-prices.values * self.relaxation.weights)
                drawn.append(self.relaxation.order[by_price[: int(self._search.remote * self.pool_size)]])
            sites = np.unique(np.concatenate(drawn if pool is None else [*drawn, pool.centers]))
        reduced = self._reduced_costs(sites, prices, pool)
        if self.small:
            self._proven = self.relaxation.bound(prices, reduced, self.distinct)
        kept = sites[self.ranked(reduced)[: self.pool_size]]
        return Pool(kept, self._costs(kept), np.take(self._multipliers, kept, axis=1))

    def prove(self, pool: Pool, prices: RowPrices, wanted: float, rounds: float) -> float:
        if self.small:
            return self._proven
        if len(self._all) > self._search.sites_per_round * self.pool_size * rounds:
            return 0.0
        reduced = self._reduced_costs(self._all, prices, pool)
        self._lowest_found = self.ranked(reduced)[: self.pool_size]
        return self.relaxation.bound(prices, reduced, self.distinct)


class RowDomain(SiteDomain):
    """The rows as sites, in place of centres that serve a cluster at most `factor` times better than its best row."""

    def __init__(self, relaxation: Relaxation, rows: Finite, anchors: np.ndarray, distinct: bool, factor: int) -> None:
        self._factor = factor
        super().__init__(relaxation, rows, anchors, distinct)

    def sites(self, centers: np.ndarray) -> None:
        return None

    def _plain_costs(self, sites: np.ndarray) -> np.ndarray:
        return super()._plain_costs(sites) / self._factor
