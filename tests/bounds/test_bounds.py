"""`lower_bound` never exceeds the optimum, and comes near it."""

import itertools
from functools import partial

import numpy as np
import oracles
import pytest
from scipy import sparse

import equiclust as eq
from equiclust._run import Run
from equiclust.bounds import plan, prover
from equiclust.bounds.parameters import Admm, BoundParameters, Guiding, MethodLimits, SiteSearch
from equiclust.coresets.parameters import CellParameters

SPACES = [(1, "rows"), (2, "rows"), (1, "anywhere"), (2, "anywhere")]
# Thins the rows however few they are.
THINNING = CellParameters(cached_rows=0, rows_per_cell=2)


def check(case, least, **parts):
    assert least * case.optimum <= case.prover(BoundParameters(**parts)).prove() * case.unit <= case.optimum


@pytest.fixture
def use_parameters(monkeypatch):
    """`lower_bound` takes no tuned numbers, so these go to the prover that it makes."""

    def use(**parts):
        given = partial(prover.Prover, parameters=BoundParameters(**parts))
        monkeypatch.setattr("equiclust.estimators.bounds.Prover", given)

    return use


def best_split(numbers):
    """The k-means cost of the best split in two of some numbers, which is at some point of their order."""
    ordered = np.sort(numbers)
    return min(cut * ordered[:cut].var() + (len(ordered) - cut) * ordered[cut:].var() for cut in range(1, len(ordered)))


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
    assert 0.7 * closed.optimum <= eq.lower_bound(closed.model(), X) <= closed.optimum


@pytest.mark.parametrize("metric", ["cityblock", "cosine", "sqeuclidean"])
def test_candidates_in_any_measure(tiny, metric):
    check(tiny.of("proportional", 1, np.random.default_rng(1).normal(size=(5, 2)), metric=metric), 0.8)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("d", [7, 30])
@pytest.mark.parametrize("kind", ["overlapping", "chromatic"])
def test_many_features(tiny, kind, d, power):
    check(tiny.of(kind, power, "anywhere", d=d), 0.85 if power == 2 else 0.6)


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


@pytest.mark.parametrize(("power", "centers", "d"), [(1, "rows", 2), (1, "anywhere", 2), (2, "anywhere", 9)])
def test_valid_whenever_it_is_stopped(tiny, monkeypatch, power, centers, d):
    case, bounds = tiny.of("proportional", power, centers, d=d), []
    for looks in (1, 3, 10, 30, 100, 1000):
        proving, clock = case.prover(), itertools.count()
        with monkeypatch.context() as patch:
            patch.setattr(Run, "elapsed", property(lambda _, clock=clock: next(clock)))
            patch.setattr(proving.run, "time_limit", looks)
            bounds.append(proving.prove())
    assert bounds[0] == 0 and 0.5 * case.optimum <= max(bounds) <= case.optimum


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedoids])
def test_threads_do_not_change_it(estimator):
    X = oracles.people(800)[0]
    alone, shared = (eq.lower_bound(estimator(3, n_jobs=jobs), X, time_limit=None) for jobs in (1, 2))
    assert alone == shared > 0


def test_many_clusters_of_very_different_sizes():
    """On a line, dynamic programming gives the optimum, and the relaxation has no gap."""
    numbers, k = np.sort(np.random.default_rng(0).lognormal(0, 1.5, 200)), 20
    sums, squares = (np.r_[0, np.cumsum(numbers**power)] for power in (1, 2))
    lengths = np.arange(201) - np.arange(201)[:, None]
    runs = squares - squares[:, None] - (sums - sums[:, None]) ** 2 / np.maximum(lengths, 1)
    runs[lengths <= 0], least = np.inf, np.r_[0, np.full(200, np.inf)]
    for _ in range(k):
        least = (least[:, None] + runs).min(axis=0)
    assert 0.995 * least[-1] <= eq.lower_bound(eq.FairKMeans(k), numbers[:, None], time_limit=None) <= least[-1]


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
def test_sites_that_are_too_many_for_a_table(tiny, power):
    check(tiny.of("overlapping", power, "rows"), 0.8, sites=SiteSearch(table_costs=0))


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
@pytest.mark.parametrize("power", [1, 2])
def test_sites_that_are_too_many_for_a_pass(tiny, power, metric):
    limits = MethodLimits(many_pairs=0, most_pairs=0)
    check(tiny.of("size", power, "rows", metric=metric, weights=[1, 3, 0, 2, 1, 1, 2, 4]), 0.3, limits=limits)


