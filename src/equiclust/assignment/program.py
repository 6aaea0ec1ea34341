"""The paper's mixed-integer program over the items near a tie, solved by HiGHS.

There is a variable for each option other than an item's first, and one for the change in each count (class, centre).
Where copies weigh one unit only the counts need be whole, since a flow then places the rows. Otherwise the options are.
"""

import threading
from dataclasses import dataclass

import highspy
import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.assignment.ties import Ties
from equiclust.constraints.rules import Rules

_STATUS = highspy.HighsModelStatus
_WHOLE = 1e-6
_MOST_TIGHTENINGS = 150


@dataclass(frozen=True, eq=False)
class Outcome:
    """The best flows found, if any; a lower bound on the cost over these options; and whether the search ended.

    The flows give whole counts. They are themselves whole where copies do not weigh one unit.
    """

    flows: np.ndarray | None
    bound: float = -np.inf
    finished: bool = False


class Program:
    """The cheapest flows under the rules.

    Args:
        closable: a cluster may be empty, and is then free of its lower bounds. Otherwise a cluster with a lower
            bound on its size keeps a row.
        margin: how far to stay inside each bound, as a fraction of the heaviest copy.
    """

    def __init__(self, ties: Ties, rules: Rules, run: Run, *, closable: bool = False, margin: float = 0.0) -> None:
        self._ties, self._rules, self._run = ties, rules, run
        k, load = rules.n_clusters, ties.load[ties.item]
        self._by_counts = rules.whole and bool((ties.load == 1).all())
        self._moves = moves = np.flatnonzero(ties.starts[ties.item] != np.arange(len(ties.item)))
        item, home = ties.item[moves], ties.starts[ties.item[moves]]
        self._heaviest = heaviest = load.max(initial=0.0) or 1.0
        self._cells, ends = np.unique(np.r_[ties.cell[moves], ties.cell[home]], return_inverse=True)
        self._shape = n_moves, n_cells = len(moves), len(self._cells)
        column = np.tile(np.arange(n_moves), 2)

        def matrix(values: object, rows: object, columns: object, height: int, width: int) -> sparse.csr_array:
            return sparse.csr_array((values, (rows, columns)), shape=(height, width))

        # Columns: moves; changes of counts and of sizes, in heaviest copies; whether each cluster is closed.
        several = np.diff(ties.starts) > 2
        listed = np.flatnonzero(several[item])
        supply = matrix(np.ones(len(listed)), (np.cumsum(several) - 1)[item[listed]], listed, several.sum(), n_moves)
        to_cells = matrix(np.r_[load[moves], -load[moves]] / heaviest, ends, column, n_cells, n_moves)
        to_sizes = matrix(np.ones(n_cells), self._cells % k, np.arange(n_cells), k, n_cells)
        bounded = np.flatnonzero(np.isfinite(rules.bounds))
        norms = np.repeat(rules.norms, k)[bounded]
        scaled = sparse.diags_array(1 / norms)
        on_counts = scaled @ sparse.kron(rules.terms, sparse.eye_array(k), format="csr")[bounded][:, self._cells]
        on_sizes = matrix(rules.per_size[bounded // k] / norms, np.arange(len(bounded)), bounded % k, len(bounded), k)
        bounds = rules.bounds.ravel()[bounded]
        waiver = matrix(np.minimum(bounds, 0) / norms / heaviest, np.arange(len(bounded)), bounded % k, len(bounded), k)
        # Where each rule's row for each cluster is in the model, for `pin`.
        self._row_of = np.zeros(rules.bounds.shape, np.int32)
        self._row_of.ravel()[bounded] = several.sum() + n_cells + k + np.arange(len(bounded))
        self._used = rules.terms @ ties.counts + np.outer(rules.per_size, ties.counts.sum(axis=0))
        slack = (bounds - self._used.ravel()[bounded]) / norms / heaviest - margin
        blocks = [
            [supply, None, None, None],
            [to_cells, -sparse.eye_array(n_cells), None, None],
            [None, to_sizes, -sparse.eye_array(k), None],
            [None, on_counts, on_sizes, waiver],
        ]
        lower = [np.full(several.sum(), -np.inf), np.zeros(n_cells + k), np.full(len(bounded), -np.inf)]
        upper = [ties.copies[several], np.zeros(n_cells + k), slack]
        if closable or not self._by_counts:
            # In rows and not in weight, so that a light row is not lost in the solver's tolerance.
            arrivals = matrix(np.repeat([1.0, -1.0], n_moves), self._cells[ends] % k, column, k, n_moves)
            occupants = ties.counts.sum(axis=0) if self._by_counts else ties.occupants
            fullest = occupants + np.bincount(ties.center[moves], ties.copies[item], k)
            blocks.append([arrivals, None, None, sparse.diags_array(fullest * closable)])
            lower.append(np.full(k, -np.inf) if closable else (rules.least > 0) - occupants)
            upper.append(fullest - occupants)

        self._costs = ties.extra[moves] * load[moves]
        self._scale = float(np.median(np.abs(self._costs[self._costs != 0]))) if self._costs.any() else 1.0
        self._scale = max(self._scale, 1e-12 * np.abs(self._costs).max(initial=0.0))
        leaving = np.bincount(ends[n_moves:], ties.copies[item] * load[moves], n_cells) / heaviest
        arriving = np.bincount(ends[:n_moves], ties.copies[item] * load[moves], n_cells) / heaviest
        leaving = np.minimum(leaving, ties.counts.ravel()[self._cells] / heaviest)
        self._lower = np.r_[np.zeros(n_moves), -leaving, -(to_sizes @ leaving), np.zeros(k)]
        self._upper = np.r_[ties.copies[item], arriving, to_sizes @ arriving, np.full(k, float(closable))]
        whole = np.zeros(len(self._lower), bool)
        whole[slice(n_moves, None) if self._by_counts else slice(n_moves)] = True
        whole[-k:] = True
        self._whole = np.flatnonzero(whole).astype(np.int32)

        rows = sparse.block_array(blocks, format="csc")
        rows.eliminate_zeros()
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = rows.shape
        model.col_cost_ = np.r_[self._costs / self._scale, np.zeros(n_cells + 2 * k)]
        model.offset_ = ties.cost / self._scale
        model.col_lower_, model.col_upper_ = self._lower, self._upper
        model.row_lower_, model.row_upper_ = np.concatenate(lower), np.concatenate(upper)
        model.a_matrix_.start_, model.a_matrix_.index_, model.a_matrix_.value_ = rows.indptr, rows.indices, rows.data
        self._highs = highspy.Highs()
        self._set(output_flag=False, parallel="off", small_matrix_value=1e-12)
        self._highs.passModel(model)

    def _set(self, **options: bool | float | str) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _solve(self, long: bool = False) -> highspy.HighsModelStatus:
        """Run HiGHS. A run that may be long gets a thread of its own, so that Ctrl-C gets through."""
        if not long and self._shape[0] < 20_000:
            self._run.poll()
            self._set(threads=0)
            self._highs.run()
            return self._highs.getModelStatus()
        # A thread keeps the first thread count that HiGHS was given on it, so only a new one may be told.
        self._set(threads=1)
        worker = threading.Thread(target=self._highs.run, daemon=True)
        worker.start()
        try:
            while worker.is_alive():
                worker.join(0.1)
                self._run.poll()
        except BaseException:
            self._set(time_limit=0.0)
            worker.join(1.0)
            raise
        return self._highs.getModelStatus()

    def _values(self) -> np.ndarray:
        return np.array(self._highs.getSolution().col_value)

    def _flows(self, whole: bool = True) -> np.ndarray:
        moved = self._values()[: len(self._moves)]
        flows = self._ties.unmoved()
        flows[self._moves] = np.rint(moved) if whole and not self._by_counts else moved
        flows[self._ties.starts[:-1]] -= np.bincount(
            self._ties.item[self._moves], flows[self._moves], len(self._ties.copies)
        )
        return flows

    def _bound_rules(self, which: np.ndarray, bounds: np.ndarray) -> None:
        """Change some of the rules' bounds; both arguments are rules × clusters."""
        rules, clusters = np.nonzero(which)
        slack = (bounds[which] - self._used[which]) / self._rules.norms[rules] / self._heaviest
        for row, room in zip(self._row_of[rules, clusters], slack, strict=True):
            self._highs.changeRowBounds(row, -np.inf, room)

    def pin(self, cluster: int, size: float) -> None:
        """Fix a cluster's size, and round its share rules to whole counts at that size. Copies must weigh one unit."""
        rules, which, bounds = self._rules, np.zeros(self._used.shape, bool), np.zeros(self._used.shape)
        rows = np.flatnonzero(rules.shares & np.isfinite(rules.bounds[:, cluster]))
        limits = rules.band_limits(rows, np.array([size]), rules.bounds[rows, cluster, None])[:, 0]
        which[rows, cluster] = True
        bounds[rows, cluster] = np.abs(rules.factor[rows]) * limits + rules.per_size[rows] * size
        self._bound_rules(which, bounds)
        column = sum(self._shape) + cluster
        self._lower[column] = self._upper[column] = size - self._ties.counts[:, cluster].sum()
        self._highs.changeColBounds(column, self._lower[column], self._upper[column])

    def sizes(self) -> np.ndarray:
        """The clusters' sizes in the last solution."""
        return self._ties.counts.sum(axis=0) + self._values()[sum(self._shape) :][: self._rules.n_clusters]

    def relax(self) -> Outcome:
        """Drop the demand for whole numbers. Only the bound, and whether there is one, mean anything."""
        self._set(presolve="off" if self._shape[1] < 2000 else "on")
        status = self._solve()
        if status != _STATUS.kOptimal:
            return Outcome(None, np.inf if status == _STATUS.kInfeasible else -np.inf, status == _STATUS.kInfeasible)
        return Outcome(None, self._highs.getObjectiveValue() * self._scale)

    def dive(self) -> Outcome:
        """Round the relaxation a variable at a time. Quick and nearly optimal when sizes are pinned; it can fail."""
        relaxed = self.relax()
        if not np.isfinite(relaxed.bound):
            return relaxed
        lower, upper = self._lower.copy(), self._upper.copy()
        outcome = relaxed
        for _ in range(20 * len(self._whole) + 1):
            values = self._values()[self._whole]
            apart = np.abs(values - np.rint(values))
            if apart.max() <= _WHOLE:
                outcome = Outcome(self._flows(), relaxed.bound)
                break
            pick = int(np.where(apart > _WHOLE, apart, 1).argmin())
            column, value = self._whole[pick], values[pick]
            sides = [(np.ceil(value), upper[column]), (lower[column], np.floor(value))]
            for lower[column], upper[column] in sides[:: 1 if np.rint(value) > value else -1]:
                self._highs.changeColBounds(column, lower[column], upper[column])
                if self._solve() == _STATUS.kOptimal:
                    break
            else:
                break
        self._highs.changeColsBounds(len(self._whole), self._whole, self._lower[self._whole], self._upper[self._whole])
        return outcome

    def tighten(self) -> np.ndarray | None:
        """Whole flows for copies of different weights, or None. Quick, and nearly optimal while copies are light.

        The relaxation divides a few items. The heaviest go whole to one side for good, and any rule that rounding the
        rest would break is tightened by about one copy, until the rounded flows hold.
        """
        ties, rules, item = self._ties, self._rules, self._ties.item[self._moves]
        lower, upper = self._lower[: len(item)].copy(), self._upper[: len(item)].copy()
        usual, cut = float(np.median(ties.load)), np.zeros(rules.bounds.shape)
        columns = np.arange(len(item), dtype=np.int32)
        for _ in range(_MOST_TIGHTENINGS):
            if not np.isfinite(self.relax().bound):
                if not cut.any():
                    break
                # No room for a margin: go on by fixing items alone.
                self._bound_rules(cut > 0, rules.bounds)
                usual, cut = usual / 3, cut * 0
                continue
            flows = self._flows(whole=False)
            rounded = ties.rounded(flows)
            counts = ties.counts_with(rounded)
            excess = rules.excess(counts) + (0 if rules.whole else 1e-12 * rules.norms[:, None] * rules.total)
            broken = (excess > 0) & (rules.bounds < rules.total * rules.norms[:, None]) & counts.any(axis=0)
            if not broken.any() and (counts.any(axis=0) | (rules.least == 0)).all():
                return rounded
            divided = np.unique(ties.item[np.abs(flows - rounded) > _WHOLE])
            fixed = np.isin(item, divided[ties.load[divided] >= 0.7 * ties.load[divided].max(initial=0)])
            lower[fixed] = upper[fixed] = rounded[self._moves[fixed]]
            self._highs.changeColsBounds(len(columns), columns, lower, upper)
            cut += np.where(
                broken, np.clip(excess, 1e-3 * usual * rules.norms[:, None], usual * rules.norms[:, None] / 2), 0
            )
            self._bound_rules(broken, rules.bounds - cut)
        return None

    def branch(
        self, gap: float, nodes: int | None, seconds: float, *, cutoff: float = np.inf, first: bool = False
    ) -> Outcome:
        """Branch and bound until the relative gap, the node count or the time is reached, or at the `first` solution.

        Only flows that cost less than `cutoff` are sought.
        """
        kinds = np.full(len(self._whole), highspy.HighsVarType.kInteger)
        self._highs.clearSolver()
        self._highs.changeColsIntegrality(len(self._whole), self._whole, kinds)
        self._set(presolve="on", mip_rel_gap=gap, mip_abs_gap=0.0, mip_feasibility_tolerance=1e-7)
        self._set(time_limit=self._highs.getRunTime() + seconds, mip_max_nodes=nodes or 2**31 - 1)
        self._set(objective_bound=cutoff / self._scale, mip_max_improving_sols=1 if first else 2**31 - 1)
        status, info = self._solve(long=True), self._highs.getInfo()
        if status in (_STATUS.kInfeasible, _STATUS.kObjectiveBound):
            return Outcome(None, cutoff, True)
        found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        bound = min(info.mip_dual_bound * self._scale, cutoff) if np.isfinite(info.mip_dual_bound) else -np.inf
        return Outcome(self._flows() if found else None, bound, status == _STATUS.kOptimal)
