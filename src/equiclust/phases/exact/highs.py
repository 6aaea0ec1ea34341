"""Running HiGHS, and rechecking what it says.

HiGHS's optimum and its "infeasible" hold only within its tolerances, so neither is taken as a proof. Any multipliers
give a true bound on a linear program whose columns are all bounded, and that bound is worked out here, less the most
that rounding can have added (Neumaier and Shcherbina's safe bounds).
"""

import os
import sys
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from equiclust._run import OutOfTime, Run
from equiclust._threads import ThreadPool

_STATUS = highspy.HighsModelStatus
_UNLIMITED = 2**31 - 1
# The relative error allowed for in a sum of floats: about a hundred roundings.
_ROUNDING = 1e-14
# How often a waiting caller checks its deadline.
_POLL_SECONDS = 0.05
# How long the caller waits for HiGHS to notice that it must stop.
_STOP_SECONDS = 0.3
# The "nice" value of a solve that has been abandoned.
_LOWEST_PRIORITY = 19


def _has_finished(call: Future, seconds: float) -> bool:
    """Wait for the call for at most that long."""
    with suppress(TimeoutError):
        call.exception(seconds)
    return call.done()


def _abandon(pool: ThreadPool, reason: BaseException) -> None:
    """Leave a solve to stop by itself. HiGHS's rounding heuristics can run for many seconds without reading the clock.

    After Ctrl-C, the user wants the process to end at once. Otherwise the solve must not slow the caller's next work.
    """
    if not isinstance(reason, OutOfTime):
        pool.do_not_await_at_exit()
    elif sys.platform == "linux" and (thread_id := pool.threads[0].native_id):
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread_id, _LOWEST_PRIORITY)


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise offset + costs · x, where row_lower ≤ matrix x ≤ row_upper and lower ≤ x ≤ upper.

    `row_error` is how far rounding may have moved each row's bounds.
    """

    matrix: sparse.csc_array
    costs: np.ndarray
    offset: float
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    row_error: np.ndarray


class ProgramRows:
    """The rows of a linear program, added some at a time."""

    def __init__(self) -> None:
        self._entries: list[list[np.ndarray]] = []
        self._bounds: list[list[np.ndarray]] = []
        self.count = 0

    def add(
        self,
        shape: int | tuple[int, ...],
        lower: np.ndarray | float,
        upper: np.ndarray | float,
        error: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Add rows with these bounds, and return their numbers in the given shape."""
        rows = self.count + np.arange(np.prod(shape)).reshape(shape)
        self._bounds.append([np.full(shape, each, float).ravel() for each in (lower, upper, error)])
        self.count += rows.size
        return rows

    def put(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray | float) -> None:
        """Add entries to the matrix, from three arrays that broadcast together. Entries in one place are summed."""
        self._entries.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def program(self, costs: np.ndarray, offset: float, lower: np.ndarray, upper: np.ndarray) -> LinearProgram:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        kept = values != 0
        matrix = sparse.csc_array((values[kept], (rows[kept], columns[kept])), (self.count, len(costs)), dtype=float)
        matrix.eliminate_zeros()
        row_lower, row_upper, row_error = map(np.concatenate, zip(*self._bounds, strict=True))
        return LinearProgram(matrix, costs, offset, lower, upper, row_lower, row_upper, row_error)


@dataclass(frozen=True)
class BranchLimits:
    """A search ends after so many seconds or nodes, at a relative gap, or at the `first` valid solution."""

    seconds: float
    gap: float = 0.0
    nodes: int | None = None
    first: bool = False


@dataclass(frozen=True, eq=False)
class MipReport:
    """What HiGHS says of a mixed-integer program: its best solution, if any, and its own bound, unchecked."""

    values: np.ndarray | None
    bound: float


