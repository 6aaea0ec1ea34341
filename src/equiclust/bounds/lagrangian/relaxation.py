"""The Lagrangian relaxation: the rule that each row has exactly one cluster is replaced by a price for each row.

Give each row any *price* u. A clustering costs Σ weight × u plus, for each cluster, Σ weight × (cost − u) over its
rows. The least that this second sum can be, at one centre and under the rules, is that centre's *reduced cost*. So no
clustering costs less than Σ weight × u plus the k lowest reduced costs.

The cluster of a fixed centre, and that of the rows left out, have costs that are *known* with no search for a centre.
Their reduced costs are simply added.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit

from equiclust._run import Run
from equiclust.bounds.lagrangian.cluster_rules import ClusterRules
from equiclust.bounds.lagrangian.pricing import (
    CLASS_LINES,
    CenterLines,
    PricedRows,
    RuleTerms,
    Scratch,
    Tolerances,
    add_members,
    price_centers,
)
from equiclust.bounds.objective import Objective
from equiclust.bounds.pairs import Pairs
from equiclust.bounds.parameters import BoundParameters
from equiclust.constraints.links import Links
from equiclust.constraints.rules import MOST
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem

# Costs that are handled between two looks at the clock.
BLOCK_COSTS = 2**19
# A centre's multipliers are good enough once a step would add less than this × smoothing × a cluster's mean weight.
_PRICING_TOLERANCE = 1e-4
# A centre whose reduced cost is so many smoothings from the threshold is fully open or closed, up to rounding.
_SATURATION = 40


def summing_error(n_terms: int) -> float:
    """A relative error that no float64 sum of so many terms reaches, with room for the arithmetic on each."""
    return float(4 * np.finfo(float).eps * (n_terms + 1000))


@dataclass(frozen=True, eq=False)
class RowPrices:
    """Each row's price, and the range of margins over which its choice is smoothed while multipliers are sought."""

    values: np.ndarray
    smoothing: float


