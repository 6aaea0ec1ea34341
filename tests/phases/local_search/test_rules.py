"""Totals, relations, fixed centres and the choice of k, on synthetic rows beyond brute force."""

import itertools
import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.base import clone

import equiclust as eq

ESTIMATORS = [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids]


def grid(side):
    """The cells of a square, and the pairs that share an edge."""
    X = np.indices((side, side)).reshape(2, -1).T.astype(float)
    return X, np.argwhere(np.triu(cdist(X, X) == 1))


def n_pieces(edges, labels):
    inner = edges[labels[edges[:, 0]] == labels[edges[:, 1]]]
    return connected_components(sparse.coo_array((np.ones(len(inner)), inner.T), (len(labels),) * 2))[0]


def test_capacitated_medoids_reach_the_optimum_of_the_textbook_program():
    rng, n, k = np.random.default_rng(0), 24, 4
    X, demand = rng.random((n, 2)), rng.integers(1, 20, n)
    capacity, eye = int(demand.sum() / k / 0.93), np.eye(n)
    rows = [
        LinearConstraint(np.c_[np.kron(eye, np.ones(n)), 0 * eye], 1, 1),
        LinearConstraint(np.c_[np.kron(demand, eye), -capacity * eye], ub=0),
        LinearConstraint(np.c_[np.eye(n * n), -np.tile(eye, (n, 1))], ub=0),
        LinearConstraint(np.r_[np.zeros(n * n), np.ones(n)], k, k),
    ]
    best = milp(np.r_[cdist(X, X).ravel(), np.zeros(n)], constraints=rows, integrality=1, bounds=(0, 1)).fun
    model = eq.FairKMedoids(k, constraints=eq.Total("kg", max=capacity), random_state=0).fit(
        X, attributes={"kg": demand}
    )
    assert np.bincount(model.labels_, demand).max() <= capacity
    assert model.inertia_ == pytest.approx(best)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_regions_give_the_same_valid_labels_on_any_number_of_threads(kind):
    rng = np.random.default_rng(0)
    # Means have larger regions than sites.
    n = 3900 if kind is eq.FairKMeans else 600
    X, kg, k = rng.random((n, 2)), rng.integers(1, 9, n), n // 6
    cap = int(kg.sum() / k / 0.88)
    model = kind(k, constraints=eq.Total("kg", max=cap), effort=0.1, random_state=0)
    one, three = (model.set_params(n_jobs=n).fit_predict(X, attributes={"kg": kg}) for n in (1, 3))
    assert np.array_equal(one, three)
    assert np.bincount(one, kg).max() <= cap and len(set(one)) == k


def test_exact_sizes_hold_across_regions():
    X = np.random.default_rng(0).lognormal(size=(4000, 3))
    model = eq.FairKMeans(1000, constraints=eq.Size(4, 4), effort=0.1, random_state=0).fit(X)
    assert set(np.bincount(model.labels_)) == {4}
    assert 0.8 * model.inertia_ < model.assignment_.lower_bound


def test_progress_falls_as_the_work_rises_and_ends_at_the_cost():
    X = np.random.default_rng(0).normal(size=(200, 2))
    quick, long = (eq.FairKMeans(40, constraints=eq.Size(5, 5), effort=e, random_state=0).fit(X) for e in (0.1, 2))
    work, costs = np.array(long.progress_).T
    assert (np.diff(work) >= 0).all() and (np.diff(costs) <= 0).all() and costs[-1] == pytest.approx(long.inertia_)
    assert work[-1] > 5 * quick.progress_[-1][0]
    with pytest.raises(ValueError, match="effort must be a number from"):
        eq.FairKMeans(2, effort=0).fit(X)


def test_auto_finds_the_fewest_vans():
    kg = np.array([[7, 2, 1], [6, 2, 2], [5, 4, 1], [4, 3, 3], [8, 1, 1]]).ravel()
    X = np.random.default_rng(0).random((15, 2))
    model = eq.FairKMeans("auto", constraints=eq.Total("kg", max=10), random_state=0).fit(X, attributes={"kg": kg})
    assert model.n_clusters_ == len(model.cluster_centers_) == 5 and set(np.bincount(model.labels_, kg)) == {10}
    # The totals would fit in six, but no two rows share a van.
    assert model.fit(X[:9], attributes={"kg": [6] * 9}).n_clusters_ == 9


def test_auto_finds_the_cheapest_number_under_a_least_size():
    values = np.sort(np.random.default_rng(0).lognormal(size=90))
    # On a line the best groups are runs, which dynamic programming finds.
    best = np.r_[0, np.full(90, np.inf)]
    for end, size in itertools.product(range(91), (3, 4, 5)):
        if size <= end:
            best[end] = min(best[end], best[end - size] + size * values[end - size : end].var())
    model = eq.FairKMeans("auto", constraints=eq.Size(min=3), random_state=0).fit(values[:, None])
    assert np.bincount(model.labels_, minlength=model.n_clusters_).min() >= 3
    assert best[-1] * (1 - 1e-9) <= model.inertia_ <= 1.002 * best[-1]


