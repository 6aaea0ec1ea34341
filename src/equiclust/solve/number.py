"""`n_clusters="auto"`: the fewest clusters under a capacity, or the cheapest number under a least size."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._run import Run
from equiclust.data.rows import ArrayRows
from equiclust.model.items import Items
from equiclust.model.problem import Problem, Request
from equiclust.phases.base import Settings
from equiclust.phases.local_search.answer import Answer
from equiclust.phases.local_search.covering import cover
from equiclust.phases.local_search.reach import require_reachable
from equiclust.phases.local_search.solving import with_bound_afresh
from equiclust.phases.presolve.counts import most_clusters, summed_sides, used_rules
from equiclust.phases.presolve.refusal import feasible_counts, require_counts
from equiclust.phases.presolve.relations import fewest_clusters, require_consistent
from equiclust.solve.routes import best_clustering

# Numbers that are tried one after the other, before the steps between them start to double.
_SINGLE_STEPS = 3

Attempt = Callable[[int], tuple[Problem, Answer] | None]


def choose_number(problem: Problem, settings: Settings, run: Run) -> tuple[Problem, Answer]:
    """The problem with its number of clusters, all in use, and the answer to it. It is given with any number."""
    request = problem.request.changed(n_clusters=1, allow_empty=False)
    if any(rule._clusters() for rule in request.constraints):
        raise ValueError(
            "n_clusters='auto' needs bounds that are the same for every cluster. Give one number for each."
        )
    absolute = _absolute(request)
    sides, bounds = summed_sides(absolute.rules), absolute.rules.bounds[:, 0]
    capping, flooring = (bounds > 0) & (bounds < np.inf), bounds < 0
    least = max(len(problem.space.fixed), 1)
    most = min(most_clusters(request), getattr(problem.space, "n_sites", math.inf))
    if flooring.any():
        most = min(most, math.floor((sides[flooring] / bounds[flooring]).min() * (1 + 1e-12)))
    if capping.any() or problem.links.radius < np.inf:
        least = max(least, math.ceil((sides[capping] / bounds[capping]).max(initial=1) * (1 - 1e-12)))
        return _fewest(replace(problem, request=request), settings, run, least, int(most))
    if flooring.any():
        closing = absolute.constraints == request.constraints
        return _cheapest(replace(problem, request=request), settings, run, least, max(int(most), least), closing)
    raise ValueError(
        "n_clusters='auto' needs a rule that limits a cluster: Size or Total with a min or a max, or Radius. "
        "Add one, or give the number of clusters."
    )


def _with(problem: Problem, k: int, allow_empty: bool = False) -> Problem:
    return replace(problem, request=problem.request.changed(n_clusters=k, allow_empty=allow_empty))


def _counts_fit(request: Request, run: Run) -> bool:
    return feasible_counts(request, run, insist=False) is not None


def _attempts(problem: Problem, settings: Settings, run: Run, allow_empty: bool = False) -> Attempt:
    def attempt(k: int) -> tuple[Problem, Answer] | None:
        asked = _with(problem, k, allow_empty)
        if run.overdue() or not _counts_fit(asked.request, run):
            return None
        run.say(f"trying {k:,} clusters")
        # Each attempt leaves time for the next.
        with suppress(InfeasibleError, TimeLimitError), run.within(0.5):
            return asked, best_clustering(asked, settings, run, insist=False)
        return None

    return attempt


def _nearest_working(attempt: Attempt, first: int, last: int, run: Run) -> tuple[Problem, Answer] | None:
    """The first number from `first` towards `last` that is found to work: by ever longer steps, then by bisection."""
    sign, failed, k, tries = 1 if last >= first else -1, None, first, 0
    while (found := attempt(k)) is None:
        if k == last:
            return None
        tries += 1
        failed, k = k, k + sign * min(2 ** max(tries - _SINGLE_STEPS, 0), abs(last - k))
    while failed is not None and abs(k - failed) > 1 and not run.expired():
        middle = (k + failed) // 2
        if nearer := attempt(middle):
            found, k = nearer, middle
        else:
            failed = middle
    return found


def _fewest(problem: Problem, settings: Settings, run: Run, least: int, most: int) -> tuple[Problem, Answer]:
    first = least
    if problem.links and isinstance(problem.rows, ArrayRows):
        enough = _with(problem, max(least, 2))
        items = Items(enough, _absolute(enough.request).rules)
        require_consistent(items, run)
        require_reachable(items, problem.space.fixed[:0], run)
        least, most = max(least, fewest_clusters(items)[0]), min(most, int(np.count_nonzero(items.weights)))
        first = least
        if problem.links.radius < np.inf:
            first = max(least, len(cover(items, problem.space.fixed, least, settings.effort, settings.seed, run)))
    attempt = _attempts(problem, settings, run)
    first = max(min(first, most), least)
    found = _nearest_working(attempt, first, max(most, first), run) if least <= most else None
    if found is None:
        return _insisting(problem, settings, run, first)
    # The cover knew only some of the places where centres may lie.
    while not problem.space.finite and least < found[0].request.n_clusters <= first and not run.expired():
        if (fewer := attempt(found[0].request.n_clusters - 1)) is None:
            break
        found = fewer
    return found


def _absolute(request: Request) -> Request:
    """Without the bounds that depend on the number of clusters."""
    return request.changed(constraints=tuple(filter(None, (rule._absolute() for rule in request.constraints))))


def _insisting(problem: Problem, settings: Settings, run: Run, k: int) -> tuple[Problem, Answer]:
    """No short search found any number to work. A long one at the likeliest gives labels, or says what is wrong."""
    asked = _with(problem, k)
    require_counts(asked.request, run)
    return asked, best_clustering(asked, settings, run)


def _cheapest(
    problem: Problem, settings: Settings, run: Run, least: int, most: int, closing: bool
) -> tuple[Problem, Answer]:
    """With `closing`, no bound depends on the number, so the search itself can leave clusters unused."""
    floor = used_rules(_absolute(problem.request)).least.max()
    most = max(min(most, int(problem.request.rules.total // floor)), least)
    if closing and not len(problem.space.fixed):
        asked = _with(problem, most, allow_empty=True)
        return _without_unused(asked, best_clustering(asked, settings, run), run)
    found = _nearest_working(_attempts(problem, settings, run), most, least, run)
    return found or _insisting(problem, settings, run, least)


def _without_unused(problem: Problem, answer: Answer, run: Run) -> tuple[Problem, Answer]:
    """The bound allowed for more centres and for unused ones, so it holds for fewer that are all used."""
    used = np.flatnonzero(problem.count(answer.labels, run)[1].any(axis=0))
    renumbered = np.searchsorted(used, np.arange(problem.request.n_clusters)).astype(np.int32)
    labels = answer.labels
    labels = (
        renumbered[labels]
        if isinstance(labels, np.ndarray)
        else labels.derive(lambda _, own: (renumbered[own], None), run)[0]
    )
    multipliers = None if answer.multipliers is None else answer.multipliers[:, used]
    problem = _with(problem, len(used))
    answer = replace(answer, labels=labels, centers=answer.centers[used], multipliers=multipliers)
    return problem, with_bound_afresh(problem, answer, run) if isinstance(problem.rows, ArrayRows) else answer
