"""The rows that the solvers price say exactly what the audit charges."""

import numpy as np
import pytest

import equiclust as eq
from equiclust._run import Run
from equiclust.constraints.rules import LEAST, MOST
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import finite_space
from equiclust.model.problem import Problem

N, K = 40, 3
RNG = np.random.default_rng(0)
X, COLOUR = RNG.normal(size=(N, 2)), RNG.choice(list("abc"), N)
COLUMNS = {
    "kg": RNG.integers(-20, 90, N) / 10,
    "age": 1000 + RNG.normal(size=N),
    "mark": np.where(np.arange(N) % 3 == 0, np.nan, RNG.integers(30, 100, N)),
    "few": np.where(np.arange(N) % 3 == 0, RNG.integers(30, 100, N), np.nan),
}
WEIGHTS = {"none": None, "tenths": RNG.integers(1, 30, N) / 10, "equal": np.full(N, 2.5), "any": RNG.random(N) + 0.1}
SUMS = [
    eq.Size(min=12.5, max=13.5),
    eq.Size(tolerance=0, parts=[3, 2, 1]),
    eq.Proportional(0.01),
    eq.Balance(0.9),
    eq.Even(parts=[1, 1, 2]),
    eq.Diversity(3),
    eq.Chromatic(),
    eq.Counts({"a": [1, 9, 2]}),
    eq.Linear({"a": 2.5, "b": -1}, upper=[1, 2, 3], size=0.1),
    eq.Total("kg", max=30.05),
    eq.Total("age", tolerance=0.01, parts=[1, 2, 3]),
    eq.Mean("kg", within=0.01),
    eq.Mean("age", min=1000.3),
    eq.Mean("mark", within=0.5, skip_missing=True),
    eq.Mean("few", max=50, skip_missing=True),
]


def problem_of(rules, weights=None, **options):
    given = {"sensitive_features": COLOUR, "sample_weight": weights, "attributes": COLUMNS}
    return Problem.of(Euclidean(2), X, rules, K, **given | options)


def counts_of(problem, labels):
    """(Classes + loads) × clusters, as the solvers add them up."""
    rows, request, members = problem.rows, problem.request, 1.0 * (labels[:, None] == np.arange(K))
    weights = np.ones(N) if rows.weights is None else rows.weights
    by_class = (request.merged[rows.classes] == np.arange(request.rules.n_classes)[:, None]) * weights
    return np.vstack([by_class, *([] if rows.loads is None else [rows.loads.T])]) @ members


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("rule", SUMS, ids=repr)
def test_a_soft_rows_excess_is_what_the_audit_charges(rule, weights):
    soft = [eq.Soft(rule, price=3), eq.Size(max=900), eq.Soft(rule), eq.LeaveOut(max=900)]
    problem, labels = problem_of(soft, WEIGHTS[weights]), np.random.default_rng(1).integers(-1, K, N)
    rules = problem.request.priced_rules
    excess = np.maximum(rules.excess(counts_of(problem, labels)), 0).sum(axis=1)[~rules.hard]
    score = problem.score(labels, X[:K], Run(), cost=0.0)
    assert score.objective > 0 and not score.broken
    assert excess @ rules.price[~rules.hard] == pytest.approx(score.objective, rel=1e-9)
    assert excess @ rules.breach[~rules.hard] == pytest.approx(score.breach, rel=1e-9)
    given = {"sample_weight": WEIGHTS[weights], "attributes": COLUMNS}
    amount = eq.audit(labels, COLOUR, soft, **given).breach_totals[0]
    assert score.objective * problem.objective_unit == pytest.approx(3 * float(amount))


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("column", ["mark", "few"])
def test_hard_rows_of_a_mean_with_gaps_agree_with_the_audit(column, weights):
    problem = problem_of(eq.Mean(column, within=6 if column == "mark" else 12, skip_missing=True), WEIGHTS[weights])
    tried = np.random.default_rng(2).integers(K, size=(25, N))
    held = [problem.request.rules.hold(counts_of(problem, labels)) for labels in tried]
    assert held == [problem.request.audit(*problem.count(labels, Run())).ok for labels in tried]
    assert any(held) and not all(held)
    rules = problem.request.rules
    assert rules.load_totals == pytest.approx(problem.rows.loads.sum(axis=0), abs=1e-9)


