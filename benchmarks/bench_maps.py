"""Real maps: districts beside published plans, and regions beside GeoDa.

Every cost and rule is rechecked from the labels.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import datasets
import geoda_jobs
import numpy as np
import pandas as pd
import rechecks
from environments import peer_python
from harness import Line, Lines, attempt, benchmark, chosen, duration, header, in_fresh_process, note, row, timed

import equiclust as eq


def _plan(state: datasets.Map, case: pd.Series, effort: float, *more_rules: eq.Soft) -> np.ndarray:
    rules = [eq.Size(case.lower, case.upper), eq.Connected(state.neighbors), *more_rules]
    model = eq.FairKMedoids(case.k, objective="means", constraints=rules, effort=effort, random_state=0)
    labels = model.fit_predict(state.X, sample_weight=state.people)
    people = rechecks.totals(labels, state.people)
    equal = len(people) == case.k and case.lower <= people.min() and people.max() <= case.upper
    rechecks.require(equal and not rechecks.count_split(labels, state.neighbors))
    return labels


def _cut_edges(state: datasets.Map, case: pd.Series, effort: float) -> str:
    """A second plan has the aim of parting the fewest pairs of neighbours, where a count is published."""
    if np.isnan(case.cut_edges):
        return ""
    labels = _plan(state, case, effort, eq.Soft(eq.Together(pairs=state.neighbors)))
    return f"{len(state.neighbors) - rechecks.count_joined(labels, state.neighbors)} ({case.cut_edges:.0f})"


def _against_published_plan(data: Path, case: pd.Series, effort: float) -> Line:
    state = datasets.state(data, case.name)
    labels, seconds = timed(partial(_plan, state, case, effort))
    ratio = rechecks.moment_of_inertia(state.X, state.people, labels) / 1e6 / case.best
    name, times = case.name + "°" * (case.proven != "yes"), (duration(seconds), duration(case.published_seconds))
    return ratio <= 1.002, row(
        name, f"{len(state.X):,}", case.k, f"{ratio:.4f}", *times, _cut_edges(state, case, effort)
    )


@benchmark
def districts(data: Path, effort: float, only: str) -> Lines:
    """US counties and tracts in connected districts within 0.5% of equal population, against published plans."""
    known = datasets.best_known(data, "districts")
    names = chosen(known.index, only)
    _against_published_plan(data, known.loc["IA_county"], 0.1)  # loads the kernels
    yield header("Map", "Areas", "k", "Cost ÷ published", "Time", "Published time", "Cut edges")
    for name in names:
        yield attempt(name, _against_published_plan, data, known.loc[name], effort)
    yield note(
        "The cost is the sum of people × km² to each district's best area, and the goal is a ratio of 1.002. The plans "
        "of Validi, Buchanan and Lykhovyd are proven optimal unless marked °. Their costs are recomputed without their "
        "rounding to whole km. Some larger maps differ slightly from theirs, so a ratio below 1 is not a record. The "
        "last column is a second fit that parts the fewest neighbours, with Validi and Buchanan's count in brackets."
    )


class _Regions(NamedTuple):
    """A map, the number of regions, and the least share of the map's size variable in each."""

    name: str
    k: int | str
    share: float


def _regionalised(area_map: datasets.Map, k: int | str, least: float, effort: float) -> np.ndarray:
    rules = [eq.Connected(area_map.neighbors), *([eq.Total("people", min=least)] if least else [])]
    model = eq.FairKMeans(k, constraints=rules, effort=effort, random_state=0)
    return model.fit_predict(area_map.X, attributes={"people": area_map.people})


def _beside_geoda(data: Path, case: _Regions, effort: float) -> Line:
    area_map = datasets.region_map(data, case.name)
    least = round(case.share * float(area_map.people.sum()), 2)

    def valid(labels: np.ndarray) -> bool:
        if len(labels) != len(area_map.X) or case.k not in ("most", rechecks.count_clusters(labels)):
            return False
        enough = rechecks.totals(labels, area_map.people).min() >= least
        return enough and not rechecks.count_split(labels, area_map.neighbors)

    def rank(labels: np.ndarray) -> tuple[int, float]:
        """More regions come first, and then a lower cost."""
        return -rechecks.count_clusters(labels), rechecks.means_cost(area_map.X, labels)

    def cells(labels: np.ndarray, seconds: float) -> tuple[object, ...]:
        return rechecks.count_clusters(labels), f"{rechecks.means_cost(area_map.X, labels):,.1f}", duration(seconds)

    ours, seconds = timed(partial(_regionalised, area_map, case.k, least, effort))
    rechecks.require(valid(ours))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/map.npz", **area_map._asdict())
        k = 0 if case.k == "most" else case.k
        answers = in_fresh_process(geoda_jobs.run, path, least, k, python=peer_python("pygeoda"))[0]
    answers = [answer | {"labels": np.array(answer["labels"], int)} for answer in answers]
    best = min((each for each in answers if valid(each["labels"])), key=lambda each: rank(each["labels"]), default=None)
    our_cells = (
        f"{case.name}, {case.k}",
        f"{len(ours):,}",
        f"{case.share:.1%}" if least else "none",
        *cells(ours, seconds),
    )
    if best is None:
        return None, row(*our_cells, "none valid", "", "", "")
    ahead = rank(ours) <= rank(best["labels"])
    return ahead, row(*our_cells, best["method"], *cells(best["labels"], best["seconds"]))


@benchmark
def regions(data: Path, effort: float, only: str) -> Lines:
    """Connected regions of like values beside GeoDa, for a given k or for the most regions above a floor.

    Cases: guerry_5, nat_10, nat_30, mexico_most, georgia_most, nat_most.
    """
    cases = [_Regions("guerry", 5, 0), _Regions("nat", 10, 0.05), _Regions("nat", 30, 0)]
    cases += [_Regions("mexico", "most", 0.125), _Regions("georgia", "most", 0.03), _Regions("nat", "most", 0.01)]
    named = {f"{case.name}_{case.k}": case for case in cases}
    names, small = chosen(named, only), datasets.region_map(data, "mexico")
    for k in (3, "most"):  # loads the kernels
        _regionalised(small, k, float(small.people.sum() // 8), 0.1)
    yield header("Map and k", "Areas", "Floor", "Regions", "Cost", "Time", "GeoDa's best", "Regions", "Cost", "Time")
    for name in names:
        yield attempt(name, _beside_geoda, data, named[name], effort)
    version = in_fresh_process(geoda_jobs.version, python=peer_python("pygeoda"))[0]
    yield note(
        "The cost is that of k-means on standardised values, and the floor is each region's least share of the map's "
        f"size variable. The goal is to match the best valid answer of pygeoda {version} at its defaults. It runs "
        f"SKATER, REDCAP or greedy max-p, and also annealing on maps of at most {geoda_jobs.ANNEALED_AREAS} areas."
    )
