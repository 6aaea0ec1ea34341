"""Set partitioning: the cheapest choice of columns that holds each item once.

A column is a valid cluster. Besides its items, it takes a place in further rows, such as that of its site.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._jit import kernel, record_kernel, uint64
from equiclust._parameters import Parameters
from equiclust._run import OutOfTime, Run
from equiclust.phases.exact.highs import BranchLimits, Highs, LinearProgram

# A choice must be cheaper than the known one by this fraction, or it would as a rule be the same.
_LEAST_GAIN = 1e-7
# The exponential of anything larger could overflow in a product.
_LARGEST_EXPONENT = 300.0
# The work in one call of the tree search: about 50 ms, which is how long Ctrl-C waits.
_SLICE = 5e6


@dataclass(frozen=True)
class PartitioningParameters(Parameters):
    sweeps: int = 30  # The passes over all rows in one update of the prices.
    most_depth: int = 24  # A tree search chooses up to so many columns. For more, HiGHS's stronger bounds are worth it.
    entries: int = 4500  # HiGHS gets the most promising columns, with so many entries beyond two for each item.
    nodes: int = 1  # Its branch and bound ends after so many nodes. More take seconds, and seldom gain.


class Rows(NamedTuple):
    """Each row takes `room` columns if it is `exact`, and otherwise at most so many.

    The first `n_items` rows are the items. The others must keep a choice from having more than `most_columns`.
    """

    room: np.ndarray
    exact: np.ndarray
    n_items: int
    most_columns: int


@kernel
def _scale_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    room: np.ndarray,
    ranges: np.ndarray,
    prices: np.ndarray,
    values: np.ndarray,
) -> None:
    """One pass that sets each row's price, within its range, so that the values of its columns add up to its room."""
    for row in range(len(room)):
        if room[row]:
            total, own = 1e-300, columns[starts[row] : starts[row + 1]]
            for column in own:
                total += values[uint64(column)]
            price = min(max(prices[row] + np.log(room[row] / total), ranges[0, row]), ranges[1, row])
            factor, prices[row] = np.exp(min(price - prices[row], _LARGEST_EXPONENT)), price
            for column in own:
                values[uint64(column)] *= factor


def smoothed_prices(
    matrix: sparse.csc_array,
    costs: np.ndarray,
    rows: Rows,
    prices: np.ndarray,
    reach: np.ndarray,
    smoothing: float,
    parameters: PartitioningParameters,
) -> np.ndarray:
    """The rows' prices in the linear relaxation with an entropy term, by iterative scaling from the given ones.

    A column's value there is exp(−reduced cost ÷ smoothing). No price moves by more than its `reach`, since a row that
    still lacks columns would have an infinite one.
    """
    by_row, scaled = matrix.tocsr(), prices / smoothing
    starts, columns = by_row.indptr.astype(np.int64), by_row.indices.astype(np.int64)
    values = np.exp(np.minimum(scaled @ matrix - costs / smoothing, _LARGEST_EXPONENT))
    ranges = np.array([prices - reach, np.minimum(prices + reach, np.where(rows.exact, np.inf, 0.0))]) / smoothing
    for _ in range(parameters.sweeps):
        _scale_rows(starts, columns, rows.room, ranges, scaled, values)
    return scaled * smoothing


_NODE = np.dtype([("count", "i8"), ("item", "i8"), ("taken", "i8"), ("best", "i8"), ("bound", "f8"), ("cost", "f8")])


class _Tree(NamedTuple):
    """A depth-first search. Column j has the rows `rows[starts[j]:starts[j + 1]]`.

    Attributes:
        room: what the columns on the present path leave of each row.
        order: the items, those with the fewest columns first.
        nodes: for each depth, how many columns still fit, the item to branch on, the column that is taken now and in
            the best choice, a lower bound on the whole choice, and the cost of the columns above.
        fitting, reduced: for each depth, the columns that still fit and their reduced costs.
        by_row: for the node that is being bounded, the positions in `fitting` of each row's columns. Those of row i
            run from `firsts[i]` to `ends[i]`.
    """

    starts: np.ndarray
    rows: np.ndarray
    costs: np.ndarray
    room: np.ndarray
    exact: np.ndarray
    order: np.ndarray
    nodes: np.ndarray
    fitting: np.ndarray
    reduced: np.ndarray
    firsts: np.ndarray
    ends: np.ndarray
    by_row: np.ndarray


@record_kernel
def _bound(t: _Tree, depth: int, upper: float) -> None:
    """Raise a node's bound by dual ascent, and pick the open item with the fewest columns, or -1 if none is open."""
    node, fitting, reduced = t.nodes[depth], t.fitting[depth], t.reduced[depth]
    for row in range(len(t.room)):
        t.ends[row] = t.firsts[row]
    for at in range(node.count):
        for row in t.rows[t.starts[fitting[at]] : t.starts[fitting[at] + 1]]:
            t.by_row[uint64(t.ends[uint64(row)])] = at
            t.ends[uint64(row)] += 1
    # An insertion sort, since the order changes little from node to node.
    for place in range(1, len(t.order)):
        item, at = t.order[place], place
        while at and t.ends[t.order[at - 1]] - t.firsts[t.order[at - 1]] > t.ends[item] - t.firsts[item]:
            t.order[at], at = t.order[at - 1], at - 1
        t.order[at] = item
    node.item = -1
    for item in t.order:
        if t.room[item] and node.bound < upper:
            own, least = t.by_row[t.firsts[item] : t.ends[item]], np.inf
            for at in own:
                least = min(least, reduced[uint64(at)])
            for at in own:
                reduced[uint64(at)] -= least
            node.bound += least
            node.item = item if node.item < 0 else node.item


