"""Refusing an impossible request: what is at fault, and a setting that works."""

import math

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._run import OutOfTime, Run
from equiclust.model.problem import Request
from equiclust.phases.presolve.advice import Trial, advice
from equiclust.phases.presolve.causes import plain_causes, subtle_cause
from equiclust.phases.presolve.counts import FeasibleCounts, Impossible, find_counts

# Seconds for deciding feasibility when the caller set no limit.
_PATIENCE = 60.0


def require_counts(request: Request, run: Run, trial: Trial | None = None) -> FeasibleCounts:
    """Counts that meet the request, or the error that says why there are none."""
    if cause := next(plain_causes(request), None):
        raise refusal(request, run, cause, trial)
    try:
        feasible = find_counts(request, run, patience(run))
    except Impossible:
        raise refusal(request, run, subtle_cause(request), trial) from None
    except OutOfTime:
        feasible = None
    if feasible is None:
        raise TimeLimitError(
            f"No clustering that meets the constraints was found in {run.elapsed:.1f} s, and none was ruled out. "
            f"Raise time_limit, or loosen the constraints.{advice(request, run, trial)}"
        )
    return feasible


def patience(run: Run) -> float:
    """How long to look for any valid answer."""
    return _PATIENCE if math.isinf(run.time_limit) else run.until_overdue


def refusal(request: Request, run: Run, cause: str, trial: Trial | None = None) -> InfeasibleError:
    return InfeasibleError(f"{cause}.{advice(request, run, trial) or ' Loosen the constraints.'}")
