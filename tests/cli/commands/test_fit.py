"""`equiclust fit`: what it writes and prints, checked from the files alone."""

import io
import itertools
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import oracles
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import haversine_distances

import equiclust as eq
from equiclust.estimators.base import FairClusterer

EXAMPLES = Path(__file__).parents[3] / "examples"


def labels(name="out.csv"):
    return pl.read_csv(name)["cluster"].to_numpy()


def standard(people):
    X = people["x", "y"].to_numpy()
    return (X - X.mean(axis=0)) / X.std(axis=0)


def test_example_is_what_its_generator_makes():
    assert_frame_equal(runpy.run_path(EXAMPLES / "make_people.py")["people"](), pl.read_csv(EXAMPLES / "people.csv"))


def test_record_agrees_with_the_output(run, people):
    record = run("fit people.csv -k 3 --protect sex,race --tolerance 0.2 -o out.csv --json").json
    assert_frame_equal(pl.read_csv("out.csv").drop("cluster"), people)
    found, X = labels(), standard(people)
    assert record["ok"] and record["checks"] == 18 and record["features"] == ["x", "y"]
    assert record["cost"] == pytest.approx(oracles.sse(X, found))
    free = KMeans(3, n_init=50, random_state=0).fit(X).inertia_
    assert record["unconstrained"]["cost"] == pytest.approx(free, rel=0.01)
    assert record["price_of_fairness"] == pytest.approx(record["cost"] / record["unconstrained"]["cost"] - 1)
    assert (
        record["groups"][0].items()
        >= {"column": "sex", "value": "F", "share": 0.5, "lower": 0.4, "upper": 0.625}.items()
    )
    for cluster in record["clusters"]:
        own = people.filter(found == cluster["cluster"])
        assert cluster["rows"] == len(own)
        assert cluster["shares"]["race=b"] == pytest.approx((own["race"] == "b").mean())
        assert cluster["center"] == pytest.approx({"x": own["x"].mean(), "y": own["y"].mean()})


def test_summary(run):
    ran = run("fit people.csv -k 2 --protect sex --min-size 25")
    lines = [line.split() for line in ran.out.splitlines()]
    assert ["at", "least", "25", "40.0%", "40.0%"] in lines and ["all", "60", "50.0%", "50.0%"] in lines
    for words in ("standard scaling", "No violation", "Gap: within", "above a clustering with no", "give -o FILE"):
        assert words in ran.out
    assert "Features, as no --features were given: 'x', 'y'" in ran.err


@pytest.mark.parametrize(
    ("flags", "constraints", "columns"),
    [
        ("--protect sex", [eq.Proportional(0.2)], ["sex"]),
        ("--protect sex --max-size 21", [eq.Proportional(0.2), eq.Size(max=21)], ["sex"]),
        ("--protect sex,race --tolerance SEX=0,race=30%", [eq.Proportional({"sex": 0, "race": 0.3})], ["sex", "race"]),
        ("--min-size 40,5,5", [eq.Size(min=[40, 5, 5])], []),
        ("--protect sex --min-share 'Sex = f:0.45'", [eq.Shares(lower={"F": 0.45})], ["sex"]),
        ("--protect race --max-share 0.45", [eq.Shares(upper={"a": 0.45, "b": 0.45, "c": 0.45})], ["race"]),
        ("--protect sex --balance 9/10", [eq.Balance(0.9)], ["sex"]),
        ("--protect race --diversity 2", [eq.Diversity(2)], ["race"]),
        ("--chromatic family", [eq.Chromatic()], ["family"]),
        (
            "--chromatic family --protect sex --tolerance 0.1",
            [eq.Chromatic(columns="family"), eq.Proportional({"sex": 0.1})],
            ["family", "sex"],
        ),
    ],
)
def test_constraint_flags(run, people, flags, constraints, columns):
    record = run(f"fit people.csv -k 3 {flags} -o out.csv --json").json
    assert oracles.valid(labels(), constraints, {name: people[name].to_numpy() for name in columns} or None, 3)
    assert record["unconstrained"]["checks_failed"] > 0


