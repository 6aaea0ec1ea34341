"""Soft rules on sums as the engine prices them, and the way back from its figures to a score and a bound.

The engine minimises one number, the *value*: the cost plus what the soft rules charge. It differs from the objective
in three ways. Rules with no price get a high one. Prices too high for floats to keep beside the costs are lowered. And
the payment that no labels can avoid is left out, so that tolerances stay in proportion to the cost.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.constraints.rules import MOST, Rules
from equiclust.data.rows import ArrayRows, Block, total
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem
from equiclust.model.solution import Score
from equiclust.phases.assignment.parameters import PenaltyParameters
from equiclust.phases.gap.priced import ROUNDING
from equiclust.phases.rounding.rounding import summed_sides

# Two sums of the same costs can differ by the first fraction, and two of the same breaches by the second.
_SAME_OBJECTIVE, _SAME_BREACH = 1e-12, 1e-9


def is_better(score: Score, other: Score) -> bool:
    """Whether the score of valid labels beats another by more than rounding."""
    if abs(score.breach - other.breach) > _SAME_BREACH * max(score.breach, 1.0):
        return score.breach < other.breach
    return score.objective < other.objective * (1 - _SAME_OBJECTIVE)


def _largest_cost(problem: Problem, centers: Centers | None, run: Run) -> float:
    """About the most that a unit of weight can cost at these centres, or at any among the rows. It takes a pass."""
    space, factor = problem.space, 1.0 if problem.rows.factors is None else problem.rows.factors.by_class.max()

    def largest(points: Any, at: Centers) -> float:
        costs = space.weighed(space.costs(points, at), at, factor)
        return float(costs.max(where=np.isfinite(costs), initial=0.0))

    def of_block(block: Block) -> tuple[float, Any, Centers]:
        own = space.centers_at(block.points[:1], np.array([block.start]))
        return largest(block.points, own), block.points[:1], own

    within, firsts, own = zip(*problem.rows.map(of_block, run), strict=True)
    given = [each for each in (own[0], space.fixed, centers) if each is not None and len(each)]
    between = max(largest(space.join(list(firsts)), each) for each in given)
    return 2**space.power * (max(within) + between) or 1.0


class Penalties:
    """One problem's soft rows under the `hard` rules of a used cluster. With no soft rows, the value is the cost.

    A row that the data exceeds in total is *reversed*. Its payment, price × max(e, 0), equals price × e plus price ×
    max(−e, 0), and the first part adds up to the same over the clusters whatever the labels. What is left is a rule
    that can be met, with multipliers of the costs' own size.

    Attributes:
        rules: the hard rows and the soft ones, with the engine's prices.
        breach_price: what a unit of `Score.breach` adds to the value.
    """

    def __init__(
        self, problem: Problem, hard: Rules, run: Run, centers: Centers | None, parameters: PenaltyParameters
    ) -> None:
        self._problem, self._run, self._closable = problem, run, problem.request.closable
        self.rules, self.breach_price, self._unavoidable, self._allowance = hard, 0.0, Score(objective=0.0), 0.0
        self._given, self._reversed = hard, np.zeros(len(hard.bounds), bool)
        if not problem.request.soft_sums:
            return
        given = self._given = problem.request.priced_rules.with_sizes(hard.least, hard.bounds[MOST])
        soft, surplus = ~given.hard, summed_sides(given) - given.bounds.sum(axis=1)
        self._reversed = soft & (surplus > 1e-9 * given.total * given.norms)
        if self._closable:
            # A closed cluster pays nothing, and so adds to that sum only where the bound is 0.
            self._reversed &= ~given.bounds.any(axis=1)
        surplus = surplus[self._reversed]
        breach, payment = (float(each[self._reversed] @ surplus) for each in (given.breach, given.price))
        self._unavoidable = Score(breach=breach, objective=payment)

        largest = _largest_cost(problem, centers, run)
        self._price = np.where(soft, np.minimum(given.price, parameters.highest * largest / given.norms), np.inf)
        if given.breach.any():
            row_weight = given.total / problem.request.weight_range.count
            self.breach_price = parameters.unpriced * row_weight * (largest + (self._price * given.norms)[soft].max())
        self.rules = self.at(self.breach_price)
        self._allowance = ROUNDING * given.total * float(self.rules.price[soft] @ given.norms[soft])

    def at(self, breach_price: float) -> Rules:
        """The engine's rules with another price on a unit of `Score.breach`."""
        rules = self._given.scaled(np.where(self._reversed, -1.0, 1.0))
        return replace(rules, price=self._price + breach_price * rules.breach)

    def score(self, cost: float, counts: np.ndarray) -> Score:
        """In floats, from the distances and the counts, (classes + loads) × all clusters."""
        given, soft = self._given, ~self._given.hard
        excess = given.paid_excess(counts, self._closable).sum(axis=1)[soft]
        return Score(breach=float(given.breach[soft] @ excess), objective=cost + float(given.price[soft] @ excess))

    def score_of_labels(self, cost: float, labels: Any) -> Score:
        """The same from labels or flows. With soft rows, that takes a pass over the labels."""
        return self.score(cost, self._counts(labels)) if self.rules.has_soft else Score(objective=cost)

    def _counts(self, labels: Any) -> np.ndarray:
        rows, merged = self._problem.rows, self._problem.request.merged
        n, k = self.rules.n_classes, self.rules.n_clusters

        def of_block(block: Block, own: np.ndarray) -> np.ndarray:
            cells = merged[block.classes].astype(np.int64) * k + own
            loads = [] if block.loads is None else [np.bincount(own, load, k) for load in block.loads.T]
            return np.vstack([np.bincount(cells, block.full_weights, n * k).reshape(n, k), *loads])

        if not sparse.issparse(labels):
            return total(rows.map_labelled(of_block, labels, self._run))
        assert isinstance(rows, ArrayRows)
        return of_block(Block(0, None, np.repeat(rows.classes, np.diff(labels.indptr)), labels.data), labels.indices)

    def value(self, score: Score, breach_price: float | None = None) -> float:
        """No less than what the engine's rules charge labels with this score."""
        return max(score.objective + self._shift(score, breach_price), 0.0)

    def bound(self, value: float, score: Score, breach_price: float | None = None) -> float:
        """From a bound on all values, one on the objective of the labels that have no more breach than this score."""
        allowance = self._allowance + ROUNDING * self._unavoidable.objective
        return max(value - self._shift(score, breach_price) - allowance, 0.0)

    def _shift(self, score: Score, breach_price: float | None) -> float:
        price = self.breach_price if breach_price is None else breach_price
        return price * self.avoidable_breach(score) - self._unavoidable.objective

    def avoidable_breach(self, score: Score) -> float:
        """The part of a score's breach that the engine's rows count: all but what the totals force."""
        return score.breach - self._unavoidable.breach

    def estimate(self, value: float) -> Score:
        """The score of labels with this value, if they have only the breach that cannot be avoided."""
        return self._unavoidable._replace(objective=value + self._unavoidable.objective)

    def has_least_breach(self, score: Score) -> bool:
        """Whether the totals alone prove that no labels have less."""
        return score.breach <= self._unavoidable.breach * (1 + _SAME_BREACH)

    def exported(self, multipliers: np.ndarray) -> np.ndarray:
        """Multipliers for the request's own rows, from the engine's."""
        return np.where(self._reversed[:, None], self.rules.caps - multipliers, multipliers)

    def imported(self, multipliers: np.ndarray) -> np.ndarray:
        """The engine's multipliers, from those for the request's own rows.

        They may have been exported under other caps. That shifts them equally in every cluster, and so changes no
        row's choice.
        """
        return np.where(self._reversed[:, None], multipliers.max(axis=1, keepdims=True) - multipliers, multipliers)
