"""The paper's mixed-integer program, laid out as a matrix over the core's items.

It is written in changes from the assignment that leaves every item at its first option. The columns are, in order:

- a *move* for each other option: how many copies take it;
- the change in each count (class, centre) that a move touches, in units of the heaviest copy's weight;
- the change in each cluster's sum of each load, in units of the largest such load;
- the change in each size, in the same units as the counts;
- whether each cluster is closed;
- a *slack* for each finite bound of a soft rule: its excess, at its price.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from equiclust.constraints.rules import Rules
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.exact.highs import ProgramRows

# The relative error allowed for in a count that was added up over many rows.
SUMMING = 1e-12
# Costs are scaled to their median, but so that none passes this: HiGHS's tolerances are absolute.
_LARGEST_COST = 1e9
# About how long it takes to lay out an option and hand it to HiGHS, which nothing can interrupt.
SECONDS_PER_OPTION = 2e-6


@dataclass(frozen=True, eq=False)
class ModelColumns:
    """The numbers of each kind of column. `loads` is loads × clusters."""

    moves: np.ndarray
    counts: np.ndarray
    loads: np.ndarray
    sizes: np.ndarray
    closed: np.ndarray
    slacks: np.ndarray

    @classmethod
    def numbered(cls, n_moves: int, n_counts: int, n_loads: int, k: int, n_slacks: int) -> "ModelColumns":
        ends = np.cumsum([n_moves, n_counts, n_loads * k, k, k, n_slacks])
        moves, counts, loads, sizes, closed, slacks = np.split(np.arange(ends[-1]), ends[:-1])
        return cls(moves, counts, loads.reshape(n_loads, k), sizes, closed, slacks)

    @property
    def width(self) -> int:
        return int(self.closed[-1]) + 1 + len(self.slacks)


class Model:
    """A linear program, and what is where in it.

    Args:
        closable: a cluster may be empty, and is then free of its lower bounds. Otherwise a cluster with a lower
            bound on its size keeps a row.
        largest_scale: the most cost that 1 may stand for in the objective.
        most_breach: a bound on the soft rules' `breach` in all.

    Attributes:
        options: the option of each move.
        by_counts: whether whole counts are enough, since a flow can then place the rows.
        used: rules × clusters, the left-hand sides before any move.
        row_of: rules × clusters, the row of each finite bound.
        soft: rules × clusters, which bounds have a slack.
        rule_units: what 1 stands for in each rule's rows.
        cost_unit: what 1 stands for in the objective.
    """

    def __init__(
        self, items: CoreItems, rules: Rules, closable: bool, largest_scale: float = np.inf, most_breach: float = np.inf
    ) -> None:
        self.items, self.rules, self.closable = items, rules, closable
        self.by_counts = rules.whole and bool((items.weight == 1).all()) and not items.loads.shape[1]
        self.options = np.flatnonzero(items.starts[items.item] != np.arange(items.n_options))
        self._item = items.item[self.options]
        self._target, self._source = items.center[self.options], items.center[items.starts[self._item]]
        self.heaviest = float(items.weight.max(initial=0.0)) or 1.0
        largest_loads = np.abs(items.loads).max(axis=0, initial=0.0)
        self._load_units = np.where(largest_loads > 0, largest_loads, 1.0)
        self._cells, self._count_of = np.unique(items.cell, return_inverse=True)
        self.soft = np.isfinite(rules.bounds) & ~rules.hard[:, None]
        self.columns = ModelColumns.numbered(
            len(self.options), len(self._cells), items.loads.shape[1], items.n_clusters, int(self.soft.sum())
        )

        rows = ProgramRows()
        self._add_supplies(rows)
        self._add_sums(rows)
        self.used, self.rule_units = rules.left_sides(items.counts), self._rule_units()
        self.row_of = self._add_rules(rows)
        if closable or not (self.by_counts or items.pooled):
            self._add_occupancy(rows)
        if most_breach < np.inf:
            self._add_breach(rows, most_breach)
        costs = np.zeros(self.columns.width)
        costs[self.columns.slacks] = (rules.caps * self.rule_units[:, None])[self.soft]
        costs[self.columns.moves] = items.extra[self.options] * items.weight[self._item]
        self.cost_unit = _cost_unit(costs, len(self.options), largest_scale)
        offset = items.cost_with(items.unmoved())
        self.program = rows.program(costs / self.cost_unit, offset / self.cost_unit, *self._column_bounds())

    @cached_property
    def whole(self) -> np.ndarray:
        """The columns that must be whole."""
        columns = self.columns
        if self.by_counts:
            return np.concatenate([columns.counts, columns.sizes, columns.closed])
        return columns.closed if self.items.pooled else np.concatenate([columns.moves, columns.closed])

    @cached_property
    def leverage(self) -> np.ndarray:
        """For each whole column, how much a step of 1 moves, as a fraction of the heaviest copy or a largest load."""
        loads = np.abs(self.items.loads / self._load_units).max(axis=1, initial=0.0)
        leverage = np.ones(self.columns.width)
        leverage[self.columns.moves] = np.maximum(self.items.weight / self.heaviest, loads)[self._item]
        return leverage[self.whole]

    def counts_at(self, whole: np.ndarray) -> np.ndarray:
        """The counts for these values of the whole columns, where whole counts are enough."""
        counts = self.items.counts.copy()
        counts.ravel()[self._cells] += whole[: len(self._cells)]
        return counts

    def flows(self, values: np.ndarray) -> np.ndarray:
        """The flows that these values of the columns stand for."""
        items, moved = self.items, values[self.columns.moves]
        flows = items.unmoved()
        flows[self.options] = moved
        flows[items.starts[:-1]] -= np.bincount(self._item, moved, len(items.copies))
        return flows

    def _add_supplies(self, rows: ProgramRows) -> None:
        """An item's moves take no more than its copies. For an item with one move, that move's bounds see to it."""
        several = np.diff(self.items.starts) > 2
        row_of_item = np.zeros(len(several), np.int64)
        row_of_item[several] = rows.add(int(several.sum()), -np.inf, self.items.copies[several])
        listed = several[self._item]
        rows.put(row_of_item[self._item[listed]], self.columns.moves[listed], 1.0)

    def _add_sums(self, rows: ProgramRows) -> None:
        """The changes in counts and loads are what arrives less what leaves, and those in sizes are their sums."""
        items, columns = self.items, self.columns
        weights = items.weight[self._item] / self.heaviest
        counted = rows.add(len(columns.counts), 0.0, 0.0)
        rows.put(counted[self._count_of[self.options]], columns.moves, weights)
        rows.put(counted[self._count_of[items.starts[self._item]]], columns.moves, -weights)
        rows.put(counted, columns.counts, -1.0)
        for sums, loads in zip(columns.loads, (items.loads[self._item] / self._load_units).T, strict=True):
            loaded = rows.add(items.n_clusters, 0.0, 0.0)
            rows.put(loaded[self._target], columns.moves, loads)
            rows.put(loaded[self._source], columns.moves, -loads)
            rows.put(loaded, sums, -1.0)
        sized = rows.add(items.n_clusters, 0.0, 0.0)
        rows.put(sized[self._cells % items.n_clusters], columns.counts, 1.0)
        rows.put(sized, columns.sizes, -1.0)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of the rules' terms: its rule, its line of the counts, and its factor on that line's columns."""
        terms = self.rules.terms
        line_units = np.r_[np.full(self.items.n_classes, self.heaviest), self._load_units]
        rule = np.repeat(np.arange(terms.shape[0]), np.diff(terms.indptr))
        return rule, terms.indices, terms.data * line_units[terms.indices]

    def _rule_units(self) -> np.ndarray:
        """Each rule's largest factor."""
        rule, _, factors = self._terms
        largest = np.abs(self.rules.per_size) * self.heaviest
        np.maximum.at(largest, rule, np.abs(factors))
        return np.where(largest > 0, largest, 1.0)

    def _add_rules(self, rows: ProgramRows) -> np.ndarray:
        """One row for each finite bound. Closing a cluster lifts its bounds to 0, which an empty cluster meets."""
        items, rules, columns = self.items, self.rules, self.columns
        finite, units = np.isfinite(rules.bounds), self.rule_units[:, None]
        row_of = np.zeros(finite.shape, np.int64)
        room, error = (rules.bounds - self.used) / units, summing_error(items, rules) / units
        row_of[finite] = rows.add(int(finite.sum()), -np.inf, room[finite], error[finite])

        column_of = np.full(items.counts.shape, -1)
        column_of.ravel()[self._cells] = columns.counts
        column_of[items.n_classes :] = columns.loads
        rule, line, factors = self._terms
        present = finite[rule] & (column_of[line] >= 0)
        rows.put(row_of[rule], column_of[line], np.where(present, factors[:, None] / units[rule], 0.0))
        rows.put(row_of, columns.sizes, np.where(finite, rules.per_size[:, None] * self.heaviest / units, 0.0))
        if self.closable:
            rows.put(row_of, columns.closed, np.minimum(rules.bounds, 0) / units)
        rows.put(row_of[self.soft], columns.slacks, -1.0)
        return row_of

    def _add_breach(self, rows: ProgramRows, most: float) -> None:
        factors = (self.rules.breach * self.rule_units)[np.nonzero(self.soft)[0]]
        unit = factors.max(initial=0.0) or 1.0
        rows.put(rows.add(1, -np.inf, most / unit), self.columns.slacks, factors / unit)

    def _add_occupancy(self, rows: ProgramRows) -> None:
        """A closed cluster has no rows, and one that must be used has some.

        This counts rows and not weight, so that a light row is not lost in the solver's tolerance.
        """
        items, columns = self.items, self.columns
        counted = ((items.weight[self._item] > 0) | items.pooled).astype(float)
        arrivals = np.bincount(self._target, counted * items.copies[self._item], items.n_clusters)
        fewest = -np.inf if self.closable else np.where(self.rules.least > 0, 1.0, 0.0) - items.occupants
        occupied = rows.add(items.n_clusters, fewest, arrivals)
        rows.put(occupied[self._target], columns.moves, counted)
        rows.put(occupied[self._source], columns.moves, -counted)
        if self.closable:
            rows.put(occupied, columns.closed, items.occupants + arrivals)

    def _column_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Every column gets finite bounds, which the safe bounds need."""
        items, columns, k = self.items, self.columns, self.items.n_clusters
        lower, upper = np.zeros(columns.width), np.zeros(columns.width)
        upper[columns.moves] = items.copies[self._item]
        weights = items.copies * items.weight / self.heaviest
        leaving = np.bincount(self._count_of[items.starts[:-1]], weights, len(self._cells))
        arriving = np.bincount(self._count_of[self.options], weights[self._item], len(self._cells))
        lower[columns.counts], upper[columns.counts] = -leaving, arriving
        lower[columns.sizes] = -np.bincount(self._cells % k, leaving, k)
        upper[columns.sizes] = np.bincount(self._cells % k, arriving, k)
        movable = (items.copies @ np.abs(items.loads) / self._load_units)[:, None]
        lower[columns.loads], upper[columns.loads] = -movable, movable
        upper[columns.closed] = 1.0 if self.closable else 0.0
        # No entry of a rule's row is above 1, so the counts, the loads and the size can add only their ranges.
        ranges = 2 * (upper - lower)[columns.sizes] + movable.sum() + 1
        excess = np.maximum(self.used - self.rules.bounds, 0) / self.rule_units[:, None]
        upper[columns.slacks] = (excess + ranges)[self.soft]
        return lower, upper


def summing_error(items: CoreItems, rules: Rules) -> np.ndarray:
    """Rules × clusters: how far rounding may have moved each left-hand side."""
    sizes = items.counts[: items.n_classes].sum(axis=0)
    # Loads of both signs cancel, so their sum says nothing of its own error.
    summed = np.abs(items.counts)
    summed[items.n_classes :] += np.outer(np.abs(items.loads).max(axis=0, initial=0.0), items.occupants + 1)
    # SciPy's abs would sort the terms in place, under the kernels that hold their data.
    terms = sparse.csr_array((np.abs(rules.terms.data), rules.terms.indices, rules.terms.indptr), rules.terms.shape)
    return SUMMING * (terms @ summed + np.outer(np.abs(rules.per_size), sizes))


def _cost_unit(costs: np.ndarray, n_moves: int, largest: float) -> float:
    """The median cost of a move, or of a slack if moves are free."""
    sizes = np.abs(costs[:n_moves] if costs[:n_moves].any() else costs)
    if not sizes.any():
        return 1.0
    return max(min(float(np.median(sizes[sizes > 0])), largest), float(np.abs(costs).max()) / _LARGEST_COST)
