"""The parts of the report's SVG map: territories, the rows' own areas or dots, and what hovering shows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from equiclust.constraints.aims import LEFT_OUT
from equiclust.report import maps, outcomes, shown, style, wording
from equiclust.report.findings import Findings
from equiclust.report.units import EARTH_RADIUS_KM, plane_of

# Lengths are in the picture's own units, in which every coordinate is a whole number. `page.css` uses them too.
_MOST_WIDTH = 4_000  # About four units to a pixel, so that rounding does not show.
_LEAST_WIDTH = 2_400  # A tall, thin map still needs room beside it for what hovering shows.
_MOST_HEIGHT = 2_800  # The map then fits on a laptop's screen, and on the first printed page.
_MARGIN = 40  # Room for the outlines' own width.
_SCALE_BAND = 160  # Room below the map for its scale.
_LEAST_DETAIL = 1.0  # A corner that lies nearer to a straight line cannot be seen, and is dropped.
_LETTER_WIDTH = 44  # The width of one letter of a cluster's name. Its height is about twice that.
_TINT = 0.5  # Fills are this part colour and the rest white, so that lines and text stand out.
_LEFT_OUT_FILL = "#f2f2f2"


class Spot(NamedTuple):
    """One row on the map: a point inside it, its outline if it is an area, and what hovering over it shows."""

    x: int
    y: int
    path: str
    name: str
    cluster: str
    values: list[tuple[str, str]]
    changed: bool
    left_out: bool


@dataclass(frozen=True, eq=False)
class PageMap:
    """What `map.html` draws. A path is the `d` attribute of an SVG path.

    Attributes:
        colours: each cluster's fill.
        fills: a colour and a path for each cluster.
        borders: the path of the lines between clusters.
        spots: the rows. They are areas if `of_areas`, and dots of the given `radius` otherwise.
        names: x, y and the name of each cluster that has room for it.
        sites: x and y of the centres, where they were chosen among sites.
        scale: the length of the scale bar and its text, if the map's unit is known.
    """

    width: int
    height: int
    of_areas: bool
    colours: list[str]
    fills: list[tuple[str, str]]
    borders: str
    spots: list[Spot]
    names: list[tuple[int, int, str]]
    scale: tuple[int, str] | None
    sites: Sequence[Sequence[int]] = ()
    radius: int = 0


class _Projection:
    """From a map's x and y to the canvas. Degrees of longitude are shortened to their length in the map's middle."""

    def __init__(self, points: np.ndarray, degrees: bool) -> None:
        low, high = points.min(axis=0), points.max(axis=0)
        stretch = np.array([1, maps.stretch_at((low[1] + high[1]) / 2) if degrees else 1.0])
        extent = (high - low) * stretch
        room = np.array([_MOST_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN
        zoom = 1 / ((extent / room).max() or 1.0)
        self.degrees = degrees
        self.width = max(int(extent[0] * zoom) + 2 * _MARGIN, _LEAST_WIDTH)
        self.height = int(extent[1] * zoom) + 2 * _MARGIN + _SCALE_BAND * degrees
        self._factors = zoom * stretch * (1, -1)
        self._origin = np.array([(low[0] + high[0]) / 2, high[1]])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) * self._factors + (self.width / 2, _MARGIN)

    def scale(self) -> tuple[int, str] | None:
        """A round number of kilometres that takes up to a fifth of the width."""
        if not self.degrees:
            return None
        units_per_km = -self._factors[1] / math.radians(EARTH_RADIUS_KM)
        most = self.width / 5 / units_per_km
        power = 10.0 ** math.floor(math.log10(most))
        km = max(step * power for step in (1, 2, 5) if step * power <= most or step == 1)
        return round(km * units_per_km), f"{wording.figure(km)} km"


def page_map(findings: Findings) -> PageMap | None:
    """None if the rows have neither polygons nor places."""
    if findings.areas is not None:
        return _of_areas(findings)
    if findings.drawn is not None and (findings.units.coordinates or findings.units.planar):
        return _of_points(findings)
    return None


def _of_areas(findings: Findings) -> PageMap:
    import shapely

    areas, labels, territories = findings.areas, findings.labels, findings.territories
    assert areas is not None and labels is not None and territories is not None
    shapes, k = areas.unwrapped().shapes, len(territories)
    project = _Projection(shapely.total_bounds(shapes).reshape(2, 2), areas.degrees)

    def on_canvas(some: np.ndarray) -> np.ndarray:
        return shapely.simplify(shapely.transform(some, project), _LEAST_DETAIL)

    territories = on_canvas(territories)
    neighbors = shapely.STRtree(territories).query(
        shapely.buffer(territories, 2 * _LEAST_DETAIL, quad_segs=1), "intersects"
    )
    colours, outlines = _fills(neighbors.T, k), _polygon_paths(territories)
    spots: list[Spot] = []
    if len(shapes) <= shown.MAP_AREAS:
        rows = np.flatnonzero(~shapely.is_empty(shapes))
        own = on_canvas(shapes[rows])
        inside = shapely.get_coordinates(shapely.point_on_surface(own))
        spots = _spots(findings, rows, labels[rows], inside, _polygon_paths(own))
    fills = [
        *zip(colours, outlines, strict=True),
        (_LEFT_OUT_FILL, "".join(each.path for each in spots if each.left_out)),
    ]
    middles = np.full((k, 2), np.nan)
    for cluster in np.flatnonzero(~shapely.is_empty(territories)):
        largest = max(shapely.get_parts(territories[cluster]), key=shapely.area)
        middles[cluster] = shapely.get_coordinates(shapely.maximum_inscribed_circle(largest, _LETTER_WIDTH / 2))[0]
    names = _names(middles, findings.scorecard.clusters, project)
    return PageMap(
        project.width, project.height, True, colours, fills, "".join(outlines), spots, names, project.scale()
    )


def _of_points(findings: Findings) -> PageMap:
    drawn, units, costs, k = findings.drawn, findings.units, findings.costs, len(findings.scorecard.clusters)
    assert drawn is not None
    centers = drawn.points[:0]
    if costs is not None and costs.centers is not None and costs.center_rows is not None:
        centers = costs.centers[findings.scorecard.rows > 0]
    # Rows and centres go through one call, so that the map is cut at the same longitude for both.
    places, sites = np.split(
        plane_of(units.restored(np.vstack([drawn.points, centers])), units.coordinates), [len(drawn.points)]
    )
    cells = maps.Cells.of(places, drawn.labels, maps.stretch_at(places[:, 1].mean()) if units.coordinates else 1.0)
    project = _Projection(np.vstack([places, sites, *cells.borders]), units.coordinates)
    colours, paths = _fills(cells.neighbors, k), [list[str]() for _ in range(k)]
    for corners, label in zip(cells.corners, cells.labels.tolist(), strict=True):
        paths[label].append(_path(project(corners)) + "z")
    middles = project(maps.inner_rows(places, drawn.labels, k))
    return PageMap(
        width=project.width,
        height=project.height,
        of_areas=False,
        colours=colours,
        fills=list(zip(colours, map("".join, paths), strict=True)),
        borders="".join(map(_path, project(cells.borders))),
        spots=_spots(findings, drawn.rows, drawn.labels, project(places), [""] * len(places)),
        names=_names(middles - (0, 1.5 * _LETTER_WIDTH), findings.scorecard.clusters, project),
        scale=project.scale(),
        sites=np.rint(project(sites)).astype(int).tolist(),
        radius=int(np.clip(200 / math.sqrt(len(places)), 5, 16)),
    )


def _fills(neighbors: np.ndarray, k: int) -> list[str]:
    inks = (np.array(to_rgb(maps.ink(colour, style.FILLS))) for colour in maps.colouring(neighbors, k))
    return [to_hex(1 - _TINT * (1 - ink)) for ink in inks]


def _path(points: np.ndarray) -> str:
    """A line through points of the canvas. Steps are relative, since they are short to write."""
    whole = np.rint(points).astype(np.int64)
    steps = np.diff(whole, axis=0)
    steps = steps[steps.any(axis=1)] if steps.any() else steps[:1]
    return f"M{whole[0, 0]} {whole[0, 1]}l{' '.join(map(str, steps.ravel().tolist()))}"


def _polygon_paths(shapes: np.ndarray) -> list[str]:
    """A path for each polygon or multipolygon, with all its rings. The even-odd rule tells the holes."""
    import shapely

    parts, shape_of_part = shapely.get_parts(shapes, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    paths = [list[str]() for _ in shapes]
    for ring, shape in zip(rings, shape_of_part[part_of_ring].tolist(), strict=True):
        paths[shape].append(_path(shapely.get_coordinates(ring)[:-1]) + "z")
    return list(map("".join, paths))


def _spots(
    findings: Findings, rows: np.ndarray, labels: np.ndarray, points: np.ndarray, paths: Iterable[str]
) -> list[Spot]:
    columns = list(findings.row_values.items())[: shown.HOVER_VALUES]
    changed, spots = set(findings.changed_rows.tolist()), []
    for row, label, (x, y), path in zip(
        rows.tolist(), labels.tolist(), np.rint(points).astype(int).tolist(), paths, strict=True
    ):
        cluster = "Left out" if label == LEFT_OUT else wording.cluster_title(findings.cluster_name(label))
        if origin := outcomes.origin(row, findings):
            cluster += f" ({origin})"
        values = [(column, _written(own[row])) for column, own in columns]
        spots.append(Spot(x, y, path, findings.row_name(row), cluster, values, row in changed, label == LEFT_OUT))
    return spots


def _written(value: Any) -> str:
    return (
        "-" if value is None else wording.shortened(value, 60) if isinstance(value, str) else wording.figure(value, 8)
    )


def _names(middles: np.ndarray, clusters: Sequence[Any], project: _Projection) -> list[tuple[int, int, str]]:
    """Each name at its cluster's middle, or as near as it can be without leaving the picture."""
    names, letter = [wording.shortened(cluster, 20) for cluster in clusters], _LETTER_WIDTH
    boxes = np.array([(letter * (len(name) + 0.5), 2 * letter) for name in names])
    places = np.clip(middles, boxes / 2, (project.width, project.height) - boxes / 2)
    return [(round(places[j, 0]), round(places[j, 1]), names[j]) for j in style.names_that_fit(places, boxes)]
