"""The page in a real browser: its order, hovering, a narrow screen, printing, and markup that stays text."""

from itertools import pairwise

import numpy as np
import pytest

import equiclust as eq
from equiclust.report.areas import Areas
from equiclust.report.findings import OldPlan
from equiclust.report.page import page

MARKUP = '<img src=x onerror="alert(1)"></svg><b>&amp;'
NORTH = "<i>N</i>"


@pytest.fixture(scope="module")
def written(browser, audited, tmp_path_factory):
    """A synthetic map of 4 × 3 squares, numbered along each line from the south-west."""
    shapely = pytest.importorskip("shapely")
    y, x = np.divmod(np.arange(12), 4)
    labels = np.array([0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, -1])
    old = np.array([0, 0, 0, 0, 0, 1, 1, 1, 1, 1, -1, 1])
    people = 100 + np.arange(12)
    loads = {f"load_{number}_with_a_long_name": people for number in range(4)}
    rules = [eq.Total(name, tolerance=0.5) for name in loads]
    rules += [eq.Soft(eq.Apart([(0, 1)])), eq.Soft(eq.Pin("old")), eq.LeaveOut(1)]
    findings = audited(
        labels,
        rules,
        {"kind": [MARKUP, "plain"] * 6},
        attributes={"old": old, **loads},
        title=MARKUP,
        names=["South", NORTH],
        row_names=[MARKUP, *(f"Ward {row}" for row in range(1, 12))],
        row_values={"people": people, MARKUP: [MARKUP] * 12},
        old_plan=OldPlan(old),
        areas=Areas.of(shapely.box(x, y, x + 1, y + 1), degrees=False),
    )
    path = tmp_path_factory.mktemp("page") / "report.html"
    path.write_text(page(findings, {"Command": MARKUP}, [MARKUP]), "utf-8")
    return path


def point_at_square(browser, row):
    """Where a square lies is worked out from the map's outer corners, so a map that is upside down fails."""
    browser.value("document.querySelector('.map').scrollIntoView()")
    (land,), (y, x) = browser.boxes(".map .areas"), divmod(row, 4)
    browser.point_at(land["left"] + (x + 0.3) / 4 * land["width"], land["bottom"] - (y + 0.3) / 3 * land["height"])


def test_the_answer_comes_first_and_the_workings_are_folded(browser, written):
    browser.open(written)
    order = ["verdict", "map", "clusters", "changes", "not-met", "left-out", "members", "details"]
    boxes = [browser.boxes(f"#{name}")[0] for name in order]
    assert all(upper["bottom"] <= lower["top"] for upper, lower in pairwise(boxes))
    assert boxes[1]["top"] < 500 and not browser.boxes("img, pre")
    assert browser.texts("#changes tbody tr") == [f"{NORTH}\tleft out\t1\tWard 11", f"{NORTH}\tSouth\t1\tWard 5"]
    assert browser.texts("#not-met li") == [f"{MARKUP} and Ward 1 are both in cluster South."]
    assert browser.texts("#left-out tbody tr")[1:] == ["kind=plain\t6\t1\t16.7%", "everyone\t12\t1\t8.33%"]
    assert browser.texts("#members .card p")[1] == "Ward 6, Ward 7, Ward 8, Ward 9, Ward 10 new"
    browser.value("scrollTo(0, document.body.scrollHeight)")
    settings = browser.boxes("summary")[-1]
    browser.click(settings["x"] + 30, settings["y"] + 10)
    assert browser.texts("pre") == [MARKUP]


def test_hovering_shows_one_area_with_its_values(browser, written):
    browser.open(written)
    assert browser.texts(".tip p") == []
    for row, cluster in ((3, "South"), (5, f"South (from {NORTH})"), (8, NORTH), (11, f"Left out (from {NORTH})")):
        point_at_square(browser, row)
        assert browser.texts(".tip p") == [f"Ward {row}\n{cluster}\npeople: {100 + row}\n{MARKUP}: {MARKUP}"]


def test_markup_stays_text_and_nothing_is_fetched(browser, written):
    browser.open(written)
    assert browser.value("document.title") == MARKUP and browser.texts("h1") == [MARKUP]
    assert browser.texts(".map .name") == ["South", NORTH]
    assert browser.value("document.querySelectorAll('script, i, [onerror]').length") == 0
    requests = [each["params"]["request"]["url"] for each in browser.events if "request" in each.get("params", ())]
    assert [address for address in requests if not address.startswith("data:")] == [written.as_uri()]
    assert not [each for each in browser.events if each.get("method") == "Log.entryAdded"]


def test_a_narrow_screen_scrolls_only_its_tables_sideways(browser, written):
    browser.open(written, width=360, height=640)
    browser.value("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert browser.boxes("table.clusters")[0]["width"] > 360
    assert browser.value("document.documentElement.scrollWidth <= document.documentElement.clientWidth")
    for row in (0, 5, 6, 11):
        point_at_square(browser, row)
        (tip,), (name,) = browser.boxes(".tip p"), browser.boxes(".tip b")
        assert tip["left"] >= 0 and tip["right"] <= 360 and name["height"] >= 11


def test_on_paper_the_table_fits_and_folded_parts_are_gone(browser, written):
    # A4 less its margins is 680 pixels wide.
    browser.open(written, width=680, media="print")
    assert browser.boxes("table.clusters")[0]["right"] <= 680
    assert browser.boxes(".map") and not browser.boxes("#details") and "Point at" not in browser.texts("#map")[0]
