"""Which search a problem gets: the engine, which prices divisible rows; the search among whole rows; or both.

Prices are a good guide while each row is a small part of its cluster. With few rows in a cluster, or with rules on
particular rows, whole rows come first and the engine only gives them a start and a bound.
"""

from dataclasses import dataclass, replace
from typing import Any

from equiclust._errors import TimeLimitError
from equiclust._run import Run
from equiclust.data.rows import ArrayRows
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Budget, Outcome, Settings, Status
from equiclust.phases.local_search.answer import Answer
from equiclust.phases.local_search.solving import WholeRows
from equiclust.phases.presolve.refusal import required
from equiclust.phases.sampled.phase import Engine


@dataclass(frozen=True)
class Routing:
    """Where the search among whole rows pays. Each threshold gives way to a higher effort.

    Attributes:
        small_cluster: with fewer rows in a cluster, a row pulls its own centre so far that Lloyd steps stall.
        packed_cluster: with fewer rows that differ in weight or load, rounding the prices loses more than it keeps.
        wide_gap: in larger clusters of such rows, a gap above this is searched too.
        priced_clusters: with more clusters than this, the engine's finish takes longer than the whole search.
        resources: with more rules on sums, as under many colours, a move is slow and a matching is exact.
    """

    small_cluster: int = 40
    packed_cluster: int = 200
    wide_gap: float = 0.005
    priced_clusters: int = 256
    resources: int = 64


ROUTING = Routing()


def _searchable(problem: Problem) -> bool:
    request = problem.request
    if not isinstance(problem.rows, ArrayRows) or request.divisible or request.rules.free:
        return False
    return not request.countable or len(request.rules.bounds) <= ROUTING.resources


def _small_clusters(problem: Problem, effort: float) -> bool:
    request = problem.request
    most = ROUTING.small_cluster * max(effort, 1) if request.countable else ROUTING.packed_cluster
    return len(problem.rows) <= most * request.n_clusters


def _needs_whole_rows(problem: Problem) -> bool:
    """Whether the engine cannot serve the problem at all."""
    return bool(problem.links) or problem.featureless


def starts_with_whole_rows(problem: Problem, settings: Settings) -> bool:
    if _needs_whole_rows(problem):
        return True
    if not _searchable(problem) or not _small_clusters(problem, min(settings.effort, 1)) or settings.starts:
        return False
    # Whole counts under shares are a puzzle that the engine solves exactly.
    request = problem.request
    return not request.countable or len(request.rules.bounds) == 2 or request.n_clusters > ROUTING.priced_clusters


def best_clustering(problem: Problem, settings: Settings, run: Run, insist: bool = True) -> Answer:
    """Centres and labels. Without `insist`, a packing that a short search does not find is a `TimeLimitError`."""
    if starts_with_whole_rows(problem, settings):
        search = WholeRows(problem, settings, run)
        return search.solve(insist) or _last_resort(search, settings, insist)
    if not _searchable(problem):
        return Answer.of(required(Engine().run(problem, None, Budget(settings, run))))
    solver = Solver(problem, run)
    outcome = Engine().run(problem, None, Budget(replace(settings, insist=False), run))
    if outcome.status is Status.INFEASIBLE and outcome.solution is not None:
        return Answer.of(required(_assigned(problem, outcome.solution, run)))
    if outcome.status is Status.UNSOLVED:
        search = WholeRows(problem, settings, run, solver)
        return search.solve(insist, rounding=False) or _last_resort(search, settings, insist)
    answer = Answer.of(required(outcome))
    wide = not problem.request.countable and answer.gap > ROUTING.wide_gap / settings.effort
    if (wide or _small_clusters(problem, settings.effort)) and answer.cost and not run.expired(0.7):
        return WholeRows(problem, settings, run, solver).polish(answer)
    return answer


def _last_resort(search: WholeRows, settings: Settings, insist: bool) -> Answer:
    """Branch and bound finds a packing or rules one out, for as long as patience lasts."""
    problem, run = search.problem, search.run
    if problem.links or not (insist or problem.request.countable):
        raise TimeLimitError(
            f"No clustering that meets the constraints was found in {run.elapsed:.1f} s, and none was ruled out. "
            "Raise effort or time_limit, allow more clusters, or loosen the constraints."
        )
    solver = Solver(problem, run)
    return search.polish(Answer.of(solver.proved(solver.assign(search.centers))))


def best_assignment(problem: Problem, centers: Centers, run: Run, exact: bool = False) -> Answer:
    """Labels for given centres. Divided rows come back as a sparse matrix of flows, in place of labels."""
    settings, start, incumbent = Settings(seed=0), Solution(centers), None
    held = replace(problem, space=problem.space.with_fixed(centers))
    if _needs_whole_rows(problem):
        search = WholeRows(held, settings, run)
        answer = search.solve(True) or _last_resort(search, settings, True)
        return search.proved_best(answer) if exact else answer
    solver = Solver(problem, run)
    if problem.request.countable or not _searchable(problem):
        return Answer.of(required(_assigned(problem, start, run, exact=exact)))
    outcome = _assigned(problem, start, run, insist=False)
    if outcome.status is Status.UNSOLVED:
        incumbent = WholeRows(held, settings, run, solver).solve(True, rounding=False)
    elif outcome.status is Status.SOLVED:
        incumbent = Answer.of(required(outcome))
        if incumbent.gap <= ROUTING.wide_gap and not exact:
            return incumbent
        if incumbent.gap > ROUTING.wide_gap:
            incumbent = WholeRows(held, settings, run, solver).polish(incumbent)
    return Answer.of(required(_assigned(problem, incumbent.solution if incumbent else start, run, exact=exact)))


def _assigned(problem: Problem, start: Solution, run: Run, **settings: Any) -> Outcome:
    return Assign().run(problem, start, Budget(Settings(seed=0, **settings), run))
