"""Reading KML. Each placemark is a row. Links, styles and schemas that lie elsewhere are never followed."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from equiclust.cli.tables.encodings import decode
from equiclust.cli.tables.table import Table, TableError, unique_names

from .geojson import from_collection

_OWN_FIELDS = ("name", "description", "address", "phoneNumber")
_NUMBER_TYPES = dict.fromkeys(("int", "uint", "short", "ushort"), int) | {"float": float, "double": float}
_SHAPES = ("Point", "LineString", "LinearRing", "Polygon", "MultiGeometry")
_UNREAD = ("NetworkLink", "GroundOverlay", "Track", "Model", "TimeStamp", "TimeSpan")


def read_kml(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet. If placemarks lie in several folders, a column says in which."""
    root, notices = _parsed(data, source)
    types = {field.get("name"): field.get("type") for field in root.iter("SimpleField")}
    try:
        marks = list(_placemarks(root, None))
        features = [_feature(mark, types) for mark, _ in marks]
    except (ValueError, RecursionError) as error:
        raise TableError(f"{source.name} has a placemark that cannot be read ({error}). Correct it.") from None
    if len({folder for _, folder in marks}) > 1:
        column = unique_names([*{key for each in features for key in each["properties"]}, "folder"])[-1]
        for feature, (_, folder) in zip(features, marks, strict=True):
            feature["properties"][column] = folder
    if unread := [tag for tag in _UNREAD if root.find(f".//{tag}") is not None]:
        notices.append(f"These elements of {source.name} are not read: {', '.join(unread)}.")
    if not features:
        raise TableError(" ".join([f"{source.name} has no placemarks.", *notices]))
    document = {"type": "FeatureCollection", "features": features}
    return from_collection(document, replace(source, notices=(*source.notices, *notices)))


def _parsed(data: bytes, source: Table) -> tuple[Element, list[str]]:
    """The document, with no namespaces in its tags, and notices."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    data, _, notices = decode(
        data, source.options.encoding or (declared[1].decode() if declared else None), source.name
    )
    if b"<!ENTITY" in data:
        raise TableError(f"{source.name} defines XML entities, which can name other files. Save it without them.")
    try:
        root = ElementTree.fromstring(data.decode().lstrip())
    except ElementTree.ParseError as error:
        raise TableError(f"{source.name} cannot be read as KML ({error}). Correct it, or save it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root, notices


def _placemarks(parent: Element, folder: str | None) -> Iterator[tuple[Element, str | None]]:
    for child in parent:
        if child.tag == "Placemark":
            yield child, folder
        elif child.tag in ("Document", "Folder"):
            yield from _placemarks(child, child.findtext("name", folder))


def _feature(mark: Element, types: dict[str | None, str | None]) -> dict[str, Any]:
    fields: list[tuple[str, Any]] = [(child.tag, child.text) for child in mark if child.tag in _OWN_FIELDS]
    fields += [(each.get("name", "data"), each.findtext("value")) for each in mark.iter("Data")]
    for each in mark.iter("SimpleData"):
        value: Any = each.text
        with suppress(KeyError, ValueError):
            value = _NUMBER_TYPES[types[each.get("name")] or ""](value or "")
        fields.append((each.get("name", "data"), value))
    properties = dict(zip(unique_names([name for name, _ in fields]), (value for _, value in fields), strict=True))
    shape = next((_geometry(child) for child in mark if child.tag in _SHAPES), None)
    return {"type": "Feature", "properties": properties, "geometry": shape}


def _positions(element: Element) -> list[list[float]]:
    text = re.sub(r"\s*,\s*", ",", element.findtext("coordinates", ""))
    return [[float(number) for number in position.split(",")] for position in text.split()]


def _geometry(element: Element) -> dict[str, Any]:
    """The same shape in GeoJSON."""
    if element.tag == "Point":
        return {"type": "Point", "coordinates": next(iter(_positions(element)), [])}
    if element.tag == "Polygon":
        rings = [*element.findall("outerBoundaryIs/LinearRing"), *element.findall("innerBoundaryIs/LinearRing")]
        closed = [ring if ring[:1] == ring[-1:] else ring + ring[:1] for ring in map(_positions, rings)]
        return {"type": "Polygon", "coordinates": closed}
    if element.tag != "MultiGeometry":
        return {"type": "LineString", "coordinates": _positions(element)}
    parts = [_geometry(child) for child in element if child.tag in _SHAPES]
    if {part["type"] for part in parts} in ({"Point"}, {"LineString"}, {"Polygon"}):
        return {"type": f"Multi{parts[0]['type']}", "coordinates": [part["coordinates"] for part in parts]}
    return {"type": "GeometryCollection", "geometries": parts}
