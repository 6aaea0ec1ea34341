"""The polygons of a map's rows, and the territories that they make up. Using them needs Shapely."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Areas:
    """The shapes of a table's rows.

    Attributes:
        shapes: a valid Shapely polygon or multipolygon for each row. It is empty if the row has no area.
        degrees: whether x and y are longitude and latitude. Otherwise they are lengths on a plane.
    """

    shapes: np.ndarray
    degrees: bool

    @classmethod
    def of(cls, shapes: np.ndarray, degrees: bool) -> "Areas | None":
        """The polygons of any Shapely geometries, mended where they are invalid. None if no row has an area."""
        import shapely

        present = shapely.get_dimensions(shapes) == 2
        mended = np.where(present, shapely.force_2d(shapes), shapely.Polygon())
        # A buffer of width 0 drops the points and lines of a mixed collection.
        broken = ~shapely.is_valid(mended) | (shapely.get_type_id(mended) == shapely.GeometryType.GEOMETRYCOLLECTION)
        mended[broken] = shapely.buffer(shapely.make_valid(mended[broken]), 0)
        return None if shapely.is_empty(mended).all() else cls(mended, degrees)

    def territories(self, labels: np.ndarray, k: int) -> np.ndarray:
        """The union of each cluster's shapes. An empty cluster's is empty, and a row labelled -1 is in none."""
        import shapely

        order = np.argsort(labels, kind="stable")
        _left_out, *members = np.split(self.shapes[order], np.searchsorted(labels[order], np.arange(k)))
        return np.array([shapely.union_all(own) for own in members], object)

    def unwrapped(self) -> "Areas":
        """The same areas, with longitudes that run on past 180° if the map lies across the date line."""
        import shapely

        points = shapely.get_coordinates(self.shapes)
        across = np.ptp(points[:, 0])
        if not self.degrees or across <= 180 or np.ptp(points[:, 0] % 360) > min(across, 270):
            return self
        points[:, 0] %= 360
        return Areas.of(shapely.set_coordinates(self.shapes.copy(), points), True) or self


def compactness(territories: np.ndarray, degrees: bool) -> np.ndarray:
    """Each territory's Polsby–Popper score, 4π × area ÷ perimeter². A disc has 1, and an empty territory NaN."""
    import shapely

    if degrees:
        # A sinusoidal projection about each territory's own meridian keeps areas, and lengths near that meridian.
        points, owners = shapely.get_coordinates(territories, return_index=True)
        meridians = shapely.bounds(territories)[:, [0, 2]].mean(axis=1)
        points[:, 0] = (points[:, 0] - meridians[owners]) * np.cos(np.radians(points[:, 1]))
        territories = shapely.set_coordinates(territories.copy(), points)
    perimeters = shapely.length(territories)
    return 4 * np.pi * shapely.area(territories) / np.where(perimeters > 0, perimeters, np.nan) ** 2
