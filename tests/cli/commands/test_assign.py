"""`equiclust assign`."""

from pathlib import Path

import numpy as np
import oracles
import polars as pl
import pytest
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
