"""Seeded random requests against brute force: weights over many powers of ten, ties, tails, loads, empty clusters."""

import os
import warnings
from dataclasses import replace

import numpy as np
import oracles
import pytest

import equiclust as eq
from equiclust._run import Run
from equiclust.bounds.lagrangian.relaxation import Relaxation
from equiclust.bounds.parameters import BoundParameters
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem

SEEDS = range(400 if os.environ.get("EQUICLUST_LONG_TESTS") else 16)
N = 7


def random_rows(rng):
    X = rng.normal(size=(N, rng.choice([1, 2, 9])))
    shape = rng.choice(["plain", "ties", "tails"])
    return {"plain": X, "ties": X.round(), "tails": np.exp(2 * X)}[shape] * 10.0 ** rng.integers(-3, 4)


def on_amounts(rng, k, weights):
    """A `Total` or a `Mean` on amounts of either sign, which some dealt labels meet exactly on a bound."""
    amounts, dealt = rng.integers(-3, 10, N), np.arange(N) % k
    scales = weights if rng.random() < 0.5 else None

    def figures(labels):
        used = [labels == j for j in np.unique(labels[weights > 0])]
        return [
            amounts[rows].sum() if scales is None else np.average(amounts[rows], weights=scales[rows]) for rows in used
        ]

    low, high = int(np.floor(min(figures(dealt)))), int(np.ceil(max(figures(dealt))))
    rule = (eq.Total if scales is None else eq.Mean)("amount", min=low, max=high)
    return {
        "attributes": {"amount": amounts},
        "further_rules": (rule,),
        "allows": lambda labels: low <= min(figures(labels)) and max(figures(labels)) <= high,
    }


def random_case(tiny, seed):
    """The first of a seed's requests that can be met, and not for nothing."""
    rng = np.random.default_rng(seed)
    while True:
        k, power = int(rng.integers(2, 4)), int(rng.integers(1, 3))
        weights = np.rint(10 ** rng.uniform(0, rng.choice([0.5, 4, 8, 12]), N))
        groups = oracles.people(N, seed)[1]
        kind = rng.choice(["none", "size", "sizes by cluster", "proportional", "diversity"])
        constraints, groups = oracles.cases(N, k, groups, int(weights.sum()))[kind]
        if kind == "size":
            constraints = eq.Size(max=int(weights.max() + 0.4 * (weights.sum() - weights.max())))
        options = on_amounts(rng, k, weights) if seed % 2 else {"allow_empty": rng.random() < 0.3}
        centers = str(rng.choice(["rows", "anywhere"]))
        case = tiny(random_rows(rng), constraints, groups, k, power, centers, weights, **options)
        if 1e-12 < case.optimum < np.inf:
            return case


@pytest.mark.parametrize("seed", SEEDS)
def test_no_bound_or_guarantee_is_too_good(tiny, seed):
    case = random_case(tiny, seed)
    assert 0 < case.prover().prove() * case.unit <= case.optimum * (1 + 1e-9)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "algorithm='guaranteed' was to prove")
        model = case.model(algorithm="guaranteed", epsilon=1).fit(case.X, **case.arguments)
    assert case.valid(model.labels_)
    assert model.inertia_ <= model.guarantee_ * case.optimum * (1 + 1e-9)


@pytest.mark.parametrize(("power", "centers"), [(1, "rows"), (2, "anywhere")])
@pytest.mark.parametrize("weights", [None, [1, 0, 2, 1, 1, 2, 1, 1]])
def test_the_bound_sees_a_total(tiny, weights, power, centers):
    X, kg = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 3, 3.1])[:, None], np.array([5, -1, 4, 6, 5, 3, 1, 1])
    free = tiny(X, [], None, 2, power, centers, weights and np.array(weights))
    case = replace(
        free,
        attributes={"kg": kg},
        further_rules=(eq.Total("kg", max=13),),
        allows=lambda labels: np.bincount(labels, kg).max() <= 13,
    )
    assert 2 * free.optimum < eq.lower_bound(case.model(), X, **case.arguments) <= case.optimum


def test_loads_in_bins_never_add_more_than_the_rows_do():
    rng = np.random.default_rng(0)
    X, loads = rng.normal(size=(2000, 1)), {"a": rng.lognormal(size=2000).round(2), "b": rng.normal(size=2000).round(2)}
    rules = [eq.Total("a", tolerance=0.05), eq.Mean("b", within=0.1)]
    problem = Problem.of(Euclidean(2), X, rules, 4, attributes=loads)
    relaxation = Relaxation(problem, Run(), BoundParameters())
    assert len(relaxation.starts) <= 513
    met = []
    for size in rng.integers(100, 900, 300):
        rows = rng.permutation(2000)[:size]
        valid = abs(4 * loads["a"][rows].sum() / loads["a"].sum() - 1) <= 0.05
        valid &= abs(loads["b"][rows].mean() - loads["b"].mean()) <= 0.1
        counts = np.bincount(relaxation.classes[np.isin(relaxation.order, rows)], minlength=relaxation.terms.shape[1])
        met.append((relaxation.terms @ counts <= relaxation.bounds[0]).all())
        assert met[-1] or not valid
    assert 0 < np.mean(met) < 0.4
