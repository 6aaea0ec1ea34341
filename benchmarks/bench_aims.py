"""Aims other than the sum of distances: wishes, alike groups, the worst group and the greatest distance."""

from functools import partial
from pathlib import Path

import datasets
import numpy as np
import rechecks
from harness import Lines, benchmark, chosen, duration, header, note, row, timed

import equiclust as eq

# The percentage of the variance between k groups, by the assignment-based method or by greedy swaps.
_ALIKE = {"abalone_5": 4.31e-5, "abalone_50": 0.00276, "abalone_500": 0.34, "npi_50": 0.00213}
# The published p-center radii of TSPLIB points, for k centres.
_RADII = {"pr439_10": 1972, "u1060_50": 904.92, "rl1323_100": 789.7}


def _planted_wishes(n_people: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Hidden teams of equal size, and three wishes a person. Each is for a teammate with a chance of 60% or more."""
    rng, wisher = np.random.default_rng(0), np.repeat(np.arange(n_people), 3)
    teammate = wisher + k * rng.integers(1, n_people // k, len(wisher))
    anyone = wisher + rng.integers(1, n_people, len(wisher))
    pairs = np.column_stack([wisher, np.where(rng.random(len(wisher)) < 0.6, teammate, anyone) % n_people])
    shuffled = rng.permutation(n_people)
    return np.argsort(shuffled) % k, shuffled[np.unique(pairs, axis=0)]


def _teams(n_people: int, k: int, pairs: np.ndarray, effort: float) -> np.ndarray:
    rules = [eq.Size(tolerance=0), eq.Soft(eq.Together(pairs=pairs))]
    return eq.FairKMeans(k, constraints=rules, effort=effort, random_state=0).fit_predict(np.empty((n_people, 0)))


@benchmark
def wishes(_: Path, effort: float, only: str) -> Lines:
    """Synthetic people in equal teams that meet the most wishes for partners.

    Cases: 75, 300, 3000.
    """
    cases = {"75": 15, "300": 10, "3000": 100}
    _teams(30, 3, _planted_wishes(30, 3)[1], 0.1)  # loads the kernels
    yield header("Synthetic people", "Teams", "Wishes", "Met", "Met by the planted teams", "Time")
    for name in chosen(cases, only):
        n_people, k = int(name), cases[name]
        planted, pairs = _planted_wishes(n_people, k)
        labels, seconds = timed(partial(_teams, n_people, k, pairs, effort))
        rechecks.require((rechecks.totals(labels) == n_people // k).all())
        met, goal = rechecks.count_joined(labels, pairs), rechecks.count_joined(planted, pairs)
        yield met >= goal, row(f"{n_people:,}", k, f"{len(pairs):,}", f"{met:,}", f"{goal:,}", duration(seconds))
    yield note("Most wishes are drawn within planted teams. Those teams are the goal, and need not be the optimum.")


def _percent_between(X: np.ndarray, labels: np.ndarray) -> float:
    centred = X - X.mean(axis=0)
    between = sum(len(rows) * np.square(centred[rows].mean(axis=0)).sum() for rows in rechecks.members(labels))
    return 100 * between / np.square(centred).sum()


@benchmark
def alike(data: Path, effort: float, only: str) -> Lines:
    """`Anticlustering` into equal groups: the share of the variance that is left between the groups."""
    eq.Anticlustering(3).fit(np.random.default_rng(0).random((60, 3)))  # loads the kernels
    yield header("Data", "Rows", "k", "Between groups", "Reference", "Random groups", "Time")
    for name in chosen(_ALIKE, only):
        source, k = name.split("_")[0], int(name.split("_")[1])
        X = datasets.numbers(data, f"alike/{source}")
        labels, seconds = timed(partial(eq.Anticlustering(k, effort=effort, random_state=0).fit_predict, X))
        rechecks.require(rechecks.count_clusters(labels) == k and np.ptp(rechecks.totals(labels)) <= 1)
        ours, by_chance = _percent_between(X, labels), _percent_between(X, np.random.default_rng(0).permutation(labels))
        shares = (f"{share:.3g}%" for share in (ours, _ALIKE[name], by_chance))
        yield ours <= _ALIKE[name], row(source, f"{len(X):,}", k, *shares, duration(seconds))
    yield note(
        "The reference is a stored result: that of the assignment-based method of Baumann et al., run with its own "
        "code, or of greedy swaps where those did better."
    )


@benchmark
def worst_group(data: Path, effort: float) -> Lines:
    """The mean cost of the worst-off group on Adult at k = 10, with `WorstGroup` and without it."""
    frame = datasets.adult(data)
    X = datasets.scaled(frame)

    def costs(rules: list, column: str, n_rows: int = len(X)) -> tuple[float, float]:
        """The worst group's mean cost, and that of all rows."""
        model, groups = eq.FairKMeans(10, constraints=rules, effort=effort, random_state=0), frame[column][:n_rows]
        labels = model.fit_predict(X[:n_rows], sensitive_features=groups)
        own = np.square(X[:n_rows] - model.cluster_centers_[labels]).sum(axis=1)
        return max(own[groups == group].mean() for group in groups.unique()), own.mean()

    costs([eq.WorstGroup()], "sex", 5000)  # loads the kernels
    yield header("Groups", "Worst group", "Without", "All rows", "Without", "Time")
    for title, column, rules in (
        ("Sex", "sex", []),
        ("Race", "race", []),
        ("Race, with shares within 10%", "race", [eq.Proportional(0.1)]),
    ):
        (worst, mean), seconds = timed(partial(costs, [eq.WorstGroup(), *rules], column))
        plain_worst, plain_mean = costs(rules, column)
        figures = (f"{cost:.3f}" for cost in (worst, plain_worst, mean, plain_mean))
        yield worst <= plain_worst, row(title, *figures, duration(seconds))


def _greatest_distance(X: np.ndarray, k: int, effort: float) -> float:
    model = eq.FairKMedoids(k, objective="center", effort=effort, random_state=0).fit(X)
    rechecks.require(len(model.medoid_indices_) <= k)
    return np.linalg.norm(X - X[model.medoid_indices_[model.labels_]], axis=1).max()


@benchmark
def k_center(data: Path, effort: float, only: str) -> Lines:
    """The greatest distance to a centre (`objective="center"`) on TSPLIB points, against published radii."""
    _greatest_distance(datasets.towns(100)[0], 4, 0.1)  # loads the kernels
    yield header("Points", "k", "Published radius", "Radius ÷ published", "Time")
    for name in chosen(_RADII, only):
        source, k = name.split("_")[0], int(name.split("_")[1])
        radius, seconds = timed(partial(_greatest_distance, datasets.numbers(data, f"exact/{source}"), k, effort))
        ratio = radius / _RADII[name]
        yield ratio <= 1.005, row(source, k, f"{_RADII[name]:,}", f"{ratio:.4f}", duration(seconds))
    yield note("The published radii are rounded, and come from third parties' lists. The goal is a ratio of 1.005.")
