"""Bounds and guarantees under rules on particular rows and fixed centres, whether they use a rule or drop it."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import equiclust as eq

pytestmark = pytest.mark.filterwarnings("ignore:algorithm='guaranteed' was to prove")

X = np.array([0.0, 0.4, 1.0, 1.3, 3.0, 3.5, 4.4, 7.0])[:, None]
PATH = list(itertools.pairwise([0, 4, 1, 2, 3, 5, 6, 7]))
RULES = {
    "together": (eq.Together(pairs=[(0, 5)]), lambda labels: labels[0] == labels[5]),
    "apart": (eq.Apart([(0, 1)]), lambda labels: labels[0] != labels[1]),
    "with one of": (eq.WithOneOf([(0, 6), (0, 7)]), lambda labels: labels[0] in labels[6:]),
    "connected": (eq.Connected(PATH), lambda labels: sum(labels[a] != labels[b] for a, b in PATH) == 1),
}


def check(model, optimum, rows=X, least=0.3, **arguments):
    """With so small an ε, an enumeration that left the rule out would find cheaper labels."""
    model.set_params(algorithm="guaranteed", epsilon=1e-3, random_state=0).fit(rows, **arguments)
    assert optimum * (1 - 1e-9) <= model.inertia_ <= model.guarantee_ * optimum * (1 + 1e-9)
    assert least * optimum <= eq.lower_bound(model, rows, **arguments) <= optimum
    return model


def best_pair(distances, choices):
    return min(distances[:, list(pair)].min(axis=1).sum() for pair in choices)


@pytest.mark.parametrize(("power", "centers"), [(1, "rows"), (1, "anywhere"), (2, "anywhere")])
@pytest.mark.parametrize("name", RULES)
def test_pairs_and_connectedness(tiny, name, power, centers):
    rule, allows = RULES[name]
    case = tiny(X, [], None, 2, power, centers, further_rules=(rule,), allows=allows)
    assert case.optimum > tiny(X, [], None, 2, power, centers).optimum
    least = 0.3 if name in ("connected", "with one of") else 0.97
    assert least * case.optimum <= eq.lower_bound(case.model(), X) <= case.optimum
    assert allows(check(case.model(), case.optimum, least=least).labels_)


def test_a_radius_and_infinite_distances():
    rows = np.array([0, 0.1, 0.2, 0.3, 1.9, 4, 4.1, 4.2])[:, None]
    distances = cdist(rows, rows)
    limited, pairs = np.where(distances > 1.65, np.inf, distances), list(itertools.combinations(range(8), 2))
    optimum = best_pair(limited, pairs)
    assert optimum > best_pair(distances, pairs)
    check(eq.FairKMedoids(2, constraints=eq.Radius(1.65)), optimum, rows)
    check(eq.FairKMedoids(2, metric="precomputed"), optimum, limited)


def test_quotas_among_the_centres():
    optimum, town = best_pair(cdist(X, X), itertools.combinations(range(4), 2)), {"town": list("aaaabbbb")}
    model = eq.FairKMedoids(2, constraints=eq.CenterCounts("town", min={"a": 2}))
    assert check(model, optimum, attributes=town).medoid_indices_.max() < 4


def test_fixed_centres():
    optimum = best_pair(cdist(X, X), [(7, other) for other in range(7)])
    assert check(eq.FairKMedoids(2, fixed_centers=[7]), optimum, least=0.97).medoid_indices_[0] == 7
    optimum = min(cut * X[:cut].var() + np.square(X[cut:] - 6).sum() for cut in range(1, 8))
    assert check(eq.FairKMeans(2, fixed_centers=[[6.0]]), optimum, least=0.97).cluster_centers_[0] == 6
    optimum = min(np.abs(X[:cut] - np.median(X[:cut])).sum() + np.abs(X[cut:] - 6).sum() for cut in range(1, 8))
    check(eq.FairKMedian(2, fixed_centers=[[6.0]]), optimum, least=0.97)


def test_a_row_of_no_weight_still_links_others(tiny):
    rules, weights = (eq.Together(pairs=[(0, 3), (3, 7)]), eq.Apart([(3, 1)])), np.array([1, 1, 2, 0, 1, 1, 3, 1])
    case = tiny(X, [], None, 2, 2, "anywhere", weights, further_rules=rules)
    case.allows = lambda labels: labels[0] == labels[3] == labels[7] != labels[1]
    assert 0.97 * case.optimum <= eq.lower_bound(case.model(), X, sample_weight=weights) <= case.optimum


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_fixed_centre_among_many_features(form):
    rows, fixed = np.random.default_rng(0).normal(size=(8, 12)), np.ones((1, 12))
    splits = np.array(list(itertools.product([False, True], repeat=8)))[1:-1]
    optimum = min(np.square(rows[own] - fixed).sum() + rows[~own].var(axis=0).sum() * (~own).sum() for own in splits)
    assert 0.9 * optimum <= eq.lower_bound(eq.FairKMeans(2, fixed_centers=fixed), form(rows)) <= optimum


def test_a_number_of_clusters_that_the_fit_chose(tiny):
    model = eq.FairKMeans("auto", constraints=eq.Size(max=3))
    with pytest.raises(ValueError, match="Call fit first"):
        eq.lower_bound(model, X)
    assert check(model, tiny(X, eq.Size(max=3), None, 3, 2, "anywhere").optimum).n_clusters_ == 3


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedoids])
def test_rows_with_no_features_cost_nothing(estimator):
    model, nothing = estimator(2, constraints=eq.Size(4, 4), algorithm="guaranteed"), np.empty((8, 0))
    assert eq.lower_bound(model, nothing) == 0
    assert model.fit(nothing).guarantee_ == 1
