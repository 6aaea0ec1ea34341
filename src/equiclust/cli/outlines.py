"""--outlines: a map with one feature for each cluster, whose shape is the union of its rows' polygons."""

from dataclasses import replace

import numpy as np
import polars as pl

from equiclust.cli.describing import areas_of
from equiclust.cli.loading import Dataset
from equiclust.cli.maps.extra import geo_module
from equiclust.cli.maps.writing import write_map
from equiclust.cli.spreadsheet import cluster_table
from equiclust.cli.tables import Table, TableError
from equiclust.cli.tables.table import Layer, unique_names
from equiclust.cli.tables.writing import format_of
from equiclust.report.areas import Areas
from equiclust.report.findings import Findings


def _areas(data: Dataset) -> Areas:
    if (areas := areas_of(data)) is None:
        raise TableError(f"--outlines joins each cluster's polygons, and {data.name} has none. Leave it out.")
    return areas


def _map(properties: pl.DataFrame, shapes: np.ndarray, data: Dataset) -> Table:
    """A layer in the coordinate system of the input."""
    source, shapely = data.rows.survey.head.layer, geo_module("shapely", "--outlines")
    assert source is not None
    column = unique_names([*properties.columns, "geometry"])[-1]
    frame = properties.with_columns(pl.Series(column, shapely.to_wkb(shapes).tolist(), pl.Binary))
    layer = Layer(column, geographic=source.geographic, areas=True, crs=source.crs)
    return replace(Table(frame, data.name), layer=layer, added=tuple(properties.columns[:1]))


def rehearse_outlines(path: str, data: Dataset, column: str, overwrite: bool) -> None:
    """Raise now, before the search, whatever would keep the outlines from being written."""
    sample = _map(pl.DataFrame({column: [0]}), _areas(data).shapes[:1], data)
    write_map(path, sample, overwrite=overwrite, publish=False)


def outlines(path: str, data: Dataset, findings: Findings, column: str) -> tuple[Table, list[str]]:
    """The clusters that have rows, with their sizes and other measures; and notices."""
    assert findings.labels is not None
    scorecard = findings.scorecard
    shapes, used = _areas(data).territories(findings.labels, len(scorecard.clusters)), scorecard.rows > 0
    properties = pl.DataFrame(cluster_table(findings, column), strict=False)
    renamed = _short_names(properties.columns) if format_of(path)[0] == "shapefile" else {}
    key = "; ".join(f"{short} is {name}" for name, short in renamed.items())
    notices = [f"A shapefile holds only short names, so in {path}, {key}."] if renamed else []
    return _map(properties.rename(renamed).filter(used), shapes[used], data), notices


def _short_names(headings: list[str]) -> dict[str, str]:
    """For the headings that a shapefile cannot hold, their first word and their position, as in total2."""
    from equiclust.cli.maps.shapefile import NAME_BYTES  # It loads GDAL.

    long = {heading: at for at, heading in enumerate(headings) if len(heading.encode()) > NAME_BYTES}
    return {heading: f"{heading.split()[0][: NAME_BYTES - len(str(at))]}{at}" for heading, at in long.items()}
