"""The plan's parameters reach every phase, also where one plan runs inside another."""

import re
from dataclasses import fields

import numpy as np
import pytest

import equiclust as eq
from equiclust._parameters import Parameters
from equiclust._run import Run
from equiclust.bounds.guaranteed import prove
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import finite_space
from equiclust.model.problem import Problem
from equiclust.phases.base import Budget, Settings
from equiclust.phases.presolve.parameters import DEFAULT_PRESOLVE
from equiclust.solve import finish
from equiclust.solve.finish import fit_problem
from equiclust.solve.parameters import PlanParameters
from equiclust.solve.traits import Thresholds

RNG = np.random.default_rng(0)
X, KG = RNG.random((1500, 2)), RNG.integers(1, 9, 1500)


def fit(n, k, rules, parameters, space=None, verbose=0, algorithm="auto"):
    number = k if isinstance(k, str) else None
    beside = {"sensitive_features": KG[:n] > 4, "attributes": {"kg": KG[:n]}}
    space, points = (Euclidean(2), X[:n]) if space is None else space(X[:n])
    problem = Problem.of(space, points, rules, 1 if number else k, **beside)
    budget = Budget(Settings(0, effort=0.1), Run(verbose=verbose))
    return fit_problem(problem, budget, algorithm, number=number, parameters=parameters)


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


class Given:
    """Marks the parameters that a test passed in. A copy by `dataclasses.replace` keeps the mark."""


def marked(parameters, kinds):
    """Equal parameters in which every nested part is `Given`. Their classes are added to `kinds`."""
    kinds.add(kind := type(parameters))
    values = {each.name: getattr(parameters, each.name) for each in fields(parameters)}
    parts = {name: marked(value, kinds) for name, value in values.items() if isinstance(value, Parameters)}
    return type(kind.__name__, (kind, Given), {})(**values | parts)


def at_given_centers(points):
    return Euclidean(2).with_fixed(points[:3] / 4), points


def least_radius(points):
    return finite_space(points, "center", "euclidean", None, None)


ROUTES = {
    "engine": (300, 3, [eq.Proportional(0.1)], None),
    "soft rule with a price": (300, 3, [eq.Soft(eq.Size(tolerance=0), price=1)], None),
    "given centres": (40, 3, [eq.Total("kg", tolerance=0.02)], at_given_centers),
    "mending": (1500, 3, [eq.Size(tolerance=0), eq.Apart([(0, 1), (1, 2), (2, 3), (0, 2)])], None),
    "local search": (40, 10, [eq.Size(4, 4)], None),
    "rows left out": (1500, 2, [eq.LeaveOut(max=5)], None),
    "worst group": (300, 2, [eq.WorstGroup()], None),
    "least radius": (30, 3, [eq.Size(max=11)], least_radius),
    "choosing k": (30, "auto", [eq.Size(min=7), eq.Apart([(0, 1)])], None),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_fit_reads_no_default_in_place_of_what_the_plan_holds(route, monkeypatch):
    n, k, rules, space = ROUTES[route]
    kinds, read = set(), {}
    given = marked(PlanParameters(), kinds)

    def noting(self, name):
        read[id(self)] = self
        return object.__getattribute__(self, name)

    with monkeypatch.context() as patch:
        patch.setattr(Parameters, "__getattribute__", noting)
        fit(n, k, rules, given, space)
    # The constructors of first labels find feasible counts under a default.
    known = {id(DEFAULT_PRESOLVE)}
    others = [each for key, each in read.items() if not isinstance(each, Given) and key not in known]
    assert len(read) - len(others) > 3
    assert not {type(each) for each in others} & kinds


def test_a_guaranteed_fit_proves_under_the_plans_parameters(monkeypatch):
    given, arrived = PlanParameters(), []
    monkeypatch.setattr(finish, "prove", lambda *arguments: arrived.append(arguments[-1]) or prove(*arguments))
    assert fit(12, 2, [eq.Size(max=7)], given, algorithm="guaranteed").guarantee is not None
    assert len(arrived) == 1 and arrived[0] is given.proof
