"""The default algorithm: summarise, search on the summary, and lift to every row."""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.model.solution import Solution
from equiclust.phases.assignment.penalties import is_better
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Outcome, Settings, Status
from equiclust.phases.sampled.finalists import finalists, finishing, usable_clusters
from equiclust.phases.sampled.finish import finish, polished


@dataclass(frozen=True)
class Attempts(Parameters):
    """How many clusterings are taken to labels for all rows."""

    fewer_clusters: int = 4  # Where clusters may be empty, up to this many smaller numbers are tried in turn.
    few_rows_per_cluster: int = 20  # Below this, prices cannot tell whether a lower bound binds, so fewer are tried.
    time_for_fewer: float = fraction(0.4)  # Another number repeats the whole search, so it must start early.
    time_for_finalists: float = fraction(0.7)  # After this share of a time limit, no further finalist is begun.


_ATTEMPTS = Attempts()


def cluster(solver: Solver, settings: Settings) -> Outcome:
    """The best clustering found, as yet without its bound (see `Solver.proved`).

    Where clusters may be empty, fewer are tried while a lower bound is what binds.
    """
    clusters = usable_clusters(solver, settings)
    best = _using(solver, clusters, settings)
    if not solver.problem.request.closable or not solver.rules.symmetric or settings.starts:
        return best
    for _ in range(_ATTEMPTS.fewer_clusters):
        found = best.solution
        if found is None or found.used is None or not found.valid or not _held_up(solver, found, len(clusters)):
            break
        # If the finish closed some clusters, the centres are sought again for as many as it kept.
        clusters = clusters[: min(len(clusters) - 1, int(found.used.sum()))]
        if solver.run.expired(_ATTEMPTS.time_for_fewer) or not solver.can_hold(clusters):
            break
        fewer = _using(solver, clusters, settings)
        if fewer.solution is None or not fewer.solution.valid or not is_better(fewer.solution.score, found.score):
            break
        best = fewer
    return best


def _held_up(solver: Solver, found: Solution, n_used: int) -> bool:
    """Whether a lower bound may be forcing rows into some cluster, which closing it would spare."""
    if len(solver.problem.rows) < _ATTEMPTS.few_rows_per_cluster * n_used or found.multipliers is None:
        return True
    if found.used is not None and found.used.sum() < n_used:
        return True
    return bool(found.multipliers[solver.rules.bounds < 0].any())


def _using(solver: Solver, clusters: np.ndarray, settings: Settings) -> Outcome:
    run, plan = solver.run, finishing(solver, clusters, settings)
    starts = finalists(solver, settings, plan.finalists, clusters)
    used = np.isin(np.arange(solver.rules.n_clusters), clusters)

    def finished(number: int) -> Outcome:
        if number and run.expired(_ATTEMPTS.time_for_finalists):
            return Outcome(Status.UNSOLVED)
        start, insist = Solution(starts[number].centers, steps=0, used=used), settings.insist and not number
        return finish(solver, start, plan.tolerance, plan.steps, warm=starts[number].prices, insist=insist)

    outcomes = list(run.map(finished, list(range(len(starts)))))
    # Results with the same score are as a rule the same clustering.
    by_score = {found.score: found for _, found, _ in reversed(outcomes) if found is not None and found.valid}
    if not by_score:
        return outcomes[0]
    ranked = [by_score[score] for score in sorted(by_score)]
    better = run.map(lambda found: polished(solver, found, plan.steps - found.steps), ranked[: plan.polished])
    return Outcome.of(min([*better, ranked[0]], key=lambda found: found.score))
