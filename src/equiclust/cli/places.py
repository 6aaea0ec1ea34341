"""What a table's places say of its rows and clusters: who is next to whom, and each territory's outline."""

import numpy as np

from equiclust.cli.tables.geography import delaunay_pairs, geo_module, shapes_of, touching
from equiclust.cli.tables.storing import StoredRows
from equiclust.constraints.links import pieces
from equiclust.report.findings import Outlines
from equiclust.report.units import plane_of

# A triangulation of more rows would take too long for a mere notice.
_MOST_ROWS_NOTICED = 200_000


def is_map(rows: StoredRows) -> bool:
    """Whether the rows are clustered by their places."""
    recipe, layer = rows.survey.recipe, rows.survey.head.layer
    return recipe.coordinates or (layer is not None and tuple(recipe.feature_names) == layer.places)


def _areas(rows: StoredRows) -> np.ndarray | None:
    table = rows.survey.head
    return shapes_of(table)[rows.kept(0)] if table.layer is not None and table.layer.areas else None


def adjacent(rows: StoredRows) -> np.ndarray:
    """The pairs of kept rows that touch if they are areas, and that are Delaunay neighbours if they are points."""
    if (areas := _areas(rows)) is not None:
        return touching(areas)
    recipe, table = rows.survey.recipe, rows.survey.head
    if table.layer is not None and not recipe.coordinates:
        places, degrees = table.frame.select(table.layer.places).to_numpy()[rows.kept(0)], table.layer.geographic
    elif len(recipe.feature_names) == 2 and all(each.categories is None for each in recipe.features):
        places, degrees = recipe.units().restored(rows.features), recipe.coordinates
    else:
        raise ValueError(
            "--connected needs each row's place. Give --coordinates LAT,LON or a geographic file, or list the pairs "
            "of neighbours with --neighbors FILE."
        )
    if np.isnan(places).any():
        raise ValueError(
            f"--connected needs each row's place, and {rows.where(np.isnan(places[:, 0]).argmax())} has none."
        )
    return delaunay_pairs(plane_of(places, degrees))


def notices_of_pieces(rows: StoredRows, labels: np.ndarray, k: int) -> list[str]:
    if not is_map(rows) or len(labels) > _MOST_ROWS_NOTICED:
        return []
    broken = int((pieces(adjacent(rows), labels, k) > 1).sum())
    if not broken:
        return []
    verb = "is" if broken == 1 else "are"
    return [f"{broken:,} of the {k:,} clusters {verb} in several pieces on the map. --connected keeps each in one."]


def outlines(rows: StoredRows, labels: np.ndarray, k: int) -> Outlines | None:
    """None unless the rows are polygons."""
    if not is_map(rows) or (areas := _areas(rows)) is None:
        return None
    shapely = geo_module("shapely", "The map")
    if not (shapely.area(areas) > 0).all():
        return None
    valid, order = shapely.make_valid(areas), np.argsort(labels, kind="stable")
    members = np.split(valid[order], np.cumsum(np.bincount(labels, minlength=k))[:-1])
    rings, middles = [], np.full((k, 2), np.nan)
    for cluster, own in enumerate(members):
        # Normal form makes holes run against their shells.
        polygons = shapely.get_parts(shapely.get_parts(shapely.normalize(shapely.union_all(own))))
        rings.append([shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)])
        if len(polygons):
            middles[cluster] = shapely.get_coordinates(shapely.point_on_surface(max(polygons, key=shapely.area)))
    return Outlines(rings, labels[touching(areas)], middles)
