"""Totals, means, even groups and rules on rows, from flags and TOML, checked on the written file."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.spatial.distance import cdist

from equiclust.cli.tables import cutting

FIT = "fit in.csv --features x,y -o out.csv --json"


@pytest.fixture
def orders(people):
    """Synthetic. The heavy orders lie on one side."""
    rng = np.random.default_rng(0)
    frame = people.with_columns(kg=(np.argsort(np.argsort(people["x"])) + rng.integers(1, 30, 60)) / 10)
    frame.write_csv("in.csv")
    return frame.to_pandas()


def written(name="out.csv"):
    return pd.read_csv(name).groupby("cluster")


@pytest.mark.parametrize("large", ["", "--memory-limit 1MB"])
def test_totals_and_means(run, orders, monkeypatch, large):
    monkeypatch.setattr(cutting, "CHUNK_CELLS", 2**9)
    pl.concat([pl.from_pandas(orders)] * 3).write_parquet("in.parquet")
    record = run(f"fit in.parquet -k 3 -o out.csv --json --total KG:5% --mean kg:0.5 {large}").json
    totals, means = written().kg.sum(), written().kg.mean()
    assert (totals / totals.mean() - 1).abs().max() <= 0.05 and (means - orders.kg.mean()).abs().max() <= 0.5
    assert record["features"] == ["x", "y"] and record["unconstrained"]["checks_failed"]
    for cluster, total, mean in zip(record["clusters"], totals, means, strict=True):
        assert [each["value"] for each in cluster["measures"]] == pytest.approx([total, mean])


def test_a_total_in_the_summary_the_report_a_model_and_an_audit(run, orders):
    most = round(orders.kg.sum() / 3 + 4)
    out = run(f"fit in.csv -k 3 --total kg:..{most} -o out.csv --save-model m --report out.html").out
    assert f"the total of kg is at most {most}." in out and "Price of the rules" in out
    page = Path("out.html").read_text("utf-8")
    assert "total of kg" in page and "fairness" not in out + page
    run("assign m in.csv -o again.csv")
    assert written().kg.sum().max() <= most + 1e-9 and written("again.csv").kg.sum().max() <= most + 1e-9
    run(f"audit out.csv --total kg:..{most}")
    assert f"above {most - 5}." in run(f"audit out.csv --total kg:..{most - 5}", 1).out
    orders.drop(columns="kg").to_csv("bare.csv", index=False)
    assert "The model needs a column" in run("assign m bare.csv", 2).err
    trials = run("sweep in.csv -k 2,3 --total kg:5% --json").json["trials"]
    assert all(trial["cost"] >= trial["unconstrained_cost"] for trial in trials)


def test_a_total_is_added_as_it_is_written(run):
    Path("in.csv").write_text("cluster,kg\n0,0.1\n0,0.2\n1,0.3\n")
    run("audit in.csv --total kg:0.3..0.3")


def test_even_teams_with_no_features(run, orders):
    Path("rules.toml").write_text('[even]\ncolumns = ["race"]\n[mean]\ncolumn = "kg"\nwithin = 0.3\n')
    out = run("fit in.csv -k 7 --features none --equal-size --even sex --constraints rules.toml -o out.csv").out
    teams = pd.read_csv("out.csv")
    for column in (teams.sex, teams.race, teams.kg * 0):
        assert np.ptp(pd.crosstab(teams.cluster, column).to_numpy(), axis=0).max() <= 1
    assert (written().kg.mean() - orders.kg.mean()).abs().max() <= 0.3
    assert "Cost" not in out and "tolerance" not in out and "the size is at least 8 and at most 9" in out


def test_an_even_column_leaves_the_protected_ones_their_tolerance(run, orders):
    record = run(f"{FIT} -k 2 --protect race --even sex --size-tolerance 10%").json
    assert {group["column"] for group in record["groups"] if group["lower"]} == {"race"}
    assert written().size().between(27, 33).all()


def test_who_is_moved(run, orders):
    line = "fit in.csv -k 3 --features x,y --scale none --protect sex --tolerance 0.05 --explain -o out.csv"
    record, out = run(f"{line} --json").json, pd.read_csv("out.csv")
    distances = cdist(out[["x", "y"]], written()[["x", "y"]].mean())
    np.testing.assert_allclose(out.cluster_distance, distances[np.arange(60), out.cluster])
    np.testing.assert_allclose(out.nearest_cluster_distance, distances.min(axis=1))
    assert (out.nearest_cluster == distances.argmin(axis=1)).all() and record["moved"] > 0
    for group in record["groups"]:
        own = out[out.sex == group["value"]]
        assert group["moved"] == pytest.approx((own.cluster != own.nearest_cluster).mean())
        assert group["mean_nearest_cost"] == pytest.approx((own.nearest_cluster_distance**2).mean())
    assert f"nearest centre: {record['moved']:.2%} of the rows" in run(f"{line} --memory-limit 1MB").out
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), out)


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--total kgs:5%", 2, "--total: in.csv has no column 'kgs'. Did you mean 'kg'?"),
        ("--total sex:5%", 2, "Column 'sex' should hold numbers, but row 1"),
        ("--mean gaps:1 --total gaps:5%", 2, "column 'gaps' has 1 missing value, the first on row 3"),
        ("--total kg", 2, "as in kg:..1200"),
        ("--total kg:1200", 2, "Write kg:..1200 for at most"),
        ("--total kg:9..3", 2, "--total kg:9..3: min (9) is above max (3)"),
        ("--mean kg:5%", 2, "own units"),
        ("--equal-size --size-tolerance 1%", 2, "Give one of them"),
        ("--total kg:..20", 3, "--total kg:.."),
        ("--total kg:..20,30,40", 3, "Use --total kg:.."),
        ("--mean kg:9..", 3, "Use --mean 'kg:"),
        ("--total kg:..7 --id name", 3, "(name 'p"),
    ],
)
def test_bad_amounts(run, orders, flags, code, words):
    orders.assign(gaps=orders.kg.where(orders.index != 2)).to_csv("in.csv", index=False)
    assert words in run(f"{FIT} -k 3 {flags}", code).err


def test_the_bound_that_binds_and_what_relaxing_it_saves(run):
    x = np.r_[np.linspace(0, 1, 1500), np.linspace(3, 4, 500)]
    pd.DataFrame({"x": x}).to_csv("in.csv", index=False)
    line = "fit in.csv -k 2 --scale none --min-size 10 --max-size"
    tight, loose = run(f"{line} 1200 --json").json, run(f"{line} 1212 --json").json
    (binding,) = tight["binding"]
    assert (binding["measure"], binding["side"]) == ("size", "upper")
    assert tight["clusters"][binding["clusters"][0]]["rows"] == 1200
    assert binding["estimated_saving"] == pytest.approx(tight["cost"] - loose["cost"], rel=0.1)
    out = run(f"{line} 1200 --report out.html").out
    assert "estimate" in out and "The greatest size, in cluster" in out
    assert "These limits cost most" in Path("out.html").read_text("utf-8")
