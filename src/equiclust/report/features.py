"""Where the clusters lie: their means in words and as a shaded table, and their rows in two dimensions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from sklearn.decomposition import PCA

from equiclust.constraints.aims import LEFT_OUT
from equiclust.report import shown, style, wording
from equiclust.report.findings import DrawnRows, Profile
from equiclust.report.maps import draw_map
from equiclust.report.units import FeatureUnits

# A mean this many standard deviations from the overall one gets the deepest shade.
_STRONG = 2.0


class Trait(NamedTuple):
    """A feature that sets a cluster apart, as in "Higher age: 61 (42 overall)"."""

    direction: str
    feature: str
    mean: str
    overall: str


def written_means(profile: Profile, units: FeatureUnits, features: np.ndarray) -> list[list[str]]:
    """Some features' means in the data's own units: a line for each cluster, then one for all rows."""
    means = units.restored(np.vstack([profile.means, profile.overall]))[:, features]
    spreads = (profile.deviation * units.units)[features]
    shares = units.one_hot[features]
    # Enough decimals to show small differences beside the feature's spread.
    decimals = 1 - np.floor(np.log10(np.where(spreads > 0, spreads, 10))).astype(int)
    decimals += (spreads > 0) & (spreads * 10.0**decimals < 20)

    def written(mean: float, share: bool, places: int) -> str:
        if share:
            return wording.percent(mean)
        return f"{mean:z,.{max(places, 0)}f}" if places <= 6 and abs(mean) < 1e9 else wording.figure(mean, 4)

    return [list(map(written, line, shares, decimals)) for line in means]


def most_different(profile: Profile, most: int) -> np.ndarray:
    """The features whose means differ most between the clusters, in their own order."""
    return np.sort(np.argsort(-np.square(np.nan_to_num(profile.contrasts)).sum(axis=0), kind="stable")[:most])


def traits(profile: Profile, units: FeatureUnits) -> list[list[Trait]]:
    """For each of the first clusters, the features whose means lie farthest from the overall ones, farthest first."""
    contrasts = np.nan_to_num(profile.contrasts[: shown.DESCRIBED_CLUSTERS])
    strongest = np.argsort(-np.abs(contrasts), axis=1, kind="stable")[:, : shown.TRAITS]
    used = np.unique(strongest)
    written = written_means(profile, units, used)

    def trait(cluster: int, feature: int) -> Trait:
        words, place = ("Fewer", "More") if units.one_hot[feature] else ("Lower", "Higher"), used.searchsorted(feature)
        direction = words[int(contrasts[cluster, feature] > 0)]
        return Trait(direction, units.names[feature], written[cluster][place], written[-1][place])

    return [
        [trait(cluster, feature) for feature in own if abs(contrasts[cluster, feature]) >= shown.LEAST_CONTRAST]
        for cluster, own in enumerate(strongest)
    ]


def draw_profiles(new: style.NewFigure, profile: Profile, units: FeatureUnits, clusters: Sequence[Any]) -> Figure:
    """A table of means, shaded by how far each lies from the overall mean, for the features that differ most."""
    contrasts = np.nan_to_num(profile.contrasts)
    features = most_different(profile, shown.FEATURES)
    written = written_means(profile, units, features)
    written = [*written[:-1][: shown.PLOTTED_CLUSTERS], written[-1]]
    shades = np.vstack([contrasts[: shown.PLOTTED_CLUSTERS, features], np.zeros(len(features))])
    width = min(style.WIDTH, 3 + 1.8 * len(features))
    names = [style.label(units.names[each], 44) for each in features]
    longest = max(map(len, names))
    slanted = longest > 12 * (width - 1.8) / len(features)
    slant: dict[str, Any] = {"rotation": 30, "ha": "left", "rotation_mode": "anchor"} if slanted else {}
    head = 0.17 + 0.038 * longest * slanted
    figure = new(figsize=(width, max(0.4 + head + 0.27 * len(shades), 2.2)), layout="constrained")
    axes = figure.add_subplot()
    mesh = axes.pcolormesh(shades, cmap="PuOr_r", vmin=-_STRONG, vmax=_STRONG, edgecolors="white", linewidth=1)
    for (line, column), shade in np.ndenumerate(shades):
        ink = "white" if abs(shade) > 0.6 * _STRONG else "black"
        axes.text(column + 0.5, line + 0.5, written[line][column], color=ink, ha="center", va="center", fontsize=9)
    axes.xaxis.tick_top()
    axes.set_xticks(np.arange(len(features)) + 0.5, names, **slant)
    axes.set_yticks(
        np.arange(len(shades)) + 0.5, [*(style.label(name, 16) for name in clusters[: shown.PLOTTED_CLUSTERS]), "all"]
    )
    axes.set_ylabel("cluster", fontsize=9)
    axes.invert_yaxis()
    axes.tick_params(length=0, labelsize=9)
    axes.spines[:].set_visible(False)
    bar = figure.colorbar(
        mesh, extend="both", ticks=[-2, -1, 0, 1, 2], shrink=min(1, 8 / len(shades)), aspect=12, anchor=(0, 1)
    )
    bar.set_label("standard deviations\nfrom the overall mean", fontsize=9)
    bar.ax.tick_params(labelsize=9)
    return figure


def _plane(drawn: DrawnRows, units: FeatureUnits) -> tuple[np.ndarray, list[str]]:
    """Each row's place in the plot, and the axes' titles."""
    names, points = units.names, drawn.points
    if len(names) == 1:
        return np.column_stack([units.restored(points), drawn.labels]), [names[0], "cluster"]
    if len(names) == 2:
        return units.restored(points), names
    titles = ["first principal component", "second principal component"]
    if min(points.shape) < 2 or not np.ptp(points, axis=0).any():
        return np.column_stack([points[:, 0], np.zeros(len(points))]), titles
    pca = PCA(2, random_state=0).fit(points)
    if not names:
        return pca.transform(points), [f"{title} of the distances to the centres" for title in titles]
    kept = zip(titles, pca.explained_variance_ratio_, strict=True)
    return pca.transform(points), [f"{title} ({share:.0%} of the variance)" for title, share in kept]


def draw_clusters(new: style.NewFigure, drawn: DrawnRows, units: FeatureUnits, clusters: Sequence[Any]) -> Figure:
    """The rows, with each cluster's name at the middle of its rows."""
    if units.coordinates or units.planar:
        return draw_map(new, drawn, units, clusters)
    places, titles = _plane(drawn, units)
    figure = new(figsize=(style.WIDTH, 6.2), layout="constrained")
    axes, k = figure.add_subplot(), len(clusters)
    colours = np.array(style.PALETTE)[np.arange(k) % len(style.PALETTE)]
    placed = drawn.labels != LEFT_OUT
    shapes = np.where(placed, drawn.labels % len(style.MARKERS), -1)
    size = float(np.clip(16_000 / len(places), 7, 40))
    for shape, marker in enumerate(style.MARKERS):
        own = shapes == shape
        (x, y), inks = places[own].T, list(colours[drawn.labels[own]])
        axes.scatter(x, y, s=size, c=inks, marker=marker, alpha=0.7, linewidths=0, rasterized=True)
    any_left_out = style.mark_left_out(axes, places[~placed], size)
    if k <= shown.PLOTTED_CLUSTERS:
        names = [style.label(name, 16) for name in clusters]
        middles = np.full((k, 2), np.nan)
        for cluster in np.unique(drawn.labels[placed]):
            middles[cluster] = np.median(places[drawn.labels == cluster], axis=0)
        style.name_places(axes, middles, clusters, colours)
        keys = [Line2D([], [], ls="", marker=style.MARKERS[j % len(style.MARKERS)], color=colours[j]) for j in range(k)]
        if any_left_out:
            keys.append(Line2D([], [], ls="", marker="x", color=style.LEFT_OUT_INK))
            names.append("left out")
        figure.legend(keys, names, loc="outside right upper", title="cluster", frameon=False, ncols=1 + (k - 1) // 25)
    if len(units.names) == 1:
        axes.set_yticks([])
    axes.set_xlabel(style.label(titles[0], 90), fontsize=9)
    axes.set_ylabel(style.label(titles[1], 75), fontsize=9)
    style.tidy(axes)
    return figure
