"""--outlines: a map with one feature for each cluster, whose shape is the union of its rows' polygons."""

from dataclasses import replace

import numpy as np
import polars as pl

from equiclust.cli.describing import areas_of
from equiclust.cli.loading import Dataset
from equiclust.cli.maps.extra import geo_module
from equiclust.cli.maps.writing import write_map
from equiclust.cli.spreadsheet import cluster_columns
from equiclust.cli.tables import Table, TableError
from equiclust.cli.tables.table import Layer, unique_names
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


def write_outlines(path: str, data: Dataset, findings: Findings, column: str, overwrite: bool) -> list[str]:
    """Write the clusters that have rows, with their sizes and other measures. Returns notices."""
    assert findings.labels is not None
    scorecard = findings.scorecard
    shapes, used = _areas(data).territories(findings.labels, len(scorecard.clusters)), scorecard.rows > 0
    properties = pl.DataFrame(cluster_columns(findings, column), strict=False)
    return write_map(path, _map(properties.filter(used), shapes[used], data), overwrite=overwrite)
