"""Branch and bound on the core problem, with a bound that can be claimed.

HiGHS's own branch and bound is quick, but its bound and its "infeasible" are believed only where the numbers are
well scaled. Elsewhere it only finds solutions, and a plain search in which every step is rechecked does the proving.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.constraints.rules import Rules
from equiclust.phases.exact.core_items import WHOLE, CoreItems
from equiclust.phases.exact.formulation import SECONDS_PER_OPTION, Model
from equiclust.phases.exact.highs import BranchLimits, Highs, LinearProgram

# Whether flows meet the rules exactly.
Valid = Callable[[np.ndarray], bool]


# HiGHS's tolerances are 1e-7 on rows and 1e-6 on the objective. The next six numbers follow from those.
# The least entry of a well-scaled matrix is a hundred tolerances, so that no item is taken for nothing.
_SMALLEST_ENTRY = 1e-5
# Up to this entry or bound, rounding errors stay well below the tolerances.
_LARGEST_ENTRY = 1e7
# Whole counts break a rule by at least one part in its largest factor, which must be ten tolerances or more.
_LARGEST_FACTOR = 1e6
# Hard rules on heavy items are loosened by this, so that no valid labels lie within a tolerance of a bound.
_ROW_SLACK = 1e-5
# This is taken off HiGHS's bound, in units of the objective.
_OBJECTIVE_SLACK = 1e-6
# The cutoff is at least this many such units, so that the bound loses at most a billionth of it.
_CUTOFF_UNITS = 1e3
# Costs that differ by this fraction count as equal.
_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Branched:
    """The best valid flows found, if any, and a proven bound on all valid flows, which is at most the cutoff.

    The flows give whole counts. They are themselves whole unless whole counts are enough.
    """

    flows: np.ndarray | None
    bound: float

    @property
    def ruled_out(self) -> bool:
        return self.bound == np.inf


def branch_and_bound(
    items: CoreItems,
    rules: Rules,
    valid: Valid,
    limits: BranchLimits,
    run: Run,
    *,
    closable: bool = False,
    cutoff: float = np.inf,
    most_breach: float = np.inf,
) -> Branched:
    """Seek the cheapest valid flows among those that cost less than `cutoff`. Costs include the soft rules' prices."""
    run.check(SECONDS_PER_OPTION * items.n_options)
    deadline = run.elapsed + limits.seconds
    model = Model(items, rules, closable, cutoff / _CUTOFF_UNITS, most_breach)
    trusted = _well_scaled(model, cutoff)
    # Where HiGHS can prove nothing, it leaves half of the time to the search that can.
    seconds = limits.seconds if trusted else limits.seconds / 2
    highs, unit = Highs(_loosened(model) if trusted else model.program, run), model.cost_unit
    report = highs.solve_whole(model.whole, replace(limits, seconds=seconds), cutoff * (1 + _SAME) / unit)
    bound = min((report.bound - _OBJECTIVE_SLACK) * unit, cutoff) if trusted else -np.inf

    search = _CheckedSearch(model, valid, cutoff, run)
    misled = report.values is not None and not search.offer(report.values)
    failed = report.values is None and report.bound == -np.inf
    if misled or failed or not trusted:
        bound = max(bound, search.explore(limits, deadline))
    return Branched(search.flows, min(bound, search.cost))


def counts_hold(rules: Rules, counts: np.ndarray, closable: bool) -> bool:
    """Whether nearly whole counts meet the hard rules, once rounded."""
    counts = np.rint(counts)
    used = counts.any(axis=0) if closable else slice(None)
    return bool((counts >= 0).all() and (rules.excess(counts)[rules.hard][:, used] <= 0).all())


def whole_counts_test(items: CoreItems, rules: Rules, closable: bool) -> Valid:
    """`counts_hold` as a test of flows, which is exact for rows of one unit with no loads."""
    return lambda flows: counts_hold(rules, items.counts_with(flows), closable)


def _well_scaled(model: Model, cutoff: float) -> bool:
    program = model.program
    entries = np.abs(program.matrix.data)
    if entries.min() < _SMALLEST_ENTRY or max(entries.max(), program.upper.max()) > _LARGEST_ENTRY:
        return False
    if model.by_counts and model.rule_units.max() > _LARGEST_FACTOR:
        return False
    return bool(model.cost_unit <= cutoff / _CUTOFF_UNITS * (1 + _SAME) or not program.costs.any())


