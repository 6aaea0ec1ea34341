import pickle
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import equiclust as eq

FAIR = eq.Proportional(0.1)
WEIGHTS_ARE_NOT_COPIES = "A weighted row keeps one label, and seeding draws differently from repeated rows."


def expected_failures(estimator):
    failures = {
        f"check_sample_weight_equivalence_on_{kind}_data": WEIGHTS_ARE_NOT_COPIES for kind in ("dense", "sparse")
    }
    if isinstance(estimator, eq.KMeansConstrained):
        unsupported = "As in k-means-constrained, sparse input raises NotImplementedError."
        return {f"check_estimator_sparse_{kind}": unsupported for kind in ("tag", "array", "matrix")}
    return failures


@parametrize_with_checks(
    [eq.FairKMeans(3), eq.FairKMedian(3, n_init=2), eq.FairKMedoids(3, n_init=2), eq.KMeansConstrained(3, n_init=2)],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def fitted():
    X, groups = oracles.people(20_000, d=3)
    return X, groups, eq.FairKMeans(5, constraints=FAIR, random_state=0).fit(X, sensitive_features=groups)


def test_the_attributes_agree_with_the_labels(fitted):
    X, groups, model = fitted
    means = [X[model.labels_ == cluster].mean(axis=0) for cluster in range(5)]
    assert model.cluster_centers_ == pytest.approx(np.array(means))
    assert model.inertia_ == pytest.approx(oracles.sse(X, model.labels_))
    assert eq.audit(model.labels_, groups, FAIR, n_clusters=5, allow_empty=False)
    assert model.guarantee_ is None
    again = eq.assign(X, model.cluster_centers_, FAIR, sensitive_features=groups, allow_empty=False)
    assert model.assignment_.lower_bound <= again.cost
    assert model.assignment_.gap < 1e-3


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_labels_do_not_depend_on_the_thread_count(fitted, n_jobs):
    X, groups, model = fitted
    other = clone(model).set_params(n_jobs=n_jobs).fit(X, sensitive_features=groups)
    assert np.array_equal(other.labels_, model.labels_)
    assert np.array_equal(other.cluster_centers_, model.cluster_centers_)


def test_predict_is_the_nearest_centre_and_assign_keeps_the_constraints(fitted):
    model = pickle.loads(pickle.dumps(fitted[2]))
    X, groups = oracles.people(600, seed=9, d=3)
    assert np.array_equal(model.predict(X), cdist(X, model.cluster_centers_).argmin(axis=1))
    assert not eq.audit(model.predict(X), groups, FAIR)
    assert oracles.valid(model.assign(X, sensitive_features=groups).labels, FAIR, groups, 5)


def test_groups_alone_mean_proportional_and_assign_remembers_it():
    X, groups = oracles.people(300)
    model = eq.FairKMeans(3, random_state=0).fit(X, sensitive_features=groups)
    assert oracles.valid(model.labels_, eq.Proportional(0.2), groups, 3)
    with pytest.raises(ValueError, match="Pass sensitive_features"):
        model.assign(X)


def test_with_no_constraint_it_is_at_least_as_good_as_scikit_learn():
    X = oracles.people(5000, d=4)[0]
    assert (
        eq.FairKMeans(8, random_state=0).fit(X).inertia_ <= KMeans(8, n_init=10, random_state=0).fit(X).inertia_ * 1.001
    )


def test_a_pipeline_routes_the_groups():
    X, groups = oracles.people(300)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), eq.FairKMeans(3, constraints=FAIR, random_state=0))
        assert oracles.valid(clone(pipeline).fit_predict(X, sensitive_features=groups), FAIR, groups, 3)
        assert oracles.valid(pipeline.fit(X, sensitive_features=groups)[-1].labels_, FAIR, groups, 3)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_data_frames_give_the_labels_of_arrays(frame):
    X, groups = oracles.people(300)
    model = eq.FairKMeans(3, random_state=0)
    labels = model.fit_predict(frame({"x": X[:, 0], "y": X[:, 1]}), sensitive_features=frame(groups))
    assert list(model.feature_names_in_) == ["x", "y"]
    assert np.array_equal(labels, model.fit_predict(X, sensitive_features=groups))


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e9), (1e50, 0)])
@pytest.mark.parametrize("n", [200, 8000])
def test_scale_and_origin_do_not_matter(scale, shift, n):
    X, people = oracles.people(n)
    groups = people["race"]
    model = eq.FairKMeans(4, constraints=FAIR, random_state=0)
    plain = model.fit(X, sensitive_features=groups).inertia_
    labels = model.fit_predict(X * scale + shift, sensitive_features=groups)
    assert oracles.sse(X, labels) == pytest.approx(plain, rel=5e-3)
    assert model.inertia_ / scale**2 == pytest.approx(oracles.sse(X, labels), rel=1e-5)
    assert model.assignment_.gap < 0.02


@pytest.mark.parametrize("estimator", [eq.FairKMeans, eq.FairKMedian, eq.FairKMedoids])
@pytest.mark.parametrize(
    ("X", "k", "constraints", "groups", "cost"),
    [
        (np.ones((60, 2)), 4, FAIR, np.arange(60) % 2, 0),
        (np.ones((9000, 2)), 4, eq.Size(2250, 2250), None, 0),
        (np.arange(12.0).reshape(6, 2), 6, None, None, 0),
        (np.arange(12.0).reshape(6, 2), 6, FAIR, ["a"] * 6, 0),
        (np.array([[0.0, 7], [1, 7], [1, 7], [0, 7]]), 2, eq.Size(max=10**9), None, 0),
        (np.repeat(np.eye(2), 5, axis=0), 4, None, None, 0),
        (np.array([[3.0]]), 1, None, None, 0),
        (np.array([[0.0], [1], [2]]), 1, FAIR, list("aab"), 2),
    ],
)
def test_degenerate_input_simply_works(estimator, X, k, constraints, groups, cost):
    model = estimator(k, constraints=constraints, random_state=0).fit(X, sensitive_features=groups)
    assert eq.audit(model.labels_, groups, constraints, n_clusters=k, allow_empty=False)
    assert model.inertia_ == pytest.approx(cost, abs=1e-12)
    assert 0 <= model.assignment_.gap < 1e-6


