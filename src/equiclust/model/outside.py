"""A problem under `LeaveOut` as the engine sees it: every row is placed, and cluster 0 takes those that are left out.

That cluster has a constant cost, no centre and no rule but its capacity. So prices, rounding and bounds need no change.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.aims import LeaveOut
from equiclust.constraints.audit import Audit, Observed
from equiclust.constraints.base import Constraint
from equiclust.constraints.limits import Limit
from equiclust.constraints.lowering import Lowered
from equiclust.constraints.rules import LEAST, MOST, Rules
from equiclust.constraints.soft import Soft
from equiclust.data.chunked_rows import narrowed
from equiclust.data.chunks import Chunks
from equiclust.data.rows import Block, total
from equiclust.geometry.base import Centers
from equiclust.geometry.outside import WithOutside
from equiclust.model.problem import Problem, Request


def with_outside(rules: Rules, most: float) -> Rules:
    """The rules with a first cluster that takes up to `most` of weight, whatever rows those are."""
    column = np.full(len(rules.bounds), np.inf)
    column[MOST], column[LEAST] = most if most < rules.total else np.inf, 0.0
    return replace(rules, bounds=np.column_stack([column, rules.bounds]))


@dataclass(frozen=True, eq=False, kw_only=True)
class OutsideRequest(Request):
    """A request whose cluster 0 is the outside cluster.

    Attributes:
        inner: the user's request, which has one cluster fewer.
        most: the capacity of the outside cluster.
        dropped: the weight of each class of the rules, and then each load, of the rows that were set aside earlier.
    """

    inner: Request
    most: float
    dropped: np.ndarray | None = None

    @classmethod
    def of(cls, inner: Request, most: float, dropped: np.ndarray | None = None) -> "OutsideRequest":
        constraints = tuple(rule for rule in inner.constraints if not isinstance(rule, LeaveOut))
        given = constraints, inner.census, inner.weight_range, inner.n_clusters + 1, inner.allow_empty
        return cls(*given, inner=inner, most=most, dropped=dropped)

    def extended(self, rules: Rules) -> Rules:
        """Some rules of the inner request, as they are in this one."""
        if self.dropped is not None:
            totals, loads = np.split(self.dropped, [rules.n_classes])
            rules = replace(rules, totals=np.maximum(rules.totals - totals, 0), load_totals=rules.load_totals - loads)
        return with_outside(rules, self.most)

    @cached_property
    def _lowered(self) -> Lowered:
        priced = self.extended(self.inner.priced_rules)
        return self.inner._lowered._replace(rules=priced.hard_rows(), priced=priced)

    @cached_property
    def limits(self) -> list[tuple[Constraint, Limit]]:
        return self.inner.limits

    @cached_property
    def soft_limits(self) -> list[tuple[Soft, Limit]]:
        """Soft rules are still priced. None is listed, or the engine would try to rebuild this request with it hard."""
        return []

    @cached_property
    def closable(self) -> bool:
        return self.inner.closable

    def audit(self, units: np.ndarray, rows: np.ndarray, observed: Observed | None = None) -> Audit:
        return self.inner.audit(units[:, 1:], rows[:, 1:], observed)


@dataclass(frozen=True, eq=False)
class OutsideProblem(Problem):
    """A problem with an `OutsideRequest`. Only the engine's phases can solve one."""

    @classmethod
    def beside(cls, problem: Problem, request: OutsideRequest, price: float, points: Any) -> "OutsideProblem":
        """`points` are any of the problem's rows."""
        return cls(WithOutside.of(problem.space, price, points), problem.rows, request, problem.population)

    @property
    def plain(self) -> bool:
        """The engine's own score is the whole of this problem's, so nothing is scored again."""
        return True

    def cost(self, centers: Centers, labels: Any, run: Run) -> float:
        space, factors = self.space, self.rows.factors

        def of_block(block: Block, own: np.ndarray) -> float:
            weights = np.where(own > 0, block.cost_weights(factors), block.full_weights)
            return float(weights @ space.own_costs(block.points, centers, own))

        return total(self.rows.map_labelled(of_block, labels, run))


def shifted(labels: Any, by: int, run: Run) -> Any:
    """Labels with a number added: 1 from the user's to the engine's, and -1 back."""
    if isinstance(labels, Chunks):
        return labels.derive(lambda _, own: (narrowed(own.astype(np.int32) + by), None), run)[0]
    return (labels + by).astype(np.int32)
