"""A request, with its input checked and its constraints turned into rules."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.audit import Audit
from equiclust.constraints.base import Constraint, limits_of
from equiclust.constraints.chunked import census_of, groups_beside, in_memory, weights_beside
from equiclust.constraints.exact import exact_sums
from equiclust.constraints.groups import ClassTable, Groups, renumber
from equiclust.constraints.kinds import Chromatic, as_constraints
from equiclust.constraints.limits import Census, Limit
from equiclust.constraints.lowering import lower_limits
from equiclust.constraints.rules import Rules
from equiclust.constraints.weights import read_weights
from equiclust.data.chunked_rows import rows_of
from equiclust.data.chunks import Chunks
from equiclust.data.rows import ArrayRows, Block, Points, Rows, total
from equiclust.geometry.base import Space


@dataclass(frozen=True)
class WeightRange:
    """The lightest and heaviest rows of positive weight, in units, and how many such rows there are."""

    count: int
    lightest: float = 1.0
    heaviest: float = 1.0
    heaviest_row: int = 0

    @classmethod
    def of(cls, weights: np.ndarray) -> "WeightRange":
        positive = weights[weights > 0]
        return cls(len(positive), float(positive.min()), float(positive.max()), int(weights.argmax()))

    @classmethod
    def of_parts(cls, weights: Chunks, run: Run) -> "WeightRange":
        found = enumerate(weights.map(lambda _, part: cls.of(part) if part.any() else None, run))
        parts = {number: loads for number, loads in found if loads is not None}
        number, top = max(parts.items(), key=lambda entry: entry[1].heaviest)
        count, lightest = sum(each.count for each in parts.values()), min(each.lightest for each in parts.values())
        return cls(count, lightest, top.heaviest, int(weights.starts[number]) + top.heaviest_row)


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked of a data set, apart from where its rows lie. With `divisible`, a row's weight may be split."""

    constraints: tuple[Constraint, ...]
    census: Census
    weight_range: WeightRange
    n_clusters: int
    allow_empty: bool
    divisible: bool = False

    @cached_property
    def limits(self) -> list[tuple[Constraint, Limit]]:
        return limits_of(self.constraints, self.census, self.n_clusters)

    @cached_property
    def _lowered(self) -> tuple[Rules, np.ndarray]:
        return lower_limits([limit for _, limit in self.limits], self.census, self.n_clusters, self.divisible)

    @property
    def rules(self) -> Rules:
        return self._lowered[0]

    @property
    def merged(self) -> np.ndarray:
        """For each class of the data, its class in the rules."""
        return self._lowered[1]

    @property
    def countable(self) -> bool:
        """Whether weight moves one unit at a time, so that any whole counts can be met."""
        return self.census.whole and (self.divisible or self.weight_range.heaviest == 1)

    @cached_property
    def closable(self) -> bool:
        """Whether clusters may be empty and that is a decision: an empty one is spared a least size or count."""
        floors = self.rules.waived().bounds != self.rules.bounds
        counted = any(limit.measure == "count" for _, limit in self.limits)
        spared = any(limit.measure in ("size", "sum") for _, limit in self.limits) and floors.any()
        return self.allow_empty and bool(spared or (self.countable and self.rules.shares.any() and not counted))

    def changed(self, **changes: Any) -> "Request":
        return replace(self, **changes)

    def audit(self, units: np.ndarray, rows: np.ndarray) -> Audit:
        """The exact verdict on a table of weights and one of rows, both classes × clusters."""
        return Audit(self.constraints, self.census, units, rows, self.allow_empty)


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows in a space, and what is asked of them. The engine weighs rows in multiples of `request.census.unit`."""

    space: Space
    rows: Rows
    request: Request

    @classmethod
    def of(
        cls,
        space: Space,
        points: Points,
        constraints: Any,
        n_clusters: int,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        allow_empty: bool = False,
        divisible: bool = False,
    ) -> "Problem":
        n = points.shape[0]
        listed = as_constraints(constraints, sensitive_features is not None)
        if isinstance(points, Chunks):
            rows, census, loads = _read_parts(points, listed, sensitive_features, sample_weight, divisible)
            return cls(space, rows, Request(listed, census, loads, n_clusters, allow_empty))
        groups = Groups._read(in_memory(sensitive_features), n)
        weights = read_weights(in_memory(sample_weight), n, divisible=divisible)
        loads = WeightRange(n) if weights.values is None else WeightRange.of(weights.values)
        if weights.values is not None and not divisible and any(isinstance(rule, Chromatic) for rule in listed):
            groups = _split_by_weight(groups, weights.values)
        request = Request(listed, Census.of(groups, weights), loads, n_clusters, allow_empty, divisible)
        return cls(space, ArrayRows(points, groups.classes, weights.values), request)

    def count(self, labels: Any, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """Classes × clusters, from the labels alone: exact weights in units, and numbers of rows."""
        shape = (self.request.census.table.n_classes, self.request.n_clusters)

        def of_block(block: Block, own: np.ndarray) -> tuple[np.ndarray, ...]:
            cells = block.classes.astype(np.int64) * shape[1] + own
            rows = np.bincount(cells, minlength=shape[0] * shape[1])
            return rows if block.weights is None else exact_sums(cells, block.weights, len(rows)), rows

        units, rows = total(self.rows.map_labelled(of_block, labels, run))
        return units.astype(object).reshape(shape), rows.reshape(shape)

    def cost(self, centers: np.ndarray, labels: Any, run: Run) -> float:
        costs = self.rows.sweep(labels, run)(lambda x, weights, own: weights @ self.space.own_costs(x, centers, own))
        return float(total(costs))


def _read_parts(
    points: Chunks, listed: tuple[Constraint, ...], sensitive_features: Any, sample_weight: Any, divisible: bool
) -> tuple[Rows, Census, WeightRange]:
    if divisible:
        raise ValueError("Divided rows (split=True, wcost) need X in memory. Use X.compute(), or a coreset of X.")
    run = Run()
    groups = groups_beside(points, sensitive_features, run)
    values, weights = weights_beside(points, sample_weight, run)
    if values is not None and any(isinstance(rule, Chromatic) for rule in listed):
        raise ValueError(
            "Chromatic with unequal weights needs the rows in memory. Load them, or leave out the weights."
        )
    loads = WeightRange(len(points)) if values is None else WeightRange.of_parts(values, run)
    return rows_of(points, groups.classes, values), census_of(groups, values, weights, run), loads


def _split_by_weight(groups: Groups, weights: np.ndarray) -> Groups:
    """Classes whose rows weigh alike, so that a limit on rows is linear in their weight."""
    if not weights.all():
        raise ValueError(
            f"Row {int(weights.argmin())} has weight 0, and Chromatic counts every row. "
            "Drop such rows, or give them a small positive weight."
        )
    distinct, codes = np.unique(weights, return_inverse=True)
    pairs, classes = renumber(groups.classes.astype(np.int64) * len(distinct) + codes)
    return Groups(classes, ClassTable(groups.names, groups._table.codes[pairs // len(distinct)]))
