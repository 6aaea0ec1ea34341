"""Names, pins, old plans and sites with columns of their own, checked on the written files."""

import itertools
import json
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

FIT = "fit in.csv --features x --scale none --id name -o out.csv --effort 0.1"
AT_SITES = f"{FIT} --candidates sites.csv"


def clusters(name="out.csv"):
    return pd.read_csv(name, dtype=str).cluster.tolist()


@pytest.fixture
def towns(people):
    """Synthetic: ten towns on a line. The last is new, and Mid is the smallest cluster of the old plan."""
    old = ["West", "west ", "West", "West", "Mid", "Mid", "East", "East", "East", ""]
    frame = pd.DataFrame({"name": [f"t{row}" for row in range(10)], "x": range(10), "old": old, "pin": ""})
    frame.to_csv("in.csv", index=False)
    Path("sites.csv").write_text("site,x,seats,rent,side\nA,0,1,1,w\nB,4,3,1,W\nC,9,6,2,e\nD,5,inf,50,e\n")
    return frame


def test_the_comparison_with_no_rules_counts_changes_apart_from_broken_rules(run, towns):
    towns.assign(x=[0, 1, 2, 50, 51, 52, 53, 90, 91, 92]).to_csv("in.csv", index=False)
    assert "which costs 9 and changes the cluster of 2 rows.\n" in run(f"{FIT} -k 3 --keep old").out
    towns.assign(x=[0, 1, 2, 50, 51, 52, 53, 54, 91, 92]).to_csv("in.csv", index=False)
    assert "cluster of 3 rows, and breaks the rules in 1 place.\n" in run(f"{FIT} -k 3 --keep old --max-size 4").out


def test_an_old_plan_changes_as_little_as_it_can(run, towns):
    towns.assign(pin=["", "", "", "MID", *[""] * 6]).to_csv("in.csv", index=False)
    out = run(f"{FIT} -k 3 --keep old --pin pin --save-model m --report out.html --title 'Plan <b>'").out
    assert clusters() == ["West"] * 3 + ["Mid"] * 3 + ["East"] * 4
    assert "1 of the 9 rows of the old plan changes cluster. 1 row is new.\n  From West to Mid: 1 row (t3)." in out
    assert "Plan &lt;b&gt;" in Path("out.html").read_text("utf-8")
    changes = {"count": 1, "new_rows": 1, "rows": [{"row": 4, "name": "t3", "from": "West", "to": "Mid"}]}
    for line in ("audit out.csv --keep old --pin pin", "assign m in.csv"):
        assert run(f"{line} --id name --json").json["changes"] == changes
    run("audit out.csv --pin old", 1)
    renamed = run("assign m in.csv --names E,M,W --json").json["changes"]["rows"]
    assert [(each["from"], each["to"]) for each in renamed] == [("W", "M")]
    assert re.search("both cluster (West|Mid) and cluster (West|Mid)", run(f"{FIT} -k 3 --pin old --pin pin", 3).err)
    towns[["x"]].to_csv("new.csv", index=False)
    assert "no column 'old'" in run("assign m new.csv -o new.out.csv").err
    assert clusters("new.out.csv")[::9] == ["West", "East"]


@pytest.mark.parametrize(
    ("flags", "names", "changes"),
    [
        ("-k 2", {"West", "East"}, 2),
        ("-k 2 --names mid,East", {"mid", "East"}, 4),
        ("-k 4", {"West", "Mid", "East", "new 1"}, 0),
        ("-k 4 --names Far", {"West", "Mid", "East", "Far"}, 0),
        ("-k 3 --max-size West=2", {"West", "Mid", "East"}, 2),
        ("-k auto --max-size 5", {"West", "East"}, 2),
    ],
)
def test_the_names_that_survive(run, towns, flags, names, changes):
    record = run(f"{FIT} --keep old {flags} --json").json
    assert set(clusters()) == names == {each["cluster"] for each in record["clusters"]}
    kept = pd.Series(clusters()).str.lower() == towns.old.str.strip().str.lower()
    assert record["changes"]["count"] == changes == 9 - kept.sum()


