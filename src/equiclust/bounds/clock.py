"""Sharing a run's time between the stages of a proof."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from equiclust._run import Run


class OutOfTime(Exception):
    """Ends a stage whose unfinished work proves nothing."""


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
