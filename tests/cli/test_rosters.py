"""Lists as people type them: nothing is dropped or guessed unsaid, and messages quote flags as they were typed."""

from pathlib import Path

import polars as pl
import pytest

ROSTER = "name,family,shop,kg\nA1,F1,Aldi,400\nB2,F1,aldi,500\nC3,,N/A,600\nD4,,-,700\nE5,,,100\nF6,,,100\n"
TEAMS = "fit roster.csv -k 2 --id name --features none --equal-size -o out.csv"


@pytest.fixture(autouse=True)
def roster(people):
    Path("roster.csv").write_text(ROSTER)


def clusters():
    return pl.read_csv("out.csv")["cluster"]


@pytest.mark.parametrize(
    ("above", "skipped"),
    [
        ("", None),
        ("first;second\n", "'first,second'"),
        ("Keep these apart\nMay\n", "'Keep these apart', 'May'"),
        ("Apart; always\n\nfirst;second\n", "'Apart,always', 'first,second'"),
    ],
)
def test_titles_and_headers_of_pairs_are_named(run, above, skipped):
    Path("pairs.csv").write_text(f"{above}A1;B2\n")
    said = run(f"{TEAMS} --apart-pairs pairs.csv").err
    assert clusters()[0] != clusters()[1] and (skipped in said if skipped else not said)


@pytest.mark.parametrize(
    ("pairs", "words"),
    [("a1,b2\nA1,C3", "Did you mean 'A1'?"), ("one,two\nX8,X9\nA1,C3", "'X8'"), ("A1\nB2,C3", "lacks one row")],
)
def test_a_faulty_first_pair_is_an_error(run, pairs, words):
    Path("pairs.csv").write_text(pairs)
    assert words in run(f"{TEAMS} --together-pairs pairs.csv", 2).err


@pytest.mark.parametrize("flags", ["", "--missing drop", "--missing group", "--protect family"])
def test_blank_colours_bind_nothing(run, flags):
    run(f"{TEAMS} --chromatic family {flags}")
    assert clusters()[0] != clusters()[1] and not clusters().has_nulls()
    run(f"audit out.csv --chromatic family {flags}")


def test_blank_colours_in_a_saved_model_and_throughout(run):
    run("fit roster.csv -k 2 --chromatic family --save-model m --report out.html")
    run("assign m roster.csv -o out.csv")
    assert clusters()[0] != clusters()[1]
    Path("roster.csv").write_text(ROSTER.replace("F1", ""))
    run(f"{TEAMS} --chromatic family")
    run("assign m roster.csv")
    assert "missing value" in run(f"{TEAMS} --even family", 2).err


@pytest.mark.parametrize(
    "line", [f"{TEAMS} --together shop", "audit roster.csv --label shop --missing drop --min-size 1"]
)
def test_exact_values_that_look_alike_or_missing_get_a_notice(run, line):
    said = run(line).err
    assert "count as different: 'Aldi', 'aldi'" in said and "has 'N/A', '-'" in said


@pytest.mark.parametrize(("names", "swapped"), [("lon,lat", True), ("Longitude,b", True), ("lat,lon", False)])
def test_coordinates_in_the_wrong_order_get_a_notice(run, names, swapped):
    Path("in.csv").write_text(f"{names}\n-73,40\n-74,41\n")
    assert ("latitude first" in run(f"fit in.csv -k 1 --coordinates {names}").err) == swapped


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("-k 2 --total kg:..1,200", 3, "In --total kg:..1,200, 1,200 is read as one bound for each cluster"),
        ("-k 3 --total kg:..1,200", 2, "Error: --total kg:..1,200 has bounds for 2"),
        ("-k 3 --max-size 4,4", 2, "Error: --max-size 4,4 has bounds for 2"),
        ("-k 2 --id name --together family --apart-pairs p.csv", 3, "but --together family joins"),
        ("-k 2 --equal-size --total kg:1% --together family", 3, "--equal-size and --total kg:1%"),
        ("-k 2 --size-tolerance -5%", 2, "got -5%."),
        ("-k 2 --total kg:-5%", 2, "--total kg:-5%: "),
    ],
)
def test_flags_are_quoted_as_typed(run, flags, code, words):
    Path("p.csv").write_text("A1,B2")
    assert words in run(f"fit roster.csv --features none {flags}", code).err
