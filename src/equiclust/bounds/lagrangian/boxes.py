"""The relaxation with centres anywhere in a few dimensions. A proof is a branch and bound that halves boxes.

A box acts as a site: `ball_costs` understate the cost of every cluster whose own mean or median lies in it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from equiclust._run import Run
from equiclust.bounds.clock import require_time
from equiclust.bounds.lagrangian.ascent import Domain, Pool
from equiclust.bounds.lagrangian.pricing import N_AXES, ball_costs
from equiclust.bounds.lagrangian.relaxation import BLOCK_COSTS, Relaxation, RowPrices
from equiclust.bounds.parameters import TABLE_COSTS

# Centres whose distances to all others are held at once.
_COMPARED = 256


def _padded(points: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(points), N_AXES))
    padded[:, : points.shape[1]] = points
    return padded


def _low_and_varied(centers: np.ndarray, size: int, run: Run) -> np.ndarray:
    """The positions of the centres to keep, out of some that are in order of reduced cost.

    Many centres end in the same local minimum, and the prices exploit any minimum that the pool leaves out. So a centre
    is judged by its distance from the nearest one before it, divided by its rank.
    """
    apart = np.full(len(centers), np.inf)
    for start in range(0, len(centers), _COMPARED):
        require_time(run)
        distances = cdist(centers[start : start + _COMPARED], centers[: start + _COMPARED])
        earlier = np.tri(len(distances), distances.shape[1], start - 1, dtype=bool)
        apart[start : start + _COMPARED] = distances.min(axis=1, where=earlier, initial=np.inf)
    merit = apart / np.arange(1, len(centers) + 1)
    return np.sort(np.argsort(-merit, kind="stable")[: min(size, np.count_nonzero(apart))])


@dataclass(frozen=True, eq=False)
class _OpenBoxes:
    """Boxes × axes of middles and half-widths; kinds × boxes of multipliers and of proven reduced costs."""

    middles: np.ndarray
    halves: np.ndarray
    multipliers: np.ndarray
    reduced: np.ndarray

    def __len__(self) -> int:
        return len(self.middles)

    def take(self, boxes: np.ndarray) -> "_OpenBoxes":
        by_kind = (np.take(each, boxes, axis=1) for each in (self.multipliers, self.reduced))
        return _OpenBoxes(self.middles[boxes], self.halves[boxes], *by_kind)

    def halved(self) -> "_OpenBoxes":
        """Both halves of each box along its widest axis. They inherit its multipliers, and what it proved."""
        both = self.take(np.repeat(np.arange(len(self)), 2))
        widest = np.arange(len(both)), both.halves.argmax(axis=1)
        both.halves[widest] /= 2
        both.middles[widest] += np.tile([-1, 1], len(self)) * both.halves[widest]
        return both

    def joined(self, other: "_OpenBoxes") -> "_OpenBoxes":
        return _OpenBoxes(
            np.vstack([self.middles, other.middles]),
            np.vstack([self.halves, other.halves]),
            np.concatenate([self.multipliers, other.multipliers], axis=1),
            np.hstack([self.reduced, other.reduced]),
        )


class Boxes(Domain):
    """All of the space around `points` (the relaxation's rows). `anchors` are the centres of a good clustering."""

    distinct = False

    def __init__(self, relaxation: Relaxation, points: np.ndarray, power: int, anchors: np.ndarray) -> None:
        super().__init__(relaxation)
        self._points, self._columns = points, np.ascontiguousarray(_padded(points).T)
        self._power, self._anchors, self._search = power, anchors, relaxation.parameters.boxes
        # Where the last proof found its lowest reduced costs. The next pool starts from there too.
        self._lowest_found = anchors[:0]
        # Halving rounds a box's middle, so each radius grows by this much to cover the whole box.
        self._blur = 1e-13 * float(np.linalg.norm(np.abs(points).max(axis=0)))

    def costs(self, middles: np.ndarray, squared_radii: np.ndarray | None = None) -> np.ndarray:
        costs = np.empty((len(middles), len(self._points)))
        radii = np.zeros(len(middles)) if squared_radii is None else squared_radii
        ball_costs(self._columns, _padded(middles), radii, self._power, costs)
        return self.relaxation.pairs.averaged(costs)

    def _reduced_costs(
        self,
        middles: np.ndarray,
        squared_radii: np.ndarray,
        prices: RowPrices,
        multipliers: np.ndarray,
        ceilings: np.ndarray | float = np.inf,
    ) -> np.ndarray:
        """Proven reduced costs; minus infinity for those that there was no time for."""
        relaxation = self.relaxation
        usual_cost = float(relaxation.weights @ np.abs(prices.values)) / relaxation.total
        squared_distance = usual_cost ** (2 / self._power)

        def of_block(block: slice) -> np.ndarray:
            if relaxation.run.expired():
                return np.full(multipliers[:, block].shape[:2], -np.inf)
            costs = self.costs(middles[block], squared_radii[block])
            understated = (squared_distance + squared_radii[block].min()) ** (self._power / 2) - usual_cost
            slack = self._search.pricing_slack * understated * relaxation.total / relaxation.n_clusters
            return relaxation.reduced_costs(costs, prices, multipliers[:, block], ceilings, slack=slack)[0]

        return np.hstack(list(relaxation.run.map(of_block, relaxation.blocks(len(middles)))))

    def _lloyd_step(self, centers: np.ndarray, multipliers: np.ndarray, prices: RowPrices) -> np.ndarray:
        """Each centre, moved to the middle of the rows that join it. The multipliers are improved on the way."""
        relaxation = self.relaxation

        def of_block(task: tuple[int, slice]) -> np.ndarray:
            number, block = task
            moved = centers[block].copy()
            if relaxation.run.expired():
                return moved
            costs, own = self.costs(moved), multipliers[:, block]
            relaxation.reduced_costs(costs, prices, own)
            pull = relaxation.members(costs, prices, own[number % len(own)], np.arange(len(moved)), None)
            pull *= relaxation.weights
            if self._power == 1:
                pull /= costs + prices.smoothing
            mass = pull.sum(axis=1)[:, None]
            return np.divide(pull @ self._points, mass, out=moved, where=mass > 0)

        tasks = list(enumerate(relaxation.blocks(len(centers), BLOCK_COSTS // 2)))
        return np.vstack(list(relaxation.run.map(of_block, tasks)))

    def _starts(self, pool: Pool | None, prices: RowPrices, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Centres from which to look for low reduced costs, and their multipliers."""
        stakes = self.relaxation.weights * np.maximum(prices.values, prices.smoothing)
        top = np.argsort(-stakes)[: int(self._search.top_share * self.pool_size)]
        drawn = rng.choice(len(stakes), int(self._search.drawn_share * self.pool_size), p=stakes / stakes.sum())
        centers = np.vstack([self._anchors, self._lowest_found, self._points[np.union1d(top, drawn)]])
        multipliers = self.relaxation.no_multipliers(len(centers))
        if pool is None:
            return centers, multipliers
        some = rng.integers(len(pool.centers), size=int(self._search.shifted_share * self.pool_size))
        towards = centers[rng.integers(len(centers), size=len(some))] - pool.centers[some]
        shifted = pool.centers[some] + rng.uniform(0, 0.5, (len(some), 1)) * towards
        lowest = slice(int(self._search.lowest_share * self.pool_size))
        multipliers = np.concatenate([multipliers, pool.multipliers[:, some], pool.multipliers[:, lowest]], axis=1)
        return np.vstack([centers, shifted, pool.centers[lowest]]), np.ascontiguousarray(multipliers)

    def renew(self, pool: Pool | None, prices: RowPrices, rng: np.random.Generator) -> Pool:
        centers, multipliers = self._starts(pool, prices, rng)
        for _ in range(self._search.lloyd_steps):
            centers = self._lloyd_step(centers, multipliers, prices)
        if pool is not None:
            centers = np.vstack([centers, pool.centers])
            multipliers = np.ascontiguousarray(np.concatenate([multipliers, pool.multipliers], axis=1))
        order = self.ranked(self._reduced_costs(centers, np.zeros(len(centers)), prices, multipliers))
        kept = order[_low_and_varied(centers[order], self.pool_size, self.relaxation.run)]
        return Pool(centers[kept], self.costs(centers[kept]), np.take(multipliers, kept, axis=1))

    def _around_all_rows(self) -> _OpenBoxes:
        low, high = self._points.min(axis=0), self._points.max(axis=0)
        nothing = np.full((len(self.relaxation.counts), 1), -np.inf)
        return _OpenBoxes(
            ((low + high) / 2)[None], ((high - low) / 2)[None], self.relaxation.no_multipliers(1), nothing
        )

    def _ceilings(self, attained: np.ndarray, prices: RowPrices, wanted: float) -> np.ndarray:
        """For each kind, the reduced cost at which a box needs no more halving, given the lowest of any one centre."""
        estimate = self.relaxation.bound(prices, attained[:, None], False)
        spare = estimate - wanted * (1 + 1e-9)
        usual = self._search.slack * max(estimate, wanted / 1000)
        slack = spare if spare > self._search.least_slack * wanted else usual
        return attained - slack / self.relaxation.counts.sum()

    def _tighten(self, boxes: _OpenBoxes, prices: RowPrices, ceilings: np.ndarray) -> np.ndarray:
        """Raise the boxes' reduced costs in place. Returns each kind's lowest at the middles of the worst."""
        squared_radii = (np.linalg.norm(boxes.halves, axis=1) * (1 + 1e-12) + self._blur) ** 2
        found = self._reduced_costs(boxes.middles, squared_radii, prices, boxes.multipliers, ceilings)
        np.maximum(boxes.reduced, found, out=boxes.reduced)
        worst = boxes.take(boxes.reduced.argmin(axis=1))
        n_kept = int(self._search.top_share * self.pool_size)
        self._lowest_found = np.vstack([worst.middles, self._lowest_found])[:n_kept]
        return self.relaxation.reduced_costs(self.costs(worst.middles), prices, worst.multipliers)[0].min(axis=1)

    def prove(self, pool: Pool, prices: RowPrices, wanted: float, rounds: float) -> float:
        relaxation, boxes = self.relaxation, self._around_all_rows()
        if not relaxation.counts.any():
            return max(relaxation.base(prices), 0.0)
        attained = relaxation.reduced_costs(pool.costs, prices, pool.multipliers)[0].min(axis=1)
        attained = np.minimum(attained, 0) if relaxation.allow_empty else attained
        closed, budget = np.full(len(attained), np.inf), self._search.boxes_per_round * self.pool_size * rounds
        most_boxes = TABLE_COSTS // (2 * boxes.middles.size + boxes.multipliers.size + boxes.reduced.size)
        while budget > 0 and len(boxes) < most_boxes and not relaxation.run.expired():
            ceilings = self._ceilings(attained, prices, wanted)
            lack = (ceilings[:, None] - boxes.reduced).max(axis=0)
            closed = np.minimum(closed, boxes.reduced[:, lack <= 0].min(axis=1, initial=np.inf))
            worst_first = np.argsort(-lack, kind="stable")[: np.count_nonzero(lack > 0)]
            if not len(worst_first) or boxes.halves[worst_first[0]].max() <= self._blur:
                break
            count = max(int(self._search.turn_share * len(worst_first)), self._search.least_turn)
            halves = boxes.take(worst_first[:count]).halved()
            attained = np.minimum(attained, self._tighten(halves, prices, ceilings))
            boxes, budget = boxes.take(worst_first[count:]).joined(halves), budget - len(halves)
        return max(relaxation.bound(prices, np.column_stack([closed, boxes.reduced]), False), 0.0)
