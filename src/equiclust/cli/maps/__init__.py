"""Geographic files, and what their shapes say about the rows. It builds on `cli.tables`, which never imports it.

- `reading` and `writing` are the entry points. Each format has a module: `geojson`, `kml`, `geoparquet`, `geopackage`
  and `shapefile`. The last two go through `gdal`.
- `crs` checks coordinate systems, and `layers` gives each row of a map its place.
- `neighbors` finds which shapes or points are adjacent, and `places` applies that to the rows of a run.

Reading an input opens nothing else. GDAL only sees private copies whose format was checked, and a coordinate system
must be a code or an inline definition.
"""
