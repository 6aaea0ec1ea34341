"""Random mixes of every rule on a few rows, against all labellings judged by the rules' definitions."""

import itertools
import os
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq

SEEDS = range(1500 if os.environ.get("EQUICLUST_LONG_TESTS") else 40)
N = 7


def is_connected(rows, edges):
    reached = set(rows[:1])
    for _ in rows:
        reached |= {b for edge in edges for a, b in (edge, edge[::-1]) if a in reached and b in rows}
    return len(reached) == len(rows)


@dataclass
class Request:
    """Constraints, and for each a test of one cluster's rows."""

    X: np.ndarray
    k: int
    rules: list
    tests: list
    given: dict
    weights: np.ndarray
    radius: float
    allow_empty: bool

    @classmethod
    def drawn(cls, seed, with_radius=True):
        rng = np.random.default_rng(seed)
        X, k, kg, sex = rng.normal(size=(N, 2)), int(rng.integers(2, 4)), rng.integers(-1, 9, N), np.arange(N) % 2
        weights = rng.integers(1, 4, N) if rng.random() < 0.3 else np.ones(N, int)
        pairs = [tuple(pair) for pair in rng.permutation(list(itertools.combinations(range(N), 2))).tolist()]
        together, apart, edges = (
            pairs[: rng.integers(1, 3)],
            pairs[2 : rng.integers(3, 8)],
            pairs[-rng.integers(6, 13) :],
        )
        most, cap = weights.sum() // k + 2, int(kg.sum() / k + rng.integers(1, 6))
        options = [
            (eq.Together(pairs=together), lambda rows: all((a in rows) == (b in rows) for a, b in together)),
            (eq.Apart(apart), lambda rows: not any(a in rows and b in rows for a, b in apart)),
            (eq.Connected(edges), lambda rows: is_connected(rows, edges)),
            (eq.Size(2, most), lambda rows: 2 <= weights[rows].sum() <= most),
            (eq.Total("kg", max=cap), lambda rows: kg[rows].sum() <= cap),
            (eq.Mean("kg", min=2), lambda rows: weights[rows] @ (kg[rows] - 2) >= 0),
            (
                eq.Shares(lower=0.25),
                lambda rows: 4 * np.bincount(sex[rows], weights[rows], 2).min() >= weights[rows].sum(),
            ),
        ]
        chosen = [options[i] for i in {int(rng.integers(3)), *rng.choice(7, rng.integers(3)).tolist()}]
        rules, tests = map(list, zip(*chosen, strict=True))
        radius = float(rng.uniform(1.2, 3)) if with_radius and rng.random() < 0.4 else np.inf
        rules += [eq.Radius(radius)] * (radius < np.inf)
        given = {"sensitive_features": sex, "sample_weight": weights, "attributes": {"kg": kg}}
        return cls(X, k, rules, tests, given, weights, radius, rng.random() < 0.25)

    def serves(self, rows):
        return all(test(rows) for test in self.tests) if rows else self.allow_empty

    def best(self, cost_of):
        """`cost_of(rows, cluster)` may be infinite."""
        subsets = [[i for i in range(N) if subset >> i & 1] for subset in range(2**N)]
        costs = np.full((2**N, self.k), np.inf)
        for subset, rows in enumerate(subsets):
            if self.serves(rows):
                costs[subset] = [cost_of(rows, j) if rows else 0.0 for j in range(self.k)]
        labellings = np.indices((self.k,) * N).reshape(N, -1).T
        return sum(costs[(labellings == j) @ (1 << np.arange(N)), j] for j in range(self.k)).min()

    def cost_at(self, rows, center, power):
        distances = cdist(self.X[rows], [center])[:, 0]
        return self.weights[rows] @ distances**power if distances.max() <= self.radius * (1 + 1e-12) else np.inf

    def check(self, labels, centers, power):
        """The cost of labels, which must be valid."""
        clusters = [np.flatnonzero(labels == j).tolist() for j in range(self.k)]
        assert all(map(self.serves, clusters))
        cost = sum(self.cost_at(rows, centers[j], power) for j, rows in enumerate(clusters) if rows)
        assert cost < np.inf
        return cost


