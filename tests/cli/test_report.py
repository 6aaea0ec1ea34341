"""The page that `--report` writes."""

import base64
import json
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import polars as pl
import pytest

HOSTILE = '<script>alert("$x^$")</script>'


class Page(HTMLParser):
    def __init__(self, name):
        super().__init__()
        self.tags, self.addresses, self.classes, self.text = set(), [], [], ""
        self.feed(Path(name).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href") and value[0] != "#"]
        self.classes += dict(attributes).get("class", "").split()

    def handle_data(self, data):
        self.text += data

    @property
    def plots(self):
        prefix = "data:image/svg+xml;base64,"
        assert all(address.startswith(prefix) for address in self.addresses)
        return [ElementTree.fromstring(base64.b64decode(address[len(prefix) :])) for address in self.addresses]


def test_page_is_whole_offline_and_escaped(run, people):
    people.with_columns(pl.col("sex").replace({"F": HOSTILE, "M": "工\x07"})).rename({"x": "<b>"}).write_csv("in.csv")
    line = "fit in.csv -k 3 --protect sex --tolerance 0.1 --report out.html --json"
    record, page = run(line).json, Page("out.html")
    assert "script" not in page.tags and f"sex={HOSTILE}" in page.text and "er <b> " in page.text
    assert len(page.plots) >= 5 and any(HOSTILE[:12] in "".join(plot.itertext()) for plot in page.plots)
    assert not [notice for notice in record["notices"] if "Glyph" in notice]
    for words in (
        "No violation",
        f"{record['price_of_fairness']:.2%} above a clustering with no rules",
        "Nothing was proved about other centres",
        "Equal shares in clusters do not make later decisions fair",
        f"equiclust {line}",
    ):
        assert words in page.text
    first = Path("out.html").read_bytes()
    run(line)
    assert Path("out.html").read_bytes() == first


def test_page_of_a_failed_audit(run):
    run("audit people.csv --label race --min-size 20 --report out.html", 1)
    page = Page("out.html")
    assert "The rule is broken, in 1 place" in page.text and "Cluster c: size is 15, below 20." in page.text
    assert len(page.plots) == 1 and "price" not in page.text.lower()


@pytest.fixture
def squares(people):
    """A synthetic map of 4 × 2 squares on the equator. The third has no income."""
    pytest.importorskip("shapely")

    def square(row):
        x, y = divmod(row, 2)
        ring = [[(x + dx) / 100, (y + dy) / 100] for dx, dy in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]
        values = {"code": f"C{row}", "name": f"Ward {row}", "people": 1000 + row, "zone": "WE"[x > 1]}
        values["income"] = None if row == 2 else 10.5 + 20 * y
        return {"type": "Feature", "properties": values, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    Path("map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": list(map(square, range(8)))}))


def test_an_audit_of_polygons_has_a_map(run, squares):
    run("audit map.geojson --label zone --total people:5% --report out.html")
    page = Page("out.html")
    assert page.classes.count("spot") == 8 and "Ward 5Cluster Epeople: 1,005" in page.text
    # Each zone is a square, whose score is π ÷ 4.
    assert page.text.count("0.79") == 2


def test_polygons_clustered_by_features_have_a_map_and_words(run, squares):
    run("fit map.geojson -k 2 --features income --missing drop --id code --report out.html")
    page = Page("out.html")
    assert page.classes.count("spot") == 7 and "name: Ward 3income: 30.5" in page.text
    assert "C1, C3, C5, C7" in page.text and "C0, C4, C6" in page.text and "Higher income" in page.text
    assert "1 row with a missing value took no part." in page.text


def test_rows_with_no_names_go_by_their_numbers_in_the_file(run):
    Path("in.csv").write_text("x,y\n0,0\n,1\n9,9\n")
    run("fit in.csv -k 2 --missing drop --report out.html")
    text = Page("out.html").text.split("Members")[1].split("Details")[0]
    assert "row 1" in text and "row 3" in text and "row 2" not in text


def test_the_flags_of_an_old_plan_reach_the_page(run):
    Path("in.csv").write_text("name,old,new\nAnn,Oak,Oak\nBen,Oak,Elm\nCy,Elm,Elm\nDi,,\n")
    run("audit in.csv --label new --keep old --leave-out fewest --title 'Year <4>' --report out.html")
    text = " ".join(Page("out.html").text.split())
    for words in ("Year <4>", "1 of the 3 rows of the old plan changes", "Ben from Oak", "is in no cluster: Di."):
        assert words in text
    assert "No violation" not in text and "What is not met" not in text