@pytest.mark.parametrize(
    ("X", "settings", "groups", "message"),
    [
        ([[0, 1], [2, np.nan]], {}, None, "NaN, first in row 1, column 1"),
        (pd.DataFrame({"a": [0, 1], "b": [np.inf, 1]}), {}, None, "infinity, first in row 0, column 'b'"),
        ([[0], [1e200]], {}, None, "too large"),
        ([[0], [1]], {}, ["a"], "1 rows, but the data has 2"),
        ([[0], [1]], {"n_clusters": 3}, None, "more than the number of rows"),
        ([[0], [1]], {"n_clusters": 0}, None, "n_clusters must be"),
        ([[0], [1]], {"n_init": 0}, None, "n_init must be"),
        ([[0], [1]], {"init": [[0, 1]]}, None, "init has shape"),
        ([[0], [1]], {"time_limit": -1}, None, "time_limit must be"),
        ([[0], [1]], {"n_jobs": 0}, None, "n_jobs must be"),
    ],
)
def test_bad_input_gets_one_clear_error(X, settings, groups, message):
    with pytest.raises(ValueError, match=message):
        eq.FairKMeans(**{"n_clusters": 2, **settings}).fit(X, sensitive_features=groups)


@pytest.mark.parametrize("seed", range(4))
def test_given_centres_keep_their_clusters(seed):
    X = np.r_[np.zeros((20, 1)), np.ones((20, 1)) * 9]
    model = eq.FairKMeans(2, init=[[8], [1]], random_state=seed).fit(X)
    np.testing.assert_allclose(model.cluster_centers_, [[9], [0]], rtol=0, atol=1e-15)


def test_weights_count_in_sizes_shares_and_costs():
    X, groups = oracles.people(3000)
    weights = np.random.default_rng(0).lognormal(size=3000)
    constraints = [FAIR, eq.Size(0.19 * weights.sum(), 0.21 * weights.sum())]
    model = eq.FairKMeans(5, constraints=constraints, random_state=0)
    model.fit(X, sensitive_features=groups, sample_weight=weights)
    assert eq.audit(model.labels_, groups, constraints, sample_weight=weights)
    assert model.inertia_ == pytest.approx(oracles.sse(X, model.labels_, weights))
    assert model.assignment_.gap < 0.01


def test_groups_from_membership_are_mirrored():
    X = oracles.people(1500)[0]
    member = np.column_stack([X[:, 0] > 0, X[:, 1] > 0.5, X.sum(axis=1) > 1])
    labels = eq.FairKMeans(4, constraints=FAIR).fit_predict(X, sensitive_features=eq.Groups.from_membership(member))
    ratios = np.array([member[labels == cluster].mean(axis=0) for cluster in range(4)]) / member.mean(axis=0)
    assert 0.9 - 1e-12 <= ratios.min() <= ratios.max() <= 1 / 0.9 + 1e-12


def test_sparse_rows_cost_what_dense_ones_do():
    rng = np.random.default_rng(0)
    topic = rng.integers(4, size=1200)
    X = sparse.csr_array((rng.random((1200, 200)) < np.where(np.arange(200) % 4 == topic[:, None], 0.3, 0.01)) * 1.0)
    model = eq.FairKMeans(4, constraints=eq.Size(250, 350), random_state=0).fit(X)
    assert model.inertia_ == pytest.approx(oracles.sse(X.toarray(), model.labels_))
    assert model.inertia_ <= oracles.sse(X.toarray(), topic) * (1 + 1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_x_is_neither_copied_nor_changed(dtype):
    X = np.random.default_rng(0).standard_normal((400_000, 40), dtype)
    X.flags.writeable = False
    model = eq.FairKMeans(3, constraints=eq.Size(max=340_000), n_init=1, n_jobs=2, random_state=0)
    model.fit(X[:30_000])
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.9 * X.size * 4


def test_with_no_time_the_answer_is_still_valid(fitted):
    X, groups, model = fitted
    hurried = clone(model).set_params(time_limit=1e-6).fit(X, sensitive_features=groups)
    assert eq.audit(hurried.labels_, groups, FAIR, n_clusters=5, allow_empty=False)
    assert hurried.n_iter_ == 1
    assert hurried.inertia_ > model.inertia_


def test_verbose_shows_progress(capsys):
    eq.FairKMeans(2, verbose=1).fit(oracles.people(50)[0])
    assert "starts" in capsys.readouterr().out
    eq.FairKMeans(2).fit(oracles.people(50)[0])
    assert capsys.readouterr().out == ""


def test_fits_on_several_threads_do_not_disturb_each_other():
    X, groups = oracles.people(400)

    def fit(seed):
        return eq.FairKMeans(4, random_state=seed).fit_predict(X, sensitive_features=groups).tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, range(4))) == list(map(fit, range(4)))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_ends_a_search_that_would_run_for_hours():
    code = (
        "import numpy as np, equiclust as eq; X = np.random.default_rng(0).normal(size=(5000, 4));"
        "eq.FairKMeans(30, constraints=eq.Size(max=170), n_init=10**6, verbose=1).fit(X)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            next(line for line in child.stdout if "coreset of" in line)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[1].strip().endswith("KeyboardInterrupt")
        finally:
            child.kill()