class Highs:
    """One program in HiGHS. Its bounds may be changed between solves, which start from the last basis.

    Every solve runs on a thread that belongs to this object. Ctrl-C thus gets through, and so does a deadline that
    HiGHS overlooks. HiGHS also fixes its thread count at the first solve on each thread, so a solve on the caller's
    thread would make the user's own later solves fail if they asked for another count.
    """

    def __init__(self, program: LinearProgram, run: Run) -> None:
        self._program, self._run = program, run
        self.lower, self.upper = program.lower.copy(), program.upper.copy()
        self.row_upper = program.row_upper.copy()
        self._highs: Any = highspy.Highs()
        self._status = _STATUS.kNotset
        self._pool = ThreadPool(1, "equiclust-highs")
        weakref.finalize(self, self._pool.close)
        # If no thread can be started, the caller's must serve, and 0 accepts whatever count HiGHS has fixed there.
        self._set(threads=1 if self._pool.grow() else 0)
        self._set(output_flag=False, parallel="off", small_matrix_value=1e-12)
        matrix = program.matrix
        status = self._highs.passModel(
            matrix.shape[1],
            matrix.shape[0],
            matrix.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            program.offset,
            program.costs,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            np.zeros(matrix.shape[1], np.int32),
        )
        # HiGHS refuses numbers beyond its range. It then finds nothing and rules nothing out.
        self._accepted = status != highspy.HighsStatus.kError

    def _set(self, **options: bool | float | str) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise RuntimeError(f"HiGHS refused the option {name}={value!r}. Upgrade highspy.")

    def _changed(self, status: highspy.HighsStatus) -> None:
        self._accepted = self._accepted and status != highspy.HighsStatus.kError

    def bound_columns(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Set the bounds of these columns, whose indices must be increasing."""
        self.lower[columns], self.upper[columns] = lower, upper
        self._changed(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper))

    def bound_rows(self, rows: np.ndarray, upper: np.ndarray) -> None:
        """Set the upper bounds of these rows, and remove their lower bounds."""
        self.row_upper[rows] = upper
        for row, bound in zip(rows.tolist(), upper.tolist(), strict=True):
            self._changed(self._highs.changeRowBounds(row, -np.inf, bound))

    def _on_own_thread(self, method: Callable[[], Any]) -> Any:
        """Call a method of HiGHS that may solve, and stop it if the run is overdue or interrupted."""
        call = self._pool.submit(method)
        try:
            while not _has_finished(call, _POLL_SECONDS):
                self._run.check()
        except BaseException as reason:
            self._set(time_limit=0.0)
            if not _has_finished(call, _STOP_SECONDS):
                _abandon(self._pool, reason)
            raise
        return call.result()

    def _start(self, seconds: float) -> None:
        self._run.check()
        self._status = _STATUS.kModelError
        if not self._accepted:
            return
        self._set(time_limit=self._highs.getRunTime() + seconds)
        failed = self._on_own_thread(self._highs.run) == highspy.HighsStatus.kError
        self._status = _STATUS.kSolveError if failed else self._highs.getModelStatus()

    def solve(self, presolve: bool = False) -> bool:
        """Solve the linear program. Returns whether HiGHS reached an optimum."""
        self._set(presolve="on" if presolve else "off")
        self._start(self._run.until_overdue)
        if self._status == _STATUS.kTimeLimit:
            raise OutOfTime
        return self._status == _STATUS.kOptimal

    @property
    def objective(self) -> float:
        return self._highs.getObjectiveValue()

    def values(self) -> np.ndarray:
        return np.array(self._highs.getSolution().col_value)

    def duals(self) -> np.ndarray:
        return np.array(self._highs.getSolution().row_dual)

    def proved_bound(self) -> float:
        """A true bound on the program that was last solved. It is infinite if there is proved to be no solution."""
        if self._status == _STATUS.kOptimal:
            return self._safe_bound(self.duals(), self._program.costs, self._program.offset)
        if self._status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible) and self._ruled_out():
            return np.inf
        return -np.inf

    def _ruled_out(self) -> bool:
        """Farkas's test: with no costs, every solution costs 0, so there is none if the bound is above 0."""
        status, found, ray = self._on_own_thread(self._highs.getDualRay)
        if status == highspy.HighsStatus.kError or not found:
            return False
        return self._safe_bound(np.asarray(ray), np.zeros(len(self.lower)), 0.0) > 0

    @cached_property
    def _magnitudes(self) -> sparse.csr_array:
        return abs(self._program.matrix).T

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self._program.matrix.T

    def _safe_bound(self, duals: np.ndarray, costs: np.ndarray, offset: float) -> float:
        sides = np.where(duals > 0, self._program.row_lower, self.row_upper)
        usable = np.isfinite(sides) & np.isfinite(duals)
        duals, sides = np.where(usable, duals, 0.0), np.where(usable, sides, 0.0)
        reduced = costs - self._transposed @ duals
        bound = offset + duals @ sides + np.minimum(reduced * self.lower, reduced * self.upper).sum()

        # `doubt` bounds the rounding error of each reduced cost. If the cost's sign is certain, only one of the
        # column's bounds can be the minimiser, and the error scales with that bound alone.
        doubt = _ROUNDING * (np.abs(costs) + self._magnitudes @ np.abs(duals))
        at_lower = np.where(reduced > -doubt, np.abs(self.lower), 0.0)
        at_upper = np.where(reduced < doubt, np.abs(self.upper), 0.0)
        error = _ROUNDING * abs(offset) + np.abs(duals) @ (_ROUNDING * np.abs(sides) + self._program.row_error)
        return float(bound - error - doubt @ np.maximum(at_lower, at_upper))

    def solve_whole(self, whole: np.ndarray, limits: BranchLimits, cutoff: float) -> MipReport:
        """Run HiGHS's own branch and bound, with the columns in `whole` integral. No other solve may follow."""
        kinds = np.full(len(whole), highspy.HighsVarType.kInteger)
        self._changed(self._highs.changeColsIntegrality(len(whole), whole.astype(np.int32), kinds))
        self._set(presolve="on", mip_rel_gap=limits.gap, mip_abs_gap=0.0, mip_feasibility_tolerance=1e-7)
        self._set(mip_max_nodes=limits.nodes or _UNLIMITED, mip_max_improving_sols=1 if limits.first else _UNLIMITED)
        self._set(objective_bound=cutoff)
        self._start(limits.seconds)
        if self._status in (_STATUS.kInfeasible, _STATUS.kObjectiveBound):
            return MipReport(None, cutoff)
        if self._status not in (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kSolutionLimit):
            return MipReport(None, -np.inf)
        info = self._highs.getInfo()
        found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        bound = min(info.mip_dual_bound, cutoff) if np.isfinite(info.mip_dual_bound) else -np.inf
        return MipReport(self.values() if found else None, bound)
