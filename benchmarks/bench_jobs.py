"""One or two cases of each other job of the local search, against a reference. Rules are rechecked from the labels."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import datasets
import numpy as np
import pandas as pd
import rechecks
from harness import Line, Lines, attempt, benchmark, chosen, duration, header, note, row, timed
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import equiclust as eq

_PROGRAM_SECONDS = 10


class _Job(NamedTuple):
    """`solve` takes an effort and returns the figure that `title` names, for which lower is better."""

    title: str
    solve: Callable[[float], float]
    reference: float
    source: str


def _pairs(data: Path, name: str) -> _Job:
    case = datasets.best_known(data, "pairs").loc[name]
    X, together, apart = datasets.paired_rows(data, name, case["data"])

    def solve(effort: float) -> float:
        rules = [eq.Together(pairs=together), eq.Apart(apart)]
        labels = eq.FairKMeans(case.k, constraints=rules, effort=effort, random_state=0).fit_predict(X)
        joined = rechecks.count_joined(labels, together), rechecks.count_joined(labels, apart)
        rechecks.require(joined == (len(together), 0) and rechecks.count_clusters(labels) == case.k)
        return rechecks.means_cost(X, labels)

    title = f"Cost under {len(together) + len(apart):,} pairs, {name}"
    # The data's own classes keep every pair too, and can cost less than the published clustering.
    if case.planted < case.published:
        return _Job(title, solve, case.planted, "the data's classes")
    return _Job(title, solve, case.published, "Baumann and Hochbaum")


def _microaggregation(data: Path, name: str, least: int, annealed: float) -> _Job:
    X = datasets.scaled(pd.read_csv(data / f"small_groups/{name}.csv.gz"))

    def solve(effort: float) -> float:
        labels = eq.FairKMeans("auto", constraints=eq.Size(min=least), effort=effort, random_state=0).fit_predict(X)
        rechecks.require(rechecks.totals(labels).min() >= least)
        return 100 * rechecks.means_cost(X, labels) / X.size

    return _Job(f"% of variance lost in groups of {least}, {name}", solve, annealed, "plain annealing")


def _alike(data: Path, name: str, k: int, stored: float) -> _Job:
    X = datasets.numbers(data, f"alike/{name}")
    centred = X - X.mean(axis=0)

    def solve(effort: float) -> float:
        labels = eq.Anticlustering(k, effort=effort, random_state=0).fit_predict(X)
        rechecks.require(rechecks.count_clusters(labels) == k and np.ptp(rechecks.totals(labels)) <= 1)
        between = sum(len(rows) * np.square(centred[rows].mean(axis=0)).sum() for rows in rechecks.members(labels))
        return 100 * between / np.square(centred).sum()

    return _Job(f"% of variance between {k} alike groups, {name}", solve, stored, "Baumann et al., or greedy swaps")


def _k_center(data: Path, name: str, k: int, published: float) -> _Job:
    X = datasets.numbers(data, f"exact/{name}")

    def solve(effort: float) -> float:
        model = eq.FairKMedoids(k, objective="center", effort=effort, random_state=0).fit(X)
        rechecks.require(len(model.medoid_indices_) <= k)
        return np.linalg.norm(X - X[model.medoid_indices_[model.labels_]], axis=1).max()

    return _Job(f"Radius of {k} centres, {name}", solve, published, "published")


def _cover(data: Path, number: int, radius: int) -> _Job:
    """The radius is the graph's p-center optimum, by Pullan, so p centres are enough."""
    distances, p = datasets.graph(data, number)

    def solve(effort: float) -> float:
        rule = eq.Radius(radius)
        model = eq.FairKMedoids("auto", metric="precomputed", constraints=rule, effort=effort, random_state=0)
        centers = model.fit(distances).medoid_indices_[model.labels_]
        rechecks.require(distances[np.arange(len(centers)), centers].max() <= radius)
        return rechecks.count_clusters(centers)

    return _Job(f"Centres within a radius, pmed{number}", solve, p, "Pullan")


def _worst_group(data: Path) -> _Job:
    frame = datasets.adult(data)
    X, race = datasets.scaled(frame), frame["race"]

    def solve(aims: list[eq.WorstGroup], effort: float) -> float:
        model = eq.FairKMeans(10, constraints=[eq.Proportional(0.1), *aims], effort=effort, random_state=0)
        labels = model.fit_predict(X, sensitive_features=race)
        own = np.square(X - model.cluster_centers_[labels]).sum(axis=1)
        return max(own[race == group].mean() for group in race.unique())

    title = "Worst race's mean cost under shares, Adult"
    return _Job(title, partial(solve, [eq.WorstGroup()]), solve([], 1), "without `WorstGroup`")


