"""The Lagrangian relaxation behind the bounds: rows need not have exactly one cluster, but are paid to have one.

Give each row any *worth* u. A clustering costs Σ weight × u plus, for each cluster, Σ weight × (cost − u) over its
rows. The least that this second sum can be, at one centre and under the rules, is that centre's *value*. So no
clustering costs less than Σ weight × u plus the k lowest values.
"""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit

from equiclust._run import Run
from equiclust.assignment.feasibility.counts import used_rules
from equiclust.bounds.kernels import add_members, price_centers
from equiclust.problem.problem import Problem

# Costs held at once, and costs handled between two looks at the clock.
TABLE_CELLS, CHUNK_CELLS = 2**23, 2**19
_MOST_KINDS = 12


@dataclass(frozen=True, eq=False)
class Dual:
    """Each row's worth, and the width over which a row's choice is smoothed while multipliers are sought."""

    worth: np.ndarray
    width: float


class Relaxation:
    """A problem's rows of positive weight in order of class, and what one used cluster must satisfy.

    Attributes:
        order: where each row is in the problem.
        terms: rules × classes, scaled so that no coefficient exceeds 1.
        bounds: kinds × rules. Clusters with the same bounds are of one *kind*.
        kinds: each cluster's kind; `counts` says how many there are of each.
        rounding: a relative error that no sum over the rows in float64 reaches.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        request, blocks = problem.request, list(problem.rows.map(lambda block: block, run))
        rules, self.run, self.allow_empty = used_rules(request), run, request.allow_empty
        weights = np.concatenate([block.full_weights for block in blocks])
        classes = request.merged[np.concatenate([block.classes for block in blocks])]
        if len(rules.bounds) * len(weights) > TABLE_CELLS and len(rules.bounds) > 256:
            # Multipliers for thousands of colours at every centre would not fit in memory.
            rules, classes = rules.sizes_only(), np.zeros_like(classes)
        order = np.argsort(classes, kind="stable")
        self.order = order[weights[order] > 0]
        self.points = problem.space.join([block.points for block in blocks])[self.order]
        self.weights, self.classes = weights[self.order].astype(np.float64), classes[self.order]
        self.total = float(self.weights.sum())
        self.starts = np.searchsorted(self.classes, np.arange(len(rules.totals) + 1))
        self.terms = sparse.csr_array(sparse.diags_array(1 / rules.norms) @ rules.by_class)
        self._by_class = sparse.csr_array(self.terms.T)
        self._packed = self.terms.indptr.astype(np.int64), self.terms.indices.astype(np.int64), self.terms.data
        bounds = rules.bounds.T / rules.norms
        if len(np.unique(bounds, axis=0)) > _MOST_KINDS:
            bounds = np.broadcast_to(bounds.max(axis=0), bounds.shape)
        self.bounds, kinds, self.counts = np.unique(bounds, axis=0, return_inverse=True, return_counts=True)
        self.bounds, self.kinds = np.ascontiguousarray(self.bounds), kinds.ravel()
        self.n_clusters = len(self.kinds)
        self.rounding = float(4 * np.finfo(float).eps * (len(self.weights) + len(rules.bounds) + 1000))

    def __len__(self) -> int:
        return len(self.weights)

    def of_rows(self, rows: np.ndarray, odds: np.ndarray) -> "Relaxation":
        """Some rows, in order, which share their class's weight by `odds`. Its bounds are not this one's."""
        sample, classes = copy.copy(self), self.classes[rows]
        sample.order, sample.points, sample.classes = self.order[rows], self.points[rows], classes
        sample.weights = odds * np.bincount(self.classes, self.weights)[classes] / np.bincount(classes, odds)[classes]
        sample.starts = np.searchsorted(rows, self.starts)
        return sample

    def no_multipliers(self, n_centers: int) -> np.ndarray:
        """Kinds × centres × rules."""
        return np.zeros((len(self.bounds), n_centers, self.bounds.shape[1]))

    def chunks(self, n_centers: int, cells: int = CHUNK_CELLS) -> list[slice]:
        step = max(cells // len(self), 1)
        return [slice(start, start + step) for start in range(0, n_centers, step)]

    def values(
        self,
        costs: np.ndarray,
        dual: Dual,
        multipliers: np.ndarray,
        ceilings: np.ndarray | float = np.inf,
        keep: int = 0,
        reach: float = np.inf,
    ) -> np.ndarray:
        """The proven values and the smoothed ones, each kinds × centres. The multipliers are improved in place.

        Only values below their kind's ceiling, and within `reach` of the `keep` lowest, are made tight.
        """
        found, limits = np.empty((2, len(self.bounds), len(costs))), np.full(len(self.bounds), ceilings, float)
        for kind, bounds in enumerate(self.bounds):
            price_centers(
                costs,
                dual.worth,
                self.weights,
                self.starts,
                self._packed,
                bounds,
                multipliers[kind],
                dual.width,
                min(limits[kind], reach if self.allow_empty else np.inf),
                max(keep, 1),
                reach,
                self.rounding,
                found[0, kind],
                found[1, kind],
            )
        return found

    def members(
        self, costs: np.ndarray, dual: Dual, multipliers: np.ndarray, centers: np.ndarray, amounts: np.ndarray | None
    ) -> np.ndarray:
        """Centres × rows: how far each row joins, for one kind's multipliers. With `amounts`, their weighted sum."""
        prices = np.ascontiguousarray((self._by_class @ multipliers[centers].T).T)
        found = np.zeros((len(centers) if amounts is None else 1, len(self)))
        amounts = np.ones(len(centers)) if amounts is None else amounts
        add_members(costs, dual.worth, self.starts, prices, dual.width, centers, amounts, found)
        return found

    def base(self, dual: Dual) -> float:
        """Σ weight × worth, less what rounding can add to it or to the worths in k values."""
        size = float(self.weights @ np.abs(dual.worth))
        return float(self.weights @ dual.worth) - (self.rounding + 1e-13 * self.n_clusters) * size

    def bound(self, dual: Dual, values: np.ndarray, distinct: bool) -> float:
        """No clustering costs less whose centres are among those with these values (kinds × centres)."""
        values = np.minimum(values, 0) if self.allow_empty else values
        if not distinct:
            return self.base(dual) + float(self.counts @ values.min(axis=1))
        return self.base(dual) + sum(float(np.sort(own)[:k].sum()) for own, k in zip(values, self.counts, strict=True))

    def open_softly(self, values: np.ndarray, count: int, heat: float, distinct: bool) -> tuple[float, np.ndarray]:
        """A smooth form of the sum of the `count` lowest values, and how far it opens each centre."""
        if distinct and count < len(values):
            last, following = np.partition(values, [count - 1, count])[count - 1 : count + 1]
            scaled = (values - last) / heat
            top = (following - last) / heat + 40
            level = last + heat * brentq(lambda at: expit(at - scaled).sum() - count, -40, top, xtol=1e-6, disp=False)
        elif distinct:
            level = values.max() + 40 * heat
        else:
            level = values.min() + heat * np.log(count / np.exp((values.min() - values) / heat).sum())
        level = min(level, 0.0) if self.allow_empty else level
        room = (level - values) / heat
        spent, opened = (np.logaddexp(0, room), expit(room)) if distinct else (np.exp(room),) * 2
        return float(count * level - heat * spent.sum()), opened