def test_numbered_plans_and_a_price_on_changes(run, towns):
    towns.assign(x=towns.x + 0.5, old=[1] * 4 + [2] + [1] + [2] * 4).to_csv("in.csv", index=False)
    assert run("fit in.csv -k 2 --scale none --keep old -o out.csv --json").json["features"] == ["x"]
    assert "".join(clusters()) == "1111212222"
    run(f"{FIT} -k 2 --keep old --keep-price 0.5")
    assert "".join(clusters()) == "1111122222"
    run(f"{FIT} -k 3 --keep old")
    assert set(clusters()) == set("123")
    towns.assign(old=[0] * 3 + [1] * 7).to_csv("in.csv", index=False)
    assert "positions from 0" in run(f"{FIT} -k 2 --keep old --names A,B").err and clusters() == list("AAABBBBBBB")


def test_names_stay_text_in_a_workbook_that_has_a_summary(run, towns):
    line = "fit in.csv -k 2 --features x --names '=1+1,007' --max-size '007=3' --min-size 3 -o out.xlsx"
    for _ in range(2):
        run(line)
    table, summary = pd.read_excel("out.xlsx", sheet_name=None, dtype=object).values()
    assert table.cluster.value_counts().to_dict() == {"=1+1": 7, "007": 3}
    assert summary.head(2).to_numpy().tolist() == [["=1+1", 7], ["007", 3]]
    assert "No violation: every rule is met." in summary.cluster.tolist()
    ran = run("audit out.xlsx --names '=1+1,007' --max-size 6,3", 1)
    assert "Cluster =1+1: size is 7, above 6." in ran.out and not ran.err


def test_capacities_follow_the_sites(run, towns):
    Path("sites.csv").write_text("site,x,seats\nA,0,1\nB,4,3\nC,9,6\n")
    for bounds in ("SEATS --save-model m", "c=6,A=1,B=3"):
        run(f"{AT_SITES} -k 3 --objective means --max-size {bounds}")
        assert "".join(clusters()) == "ABBBCCCCCC"
    run("assign m in.csv -o again.csv")
    assert clusters("again.csv") == clusters()
    run("audit out.csv --candidates sites.csv --max-size seats")
    Path("sites.csv").write_text("site,x,seats\nC,9,5\nB,4,3\nA,0,9\n")
    assert "Cluster C: size is 6, above 5." in run("audit out.csv --candidates sites.csv --max-size seats", 1).out
    assert "as in --max-size seats" in run(f"{AT_SITES} -k 3 --max-size 1,3,6").err


def test_opening_costs_choose_the_sites(run, towns):
    sites = pd.read_csv("sites.csv")
    costs = np.abs(np.arange(10)[:, None] - sites.x.to_numpy())
    chosen = (list(each) for k in range(1, 5) for each in itertools.combinations(range(4), k))
    best = min(costs[:, each].min(axis=1).sum() + sites.rent[each].sum() for each in chosen)
    assert run(f"{AT_SITES} -k auto --opening-cost rent --json").json["minimised"] == pytest.approx(best)


def test_quotas_and_pins_among_the_sites(run, towns):
    run(f"{AT_SITES} -k 2 --center-counts side=E:2..")
    assert set(clusters()) == {"C", "D"}
    run("audit out.csv --candidates sites.csv --center-counts side:1", 1)
    record = run(f"{FIT} -k 3 --center-counts old=west:2 --json").json
    assert sum(each["center_row"] <= 4 for each in record["clusters"]) == 2
    towns.assign(pin=[*[""] * 9, "a"]).to_csv("in.csv", index=False)
    run(f"{AT_SITES} -k 2 --pin pin")
    assert clusters()[0] == clusters()[9] == "A"


