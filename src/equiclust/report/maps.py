"""The map: each cluster's territory in outline, in a colour that none of its neighbours has."""

import colorsys
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter
from scipy.spatial import KDTree, Voronoi

from equiclust.report import style
from equiclust.report.findings import DrawnRows, Outlines
from equiclust.report.units import FeatureUnits, plane_of

# Empty land is marked by a grid of this many points a side, less those that lie near a row.
_GRID = 48
_FILL = 0.35
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def colouring(neighbors: np.ndarray, k: int) -> np.ndarray:
    """A colour's number for each cluster, which differs from all of its neighbours'.

    Clusters with many neighbours choose first. Each takes the palette's least used colour that is free, or a new one.
    """
    around: list[set[int]] = [set() for _ in range(k)]
    for one, other in np.unique(neighbors, axis=0).tolist():
        if one != other:
            around[one].add(other)
            around[other].add(one)
    colours, uses = np.full(k, -1), [0] * len(style.PALETTE)
    for cluster in sorted(range(k), key=lambda each: -len(around[each])):
        free = set(range(len(uses))) - set(colours[list(around[cluster])].tolist())
        colour = min(free, key=lambda each: (each >= len(style.PALETTE), uses[each], each), default=len(uses))
        if colour == len(uses):
            uses.append(0)
        colours[cluster] = colour
        uses[colour] += 1
    return colours


def _ink(colour: int) -> str:
    """Beyond the palette, hues are a golden angle apart."""
    if colour < len(style.PALETTE):
        return style.PALETTE[colour]
    return to_hex(colorsys.hls_to_rgb(colour * _GOLDEN_RATIO % 1, 0.3 + 0.1 * (colour % 3), 0.7))


def _inks(neighbors: np.ndarray, k: int) -> np.ndarray:
    return np.array([_ink(colour) for colour in colouring(neighbors, k)])


def _empty_land(places: np.ndarray) -> np.ndarray:
    """Points around and between the places, whose cells close off those of the places."""
    tree = KDTree(places)
    extent = np.ptp(places, axis=0).max() or 1.0
    spacing = np.quantile(tree.query(places, 2)[0][:, 1], 0.9) if len(places) > 1 else extent
    reach = max(2 * spacing, 3 * extent / _GRID)
    sides = np.linspace(places.min(axis=0) - 1.2 * reach, places.max(axis=0) + 1.2 * reach, _GRID).T
    grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    return grid[tree.query(grid)[0] > reach]


def _draw_points(axes: Axes, places: np.ndarray, labels: np.ndarray, k: int, stretch: float) -> np.ndarray:
    """A territory is the land that is nearer to one of its rows than to any other. It returns the clusters' inks."""
    distinct, firsts = np.unique(places, axis=0, return_index=True)
    origin, scale = distinct.mean(axis=0), np.array([1, stretch])
    flat = (distinct - origin) * scale
    cells = Voronoi(np.vstack([flat, _empty_land(flat)]))
    corners = cells.vertices / scale + origin
    owners = np.full(cells.npoints, -1)
    owners[: len(flat)] = labels[firsts]
    sides = owners[cells.ridge_points]
    shared = np.column_stack([labels, labels[firsts][KDTree(distinct).query(places)[1]]])
    inks = _inks(np.vstack([sides[(sides >= 0).all(axis=1)], shared]), k)
    filled = [corners[cells.regions[region]] for region in cells.point_region[: len(flat)]]
    fills = list(inks[labels[firsts]])
    axes.add_collection(
        PolyCollection(filled, facecolors=fills, linewidths=0, alpha=_FILL, antialiased=False, rasterized=True)
    )
    borders = corners[np.array(cells.ridge_vertices)[sides[:, 0] != sides[:, 1]]]
    axes.add_collection(
        LineCollection(list(borders), colors=style.INK, linewidths=0.8, capstyle="round", rasterized=True)
    )
    size = float(np.clip(4_000 / len(places), 2, 16))
    axes.scatter(places[:, 0], places[:, 1], s=size, c=list(inks[labels]), linewidths=0, rasterized=True)
    return inks


def _draw_areas(axes: Axes, outlines: Outlines) -> np.ndarray:
    inks = _inks(outlines.neighbors, len(outlines.rings))
    used = [cluster for cluster, rings in enumerate(outlines.rings) if rings]
    paths = (Path.make_compound_path(*(Path(ring, closed=True) for ring in outlines.rings[each])) for each in used)
    fills = [(ink, 1.6 * _FILL) for ink in inks[used]]
    patches = list(map(PathPatch, paths))
    axes.add_collection(
        PatchCollection(patches, facecolors=fills, edgecolors=style.INK, linewidths=0.9, rasterized=True)
    )
    return inks


def draw_map(
    new: style.NewFigure,
    drawn: DrawnRows,
    units: FeatureUnits,
    clusters: Sequence[Any],
    outlines: Outlines | None = None,
) -> Figure:
    """The `outlines` of areas, or else territories around the rows' points."""
    figure = new(figsize=(style.WIDTH, 7.0), layout="constrained")
    axes, places = figure.add_subplot(), plane_of(units.restored(drawn.points), units.coordinates)
    stretch = 1 / max(np.cos(np.radians(places[:, 1].mean())), 0.2) if units.coordinates else 1.0
    if outlines is None:
        inks = _draw_points(axes, places, drawn.labels, len(clusters), stretch)
        middles = _inner_rows(places, drawn.labels, len(clusters))
    else:
        inks, middles = _draw_areas(axes, outlines), outlines.middles
    axes.autoscale_view()
    axes.set_aspect(stretch, adjustable="datalim")
    style.name_places(axes, middles, clusters, inks)
    titles = ["longitude (degrees east)", "latitude (degrees north)"] if units.coordinates else units.names
    if units.coordinates:
        axes.xaxis.set_major_formatter(FuncFormatter(lambda east, _: f"{(east + 180) % 360 - 180:.7g}"))
    axes.set_xlabel(style.label(titles[0], 90), fontsize=9)
    axes.set_ylabel(style.label(titles[1], 75), fontsize=9)
    style.tidy(axes)
    return figure


def _inner_rows(places: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """For each cluster, the row nearest its middle, since the middle itself can lie in another territory."""
    middles = np.full((k, 2), np.nan)
    for cluster in np.unique(labels):
        own = places[labels == cluster]
        middles[cluster] = own[np.square(own - np.median(own, axis=0)).sum(axis=1).argmin()]
    return middles
