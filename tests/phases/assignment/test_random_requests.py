"""Seeded random requests against brute force in exact arithmetic: the verdict, the labels and the raw bound.

EQUICLUST_LONG_TESTS=1 tries many more seeds.
"""

import os
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.assignment.solver import Solver

SEEDS = range(3000 if os.environ.get("EQUICLUST_LONG_TESTS") else 40)


@dataclass
class Case:
    X: np.ndarray
    centers: np.ndarray
    constraints: list
    groups: dict | None
    weights: np.ndarray
    allow_empty: bool
    attributes: dict | None = None

    @property
    def costs(self):
        return cdist(self.X, self.centers, "sqeuclidean") * self.weights[:, None]

    def inequalities(self):
        k, weights = len(self.centers), np.array([oracles.fraction(weight) for weight in self.weights.tolist()])
        for rule in self.constraints:
            if not hasattr(rule, "column"):
                yield from oracles.inequalities(rule, self.groups, self.weights.tolist(), k)
                continue
            values = np.array([Fraction(str(value)) for value in self.attributes[rule.column].tolist()])
            for sign, bound in ((-1, rule.min), (1, rule.max)):
                if bound is not None and isinstance(rule, eq.Mean):
                    yield sign * weights * (values - Fraction(str(bound))), [0] * k
                elif bound is not None:
                    yield sign * values, [sign * Fraction(str(each)) for each in np.broadcast_to(bound, k).tolist()]

    def valid(self, labelings):
        """Which labellings meet the constraints. Each subset of the rows is judged once for each cluster."""
        n, k = self.costs.shape
        subsets = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
        used = subsets @ self.weights > 0
        fits = np.repeat((used | self.allow_empty)[:, None], k, axis=1)
        for coefficients, bounds in self.inequalities():
            sums = np.zeros(1, object)
            for coefficient in coefficients:
                sums = np.r_[sums, sums + coefficient]
            fits &= (sums[:, None] <= np.array(bounds, object)) | (~used & (sums == 0))[:, None]
        members = (labelings[:, None, :] == np.arange(k)[:, None]) @ (1 << np.arange(n))
        return fits[members, np.arange(k)].all(axis=1)

    def optimum(self):
        n, k = self.costs.shape
        labelings = np.indices((k,) * n).reshape(n, -1).T
        return self.costs[np.arange(n), labelings[self.valid(labelings)]].sum(axis=1).min(initial=np.inf)

    @property
    def options(self):
        given = {"sensitive_features": self.groups, "sample_weight": self.weights, "attributes": self.attributes}
        return given | {"allow_empty": self.allow_empty}

    def solver(self, parameters):
        problem = Problem.of(Euclidean(2), self.X, self.constraints, len(self.centers), **self.options)
        return Solver(problem, Run(), parameters=parameters)


def random_rows(rng):
    """Rows and centres that are tame, tied or long-tailed, with weights of one of several kinds."""
    n, k = rng.integers(5, 9), rng.integers(2, 4)
    points = rng.normal(size=(n + k, 2))
    points = [points, points.round(), np.exp(3 * points)][rng.integers(3)]
    centers = points[n:] if rng.random() < 0.5 else points[:k]
    weights = [
        np.ones(n),
        np.ones(n),
        np.r_[1, rng.integers(0, 5, n - 1)],
        rng.integers(1, 40, n) / 10,
        np.ceil(10 ** rng.uniform(0, rng.choice([4, 8, 12]), n)),
        10.0 ** rng.choice([6, 9]) + rng.integers(0, 4, n),
    ][rng.integers(6)]
    return points[:n], centers, weights.astype(float)


def around(rng, sums, step):
    """Bounds that some planted clusters just meet or just miss: one pair for all, or a pair for each."""
    low, high = (sums.min(), sums.max()) if rng.random() < 0.6 else (sums, sums)
    low, high = low + step * rng.choice([-3, 0, 0, 1]), high + step * rng.choice([-1, 0, 0, 3])
    low, high = (
        np.vectorize(lambda each: round(float(each), 6))(side).tolist()
        for side in (np.minimum(low, high), np.maximum(low, high))
    )
    return [(low, None), (None, high), (low, high)][rng.integers(3)]


