"""The engine's speed and memory in one process, beside scikit-learn's unconstrained `KMeans(n_init=10)`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas as pd
from harness import Lines, benchmark, duration, header, in_fresh_process, mixture, note, row, timed
from scipy import sparse
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

import equiclust as eq
from equiclust._run import running
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.assignment.solver import Solver

# The proven optima of pmed1, pmed3, … pmed39.
_OPTIMA = "5819 4250 1355 5631 2734 7696 4374 1729 6999 2845 9138 4619 1828 8307 3033 10086 4700 10400 5057 9423"
_PLACES = 100_000
_RACE = header(
    "Data and rule", "k", "Time", "Starts of `KMeans`", "Its time", "Time ratio", "Goal", "Cost ratio", "`gap`"
)


def _at_best_threads(fit: Callable[[], Any], repeats: int) -> float:
    """The seconds for scikit-learn, whose own threads and those of BLAS can slow each other down."""
    with threadpool_limits(1, user_api="blas"):
        one_blas_thread = timed(fit, repeats)[1]
    return min(one_blas_thread, timed(fit, repeats)[1])


def _race(
    title: str, X: Any, groups: Any, k: int, rule: Any, ratio: float | None = None, limit: float | None = None
) -> Lines:
    """The goal is a ratio to k-means, or a limit in seconds. Long races run once, with one start of k-means."""
    quick = ratio is not None
    model, plain = (
        eq.FairKMeans(k, constraints=rule, random_state=0),
        KMeans(k, n_init=10 if quick else 1, random_state=0),
    )
    ours = timed(lambda: model.fit(X, sensitive_features=groups), 1 + quick)[1]
    theirs = _at_best_threads(lambda: plain.fit(X), 1 + quick)
    met = ours <= ratio * theirs if ratio else ours <= limit if limit else None
    goal = f"{ratio:g}" if ratio else f"{limit:g} s" if limit else ""
    times = duration(ours), plain.n_init, duration(theirs), f"{ours / theirs:.2f}", goal
    yield met, row(title, k, *times, f"{model.inertia_ / plain.inertia_:.3f}", f"{model.assignment_.gap:.0e}")


def _warm_up() -> None:
    X, group = mixture(5000)
    eq.FairKMeans(4, constraints=eq.Proportional(0.1)).fit(X, sensitive_features=group)
    eq.FairKMeans(4, constraints=eq.Size(10, 15)).fit(X[:50])
    eq.FairKMedoids(4).fit(X[:50])


@benchmark
def speed(data: Path) -> Lines:
    """Fair and equal-size k-means beside scikit-learn's unconstrained k-means."""
    yield _RACE
    X, sex = datasets.two_groups(data, "adult")
    yield from _race("Adult, balance by sex", X, sex, 10, datasets.balance(sex, 10, 0.01), 0.7)
    yield from _race("Adult, sex and race within 5%", *datasets.adult_overlapping(data), 10, eq.Proportional(0.05), 2)
    yield from _race("1M synthetic rows, two groups within 10%", *mixture(10**6), 10, eq.Proportional(0.1), 0.15)
    yield from _race("100,000 synthetic rows, equal sizes", mixture(10**5)[0], None, 100, eq.Size(1000, 1000), 1)
    yield note("Each time is the better of two runs. The cost ratio is the price of the rule.")


def _attributes(X: np.ndarray, values: tuple[int, ...]) -> dict[int, np.ndarray]:
    """Columns of groups that depend on the features. With more than two, the rarest is 0.15% of the rows."""
    rng, columns = np.random.default_rng(0), {}
    for column, count in enumerate(values):
        edges = np.r_[0.0015, np.linspace(0.02, 1, count - 1)[:-1]] if count > 2 else [0.4]
        score = X[:, column] + 3 * rng.normal(size=len(X))
        columns[column] = np.searchsorted(np.quantile(score, edges), score)
    return columns