def test_constraints_file(run, people):
    Path("rules.toml").write_text(
        "[counts]\nmatrix = {sex = {F = [20, 10]}}\n"
        '[[linear]]\ncoefficients = {"race=a" = 1, c = -1}\nlower = 4\n'
        "[size]\nmax = [33, 30]\n",
        "utf-16",
    )
    run("fit people.csv -k 2 --protect sex,race --constraints rules.toml -o out.csv --report out.html")
    for cluster, (women, most) in enumerate([(20, 33), (10, 30)]):
        own = people.filter(labels() == cluster)
        assert (own["sex"] == "F").sum() == women and len(own) <= most
        assert (own["race"] == "a").sum() - (own["race"] == "c").sum() >= 4
    assert "max = [33, 30]" in Path("out.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "method", "metric", "power"),
    [
        ("--objective median", "k-median", {}, 1),
        ("--medoids --objective means", "k-medoids", {}, 2),
        ("--metric manhattan", "k-medoids", {"metric": "cityblock"}, 1),
        ("--metric minkowski:3", "k-medoids", {"metric": "minkowski", "p": 3}, 1),
    ],
)
def test_objectives_and_metrics(run, people, flags, method, metric, power):
    record = run(f"fit people.csv -k 2 --protect sex --scale none {flags} -o out.csv --json").json
    X, centers = people["x", "y"].to_numpy(), [list(each["center"].values()) for each in record["clusters"]]
    assert record["method"] == method
    assert record["cost"] == pytest.approx((cdist(X, centers, **metric)[np.arange(60), labels()] ** power).sum())
    if method == "k-medoids":
        assert X[[each["center_row"] - 1 for each in record["clusters"]]].tolist() == centers


def test_places_weights_and_candidates(run):
    rng = np.random.default_rng(0)
    towns, sites, weights = rng.uniform(40, 50, (30, 2)), rng.uniform(40, 50, (6, 2)), rng.integers(1, 5, 30)
    pl.DataFrame({"lat": towns[:, 0], "lon": towns[:, 1], "people": weights}).write_csv("towns.csv")
    pl.DataFrame({"Lon": sites[:, 1], "Lat": sites[:, 0]}).write_csv("sites.csv")
    most = weights.sum() // 2 + 2
    flags = f"--coordinates lat,lon --weight people --candidates sites.csv --max-size {most}"
    record = run(f"fit towns.csv -k 2 {flags} -o out.csv --json").json
    km = 6371.0088 * haversine_distances(np.radians(towns), np.radians(sites))
    chosen = np.array([each["center_candidate"] - 1 for each in record["clusters"]])
    assert record["cost_unit"] == "km"
    assert record["cost"] == pytest.approx(weights @ km[np.arange(30), chosen[labels()]])
    assert [each["size"] for each in record["clusters"]] == np.bincount(labels(), weights).tolist()
    assert np.bincount(labels(), weights).max() <= most


def test_distance_matrix(run, people):
    matrix = cdist(standard(people), standard(people), "cityblock")
    pl.DataFrame(matrix, people["name"].to_list()).write_csv("matrix.csv")
    record = run("fit --distances matrix.csv -k 2 -o out.csv --json").json
    assert pl.read_csv("out.csv")["name"].equals(people["name"])
    best = min(matrix[:, pair].min(axis=1).sum() for pair in map(list, itertools.combinations(range(60), 2)))
    assert record["cost"] == pytest.approx(best)

    Path("sites.csv").write_text("site\np7\np31\np50\n")
    people.with_columns(pl.when(pl.col("name") != "p0").then("sex")).write_csv("gaps.csv")
    flags = "--distances matrix.csv --candidates sites.csv --protect sex --missing drop --report out.html"
    record = run(f"fit gaps.csv -k 2 {flags} -o out.csv --json").json
    chosen, found = np.array([each["center_row"] - 1 for each in record["clusters"]]), labels()
    assert set(chosen) < {7, 31, 50} and np.isnan(found[0]) and record["rows_left_out"] == 1
    assert record["cost"] == pytest.approx(matrix[np.arange(1, 60), chosen[found[1:].astype(int)]].sum())


