"""Sharing a run's time between the stages of a proof."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from equiclust._jit.clock import WORK_CLOCK
from equiclust._run import OutOfTime, Run
from equiclust.data.rows import Block, Points, Rows

_Result = TypeVar("_Result")


def require_time(run: Run) -> None:
    if run.expired():
        raise OutOfTime


@contextmanager
def stage(run: Run, seconds: float) -> Iterator[None]:
    """Bring the run's deadline forward to at most `seconds` from now. `OutOfTime` leaves the block quietly."""
    limit = run.time_limit
    run.time_limit = min(limit, run.elapsed + seconds)
    try:
        with suppress(OutOfTime):
            yield
    finally:
        run.time_limit = limit


@dataclass(frozen=True)
class Deadline:
    """When a run expires. Unlike a run, it can be sent to a Dask worker, where it goes by the wall clock."""

    moment: float
    # The same moment on this process's `WORK_CLOCK`, which does not count compiling. It is not sent to workers.
    work_moment: float | None = None

    @classmethod
    def of(cls, run: Run) -> "Deadline":
        return cls(time.time() + run.remaining, WORK_CLOCK.now() + run.remaining)

    def __reduce__(self) -> tuple:
        return Deadline, (self.moment,)

    def require_time(self) -> None:
        if time.time() >= self.moment if self.work_moment is None else WORK_CLOCK.now() >= self.work_moment:
            raise OutOfTime


class TimedRows(Rows):
    """Rows whose passes raise `OutOfTime` when the run expires.

    Args:
        placed: gives each block other coordinates, of this `width`.
        factors: for each class, what its rows' weights are multiplied by.
    """

    def __init__(
        self,
        rows: Rows,
        placed: Callable[[Points], Points] | None = None,
        width: float = 0,
        factors: np.ndarray | None = None,
    ) -> None:
        self._rows, self._placed, self.width, self._factors = rows, placed, width or rows.width, factors

    def __len__(self) -> int:
        return len(self._rows)

    def _timed(self, function: Callable[[Block], _Result], run: Run) -> Callable[[Block], _Result]:
        deadline, placed, factors = Deadline.of(run), self._placed, self._factors

        def of_block(block: Block) -> _Result:
            deadline.require_time()
            if factors is not None:
                block = replace(block, weights=block.full_weights * factors[block.classes])
            return function(block if placed is None else replace(block, points=placed(block.points)))

        return of_block

    def map(self, function: Callable[[Block], _Result], run: Run) -> Iterator[_Result]:
        return self._rows.map(self._timed(function, run), run)

    def map_labelled(
        self, function: Callable[[Block, np.ndarray], _Result], labels: Any, run: Run
    ) -> Iterator[_Result]:
        prepared = self._timed(lambda block: block, run)
        return self._rows.map_labelled(lambda block, own: function(prepared(block), own), labels, run)

    def total(self, function: Callable[[Block], _Result], run: Run) -> _Result:
        return self._rows.total(self._timed(function, run), run)

    def gather(
        self, function: Callable[[Block], _Result], join: Callable[[list[_Result]], _Result], run: Run
    ) -> _Result:
        return self._rows.gather(self._timed(function, run), join, run)
