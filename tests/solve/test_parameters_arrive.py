"""The plan's parameters reach every phase, also where one plan runs inside another."""

import re

import numpy as np
import pytest

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.base import Budget, Settings
from equiclust.solve.finish import fit_problem
from equiclust.solve.parameters import PlanParameters
from equiclust.solve.traits import Thresholds

RNG = np.random.default_rng(0)
X, KG = RNG.random((1500, 2)), RNG.integers(1, 9, 1500)


def fit(n, k, rules, parameters, space=None, verbose=0):
    number = k if isinstance(k, str) else None
    beside = {"sensitive_features": KG[:n] > 4, "attributes": {"kg": KG[:n]}}
    space, points = (Euclidean(2), X[:n]) if space is None else space(X[:n])
    problem = Problem.of(space, points, rules, 1 if number else k, **beside)
    budget = Budget(Settings(0, effort=0.1), Run(verbose=verbose))
    return fit_problem(problem, budget, number=number, parameters=parameters)


@pytest.mark.parametrize(
    ("k", "rules"),
    [(3, [eq.Soft(eq.Size(max=10))]), (3, [eq.Size(max=10), eq.WorstGroup()]), ("auto", [eq.Size(max=10)])],
    ids=["all rules as hard", "worst group", "choosing k"],
)
def test_a_changed_threshold_changes_the_route_of_an_inner_plan(k, rules, capsys):
    def lines(thresholds):
        fit(30, k, rules, PlanParameters(thresholds), verbose=1)
        return set(re.findall("plan: (Small clusters|Rules on sums)", capsys.readouterr().out))

    assert "Small clusters" in lines(Thresholds())
    assert lines(Thresholds(small_cluster=5)) == {"Rules on sums"}
