"""`equiclust sweep`."""

import oracles
import polars as pl
import pytest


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