def _wishes(n_people: int, k: int) -> _Job:
    """There are hidden teams of equal size. Each person has three wishes, of which 60% or more are for teammates."""
    rng, wisher = np.random.default_rng(0), np.repeat(np.arange(n_people), 3)
    teammate = wisher + k * rng.integers(1, n_people // k, len(wisher))
    anyone = wisher + rng.integers(1, n_people, len(wisher))
    pairs = np.column_stack([wisher, np.where(rng.random(len(wisher)) < 0.6, teammate, anyone) % n_people])
    shuffled = rng.permutation(n_people)
    hidden, pairs = np.argsort(shuffled) % k, shuffled[np.unique(pairs, axis=0)]

    def solve(effort: float) -> float:
        rules = [eq.Size(tolerance=0), eq.Soft(eq.Together(pairs=pairs))]
        labels = eq.FairKMeans(k, constraints=rules, effort=effort, random_state=0).fit_predict(np.empty((n_people, 0)))
        rechecks.require((rechecks.totals(labels) == n_people // k).all())
        return len(pairs) - rechecks.count_joined(labels, pairs)

    unmet = len(pairs) - rechecks.count_joined(hidden, pairs)
    return _Job(f"Wishes not met, {n_people} synthetic people", solve, unmet, "planted teams")


def _least_changes(old: np.ndarray, people: np.ndarray, tolerance: float) -> int:
    """An integer program's lower bound on the changes that even out the totals."""
    n, k = len(old), rechecks.count_clusters(old)
    share = people.sum() / k
    one_each = LinearConstraint(sparse.kron(sparse.eye(n), np.ones((1, k))), 1, 1)
    even = LinearConstraint(sparse.kron(people[None], sparse.eye(k)), (1 - tolerance) * share, (1 + tolerance) * share)
    changes = (old[:, None] != np.arange(k)).ravel().astype(float)
    options = {"time_limit": _PROGRAM_SECONDS, "mip_rel_gap": 0}
    found = milp(changes, constraints=[one_each, even], integrality=1, bounds=Bounds(0, 1), options=options)
    return int(np.ceil((found.mip_dual_bound or 0) - 1e-6))


def _next_year(n_towns: int, k: int) -> _Job:
    """One territory of an even plan grows by half."""
    places, counts = datasets.towns(n_towns)
    even = eq.Total("clients", tolerance=0.05)
    old = eq.FairKMeans(k, constraints=even, random_state=0).fit_predict(places, attributes=counts)
    clients = np.ceil(counts["clients"].to_numpy() * np.where(old == 0, 1.5, 1))

    def solve(effort: float) -> float:
        model = eq.FairKMeans(k, constraints=[even, eq.Soft(eq.Pin("old"))], effort=effort, random_state=0)
        new = model.fit_predict(places, attributes={"clients": clients, "old": old})
        balanced = rechecks.imbalance(new, clients) <= 0.05 + rechecks.ROUNDING
        rechecks.require(balanced and rechecks.count_clusters(new) == k)
        return np.count_nonzero(new != old)

    title = f"Changes to a plan, {n_towns:,} synthetic towns"
    return _Job(title, solve, _least_changes(old, clients, 0.05), "a proven bound")


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def _against_reference(make: Callable[[], _Job], effort: float) -> Line:
    job = make()
    job.solve(0.1)  # loads the kernels
    ours, seconds = timed(partial(job.solve, effort))
    reference = f"{_figure(job.reference)} ({job.source})"
    return ours <= 1.005 * job.reference, row(job.title, _figure(ours), reference, duration(seconds))


@benchmark
def other_jobs(data: Path, effort: float, only: str) -> Lines:
    """Pairs, tiny groups, alike groups, radii, the worst group, wishes and old plans. Lower is better.

    Cases: glass, blobs, census, eia, abalone, k_center, cover, worst_group, wishes, changes.
    """
    cases = {
        "glass": partial(_pairs, data, "glass_10"),
        "blobs": partial(_pairs, data, "n2000-k50_15"),
        "census": partial(_microaggregation, data, "census", 3, annealed=4.734),
        "eia": partial(_microaggregation, data, "eia", 4, annealed=0.4863),
        "abalone": partial(_alike, data, "abalone", 50, stored=0.00276),
        "k_center": partial(_k_center, data, "u1060", 50, published=904.92),
        "cover": partial(_cover, data, 37, radius=15),
        "worst_group": partial(_worst_group, data),
        "wishes": partial(_wishes, 300, 10),
        "changes": partial(_next_year, 1000, 10),
    }
    yield header("Figure", "equiclust", "Reference", "Time")
    for name in chosen(cases, only):
        yield attempt(name, _against_reference, cases[name], effort)
    yield note(
        "The goal is at most 0.5% above the reference. Those for tiny and alike groups are stored results of other "
        "methods, and are not records."
    )