@pytest.mark.parametrize("seed", SEEDS)
def test_assign_finds_the_optimum_or_proves_that_there_is_none(seed):
    request = Request.drawn(seed)
    centers = np.random.default_rng([seed, 1]).normal(0, 0.7, (request.k, 2))
    best = request.best(lambda rows, j: request.cost_at(rows, centers[j], 2))
    options = request.given | {"allow_empty": request.allow_empty}
    if best == np.inf:
        with pytest.raises(eq.InfeasibleError):
            eq.assign(request.X, centers, request.rules, **options)
        return
    quick = eq.assign(request.X, centers, request.rules, **options)
    nearest = request.weights @ cdist(request.X, centers, "sqeuclidean").min(axis=1)
    assert nearest * (1 - 1e-9) <= quick.lower_bound <= best * (1 + 1e-12)
    assert request.check(quick.labels, centers, 2) == pytest.approx(quick.cost)
    with warnings.catch_warnings(action="error"):
        exact = eq.assign(request.X, centers, request.rules, exact=True, **options)
    assert request.check(exact.labels, centers, 2) == pytest.approx(best) == exact.lower_bound


def fitted(model, request, best, power):
    """The model's cost, after its verdict and its bound have been checked. None if there are no valid labels."""
    model.set_params(constraints=request.rules, allow_empty=request.allow_empty, random_state=0)
    if best == np.inf:
        with pytest.raises((eq.InfeasibleError, eq.TimeLimitError) if request.radius < np.inf else eq.InfeasibleError):
            model.set_params(effort=0.1).fit(request.X, **request.given)
        return None
    centers = model.fit(request.X, **request.given).cluster_centers_
    assert request.check(model.labels_, centers, power) == pytest.approx(model.inertia_)
    for_these = request.best(lambda rows, j: request.cost_at(rows, centers[j], power))
    assert model.assignment_.lower_bound <= for_these * (1 + 1e-9)
    assert eq.audit(model.labels_, constraints=request.rules, distances=model.transform(request.X), **request.given)
    return model.inertia_


@pytest.mark.parametrize("seed", SEEDS)
def test_k_means_finds_the_optimum(seed):
    request = Request.drawn(seed, with_radius=False)
    best = request.best(lambda rows, _: request.cost_at(rows, np.average(request.X[rows], 0, request.weights[rows]), 2))
    assert fitted(eq.FairKMeans(request.k), request, best, 2) in (None, pytest.approx(best))


@pytest.mark.parametrize("seed", SEEDS)
def test_medoids_find_the_optimum(seed):
    request = Request.drawn(seed)
    # Letting two clusters share a site gives a bound. It is the optimum unless a cluster is served from outside.
    bound = request.best(lambda rows, _: min(request.cost_at(rows, site, 1) for site in request.X))
    within = request.best(lambda rows, _: min(request.cost_at(rows, site, 1) for site in request.X[rows]))
    if bound == np.inf or within < np.inf:
        cost = fitted(eq.FairKMedoids(request.k), request, bound, 1)
        assert cost is None or bound * (1 - 1e-9) <= cost <= within * (1 + 1e-6)


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
@pytest.mark.parametrize(("kind", "power"), [(eq.FairKMeans, 2), (eq.FairKMedian, 1)])
def test_free_centres_keep_a_radius_and_do_no_worse_than_rows(kind, power, seed):
    request = Request.drawn(seed)
    on_rows = request.best(lambda rows, _: min(request.cost_at(rows, site, power) for site in request.X[rows]))
    if on_rows < np.inf:
        assert fitted(kind(request.k), request, on_rows, power) <= on_rows * (1 + 1e-6)
