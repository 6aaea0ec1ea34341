"""Refusing an impossible request: what is at fault, and a setting that works."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._run import Run
from equiclust.model.problem import Problem, Request
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.presolve.advice import Trial, advice
from equiclust.phases.presolve.causes import plain_causes, subtle_cause
from equiclust.phases.presolve.counts import FeasibleCounts, find_counts
from equiclust.phases.presolve.parameters import DEFAULT_PRESOLVE, PresolveParameters


class _Verdict(NamedTuple):
    """Counts, or the `cause` why there are none. With neither, a search of so many `seconds` settled nothing."""

    feasible: FeasibleCounts | None = None
    cause: str = ""
    seconds: float = math.inf


_VERDICTS: WeakKeyDictionary[Request, _Verdict] = WeakKeyDictionary()


def _verdict(request: Request, run: Run, insist: bool, parameters: PresolveParameters) -> _Verdict:
    """A request is decided once. An undecided one is searched again only with more time than before."""
    seconds, known = parameters.seconds(run, insist), _VERDICTS.get(request)
    if known is None or known.seconds < seconds:
        known = _VERDICTS[request] = _decided(request, run, seconds, parameters)
    return known


def settle(request: Request, feasible: FeasibleCounts) -> None:
    """Record counts for a request that were found in some other way."""
    _VERDICTS[request] = _Verdict(feasible)


def _decided(request: Request, run: Run, seconds: float, parameters: PresolveParameters) -> _Verdict:
    if cause := next(plain_causes(request), None):
        return _Verdict(cause=cause)
    found = find_counts(request, run, seconds, parameters)
    if isinstance(found, FeasibleCounts):
        return _Verdict(found)
    return _Verdict(cause=subtle_cause(request)) if found is Status.INFEASIBLE else _Verdict(seconds=seconds)


def feasible_counts(
    request: Request, run: Run, insist: bool = True, parameters: PresolveParameters = DEFAULT_PRESOLVE
) -> FeasibleCounts | None:
    """Counts that meet the request's hard rules, or None if there are none or none were found in time."""
    return _verdict(request, run, insist, parameters).feasible


def refusal(
    request: Request, run: Run, cause: str, trial: Trial | None, advise: bool, parameters: PresolveParameters
) -> Outcome:
    """The outcome for a request that is proved impossible. Finding advice can take some seconds."""
    fix = advice(request, run, trial, parameters) if advise else ""
    return Outcome(Status.INFEASIBLE, None, f"{cause}.{fix or ' Loosen the constraints.'}")


def without_counts(
    request: Request, run: Run, trial: Trial | None, insist: bool, parameters: PresolveParameters
) -> Outcome | None:
    """The outcome that says why a request has no counts, or None if it has some."""
    verdict = _verdict(request, run, insist, parameters)
    if verdict.feasible:
        return None
    if verdict.cause:
        return refusal(request, run, verdict.cause, trial, insist, parameters)
    cause = (
        f"No clustering that meets the constraints was found in {run.elapsed:.1f} s, and none was ruled out. "
        f"Raise time_limit, or loosen the constraints.{advice(request, run, trial, parameters) if insist else ''}"
    )
    return Outcome(Status.UNSOLVED, None, cause)


def _error_for(outcome: Outcome) -> InfeasibleError | TimeLimitError:
    """The public error for an outcome that has no valid labels."""
    return (InfeasibleError if outcome.status is Status.INFEASIBLE else TimeLimitError)(outcome.cause)


def required(outcome: Outcome) -> Solution:
    """An outcome's valid solution, or the public error that says why it has none."""
    if outcome.solution is None or outcome.status is not Status.SOLVED:
        raise _error_for(outcome)
    return outcome.solution


def require_counts(
    request: Request, run: Run, trial: Trial | None = None, parameters: PresolveParameters = DEFAULT_PRESOLVE
) -> FeasibleCounts:
    """Counts that meet the request, or the error that says why there are none."""
    if failure := without_counts(request, run, trial, True, parameters):
        raise _error_for(failure)
    feasible = feasible_counts(request, run, True, parameters)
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
    parameters: PresolveParameters = field(default_factory=PresolveParameters)

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        settings, run = budget
        failure = without_counts(problem.request, run, self.trial_for(problem), settings.insist, self.parameters)
        return (failure or Outcome(Status.UNSOLVED))._replace(solution=solution)
