"""`lower_bound` never exceeds the optimum, and comes near it."""

import numpy as np
import oracles
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust.bounds import bound as proving
from equiclust.bounds import guided, sites
from equiclust.bounds.bound import Prover
from equiclust.bounds.kernels import ball_costs
from equiclust.bounds.relaxation import Relaxation
from equiclust.bounds.semidefinite import semidefinite_bounds
from equiclust.bounds.spectral import Spectrum

SPACES = [(1, "rows"), (2, "rows"), (1, "anywhere"), (2, "anywhere")]


def check(case, least):
    """The prover is asked for more than is true, so only its own validity keeps it below the optimum."""
    found = case.poor_clustering()
    bound = Prover(case.solver.problem, found, 2 * found.cost, case.solver.run).prove() * case.unit
    assert least * case.optimum <= bound <= case.optimum


@pytest.mark.parametrize(("power", "centers"), SPACES)
@pytest.mark.parametrize("kind", oracles.KINDS)
def test_below_the_optimum_for_every_constraint(tiny, kind, power, centers):
    check(tiny.of(kind, power, centers), 0.6)


@pytest.mark.parametrize(("power", "centers"), [(1, "rows"), (2, "anywhere")])
@pytest.mark.parametrize("allow_empty", [False, True])
@pytest.mark.parametrize("weights", [[1, 3, 0, 2, 1, 1, 2, 4], np.sqrt([2, 3, 5, 7, 1, 1.5, 2.5, 6])])
@pytest.mark.parametrize("kind", ["sizes by cluster", "fair and sized"])
def test_weights_and_empty_clusters(tiny, kind, weights, allow_empty, power, centers):
    check(tiny.of(kind, power, centers, weights=weights, allow_empty=allow_empty), 0.5)


@pytest.mark.parametrize(("power", "centers"), SPACES)
def test_closing_a_cluster_is_allowed_for(tiny, power, centers):
    X = np.array([[0.0], [0.1], [0.2], [5], [5.1], [5.2]])
    closed, used = (tiny(X, eq.Size(min=2), None, 3, power, centers, allow_empty=flag) for flag in (True, False))
    assert closed.optimum < used.optimum
    check(closed, 0.7)


@pytest.mark.parametrize("metric", ["cityblock", "cosine", "sqeuclidean"])
def test_candidates_in_any_measure(tiny, metric):
    check(tiny.of("proportional", 1, np.random.default_rng(1).normal(size=(5, 2)), metric=metric), 0.8)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("d", [7, 30])
@pytest.mark.parametrize("kind", ["overlapping", "chromatic"])
def test_many_features(tiny, kind, d, power):
    check(tiny.of(kind, power, "anywhere", d=d), 0.85 if power == 2 else 0.5)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("d", [2, 12])
def test_sparse_and_remote_rows(tiny, power, d):
    case = tiny.of("proportional", power, "anywhere", d=d)
    for X, start in ((sparse.csr_array(case.X), case.X[:2]), (case.X + 1e7, case.X[:2] + 1e7)):
        model = case.model(init=start).fit(X, **case.arguments)
        assert 0.5 * case.optimum <= eq.lower_bound(model, X, **case.arguments) <= case.optimum * (1 + 1e-8)


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
def test_the_bound_sees_the_constraints(estimator):
    X, groups = oracles.people(150)
    fair = estimator(3, constraints=eq.Proportional(0.1), random_state=0).fit(X, sensitive_features=groups["sex"])
    bound = eq.lower_bound(fair, X, sensitive_features=groups["sex"])
    assert estimator(3, random_state=0).fit(X).inertia_ < bound <= fair.inertia_ < 1.05 * bound


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
@pytest.mark.parametrize("time_limit", [1e-6, 0.05])
def test_valid_whenever_it_is_stopped(estimator, time_limit):
    X = oracles.people(300, d=4)[0]
    model = estimator(4, random_state=0).fit(X)
    assert 0 <= eq.lower_bound(model, X, time_limit=time_limit) <= model.inertia_


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedoids])
def test_threads_do_not_change_it(estimator):
    X = oracles.people(800)[0]
    assert len({eq.lower_bound(estimator(3, n_jobs=jobs), X, time_limit=None) for jobs in (1, 2)}) == 1


def test_a_cost_of_zero():
    assert eq.lower_bound(eq.FairKMeans(2), np.repeat([[0.1, 0.7], [0.3, 0.2]], 7, axis=0)) == 0


