"""`Anticlustering`, against brute force and sums of squares that are worked out here. All data is synthetic."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

import equiclust as eq
from equiclust.phases.local_search import search


def between(X, labels, weights=None):
    weights = np.ones(len(X)) if weights is None else weights
    mean = np.average(X, 0, weights)
    groups = [labels == label for label in set(labels) - {-1}]
    return sum(weights[own].sum() * ((np.average(X[own], 0, weights[own]) - mean) ** 2).sum() for own in groups)


def rows(n, d=3, seed=0):
    return np.random.default_rng(seed).lognormal(0, 0.6, size=(n, d))


SEX = np.array(list("FFFFMMMMM"))
AGE = np.array([20, 61, 35, 44, 52, 29, 38, 47, 58])
WEIGHTS = np.array([1, 2, 3, 1, 2, 3, 1, 2, 3])


def equal(labels):
    return np.ptp(np.bincount(labels, minlength=3)) == 0


# The constraints, the arguments of `fit`, and the same rules as a test of some labels.
SMALL = {
    "plain": (None, {}, equal),
    "groups": (None, {"sensitive_features": SEX}, lambda z: equal(z) and len(set(z[:4])) == 3),
    "range": (eq.Size(2, 5), {}, lambda z: np.bincount(z, minlength=3).min() >= 2),
    "parts": (eq.Size(parts=[4, 3, 2]), {}, lambda z: np.bincount(z).tolist() == [4, 3, 2]),
    "pairs": (
        [eq.Together(pairs=[(0, 1)]), eq.Apart([(2, 3), (1, 4)])],
        {},
        lambda z: equal(z) and z[0] == z[1] and z[2] != z[3] and z[1] != z[4],
    ),
    "mean": (
        eq.Mean("age", min=38),
        {"attributes": {"age": AGE}},
        lambda z: equal(z) and np.bincount(z, AGE).min() >= 3 * 38,
    ),
    "weights": (
        eq.Size(5, 7),
        {"sample_weight": WEIGHTS},
        lambda z: np.abs(np.bincount(z, WEIGHTS, 3) - 6).max() <= 1,
    ),
    "chain": (
        [eq.Connected([(row, row + 1) for row in range(8)]), eq.Size(min=1)],
        {},
        lambda z: np.count_nonzero(np.diff(z)) == 2 and len(set(z)) == 3,
    ),
}
LABELLINGS = np.array(list(itertools.product(range(3), repeat=9)))


@pytest.mark.parametrize("name", SMALL)
def test_the_optimum_of_a_small_problem_is_found(name):
    (rules, arguments, allowed), X = SMALL[name], rows(9, seed=len(name))
    weights = arguments.get("sample_weight")
    model = eq.Anticlustering(3, rules, random_state=0).fit(X, **arguments)
    candidates = LABELLINGS if name == "parts" else LABELLINGS[LABELLINGS[:, 0] == 0]
    assert allowed(model.labels_)
    assert model.inertia_ == pytest.approx(between(X, model.labels_, weights))
    assert model.inertia_ == pytest.approx(min(between(X, z, weights) for z in candidates if allowed(z)))
    assert model.assignment_.lower_bound == 0 and not model.assignment_.optimal


def test_the_search_improves_on_the_deal_whatever_the_threads():
    X = rows(400)
    one, two = (eq.Anticlustering(40, effort=0.3, n_jobs=jobs, random_state=0).fit(X + 1e6) for jobs in (1, 2))
    assert (one.labels_ == two.labels_).all()
    assert one.inertia_ == pytest.approx(between(X, one.labels_), rel=1e-5)
    assert one.inertia_ < 0.7 * one.progress_[0][1]
    assert np.allclose(one.cluster_centers_ - 1e6, [X[one.labels_ == label].mean(axis=0) for label in range(40)])


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(search, "near_items", lambda *_: pytest.fail("the deal should have been enough"))


@pytest.mark.usefixtures("no_search")
def test_many_rows_are_only_dealt():
    X, groups = rows(25_000), np.random.default_rng(0).integers(3, size=(25_000, 2))
    labels = eq.Anticlustering(20, random_state=0).fit_predict(X, sensitive_features=groups)
    assert eq.audit(labels, groups, [eq.Even(), eq.Size(tolerance=0)]).ok
    assert between(X, labels) < 1e-4 * between(X, np.arange(len(X)) % 20)


@pytest.mark.usefixtures("no_search")
@pytest.mark.parametrize("kind", [eq.FairKMeans, eq.FairKMedoids])
def test_means_with_no_features_are_met_by_the_deal(kind):
    columns, groups = dict(zip("abcd", rows(5000, 4).T, strict=True)), np.arange(10_000).reshape(-1, 2) % [3, 7]
    rules = [eq.Size(tolerance=0), eq.Even(), *(eq.Mean(name, within=0.003) for name in columns)]
    labels = kind(20, constraints=rules, random_state=0).fit_predict(
        np.empty((5000, 0)), sensitive_features=groups, attributes=columns
    )
    assert all(np.abs(np.bincount(labels, each) / 250 - each.mean()).max() <= 0.003 for each in columns.values())


def test_spread_makes_the_variances_alike_in_any_unit():
    X = np.column_stack([rows(200, 2), np.arange(200) % 2, np.ones(200)])
    plain, spread, small = (
        eq.Anticlustering(5, spread=asked, effort=0.1, random_state=0).fit(X * unit)
        for asked, unit in ((False, 1), (True, 1), (True, 2.0**-20))
    )
    ranges = [np.ptp([X[fit.labels_ == label, :2].var(0) for label in range(5)], axis=0) for fit in (plain, spread)]
    assert ranges[1].sum() < 0.7 * ranges[0].sum()
    assert (small.labels_ == spread.labels_).all() and spread.cluster_centers_.shape == (5, 4)


@pytest.mark.parametrize("rule", [eq.Size(parts=[70, 15, 15]), eq.Even(parts=[70, 15, 15])])
def test_the_defaults_follow_the_parts_of_another_rule(rule):
    groups = np.arange(200) < 60
    model = eq.Anticlustering(3, rule, effort=0.1, random_state=0).fit(rows(200), sensitive_features=groups)
    assert model.assignment_.group_counts.tolist() == [[98, 42], [21, 9], [21, 9]]


def test_rows_of_any_weight_can_be_divided():
    X, weights, groups = rows(120), rows(120, 1, seed=1).ravel(), np.arange(120) % 3
    model = eq.Anticlustering(4, effort=0.2, random_state=0).fit(X, sample_weight=weights, sensitive_features=groups)
    assert np.ptp(model.assignment_.group_counts, axis=0).max() < weights.mean()
    assert model.inertia_ == pytest.approx(between(X, model.labels_, weights))
    assert model.inertia_ < 0.05 * between(X, np.arange(120) // 30, weights)


def test_rows_are_left_out_pinned_and_wished_for():
    X, pins = rows(50), np.r_[2, 0, np.full(48, np.nan)]
    rules = [eq.Size(10, 10), eq.LeaveOut(), eq.Pin("team"), eq.Soft(eq.Together(pairs=[(0, 5), (0, 1)]))]
    model = eq.Anticlustering(4, rules, effort=0.3, random_state=0).fit(X, attributes={"team": pins})
    assert np.bincount(model.labels_ + 1).tolist() == [10] * 5
    assert model.labels_[[0, 1, 5]].tolist() == [2, 0, 2] and model.assignment_.breaches == (1,)
    assert model.inertia_ == pytest.approx(between(X, model.labels_))
    assert model.inertia_ < 0.05 * between(X, np.arange(50) % 5 - 1)


def test_it_is_saved_and_pickled(tmp_path):
    model = eq.Anticlustering(3, eq.Size(min=2), True, effort=0.1, random_state=0).fit(sparse.csr_array(rows(12)))
    model.save(tmp_path / "teams", {"year": 4})
    for copy in (eq.load(tmp_path / "teams"), pickle.loads(pickle.dumps(model))):
        assert copy.get_params() == model.get_params() and copy.constraints_ == model.constraints_
        assert (copy.labels_ == model.labels_).all() and (copy.cluster_centers_ == model.cluster_centers_).all()
        assert (copy.inertia_, copy.n_clusters_) == (model.inertia_, 3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"constraints": eq.Radius(1)}, "about centres"),
        ({"constraints": eq.Soft(eq.Radius(1))}, "about centres"),
        ({"constraints": eq.OpeningCost(1)}, "about centres"),
        ({"constraints": eq.CenterCounts("sex", min=1)}, "about centres"),
        ({"constraints": eq.WorstGroup()}, "about centres"),
        ({"constraints": eq.Size(max="seats")}, "about centres"),
        ({"constraints": eq.Size(parts=[1, 2, 3])}, "3 parts, but there are 2"),
        ({"constraints": eq.Size(max=2)}, "Size"),
        ({"n_clusters": "auto"}, "n_clusters must be"),
        ({"n_clusters": 7}, "more than the number of rows"),
        ({"spread": "yes"}, "True or False"),
        ({"effort": 0}, "effort must be"),
    ],
)
def test_what_cannot_be_done_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        eq.Anticlustering(**arguments).fit(rows(6))


@parametrize_with_checks(
    [eq.Anticlustering(effort=0.1)],
    expected_failed_checks=lambda _: {"check_clustering": "It expects compact clusters."},
)
def test_scikit_learn_accepts_it(estimator, check):
    check(estimator)
