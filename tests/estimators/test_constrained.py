import inspect

import numpy as np
import oracles
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import equiclust as eq

X = oracles.people(90, d=3)[0]


def test_the_constructor_is_that_of_k_means_constrained():
    parameters = inspect.signature(eq.KMeansConstrained).parameters
    assert " ".join(parameters) == (
        "n_clusters size_min size_max init n_init max_iter tol verbose random_state copy_x n_jobs"
    )


@pytest.mark.parametrize("init", ["k-means++", "random", lambda X, k, random_state: X[random_state.choice(90, k)]])
def test_labels_are_the_best_for_the_centres_within_the_sizes(init):
    model = eq.KMeansConstrained(4, 21, 24, init, random_state=0).fit(X)
    costs = cdist(X, model.cluster_centers_, "sqeuclidean")
    assert oracles.valid(model.labels_, eq.Size(21, 24), None, 4)
    assert model.inertia_ == pytest.approx(oracles.best_assignment(costs, eq.Size(21, 24), None))
    assert np.array_equal(model.predict(X), model.labels_)
    assert np.array_equal(model.predict(X, None, None), costs.argmin(axis=1))
    assert model.transform(X) == pytest.approx(np.sqrt(costs))
    assert model.score(X) == pytest.approx(-costs.min(axis=1).sum())


def test_float32_is_kept_and_gives_the_same_clusters():
    single, double = (eq.KMeansConstrained(4, 20, random_state=0).fit(X.astype(kind)) for kind in "fd")
    assert single.cluster_centers_.dtype == single.transform(X.astype("f")).dtype == np.float32
    assert single.cluster_centers_ == pytest.approx(double.cluster_centers_, abs=1e-5)


def test_a_batch_too_small_says_how_to_label_it():
    model = eq.KMeansConstrained(3, 25, 35, random_state=0).fit(X)
    for rows in (5, 40):
        with pytest.raises(ValueError, match=r"size_min.*predict\(X, size_min=None"):
            model.predict(X[:rows])
    assert len(model.predict(X[:5], size_min=None)) == 5
    assert np.bincount(model.predict(X[:6], size_min=2)).tolist() == [2, 2, 2]


def test_max_iter_cuts_the_descent_short():
    short, long = (eq.KMeansConstrained(6, n_init=1, max_iter=steps, random_state=0).fit(X) for steps in (1, 20))
    assert short.n_iter_ == 1
    assert long.inertia_ < short.inertia_


def test_given_centres_are_used_once_and_left_unchanged():
    start = X[:3].copy()
    with pytest.warns(RuntimeWarning, match="n_init"):
        eq.KMeansConstrained(3, init=start).fit(X)
    assert np.array_equal(start, X[:3])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"size_min": 40}, "product of size_min and n_clusters"),
        ({"size_max": 20}, "product of size_max and n_clusters"),
        ({"size_min": 9, "size_max": 8}, "size_max must be larger"),
        ({"size_max": 91}, "smaller than the number of data points.*size_max=None gives the same"),
        ({"size_min": -1}, "or as None for no bound"),
        ({"size_max": np.array([20, 30, 40])}, r"FairKMeans\(3, constraints=Size\(min=None, max=\[20, 30, 40\]\)\)"),
        ({"n_init": 0}, "n_init"),
        ({"max_iter": -1}, "Number of iterations should be"),
        ({"init": "best"}, "init must be"),
        ({"init": X[:2], "n_init": 1}, "does not match the number of clusters 3"),
        ({"init": X[:3, :2], "n_init": 1}, "does not match the number of features"),
        ({"n_clusters": 91}, "n_samples=90"),
        ({"tol": None}, "tol must be a number"),
        ({"tol": np.nan}, "tol must be a number"),
    ],
)
def test_bad_settings_raise_value_errors(settings, message):
    with pytest.raises(ValueError, match=message):
        eq.KMeansConstrained(**{"n_clusters": 3, **settings}).fit(X)


def test_weights_point_to_the_class_that_takes_them():
    model = eq.KMeansConstrained(3, 25, n_init=1).fit(X, sample_weight=None)
    for method in (model.fit, model.fit_predict, model.fit_transform, model.predict, model.score):
        with pytest.raises(TypeError, match=r"FairKMeans\(3, constraints=Size\(min=25, max=None\)\).fit\(X, sample_w"):
            method(X, sample_weight=np.ones(len(X)))
    with pytest.raises(ValueError, match="a size of its own"):
        model.predict(X, size_min=np.array([20, 30, 40]))


def test_sparse_input_points_to_the_class_that_takes_it():
    with pytest.raises(NotImplementedError, match="FairKMeans"):
        eq.KMeansConstrained(2).fit(sparse.csr_array(X))
