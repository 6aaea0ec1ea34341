"""The flow when its prices are far off, against independent optima."""

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.rounding import transport
from equiclust.phases.rounding.core import Core
from equiclust.phases.rounding.parameters import ScalingParameters
from equiclust.phases.rounding.ties import TieThresholds


def every_option(X, centers, constraints, prices=None, groups=None):
    solver = Solver(Problem.of(Euclidean(2), X, constraints, len(centers), sensitive_features=groups), Run())
    prices = np.zeros((len(solver.rules.totals), len(centers))) if prices is None else prices
    return Core(solver.table(centers), TieThresholds(prices, np.inf)).items, solver.rules.box, prices


@pytest.mark.parametrize("seed", range(12))
def test_scaling_reaches_the_optimum_from_any_prices(seed):
    rng, n, k = np.random.default_rng(seed), 240, 6
    X = rng.lognormal(0, 1.5, (n, 2)) * 10.0 ** rng.integers(-3, 4)
    X, groups = (X[rng.integers(30, size=n)] if seed % 3 == 0 else X), np.arange(n) % 2
    rule = eq.Counts(np.full((k, 2), 20)) if seed % 2 else eq.Size(35, 42)
    costs, groups = cdist(X, X[-k:], "sqeuclidean"), {"half": groups} if seed % 2 else None
    start = rng.normal(size=(1 + seed % 2, k)) * np.median(costs)
    items, box, prices = every_option(X, X[-k:], rule, start, groups)
    found = transport._by_scaling(items, box, prices, np.zeros(k), Run(), ScalingParameters())
    counts = items.counts_with(found.flows)
    assert (found.flows >= 0).all() and (np.bincount(items.item, found.flows) == items.copies).all()
    assert (counts == 20).all() if seed % 2 else ((counts >= 35) & (counts <= 42)).all()
    unit = np.median(costs)
    assert items.cost_with(found.flows) / unit == pytest.approx(
        oracles.best_assignment(costs / unit, rule, groups), 1e-8
    )


def test_scaling_says_when_the_options_cannot_fill_the_box():
    X = np.random.default_rng(0).exponential(size=(300, 1))
    centers = np.array([[0.0], [1.0], [50.0]])
    solver = Solver(Problem.of(Euclidean(2), X, eq.Size(100, 100), 3), Run())
    items = Core(solver.table(centers), TieThresholds(np.zeros((1, 3)), 5.0)).items
    assert (
        transport._by_scaling(items, solver.rules.box, np.zeros((1, 3)), np.zeros(3), Run(), ScalingParameters()).flows
        is None
    )


def test_thousands_of_misplaced_rows_take_few_phases(monkeypatch):
    X, k, phases, phase = np.random.default_rng(0).lognormal(0, 1.5, (8000, 1)), 8, [], transport._phase
    monkeypatch.setattr(transport, "_phase", lambda *arguments: phases.append(1) or phase(*arguments))
    centers = np.linspace(0, 20, k)[:, None]
    items, box, prices = every_option(X, centers, eq.Size(1000, 1000))
    found = transport.transport(items, box, prices, np.zeros(k), Run(), ScalingParameters())
    # On a line, the best assignment keeps the order.
    assert items.cost_with(found.flows) == pytest.approx(
        ((np.sort(X[:, 0]).reshape(k, -1) - centers) ** 2).sum(), 1e-12
    )
    assert items.counts.max() > 4000 and len(phases) < 400