@pytest.mark.parametrize("shape", [(8, 4), (4, 4), (4, 3), (3, 4)])
def test_distances_from_rows_to_sites(run, shape):
    n, m = shape
    ranks = np.random.default_rng(0).integers(1, 20, shape).astype(float)
    ranks[0, ranks[0].argmin()] = np.nan
    pd.DataFrame(ranks, [f"s{row}" for row in range(n)], list("ABCD"[:m])).to_csv("ranks.csv", index_label="student")
    record = run(f"fit --distances ranks.csv -k {min(shape)} --allow-empty --max-size 2 -o out.csv --json").json
    subsets = map(list, itertools.combinations(range(m), min(shape)))
    seats = (np.repeat(np.nan_to_num(ranks[:, each], nan=1e6), 2, axis=1) for each in subsets)
    best = min(each[linear_sum_assignment(each)].sum() for each in seats)
    assert record["cost"] == best == ranks[np.arange(n), list(map("ABCD".index, clusters()))].sum()
    assert pd.read_csv("out.csv").columns.tolist() == ["student", "cluster"]


def test_a_matrix_with_a_table_of_its_sites(run):
    Path("minutes.csv").write_text(",A,B,C\n1,1,5,9\n2,1,6,8\n3,2,7,4\n")
    Path("sites.csv").write_text("site,seats\nC,1\nA,2\n")
    run("fit --distances minutes.csv -k 2 --candidates sites.csv --max-size seats -o out.csv --report out.html")
    assert clusters() == list("AAC")
    run("fit --distances minutes.csv -k 1 --fixed B -o out.csv")
    assert clusters() == list("BBB")
    Path("minutes.csv").write_text(",A,B\np,,\nq,1,2\nr,3,1\n")
    run("fit --distances minutes.csv -k 2 --leave-out fewest --explain -o out.csv --report out.html")
    assert clusters()[1:] == list("AB") and pd.isna(clusters()[0])


def test_outlines(run):
    shapely = pytest.importorskip("shapely")
    features = [
        {"type": "Feature", "geometry": shapely.box(x, 0, x + 1, 1).__geo_interface__, "properties": {"people": x}}
        for x in range(4)
    ]
    Path("in.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    run("fit in.geojson -k 2 --equal-size --total people:..5 --names N,S -o out.geojson --outlines a.geojson")
    run("audit out.geojson --total people:..5 --outlines b.geojson")
    if find_spec("pyogrio") and find_spec("pyproj"):
        assert "total2 is total of people" in run("audit out.geojson --total people:..5 --outlines c.shp").err
    for name in ("a.geojson", "b.geojson"):
        found = {each["properties"]["total of people"]: each for each in json.loads(Path(name).read_text())["features"]}
        assert {each["properties"]["cluster"] for each in found.values()} == {"N", "S"}
        assert shapely.geometry.shape(found[5]["geometry"]).equals(shapely.box(2, 0, 4, 1))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--names A,B,C", "--names has 3 names, but -k is 2"),
        ("--names A,a", "a name twice"),
        ("--names A,B --keep old", "none of the old plan's clusters"),
        ("--pin old", "The pins name 3 clusters"),
        ("--names West,Eest --pin old", "has 'East', which is not a cluster. Did you mean"),
        ("--names A,B --max-size C=3", "no cluster is called 'C'"),
        ("--candidates sites.csv --opening-cost seats", "Column 'seats' has inf for site number 4"),
        ("--keep-price 1", "Name its column with --keep"),
        ("--max-size seats", "--candidates FILE"),
        ("--candidates sites.csv --max-size seat", "sites.csv has no column 'seat'. Did you mean 'seats'?"),
        ("--candidates sites.csv --center-counts side=n:1", "no site's side is 'n'"),
        ("--outlines a.geojson", "in.csv has none"),
        ("--title Plan", "Give --report"),
    ],
)
def test_bad_flags(run, towns, flags, words):
    assert words in run(f"{FIT} -k 2 {flags}", 2).err
