"""Tiny problems of every kind, each with its optimum by brute force."""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import oracles
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.bounds.parameters import DEFAULT_BOUNDS
from equiclust.bounds.prover import Prover
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import finite_space
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.sampled.finish import finish


def median_cost(X, weights):
    """The least sum of distances: at a row, or else where the sum is smooth."""

    def total(center):
        distances = np.linalg.norm(X - center, axis=1)
        return weights @ distances, (weights / np.maximum(distances, 1e-200)) @ (center - X)

    found = minimize(total, np.average(X, axis=0, weights=weights), jac=True, options={"gtol": 1e-9})
    return min(found.fun, (cdist(X, X) @ weights).min())


@dataclass
class Tiny:
    """`centers` is "anywhere", "rows", or the candidate sites."""

    X: np.ndarray
    constraints: object
    groups: dict | None
    k: int
    power: int
    centers: object
    weights: np.ndarray | None = None
    allow_empty: bool = False
    metric: str = "cityblock"
    # Columns for rules on amounts, and a test of each labelling against those rules.
    attributes: dict | None = None
    further_rules: tuple = ()
    allows: object = None

    @classmethod
    def of(cls, kind, power, centers, *, n=8, k=2, d=2, seed=0, weights=None, **options):
        X, groups = oracles.people(n, seed, d)
        constraints, groups = oracles.cases(n, k, groups, None if weights is None else sum(weights))[kind]
        return cls(X, constraints, groups, k, power, centers, None if weights is None else np.array(weights), **options)

    @property
    def free(self):
        return isinstance(self.centers, str) and self.centers == "anywhere"

    @property
    def all_rules(self):
        listed = self.constraints if isinstance(self.constraints, list) else [self.constraints]
        return [*listed, *self.further_rules] if self.further_rules else self.constraints

    @property
    def arguments(self):
        sites = {} if isinstance(self.centers, str) else {"candidates": self.centers}
        return {
            "sensitive_features": self.groups,
            "sample_weight": self.weights,
            "attributes": self.attributes,
            **sites,
        }

    def model(self, **options):
        options |= {"constraints": self.all_rules, "allow_empty": self.allow_empty, "random_state": 0, "n_jobs": 1}
        if self.free:
            return (eq.FairKMeans if self.power == 2 else eq.FairKMedian)(self.k, **options)
        return eq.FairKMedoids(self.k, metric=self.metric, objective=["median", "means"][self.power - 1], **options)

    @cached_property
    def solver(self):
        arguments, space, points = self.arguments, Euclidean(self.power), self.X
        if not self.free:
            objective = ["median", "means"][self.power - 1]
            space, points = finite_space(self.X, objective, self.metric, arguments.pop("candidates", None))
        problem = Problem.of(space, points, self.all_rules, self.k, allow_empty=self.allow_empty, **arguments)
        return Solver(problem, Run())

    @property
    def unit(self):
        return float(self.solver.problem.request.census.unit)

    def poor_clustering(self):
        """One step from the first rows or sites."""
        start = Solution(self.X[: self.k].copy() if self.free else np.arange(self.k))
        return finish(self.solver, start, 0.0, 1).solution

    def prover(self, parameters=DEFAULT_BOUNDS):
        """It is asked for more than is true, so only its own validity keeps it below the optimum."""
        found = self.poor_clustering()
        return Prover(self.solver.problem, found, 2 * found.objective, self.solver.run, parameters=parameters)

    def valid(self, labels):
        valid = oracles.valid(labels, self.constraints, self.groups, self.k, self.weights, self.allow_empty)
        return valid and (self.allows is None or self.allows(labels))

    @cached_property
    def optimum(self):
        X, k = self.X, self.k
        w = np.ones(len(X)) if self.weights is None else self.weights
        labelings = oracles.valid_labelings(len(X), self.constraints, self.groups, k, self.weights, self.allow_empty)
        if self.allows is not None:
            labelings = labelings[np.fromiter(map(self.allows, labelings), bool)]
        members = labelings[:, None, :] == np.arange(k)[:, None]
        if self.free:

            @cache
            def cost_of(*rows):
                rows = np.array(rows, int)
                if not w[rows].any():
                    return 0.0
                return oracles.sse(X[rows], 0 * rows, w[rows]) if self.power == 2 else median_cost(X[rows], w[rows])

            return min((sum(cost_of(*np.flatnonzero(own)) for own in each) for each in members), default=np.inf)
        sites = X if isinstance(self.centers, str) else self.centers
        costs = w[:, None] * (X if self.metric == "precomputed" else cdist(X, sites, self.metric)) ** self.power
        totals = members @ costs
        choices = itertools.permutations(range(costs.shape[1]), k)
        return min(totals[:, range(k), choice].sum(axis=1).min(initial=np.inf) for choice in choices)


@pytest.fixture
def tiny():
    return Tiny
