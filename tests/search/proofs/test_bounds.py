"""`lower_bound` never exceeds the optimum, and comes near it."""

import numpy as np
import oracles
import pytest
from scipy import sparse

import equiclust as eq

SPACES = [(1, "rows"), (2, "rows"), (1, "anywhere"), (2, "anywhere")]


def check(case, least):
    """An unfitted model's own search could stop the proof at the optimum, so a poor start is tried as well."""
    poor = case.model().fit(case.X, **case.arguments)
    if case.free:
        poor.cluster_centers_ = poor.cluster_centers_ * 0 + 50
    for model in (case.model(), poor):
        assert least * case.optimum <= eq.lower_bound(model, case.X, **case.arguments) <= case.optimum


@pytest.mark.parametrize(("power", "centers"), SPACES)
@pytest.mark.parametrize("kind", oracles.KINDS)
def test_below_the_optimum_for_every_constraint(tiny, kind, power, centers):
    check(tiny.of(kind, power, centers), 0.6)


@pytest.mark.parametrize(("power", "centers"), SPACES)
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
@pytest.mark.parametrize("kind", ["none", "overlapping", "chromatic", "counts"])
def test_many_features(tiny, kind, d, power):
    check(tiny.of(kind, power, "anywhere", d=d), 0.85 if power == 2 else 0.5)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("d", [2, 12])
def test_sparse_and_remote_rows(tiny, power, d):
    case = tiny.of("proportional", power, "anywhere", d=d)
    for X in (sparse.csr_array(case.X), case.X + 1e7):
        assert 0.5 * case.optimum <= eq.lower_bound(case.model(), X, **case.arguments) <= case.optimum * (1 + 1e-8)


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
def test_the_bound_sees_the_constraints(estimator):
    X, groups = oracles.people(150)
    fair = estimator(3, constraints=eq.Proportional(0.1), random_state=0).fit(X, sensitive_features=groups["sex"])
    bound = eq.lower_bound(fair, X, sensitive_features=groups["sex"])
    assert estimator(3, random_state=0).fit(X).inertia_ < bound <= fair.inertia_ < 1.05 * bound


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
@pytest.mark.parametrize("time_limit", [1e-6, 0.02, 0.1])
def test_valid_whenever_it_is_stopped(estimator, time_limit):
    X = oracles.people(600, d=4)[0]
    model = estimator(4, random_state=0).fit(X)
    assert 0 <= eq.lower_bound(model, X, time_limit=time_limit) <= model.inertia_


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedoids])
def test_threads_do_not_change_it(estimator):
    X = oracles.people(1200)[0]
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
