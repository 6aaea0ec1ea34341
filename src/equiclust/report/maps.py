"""Maps of points: each cluster's territory, in a colour that none of its neighbours has."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.spatial import KDTree, Voronoi

from equiclust.constraints.aims import LEFT_OUT
from equiclust.report import style
from equiclust.report.findings import DrawnRows
from equiclust.report.units import FeatureUnits, plane_of

_GOLDEN_RATIO = (5**0.5 - 1) / 2

# Points of a grid that lie far from every row mark the empty land, where territories end.
_GRID_POINTS = 48  # The grid's points along each side. Fewer give a jagged coast.
_SPACING_QUANTILE = 0.9  # The usual distance between rows ignores the most isolated tenth.
_EMPTY_SPACINGS = 2.0  # Land is empty at this many usual distances from every row, so territories have no gaps.
_EMPTY_GRID_STEPS = 3.0  # It is also at least this many steps of the grid away, so that the grid does not show.
_GRID_OVERHANG = 1.2  # The grid extends so much beyond that distance, so that it surrounds every row.
_LEAST_COSINE = 0.2  # Near a pole, the true stretch of latitude would make the map a sliver.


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


def ink(colour: int, palette: Sequence[str] = style.PALETTE) -> str:
    """The colour of a number from `colouring`. Beyond the palette, hues are a golden angle apart."""
    if colour < len(palette):
        return palette[colour]
    return to_hex(colorsys.hls_to_rgb(colour * _GOLDEN_RATIO % 1, 0.3 + 0.1 * (colour % 3), 0.7))


def stretch_at(latitude: float) -> float:
    """How many times as long a degree of latitude is as one of longitude."""
    return 1 / max(np.cos(np.radians(latitude)), _LEAST_COSINE)


@dataclass(frozen=True, eq=False)
class Cells:
    """The land that is nearer to each place than to any other (its Voronoi cell). A row that is left out has none.

    Attributes:
        corners: each cell's polygon, and `labels` its cluster.
        borders: segments × 2 × 2, the lines that have different clusters, or none, on their two sides.
        neighbors: the pairs of clusters that touch or share a place.
    """

    corners: list[np.ndarray]
    labels: np.ndarray
    borders: np.ndarray
    neighbors: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, labels: np.ndarray, stretch: float) -> "Cells":
        """A unit of y is `stretch` times as long as one of x."""
        distinct, firsts, place_of_row = np.unique(places, axis=0, return_index=True, return_inverse=True)
        origin, scale = distinct.mean(axis=0), np.array([1, stretch])
        flat = (distinct - origin) * scale
        diagram = Voronoi(np.vstack([flat, _empty_land(flat)]))
        vertices = diagram.vertices / scale + origin
        owners = np.full(diagram.npoints, LEFT_OUT)
        owners[: len(flat)] = labels[firsts]
        sides, owned = owners[diagram.ridge_points], np.flatnonzero(owners != LEFT_OUT)
        pairs = np.vstack([sides, np.column_stack([labels, owners[place_of_row.ravel()]])])
        return cls(
            [vertices[diagram.regions[region]] for region in diagram.point_region[owned]],
            owners[owned],
            vertices[np.array(diagram.ridge_vertices)[sides[:, 0] != sides[:, 1]]],
            pairs[(pairs != LEFT_OUT).all(axis=1)],
        )


def _empty_land(places: np.ndarray) -> np.ndarray:
    """Points around and between the places, whose cells close off those of the places."""
    tree = KDTree(places)
    extent = np.ptp(places, axis=0).max() or 1.0
    spacing = np.quantile(tree.query(places, 2)[0][:, 1], _SPACING_QUANTILE) if len(places) > 1 else extent
    distance = max(_EMPTY_SPACINGS * spacing, _EMPTY_GRID_STEPS * extent / _GRID_POINTS)
    margin = _GRID_OVERHANG * distance
    sides = np.linspace(places.min(axis=0) - margin, places.max(axis=0) + margin, _GRID_POINTS).T
    grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    return grid[tree.query(grid)[0] > distance]


def draw_map(new: style.NewFigure, drawn: DrawnRows, units: FeatureUnits, clusters: Sequence[Any]) -> Figure:
    """The rows as dots, and each cluster's territory around them."""
    figure = new(figsize=(style.WIDTH, 7.0), layout="constrained")
    axes, places = figure.add_subplot(), plane_of(units.restored(drawn.points), units.coordinates)
    stretch = stretch_at(places[:, 1].mean()) if units.coordinates else 1.0
    cells, placed = Cells.of(places, drawn.labels, stretch), drawn.labels != LEFT_OUT
    inks = np.array([ink(colour) for colour in colouring(cells.neighbors, len(clusters))])
    fills = list(inks[cells.labels])
    axes.add_collection(
        PolyCollection(cells.corners, facecolors=fills, linewidths=0, alpha=0.35, antialiased=False, rasterized=True)
    )
    axes.add_collection(
        LineCollection(list(cells.borders), colors=style.INK, linewidths=0.8, capstyle="round", rasterized=True)
    )
    size = float(np.clip(4_000 / len(places), 2, 16))
    if style.mark_left_out(axes, places[~placed], size):
        style.legend(figure)
    (x, y), own = places[placed].T, list(inks[drawn.labels[placed]])
    axes.scatter(x, y, s=size, c=own, linewidths=0, rasterized=True)
    axes.autoscale_view()
    axes.set_aspect(stretch, adjustable="datalim")
    style.name_places(axes, inner_rows(places, drawn.labels, len(clusters)), clusters, inks)
    titles = ["longitude (degrees east)", "latitude (degrees north)"] if units.coordinates else units.names
    if units.coordinates:
        axes.xaxis.set_major_formatter(FuncFormatter(lambda east, _: f"{(east + 180) % 360 - 180:.7g}"))
    axes.set_xlabel(style.label(titles[0], 90), fontsize=9)
    axes.set_ylabel(style.label(titles[1], 75), fontsize=9)
    style.tidy(axes)
    return figure


def inner_rows(places: np.ndarray, labels: np.ndarray, k: int) -> np.ndarray:
    """For each cluster, the row nearest its middle, since the middle itself can lie in another territory."""
    middles = np.full((k, 2), np.nan)
    for cluster in np.unique(labels[labels != LEFT_OUT]):
        own = places[labels == cluster]
        middles[cluster] = own[np.square(own - np.median(own, axis=0)).sum(axis=1).argmin()]
    return middles
