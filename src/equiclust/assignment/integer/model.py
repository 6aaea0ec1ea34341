"""The paper's mixed-integer program, laid out as a matrix over the items near a tie.

The columns are, in order: a *move* for each option other than an item's first; the change in each count (class, centre)
that a move touches; the change in each size; and whether each cluster is closed. Changes are in heaviest copies.
"""

from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from equiclust.assignment.integer.core import CoreItems
from equiclust.constraints.rules import Rules


class _Matrix:
    """Rows that are added in batches."""

    def __init__(self) -> None:
        self._entries: list[list[np.ndarray]] = []
        self._bounds: list[list[np.ndarray]] = []
        self.height = 0

    def add_rows(self, lower: np.ndarray | float, upper: np.ndarray) -> np.ndarray:
        """The new rows' numbers."""
        self._bounds.append([np.broadcast_to(lower, upper.shape), upper])
        self.height += len(upper)
        return np.arange(self.height - len(upper), self.height)

    def put(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float) -> None:
        self._entries.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def write(self, program: highspy.HighsLp, width: int) -> None:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        kept = values != 0
        matrix = sparse.csc_array((values[kept], (rows[kept], columns[kept])), shape=(self.height, width))
        program.num_row_, program.num_col_ = matrix.shape
        program.row_lower_, program.row_upper_ = (
            np.concatenate(side).tolist() for side in zip(*self._bounds, strict=True)
        )
        stored = program.a_matrix_
        stored.start_, stored.index_, stored.value_ = (
            matrix.indptr.tolist(),
            matrix.indices.tolist(),
            matrix.data.tolist(),
        )


@dataclass(frozen=True, eq=False)
class Model:
    """A program for HiGHS, and what is where in it.

    Attributes:
        moves: the option of each move.
        sizes: the columns of the sizes.
        whole: the columns that must be whole. With `by_counts` these are the counts, and a flow then places the rows.
        row_of: rules × clusters, the row of each finite bound.
        used: rules × clusters, the left-hand sides before any move.
        scale: the cost that 1 stands for in the objective.
    """

    program: highspy.HighsLp
    lower: np.ndarray
    upper: np.ndarray
    moves: np.ndarray
    sizes: np.ndarray
    whole: np.ndarray
    by_counts: bool
    row_of: np.ndarray
    used: np.ndarray
    heaviest: float
    scale: float


def build_model(items: CoreItems, rules: Rules, closable: bool, margin: float) -> Model:
    """See `Program` for the arguments."""
    k, by_counts = rules.n_clusters, rules.whole and bool((items.weight == 1).all())
    moves = np.flatnonzero(items.starts[items.item] != np.arange(len(items.item)))
    item, heaviest = items.item[moves], float(items.weight.max(initial=0.0)) or 1.0
    copies, load = items.copies[item], items.weight[item] / heaviest
    cells, ends = np.unique(np.r_[items.cell[moves], items.cell[items.starts[item]]], return_inverse=True)
    to, away, cluster = ends[: len(moves)], ends[len(moves) :], cells % k
    move, count, size, closed = np.split(
        np.arange(len(moves) + len(cells) + 2 * k), np.cumsum([len(moves), len(cells), k])
    )

    matrix = _Matrix()
    # An item with one move is held by that move's bounds.
    several = np.diff(items.starts) > 2
    supplies, listed = matrix.add_rows(-np.inf, items.copies[several]), several[item]
    matrix.put(supplies[(np.cumsum(several) - 1)[item[listed]]], move[listed], 1.0)
    counted, summed = matrix.add_rows(0.0, np.zeros(len(cells))), matrix.add_rows(0.0, np.zeros(k))
    matrix.put(counted[to], move, load)
    matrix.put(counted[away], move, -load)
    matrix.put(counted, count, -1.0)
    matrix.put(summed[cluster], count, 1.0)
    matrix.put(summed, size, -1.0)

    used, norms, finite = rules.left_sides(items.counts), rules.norms[:, None], np.isfinite(rules.bounds)
    row_of = np.zeros(finite.shape, np.int64)
    row_of[finite] = matrix.add_rows(-np.inf, ((rules.bounds - used) / norms / heaviest - margin)[finite])
    column_of = np.full(items.counts.size, -1)
    column_of[cells] = count
    rule = np.repeat(np.arange(len(finite)), np.diff(rules.terms.indptr))
    columns = column_of.reshape(-1, k)[rules.terms.indices]
    matrix.put(row_of[rule], columns, rules.terms.data[:, None] / norms[rule] * (finite[rule] & (columns >= 0)))
    matrix.put(row_of, size, rules.per_size[:, None] / norms * finite)
    matrix.put(row_of, closed, np.minimum(rules.bounds, 0) / norms / heaviest * closable)

    if closable or not by_counts:
        # In rows and not in weight, so that a light row is not lost in the solver's tolerance.
        occupants = items.counts.sum(axis=0) if by_counts else items.occupants
        arrivals = np.bincount(cluster[to], copies, k)
        occupied = matrix.add_rows(-np.inf if closable else (rules.least > 0) - occupants, arrivals)
        matrix.put(occupied[cluster[to]], move, 1.0)
        matrix.put(occupied[cluster[away]], move, -1.0)
        matrix.put(occupied, closed, (occupants + arrivals) * closable)

    leaving = np.minimum(np.bincount(away, copies * load, len(cells)), items.counts.ravel()[cells] / heaviest)
    arriving = np.bincount(to, copies * load, len(cells))
    lower = np.r_[np.zeros(len(moves)), -leaving, -np.bincount(cluster, leaving, k), np.zeros(k)]
    upper = np.r_[copies, arriving, np.bincount(cluster, arriving, k), np.full(k, float(closable))]
    costs = items.extra[moves] * items.weight[item]
    scale = max(float(np.median(np.abs(costs[costs != 0]))), 1e-9 * np.abs(costs).max()) if costs.any() else 1.0

    program = highspy.HighsLp()
    matrix.write(program, len(lower))
    program.col_cost_, program.offset_ = np.r_[costs / scale, np.zeros(len(cells) + 2 * k)], items.cost / scale
    program.col_lower_, program.col_upper_ = lower.tolist(), upper.tolist()
    whole = np.concatenate([count, size, closed] if by_counts else [move, closed]).astype(np.int32)
    return Model(program, lower, upper, moves, size, whole, by_counts, row_of, used, heaviest, scale)
