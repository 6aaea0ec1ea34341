"""Refusing an impossible request: what is at fault, and a setting that works."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._parameters import Parameters
from equiclust._run import Run
from equiclust.model.problem import Problem, Request
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.presolve.advice import Trial, advice
from equiclust.phases.presolve.causes import plain_causes, subtle_cause
from equiclust.phases.presolve.counts import FeasibleCounts, find_counts


@dataclass(frozen=True)
class Patience(Parameters):
    """How many seconds a search for any valid answer may take."""

    without_limit: float = 60.0  # Where the caller set no time limit. Otherwise it may use all of that.
    without_insisting: float = 5.0  # Where the caller has other requests to try, as when k is chosen.

    def seconds(self, run: Run, insist: bool = True) -> float:
        seconds = self.without_limit if math.isinf(run.time_limit) else run.until_overdue
        return seconds if insist else min(seconds, self.without_insisting)


PATIENCE = Patience()


class _Verdict(NamedTuple):
    """Counts, or the `cause` why there are none. With neither, a search of so many `seconds` settled nothing."""

    feasible: FeasibleCounts | None = None
    cause: str = ""
    seconds: float = math.inf


_VERDICTS: WeakKeyDictionary[Request, _Verdict] = WeakKeyDictionary()


def _verdict(request: Request, run: Run, insist: bool) -> _Verdict:
    """A request is decided once. An undecided one is searched again only with more time than before."""
    seconds, known = PATIENCE.seconds(run, insist), _VERDICTS.get(request)
    if known is None or known.seconds < seconds:
        known = _VERDICTS[request] = _decided(request, run, seconds)
    return known


def settle(request: Request, feasible: FeasibleCounts) -> None:
    """Record counts for a request that were found in some other way."""
    _VERDICTS[request] = _Verdict(feasible)


def _decided(request: Request, run: Run, seconds: float) -> _Verdict:
    if cause := next(plain_causes(request), None):
        return _Verdict(cause=cause)
    found = find_counts(request, run, seconds)
    if isinstance(found, FeasibleCounts):
        return _Verdict(found)
    return _Verdict(cause=subtle_cause(request)) if found is Status.INFEASIBLE else _Verdict(seconds=seconds)


def feasible_counts(request: Request, run: Run, insist: bool = True) -> FeasibleCounts | None:
    """Counts that meet the request's hard rules, or None if there are none or none were found in time."""
    return _verdict(request, run, insist).feasible


def refusal(request: Request, run: Run, cause: str, trial: Trial | None = None, advise: bool = True) -> Outcome:
    """The outcome for a request that is proved impossible. Finding advice can take some seconds."""
    fix = advice(request, run, trial) if advise else ""
    return Outcome(Status.INFEASIBLE, None, f"{cause}.{fix or ' Loosen the constraints.'}")


def without_counts(request: Request, run: Run, trial: Trial | None = None, insist: bool = True) -> Outcome | None:
    """The outcome that says why a request has no counts, or None if it has some."""
    verdict = _verdict(request, run, insist)
    if verdict.feasible:
        return None
    if verdict.cause:
        return refusal(request, run, verdict.cause, trial, insist)
    cause = (
        f"No clustering that meets the constraints was found in {run.elapsed:.1f} s, and none was ruled out. "
        f"Raise time_limit, or loosen the constraints.{advice(request, run, trial) if insist else ''}"
    )
    return Outcome(Status.UNSOLVED, None, cause)


def error_for(outcome: Outcome) -> InfeasibleError | TimeLimitError:
    """The public error for an outcome that has no valid labels."""
    return (InfeasibleError if outcome.status is Status.INFEASIBLE else TimeLimitError)(outcome.cause)


def required(outcome: Outcome) -> Solution:
    """An outcome's valid solution, or the public error that says why it has none."""
    if outcome.solution is None or outcome.status is not Status.SOLVED:
        raise error_for(outcome)
    return outcome.solution


def require_counts(request: Request, run: Run, trial: Trial | None = None) -> FeasibleCounts:
    """Counts that meet the request, or the error that says why there are none."""
    if failure := without_counts(request, run, trial):
        raise error_for(failure)
    feasible = feasible_counts(request, run)
    assert feasible is not None
    return feasible


@dataclass(frozen=True)
class CheckCounts(Phase):
    """Refuses a request whose rules on sums no counts can meet. It finds no labels, and passes the solution on.

    An unsolved outcome has a `cause` only if the time did not suffice to decide.

    Attributes:
        trial_for: gives a test of the advice on a problem's own rows. Without one, advice for rows that differ in
            weight or carry loads is tested on divided rows only, and is worded as something to try.
    """

    name = "counts"
    trial_for: Callable[[Problem], Trial | None] = lambda _: None

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        failure = without_counts(problem.request, budget.run, self.trial_for(problem), budget.settings.insist)
        return (failure or Outcome(Status.UNSOLVED))._replace(solution=solution)
