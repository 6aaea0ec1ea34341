"""How near to the optimum a default fit is proved to be."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from datasets import adult, adult_overlapping, graph, scaled
from harness import Lines, benchmark, mixture, timed

import equiclust as eq


def proved(model: Any, X: np.ndarray, groups: Any, time_limit: float = 30.0) -> tuple[float, float, str]:
    """The factor that `lower_bound` proves for a fit, the seconds for both, and a line that says so."""
    _, fitting = timed(lambda: model.fit(X, sensitive_features=groups))
    bound, proving = timed(lambda: eq.lower_bound(model, X, sensitive_features=groups, time_limit=time_limit))
    factor = model.inertia_ / bound if bound else np.inf
    line = (
        f"cost {model.inertia_:.1f}, bound {bound:.1f}, within {factor - 1:.2%}; "
        f"fit {fitting:.1f} s, proof {proving:.1f} s"
    )
    return factor, fitting + proving, line


@benchmark
def proofs_adult(data: Path) -> Lines:
    """The factor proved for fair k-medoids and k-means on Adult, by sex at tolerance 0.1."""
    X, groups = adult_overlapping(data)
    sex, order = groups["sex"].to_numpy(), np.random.default_rng(0).permutation(len(X))
    fair = {"constraints": eq.Proportional(0.1), "random_state": 0}
    for estimator in (eq.FairKMedoids, eq.FairKMeans):  # loads the kernels
        proved(estimator(2, **fair), X[:100], sex[:100])

    factor, seconds, line = proved(eq.FairKMedoids(10, **fair), X[order[:2000]], sex[order[:2000]])
    yield factor <= 1.03 and seconds < 60, f"k-medoids, 2,000 rows, k = 10 (goal 3% in a minute): {line}"
    factor, _, line = proved(eq.FairKMeans(3, **fair), X[order[:300]], sex[order[:300]])
    yield factor <= 1.10, f"k-means, 300 rows, k = 3 (goal 10%): {line}"
    yield None, f"k-means, all {len(X):,} rows, k = 10: {proved(eq.FairKMeans(10, **fair), X, sex)[2]}"
    model = eq.FairKMeans(10, algorithm="guaranteed", epsilon=0.1, **fair)
    _, seconds = timed(lambda: model.fit(X, sensitive_features=sex))
    yield None, f"the same with algorithm='guaranteed', ε = 0.1: guarantee_ {model.guarantee_} in {seconds:.1f} s"


@benchmark
def proofs_tables(data: Path) -> Lines:
    """The factor proved for fair k-means on all numeric columns of three tables, and on Adult with one-hot columns."""
    people, bank = adult(data), pd.read_csv(data / "uci/bank-full.csv.gz", sep=";")
    credit = pd.read_csv(data / "uci/creditcard.csv.gz").iloc[:, 1:-1]
    one_hot = pd.get_dummies(people[["workclass", "occupation", "relationship", "marital-status"]]).to_numpy(float)
    proved(eq.FairKMeans(2), scaled(people)[:100], people.sex[:100])  # loads the kernels
    for name, X, groups, k, goal, limit in (
        ("Adult", scaled(people), people[["sex", "race"]], 10, 0.03, 30),
        ("Bank", scaled(bank), bank[["marital", "education"]], 10, 0.01, 30),
        ("Creditcard", scaled(credit.drop(columns=["SEX", "EDUCATION"])), credit.SEX, 8, 0.25, 120),
        ("Adult one-hot", np.c_[scaled(people), one_hot], people.sex, 12, 0.2, 120),
    ):
        factor, _, line = proved(eq.FairKMeans(k, constraints=eq.Proportional(0.1), random_state=0), X, groups, limit)
        yield factor <= 1 + goal, f"{name}, {X.shape[1]} features, k = {k} (goal {goal:.0%} in {limit} s): {line}"


@benchmark
def proofs_many_rows(data: Path) -> Lines:
    """The factor proved in 30 s on 3 million synthetic rows, k = 10, at tolerance 0.1."""
    for d in (2, 10):
        X, group = mixture(3_000_000, d)
        for estimator in (eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids):
            factor, _, line = proved(estimator(10, constraints=eq.Proportional(0.1), random_state=0), X, group)
            yield factor < np.inf, f"{estimator.__name__}, {d} features (goal: above 0): {line}"


@benchmark
def proofs_graphs(data: Path) -> Lines:
    """The factor proved on each OR-Library graph."""
    for number in range(1, 40, 2):
        distances, p = graph(data, number)
        factor, _, line = proved(eq.FairKMedoids(p, metric="precomputed", random_state=0), distances, None)
        yield factor <= 1.02, f"pmed{number}, {len(distances)} nodes, k = {p} (goal 2%): {line}"