@pytest.mark.parametrize("flags", ["", "--medoids", "--distances matrix.npy --candidates sites.csv"])
def test_an_unlucky_comparison_starts_again_from_the_fair_centres(run, people, monkeypatch, flags):
    np.save("matrix.npy", cdist(standard(people), standard(people)))
    Path("sites.csv").write_text("row\n" + "\n".join(map(str, range(60, 0, -3))))
    search = FairClusterer._fit

    def unlucky(model, *arguments):
        centers = search(model, *arguments)
        model.inertia_ *= 10 if not model.constraints and isinstance(model.init, str) else 1
        return centers

    monkeypatch.setattr(FairClusterer, "_fit", unlucky)
    record = run(f"fit people.csv -k 3 --protect sex --tolerance 0 {flags} --json").json
    assert record["unconstrained"]["cost"] < record["cost"]


def test_certificate_holds_against_every_clustering(run, people):
    few = people.head(10)
    few.write_csv("few.csv")
    line = "fit few.csv -k 2 --protect sex --tolerance 0.3 --medoids --certify"
    record, distances = run(f"{line} --json").json, cdist(standard(few), standard(few))
    groups = {"sex": few["sex"].to_numpy()}
    best = oracles.best_partition(lambda rows: distances[rows].sum(axis=0).min(), 10, [eq.Proportional(0.3)], groups, 2)
    assert 0 < record["lower_bound"] <= best * (1 + 1e-9)
    assert record["guarantee"] == pytest.approx(record["cost"] / record["lower_bound"])
    shown = run(line).out.split("Proved: within ")[1].split("% of the best possible clustering")[0]
    assert float(shown) >= 100 * (record["guarantee"] - 1)


def test_guaranteed_proves_its_factor_or_says_that_it_did_not(run):
    line = "fit people.csv -k 3 --protect sex --algorithm guaranteed --json"
    assert 1 <= run(f"{line} --medoids --epsilon 0.5").json["guarantee"] <= 3.5
    notice = run(f"{line} --epsilon 1e-9 --time-limit 0.3").json["notices"][-1]
    assert notice.startswith("--algorithm guaranteed was to prove") and "--time-limit" in notice


def test_bands_run_from_low_to_high_and_empty_ones_are_left_out(run):
    record = run("fit people.csv -k 2 --features x --protect y:-500,500,1000000 --json").json
    assert [group["value"] for group in record["groups"]] == ["under -500", "-500 to under 500", "500 to under 1000000"]


def test_pipes_and_quiet(run, people, monkeypatch):
    run("fit people.csv -k 2 --protect sex -o out.csv")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("people.csv").read_bytes())))
    piped = run("fit - -k 2 --protect sex -o - --threads 1")
    assert piped.out == Path("out.csv").read_text() and "No violation" in piped.err
    quiet = run("fit people.csv -k 2 -q -o out.xlsx")
    assert quiet.out == quiet.err == "" and Path("out.xlsx").exists()


def test_table_in_pieces_gives_the_same_kind_of_result(run, people):
    record = run("fit people.csv -k 2 --protect sex --memory-limit 1MB -o out.csv --json").json
    assert record["cost"] == pytest.approx(oracles.sse(standard(people), labels()))
    assert "over --memory-limit" in record["notices"][0]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("a,b,c,g\n" + "1,2,3,F\n1,2,3,M\n" * 3, "-k 3 --protect g"),
        ("a,g\n1,F\n2,F\n9,F\n", "-k 3 --protect g --max-size 100"),
        ("a,b,c\n1,2,3\n", "-k 1"),
        ("a,b,g\n1e12,1e-9,F\n3e12,2e-9,F\n9e12,5e-9,M\n", "-k 3 --protect g --allow-empty --scale none"),
        ("a,g\n0,F\n0,F\n5,M\n5,M\n", "-k 2 --protect g"),
    ],
)
def test_degenerate_tables_work_to_the_end(run, text, flags):
    Path("in.csv").write_text(text)
    record = json.loads(run(f"fit in.csv {flags} -o out.csv --report out.html --json").out)
    assert record["ok"] and len(labels()) == text.count("\n") - 1
    assert not [notice for notice in record["notices"] if "--features" not in notice and "Left out" not in notice]
    assert "nan" not in run(f"fit in.csv {flags}").out


def test_control_characters_do_not_reach_the_terminal(run, people):
    people.with_columns(pl.col("sex").replace("F", "\x1b[2JF")).rename({"x": "x\x1b[0m"}).write_csv("in.csv")
    ran = run("fit in.csv -k 2 --protect sex")
    assert "\x1b" not in ran.out + ran.err
