"""The default algorithm: summarise, search on the summary, and lift to every row."""

from dataclasses import dataclass, field

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.model.solution import Solution
from equiclust.phases.assignment.penalties import is_better
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Outcome, Settings, Status
from equiclust.phases.sampled.finalists import CenterSearchParameters, finalists, finish_plan, usable_clusters
from equiclust.phases.sampled.finish import LloydSteps, finish, polished


@dataclass(frozen=True)
class EngineParameters(Parameters):
    """Every tuned number of the phases that move centres."""

    search: CenterSearchParameters = field(default_factory=CenterSearchParameters)
    steps: LloydSteps = field(default_factory=LloydSteps)
    fewer_clusters: int = 4  # Where clusters may be empty, up to this many smaller numbers are tried in turn.
    few_rows_per_cluster: int = 20  # Below this, prices cannot tell whether a lower bound binds, so fewer are tried.
    time_for_fewer: float = fraction(0.4)  # Another number repeats the whole search, so it must start early.
    time_for_finalists: float = fraction(0.7)  # After this share of a time limit, no further finalist is begun.


def cluster(solver: Solver, settings: Settings, parameters: EngineParameters = EngineParameters()) -> Outcome:
    """The best clustering found, as yet without its bound (see `Solver.proved`).

    Where clusters may be empty, fewer are tried while a lower bound is what binds.
    """
    clusters = usable_clusters(solver, settings)
    best = _best_using(solver, clusters, settings, parameters)
    if not solver.problem.request.closable or not solver.rules.symmetric or settings.starts:
        return best
    for _ in range(parameters.fewer_clusters):
        found = best.solution
        if found is None or found.used is None or not found.valid:
            break
        if not _lower_bound_binds(solver, found, len(clusters), parameters):
            break
        # If the finish closed some clusters, the centres are sought again for as many as it kept.
        clusters = clusters[: min(len(clusters) - 1, int(found.used.sum()))]
        if solver.run.expired(parameters.time_for_fewer) or not solver.can_hold(clusters):
            break
        fewer = _best_using(solver, clusters, settings, parameters)
        if fewer.solution is None or not fewer.solution.valid or not is_better(fewer.solution.score, found.score):
            break
        best = fewer
    return best


def _lower_bound_binds(solver: Solver, found: Solution, n_used: int, parameters: EngineParameters) -> bool:
    """Whether a lower bound may be forcing rows into some cluster, which closing it would spare."""
    if len(solver.problem.rows) < parameters.few_rows_per_cluster * n_used or found.multipliers is None:
        return True
    if found.used is not None and found.used.sum() < n_used:
        return True
    return bool(found.multipliers[solver.rules.bounds < 0].any())


def _best_using(solver: Solver, clusters: np.ndarray, settings: Settings, parameters: EngineParameters) -> Outcome:
    """The best of the finalists for these clusters, after their steps on all rows."""
    run, plan = solver.run, finish_plan(solver, clusters, settings, parameters.search.finalists)
    starts = finalists(solver, settings, plan.finalists, clusters, parameters.search)
    used = np.isin(np.arange(solver.rules.n_clusters), clusters)

    def finished(number: int) -> Outcome:
        if number and run.expired(parameters.time_for_finalists):
            return Outcome(Status.UNSOLVED)
        start, warm = Solution(starts[number].centers, steps=0, used=used), starts[number].prices
        insist = settings.insist and not number
        return finish(solver, start, plan.tolerance, plan.steps, warm=warm, insist=insist, parameters=parameters.steps)

    outcomes = list(run.map(finished, list(range(len(starts)))))
    # Results with the same score are as a rule the same clustering.
    by_score = {found.score: found for _, found, _ in reversed(outcomes) if found is not None and found.valid}
    if not by_score:
        return outcomes[0]
    ranked = [by_score[score] for score in sorted(by_score)]
    better = run.map(
        lambda found: polished(solver, found, plan.steps - found.steps, parameters.steps), ranked[: plan.polished]
    )
    return Outcome.of(min([*better, ranked[0]], key=lambda found: found.score))
