"""Solving the program over the items near a tie with HiGHS: relaxed, rounded, or by branch and bound."""

import threading
from dataclasses import dataclass

import highspy
import numpy as np

from equiclust._run import Run
from equiclust.assignment.integer.core import CoreItems
from equiclust.assignment.integer.model import build_model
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

    def __init__(
        self, items: CoreItems, rules: Rules, run: Run, *, closable: bool = False, margin: float = 0.0
    ) -> None:
        self._items, self._rules, self._run = items, rules, run
        self._model = build_model(items, rules, closable, margin)
        self._highs = highspy.Highs()
        self._set(output_flag=False, parallel="off", small_matrix_value=1e-12)
        self._highs.passModel(self._model.program)

    def _set(self, **options: bool | float | str) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _solve(self, long: bool = False) -> highspy.HighsModelStatus:
        """Run HiGHS. A run that may be long gets a thread of its own, so that Ctrl-C gets through."""
        if not long and len(self._model.moves) < 20_000:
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
        moved = self._values()[: len(self._model.moves)]
        flows = self._items.unmoved()
        flows[self._model.moves] = np.rint(moved) if whole and not self._model.by_counts else moved
        flows[self._items.starts[:-1]] -= np.bincount(
            self._items.item[self._model.moves], flows[self._model.moves], len(self._items.copies)
        )
        return flows

    def _bound_rules(self, which: np.ndarray, bounds: np.ndarray) -> None:
        """Change some of the rules' bounds; both arguments are rules × clusters."""
        rules, clusters = np.nonzero(which)
        slack = (bounds[which] - self._model.used[which]) / self._rules.norms[rules] / self._model.heaviest
        for row, room in zip(self._model.row_of[rules, clusters], slack, strict=True):
            self._highs.changeRowBounds(row, -np.inf, room)

    def pin(self, cluster: int, size: float) -> None:
        """Fix a cluster's size, and round its share rules to whole counts at that size. Copies must weigh one unit."""
        rules, which, bounds = self._rules, np.zeros(self._model.used.shape, bool), np.zeros(self._model.used.shape)
        rows = np.flatnonzero(rules.shares & np.isfinite(rules.bounds[:, cluster]))
        limits = rules.band_limits(rows, np.array([size]), rules.bounds[rows, cluster, None])[:, 0]
        which[rows, cluster] = True
        bounds[rows, cluster] = np.abs(rules.factor[rows]) * limits + rules.per_size[rows] * size
        self._bound_rules(which, bounds)
        column = self._model.sizes[cluster]
        self._model.lower[column] = self._model.upper[column] = size - self._items.counts[:, cluster].sum()
        self._highs.changeColBounds(column, self._model.lower[column], self._model.upper[column])

    def sizes(self) -> np.ndarray:
        """The clusters' sizes in the last solution."""
        return self._items.counts.sum(axis=0) + self._values()[self._model.sizes]

    def relax(self) -> Outcome:
        """Drop the demand for whole numbers. Only the bound, and whether there is one, mean anything."""
        self._set(presolve="off" if self._items.counts.size < 2000 else "on")
        status = self._solve()
        if status != _STATUS.kOptimal:
            return Outcome(None, np.inf if status == _STATUS.kInfeasible else -np.inf, status == _STATUS.kInfeasible)
        return Outcome(None, self._highs.getObjectiveValue() * self._model.scale)

    def dive(self) -> Outcome:
        """Round the relaxation a little at a time. Quick and nearly optimal when sizes are pinned; it can fail."""
        relaxed = self.relax()
        if not np.isfinite(relaxed.bound):
            return relaxed
        whole = self._model.whole
        lower, upper, outcome = self._model.lower[whole], self._model.upper[whole], relaxed
        for _ in range(20 * len(whole) + 1):
            values = self._values()[whole]
            nearest = np.rint(values)
            apart = np.abs(values - nearest)
            if apart.max() <= _WHOLE:
                outcome = Outcome(self._flows(), relaxed.bound)
                break
            divided = np.flatnonzero(apart > _WHOLE)
            divided = divided[np.argsort(apart[divided], kind="stable")]
            # Of hundreds, several go at once. If that fails one goes, to the nearer side and then to the farther.
            for count, nearer in [(len(divided) // 12, True)] * (len(divided) > 36) + [(1, True), (1, False)]:
                picks, low, high = divided[:count], lower.copy(), upper.copy()
                up = (nearest[picks] > values[picks]) == nearer
                low[picks[up]], high[picks[~up]] = np.ceil(values[picks[up]]), np.floor(values[picks[~up]])
                self._highs.changeColsBounds(len(whole), whole, low, high)
                if self._solve() == _STATUS.kOptimal:
                    lower, upper = low, high
                    break
            else:
                break
        self._highs.changeColsBounds(len(whole), whole, self._model.lower[whole], self._model.upper[whole])
        return outcome

    def tighten(self) -> np.ndarray | None:
        """Whole flows for copies of different weights, or None. Quick, and nearly optimal while copies are light.

        The relaxation divides a few items. The heaviest go whole to one side for good, and any rule that rounding the
        rest would break is tightened by about one copy, until the rounded flows hold.
        """
        items, rules, item = self._items, self._rules, self._items.item[self._model.moves]
        lower, upper = self._model.lower[: len(item)].copy(), self._model.upper[: len(item)].copy()
        usual, cut = float(np.median(items.weight)), np.zeros(rules.bounds.shape)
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
            rounded = items.rounded(flows)
            counts = items.counts_with(rounded)
            excess = rules.excess(counts) + (0 if rules.whole else 1e-12 * rules.norms[:, None] * rules.total)
            broken = (excess > 0) & (rules.bounds < rules.total * rules.norms[:, None]) & counts.any(axis=0)
            if not broken.any() and (counts.any(axis=0) | (rules.least == 0)).all():
                return rounded
            divided = np.unique(items.item[np.abs(flows - rounded) > _WHOLE])
            fixed = np.isin(item, divided[items.weight[divided] >= 0.7 * items.weight[divided].max(initial=0)])
            lower[fixed] = upper[fixed] = rounded[self._model.moves[fixed]]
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
        kinds = np.full(len(self._model.whole), highspy.HighsVarType.kInteger)
        self._highs.clearSolver()
        self._highs.changeColsIntegrality(len(self._model.whole), self._model.whole, kinds)
        self._set(presolve="on", mip_rel_gap=gap, mip_abs_gap=0.0, mip_feasibility_tolerance=1e-7)
        self._set(time_limit=self._highs.getRunTime() + seconds, mip_max_nodes=nodes or 2**31 - 1)
        self._set(objective_bound=cutoff / self._model.scale, mip_max_improving_sols=1 if first else 2**31 - 1)
        status, info = self._solve(long=True), self._highs.getInfo()
        if status in (_STATUS.kInfeasible, _STATUS.kObjectiveBound):
            return Outcome(None, cutoff, True)
        found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        bound = min(info.mip_dual_bound * self._model.scale, cutoff) if np.isfinite(info.mip_dual_bound) else -np.inf
        return Outcome(self._flows() if found else None, bound, status == _STATUS.kOptimal)