class Relaxation:
    """A problem's rows of positive weight in order of class, and what one used cluster must satisfy.

    Args:
        centers: those of a good clustering. They show which cannot-links matter. Without them none is priced.

    Attributes:
        order: where each row is in the problem.
        n_clusters: how many a good clustering has. `counts` may add up to more.
        weights: the rows' weights, times the objective's factors.
        bounds, kinds, counts: `ClusterRules.by_kind`, for the clusters whose centres are sought.
    """

    def __init__(
        self,
        problem: Problem,
        run: Run,
        parameters: BoundParameters,
        objective: Objective | None = None,
        centers: Centers | None = None,
    ) -> None:
        request, blocks = problem.request, list(problem.rows.map(lambda block: block, run))
        self.objective = objective = objective or Objective()
        self.run, self.parameters, self.n_clusters = run, parameters, request.n_clusters
        self.allow_empty = request.allow_empty or objective.most_clusters is not None
        points = problem.space.join([block.points for block in blocks])
        weights = np.concatenate([block.full_weights for block in blocks]).astype(np.float64)
        loads = [block.loads for block in blocks if block.loads is not None]
        classes = np.concatenate([block.classes for block in blocks])
        rules = ClusterRules.of(request, classes, weights, np.concatenate(loads) if loads else None, parameters.rules)
        if objective.factors is not None:
            factors = np.where(weights > 0, objective.factors[classes], 1.0)
            rules, weights = rules.reweighted(factors), weights * factors
        kept, pairs = np.flatnonzero(weights), Pairs.of(problem.links, weights)
        rules = replace(rules, classes=rules.classes[kept])
        if centers is not None and len(pairs.apart):
            apart = pairs.closest(problem.space.costs(points, centers, kept), parameters.rules.most_cannot_links)
            rules = rules.with_cannot_links(pairs, apart)
        if objective.most_clusters is not None:
            rules = replace(rules, bounds=np.repeat(rules.bounds[:1], objective.most_clusters, axis=0))
        self.rules = rules = rules.normalised(objective.soft_factor)
        order = np.argsort(rules.classes, kind="stable")
        self.order, self.classes, self.pairs = kept[order], rules.classes[order], pairs.take(order)
        self.points, self.weights = points[self.order], weights[self.order]
        self.total, self.terms = float(self.weights.sum()), rules.terms
        self.bounds, self.kinds, self.counts = rules.by_kind(parameters.rules.most_kinds)
        self.starts = np.searchsorted(self.classes, np.arange(self.terms.shape[1] + 1))
        self._by_class, terms = sparse.csr_array(self.terms.T), self.terms
        self._terms = RuleTerms(terms.indptr.astype(np.int64), terms.indices.astype(np.int64), terms.data, rules.prices)
        self._rounding = summing_error(len(self.weights) + self.terms.shape[0])
        self._known = self._outside()
        # For each known cluster, whether it may be empty at no cost although its rules ask for rows.
        self._closable = np.zeros(len(self._known.costs), bool)

    def __len__(self) -> int:
        return len(self.weights)

    def _outside(self) -> CenterLines:
        """The rows that are left out form a cluster with one rule, in which each unit of weight costs the same."""
        outside, n_rules, scale = self.objective.outside, self.terms.shape[0], self.rules.size_scale
        count = int(outside is not None)
        costs, bounds = np.zeros((count, len(self))), np.full((count, n_rules), np.inf)
        if outside is not None:
            costs[0] = outside.price * scale * self.terms[[MOST]].toarray()[0, self.classes]
            bounds[0, MOST] = outside.most / scale
        return CenterLines(costs, bounds, np.zeros(count), np.zeros((count, n_rules)))

    def with_fixed(self, costs: np.ndarray, sites: np.ndarray | None = None) -> "Relaxation":
        """The same, where the first clusters have centres with these costs (centres × rows), and perhaps sites."""
        fixed, n_fixed = copy.copy(self), len(costs)
        fixed.bounds, fixed.kinds, fixed.counts = self.rules.by_kind(self.parameters.rules.most_kinds, n_fixed)
        multipliers = np.zeros((n_fixed, self.terms.shape[0]))
        lines = self._lines(self.pairs.averaged(costs), self.rules.bounds[:n_fixed], multipliers, sites)
        fixed._known = CenterLines(*map(np.concatenate, zip(self._known, lines, strict=True)))
        fixed._closable = np.r_[self._closable, np.full(n_fixed, self.allow_empty)]
        return fixed

    def of_rows(self, rows: np.ndarray, weights: np.ndarray) -> "Relaxation":
        """The same for some rows, in order, with the weights that they stand for. It proves nothing of all rows."""
        sample, classes = copy.copy(self), self.classes[rows]
        sample.order, sample.points, sample.classes = self.order[rows], self.points[rows], classes
        sample.weights = weights.astype(np.float64)
        sample.starts, sample.pairs = np.searchsorted(rows, self.starts), Pairs.of(Links(), sample.weights)
        known = self._known
        sample._known = known._replace(costs=known.costs.take(rows, axis=1), multipliers=known.multipliers.copy())
        return sample

    def no_multipliers(self, n_centers: int) -> np.ndarray:
        """Kinds × centres × rules."""
        return np.zeros((len(self.bounds), n_centers, self.bounds.shape[1]))

    def blocks(self, n_centers: int, n_costs: int = BLOCK_COSTS) -> list[slice]:
        """Runs of centres that have about so many costs."""
        step = max(n_costs // len(self), 1)
        return [slice(start, start + step) for start in range(0, n_centers, step)]

    def _rows(self, prices: RowPrices) -> PricedRows:
        return PricedRows(prices.values, self.weights, self.starts, float(prices.smoothing))

    def _lines(
        self, costs: np.ndarray, bounds: np.ndarray, multipliers: np.ndarray, sites: np.ndarray | None
    ) -> CenterLines:
        """A centre that is at no site has the loosest bounds and the lowest opening cost."""
        own, opening = np.empty(multipliers.shape), self.objective.opening
        own[:] = bounds
        if sites is not None and self.rules.site_bounds is not None:
            np.minimum(own, self.rules.site_bounds[sites], out=own)
        by_site = sites is not None and len(opening) > 1
        return CenterLines(costs, own, opening[sites] if by_site else np.full(len(costs), opening.min()), multipliers)

    def _price(
        self, lines: CenterLines, prices: RowPrices, ceiling: float, keep: int, window: float, slack: float
    ) -> np.ndarray:
        n_rules, n_classes = self.terms.shape
        found = np.empty((2, len(lines.costs)))
        scratch = Scratch(np.empty((CLASS_LINES, n_classes)), np.empty((CLASS_LINES, n_classes)), np.empty(n_rules))
        tolerance = float(_PRICING_TOLERANCE * prices.smoothing * self.total / self.n_clusters)
        tolerances, lowest = Tolerances(tolerance, float(slack), self._rounding), np.full(keep, np.inf)
        price_centers(lines, self._rows(prices), self._terms, ceiling, lowest, window, tolerances, scratch, found)
        return found

    def reduced_costs(
        self,
        costs: np.ndarray,
        prices: RowPrices,
        multipliers: np.ndarray,
        ceilings: np.ndarray | float = np.inf,
        keep: int = 1,
        window: float = np.inf,
        slack: float = 0.0,
        sites: np.ndarray | None = None,
    ) -> np.ndarray:
        """The proven reduced costs and the smoothed ones, each kinds × centres. The multipliers are improved in place.

        Only those below their kind's ceiling, and within `window` of the `keep` lowest, are made tight, and they may
        fall short by about `slack`. `sites` are the centres' sites, if they are the problem's own.
        """
        limits = np.full(len(self.bounds), ceilings, float)
        if self.allow_empty:
            limits = np.minimum(limits, window)
        by_kind = [
            self._price(self._lines(costs, bounds, own, sites), prices, limit, keep, window, slack)
            for bounds, own, limit in zip(self.bounds, multipliers, limits, strict=True)
        ]
        return np.stack(by_kind, axis=1)

    def members(
        self,
        costs: np.ndarray,
        prices: RowPrices,
        multipliers: np.ndarray,
        centers: np.ndarray,
        amounts: np.ndarray | None,
    ) -> np.ndarray:
        """Centres × rows: the fraction of each row that joins each centre, under one kind's multipliers.

        With `amounts`, there is one line: the sum of those fractions, each times its centre's amount.
        """
        class_prices = np.ascontiguousarray((self._by_class @ multipliers[centers].T).T)
        found = np.zeros((len(centers) if amounts is None else 1, len(self)))
        amounts = np.ones(len(centers)) if amounts is None else amounts
        add_members(costs, self._rows(prices), class_prices, centers, amounts, found)
        return found

    def base(self, prices: RowPrices) -> float:
        """Σ weight × price and the known clusters' reduced costs, less what rounding can add to those or to others."""
        size, known = float(self.weights @ np.abs(prices.values)), 0.0
        if len(self._closable):
            reduced = self._price(self._known, prices, np.inf, 1, np.inf, 0.0)[0]
            known = float(np.where(self._closable, np.minimum(reduced, 0), reduced).sum())
        return (
            float(self.weights @ prices.values) + known - (self._rounding + 1e-13 * (len(self.rules.bounds) + 1)) * size
        )

    def smoothed_base(self, prices: RowPrices, smoothing: float) -> tuple[float, np.ndarray]:
        """A smooth form of `base`, and how far each row is left for the other clusters."""
        base, known = float(self.weights @ prices.values), self._known
        if not len(self._closable):
            return base, np.ones(len(self))
        reduced = self._price(known, prices, np.inf, 1, np.inf, 0.0)[1]
        opened = np.where(self._closable, expit(-reduced / smoothing), 1.0)
        base += float(np.where(self._closable, -smoothing * np.logaddexp(0, -reduced / smoothing), reduced).sum())
        return base, 1 - self.members(known.costs, prices, known.multipliers, np.arange(len(opened)), opened)[0]

    def bound(self, prices: RowPrices, reduced: np.ndarray, distinct: bool) -> float:
        """No clustering costs less whose centres are among those with these reduced costs (kinds × centres)."""
        reduced = np.minimum(reduced, 0) if self.allow_empty else reduced
        if not distinct and self.counts.any():
            return self.base(prices) + float(self.counts @ reduced.min(axis=1))
        lowest = (np.sort(own)[:count].sum() for own, count in zip(reduced, self.counts, strict=True))
        return self.base(prices) + float(sum(lowest))

    def open_softly(
        self, reduced: np.ndarray, count: int, smoothing: float, distinct: bool
    ) -> tuple[float, np.ndarray]:
        """A smooth form of the sum of the `count` lowest reduced costs, and how far it opens each centre.

        Centres open as they lie below a common level, which is set so that `count` are open in all.
        """
        if not count:
            return 0.0, np.zeros(len(reduced))
        if not distinct:
            level = reduced.min() + smoothing * np.log(count / np.exp((reduced.min() - reduced) / smoothing).sum())
        elif count >= len(reduced):
            level = reduced.max() + _SATURATION * smoothing
        else:
            last, following = np.partition(reduced, [count - 1, count])[count - 1 : count + 1]
            scaled, top = (reduced - last) / smoothing, (following - last) / smoothing + _SATURATION
            above = brentq(lambda at: expit(at - scaled).sum() - count, -_SATURATION, top, xtol=1e-6, disp=False)
            level = last + smoothing * above
        level = min(level, 0.0) if self.allow_empty else level
        room = (level - reduced) / smoothing
        opened = expit(room) if distinct else np.exp(room)
        spent = np.logaddexp(0, room) if distinct else opened
        return float(count * level - smoothing * spent.sum()), opened
