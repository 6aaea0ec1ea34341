"""What a solve gives when time runs out at any point. The clock is replaced by a count of looks at it."""

import itertools

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.data import rows
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Status


class Countdown(Run):
    """Overdue once the clock has been read so many times."""

    looks = np.inf

    @property
    def until_overdue(self):
        self.looks -= 1
        return 60.0 if self.looks > 0 else 0.0

    def expired(self, fraction=1.0):
        return self.looks <= 0


def solver_for(X, constraints, k, looks, **options):
    solver = Solver(Problem.of(Euclidean(2), X, constraints, k, **options), Countdown())
    solver.run.looks = looks
    return solver


@pytest.mark.parametrize("allow_empty", [False, True])
@pytest.mark.parametrize("kind", oracles.KINDS)
def test_rows_of_one_unit_get_valid_labels_whenever_time_runs_out(kind, allow_empty, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_ROWS", 25)
    X, people = oracles.people(60, seed=3)
    constraints, groups = oracles.cases(60, 3, people)[kind]
    costs = cdist(X, X[:3], "sqeuclidean")
    best = oracles.best_assignment(costs, constraints, groups, allow_empty=allow_empty)
    for looks in (0, 4, 9):
        solver = solver_for(X, constraints, 3, looks, sensitive_features=groups, allow_empty=allow_empty)
        solved = solver.assign(X[:3], exact=True)
        assert oracles.valid(solved.labels, constraints, groups, 3, allow_empty=allow_empty)
        assert solved.objective == pytest.approx(costs[np.arange(60), solved.labels].sum())
        assert 0.99 * costs.min(axis=1).sum() <= solved.bound <= best * (1 + 1e-9)


def test_the_greedy_fill_moves_only_the_rows_that_it_must():
    rng = np.random.default_rng(0)
    X = np.sort(rng.lognormal(0, 0.6, (20_000, 2)), axis=0)
    centers = X[rng.choice(len(X), 300)]
    labels = solver_for(X, eq.Size(min=5), 300, 0).assign(centers).labels
    nearest = cdist(X, centers).argmin(axis=1)
    missing = np.maximum(5 - np.bincount(nearest, minlength=300), 0).sum()
    assert np.bincount(labels, minlength=300).min() >= 5
    assert 0 < missing <= (labels != nearest).sum() <= 2 * missing


def test_heavy_rows_are_mended_at_once_or_given_up():
    X, weights = oracles.people(300)[0], np.arange(300) % 7 + 1
    solved = solver_for(X, eq.Size(max=500), 3, 0, sample_weight=weights).assign(X[:3])
    assert np.bincount(solved.labels, weights).max() <= 500

    weights = np.random.default_rng(0).integers(10**10, 10**11, 40) * 2
    halves = eq.Size(int(weights.sum()) // 2, int(weights.sum()) // 2)
    for looks, insist in itertools.product((0, 50), (False, True)):
        outcome = solver_for(X[:40], halves, 2, looks, sample_weight=weights).solve(Solution(X[:2]), insist=insist)
        assert outcome.status is Status.UNSOLVED and "none was ruled out" in outcome.cause


def test_given_labels_are_kept_when_nothing_better_is_found():
    weights = np.repeat(np.random.default_rng(0).integers(10**10, 10**11, 20), 2)
    X, labels, halves = oracles.people(40)[0], np.arange(40) % 2, eq.Size(*[int(weights.sum()) // 2] * 2)
    solver = solver_for(X, halves, 2, 0, sample_weight=weights)
    solved = solver.solve(Solution(X[:2], labels, solver.score(labels, X[:2])), insist=False).solution
    assert np.array_equal(solved.labels, labels)
    assert solved.objective == pytest.approx(weights @ ((X - X[labels]) ** 2).sum(axis=1))
