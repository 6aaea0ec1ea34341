"""Totals, means and the search among whole rows. Every cost and rule is rechecked from the labels."""

from functools import partial
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import rechecks
from harness import (
    Line,
    Lines,
    attempt,
    benchmark,
    chosen,
    duration,
    header,
    in_fresh_process,
    mixture,
    note,
    row,
    timed,
)

import equiclust as eq

# The best known costs are published to two decimals.
_LAST_DIGIT = 0.01
# Its value has a single, unattributed source.
_NO_RECORD = "FNA52057_1000"
_PUBLISHED_TIMES = (
    "The cost is the sum of distances to the medians, and lower costs than the best known may be published elsewhere. "
    "Published times are those of Stefanello, de Araújo and Müller, from a third party's transcription, on unstated "
    f"hardware. The value for {_NO_RECORD} has one unattributed source, and is not a record."
)
_WARM_UP_EFFORT = 0.1
# The lowest loss in percent that a plain annealer found, by CASC set and least size of a group.
_ANNEALED = {"census_3": 4.734, "census_5": 7.370, "tarragona_4": 17.139, "tarragona_10": 30.153, "eia_4": 0.4863}


def capacitated_labels(places: np.ndarray, demand: np.ndarray, case: pd.Series, effort: float) -> np.ndarray:
    model = eq.FairKMedoids(case.k, constraints=eq.Total("demand", max=case.capacity), effort=effort, random_state=0)
    if case.distance == "floor":
        model.set_params(metric="precomputed")
        places = rechecks.distances(places, rounded_down=True)
    return model.fit_predict(places, attributes={"demand": demand})


def capacitated_cost(places: np.ndarray, demand: np.ndarray, case: pd.Series, labels: np.ndarray) -> float:
    """Infinite for labels that break a rule."""
    if rechecks.count_clusters(labels) != case.k or rechecks.totals(labels, demand).max() > case.capacity:
        return np.inf
    return rechecks.medians_cost(places, labels, case.distance == "floor")


def _standing(cost: float, case: pd.Series) -> str:
    if case.name == _NO_RECORD:
        return "no record"
    if cost < case.best - _LAST_DIGIT:
        return "**beaten**"
    if cost <= case.best + _LAST_DIGIT:
        return "optimum" if case.proven == "yes" else "reached"
    return ""


def _excess_goals(effort: float) -> tuple[float, float]:
    """How far above the best known cost each instance may lie, and their mean."""
    return (0.003, 0.0008) if effort >= 10 else (0.008, 0.0025)


@benchmark
def capacitated(data: Path, effort: float, only: str) -> Lines:
    """Capacitated p-median against the best known costs."""
    known = datasets.best_known(data, "cpmp")
    cases = known.loc[chosen(known.index, only)]
    for name, case in known.drop_duplicates("distance").iterrows():  # loads the kernels of each metric
        capacitated_labels(*datasets.customers(data, name), case, _WARM_UP_EFFORT)
    each_goal, mean_goal = _excess_goals(effort)
    excesses, standings = [], []
    yield header("Instance", "Rows", "k", "Best known", "Cost", "Above", "Record", "Time", "Goal", "Published time")
    for name, case in cases.iterrows():
        places, demand = datasets.customers(data, name)
        labels, seconds = timed(partial(capacitated_labels, places, demand, case, effort))
        cost = capacitated_cost(places, demand, case, labels)
        excesses.append(cost / case.best - 1)
        standings.append(_standing(cost, case))
        time_goal = max(effort, 1) * (2 + case.n / 200)
        costs = f"{case.best:,.2f}", f"{cost:,.2f}", f"{excesses[-1]:z.2%}", standings[-1]
        times = map(duration, (seconds, time_goal, case.published_seconds))
        yield excesses[-1] <= each_goal and seconds <= time_goal, row(name, f"{case.n:,}", case.k, *costs, *times)
    reached = standings.count("optimum") + standings.count("reached")
    yield (
        np.mean(excesses) <= mean_goal,
        f"\nWith `effort={effort:g}`, the mean is {np.mean(excesses):z.3%} above the best known (goal {mean_goal:.2%}) "
        f"and the worst {max(excesses):z.2%} (goal {each_goal:.1%}). Of {len(cases)} instances, {reached} reach the "
        f"record and {standings.count('**beaten**')} beat it.",
    )
    yield note(_PUBLISHED_TIMES)


def _greedy_groups(X: np.ndarray, least: int) -> np.ndarray:
    """The usual heuristic: the row farthest from the mean of those left takes its nearest ones, until none are left."""
    n_groups = len(X) // least
    labels = np.full(len(X), n_groups - 1)
    rows, points = np.arange(len(X)), X.T.copy()
    for group in range(n_groups - 1):
        outermost = np.square(points - points.mean(axis=1, keepdims=True)).sum(axis=0).argmax()
        nearest = np.square(points - points[:, [outermost]]).sum(axis=0).argpartition(least - 1)[:least]
        labels[rows[nearest]] = group
        rows, points = np.delete(rows, nearest), np.delete(points, nearest, axis=1)
    return labels


