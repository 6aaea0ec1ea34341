"""The page that `--report` writes."""

import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import polars as pl

HOSTILE = '<script>alert("$x^$")</script>'


class Page(HTMLParser):
    def __init__(self, name):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(name).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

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
    assert "script" not in page.tags and f"sex={HOSTILE}" in page.text and " <b>: " in page.text
    assert "Who is moved" in page.text and len(page.plots) >= 5 and HOSTILE[:12] in "".join(page.plots[0].itertext())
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