def test_bad_input():
    X = oracles.people(8)[0]
    with pytest.raises(TypeError, match="model must be"):
        eq.lower_bound("kmeans", X)
    with pytest.raises(ValueError, match="Leave out candidates"):
        eq.lower_bound(eq.FairKMeans(2), X, candidates=X)
    with pytest.raises(ValueError, match="time_limit"):
        eq.lower_bound(eq.FairKMeans(2), X, time_limit=0)
    with pytest.raises(eq.InfeasibleError, match="too few"):
        eq.lower_bound(eq.FairKMedoids(3), X, candidates=X[:2])
    with pytest.raises(eq.InfeasibleError):
        eq.lower_bound(eq.FairKMeans(2, constraints=eq.Size(max=3)), X)


@pytest.mark.parametrize(("power", "centers"), [(1, np.array([[0.0, 0], [1, 1], [-1, 0], [0, 2]])), (2, "anywhere")])
def test_in_the_units_of_the_weights(tiny, power, centers):
    case = tiny.of("proportional", power, centers, weights=[0.1, 0.3, 0.2, 0.2, 0.1, 0.1, 0.2, 0.4])
    model = case.model().fit(case.X, **case.arguments)
    assert 0.7 * case.optimum <= eq.lower_bound(model, case.X, **case.arguments) <= case.optimum


@pytest.mark.parametrize("power", [1, 2])
def test_sites_that_are_too_many_for_a_table(tiny, monkeypatch, power):
    monkeypatch.setattr(sites, "TABLE_CELLS", 0)
    check(tiny.of("overlapping", power, "rows"), 0.8)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
@pytest.mark.parametrize("power", [1, 2])
def test_sites_that_are_too_many_for_a_pass(tiny, monkeypatch, power, metric):
    monkeypatch.setattr(proving, "_MANY_PAIRS", 0)
    monkeypatch.setattr(proving, "_MOST_PAIRS", 0)
    check(tiny.of("size", power, "rows", metric=metric, weights=[1, 3, 0, 2, 1, 1, 2, 4]), 0.3)


@pytest.mark.parametrize("power", [1, 2])
def test_a_sample_guides_the_proof_but_is_no_part_of_it(tiny, monkeypatch, power):
    monkeypatch.setattr(guided, "SAMPLE", 2)
    check(tiny.of("proportional", power, "anywhere"), 0)
    monkeypatch.setattr(guided, "SAMPLE", 500)
    case = tiny.of("proportional", power, "anywhere", n=2000)
    model = case.model().fit(case.X, **case.arguments)
    assert 0.8 * model.inertia_ <= eq.lower_bound(model, case.X, **case.arguments) <= model.inertia_


def test_chords_stand_in_for_many_arcs(monkeypatch):
    X = np.random.default_rng(0).uniform(-0.5, 0.5, (1100, 2))
    model = eq.FairKMedoids(3, metric="haversine", random_state=0).fit(X)
    monkeypatch.setattr(proving, "_MANY_PAIRS", 0)
    assert 0.97 * model.inertia_ <= eq.lower_bound(model, X) <= model.inertia_


@pytest.mark.parametrize("kind", ["none", "fair and sized", "sizes by cluster", "linear"])
@pytest.mark.parametrize("allow_empty", [False, True])
def test_semidefinite_bound_alone(tiny, kind, allow_empty):
    case = tiny.of(kind, 2, "anywhere", weights=[1, 3, 0, 2, 1, 1, 2, 4], allow_empty=allow_empty)
    relaxation = Relaxation(case.solver.problem, case.solver.run)
    squared = cdist(relaxation.points, relaxation.points, "sqeuclidean")
    assert 0.6 * case.optimum <= max(semidefinite_bounds(relaxation, squared, 3 * case.optimum)) <= case.optimum


def test_spectral_bound_alone(tiny):
    case = tiny.of("none", 2, "anywhere", d=5, weights=[1, 3, 0, 2, 1, 1, 2, 4])
    spectrum = Spectrum(case.solver.problem.rows, case.solver.run)
    scatter = np.linalg.eigvalsh(np.cov(case.X.T, fweights=case.weights, ddof=0)) * case.weights.sum()
    assert spectrum.beyond(1) == pytest.approx(scatter[:-1].sum())
    assert spectrum.beyond(1) <= case.optimum


@pytest.mark.parametrize("power", [1, 2])
def test_a_ball_understates_each_cluster_whose_centre_it_holds(power):
    rng = np.random.default_rng(0)
    for size in (1, 2, 3, 9):
        X = rng.normal(size=(size, 3))
        best = (eq.FairKMeans if power == 2 else eq.FairKMedian)(1, random_state=0).fit(X)
        offsets, costs = rng.normal(size=(500, 3)) * rng.random((500, 1)), np.empty((500, size))
        ball_costs(X.T.copy(), best.cluster_centers_ + offsets, (offsets**2).sum(axis=1) * 1.001, power, costs)
        assert costs.sum(axis=1).max() <= best.inertia_ + 1e-6
        assert costs.sum(axis=1).max() >= best.inertia_ - 0.1
