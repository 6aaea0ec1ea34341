"""The public plots: from labels and data to a pyplot figure. The label -1 marks a row that is in no cluster."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from equiclust._run import Run
from equiclust.constraints.aims import LEFT_OUT, LeaveOut
from equiclust.constraints.auditing import audit
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import Groups
from equiclust.constraints.kinds import Size, as_constraints
from equiclust.constraints.relations import is_relation
from equiclust.constraints.soft import unwrapped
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
    """Each row's position among the clusters, or -1 if it is left out, and the clusters' labels."""
    try:
        found = Groups.from_columns(labels)
    except ValueError:
        raise ValueError(f"{name} must be one column, with a cluster for every row and no missing value.") from None
    if len(found._table.columns) != 1 or n_rows not in (None, len(found)):
        raise ValueError(f"{name} must be one column, with a cluster for each of the {n_rows or len(found):,} rows.")
    names = [value for _, value in found.names]
    placed = np.array([name != LEFT_OUT for name in names])
    if not placed.any():
        raise ValueError(f"Every row has -1 in {name}, so there is no cluster to plot.")
    return np.where(placed, np.cumsum(placed) - 1, LEFT_OUT)[found.classes], list(compress(names, placed))


def _scorecards(
    labels: Any, groups: Any, constraints: Sequence[Constraint], weights: Any, baseline: Any
) -> tuple[Scorecard, Scorecard | None]:
    # The audit reads -1 as a cluster, unless it has a `LeaveOut`.
    rules = [*(each for each in constraints if not isinstance(each, LeaveOut)), LeaveOut()]
    scorecard = Scorecard.of(audit(labels, groups, rules, sample_weight=weights))
    if not scorecard.rows.any():
        raise ValueError("Every row has -1 in labels, so there is no cluster to plot.")
    if baseline is None:
        return scorecard, None
    own, names = _clusters(labels)
    other, k = _clusters(baseline, len(own), "baseline")[0], len(scorecard.clusters)
    if other.max() >= k:
        raise ValueError(f"baseline has {other.max() + 1:,} clusters, but labels has {k:,}. Give it at most as many.")
    beside = _renumbered(other, matching(other, _renumbered(own, scorecard.positions(names)), k))
    return scorecard, Scorecard.of(audit(beside, groups, rules, sample_weight=weights, n_clusters=k))


def _renumbered(labels: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return np.where(labels == LEFT_OUT, LEFT_OUT, numbers[labels])


def plot_shares(
    labels: Any, sensitive_features: Any, constraints: Any = None, *, sample_weight: Any = None, baseline: Any = None
) -> Figure:
    """Each group's share of each cluster, against its bounds. Of more than 24 groups, those most often out of bounds.

    Args:
        labels: each row's cluster, as numbers or names, or -1 for a row that is left out.
        sensitive_features: each row's groups.
        constraints: one or a list. None means `Proportional(0.2)`. Rules that do not speak of groups are ignored.
        sample_weight: each row's weight.
        baseline: the labels of an unconstrained clustering. Its clusters are drawn beside those they overlap most.
    """
    given = as_constraints(constraints, sensitive_features is not None)
    rules = [each for each in given if not (is_relation(each) or each._loads() or each._site_columns())]
    scorecard, free = _scorecards(labels, sensitive_features, rules, sample_weight, baseline)
    if not scorecard.groups:
        raise ValueError("There are no shares to plot. Pass sensitive_features, other than the colours of Chromatic.")
    return draw_shares(_new, scorecard, free)


def plot_sizes(labels: Any, constraints: Any = None, *, sample_weight: Any = None, baseline: Any = None) -> Figure:
    """Each cluster's size, against the `Size` bounds among `constraints`. The arguments are those of `plot_shares`."""
    sizes = [each for each in as_constraints(constraints, False) if isinstance(unwrapped(each), Size)]
    return draw_sizes(_new, *_scorecards(labels, None, sizes, sample_weight, baseline))


def plot_burden(burden: Burden) -> Figure:
    """Each group's fraction that is not at its nearest centre, and its mean cost there and at its own.

    If any row is left out, a third panel has each group's fraction of those.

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
        labels: each row's cluster, or -1 for a row that is left out. Such a row counts only in the overall means.
        feature_names: by default a data frame's columns.
        sample_weight: each row's weight.
    """
    points, units = _rows(X, feature_names)
    own, names = _clusters(labels, len(points))
    weights = None if sample_weight is None else checked_weights(sample_weight, len(points))
    profile = Profile.of(
        ArrayRows(points, np.zeros(len(own), np.int32), weights),
        own,
        len(names),
        points.mean(axis=0, dtype=float),
        Run(),
    )
    return draw_profiles(_new, profile, units, names)


def plot_clusters(X: Any, labels: Any, *, feature_names: Any = None, coordinates: bool = False) -> Figure:
    """Up to 5,000 rows in two dimensions: their two features, or else their first two principal components.

    Args:
        X: rows × features, scaled as they were for clustering.
        labels: each row's cluster, or -1 for a row that is left out. Such a row is drawn as a grey cross.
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
    return draw_clusters(_new, DrawnRows(drawn, points[drawn], own[drawn]), units, names)