@benchmark
def shapes(data: Path) -> Lines:
    """Synthetic data with many classes or clusters."""
    _warm_up()
    yield _RACE
    X, group = mixture(10**5)
    for values in ((2, 7, 8), (4, 7, 8)):
        columns = _attributes(X, values)
        title = f"100,000 rows, {len(eq.Groups.from_columns(columns).membership)} classes"
        yield from _race(title, X, columns, 10, eq.Proportional(0.1), limit=60)
    yield from _race("100,000 rows, two groups", X, group, 100, eq.Proportional(0.1))


@benchmark
def thousand_clusters(data: Path) -> Lines:
    """100,000 synthetic rows into 1,000 equal clusters."""
    _warm_up()
    yield _RACE
    yield from _race("100,000 rows, equal sizes", mixture(10**5)[0], None, 1000, eq.Size(100, 100))


@benchmark
def small_and_wide(data: Path) -> Lines:
    """Synthetic data with tiny clusters, many colours or many features."""
    _warm_up()
    yield _RACE
    X = mixture(10**5)[0]
    yield from _race("10,000 rows into 1,000 groups of 10", X[:10_000], None, 1000, eq.Size(10, 10), limit=30)
    yield from _race("10,000 colours of 10 rows", X, np.arange(10**5) // 10, 10, eq.Chromatic(), limit=30)
    yield from _race("100,000 rows of 100 features", *mixture(10**5, 100), 10, eq.Proportional(0.1))
    yield from _race("100,000 rows of 768 features", *mixture(10**5, 768), 10, eq.Proportional(0.1))


@benchmark
def awkward(data: Path) -> Lines:
    """Synthetic data with long tails or few distinct rows."""
    _warm_up()
    yield _RACE
    rng = np.random.default_rng(0)
    for title, X, k in (
        ("1M rows of 3 lognormal features", rng.lognormal(0, 1.5, (10**6, 3)), 10),
        ("30,000 cubed exponential draws", rng.exponential(size=(30_000, 1)) ** 3, 80),
        ("30,000 rows of 2 Pareto features with no mean", rng.pareto(0.8, (30_000, 2)), 30),
        ("30,000 rows of 125 distinct values", rng.integers(5, size=(30_000, 3)).astype(float), 80),
    ):
        yield from _race(f"{title}, equal sizes", X, None, k, eq.Size(len(X) // k, len(X) // k))
    X = rng.lognormal(0, 1.5, (30_000, 2))
    groups = {"a": rng.random(len(X)) < 0.2 + 0.4 * (X[:, 0] > 1), "b": rng.integers(4, size=len(X))}
    yield from _race("30,000 rows of 2 lognormal features, two attributes", X, groups, 10, eq.Proportional(0.1))


def large_fit(case: str, ours: bool) -> float:
    """The seconds for one fit, in a process whose peak memory is being measured."""
    rng, groups = np.random.default_rng(0), None
    if case == "dense":
        X, groups = mixture(10**7)
        model = eq.FairKMeans(10, constraints=eq.Proportional(0.1), random_state=0)
    elif case == "sparse":
        rows = np.repeat(np.arange(10**5), 10)
        words = (rows % 20 * 1000 + rng.zipf(1.2, 10**6)) % 20_000
        X = sparse.csr_array(
            (rng.random(10**6), (rows.astype(np.int32), words.astype(np.int32))), shape=(10**5, 20_000)
        )
        model = eq.FairKMeans(20, constraints=eq.Size(4500, 5500), random_state=0)
    else:
        X = rng.normal(size=(50, 2))[rng.integers(50, size=200_000)] * 0.2 + rng.normal(size=(200_000, 2)) * 0.05
        model = eq.FairKMedoids(20, metric="haversine", constraints=eq.Size(9000, 11_000), random_state=0)
    plain = KMeans(model.n_clusters, n_init=1, random_state=0)
    return timed(lambda: model.fit(X, sensitive_features=groups) if ours else plain.fit(X))[1]


@benchmark
def memory(data: Path) -> Lines:
    """Peak memory of the whole process on large synthetic input: dense, sparse, and on the globe."""
    for case, title, most_bytes, most_seconds in (
        ("dense", "10M × 10 (an array of 800 MB)", 1.6e9, np.inf),
        ("sparse", "100,000 × 20,000 sparse, k=20", 2e9, np.inf),
        ("globe", "200,000 haversine rows, k=20", 1e9, 30),
    ):
        (seconds, peak), (their_seconds, their_peak) = (
            in_fresh_process(large_fit, case, ours) for ours in (True, False)
        )
        goal = f"under {most_bytes / 1e6:.0f} MB" + (f" and {most_seconds} s" if most_seconds < np.inf else "")
        yield (
            peak < most_bytes and seconds < most_seconds,
            f"{title}: {peak / 1e6:.0f} MB and {seconds:.1f} s (goal: {goal}); "
            f"KMeans(n_init=1) {their_peak / 1e6:.0f} MB and {their_seconds:.1f} s",
        )


@benchmark
def medoids(data: Path) -> Lines:
    """The OR-Library graphs against their optima, and US territories of equal population."""
    _warm_up()
    results = []
    for number, optimum in zip(range(1, 40, 2), _OPTIMA.split(), strict=True):
        distances, p = datasets.graph(data, number)
        model, seconds = timed(lambda: eq.FairKMedoids(p, metric="precomputed", random_state=0).fit(distances))  # noqa: B023
        results.append((model.inertia_ / int(optimum), seconds))
    ratios, times = np.array(results).T
    line = f"20 graphs: {(ratios == 1).sum()} optimal, worst {ratios.max():.4f} of the optimum"
    yield ratios.max() <= 1.002 and times.max() < 10, f"{line}, slowest {times.max():.1f} s (goal: 1.002 and 10 s)"
    cities = pd.read_csv(data / "geo/cities.csv.gz", keep_default_na=False)
    cities = cities[cities["country"] == "US"]
    X, people = np.radians(cities[["latitude", "longitude"]].to_numpy()), cities["population"].to_numpy()
    model = eq.FairKMedoids(
        15, metric="haversine", constraints=eq.Size(*people.sum() / 15 * np.array([0.95, 1.05])), random_state=0
    )
    seconds = timed(lambda: model.fit(X, sample_weight=people))[1]
    theirs = _at_best_threads(lambda: KMeans(15, n_init=10).fit(X, sample_weight=people), 1)
    line = f"{6371 * model.inertia_ / people.sum():.0f} km a person, gap {model.assignment_.gap:.0e}"
    yield (
        seconds < 30,
        f"15 territories of {len(X):,} cities: {seconds:.1f} s (goal: 30 s; KMeans {theirs:.2f} s), {line}",
    )


@benchmark
def places(data: Path) -> Lines:
    """Synthetic places into 200 bounded territories by haversine, beside our own k-means on projected points."""
    degrees = np.random.default_rng(0).random((_PLACES, 2)) + np.array([50, 8])
    options = {"constraints": eq.Size(350, 700), "random_state": 0}
    flat = timed(lambda: eq.FairKMeans(200, **options).fit(degrees * [1, np.cos(np.radians(50.5))]), 2)[1]
    model, seconds = timed(lambda: eq.FairKMedoids(200, metric="haversine", **options).fit(np.radians(degrees)), 2)
    line = f"{_PLACES:,} places: {seconds:.1f} s = {seconds / flat:.1f} × k-means at {flat:.1f} s (goal: 2.5 × at most)"
    yield seconds <= 2.5 * flat, f"{line}, {6371 * model.inertia_:,.0f} km"


@benchmark
def bandwidth(data: Path) -> Lines:
    """One pass over 10M × 10 rows at k=10, beside reading the array once on the same threads."""
    X, group = mixture(10**7)
    with running() as run:
        problem = Problem.of(Euclidean(2), X, eq.Proportional(0.1), 10, sensitive_features=group)
        table, prices = Solver(problem, run).table(X[:10].copy()), np.zeros((2, 10))
        read = timed(lambda: sum(problem.rows.map(lambda block: np.dot(*[block.points.ravel()] * 2), run)), 3)[1]
        for title, one_pass in (("cheapest centres", table.least), ("Newton sums", lambda p: table.soft_sums(p, 0.01))):
            seconds = timed(lambda: one_pass(prices), 3)[1]  # noqa: B023
            yield None, f"{title}: {0.8 / seconds:.1f} GB/s = {read / seconds:.2f} of reading at {0.8 / read:.1f} GB/s"
