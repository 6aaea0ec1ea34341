"""`assign`, `audit` and `sweep`."""

from pathlib import Path

import numpy as np
import oracles
import polars as pl
import pytest

from equiclust import _precompile
from scipy.spatial.distance import cdist

import equiclust as eq


@pytest.fixture
def costs(run, people):
    """Saves a model, and a batch on another scale. Returns the batch's costs at the model's centres."""
    record = run("fit people.csv -k 2 --protect sex --tolerance 0.1 --save-model people.model --json").json
    batch = people.head(30).with_columns(pl.col("x") / 3, pl.col("sex").str.to_lowercase())
    batch.select("sex", Y="y", X="x").write_csv("new.csv")
    centers, spread = [list(each["center"].values()) for each in record["clusters"]], people["x", "y"].to_numpy().std(0)
    return cdist(batch["x", "y"].to_numpy() / spread, centers / spread, "sqeuclidean")


@pytest.mark.parametrize(
    ("flags", "constraints"),
    [("", [eq.Proportional(0.1)]), ("--tolerance 0.5 --max-size 15", [eq.Proportional(0.5), eq.Size(max=15)])],
)
def test_assign_keeps_scaling_and_constraints(run, people, costs, flags, constraints):
    record = run(f"assign people.model new.csv {flags} -o out.csv --report out.html --json").json
    labels, groups = pl.read_csv("out.csv")["cluster"].to_numpy(), {"sex": people["sex"].to_numpy()[:30]}
    assert oracles.valid(labels, constraints, groups, 2)
    assert record["cost"] == pytest.approx(costs[np.arange(30), labels].sum())
    assert record["cost"] == pytest.approx(oracles.best_assignment(costs, constraints, groups), rel=1e-3)


def test_batch_too_small_says_how_to_label_it(run, costs):
    pl.read_csv("new.csv").head(1).write_csv("one.csv")
    error = run("assign people.model one.csv", 3).err
    assert "--nearest" in error and "k ≤" not in error
    pl.read_csv("new.csv").drop("sex").write_csv("bare.csv")
    assert "needs a column" in run("assign people.model bare.csv", 2).err
    run("assign people.model bare.csv --nearest -o out.csv")
    assert pl.read_csv("out.csv")["cluster"].to_list() == costs.argmin(axis=1).tolist()


def test_assign_reads_a_model_of_format_1(run):
    """It was fitted to the rows 0 and 2 and the rows 100 and 102 of column `a`, with `--protect g --tolerance 0`."""
    Path("new.csv").write_text("a,g\n3,F\n4,F\n90,M\n99,M\n")
    record = run(f"assign {Path(__file__).with_name('pairs-1.model')} new.csv -o out.csv --json").json
    centers = [record["clusters"][label]["center"]["a"] for label in pl.read_csv("out.csv")["cluster"]]
    assert centers == pytest.approx([1, 101, 1, 101])


def test_assign_refuses_a_model_with_no_recipe(run):
    eq.FairKMeans(1).fit([[0.0]]).save("bare.model")
    assert "fit --save-model" in run("assign bare.model people.csv", 2).err


def test_audit_is_exact_at_the_bound(run):
    Path("teams.csv").write_text("team,sex\n" + "red,F\n" * 2 + "red,M\n" * 3 + "blue,F\n" * 3 + "blue,M\n" * 2)
    assert "No violation" in run("audit teams.csv --label team --protect sex --tolerance 0.2").out
    line = "audit teams.csv --label team --protect sex --min-share F:0.4000001"
    assert run(f"{line} --json", 1).json["violations"] == [
        {"cluster": "red", "measure": "share", "group": "sex=F", "value": 0.4, "lower": 0.4000001, "upper": None}
    ]
    out = run(line, 1).out
    assert "40.0%*" in out and "Cluster red: share of sex=F is 40%, below 40.00001%." in out
    assert run(f"{line} -q", 1).out == ""


def test_audit_gives_numbered_clusters_their_own_bounds(run):
    Path("in.csv").write_text("cluster,w\n2,5\n0,1\n0,1.5\n")
    record = run("audit in.csv --weight w --max-size 3,1,4 --json", 1).json
    assert [(each["cluster"], each["size"]) for each in record["clusters"]] == [(0, 2.5), (1, 0), (2, 5)]
    assert [each["cluster"] for each in record["violations"]] == [2]


def test_audit_passes_what_fit_wrote(run):
    rules = "--protect sex --balance 0.8 --chromatic family --min-size 20"
    run(f"fit people.csv -k 3 {rules} -o out.parquet")
    assert run(f"audit out.parquet {rules} --json").json["checks"] == 3 * (2 + 20 + 1)


def test_sweep_on_a_coreset_is_near_separate_fits(run):
    X, groups = oracles.people(2000)
    pl.DataFrame({"x": X[:, 0], "y": X[:, 1], **groups}).write_csv("in.csv")
    record = run("sweep in.csv -k 3 --protect sex --tolerance 0.3,0.02 --coreset-size 500 --json").json
    assert record["coreset_rows"] <= 500 and [trial["tolerance"] for trial in record["trials"]] == [0.02, 0.3]
    for trial in record["trials"]:
        alone = run(f"fit in.csv -k 3 --protect sex --tolerance {trial['tolerance']} --json").json
        assert trial["cost"] == pytest.approx(alone["cost"], rel=0.03)
        assert trial["price_of_fairness"] == pytest.approx(alone["price_of_fairness"], abs=0.03)


def test_sweep_goes_on_past_an_impossible_setting(run):
    out = run("sweep people.csv -k 2-3,5 --max-size 25 -o costs.csv").out
    assert "k = 2: 2 clusters of at most 25 hold 50 rows" in out
    costs = pl.read_csv("costs.csv")
    assert costs["k"].to_list() == [2, 3, 5] and costs["cost"][0] is None and costs["cost"][1] > costs["cost"][2]
    run("sweep people.csv -k 1,2 --max-size 25", 3)


def test_labels_of_another_tool(run):
    Path("in.csv").write_text("c,n\n10,1\n2.0,1\n2,1\na,1\nA,1\n,1\n")
    found = run("audit in.csv --label c --missing drop --min-size 1 --json").json["clusters"]
    assert [(each["cluster"], each["rows"]) for each in found] == [("2", 2), ("10", 1), ("A", 1), ("a", 1)]


def test_compile_names_the_cache(run, monkeypatch):
    monkeypatch.setattr(_precompile, "compile_kernels", lambda: Path("kernels"))
    assert run("compile --json").json["cache"] == "kernels"
