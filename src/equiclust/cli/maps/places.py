"""What a table's places say of its rows and clusters: who is next to whom."""

from dataclasses import dataclass

import numpy as np

from equiclust.cli.tables.storing import StoredRows
from equiclust.cli.tables.table import fold
from equiclust.constraints.links import pieces

from .layers import shapes_of
from .neighbors import delaunay_pairs, nearest_points, nearest_shapes, shortest_bridges, touching

_PLANE_AXES = ({"x", "y"}, {"easting", "northing"})

_MOST_ROWS_FOR_NOTICE = 200_000  # A triangulation of more rows takes too long for a notice.


def is_map(rows: StoredRows) -> bool:
    """Whether the rows are clustered by their places."""
    recipe, layer = rows.survey.recipe, rows.survey.head.layer
    return recipe.coordinates or (layer is not None and tuple(recipe.feature_names) == layer.places)


def _areas(rows: StoredRows) -> np.ndarray | None:
    table = rows.survey.head
    return shapes_of(table)[rows.kept(0)] if table.layer is not None and table.layer.areas else None


@dataclass(frozen=True, eq=False)
class Places:
    """Where the kept rows lie.

    Attributes:
        points: x and y, or with `degrees` longitude and latitude.
        areas: the rows' shapes, if any is a line or a polygon.
    """

    points: np.ndarray
    degrees: bool
    areas: np.ndarray | None

    @classmethod
    def of(cls, rows: StoredRows, asker: str = "--connected", *, named_features: bool = False) -> "Places":
        """Features count as places only if the user has named them, and they are called x and y or the like."""
        recipe, table = rows.survey.recipe, rows.survey.head
        areas = _areas(rows)
        if table.layer is not None and (areas is not None or not recipe.coordinates):
            points, degrees = table.frame.select(table.layer.places).to_numpy()[rows.kept(0)], table.layer.geographic
        elif recipe.coordinates or (named_features and set(map(fold, recipe.feature_names)) in _PLANE_AXES):
            points, degrees = recipe.units().restored(rows.features), recipe.coordinates
        else:
            raise ValueError(
                f"{asker} needs each row's place. Give a geographic file, --coordinates LAT,LON, or --features x,y "
                "for columns of those names; or list the pairs of neighbours with --neighbors FILE."
            )
        if (absent := np.isnan(points).any(axis=1)).any():
            raise ValueError(f"{asker} needs each row's place, and {rows.where(int(absent.argmax()))} has none.")
        return cls(points[:, ::-1] if degrees else points, degrees, areas)

    def neighbors(self, *, corners: bool = True) -> np.ndarray:
        """The pairs of rows that touch if they are areas, and that are Delaunay neighbours if they are points."""
        if self.areas is not None:
            return touching(self.areas, degrees=self.degrees, corners=corners)
        return delaunay_pairs(self.points, degrees=self.degrees)

    def bridges(self, neighbors: np.ndarray) -> np.ndarray:
        """The shortest pairs that join the islands of these neighbours into one."""
        if self.areas is None:
            return shortest_bridges(neighbors, len(self.points), nearest_points(self.points, degrees=self.degrees))
        return shortest_bridges(neighbors, len(self.points), nearest_shapes(self.areas, degrees=self.degrees))


def notices_of_pieces(rows: StoredRows, labels: np.ndarray, k: int) -> list[str]:
    if not is_map(rows) or len(labels) > _MOST_ROWS_FOR_NOTICE:
        return []
    try:
        neighbors = Places.of(rows).neighbors()
    except ValueError:  # With --coordinates, a row of a map may lack its shape.
        return []
    broken = int((pieces(neighbors, labels, k) > 1).sum())
    if not broken:
        return []
    verb = "is" if broken == 1 else "are"
    return [f"{broken:,} of the {k:,} clusters {verb} in several pieces on the map. --connected keeps each in one."]
