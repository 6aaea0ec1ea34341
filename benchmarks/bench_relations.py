"""Rules on rows and places: pairs, households, a radius and connected clusters, and spopt beside us.

Every cost and rule is rechecked from the labels.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas as pd
import rechecks
import spopt_jobs
from bench_search import capacitated_cost, capacitated_labels
from environments import peer_python
from harness import Line, Lines, attempt, benchmark, chosen, duration, header, in_fresh_process, row, timed

import equiclust as eq

# The least radius within which p centres cover each OR-Library graph: the p-center optima of Pullan.
_RADII = {1: 127, 5: 48, 9: 37, 13: 36, 15: 18, 19: 18, 23: 22, 29: 13, 33: 15, 37: 15, 39: 23}
_PUBLISHED_PAIRS = (
    "The published cost is the lowest in the tables of Baumann and Hochbaum (2024) among methods that keep every pair. "
    "For banana, letter and shuttle there are only methods that may break a few, and their costs have three digits. "
    "Their times are on their hardware. The instances are rebuilt by their procedure. The data's own classes keep "
    "every pair too, and the ratio is to the lower of the two costs."
)


def _paired(X: np.ndarray, k: int, together: np.ndarray, apart: np.ndarray, effort: float) -> np.ndarray:
    rules = [eq.Together(pairs=together), eq.Apart(apart)]
    return eq.FairKMeans(k, constraints=rules, effort=effort, random_state=0).fit_predict(X)


def _against_published(data: Path, case: pd.Series, effort: float) -> Line:
    X, together, apart = datasets.paired_rows(data, case.name, case["data"])
    labels, seconds = timed(partial(_paired, X, case.k, together, apart, effort))
    split, joined = len(together) - rechecks.count_joined(labels, together), rechecks.count_joined(labels, apart)
    valid = split + joined == 0 and rechecks.count_clusters(labels) == case.k
    cost = rechecks.means_cost(X, labels)
    # A published cost counts as the largest that rounds to it.
    ratio = cost / np.fmin(case.published + case.rounding, case.planted)
    met = valid and ratio <= 1.001 and seconds <= 40 * effort
    shape = f"{len(X):,}", case.k, f"{len(together) + len(apart):,}", split + joined
    published = "none" if np.isnan(case.published) else f"{case.published:,.1f}"
    costs = f"{cost:,.1f}", published, f"{case.planted:,.1f}", f"{ratio:.3f}"
    return met, row(case.name, *shape, *costs, duration(seconds), duration(case.published_seconds))


@benchmark
def pairs(data: Path, effort: float, only: str) -> Lines:
    """Must-link and cannot-link instances against the published costs and times."""
    known = datasets.best_known(data, "pairs")
    names = chosen(known.index, only)
    _against_published(data, known.iloc[0], 0.1)  # loads the kernels
    yield header(
        "Instance", "Rows", "k", "Pairs", "Broken", "Cost", "Published", "Classes", "Ratio", "Time", "Published time"
    )
    for name in names:
        yield attempt(name, _against_published, data, known.loc[name], effort)
    yield None, f"\nThe goal is a ratio of 1.001 or less, in {duration(40 * effort)}. {_PUBLISHED_PAIRS}"


def _in_households(X: np.ndarray, groups: pd.DataFrame) -> Line:
    """Each row joins a household at random, so that a household's rows lie far apart: the hard case."""
    home = np.random.default_rng(0).integers(len(X) * 2 // 5, size=len(X))
    model = eq.FairKMeans(10, constraints=[eq.Together("home"), eq.Proportional(0.05)], random_state=0)
    labels, seconds = timed(partial(model.fit_predict, X, sensitive_features=groups, attributes={"home": home}))
    households = rechecks.members(home)
    split = sum(np.ptp(labels[rows]) > 0 for rows in households)
    unfair = sum(rechecks.count_unfair(labels, groups[name].to_numpy(str), percent=5) for name in groups)
    k, gap = rechecks.count_clusters(labels), model.assignment_.gap
    met = k == 10 and split + unfair == 0 and seconds <= 15
    return met, row(f"{len(X):,}", f"{len(households):,}", k, split, unfair, f"{gap:.2%}", duration(seconds), "15 s")


@benchmark
def households(data: Path) -> Lines:
    """Adult in synthetic households that stay together, with sex and race within 5%."""
    X, groups = datasets.adult_overlapping(data)
    _in_households(X[:2000], groups[["sex"]][:2000])  # loads the kernels
    yield header("Rows of Adult", "Synthetic households", "k", "Split", "Shares broken", "`gap`", "Time", "Goal")
    yield _in_households(X, groups)


def _cover(distances: np.ndarray, radius: float, effort: float) -> np.ndarray:
    """Each row's centre, by its position among the rows."""
    model = eq.FairKMedoids("auto", metric="precomputed", constraints=eq.Radius(radius), effort=effort, random_state=0)
    model.fit(distances)
    return model.medoid_indices_[model.labels_]


def _farthest(distances: np.ndarray, centers: np.ndarray) -> float:
    return distances[np.arange(len(centers)), centers].max()


@benchmark
def radius(data: Path, effort: float, only: str) -> Lines:
    """The fewest centres that cover each OR-Library graph within its p-center radius, for which p are enough."""
    numbers = {f"pmed{number}": number for number in _RADII}
    _cover(datasets.graph(data, 1)[0], _RADII[1], 0.1)  # loads the kernels
    yield header("Graph", "Nodes", "Radius", "Farthest node", "Centres", "Goal (p)", "Time")
    for name in chosen(numbers, only):
        distances, p = datasets.graph(data, numbers[name])
        allowed = _RADII[numbers[name]]
        centers, seconds = timed(partial(_cover, distances, allowed, effort))
        farthest, k = _farthest(distances, centers), rechecks.count_clusters(centers)
        yield farthest <= allowed and k <= p, row(name, len(centers), allowed, f"{farthest:g}", k, p, duration(seconds))


def _districts(n_areas: int, k: int, effort: float) -> Line:
    places, people, neighbors = datasets.areas(n_areas)

    def divide(*more_rules: eq.Connected) -> np.ndarray:
        rules = [eq.Total("people", tolerance=0.05), *more_rules]
        model = eq.FairKMeans(k, constraints=rules, effort=effort, random_state=0)
        return model.fit_predict(places, attributes={"people": people})

    labels, seconds = timed(partial(divide, eq.Connected(neighbors)))
    loose = divide()
    found, split = rechecks.count_clusters(labels), rechecks.count_split(labels, neighbors)
    worst = rechecks.imbalance(labels, people)
    ratio = rechecks.means_cost(places, labels) / rechecks.means_cost(places, loose)
    met = found == k and split == 0 and worst <= 0.05 + rechecks.ROUNDING and seconds <= 30
    without = rechecks.count_split(loose, neighbors), f"{ratio:.3f}"
    return met, row(f"{n_areas:,}", found, f"{worst:.2%}", split, *without, duration(seconds), "30 s")


@benchmark
def synthetic_districts(_: Path, effort: float, only: str) -> Lines:
    """Synthetic areas in connected districts within 5% of equal population.

    Cases: 300_20, 300_40, 10000_50.
    """
    cases = {f"{n_areas}_{k}": (n_areas, k) for n_areas, k in ((300, 20), (300, 40), (10_000, 50))}
    _districts(100, 4, 0.1)  # loads the kernels
    without = "Split without `Connected`", "Cost ÷ that without"
    yield header("Synthetic areas", "Districts", "Worst total (5% allowed)", "Split", *without, "Time", "Goal")
    for name in chosen(cases, only):
        yield attempt(name, _districts, *cases[name], effort)


@dataclass(frozen=True)
class Job:
    """A problem that both packages take.

    Attributes:
        title: what the table calls it.
        ours: returns equiclust's labels.
        theirs: a function of `spopt_jobs`, which is called with `arguments`.
        recheck: from either side's labels, whether every rule is kept, and the figures to compare.
    """

    title: str
    ours: Callable[[], np.ndarray]
    theirs: Callable[..., spopt_jobs.Answer]
    arguments: dict[str, Any]
    recheck: Callable[[np.ndarray], tuple[bool, str]]


def _covering_job(title: str, distances: np.ndarray, allowed: float) -> Job:
    def recheck(centers: np.ndarray) -> tuple[bool, str]:
        return _farthest(distances, centers) <= allowed, f"{rechecks.count_clusters(centers)} centres"

    ours, arguments = partial(_cover, distances, allowed, 1), {"distances": distances, "radius": allowed}
    return Job(f"Set covering, {title}", ours, spopt_jobs.covering, arguments, recheck)


def _p_median_job(data: Path, name: str) -> Job:
    case = datasets.best_known(data, "cpmp").loc[name]
    places, demand = datasets.customers(data, name)

    def recheck(labels: np.ndarray) -> tuple[bool, str]:
        cost = capacitated_cost(places, demand, case, labels)
        return cost < np.inf, f"cost {cost:,.1f}"

    distances = rechecks.distances(places, case.distance == "floor")
    arguments = {"distances": distances, "demand": demand, "k": case.k, "capacity": case.capacity}
    ours = partial(capacitated_labels, places, demand, case, 1)
    return Job(f"Capacitated p-median, {name} ({case.n} rows)", ours, spopt_jobs.p_median, arguments, recheck)


def _traits(places: np.ndarray) -> np.ndarray:
    """Three synthetic features that vary smoothly over the map, with noise."""
    rng = np.random.default_rng(0)
    return np.sin(places @ rng.normal(scale=5, size=(2, 3))) + rng.normal(scale=0.3, size=(len(places), 3))


def _regions(X: np.ndarray, labels: np.ndarray) -> str:
    return f"{rechecks.count_clusters(labels)} regions, cost {rechecks.means_cost(X, labels):,.1f}"


def _max_p_job(n_areas: int) -> Job:
    places, people, neighbors = datasets.areas(n_areas)
    X, least = _traits(places), 10_000

    def recheck(labels: np.ndarray) -> tuple[bool, str]:
        valid = rechecks.totals(labels, people).min() >= least and not rechecks.count_split(labels, neighbors)
        return valid, _regions(X, labels)

    model = eq.FairKMeans("most", constraints=[eq.Total("people", min=least), eq.Connected(neighbors)], random_state=0)
    ours = partial(model.fit_predict, X, attributes={"people": people})
    arguments = {"X": X, "neighbors": neighbors, "people": people, "least": least}
    return Job(
        f"Max-p, {n_areas} synthetic areas, {least:,} people or more", ours, spopt_jobs.max_p, arguments, recheck
    )


def _ward_job(n_areas: int, k: int) -> Job:
    places, _, neighbors = datasets.areas(n_areas)
    X = _traits(places)

    def recheck(labels: np.ndarray) -> tuple[bool, str]:
        valid = rechecks.count_clusters(labels) == k and not rechecks.count_split(labels, neighbors)
        return valid, _regions(X, labels)

    ours = partial(eq.FairKMeans(k, constraints=eq.Connected(neighbors), random_state=0).fit_predict, X)
    arguments = {"X": X, "neighbors": neighbors, "k": k}
    return Job(f"Ward's regions, {n_areas:,} synthetic areas", ours, spopt_jobs.ward, arguments, recheck)


def _side_by_side(job: Job, python: str) -> Line:
    labels, seconds = timed(job.ours)
    valid, ours = job.recheck(labels)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/job.npz"
        np.savez(path, **job.arguments)
        peer = in_fresh_process(spopt_jobs.run, job.theirs.__name__, path, python=python)[0]
    peer_valid, theirs = job.recheck(np.array(peer["labels"]))
    if not valid:
        ours += ", breaks a rule"
    if not peer_valid:
        theirs += ", breaks a rule"
    elif peer["proved"]:
        theirs += ", proved optimal"
    return valid, row(job.title, ours, duration(seconds), theirs, duration(peer["seconds"]))


@benchmark
def spopt(data: Path, only: str) -> Lines:
    """Covering, capacitated p-median and regions, beside spopt.

    Cases: cover_pmed1, cover_pmed37, cover_plane, cpmp02, SJC2, max_p, ward.
    """
    jobs = {
        "cover_pmed1": _covering_job("pmed1 (100 nodes)", datasets.graph(data, 1)[0], _RADII[1]),
        "cover_pmed37": _covering_job("pmed37 (800 nodes)", datasets.graph(data, 37)[0], _RADII[37]),
        "cover_plane": _covering_job("600 synthetic towns", rechecks.distances(datasets.towns(600)[0]), 0.08),
        "cpmp02": _p_median_job(data, "cpmp02"),
        "SJC2": _p_median_job(data, "SJC2"),
        "max_p": _max_p_job(200),
        "ward": _ward_job(2000, 20),
    }
    names = chosen(jobs, only)
    python = peer_python("spopt")
    for job in (jobs["cover_pmed1"], jobs["cpmp02"], _ward_job(50, 3)):  # loads the kernels
        job.ours()
    yield header("Job", "equiclust", "Time", "spopt", "Time")
    for name in names:
        yield attempt(name, _side_by_side, jobs[name], python)
    version = in_fresh_process(spopt_jobs.version, python=python)[0]
    yield (
        None,
        f"\nspopt {version} solves its integer programs with HiGHS, for at most "
        f"{spopt_jobs.TIME_LIMIT} s. A region's cost is the sum of squared distances to its mean. Under max-p both "
        "seek the most regions. Then spopt seeks a low sum of pairwise distances, and equiclust this cost.",
    )