@pytest.mark.parametrize("power", [1, 2])
def test_a_sample_guides_the_proof_but_is_no_part_of_it(tiny, power):
    check(tiny.of("proportional", power, "anywhere"), 0.1, guiding=Guiding(sample_rows=7, fewest_rows=0))


def test_a_sample_guides_the_proof_to_near_the_optimum(use_parameters):
    use_parameters(guiding=Guiding(sample_rows=500, fewest_rows=0))
    X = np.random.default_rng(0).normal(size=(2000, 1))
    assert 0.9 * best_split(X[:, 0]) <= eq.lower_bound(eq.FairKMeans(2), X) <= best_split(X[:, 0])


@pytest.mark.parametrize(
    ("power", "centers", "options", "least"),
    [
        (2, "anywhere", {}, 0.5),
        (1, "anywhere", {}, 0.5),
        (2, "anywhere", {"d": 12}, 0.5),
        (1, "anywhere", {"d": 12}, 0.4),
        (1, "rows", {"metric": "euclidean"}, 0.5),
        (1, "rows", {"metric": "chebyshev"}, 0.2),
        (2, "rows", {"metric": "chebyshev"}, 0.05),
        (1, np.random.default_rng(1).normal(size=(5, 2)), {}, 0.5),
    ],
)
def test_rows_that_are_too_many_to_hold(tiny, power, centers, options, least):
    case = tiny.of("size", power, centers, **options)
    case.X[4:] = case.X[:4] + 0.05 * case.X[4:]
    limits = MethodLimits(held_values=90, held_centers=6, cells=6, cells_at_sites=6, many_pairs=40)
    assert not plan.fits_in_memory(case.solver.problem, limits)
    check(case, least, limits=limits, admm=Admm(most_rows=6))


def test_a_summary_of_thinned_rows_comes_near_the_optimum(use_parameters):
    use_parameters(limits=MethodLimits(held_values=8000, cells=200), admm=Admm(most_clusters=0), cells=THINNING)
    X = np.random.default_rng(0).normal(size=(3000, 1))
    assert 0.9 * best_split(X[:, 0]) <= eq.lower_bound(eq.FairKMeans(2), X) <= best_split(X[:, 0])


def test_a_bound_that_is_too_high_is_an_error(monkeypatch):
    X = oracles.people(30)[0]
    monkeypatch.setattr(prover.Prover, "prove", lambda self: 1.001 * self.guide.objective)
    with pytest.raises(RuntimeError, match="exceeds"):
        eq.lower_bound(eq.FairKMeans(2), X)
    with pytest.raises(RuntimeError, match="exceeds"):
        eq.FairKMeans(2, algorithm="guaranteed").fit(X)


def test_chords_stand_in_for_many_arcs(use_parameters):
    X = np.random.default_rng(0).uniform(-0.5, 0.5, (1100, 2))
    model = eq.FairKMedoids(3, metric="haversine", random_state=0).fit(X)
    use_parameters(limits=MethodLimits(many_pairs=0))
    assert 0.97 * model.inertia_ <= eq.lower_bound(model, X) <= model.inertia_


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian])
def test_rows_that_stay_on_dask(use_parameters, estimator):
    da = pytest.importorskip("dask.array")
    use_parameters(limits=MethodLimits(held_values=10**5, cells=300), admm=Admm(most_rows=64), cells=THINNING)
    X = np.repeat([-4.0, -2.0, 3.0, 4.0], 9000)[:, None] + np.tile([-0.01, 0, 0.01], 12_000)[:, None]
    middles = np.where(X < 0, -3.0, 3.5)
    optimum = (np.abs(X - middles) ** (2 if estimator is eq.FairKMeans else 1)).sum()
    bound = eq.lower_bound(estimator(2), da.from_array(X, (10_000, 1)))
    assert 0.95 * optimum <= bound <= optimum