@record_kernel
def _next_column(t: _Tree, depth: int, upper: float) -> int:
    """The position of the untried column of a node's item that has the least reduced cost; or -1 if none can gain."""
    node, best = t.nodes[depth], -1
    least = upper - node.bound
    for at in range(node.count):
        if t.reduced[depth, at] < least:
            for row in t.rows[t.starts[t.fitting[depth, at]] : t.starts[t.fitting[depth, at] + 1]]:
                if row == node.item:
                    best, least = at, t.reduced[depth, at]
    return best


@record_kernel
def _take(t: _Tree, depth: int, position: int, upper: float) -> None:
    """Make the child of a node in which one of its columns is taken. No later child will have that column."""
    node, child, fitting, reduced = t.nodes[depth], t.nodes[depth + 1], t.fitting[depth], t.reduced[depth]
    node.taken, child.count = fitting[position], 0
    child.bound, child.cost, reduced[position] = node.bound + reduced[position], node.cost + t.costs[node.taken], np.inf
    for row in t.rows[t.starts[node.taken] : t.starts[node.taken + 1]]:
        t.room[row] -= 1
    for at in range(node.count):
        if child.bound + reduced[at] < upper:
            for row in t.rows[t.starts[fitting[at]] : t.starts[fitting[at] + 1]]:
                if not t.room[uint64(row)]:
                    break
            else:
                t.fitting[depth + 1, child.count], t.reduced[depth + 1, child.count] = fitting[at], reduced[at]
                child.count += 1


@kernel
def _search(t: _Tree, depth: int, upper: float, work: float) -> tuple[int, float]:
    """Go on from a depth for some work. Returns the depth, which is -1 at the end, and the cost of the best choice."""
    if t.nodes[0].item < 0:
        _bound(t, depth, upper)
    while depth >= 0 and work > 0:
        node = t.nodes[depth]
        complete = node.item < 0 and node.bound < upper and node.cost < upper
        for row in range(len(t.room) if complete else 0):
            complete &= not (t.exact[row] and t.room[row])
        if complete:
            upper = node.cost
            for each in range(len(t.nodes)):
                t.nodes[each].best = t.nodes[each].taken if each < depth else -1
        position = _next_column(t, depth, upper) if node.item >= 0 else -1
        if position >= 0:
            _take(t, depth, position, upper)
            depth += 1
            _bound(t, depth, upper)
            work -= node.count + 3 * t.nodes[depth].count + len(t.room) / 8
        else:
            depth -= 1
            if depth >= 0:
                for row in t.rows[t.starts[t.nodes[depth].taken] : t.starts[t.nodes[depth].taken + 1]]:
                    t.room[row] += 1
    return depth, upper


def _by_tree(
    matrix: sparse.csc_array, costs: np.ndarray, rows: Rows, prices: np.ndarray, upper: float, work: float, run: Run
) -> np.ndarray:
    counts, depths = np.bincount(matrix.indices, minlength=len(prices)), rows.most_columns + 1
    nodes = np.zeros(depths, _NODE)
    nodes["count"], nodes["item"], nodes["best"], nodes["bound"] = len(costs), -1, -1, prices @ rows.room
    tree = _Tree(
        starts=matrix.indptr.astype(np.int64),
        rows=matrix.indices.astype(np.int32),
        costs=costs,
        room=rows.room.copy(),
        exact=rows.exact,
        order=np.arange(rows.n_items),
        nodes=nodes,
        fitting=np.tile(np.arange(len(costs), dtype=np.int32), (depths, 1)),
        reduced=np.tile(costs - prices @ matrix, (depths, 1)),
        firsts=np.cumsum(counts) - counts,
        ends=np.empty(len(counts), np.int64),
        by_row=np.empty(matrix.nnz, np.int32),
    )
    depth = 0
    while depth >= 0 and work > 0 and not run.expired():
        (depth, upper), work = _search(tree, depth, upper, min(work, _SLICE)), work - _SLICE
    return nodes["best"][nodes["best"] >= 0]


def _by_highs(
    matrix: sparse.csc_array, costs: np.ndarray, rows: Rows, upper: float, nodes: int, run: Run
) -> np.ndarray:
    unit, ones, room = float(np.abs(costs).mean()) / 1e3 or 1.0, np.ones(len(costs)), rows.room.astype(float)
    program = LinearProgram(matrix, costs / unit, 0.0, 0 * ones, ones, room * rows.exact, room, 0 * room)
    with suppress(OutOfTime):
        found = Highs(program, run).solve_whole(
            np.arange(len(ones)), BranchLimits(run.remaining, nodes=nodes), upper / unit
        )
        # HiGHS may report a choice that it met before it applied the cutoff.
        if found.values is not None and costs @ np.rint(found.values) < upper:
            return np.flatnonzero(found.values > 0.5)
    return np.zeros(0, np.int64)


def cheapest_choice(
    matrix: sparse.csc_array,
    costs: np.ndarray,
    rows: Rows,
    prices: np.ndarray,
    upper: float,
    work: float,
    run: Run,
    parameters: PartitioningParameters,
) -> np.ndarray:
    """The columns of the best choice that was found below the cost `upper`, or none.

    The columns must differ, and the most promising come first.
    `prices` guide the search, and are at most 0 in rows that are not exact.
    """
    upper = upper * (1 - _LEAST_GAIN)
    if rows.most_columns <= parameters.most_depth:
        return _by_tree(matrix, costs, rows, prices, upper, work, run)
    count = int(np.searchsorted(matrix.indptr[1:], parameters.entries + 2 * rows.n_items, "right"))
    return _by_highs(matrix[:, :count], costs[:count], rows, upper, parameters.nodes, run)
