"""Capacitated p-median and facility location, against the best known costs. Rules are rechecked from the labels."""

from functools import partial
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import rechecks
from harness import Line, Lines, attempt, benchmark, chosen, duration, header, row, timed

import equiclust as eq

# Its value has a single, unattributed source, so it is no record to compare with.
_NO_RECORD = "FNA52057_1000"


def _capacitated_labels(places: np.ndarray, demand: np.ndarray, case: pd.Series, effort: float) -> np.ndarray:
    model = eq.FairKMedoids(case.k, constraints=eq.Total("demand", max=case.capacity), effort=effort, random_state=0)
    if case.distance == "floor":
        model.set_params(metric="precomputed")
        places = rechecks.distances(places, rounded_down=True)
    return model.fit_predict(places, attributes={"demand": demand})


@benchmark
def capacitated(data: Path, effort: float, only: str) -> Lines:
    """Capacitated p-median against the best known costs."""
    known = datasets.best_known(data, "cpmp").drop(_NO_RECORD)
    cases = known.loc[chosen(known.index, only)]
    for name, case in known.drop_duplicates("distance").iterrows():  # loads the kernels of each metric
        _capacitated_labels(*datasets.customers(data, name), case, 0.1)
    each_goal, mean_goal = (0.003, 0.0008) if effort >= 10 else (0.008, 0.0025)
    excesses = []
    yield header("Instance", "Rows", "k", "Above", "Time", "Published time")
    for name, case in cases.iterrows():
        places, demand = datasets.customers(data, name)
        labels, seconds = timed(partial(_capacitated_labels, places, demand, case, effort))
        loads = rechecks.totals(labels, demand)
        rechecks.require(len(loads) == case.k and loads.max() <= case.capacity)
        excesses.append(rechecks.medians_cost(places, labels, case.distance == "floor") / case.best - 1)
        times = duration(seconds), duration(case.published_seconds)
        yield excesses[-1] <= each_goal, row(name, f"{case.n:,}", case.k, f"{excesses[-1]:z.2%}", *times)
    yield (
        np.mean(excesses) <= mean_goal,
        f"\nThe mean is {np.mean(excesses):z.2%} above. The goals are {mean_goal:.2%} for the mean and {each_goal:.1%} "
        "for each. Lower costs may be published elsewhere. The times are those of Stefanello, de Araújo and Müller, "
        "from a third party's transcription.",
    )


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
    return excesses[-1] <= 0.01, row(name, *shape, f"{excesses[-1]:z.2%}", duration(seconds))


@benchmark
def sites(data: Path, effort: float, only: str) -> Lines:
    """Single-source capacitated facility location with opening costs, against the best known costs."""
    known = datasets.best_known(data, "sites")["best"]
    names, excesses = chosen(known.index, only), []
    _located(datasets.location(data, known.index[0]), 0.1)  # loads the kernels
    yield header("Instance", "Customers", "Sites opened", "Above", "Time")
    for name in names:
        yield attempt(name, _against_best_known, data, name, known[name], effort, excesses)
    yield (
        np.mean(excesses) <= 0.002,
        f"\nThe mean is {np.mean(excesses):z.2%} above. The goals are 0.2% for the mean and 1% for each. The costs are "
        "the instances' listed optima, except that `gy*` and `zy*` are Kong's plans for real service areas.",
    )