def _loosened(model: Model) -> LinearProgram:
    if model.by_counts:
        return model.program
    upper = model.program.row_upper.copy()
    upper[model.row_of[np.isfinite(model.rules.bounds) & ~model.soft]] += _ROW_SLACK
    return replace(model.program, row_upper=upper)


@dataclass(frozen=True, eq=False)
class _Node:
    """Bounds on the whole columns, and a proven bound on every solution within them."""

    lower: np.ndarray
    upper: np.ndarray
    bound: float


class _CheckedSearch:
    """Depth-first branch and bound that drops a node only on a safe bound, or on an exact check of its one solution."""

    def __init__(self, model: Model, valid: Valid, cutoff: float, run: Run) -> None:
        self._model, self._valid, self._run = model, valid, run
        self.flows: np.ndarray | None = None
        self.cost = cutoff

    def offer(self, values: np.ndarray) -> bool:
        """Keep a nearly whole solution if it is valid and the cheapest yet. Returns False if it proves invalid."""
        model, values = self._model, values.copy()
        values[model.whole] = np.rint(values[model.whole])
        flows = model.flows(values)
        cost = model.items.value_with(flows, model.rules, model.closable)
        if cost > self.cost * (1 + 2 * _SAME):
            return True
        if (flows < -WHOLE).any() or not self._valid(flows):
            return False
        self.flows, self.cost = flows, min(cost, self.cost)
        return True

    def explore(self, limits: BranchLimits, deadline: float) -> float:
        """Returns a proven bound on the solutions that it did not see."""
        program, whole = self._model.program, self._model.whole
        highs = Highs(program, self._run)
        waiting, floor, visited = [_Node(program.lower[whole], program.upper[whole], 0.0)], np.inf, 0
        while waiting and self._run.elapsed < deadline and visited != limits.nodes:
            if limits.first and self.flows is not None:
                break
            try:
                node, values = self._solved(highs, waiting[-1])
            except OutOfTime:
                break
            waiting.pop()
            visited += 1
            if node.bound >= self.cost * (1 - max(limits.gap, _SAME)):
                floor = min(floor, node.bound)
            elif (node.lower < node.upper).any():
                waiting += self._children(node, values)
            elif not self._settles(node):
                floor = min(floor, node.bound)
        return min([floor, *(node.bound for node in waiting)])

    def _solved(self, highs: Highs, node: _Node) -> tuple[_Node, np.ndarray | None]:
        """The node with its own bound, and the whole columns' values in its relaxation, if HiGHS found any."""
        whole = self._model.whole
        highs.bound_columns(whole, node.lower, node.upper)
        values = highs.values() if highs.solve() else None
        node = replace(node, bound=max(node.bound, highs.proved_bound() * self._model.cost_unit))
        if values is None:
            return node, None
        if (np.abs(values[whole] - np.rint(values[whole])) <= WHOLE).all():
            self.offer(values)
        return node, np.clip(values[whole], node.lower, node.upper)

    def _settles(self, leaf: _Node) -> bool:
        """Judge a node whose whole columns are all fixed. Returns whether nothing cheaper is left in it."""
        model = self._model
        if model.by_counts:
            return not counts_hold(model.rules, model.counts_at(leaf.lower), model.closable)
        if model.items.pooled:
            return False
        values = np.zeros(model.columns.width)
        values[model.whole] = leaf.lower
        self.offer(values)
        return True

    def _children(self, node: _Node, values: np.ndarray | None) -> list[_Node]:
        """Split on the column whose rounding moves most weight, or else on the heaviest that is free.

        The child nearer to the relaxation comes last, to be taken first.
        """
        values = (node.lower + node.upper) / 2 if values is None else values
        apart = np.abs(values - np.rint(values))
        column = int(np.argmax(np.where(node.lower < node.upper, (apart + WHOLE) * self._model.leverage, -1.0)))
        split = min(np.floor(values[column]), node.upper[column] - 1)
        below, above = node.upper.copy(), node.lower.copy()
        below[column], above[column] = split, split + 1
        children = [replace(node, upper=below), replace(node, lower=above)]
        return children if values[column] > split + 0.5 else children[::-1]
