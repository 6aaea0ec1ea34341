"""Real maps: districts beside published plans, and regions beside GeoDa. Then the growth of time and memory.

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
from scipy.spatial import KDTree

import equiclust as eq

_COUNTY_SEEDS = 3


def _plan(state: datasets.Map, case: pd.Series, seed: int, effort: float, *more_rules: eq.Soft) -> np.ndarray:
    rules = [eq.Size(case.lower, case.upper), eq.Connected(state.neighbors), *more_rules]
    model = eq.FairKMedoids(case.k, objective="means", constraints=rules, effort=effort, random_state=seed)
    labels = model.fit_predict(state.X, sample_weight=state.people)
    people = rechecks.totals(labels, state.people)
    equal = len(people) == case.k and case.lower <= people.min() and people.max() <= case.upper
    rechecks.require(equal and not rechecks.count_split(labels, state.neighbors))
    return labels


def _against_published_plan(data: Path, case: pd.Series, effort: float) -> Line:
    state = datasets.state(data, case.name)
    seeds = range(_COUNTY_SEEDS if case.name.endswith("county") else 1)
    plans, times = zip(*(timed(partial(_plan, state, case, seed, effort)) for seed in seeds), strict=True)
    ratio = max(rechecks.moment_of_inertia(state.X, state.people, labels) for labels in plans) / 1e6 / case.best
    costs = f"{case.best:,.1f}", case.proven, f"{ratio:.4f}"
    times = duration(np.median(times)), duration(case.published_seconds)
    return ratio <= 1.002, row(case.name, f"{len(state.X):,}", case.k, *costs, *times)


@benchmark
def districts(data: Path, effort: float, only: str) -> Lines:
    """US counties and tracts in connected districts within 0.5% of equal population, against published plans."""
    known = datasets.best_known(data, "districts")
    names = chosen(known.index, only)
    _against_published_plan(data, known.loc["IA_county"], 0.1)  # loads the kernels
    yield header("Map", "Areas", "k", "Published cost", "Proven", "Cost ÷ published", "Time", "Published time")
    for name in names:
        yield attempt(name, _against_published_plan, data, known.loc[name], effort)
    yield note(
        "The cost is the sum of people × km² ÷ 10⁶ to each district's best area, and the goal is a ratio of 1.002. "
        f"Counties show the worst cost and the median time of {_COUNTY_SEEDS} seeds. The plans are those of Validi, "
        "Buchanan and Lykhovyd, whose times are on their hardware. They round to whole km, and their costs are "
        "recomputed here without rounding. Some larger maps differ slightly from theirs, so a ratio below 1 is not a "
        "record."
    )


def _against_fewest_cuts(data: Path, case: pd.Series, effort: float) -> Line:
    state = datasets.state(data, case.name)
    labels, seconds = timed(partial(_plan, state, case, 0, effort, eq.Soft(eq.Together(pairs=state.neighbors))))
    cut = len(state.neighbors) - rechecks.count_joined(labels, state.neighbors)
    met = cut <= case.cut_edges * (1.05 if case.name.endswith("county") else 1.1)
    return met, row(case.name, f"{len(state.X):,}", case.k, f"{case.cut_edges:.0f}", cut, duration(seconds))


@benchmark
def cut_edges(data: Path, effort: float, only: str) -> Lines:
    """Connected districts of equal population that part the fewest pairs of neighbours, against published counts."""
    known = datasets.best_known(data, "districts").dropna(subset="cut_edges")
    names = chosen(known.index, only)
    _against_fewest_cuts(data, known.loc["IA_county"], 0.1)  # loads the kernels
    yield header("Map", "Areas", "k", "Published", "Cut edges", "Time")
    for name in names:
        yield attempt(name, _against_fewest_cuts, data, known.loc[name], effort)
    yield note(
        "The published counts are Validi and Buchanan's, and were not recomputed. The goal is at most 5% more on "
        "counties, and 10% more on tracts."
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
    our_cells = case.name, f"{len(ours):,}", f"{case.share:.1%}" if least else "none", *cells(ours, seconds)
    if best is None:
        return None, row(*our_cells, "none valid", "", "", "")
    ahead = rank(ours) <= rank(best["labels"])
    return ahead, row(*our_cells, best["method"], *cells(best["labels"], best["seconds"]))


def _table_beside_geoda(data: Path, cases: list[_Regions], effort: float, only: str, methods: str) -> Lines:
    named = {f"{case.name}_{case.k}": case for case in cases}
    names, small = chosen(named, only), datasets.region_map(data, "mexico")
    for k in (3, "most"):  # loads the kernels
        _regionalised(small, k, float(small.people.sum() // 8), 0.1)
    yield header("Map", "Areas", "Floor", "Regions", "Cost", "Time", "GeoDa's best", "Regions", "Cost", "Time")
    for name in names:
        yield attempt(name, _beside_geoda, data, named[name], effort)
    version = in_fresh_process(geoda_jobs.version, python=peer_python("pygeoda"))[0]
    yield note(
        "The cost is the sum of squared distances to the regions' means, on standardised values. The floor is each "
        "region's least share of the map's size variable. Corners count as neighbours. No optima are published, so "
        f"the goal is to match the best valid answer of pygeoda {version}. It runs {methods} on maps of at most "
        f"{geoda_jobs.ANNEALED_AREAS} areas, with its default settings."
    )


@benchmark
def regions(data: Path, effort: float, only: str) -> Lines:
    """Connected regions of like values on real maps, beside GeoDa.

    Cases: guerry_5, nat_10, nat_30.
    """
    cases = [_Regions("guerry", 5, 0), _Regions("nat", 10, 0.05), _Regions("nat", 30, 0)]
    methods = "SKATER and REDCAP with Ward's linkage, and also AZP with annealing"
    yield from _table_beside_geoda(data, cases, effort, only, methods)


@benchmark
def max_p(data: Path, effort: float, only: str) -> Lines:
    """The most connected regions above a floor (`n_clusters="most"`) on real maps, beside GeoDa.

    Cases: mexico_most, georgia_most, nat_most.
    """
    cases = [_Regions("mexico", "most", 0.125), _Regions("georgia", "most", 0.03), _Regions("nat", "most", 0.01)]
    yield from _table_beside_geoda(data, cases, effort, only, "its greedy max-p, and also max-p with annealing")


def _connected_fit(n_areas: int, effort: float) -> tuple[float, bool]:
    places, people, neighbors = datasets.areas(n_areas)
    rules, k = [eq.Total("people", tolerance=0.05), eq.Connected(neighbors)], n_areas // 250
    model = eq.FairKMeans(k, constraints=rules, effort=effort, random_state=0)
    labels, seconds = timed(partial(model.fit_predict, places, attributes={"people": people}))
    equal = rechecks.count_clusters(labels) == k and rechecks.imbalance(labels, people) <= 0.05 + rechecks.ROUNDING
    return seconds, bool(equal and not rechecks.count_split(labels, neighbors))


def _apart_fit(n_rows: int, effort: float) -> tuple[float, bool]:
    places = datasets.towns(n_rows)[0]
    pairs = KDTree(places).query(places, 2)[1]
    model = eq.FairKMeans(n_rows // 25, constraints=[eq.Size(25, 25), eq.Apart(pairs)], effort=effort, random_state=0)
    labels, seconds = timed(partial(model.fit_predict, places))
    return seconds, bool((rechecks.totals(labels) == 25).all() and not rechecks.count_joined(labels, pairs))


# Each family's title, its fit, and the rows of a first small fit that loads the kernels.
_FAMILIES = {
    "connected": ("`Connected`, 250 areas a district, people within 5%", _connected_fit, 500),
    "apart": ("`Apart` from the nearest row, `Size` of 25", _apart_fit, 100),
}


def growing_fit(family: str, n_rows: int, effort: float) -> tuple[float, bool]:
    """The seconds for one fit and whether it is valid, in a process whose peak memory is being measured."""
    _, fit, few_rows = _FAMILIES[family]
    fit(few_rows, 0.1)
    return fit(n_rows, effort)


@benchmark
def growth(_: Path, effort: float, only: str) -> Lines:
    """Time and peak memory under `Connected` and `Apart`, as synthetic rows and clusters both grow tenfold.

    Cases: connected_10000, connected_100000, apart_1000, apart_10000.
    """
    yield header("Rules", "Synthetic rows", "Time", "Time a row", "Peak memory")
    for name in chosen(["connected_10000", "connected_100000", "apart_1000", "apart_10000"], only):
        family, n_rows = name.split("_")[0], int(name.split("_")[1])
        (seconds, valid), peak = in_fresh_process(growing_fit, family, n_rows, effort)
        rechecks.require(valid)
        times = duration(seconds), f"{1000 * seconds / n_rows:.2f} ms"
        yield None, row(_FAMILIES[family][0], f"{n_rows:,}", *times, f"{peak / 1e6:,.0f} MB")
    yield note("Each fit has a process of its own, whose peak includes Python and the libraries.")