def _small_groups(X: np.ndarray, least: int, effort: float) -> np.ndarray:
    return eq.FairKMeans("auto", constraints=eq.Size(min=least), effort=effort, random_state=0).fit_predict(X)


def _bills(data: Path) -> np.ndarray:
    return datasets.scaled(pd.read_csv(data / "uci/creditcard.csv.gz").filter(like="BILL_AMT"))


@benchmark
def microaggregation(data: Path, effort: float, only: str) -> Lines:
    """Groups of at least 3 or 5 rows, against the greedy loop.

    Cases: lognormal, creditcard.
    """
    skewed = np.random.default_rng(0).lognormal(sigma=0.6, size=(10_000, 5))
    cases = {
        "lognormal": ("10,000 synthetic rows of 5 lognormal features", lambda: skewed, 3, 10),
        "creditcard": ("Creditcard's six bills, 30,000 rows", lambda: _bills(data), 5, 30),
    }
    cost_goal = 0.92
    _small_groups(skewed[:300], 3, _WARM_UP_EFFORT)
    yield header("Data", "Least size", "Groups", "Cost ÷ greedy", "Goal", "Time", "Goal", "Greedy time")
    for name in chosen(cases, only):
        title, read, least, time_goal = cases[name]
        X = read()
        labels, seconds = timed(partial(_small_groups, X, least, effort))
        greedy, greedy_seconds = timed(partial(_greedy_groups, X, least))
        sizes = rechecks.totals(labels)
        ratio = rechecks.means_cost(X, labels) / rechecks.means_cost(X, greedy)
        times = map(duration, (seconds, time_goal, greedy_seconds))
        met = sizes.min() >= least and ratio <= cost_goal and seconds <= time_goal
        yield met, row(title, sizes.min(), f"{len(sizes):,}", f"{ratio:.3f}", cost_goal, *times)


@benchmark
def casc(data: Path, effort: float, only: str) -> Lines:
    """Microaggregation of the CASC reference sets: the share of the variance that groups of a least size lose."""
    _small_groups(mixture(300)[0], 3, _WARM_UP_EFFORT)
    yield header("Data", "Rows", "Least size", "Loss", "Annealer's loss", "Greedy loss", "Time")
    for name in chosen(_ANNEALED, only):
        source, least = name.split("_")[0], int(name.split("_")[1])
        X = datasets.scaled(pd.read_csv(data / f"small_groups/{source}.csv.gz"))
        labels, seconds = timed(partial(_small_groups, X, least, effort))
        rechecks.require(rechecks.totals(labels).min() >= least)
        ours, greedy = (100 * rechecks.means_cost(X, each) / X.size for each in (labels, _greedy_groups(X, least)))
        losses = (f"{loss:#.4g}%" for loss in (ours, _ANNEALED[name], greedy))
        yield ours <= 1.007 * _ANNEALED[name], row(source, f"{len(X):,}", least, *losses, duration(seconds))
    yield note(
        "The annealer's loss is a stored result, the lowest that plain simulated annealing found, and the goal is "
        "1.007 times it. It is below the published tables up to 2013. Later ones were not seen, so none of these is "
        "claimed as a record. In the greedy loop, the outermost row takes its nearest ones."
    )


def groups_of_five(n_rows: int, effort: float) -> dict[str, float]:
    """One fit, in a process whose peak memory is being measured."""
    X = mixture(n_rows, 5)[0]
    _small_groups(X[:300], 5, _WARM_UP_EFFORT)
    labels, seconds = timed(partial(_small_groups, X, 5, effort))
    sizes = rechecks.totals(labels)
    loss = rechecks.means_cost(X, labels) / (n_rows * X.var(axis=0).sum())
    return {"seconds": seconds, "groups": len(sizes), "least": int(sizes.min()), "loss": loss}


@benchmark
def million_groups(_: Path, effort: float, only: str) -> Lines:
    """Synthetic rows × 5 in groups of at least 5, each fit in a process of its own.

    Cases: 10k, 100k, 1M.
    """
    cases = {"10k": 10_000, "100k": 100_000, "1M": 1_000_000}
    yield header("Synthetic rows", "Least size", "Groups", "Variance lost", "Time", "Peak memory", "Goal")
    for name in chosen(cases, only):
        fit, peak = in_fresh_process(groups_of_five, cases[name], effort)
        groups = fit["least"], f"{fit['groups']:,}", f"{fit['loss']:.2%}"
        met = fit["least"] >= 5 and fit["seconds"] <= 300 and peak <= 2e9
        yield met, row(f"{cases[name]:,} × 5", *groups, duration(fit["seconds"]), f"{peak / 1e9:.2f} GB", "300 s, 2 GB")


