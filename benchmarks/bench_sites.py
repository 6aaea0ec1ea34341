"""Sites with capacities and costs of their own, and next year's plan. Costs and rules are rechecked from the labels."""

from functools import partial
from pathlib import Path

import datasets
import numpy as np
import rechecks
from harness import Line, Lines, attempt, benchmark, chosen, duration, header, note, row, timed
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linear_sum_assignment, milp

import equiclust as eq

_PROGRAM_SECONDS = 10


def _located(instance: datasets.Location, effort: float) -> np.ndarray:
    """Each customer's site."""
    rules = [eq.Total("demand", max="capacity"), eq.OpeningCost("opening")]
    model = eq.FairKMedoids("auto", metric="precomputed", constraints=rules, effort=effort, random_state=0)
    model.fit(
        instance.costs,
        candidates=np.arange(len(instance.capacity)),
        attributes={"demand": instance.demand},
        site_attributes={"capacity": instance.capacity, "opening": instance.opening},
    )
    return model.medoid_indices_[model.labels_]


def _against_best_known(data: Path, name: str, best: float, effort: float, excesses: list[float]) -> Line:
    instance = datasets.location(data, name)
    served_by, seconds = timed(partial(_located, instance, effort))
    opened = np.unique(served_by)
    rechecks.require((rechecks.totals(served_by, instance.demand) <= instance.capacity[opened]).all())
    cost = instance.costs[np.arange(len(served_by)), served_by].sum() + instance.opening[opened].sum()
    excesses.append(cost / best - 1)
    shape = f"{len(served_by):,}", f"{len(opened)} of {len(instance.capacity)}"
    return excesses[-1] <= 0.01, row(name, *shape, f"{best:,.2f}", f"{excesses[-1]:z.2%}", duration(seconds))


@benchmark
def sites(data: Path, effort: float, only: str) -> Lines:
    """Single-source capacitated facility location with opening costs, against the best known costs."""
    known = datasets.best_known(data, "sites")["best"]
    names, excesses = chosen(known.index, only), []
    _located(datasets.location(data, known.index[0]), 0.1)  # loads the kernels
    yield header("Instance", "Customers", "Sites opened", "Best known", "Above", "Time")
    for name in names:
        yield attempt(name, _against_best_known, data, name, known[name], effort, excesses)
    yield (
        np.mean(excesses) <= 0.002,
        f"\nThe mean of {len(excesses)} instances is {np.mean(excesses):z.2%} above the best known. The goals are 0.2% "
        "for the mean and 1% for each.",
    )
    yield note(
        "The best known costs are the optima listed with the instances. `gy*` and `zy*` are Kong's real service "
        "areas. Their costs are those of his plans, recomputed, and are not proven optimal."
    )


def _least_changes(old: np.ndarray, people: np.ndarray, tolerance: float) -> tuple[int, bool]:
    """An integer program's lower bound on the changes that even out the totals, and whether it reached that bound."""
    n, k = len(old), rechecks.count_clusters(old)
    share = people.sum() / k
    one_each = LinearConstraint(sparse.kron(sparse.eye(n), np.ones((1, k))), 1, 1)
    even = LinearConstraint(sparse.kron(people[None], sparse.eye(k)), (1 - tolerance) * share, (1 + tolerance) * share)
    changes = (old[:, None] != np.arange(k)).ravel().astype(float)
    options = {"time_limit": _PROGRAM_SECONDS, "mip_rel_gap": 0}
    found = milp(changes, constraints=[one_each, even], integrality=1, bounds=Bounds(0, 1), options=options)
    return int(np.ceil((found.mip_dual_bound or 0) - 1e-6)), found.success


def _changes_after_renumbering(old: np.ndarray, new: np.ndarray) -> int:
    shared = sparse.coo_array((np.ones(len(old), int), (old, new))).toarray()
    return len(old) - shared[linear_sum_assignment(shared, maximize=True)].sum()


def _next_year(title: str, area_map: datasets.Map, k: int, tolerance: float, growth: float, effort: float) -> Line:
    """A map with no pairs of neighbours is divided without `Connected`."""
    connected = len(area_map.neighbors) > 0
    rules = [eq.Total("people", tolerance=tolerance), *([eq.Connected(area_map.neighbors)] if connected else [])]

    def divide(columns: dict[str, np.ndarray], *more_rules: eq.Soft) -> np.ndarray:
        model = eq.FairKMeans(k, constraints=[*rules, *more_rules], effort=effort, random_state=0)
        return model.fit_predict(area_map.X, attributes=columns)

    old = divide({"people": area_map.people})
    people = np.ceil(area_map.people * np.where(old == 0, 1 + growth, 1))
    new, seconds = timed(partial(divide, {"people": people, "old": old}, eq.Soft(eq.Pin("old"))))
    even = rechecks.count_clusters(new) == k and rechecks.imbalance(new, people) <= tolerance + rechecks.ROUNDING
    rechecks.require(even and not (connected and rechecks.count_split(new, area_map.neighbors)))
    changed, (least, solved) = np.count_nonzero(new != old), _least_changes(old, people, tolerance)
    afresh = _changes_after_renumbering(old, divide({"people": people}))
    exact = solved and not connected
    counts = changed, least if exact else f"at least {least}", afresh
    cells = title, k, f"{tolerance:.1%}", f"{growth:.0%}", *counts, duration(seconds)
    return changed <= least if exact else None, row(*cells)


def _towns(n_towns: int) -> datasets.Map:
    places, counts = datasets.towns(n_towns)
    return datasets.Map(places, counts["clients"].to_numpy(float), np.empty((0, 2), int))


@benchmark
def fewest_changes(data: Path, effort: float, only: str) -> Lines:
    """The rows that `Soft(Pin(...))` moves to even out a plan after one of its clusters has grown.

    Cases: towns_200, towns_1000, IA_tract.
    """
    cases = {
        "towns_200": ("200 synthetic towns", partial(_towns, 200), 6, 0.05, 0.5),
        "towns_1000": ("1,000 synthetic towns", partial(_towns, 1000), 10, 0.05, 0.5),
        "IA_tract": ("Iowa's tracts, connected", partial(datasets.state, data, "IA_tract"), 4, 0.005, 0.1),
    }
    names = chosen(cases, only)
    _next_year("", datasets.Map(*datasets.areas(60)), 3, 0.1, 0.5, 0.1)  # loads the kernels
    yield header("Rows", "k", "Tolerance", "Growth", "Rows changed", "Fewest possible", "Changed by a new fit", "Time")
    for name in names:
        title, read, *settings = cases[name]
        yield attempt(title, _next_year, title, read(), *settings, effort)
    yield note(
        f"The growth is synthetic. The fewest possible comes from an integer program of at most {_PROGRAM_SECONDS} s, "
        "which leaves out `Connected`. The new fit's clusters are renumbered to match the old plan as well as they can."
    )
