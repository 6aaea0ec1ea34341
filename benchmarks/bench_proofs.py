"""How near to the optimum a default fit is proved to be."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from datasets import adult, graph, scaled
from harness import Line, Lines, benchmark, chosen, duration, header, mixture, note, row, timed

import equiclust as eq

_SECONDS = 20
_MANY_ROWS = 1_000_000


def _proved(title: str, model: Any, X: np.ndarray, groups: Any, goal: float | None) -> Line:
    model.fit(X, sensitive_features=groups)
    bound, seconds = timed(partial(eq.lower_bound, model, X, sensitive_features=groups, time_limit=_SECONDS))
    excess = model.inertia_ / bound - 1 if bound else np.inf
    shape = f"`{type(model).__name__}`", f"{len(X):,} × {X.shape[1]}", model.n_clusters
    proof = f"{excess:.2%}" if bound else "none", f"{goal:.0%}" if goal else "", duration(seconds)
    return excess <= goal if goal else None, row(title, *shape, *proof)


@benchmark
def proofs(data: Path, only: str) -> Lines:
    """How far a default fit lies above `lower_bound`, with shares within 10%.

    Cases: adult, adult_medoids, bank, creditcard, many_rows, pmed37.
    """
    people, bank = adult(data), pd.read_csv(data / "uci/bank-full.csv.gz", sep=";")
    credit = pd.read_csv(data / "uci/creditcard.csv.gz").iloc[:, 1:-1]
    few, (distances, p) = people.sample(2000, random_state=0), graph(data, 37)
    fair = {"constraints": eq.Proportional(0.1), "random_state": 0}
    cases = {
        "adult": ("Adult", eq.FairKMeans(10, **fair), scaled(people), people[["sex", "race"]], 0.03),
        "adult_medoids": ("Adult", eq.FairKMedoids(10, **fair), scaled(few), few.sex, 0.03),
        "bank": ("Bank", eq.FairKMeans(10, **fair), scaled(bank), bank[["marital", "education"]], 0.01),
        "creditcard": (
            "Creditcard",
            eq.FairKMeans(8, **fair),
            scaled(credit.drop(columns=["SEX", "EDUCATION"])),
            credit.SEX,
            None,
        ),
        "many_rows": ("Synthetic", eq.FairKMedian(10, **fair), *mixture(_MANY_ROWS), None),
        "pmed37": ("pmed37, no rule", eq.FairKMedoids(p, metric="precomputed", random_state=0), distances, None, 0.02),
    }
    yield header("Data", "Estimator", "Shape", "k", "Within", "Goal", "Time")
    for name in chosen(cases, only):
        yield _proved(*cases[name])
    yield note(f"Each bound gets up to {_SECONDS} s, so a faster machine can prove more.")
