"""`algorithm="guaranteed"`: optimum ≤ cost ≤ guarantee × optimum, and no claim beyond what was proved."""

import numpy as np
import oracles
import pytest

import equiclust as eq
from equiclust.bounds import guaranteed
from equiclust.bounds.enumeration.incumbent import Incumbent
from equiclust.bounds.enumeration.sampling import try_samples
from equiclust.bounds.parameters import BoundParameters, Polishing, ProofTimes, SetSampling
from equiclust.phases.base import Settings

SPACES = [(1, "rows"), (2, "rows"), (1, "anywhere"), (2, "anywhere")]
ESTIMATORS = [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids]
# The relaxation puts one and a half clusters on each triple, so its bound is far too low.
TRIPLES = np.array([[0.0], [0.1], [0.2], [5], [5.1], [5.2]])


@pytest.mark.parametrize(("power", "centers"), SPACES)
@pytest.mark.parametrize("kind", ["proportional", "size", "sizes by cluster", "diversity", "chromatic"])
def test_from_a_poor_start(tiny, kind, power, centers):
    case = tiny.of(kind, power, centers, seed=3)
    start, factor = case.poor_clustering(), guaranteed.papers_factor(case.solver.problem.space, 0.2)
    proof = guaranteed.prove(case.solver.problem, start, Settings(0), factor, case.solver.run)
    assert case.valid(proof.found.labels)
    assert proof.bound <= case.optimum <= proof.found.objective * (1 + 1e-7)
    assert proof.found.objective <= start.objective
    assert proof.factor <= factor


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("power", "centers"), SPACES)
def test_the_enumeration_proves_what_the_bound_cannot(tiny, power, centers):
    case = tiny(TRIPLES, eq.Size(min=2), None, 3, power, centers)
    model = case.model(algorithm="guaranteed", epsilon=2).fit(TRIPLES)
    assert 0 < eq.lower_bound(model, TRIPLES) < case.optimum / 10
    assert case.valid(model.labels_)
    assert model.inertia_ <= model.guarantee_ * case.optimum
    assert model.guarantee_ <= (1 if case.free else 3**power) + 2


def test_distances_that_are_no_metric_get_only_the_bound(tiny):
    case = tiny(TRIPLES, eq.Size(min=2), None, 3, 1, "rows", metric="sqeuclidean")
    with pytest.warns(RuntimeWarning, match="no metric"):
        model = case.model(algorithm="guaranteed").fit(TRIPLES)
    assert model.guarantee_ > 10


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_never_worse_than_the_default(estimator):
    X, groups = oracles.people(500, d=3)
    default = estimator(4, random_state=0).fit(X, sensitive_features=groups)
    proved = estimator(4, random_state=0, algorithm="guaranteed").fit(X, sensitive_features=groups)
    assert default.guarantee_ is None
    assert proved.inertia_ <= default.inertia_
    assert 1 <= proved.guarantee_ <= (3.1 if estimator is eq.FairKMedoids else 1.1)


def test_a_cut_short_enumeration_proves_nothing(tiny):
    X = np.repeat(np.arange(6.0) * 100, 3)[:, None] + np.tile([0, 0.1, 0.2], 6)[:, None]
    model = eq.FairKMedoids(9, constraints=eq.Size(min=2), algorithm="guaranteed", time_limit=2, random_state=0)
    with pytest.warns(RuntimeWarning, match="prove the factor 3.1, and proved .* remained"):
        model.fit(X)
    assert model.guarantee_ is None or model.guarantee_ > 3.1
    assert (np.bincount(model.labels_) == 2).all()


def test_it_ends_without_a_time_limit(monkeypatch):
    impatient = BoundParameters(times=ProofTimes(patience=1e-9))
    monkeypatch.setattr("equiclust.solve.finish.prove", lambda *given: guaranteed.prove(*given[:-1], impatient))
    with pytest.warns(RuntimeWarning, match="proved none"):
        model = eq.FairKMeans(3, algorithm="guaranteed", random_state=0).fit(oracles.people(200)[0])
    assert model.guarantee_ is None


@pytest.mark.parametrize(("power", "centers"), SPACES)
def test_sampled_lists_alone(tiny, power, centers):
    case = tiny.of("proportional", power, centers, n=120, k=3)
    incumbent, default = Incumbent(case.solver, Polishing()), case.model().fit(case.X, **case.arguments)
    try_samples(incumbent, Settings(0), 1.03 * default.inertia_, SetSampling())
    assert case.valid(incumbent.best.labels)
    assert incumbent.cost <= 1.03 * default.inertia_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_cost_of_zero_is_optimal(estimator):
    X = np.repeat([[0.1, 0.7], [0.3, 0.2]], 7, axis=0)
    assert estimator(2, algorithm="guaranteed", random_state=0).fit(X).guarantee_ == 1


@pytest.mark.parametrize("epsilon", [0, -1, np.nan, np.inf, "0.1", None, True])
def test_bad_epsilon(epsilon):
    with pytest.raises(ValueError, match="epsilon must be"):
        eq.FairKMeans(2, algorithm="guaranteed", epsilon=epsilon).fit(TRIPLES)


def test_bad_algorithm():
    with pytest.raises(ValueError, match="'auto' or 'guaranteed'"):
        eq.FairKMeans(2, algorithm="lloyd").fit(TRIPLES)
