"""Soft rules, rows left out, parts, cells that name rows, and groups that are alike, checked on the written file."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from equiclust.cli.tables import cutting

FIT = "fit people.csv --features x,y --id name -o out.csv --effort 0.1"
CLASSES = "fit pupils.csv -k 2 --features none --id name --equal-size -o out.csv"


def clusters(name="out.csv"):
    return pd.read_csv(name).cluster


@pytest.fixture
def pupils(people):
    """Synthetic."""
    names = ["Ann Lee", "Lee, Bo", "Cy", "Di", "Ed", "Flo"]
    friends = ["LEE,BO", "annlee ; cy", "", "ed, Flo", "", ""]
    frame = pd.DataFrame({"name": names, "friends": friends, "rival": ["", "", "ann  lee", "", "", "Di"]})
    frame.assign(mark=[10, 30, None, 20, 20, 20]).to_csv("pupils.csv", index=False)
    return frame


def test_a_refusal_points_to_soft_which_lists_each_breach(run):
    rules = "--min-size 5 --max-size 25"
    assert run(f"{FIT} -k 2 {rules}", 3).err.endswith("To come as near as possible, give --soft size.\n")
    out = run(f"{FIT} -k 2 {rules} --soft max-size --save-model m").out
    sizes = clusters().value_counts().sort_index()
    assert (sizes - 25).clip(lower=0).sum() == 10 and "No violation" not in out
    assert f"Cluster {sizes.idxmax()}: size is {sizes.max()}, above 25." in out
    for line in (f"audit out.csv {rules} --soft max-size", "assign m people.csv"):
        (soft,) = run(f"{line} --json").json["soft_rules"]
        assert soft["breach"] == 10 == sum(each["value"] - each["upper"] for each in soft["breaches"])


def test_soft_reaches_the_default_tolerance_a_model_and_a_sweep(run):
    record = run(f"{FIT} -k 2 --protect sex --soft tolerance=0 --json").json
    assert record["cost"] == pytest.approx(record["unconstrained"]["cost"], rel=0.01) and record["soft_rules"]
    run(f"{FIT} -k 2 --min-size 25 --save-model m")
    pd.read_csv("people.csv").head(40).to_csv("few.csv", index=False)
    assert "give --nearest. To come as near as possible, give --soft size" in run("assign m few.csv", 3).err
    assert run("assign m few.csv --soft all --json").json["soft_rules"][0]["breach"] == 10
    trials = run("sweep people.csv -k 2,3 --max-size 25 --soft all --effort 0.1 --json").json["trials"]
    assert [trial["soft_rules_missed"] for trial in trials] == [1, 0]


def test_prices_for_places_are_in_kilometres(run):
    places = pd.DataFrame({"lat": [50, 50, 50, 50.0], "lon": [8, 8.01, 8.02, 9]})
    places.to_csv("in.csv", index=False)
    km = 6371.0088 * haversine_distances(np.radians(places))
    line = "fit in.csv -k 1 --coordinates lat,lon -o out.csv --json"
    record = run(f"{line} --leave-out-price 5 --opening-cost 7").json
    assert clusters().isna().tolist() == [False, False, False, True]
    assert record["minimised"] == pytest.approx(km[1, :3].sum() + 5 + 7)
    record = run(f"{line} --radius 10 --soft radius=3").json
    assert record["minimised"] == pytest.approx(km[1].sum() + 3)
    assert [each["rows"][0]["row"] for each in record["soft_rules"][0]["breaches"]] == [4]


def test_rows_left_out_have_empty_cells_that_audit_reads_back(run, people):
    rules = "--max-size 25 --protect sex --tolerance 0.5"
    out = run(f"{FIT} -k 2 {rules} --leave-out fewest --explain --report out.html").out
    table = pd.read_csv("out.csv")
    left = table[table.cluster.isna()]
    assert len(left) == 10 and left.cluster_distance.isna().all() and "No violation" not in out
    assert f"Left out: 10 rows ({', '.join(left.name)})." in out
    record = run(f"audit out.csv {rules} --leave-out 10 --radius 99 --id name --json").json
    assert (record["rows"], record["rows_left_out"]) == (50, 0)
    assert [row["name"] for row in record["unplaced"]["rows"]] == left.name.tolist()
    assert record["unplaced"]["groups"] == {f"sex={sex}": (left.sex == sex).sum() for sex in table.sex.unique()}
    assert "left out is 10, above 9" in run(f"audit out.csv {rules} --leave-out 15%", 1).out
    assert "give --leave-out" in run(f"audit out.csv {rules}", 2).err


def test_names_blanks_and_rows_left_out_in_chunks(run, people, monkeypatch):
    monkeypatch.setattr(cutting, "CHUNK_CELLS", 2**7)
    table = people.to_pandas()
    table.assign(x=table.x.where(table.index != 50, 99), mark=table.y.where(table.index != 40)).to_parquet("in.parquet")
    flags = "--features x,y --names A,B --leave-out 2% --mean mark:100 --memory-limit 1MB --effort 0.1 --json"
    ran, out = run(f"fit in.parquet -k 2 {flags} -o out.parquet"), pd.read_parquet("out.parquet")
    assert out.index[out.cluster.isna()].tolist() == [50] and set(out.cluster.dropna()) == {"A", "B"}
    assert (out.groupby("cluster").mark.mean() - out.mark.mean()).abs().max() <= 100
    assert "the first on row 41" in ran.err and ran.json["unplaced"]["rows"] is None


def test_every_row_may_be_left_out(run):
    run(f"{FIT} -k 2 --allow-empty --leave-out-price 0 --protect sex --explain --report out.html")
    assert clusters().isna().all()


def test_a_percentage_left_out_refers_to_each_batch(run, people):
    run(f"{FIT} -k 2 --leave-out 10% --save-model m")
    people.head(20).write_csv("few.csv")
    run("assign m few.csv -o few.out.csv")
    assert (clusters().isna().sum(), clusters("few.out.csv").isna().sum()) == (6, 2)


def test_parts(run, people):
    run("fit people.csv -k 3 --features none --names train,dev,test --parts test=1,dev=2,train=7 --even sex -o out.csv")
    assert clusters().value_counts().to_dict() == {"train": 42, "dev": 12, "test": 6}
    counts = pd.crosstab(clusters(), np.array(people["sex"]))
    assert (counts.loc["train"] - 0.7 * counts.sum()).abs().max() < 1


def test_cells_that_name_other_rows(run, pupils):
    said = run(f"{CLASSES} --with-one-of friends --apart-from rival --mean mark:0").err
    labels = clusters()
    assert (labels == labels[0]).tolist() == [True, True, False, False, False, True]
    assert "left out of that column's mean: column 'mark' has 1 missing value" in said
    Path("rules.toml").write_text('[together]\nnamed_in = ["friends"]\n[apart]\nnamed_in = "rival"\nprice = 2\n')
    out = run(f"{CLASSES} --constraints rules.toml").out
    assert (clusters() == clusters()[0]).tolist() == [True] * 3 + [False] * 3
    assert "Cy and Ann Lee are both in cluster" in out or "Ann Lee and Cy are both in cluster" in out
    assert "--soft" in run(f"{CLASSES} --together-with friends --apart-from rival", 3).err
    assert "give --together-with friends --id name" in run(f"{CLASSES} --together friends").err


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("friends", "Di, Floo", "'Floo' on row 3 (line 4 of the file), which is not in column 'name'. Did you mean"),
        ("friends", "cy", "that row itself"),
        ("name", "e d", "could be row 3 (line 4 of the file) or row 5"),
    ],
)
def test_a_name_must_match_one_other_row(run, pupils, column, value, words):
    pupils.loc[2, column], pupils.loc[1, "friends"] = value, ""
    pupils.to_csv("pupils.csv", index=False)
    assert words in run(f"{CLASSES} --with-one-of friends", 2).err


def test_alike(run, people):
    line = "fit people.csv -k 3 --alike x,y --protect sex --effort 0.1 -o out.csv"
    record, table = run(f"{line} --json --report out.html").json, pd.read_csv("out.csv")
    scaled = (table[["x", "y"]] - table[["x", "y"]].mean()) / table[["x", "y"]].std(ddof=0)
    assert record["variance_between"] == pytest.approx((scaled.groupby(table.cluster).mean() ** 2).mean(axis=None))
    assert record["variance_between"] < 1e-3 and set(table.cluster.value_counts()) == {20}
    assert np.ptp(pd.crosstab(table.cluster, table.sex).to_numpy(), axis=0).max() <= 1
    plain = scaled.groupby(table.cluster).std().std().max()
    assert "mean of x" in run(f"{line} --spread").out
    assert scaled.groupby(clusters()).std().std().max() < plain / 2
    headings = next(each for each in run(f"{line} --mean x:1").out.splitlines() if "mean of y" in each)
    assert headings.count("mean of x") == 1


def test_the_rules_that_alike_adds_are_named_in_words_and_can_be_soft(run, people):
    people.with_columns(half=np.arange(60) // 30).write_csv("in.csv")
    line = "fit in.csv -k 3 --alike x --effort 0.1 -o out.csv"
    said = run(f"{line} --together half", 3).err
    assert (
        "the default size of --alike" in said and "--size-tolerance" not in said and "size" in said.split("--soft")[1]
    )
    rules = run(f"{line} --protect sex --soft all --json").json["constraints"]
    assert len(rules) == 2 and all(rule.endswith("(soft)") for rule in rules)
    people.with_columns(team=np.maximum(np.arange(60), 23)).write_csv("in.csv")
    assert run(f"{line} --together team --soft size --json").json["soft_rules"][0]["breach"] == 8


def test_a_refusal_says_that_the_tolerance_is_the_default(run):
    said = run(f"{FIT} -k 2 --protect sex --max-size 59 --together sex", 3).err
    assert "the default --tolerance 0.2" in said.lower()


def test_alike_says_how_near_the_means_are_in_their_own_units(run):
    out, table = run("fit people.csv -k 3 --alike x,y --effort 0.1 -o out.csv").out, pd.read_csv("out.csv")
    means = table.groupby("cluster")[["x", "y"]].mean()
    widest = ((means.max() - means.min()) / table[["x", "y"]].std()).idxmax()
    assert f"The mean of {widest} ranges from {means[widest].min():,.5g} to {means[widest].max():,.5g} " in out


@pytest.mark.parametrize("width", [30, 45, 60, 75])
def test_a_wrapped_table_keeps_bounds_beside_their_measure_and_has_no_empty_line(run, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    line = "fit people.csv -k 3 --alike x,y --even sex --effort 0.1"
    headings = [each for each in run(f"{line} --parts 70,16,14").out.splitlines() if each.startswith("cluster")]
    assert len(headings) > 1
    for heading in headings:
        measures = len(re.findall("rows|count of", heading))
        assert len(re.findall(r"(rows|count of \S+) +at least +at most", heading)) == measures == heading.count("least")
    assert not re.search(r"(?m)^ *at (least|most)[ -]*$", run(line).out)


def test_a_mutual_wish_that_is_not_met_is_listed_once(run, pupils):
    pupils.assign(friends=["Cy", "", "Ann Lee", "", "", ""]).to_csv("pupils.csv", index=False)
    line = f"{CLASSES} --together-with friends --apart-from rival --soft together-with"
    out = run(f"{line} --report out.html").out
    for text in (out, Path("out.html").read_text("utf-8")):
        assert text.count("are not together") == text.count("are not together (asked twice).") == 1
    assert "… and" not in out and run(f"{line} --json").json["soft_rules"][0]["breach"] == 2


def test_the_worst_group_and_the_hint_that_points_to_it(run):
    x = np.r_[np.linspace(-1, 1, 18), 9, 11]
    pd.DataFrame({"x": x, "side": ["near"] * 18 + ["far"] * 2}).to_csv("in.csv", index=False)
    line = "fit in.csv -k 1 --scale none --protect side --medoids --objective means"
    assert "The mean cost of side=far is" in run(line).out
    record, costs = run(f"{line} --worst-group --json").json, cdist(x[:, None], x[:, None], "sqeuclidean")
    assert record["minimised"] == pytest.approx(np.maximum(costs[:18].mean(axis=0), costs[18:].mean(axis=0)).min())
    assert len(record["constraints"]) == 1


def test_the_greatest_distance(run):
    pd.DataFrame({"x": [0, 0.1, 0.2, 0.3, 4, 10]}).to_csv("in.csv", index=False)
    record = run("fit in.csv -k 1 --scale none --objective center --json").json
    assert record["clusters"][0]["center"] == {"x": 4} and record["minimised"] == pytest.approx(6)
    trials = run("sweep in.csv -k 1,2 --scale none --objective center --json").json["trials"]
    assert [trial["cost"] for trial in trials] == pytest.approx([6, 3.7])


def test_the_most_clusters(run):
    run(f"{FIT} -k most --min-size 14")
    assert clusters().nunique() == 4 and clusters().value_counts().min() >= 14


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--max-size 40 --soft max-sise", "Did you mean 'max-size'?"),
        ("--max-size 40 --soft size=-1", "a price of 0 or more"),
        ("--soft all", "no rule is given"),
        ("--leave-out 3 --soft leave-out", "cannot be soft"),
        ("--leave-out some", "a number of rows, a percentage or fewest"),
        ("--leave-out 120%", "from 0% to 100%"),
        ("--leave-out fewest --leave-out-price 1", "Give it or a price"),
        ("--parts 1,2,3", "--parts has 3 parts, but there are 2 clusters"),
        ("--parts 1,0", "a positive number for each cluster"),
        ("--worst-group", "--protect"),
        ("--spread", "Name some with --alike"),
        ("--alike x", "takes the place of --features"),
    ],
)
def test_bad_flags(run, flags, words):
    assert words in run(f"{FIT} -k 2 {flags}", 2).err