def test_the_hard_rows_come_first_and_keep_their_prices():
    request = problem_of([eq.Soft(eq.Size(max=9), price=2), eq.Shares(upper={"a": 0.6}), eq.Soft(eq.Even())]).request
    hard, priced = request.rules, request.priced_rules
    assert request.soft_sums and hard.hard.all() and np.isinf(hard.bounds[MOST]).all()
    assert priced.price.tolist() == [np.inf] * 3 + [2] + [0] * 6
    assert priced.breach.tolist() == [0] * 4 + [1] * 6
    assert np.array_equal(priced.terms[:3].toarray(), hard.terms.toarray())
    for changed in (priced.waived(), priced.of_clusters(np.arange(2)), priced.with_sizes(np.ones(K), np.full(K, N))):
        assert np.array_equal(changed.price, priced.price) and np.array_equal(changed.breach, priced.breach)
    plain = problem_of(eq.Even()).request
    assert plain.priced_rules is plain.rules and not plain.soft_sums


def test_a_soft_floor_makes_closing_a_decision_and_spares_an_empty_cluster():
    problem = problem_of(eq.Soft(eq.Size(min=15), price=1), allow_empty=True)
    assert problem.request.closable and not problem.changed(allow_empty=False).request.closable
    labels = np.repeat([0, 1], [30, 10])
    assert problem.score(labels, X[:K], Run(), cost=0.0) == (0, 0, 0, 5)
    assert problem.changed(allow_empty=False).score(labels, X[:K], Run(), cost=0.0) == (1, 0, 0, 20)


def test_bounds_follow_the_sites():
    sites = {"seats": [5, 30.5, 12, 20], "least": [1, 4, 2, 3], "room": [np.inf, 10.25, 20, 30]}
    rules = [eq.Size(min="least", max="seats"), eq.Total("kg", max="room"), eq.Soft(eq.Size(max="least"), price=1)]
    space, points = finite_space(X, "means", "euclidean", X[:4])
    problem = Problem.of(space, points, rules, K, attributes=COLUMNS, site_attributes=sites)
    loose, by_site = problem.request.priced_rules.bounds, problem.request.site_bounds
    assert by_site[[MOST, LEAST, 2, 3]].tolist() == [
        [5, 30, 12, 20],
        [-1, -4, -2, -3],
        [np.inf, 102, 200, 300],
        [1, 4, 2, 3],
    ]
    assert np.array_equal(loose[:, 0], by_site.max(axis=1))
    centers = np.array([3, 0, 1])
    resolved = problem.at(centers).request
    assert np.array_equal(resolved.priced_rules.bounds, np.minimum(loose, by_site[:, centers]))
    assert resolved.site_bounds is None


def test_a_fit_meets_parts_and_a_mean_with_gaps():
    rules = [eq.Size(parts=[2, 1, 1]), eq.Mean("mark", min=55, skip_missing=True)]
    labels = eq.FairKMeans(K, constraints=rules, random_state=0).fit_predict(X, attributes=COLUMNS)
    assert np.bincount(labels).tolist() == [20, 10, 10]
    assert min(np.nanmean(COLUMNS["mark"][labels == j]) for j in range(K)) >= 55
    with pytest.raises(eq.InfeasibleError, match=f"over all rows is {np.nanmean(COLUMNS['mark']):.6g}"):
        eq.assign(X, X[:K], eq.Mean("mark", min=90, skip_missing=True), attributes=COLUMNS)
