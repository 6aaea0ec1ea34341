"""Territories and their compactness, against shapes whose scores are known."""

import numpy as np
import pytest

import equiclust as eq
from equiclust.report import shown
from equiclust.report.areas import Areas
from equiclust.report.page_map import page_map

shapely = pytest.importorskip("shapely")


def test_compactness_on_a_plane(audited):
    boxes = shapely.box([0, 1, 5, 2], 0, [1, 2, 6, 3], 1)
    findings = audited([0, 0, 2, -1], [eq.LeaveOut()], areas=Areas.of(boxes, degrees=False))
    assert findings.compactness == pytest.approx([4 * np.pi * 2 / 36, np.nan, np.pi / 4], nan_ok=True)
    assert [name for *_, name in page_map(findings).names] == ["0", "2"]


def test_a_square_across_the_date_line_is_still_a_square(audited):
    # At 60° north, a degree of longitude is half as long as one of latitude.
    halves = shapely.box([179.9, -180], 59.95, [180, -179.9], 60.05)
    findings = audited([0, 0], [], areas=Areas.of(halves, degrees=True))
    assert findings.compactness == pytest.approx([np.pi / 4], rel=1e-4)
    drawn = page_map(findings)
    side = 2 * (drawn.spots[1].x - drawn.spots[0].x)
    assert drawn.scale[1] == "2 km" and drawn.scale[0] / side == pytest.approx(2 / 11.12, rel=0.01)


def test_shapes_that_are_invalid_absent_or_tiny(audited, monkeypatch):
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    mixed = shapely.GeometryCollection([shapely.box(2, 0, 3, 2), shapely.Point(9, 9)])
    shapes = np.array([bow_tie, None, shapely.Point(1, 1), mixed, shapely.box(4, 0, 4 + 1e-9, 1e-9)], object)
    findings = audited([0, 0, 1, 1, 2], [], areas=Areas.of(shapes, degrees=False))
    assert shapely.area(findings.territories) == pytest.approx([2, 2, 0])
    assert [spot.name for spot in page_map(findings).spots] == ["row 1", "row 4", "row 5"]
    monkeypatch.setattr(shown, "MAP_AREAS", 4)
    assert not page_map(findings).spots
    assert Areas.of(shapes[1:3], degrees=False) is None


def test_neighbouring_territories_differ_in_colour(audited):
    y, x = np.divmod(np.arange(64), 8)
    findings = audited(np.arange(64), [], areas=Areas.of(shapely.box(x, y, x + 1, y + 1), degrees=False))
    colours = np.reshape(page_map(findings).colours, (8, 8))
    assert (colours[1:] != colours[:-1]).all() and (colours[:, 1:] != colours[:, :-1]).all()
