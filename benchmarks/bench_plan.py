"""The plan's thresholds: a synthetic case on each side of each, solved by the route that it takes and by the other."""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import datasets
import numpy as np
from harness import Line, Lines, benchmark, chosen, duration, header, mixture, note, row
from scipy.spatial import KDTree

import equiclust as eq
from equiclust._run import running
from equiclust.geometry.alike import BetweenMeans, centred
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.base import Budget, Settings, Status
from equiclust.solve.parameters import PlanParameters
from equiclust.solve.plan import solve
from equiclust.solve.traits import Thresholds

# Larger than anything that a case counts.
_BEYOND_ALL = 10**9


class Case(NamedTuple):
    title: str
    problem: Problem


def _equal_sizes(k: int, size: int) -> Case:
    problem = Problem.of(Euclidean(2), mixture(k * size)[0], eq.Size(size, size), k)
    return Case(f"{k} equal clusters of {size} rows", problem)


def _loads(k: int, size: int, tolerance: float = 0.02) -> Case:
    places, counts = datasets.towns(k * size)
    problem = Problem.of(Euclidean(2), places, eq.Total("clients", tolerance=tolerance), k, attributes=counts)
    return Case(f"{k} clusters of {size:,} towns, loads within {tolerance:.0%}", problem)


def _heavy_rows(k: int, size: int) -> Case:
    """A few rows bear most of the weight and the cost, so whole rows cost well above the bound from prices."""
    places, counts = datasets.towns(k * size)
    weights = counts["clients"].to_numpy(float) * np.where(np.arange(len(places)) % 20, 1, 100)
    problem = Problem.of(Euclidean(2), places, eq.Size(tolerance=0.01), k, sample_weight=weights)
    return Case(f"{k} clusters of {size} towns, a few of them heavy", problem)


def _shares(k: int) -> Case:
    X = mixture(10 * k)[0]
    score = X[:, 0] + np.random.default_rng(0).normal(scale=3, size=len(X))
    rules, group = [eq.Size(10, 10), eq.Proportional(0.1)], score.argsort().argsort() < 4 * k
    return Case(
        f"{k} clusters of 10 rows, with shares", Problem.of(Euclidean(2), X, rules, k, sensitive_features=group)
    )


def _colors(n_colors: int) -> Case:
    X, colors = mixture(6 * n_colors)[0], np.arange(6 * n_colors) // 6
    problem = Problem.of(Euclidean(2), X, eq.Chromatic(), 20, sensitive_features=colors)
    return Case(f"{n_colors} colours of 6 rows in 20 clusters", problem)


def _alike(n_rows: int) -> Case:
    points, size = centred(mixture(n_rows)[0], None, False), 20
    problem = Problem.of(BetweenMeans(), points, eq.Size(size, size), n_rows // size)
    return Case(f"{n_rows:,} rows in alike groups of {size}", problem)


def _apart(k: int, size: int, n_pairs: int) -> Case:
    """Some rows are kept from their nearest rows, so that nearly every pair binds."""
    X = mixture(k * size)[0]
    rules = [eq.Size(size, size), eq.Apart(KDTree(X).query(X[:n_pairs], 2)[1])]
    return Case(f"{k} equal clusters of {size} rows, {n_pairs} pairs apart", Problem.of(Euclidean(2), X, rules, k))


# For each threshold, a case below it and a case above it.
CASES: dict[str, tuple[Callable[[], Case], Callable[[], Case]]] = {
    "small_cluster": (partial(_equal_sizes, 25, 20), partial(_equal_sizes, 25, 80)),
    "packed_cluster": (partial(_loads, 8, 100), partial(_loads, 8, 400)),
    "guided_cluster": (partial(_loads, 25, 10, 0.05), partial(_loads, 25, 40, 0.05)),
    "guided_clusters": (partial(_loads, 80, 20, 0.05), partial(_loads, 150, 20, 0.05)),
    "priced_clusters": (partial(_shares, 120), partial(_shares, 300)),
    "many_rules": (partial(_colors, 40), partial(_colors, 120)),
    "dealt_items": (partial(_alike, 5000), partial(_alike, 25_000)),
    "few_related": (partial(_apart, 20, 100, 5), partial(_apart, 20, 100, 40)),
    "wide_gap": (partial(_loads, 8, 1000), partial(_heavy_rows, 8, 210)),
    "dear_mending": (partial(_apart, 8, 400, 2), partial(_apart, 8, 400, 400)),
}


class _Route(NamedTuple):
    """The cost is infinite if no valid labels were found."""

    phases: list[str]
    cost: float
    seconds: float


def _route(problem: Problem, thresholds: Thresholds, effort: float) -> _Route:
    """The run's own clock leaves out the loading of kernels, which would fall on whichever route came first."""
    said: list[str] = []
    with running() as run, mock.patch.object(run, "say", said.append):
        outcome = solve(problem, Budget(Settings(seed=0, effort=effort), run), None, PlanParameters(thresholds))
        seconds = run.elapsed
    phases = [message.removeprefix("phase: ") for message in said if message.startswith("phase: ")]
    return _Route(phases, outcome.solution.objective if outcome.status is Status.SOLVED else np.inf, seconds)


def _both_routes(name: str, side: str, case: Case, moved: float, effort: float) -> Line:
    """`moved` is a value of the threshold that puts the case on its other side."""
    taken = _route(case.problem, Thresholds(), effort)
    other = _route(case.problem, Thresholds(**{name: moved}), effort)
    cells = f"{side} `{name}`", case.title, duration(taken.seconds)
    if taken.phases == other.phases:
        return False, row(*cells, "the same route", "")
    cost, time = np.divide(other.cost, taken.cost), other.seconds / taken.seconds
    beaten = cost < 0.999 and time < 0.8
    return taken.cost < np.inf and not beaten, row(*cells, f"{cost:.4f}", f"{time:.2f}")


@benchmark
def plan(_: Path, effort: float, only: str) -> Lines:
    """Each threshold that chooses the solver's route, on synthetic cases that are solved by both routes.

    The cases are the fields of `solve.traits.Thresholds`.
    """
    largest = {each.name: each.metadata.get("most", _BEYOND_ALL) for each in fields(Thresholds)}
    if unmatched := set(largest) ^ set(CASES):
        raise ValueError(f"CASES and Thresholds must have the same names, and only one has {sorted(unmatched)}.")
    names = chosen(CASES, only)
    yield header("Threshold", "Case", "Time", "Other route: cost ratio", "Time ratio")
    for name in names:
        below, above = CASES[name]
        yield _both_routes(name, "Below", below(), 0, effort)
        yield _both_routes(name, "Above", above(), largest[name], effort)
    yield note(
        "A ratio above 1 favours the route that the plan takes. The goal is that the routes differ, and that the other "
        "is not both 0.1% cheaper and 20% quicker."
    )