def test_auto_under_a_radius_needs_as_few_sites_as_the_textbook_cover():
    X = np.random.default_rng(0).random((80, 2))
    fewest = milp(np.ones(80), constraints=LinearConstraint(cdist(X, X) <= 0.17, lb=1), integrality=1).fun
    model = eq.FairKMedoids("auto", constraints=eq.Radius(0.17), effort=0.2, random_state=0).fit(X)
    assert model.n_clusters_ == round(fewest)
    assert np.linalg.norm(X - model.cluster_centers_[model.labels_], axis=1).max() <= 0.17


@pytest.mark.parametrize("rule", [None, eq.Size(tolerance=0.1), eq.Apart([(0, 1)])])
def test_auto_needs_a_limit(rule):
    with pytest.raises(ValueError, match="needs a rule that limits"):
        eq.FairKMeans("auto", constraints=rule).fit(np.eye(4))


def test_a_mixed_fleet_leaves_trucks_unused_or_fills_them():
    rng, trucks = np.random.default_rng(0), np.array([200, 200, 120, 120, 120, 60, 60, 60])
    X, kg = rng.random((100, 2)), rng.integers(1, 12, 100)
    model = eq.FairKMeans(
        8, constraints=eq.Total("kg", 0.8 * trucks, trucks), allow_empty=True, effort=0.3, random_state=0
    )
    loads = np.bincount(model.fit_predict(X, attributes={"kg": kg}), kg, 8)
    assert ((loads == 0) | ((0.8 * trucks <= loads) & (loads <= trucks))).all() and not loads.all()


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("with_mean", [False, True])
def test_with_no_columns_any_valid_division_is_drawn_from_the_seed(kind, with_mean):
    _, groups = oracles.people(50)
    score = np.random.default_rng(0).normal(100, 15, 50)
    rules = [eq.Size(tolerance=0), eq.Even(), *[eq.Mean("score", within=0.5)] * with_mean]
    given = {"sensitive_features": groups, "attributes": {"score": score}}
    first, again, other = (
        kind(4, constraints=rules, random_state=seed).fit_predict(pd.DataFrame(index=range(50)), **given)
        for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    for column in (*groups.values(), np.zeros(50)):
        assert np.ptp(pd.crosstab(first, column).to_numpy(), axis=0).max() <= 1
    assert not with_mean or np.abs(np.bincount(first, score) / np.bincount(first) - score.mean()).max() <= 0.5


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_all_rules_at_once(kind, tmp_path):
    X, edges = grid(8)
    rng = np.random.default_rng(0)
    kg, home = rng.integers(1, 9, 64), np.where(np.arange(64) % 16 < 2, np.arange(64) // 16, np.nan)
    apart = np.array([(0, 7), (0, 63), (27, 28)])
    rules = [eq.Connected(edges), eq.Together("home"), eq.Apart(apart), eq.Radius(4.5), eq.Total("kg", tolerance=0.1)]
    rules.append(eq.Proportional(0.3))
    given = {"attributes": {"kg": kg, "home": home}, "sensitive_features": X.sum(axis=1) % 2}
    fixed = [9] if kind is eq.FairKMedoids else X[[9]]
    model = kind(4, constraints=rules, fixed_centers=fixed, effort=0.3, random_state=0).fit(X, **given)
    labels = model.labels_
    assert n_pieces(edges, labels) == 4 and np.ptp(labels[apart], axis=1).all()
    assert (labels[::16] == labels[1::16]).all() and np.array_equal(model.cluster_centers_[0], X[9])
    assert np.linalg.norm(X - model.cluster_centers_[labels], axis=1).max() <= 4.5 + 1e-9
    assert np.abs(np.bincount(labels, kg) * 4 / kg.sum() - 1).max() <= 0.1

    model.save(tmp_path / "model")
    for restored in (eq.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert restored.constraints_ == clone(model).constraints == rules
        assert restored.assignment_.shadow_prices == model.assignment_.shadow_prices
        with pytest.raises(ValueError, match="Pass constraints="):
            restored.assign(X[::-1], **given)
    assert n_pieces(edges, restored.assign(X, **given).labels) == 4


def test_a_planted_colouring_is_found_among_dense_pairs():
    rng = np.random.default_rng(0)
    X, colour, pairs = rng.normal(size=(150, 2)), np.arange(150) % 4, rng.integers(150, size=(2500, 2))
    pairs = pairs[np.ptp(colour[pairs], axis=1) > 0]
    labels = eq.FairKMeans(4, constraints=eq.Apart(pairs), effort=0.3, random_state=0).fit_predict(X)
    assert np.ptp(labels[pairs], axis=1).all()


def test_each_island_gets_its_own_clusters():
    X, edges = grid(6)
    edges = edges[(X[edges, 0] < 2).sum(axis=1) != 1]
    model = eq.FairKMeans(6, constraints=[eq.Connected(edges), eq.Size(6, 6)], effort=0.2, random_state=0).fit(X)
    assert n_pieces(edges, model.labels_) == 6


def test_inf_forbids_a_pair():
    D = np.array([[1, np.inf, 9], [1, 5, 9], [np.inf, 50, 9], [np.inf, 50, np.inf]])
    assert eq.assign(D, [0, 1, 2], eq.Size(max=2), metric="precomputed", objective="median").cost == 61
    model = eq.FairKMedoids("auto", metric="precomputed").fit(D, candidates=range(3))
    assert model.n_clusters_ == 2 and model.inertia_ == 73
    assert np.array_equal(model.transform(D), D[:, model.medoid_indices_])


def test_a_mean_leaves_its_place_only_as_far_as_the_radius_needs():
    X = np.array([[0.0, 0]] * 9 + [[4, 0]])
    assert eq.FairKMeans(1, constraints=eq.Radius(3)).fit(X).cluster_centers_ == pytest.approx(np.array([[1, 0]]))
    corners = np.array([[0, 0], [2, 0], [1, 3**0.5]])
    assert eq.FairKMeans("auto", constraints=eq.Radius(1.16)).fit(corners[[0, 0, 1, 2]]).n_clusters_ == 1


LINE = np.arange(6.0)[:, None]
PATH = list(itertools.pairwise(range(6)))


@pytest.mark.parametrize(
    ("k", "rules", "words"),
    [
        (2, [eq.Together(pairs=[(0, 2), (2, 4)]), eq.Apart([(4, 0)])], "row 4 = row 2 = row 0"),
        (2, eq.Apart([(3, 3)]), "row 3 with itself"),
        (2, eq.Apart([(0, 1), (1, 2), (0, 2)]), "No two of row 0, row 1, row 2 may share"),
        (2, eq.Apart([*PATH[:4], (4, 0)]), "ring of odd length"),
        (3, eq.Together(pairs=PATH[:4]), "form 2 sets, too few for 3"),
        (2, [eq.Together(pairs=PATH[:3]), eq.Size(max=3)], "row 0, row 1, row 2, row 3, whose size is 4"),
        (2, [eq.Connected(PATH[:4]), eq.Size(min=2)], "island of row 5"),
        (2, eq.Connected(PATH[::2]), "3 islands"),
        (2, [eq.Together(pairs=[(0, 5)]), eq.Radius(2)], "row 0, row 5, which stay together"),
        (2, eq.Radius(0.4), "No centre can reach two of"),
        (2, [eq.Connected(PATH), eq.Together(pairs=[(0, 5)])], "every one was tried"),
    ],
)
def test_a_contradiction_is_refused_with_its_rows(k, rules, words):
    with pytest.raises(eq.InfeasibleError, match=words):
        eq.FairKMeans(k, constraints=rules, effort=0.1).fit(LINE)


def test_a_row_that_no_site_reaches_is_named():
    with pytest.raises(eq.InfeasibleError, match="radius of row 5"):
        eq.FairKMedoids("auto", constraints=eq.Radius(1)).fit(LINE, candidates=[[1], [3]])


@pytest.mark.parametrize("rule", [eq.Apart([(0, 1)]), eq.Radius(1), eq.Together("home"), eq.Connected(PATH)])
def test_relations_are_refused_at_once_for_dask_streams_and_coresets(rule):
    import dask.array as da

    model = eq.FairKMeans(2, constraints=rule)
    for call, X in (
        (model.fit, da.from_array(LINE, 3)),
        (model.partial_fit, LINE),
        (model.fit, eq.build_coreset(LINE, 2)),
    ):
        with pytest.raises(ValueError, match=r"needs (all rows in memory|every row whole)"):
            call(X)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: eq.Apart([(0, 1, 2)]), "pairs of row positions"),
        (lambda: eq.Apart([("a", "b")]), "not names or ids"),
        (lambda: eq.Together([(0, 1)]), r"Together\(pairs=\)"),
        (lambda: eq.Radius(-1), "0 or more"),
        (lambda: eq.audit([0, 1], None, eq.Apart([(0, 2)])), "positions 0 to 1"),
        (lambda: eq.audit([0, 1], None, eq.Radius(1)), "distances="),
        (lambda: eq.audit([0, 1], None, eq.Connected(sparse.eye_array(3))), "matrix for 3 rows"),
    ],
)
def test_bad_settings_get_a_clear_error(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_the_audit_finds_each_broken_relation():
    rules = [eq.Together(pairs=[(0, 1)]), eq.Apart([(0, 2)]), eq.Radius(1), eq.Connected([(0, 1), (1, 2)])]
    found = eq.audit(["a", "b", "a"], None, rules, distances=[1, 1.5, 0]).violations
    assert {(check.cluster, check.measure) for check in found} == {
        *[("a", "split"), ("b", "split"), ("a", "clashes"), ("b", "radius"), ("a", "pieces")]
    }


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.filterwarnings("error")
def test_the_scale_of_the_features_does_not_matter(scale):
    model = eq.FairKMeans(2, constraints=[eq.Apart([(0, 1)]), eq.Size(3, 3)], random_state=0).fit(scale * LINE)
    assert model.inertia_ == pytest.approx(scale**2 * 40 / 3) and model.assignment_.lower_bound > 0
