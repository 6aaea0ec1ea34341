"""Fixed centres, effort and finalists."""

import itertools

import numpy as np
import oracles
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust import _run
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Matrix
from equiclust.model.problem import Problem
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings
from equiclust.phases.sampled.finalists import CenterSearchParameters, finalists
from equiclust.phases.sampled.pipeline import cluster
from equiclust.phases.sampled.workload import SampleSizes, TrialCounts, trials_for


def solver_for(space, points, constraints, k, **options):
    return Solver(Problem.of(space, points, constraints, k, **options), Run())


def blobs(n):
    planted = np.arange(n) % 4
    return np.eye(4)[planted] * 20 + np.random.default_rng(0).normal(size=(n, 4)), planted


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("n", "n_fixed"), [(40, 2), (8000, 2), (400, 4)])
def test_fixed_centres_stay_and_the_others_find_the_remaining_blobs(power, n, n_fixed):
    X, planted = blobs(n)
    fixed = 17.0 * np.eye(4)[[2, 0, 1, 3][:n_fixed]]
    found = cluster(solver_for(Euclidean(power).with_fixed(fixed), X, eq.Size(n // 4, n // 4), 4), Settings(0)).solution
    assert np.array_equal(found.centers[:n_fixed], fixed)
    assert (found.labels[planted == 2] == 0).all() and (found.labels[planted == 0] == 1).all()
    assert len(set(zip(found.labels, planted, strict=True))) == 4
    assert found.objective == pytest.approx((np.linalg.norm(X - found.centers[found.labels], axis=1) ** power).sum())


@pytest.mark.parametrize("size", [None, 4])
def test_fixed_sites_stay_and_the_others_are_the_best_beside_them(size):
    X, fixed = oracles.people(16)[0], np.array([5, 11])
    distances = cdist(X, X)
    space = Finite(Matrix(distances), np.arange(16), 1, True).with_fixed(fixed)
    found = cluster(solver_for(space, np.arange(16), size and eq.Size(size, size), 4), Settings(0)).solution

    def cost_at(sites):
        costs = np.repeat(distances[:, sites], size or 16, axis=1)
        return costs[linear_sum_assignment(costs)].sum()

    pairs = itertools.combinations(np.setdiff1d(np.arange(16), fixed), 2)
    assert np.array_equal(found.centers[:2], fixed) and len(set(found.centers)) == 4
    assert found.objective == pytest.approx(min(cost_at([*fixed, *pair]) for pair in pairs))


def test_given_starts_yield_to_fixed_sites():
    space = Finite(Matrix(np.zeros((6, 6))), np.arange(6), 1, True).with_fixed(np.array([3]))
    centers = space.distinct(np.array([0, 3, 5]))
    assert centers[[0, 2]].tolist() == [3, 5] and centers[1] not in (3, 5)


@pytest.mark.parametrize("effort", [0.1, 3, 100])
def test_effort_scales_the_number_of_trials(effort):
    rules = Problem.of(Euclidean(2), np.zeros((1000, 1)), eq.Size(50, 150), 10).request.rules
    usual, scaled = (
        trials_for(rules, 50_000, 3000, 1.0, False, Settings(0, effort=each), TrialCounts(), SampleSizes())
        for each in (1, effort)
    )
    count, usual_count = (each.starts + each.rounds * each.chains * each.swaps for each in (scaled, usual))
    assert count == pytest.approx(effort * usual_count, rel=0.2)


def test_finalists_are_different_and_their_prices_prove_their_estimates():
    X = np.random.default_rng(0).random((1200, 2))
    solver = solver_for(Euclidean(2), X, eq.Size(170, 172), 7)
    found = finalists(solver, Settings(0, effort=0.5), 3, np.arange(7), CenterSearchParameters())
    assert len({each.centers.tobytes() for each in found}) == 3
    assert [each.objective for each in found] == sorted(each.objective for each in found)
    for each in found:
        cost = eq.assign(X, each.centers, eq.Size(170, 172)).cost
        assert 0.995 * cost <= solver.table(each.centers).bound(each.prices) <= cost * (1 + 1e-12)
        assert each.objective == pytest.approx(cost, rel=5e-3)


def test_no_descent_merges_the_centres_of_a_long_tails_dense_end():
    """Small remote clusters drive ε up, far above what a row costs at the dense end."""
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 1.3, (20_000, 1))
    groups = np.c_[rng.choice(3, len(X), p=[0.6, 0.28, 0.12]), rng.choice(4, len(X), p=[0.5, 0.3, 0.15, 0.05])]
    solver = Solver(Problem.of(Euclidean(2), X, eq.Proportional(0.1), 10, sensitive_features=groups), Run())
    for seed in range(8):
        settings = Settings(seed, n_init=1, most_steps=28)
        centers = finalists(solver, settings, 1, np.arange(10), CenterSearchParameters())[0].centers
        assert np.diff(np.sort(centers[:, 0])).min() > 0.5


def test_five_codes_leave_the_other_rows_well_clustered():
    """The codes bear nearly all the cost, so the cost alone would not show that the other centres had merged."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 12, (6000, 2))
    X[:5, 1] = 999_999
    groups = (rng.random(6000) < 0.03).astype(int)
    labels = eq.FairKMeans(5, constraints=eq.Proportional(0.5), random_state=0).fit_predict(
        X, sensitive_features=groups
    )
    others = labels != labels[0]
    # The best four clusters of a square are its quarters, in which a row costs 2 × 6² ÷ 12.
    assert oracles.sse(X[others], labels[others]) <= 1.1 * 6 * others.sum()


@pytest.mark.parametrize("power", [1, 2])
def test_a_run_that_is_overdue_from_the_start_still_gives_valid_labels(power):
    X, people = oracles.people(3000)
    problem = Problem.of(Euclidean(power), X, eq.Proportional(0.2), 5, sensitive_features=people["race"])
    solver = Solver(problem, Run())
    solver.run = Run.brief(0.0)
    found = solver.proved(cluster(solver, Settings(0)).solution)
    assert oracles.valid(found.labels, [eq.Proportional(0.2)], {"race": people["race"]}, 5)
    assert 0 <= found.bound <= found.objective


@pytest.mark.parametrize(("quiet_seconds", "verbose", "shown"), [(0, 1, True), (np.inf, 1, False), (0, 0, False)])
def test_long_stages_break_a_silence_with_their_progress(quiet_seconds, verbose, shown, monkeypatch, capsys):
    monkeypatch.setattr(_run, "QUIET_SECONDS", quiet_seconds)
    X = np.random.default_rng(0).random((3000, 2))
    eq.FairKMeans(64, effort=0.1, random_state=0, verbose=verbose).fit(X)
    said = capsys.readouterr().out
    for words in ("first centres: 64 of 64", "rows: step 1", "stage 20 of 20", "row 3,000 of 3,000"):
        assert (words in said) == shown
