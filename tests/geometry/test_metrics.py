import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import pairwise_distances

import equiclust as eq
from equiclust.geometry.metrics import Named


@pytest.mark.parametrize(
    "name",
    ["euclidean", "manhattan", "l1", "cosine", "chebyshev", "canberra", "haversine", "seuclidean", "mahalanobis"],
)
def test_named_metrics_match_scikit_learn(name):
    X = np.random.default_rng(0).uniform(-1.5, 1.5, (60, 2))
    expected = pairwise_distances(X, metric=name)[:5]
    assert Named(name, X).between(X[:5], X) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("X", "metric", "message"),
    [
        (np.ones((4, 3)), "precomputed", "must be square"),
        (np.array([[0, -1], [1, 0]]), "precomputed", "Negative values.*row 0, column 1"),
        (np.array([[0, 1], [np.nan, 0]]), "precomputed", "missing.*row 1, column 0"),
        (sparse.eye(3), "precomputed", "must be dense"),
        (np.array([[0.1, 0.2], [48.9, 2.3]]), "haversine", r"Row 1 .* latitude 48.9.*np\.radians"),
        (np.ones((3, 3)), "haversine", "two dense columns"),
        (np.eye(3), "manhatan", "Did you mean 'manhattan'"),
        (np.ones((3, 2)), "correlation", "gave the distance nan"),
        (["a", "b"], lambda a, b: -1, "gave the distance -1"),
    ],
)
def test_bad_distances_are_explained(X, metric, message):
    with pytest.raises(ValueError, match=message):
        eq.FairKMedoids(2, metric=metric).fit(X)