def on_counts(seed):
    rng = np.random.default_rng(seed)
    X, centers, weights = random_rows(rng)
    n, k = len(X), len(centers)
    kinds = [kind for kind in oracles.KINDS if weights.all() or "chromatic" not in kind]
    kind = rng.choice([kind for kind in kinds if (weights == 1).all() or kind != "counts"])
    constraints, groups = oracles.cases(n, k, oracles.people(n, seed)[1], int(weights.sum()))[kind]
    constraints = constraints if isinstance(constraints, list) else [constraints]
    if rng.random() < 0.5:
        sizes = np.bincount(rng.permutation(n) % k, weights)
        low, high = (None if side is None else np.maximum(side, 0).tolist() for side in around(rng, sizes, 1))
        constraints = [eq.Size(low or 0, high), *(constraints if rng.random() < 0.3 else [])]
    return Case(X, centers, constraints, groups, weights, bool(rng.integers(2)))


def on_loads(seed):
    """Totals and means of whole, decimal, signed or far-ranging values, at times beside rules on counts."""
    rng = np.random.default_rng([seed, 1])
    case = on_counts(seed)
    n, k = case.costs.shape
    planted, case.attributes = rng.permutation(n) % k, {}
    case.constraints = case.constraints if rng.random() < 0.3 else []
    for name in "ab"[: rng.integers(1, 3)]:
        values, step = [
            (rng.integers(0, 20, n), 1),
            (rng.integers(1, 200, n) / 10, 0.1),
            (rng.integers(-99, 99, n) / 100, 0.01),
            (np.ceil(10 ** rng.uniform(0, 9, n)), 1),
        ][rng.integers(4)]
        case.attributes[name] = values
        if rng.random() < 0.7:
            case.constraints.append(eq.Total(name, *around(rng, np.bincount(planted, values), step)))
        else:
            means = np.bincount(planted, values * case.weights) / np.maximum(np.bincount(planted, case.weights), 0.1)
            low, high = around(rng, means.round(2), step)
            case.constraints.append(eq.Mean(name, low and float(np.min(low)), high and float(np.max(high))))
    return case


def check(case, parameters):
    best = case.optimum()
    if best == np.inf:
        with pytest.raises(eq.InfeasibleError):
            case.solver(parameters).assign(case.centers)
        return
    solver, costs = case.solver(parameters), case.costs
    unit, noise = float(solver.problem.request.census.unit), 1e-9 * best + 1e-15 * costs.max()
    for options in ({}, {"exact": True}):
        solved = solver.proved(solver.assign(case.centers, **options))
        cost = costs[np.arange(len(costs)), solved.labels].sum()
        assert case.valid(solved.labels[None])[0]
        assert solved.objective * unit == pytest.approx(cost, rel=1e-9, abs=noise)
        assert costs.min(axis=1).sum() * 0.9 - noise <= solved.bound * unit <= best * (1 + 1e-12)
    assert best * (1 - 1e-6) - noise <= solved.bound * unit
    assert cost <= best * (1 + 1e-6) + noise


def check_assign(case):
    """The same through the public call, which may take the search among whole rows."""
    best, costs = case.optimum(), case.costs
    if best == np.inf:
        with pytest.raises(eq.InfeasibleError):
            eq.assign(case.X, case.centers, case.constraints, **case.options)
        return
    result = eq.assign(case.X, case.centers, case.constraints, **case.options)
    assert case.valid(result.labels[None])[0]
    assert result.cost == pytest.approx(costs[np.arange(len(costs)), result.labels].sum(), abs=1e-15 * costs.max())
    assert 0.9 * costs.min(axis=1).sum() - 1e-12 * costs.max() <= result.lower_bound <= best


@pytest.fixture(autouse=True)
def no_advice(monkeypatch):
    """Advice is tested beside the refusals, and would take most of the time here."""
    monkeypatch.setattr("equiclust.phases.presolve.refusal.advice", lambda *_: "")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("request_of", [on_counts, on_loads])
def test_the_solver(request_of, seed, parameters):
    check(request_of(seed), parameters)


@pytest.mark.parametrize("seed", SEEDS[::4])
@pytest.mark.parametrize("request_of", [on_counts, on_loads])
def test_assign(request_of, seed):
    check_assign(request_of(seed))
