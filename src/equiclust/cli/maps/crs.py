"""Coordinate systems. Each is held as text: a code such as `EPSG:25832`, or a definition in WKT, PROJ or PROJJSON."""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np

from equiclust.cli.tables.table import TableError, quoted

from .extra import geo_module

WGS84 = "EPSG:4326"
# EPSG:4326, urn:ogc:def:crs:EPSG::4326 and http://www.opengis.net/def/crs/EPSG/0/4326 are all one code.
_CODE = re.compile(
    r"(?:urn:(?:x-)?ogc:def:crs:|https?://www\.opengis\.net/def/crs/|\+init=)?"
    r"(EPSG|ESRI|OGC|IGNF)[:/](?:[\d.]*[:/])?(\w+(?:\+\d+)?)",
    re.IGNORECASE | re.ASCII,
)
_DEFINITION = re.compile(
    r"(?:(?:GEOG|PROJ|GEOC|COMPD_|LOCAL_)CS|(?:GEOG|GEOD|PROJ|COMPOUND|BOUND|ENG)CRS)\[.*\]|\+proj=.*", re.DOTALL
)
# The PROJ parameters whose values are files. `+nadgrids=@null` is a common way to say that there is no grid.
_NAMES_A_FILE = re.compile(r"\b(init|file|model|\w*grids)\s*=(?!(@null|epsg:\d+)(?![^\s\"]))", re.IGNORECASE)


def checked(given: object, file: str) -> str:
    """A file's coordinate system, unless it is a path or an address, which GDAL and PROJ would open."""
    if isinstance(given, dict):
        text = json.dumps(given)
        if isinstance(given.get("type"), str) and given["type"].endswith("CRS") and not _NAMES_A_FILE.search(text):
            return text
    text = str(given).strip()
    if code := _CODE.fullmatch(text):
        return f"{code[1]}:{code[2]}".upper()
    if text.upper() in ("WGS84", "WGS 84", "CRS84", "CRS:84"):
        return WGS84
    if _DEFINITION.fullmatch(text) and not _NAMES_A_FILE.search(text):
        return text
    raise TableError(
        f"{file} gives its coordinate system as {quoted(text)}, which is neither a code nor a self-contained "
        "definition. Other files and addresses are never opened. Replace it with a code, such as EPSG:4326."
    )


def check_definition(text: str, file: str) -> None:
    """Refuse a definition that GDAL is about to read, if a PROJ string inside it names a file."""
    if _NAMES_A_FILE.search(text):
        raise TableError(
            f"The coordinate system of {file} refers to another file, and other files are never opened. "
            "Give the layer a standard system, such as one with an EPSG code."
        )


def is_wgs84(crs: str | None) -> bool:
    return crs in (WGS84, "OGC:CRS84")


def is_code(crs: str) -> bool:
    return _CODE.fullmatch(crs) is not None


def _parsed(crs: str, purpose: str) -> Any:
    pyproj = geo_module("pyproj", purpose)
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise TableError(f"{purpose} needs a known coordinate system, and {quoted(crs)} is not one.") from None


def as_projjson(crs: str) -> dict[str, Any]:
    return _parsed(crs, "Writing GeoParquet").to_json_dict()


def as_name(crs: str) -> str:
    """What the `crs` member of a GeoJSON file calls it: a URN if it has a code, or else its definition."""
    if crs.startswith("{"):
        parsed = _parsed(crs, "Writing GeoJSON")
        code = parsed.to_authority(min_confidence=100)
        crs = ":".join(code) if code else parsed.to_wkt()
    if is_wgs84(crs):
        return "urn:ogc:def:crs:OGC:1.3:CRS84"
    return f"urn:ogc:def:crs:{crs.replace(':', '::')}" if is_code(crs) and "+" not in crs else crs


def are_alike(one: str | None, other: str | None) -> bool:
    """Whether two files' coordinates can be compared. A file that names no system gets the benefit of the doubt."""
    if one is None or other is None or one == other or (is_wgs84(one) and is_wgs84(other)):
        return True
    purpose = "Comparing coordinate systems"
    return _parsed(one, purpose).equals(_parsed(other, purpose), ignore_axis_order=True)


def in_degrees(crs: str | None, coordinates: np.ndarray) -> bool:
    """Whether coordinates are longitudes and latitudes. If the system is unknown, their range decides."""
    if is_wgs84(crs):
        return True
    if crs is not None:
        with suppress(TableError):
            return bool(_parsed(crs, "Reading a map").is_geographic)
    return not (np.abs(coordinates) > (360, 90)).any()