def _fleet(n_orders: int, trucks_of_a_size: int, effort: float) -> Line:
    """Trucks come in sizes of 1, 2 and 4, and together could carry half as much again as there is."""
    places, counts = datasets.towns(n_orders)
    kg = counts["clients"].to_numpy()
    shares = np.repeat([1, 2, 4], trucks_of_a_size)
    capacities = 5 * np.ceil(1.5 * kg.sum() * shares / shares.sum() / 5)
    floors = capacities * 4 / 5
    rule = eq.Total("kg", min=floors, max=capacities)
    model = eq.FairKMeans(len(shares), constraints=rule, allow_empty=True, effort=effort, random_state=0)
    labels, seconds = timed(partial(model.fit_predict, places, attributes={"kg": kg}))
    used = np.unique(labels)
    fill = rechecks.totals(labels, kg) / capacities[used]
    trucks = f"{len(used)} of {len(shares)}", f"{fill.min():.1%} to {fill.max():.1%}"
    quality = f"{rechecks.means_cost(places, labels):.3f}", f"{model.assignment_.gap:.2%}"
    return fill.min() >= 0.8 and fill.max() <= 1, row(f"{n_orders:,}", *trucks, *quality, duration(seconds))


@benchmark
def fleet(_: Path, effort: float, only: str) -> Lines:
    """Synthetic orders on trucks of three sizes, each at least 80% full or unused.

    Cases: 300, 3000.
    """
    cases = {"300": 4, "3000": 10}
    _fleet(100, 2, _WARM_UP_EFFORT)
    yield header("Synthetic orders", "Trucks used", "Fill (80% to 100%)", "Cost", "`gap`", "Time")
    for name in chosen(cases, only):
        yield attempt(name, _fleet, int(name), cases[name], effort)


def _territories(n_towns: int, k: int, gap_goal: float, time_goal: float) -> Line:
    places, counts = datasets.towns(n_towns)
    model = eq.FairKMeans(k, constraints=[eq.Total(column, tolerance=0.05) for column in counts], random_state=0)
    labels, seconds = timed(partial(model.fit_predict, places, attributes=counts))
    worst = max(rechecks.imbalance(labels, counts[column].to_numpy()) for column in counts)
    found, gap = rechecks.count_clusters(labels), model.assignment_.gap
    met = found == k and worst <= 0.05 + rechecks.ROUNDING and gap <= gap_goal and seconds <= time_goal
    gaps = f"{gap:.3%}", f"{gap_goal:.1%}"
    return met, row(f"{n_towns:,}", found, f"{worst:.2%}", *gaps, duration(seconds), duration(time_goal))


@benchmark
def two_totals(_: Path, only: str) -> Lines:
    """Synthetic towns in territories with clients and prospects both within 5% of equal.

    Cases: 400, 100000.
    """
    cases = {"400": (8, 0.03, 5), "100000": (20, 0.002, 10)}
    _territories(200, 4, np.inf, np.inf)  # loads the kernels
    yield header("Synthetic towns", "k", "Worst total (5% allowed)", "`gap`", "Goal", "Time", "Goal")
    for name in chosen(cases, only):
        yield _territories(int(name), *cases[name])


def _mean_beside_shares(n_rows: int) -> Line:
    X, group = mixture(n_rows)
    income = 50 + 3 * X[:, 0] + np.random.default_rng(0).normal(scale=10, size=n_rows)
    shares = eq.Proportional(0.1)
    alone = eq.FairKMeans(10, constraints=shares, random_state=0)
    both = eq.FairKMeans(10, constraints=[shares, eq.Mean("income", within=1)], random_state=0)
    baseline = timed(partial(alone.fit, X, sensitive_features=group), repeats=2)[1]
    fit = partial(both.fit_predict, X, sensitive_features=group, attributes={"income": income})
    labels, seconds = timed(fit, repeats=2)
    worst = np.abs(rechecks.totals(labels, income) / rechecks.totals(labels) - income.mean()).max()
    valid = worst <= 1 + rechecks.ROUNDING and not rechecks.count_unfair(labels, group, percent=10)
    times = duration(baseline), duration(seconds), f"{seconds / baseline:.1f}", 4
    quality = f"{worst:.3f}", f"{both.assignment_.gap:.0e}"
    return valid and seconds <= 4 * baseline, row(f"{n_rows:,}", *times, *quality)


@benchmark
def mean_and_shares(_: Path, only: str) -> Lines:
    """The time that a `Mean` adds to shares within 10%, on synthetic rows at k = 10.

    Cases: 10k, 1M.
    """
    cases = {"10k": 10_000, "1M": 1_000_000}
    yield header("Synthetic rows", "Shares alone", "With a mean", "Ratio", "Goal", "Worst mean (1 allowed)", "`gap`")
    for name in chosen(cases, only):
        yield _mean_beside_shares(cases[name])
