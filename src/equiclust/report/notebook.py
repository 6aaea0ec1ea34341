"""The public plots: from labels and data to a pyplot figure."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from equiclust._run import Run
from equiclust.constraints.auditing import audit
from equiclust.constraints.groups import Groups
from equiclust.constraints.kinds import Size, as_constraints
from equiclust.constraints.weights import checked_weights
from equiclust.data.rows import ArrayRows
from equiclust.estimators.burden import Burden
from equiclust.geometry.inputs import as_vectors
from equiclust.report.bounds import draw_shares, draw_sizes
from equiclust.report.costs import draw_burden
from equiclust.report.features import draw_clusters, draw_profiles
from equiclust.report.findings import DrawnRows, Profile, matching, sampled_rows
from equiclust.report.scorecard import Scorecard
from equiclust.report.units import CostMeasure, FeatureUnits


def _new(**options: Any) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(**options)


def _clusters(labels: Any, n_rows: int | None = None, name: str = "labels") -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the distinct labels, and those."""
    try:
        found = Groups.from_columns(labels)
    except ValueError:
        raise ValueError(f"{name} must be one column, with a cluster for every row and no missing value.") from None
    if len(found._table.columns) != 1 or n_rows not in (None, len(found)):
        raise ValueError(f"{name} must be one column, with a cluster for each of the {n_rows or len(found):,} rows.")
    return found.classes, [value for _, value in found.names]


def _scorecards(
    labels: Any, groups: Any, constraints: Any, weights: Any, baseline: Any
) -> tuple[Scorecard, Scorecard | None]:
    scorecard = Scorecard.of(audit(labels, groups, constraints, sample_weight=weights))
    if baseline is None:
        return scorecard, None
    own, names = _clusters(labels)
    other, k = _clusters(baseline, len(own), "baseline")[0], len(scorecard.clusters)
    if other.max() >= k:
        raise ValueError(f"baseline has {other.max() + 1:,} clusters, but labels has {k:,}. Give it at most as many.")
    position = {cluster: place for place, cluster in enumerate(scorecard.clusters)}
    beside = matching(other, np.array([position[name] for name in names])[own], k)[other]
    return scorecard, Scorecard.of(audit(beside, groups, constraints, sample_weight=weights, n_clusters=k))


def plot_shares(
    labels: Any, sensitive_features: Any, constraints: Any = None, *, sample_weight: Any = None, baseline: Any = None
) -> Figure:
    """Each group's share of each cluster, against its bounds. Of more than 24 groups, those most often out of bounds.

    Args:
        labels: each row's cluster. This and the next three are as in `equiclust.audit`.
        sensitive_features: each row's groups.
        constraints: one or a list. None means `Proportional(0.2)`.
        sample_weight: each row's weight.
        baseline: the labels of an unconstrained clustering. Its clusters are drawn beside those they overlap most.
    """
    scorecard, free = _scorecards(labels, sensitive_features, constraints, sample_weight, baseline)
    if not scorecard.groups:
        raise ValueError("There are no shares to plot. Pass sensitive_features, other than the colours of Chromatic.")
    return draw_shares(_new, scorecard, free)


def plot_sizes(labels: Any, constraints: Any = None, *, sample_weight: Any = None, baseline: Any = None) -> Figure:
    """Each cluster's size, against the `Size` bounds among `constraints`. The arguments are those of `plot_shares`."""
    sizes = [constraint for constraint in as_constraints(constraints, False) if isinstance(constraint, Size)]
    return draw_sizes(_new, *_scorecards(labels, None, sizes, sample_weight, baseline))


def plot_burden(burden: Burden) -> Figure:
    """Who is moved: each group's fraction that is not at its nearest centre, and its mean cost there and at its own.

    Args:
        burden: the result of `equiclust.burden`. Of more than 24 groups, those that are moved most are drawn.
    """
    if not isinstance(burden, Burden):
        raise ValueError("plot_burden takes the result of equiclust.burden(X, labels, centers, sensitive_features).")
    return draw_burden(_new, [*burden.groups, burden.everyone], CostMeasure("means"))


def _rows(X: Any, feature_names: Any) -> tuple[np.ndarray, FeatureUnits]:
    """The rows, and their features' names."""
    if sparse.issparse(X):
        raise ValueError("X must be dense to be plotted. Reduce it first, for example with TruncatedSVD.")
    points = np.asarray(as_vectors(X))
    names = getattr(X, "columns", None) if feature_names is None else feature_names
    names = [f"x{column}" for column in range(points.shape[1])] if names is None else list(map(str, names))
    if len(names) != points.shape[1]:
        raise ValueError(f"feature_names has {len(names)} names, but X has {points.shape[1]} features.")
    return points, FeatureUnits.unscaled(names)


def plot_profiles(X: Any, labels: Any, *, feature_names: Any = None, sample_weight: Any = None) -> Figure:
    """What sets each cluster apart: its means, shaded by their distance from the overall means.

    It shows the ten features that differ most, for the first 60 clusters.

    Args:
        X: rows × features. Pass them unscaled to read the means in their own units.
        labels: each row's cluster.
        feature_names: by default a data frame's columns.
        sample_weight: each row's weight.
    """
    points, units = _rows(X, feature_names)
    own, names = _clusters(labels, len(points))
    weights = None if sample_weight is None else checked_weights(sample_weight, len(points))
    profile = Profile.of(ArrayRows(points, own, weights), own, len(names), points.mean(axis=0, dtype=float), Run())
    return draw_profiles(_new, profile, units, names)


def plot_clusters(X: Any, labels: Any, *, feature_names: Any = None, coordinates: bool = False) -> Figure:
    """Up to 5,000 rows in two dimensions: their two features, or else their first two principal components.

    Args:
        X: rows × features, scaled as they were for clustering.
        labels: each row's cluster.
        feature_names: by default a data frame's columns.
        coordinates: X is latitude and longitude in radians, as the metric "haversine" takes them.
    """
    points, units = _rows(X, feature_names)
    own, names = _clusters(labels, len(points))
    if coordinates:
        if points.shape[1] != 2 or np.abs(points[:, 0]).max() > np.pi / 2 + 1e-6:
            raise ValueError("With coordinates=True, X is latitude then longitude in radians. Convert with np.radians.")
        units = FeatureUnits.unscaled(units.names, coordinates=True)
    drawn = sampled_rows(len(points))
    return draw_clusters(_new, DrawnRows(points[drawn], own[drawn]), units, names)
