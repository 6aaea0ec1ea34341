"""The engine's speed in one process: beside scikit-learn's k-means, on places, and as `effort` changes."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import numpy as np
from harness import Line, Lines, benchmark, chosen, duration, header, mixture, note, row, timed
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import equiclust as eq

_PLACES, _TERRITORIES = 100_000, 200
_EFFORTS = (0.1, 1, 10)
# A fit is repeated while the repeats have taken less than this in all, and its least time counts.
_REPEAT_SECONDS, _MOST_REPEATS = 3, 5


class _Job(NamedTuple):
    title: str
    X: np.ndarray
    k: int
    rules: Any
    given: dict[str, Any]

    def model(self, effort: float = 1) -> eq.FairKMeans:
        return eq.FairKMeans(self.k, constraints=self.rules, effort=effort, random_state=0)


def _adult_balanced(data: Path) -> _Job:
    X, sex = datasets.two_groups(data, "adult")
    return _Job("Adult, balance by sex", X, 10, datasets.balance(sex, 10, 0.01), {"sensitive_features": sex})


def _adult_shares(data: Path) -> _Job:
    X, groups = datasets.adult_overlapping(data)
    return _Job("Adult, sex and race within 5%", X, 10, eq.Proportional(0.05), {"sensitive_features": groups})


def _two_groups(n_rows: int) -> _Job:
    X, group = mixture(n_rows)
    title = f"{n_rows:,} synthetic rows, two groups within 10%"
    return _Job(title, X, 10, eq.Proportional(0.1), {"sensitive_features": group})


def _equal_sizes(n_rows: int, k: int, n_features: int = 10) -> _Job:
    title = f"{n_rows:,} × {n_features} synthetic, equal sizes"
    return _Job(title, mixture(n_rows, n_features)[0], k, eq.Size(tolerance=0), {})


def _long_tails(n_rows: int) -> _Job:
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 1.5, (n_rows, 2))
    groups = {"a": rng.random(n_rows) < 0.2 + 0.4 * (X[:, 0] > 1), "b": rng.integers(4, size=n_rows)}
    title = f"{n_rows:,} synthetic lognormal rows, six groups within 10%"
    return _Job(title, X, 10, eq.Proportional(0.1), {"sensitive_features": groups})


def _two_totals(n_towns: int, k: int) -> _Job:
    towns, counts = datasets.towns(n_towns)
    rules = [eq.Total(column, tolerance=0.05) for column in counts]
    return _Job(f"{n_towns:,} synthetic towns, two totals within 5%", towns, k, rules, {"attributes": counts})


def _least_time(fit: Callable[[], Any]) -> float:
    times: list[float] = []
    while sum(times) < _REPEAT_SECONDS and len(times) < _MOST_REPEATS:
        times.append(timed(fit)[1])
    return min(times)


def _beside_k_means(job: _Job, goal: float | None) -> Line:
    model, plain = job.model(), KMeans(job.k, n_init=10, random_state=0)
    model.fit(job.X, **job.given)  # loads the kernels
    ours = _least_time(partial(model.fit, job.X, **job.given))
    # The threads of scikit-learn and those of BLAS can slow each other down, so both settings are tried.
    with threadpool_limits(1, user_api="blas"):
        theirs = _least_time(partial(plain.fit, job.X))
    theirs = min(theirs, _least_time(partial(plain.fit, job.X)))
    times = duration(ours), duration(theirs), f"{ours / theirs:.2f}", goal or ""
    met = ours <= goal * theirs if goal else None
    return met, row(job.title, job.k, *times, f"{model.inertia_ / plain.inertia_:.3f}", f"{model.assignment_.gap:.0e}")


@benchmark
def speed(data: Path, only: str) -> Lines:
    """Constrained k-means beside scikit-learn's unconstrained `KMeans(n_init=10)`.

    Cases: balance, shares, million, sizes, tails, small.
    """
    # Each job has a goal for the ratio of the times, or none.
    cases = {
        "balance": (partial(_adult_balanced, data), 0.7),
        "shares": (partial(_adult_shares, data), 2),
        "million": (partial(_two_groups, 10**6), 0.15),
        "sizes": (partial(_equal_sizes, 100_000, 100), 1),
        "tails": (partial(_long_tails, 30_000), None),
        "small": (partial(_equal_sizes, 2000, 200), None),
    }
    yield header("Data and rule", "k", "Time", "`KMeans`", "Ratio", "Goal", "Cost ratio", "`gap`")
    for name in chosen(cases, only):
        make, goal = cases[name]
        yield _beside_k_means(make(), goal)
    yield note("The cost ratio is the price of the rule.")


@benchmark
def effort(data: Path, only: str) -> Lines:
    """The time at three values of `effort`, and in brackets the cost compared with the default's.

    Cases: shares, sizes, wide, small, totals.
    """
    cases = {
        "shares": partial(_adult_shares, data),
        "sizes": partial(_equal_sizes, 100_000, 100),
        "wide": partial(_equal_sizes, 30_000, 100, 128),
        "small": partial(_equal_sizes, 2000, 200),
        "totals": partial(_two_totals, 400, 8),
    }
    yield header("Data and rule", "k", *(f"`effort={value:g}`" for value in _EFFORTS))
    for name in chosen(cases, only):
        job = cases[name]()
        job.model().fit(job.X, **job.given)  # loads the kernels
        models = [job.model(value) for value in _EFFORTS]
        times = [_least_time(partial(model.fit, job.X, **job.given)) for model in models]
        default = models[_EFFORTS.index(1)].inertia_
        cells = (
            f"{duration(time)} ({model.inertia_ / default - 1:+z.2%})"
            for time, model in zip(times, models, strict=True)
        )
        yield times == sorted(times), row(job.title, job.k, *cells)
    yield note("The goal is that the time rises with the effort.")


@benchmark
def places(_: Path) -> Lines:
    """Synthetic places in bounded territories by `"haversine"`, beside our own k-means on projected points."""
    degrees, size = np.random.default_rng(0).random((_PLACES, 2)) + np.array([50, 8]), _PLACES // _TERRITORIES
    options = {"constraints": eq.Size(size * 7 // 10, size * 14 // 10), "random_state": 0}
    flat = timed(partial(eq.FairKMeans(_TERRITORIES, **options).fit, degrees * [1, np.cos(np.radians(50.5))]), 3)[1]
    seconds = timed(partial(eq.FairKMedoids(_TERRITORIES, metric="haversine", **options).fit, np.radians(degrees)), 3)[
        1
    ]
    yield header("Places", "k", "Time", "Projected", "Ratio", "Goal")
    times = duration(seconds), duration(flat), f"{seconds / flat:.2f}", 2.5
    yield seconds <= 2.5 * flat, row(f"{_PLACES:,}", _TERRITORIES, *times)
