"""Small synthetic maps, saved by GDAL as a GIS program would save them."""

import pyarrow as pa
import pytest


@pytest.fixture
def squares():
    """The squares of a grid, column by column."""
    shapely = pytest.importorskip("shapely")

    def squares(side=2, x=10, y=50, step=0.125):
        corners = [(x + i * step, y + j * step) for i in range(side) for j in range(side)]
        return [shapely.box(left, low, left + step, low + step) for left, low in corners]

    return squares


@pytest.fixture
def save_map(people, squares):
    shapely, pyogrio = pytest.importorskip("shapely"), pytest.importorskip("pyogrio")

    def save(path, shapes=None, columns=None, crs="EPSG:4326", geometry_type="Unknown", **settings):
        shapes = squares() if shapes is None else shapes
        names = [f"w{row}" for row in range(len(shapes))]
        table = pa.table({"name": names, **(columns or {}), "geom": shapely.to_wkb(shapes, flavor="iso").tolist()})
        pyogrio.write_arrow(table, path, geometry_name="geom", geometry_type=geometry_type, crs=crs, **settings)

    return save
