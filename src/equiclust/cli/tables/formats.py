"""Telling a file's format from its content."""

import io
import re
import zipfile

from .encodings import members_of, start_as_utf8, unpacking
from .table import ReadOptions

MAP_FORMATS = ("geojson", "kml", "geopackage", "shapefile")
_STARTS = {
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
    b"SQLite format 3\0": "geopackage",
    b"\0\0\x27\x0a": "shapefile",
}
_COLLECTION = re.compile(rb'"type"\s*:\s*"FeatureCollection"')


def binary_format(start: bytes) -> str | None:
    """The format, other than Parquet, that a file's first bytes show."""
    return next((kind for mark, kind in _STARTS.items() if start.startswith(mark)), None)


def is_kml(data: bytes) -> bool:
    return re.match(rb"(?s)\s*(?=<).*?<(\w+:)?kml[\s>]", start_as_utf8(data)) is not None


def format_in(data: bytes, options: ReadOptions) -> str | None:
    """The format that --format names or the content shows. None is delimited text or JSON records."""
    if options.format is not None:
        return options.format
    # A text file may start with these four letters too.
    if data.startswith(b"PAR1") and (data[4:5] == b"\x15" or data.endswith(b"PAR1")):
        return "parquet"
    if data.startswith(b"PK\x03\x04"):
        with unpacking("The archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return "shapefile" if any(name.lower().endswith(".shp") for name in members_of(archive)) else "excel"
    return binary_format(data) or ("kml" if is_kml(data) else "geojson" if _is_geojson(data) else None)


def _is_geojson(data: bytes) -> bool:
    """JSON Lines can mention a collection too, but it has an object on each of several lines."""
    if not re.match(rb"\s*\{", start_as_utf8(data)):
        return False
    # In UTF-16 and UTF-32, the characters of ASCII are padded with zeros.
    data = data.replace(b"\0", b"")
    return bool(_COLLECTION.search(data)) and not re.search(rb"\}\s*\n\s*\{", data)
