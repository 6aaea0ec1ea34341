"""Bad input gets one line that names the cause and the fix, its exit code, and no output file."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from equiclust import TimeLimitError
from equiclust.cli import app
from equiclust.cli.commands import fit

FIT = "fit people.csv -k 3"


def refused(run, line, code, words):
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    ran = run(f"{line} -q" + " -o out.csv" * (" -o " not in line and not line.startswith("audit")), code)
    assert words in ran.err and ran.err.count("\n") == 1 and ran.out == ""
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.csv -k 2", "Cannot read absent.csv"),
        ("fit -k 2", "Give the FILE"),
        (f"{FIT} --protect sxe", "Did you mean 'sex'?"),
        (f"{FIT} --features ''", "--features names no column"),
        (f"{FIT} --protect sex --tolerance 1", "must be in [0, 1), such as 0.1 for 10%; got 1."),
        (f"{FIT} --protect sex --tolerance -0.1", "must be in [0, 1)"),
        (f"{FIT} --protect sex --tolerance nan", "--tolerance takes a number"),
        (f"{FIT} --protect sex --tolerance sex=0.1,0.2", "one for each column"),
        (f"{FIT} --protect sex --tolerance race=0.1", "'race', which is not in --protect"),
        (f"{FIT} --tolerance 0.1", "Name their columns with --protect"),
        (f"{FIT} --protect sex --min-share sex=X:0.1", "No row is in a group 'sex=X'"),
        (f"{FIT} --protect sex --min-share F=0.1", "as in sex=F:0.4"),
        (f"{FIT} --protect sex --min-share 40", "--min-share must be a share between 0 and 1"),
        (f"{FIT} --protect sex --balance 2", "--balance must be between 0 and 1"),
        (f"{FIT} --max-size 1,000", "without thousands separators"),
        (f"{FIT} --max-size 30,30", "bounds for 2 clusters, but there are 3"),
        (f"{FIT} --min-size 30 --max-size 20", "--min-size (30) is above --max-size (20)"),
        (f"{FIT} --metric manhatan", "Did you mean 'manhattan'?"),
        (f"{FIT} --metric haversine", "--coordinates"),
        (f"{FIT} --metric cosine:2", "Only minkowski"),
        (f"{FIT} --features none", "Give one, such as --equal-size"),
        (f"{FIT} --features none --radius 1", "no distances"),
        (f"{FIT} --effort 1000", "--effort must be"),
        (f"{FIT} --objective mean", "means, median or center"),
        (f"{FIT} --coreset-size 2", "--coreset-size"),
        (f"{FIT} --time-limit 0", "--time-limit"),
        (f"{FIT} --algorithm guaranteed --epsilon 0", "--epsilon"),
        (f"{FIT} --constraints absent.toml", "absent.toml"),
        (f"{FIT} --distances people.csv --save-model m", "--save-model"),
        (f"{FIT} -o people.csv", "--overwrite"),
        (f"{FIT} -o out.doc", "which format"),
        (f"{FIT} -o - --json", "both need standard output"),
        (f"{FIT} --column sex", "already has a column 'sex'"),
        (f"{FIT} --report people.csv", ".html"),
        (f"{FIT} --report absent/out.html", "does not exist"),
        (f"{FIT} --save-model people.csv", "is an input of this run"),
        (f"{FIT} --save-model out.csv", "same name"),
        ("assign people.csv people.csv", "people.csv"),
        ("audit people.csv --protect sex", "no column 'cluster'"),
        ("audit people.csv --label race", "nothing to check"),
        ("sweep people.csv -k 5-2", "2-10"),
        ("sweep people.csv -k 2", "--protect"),
        ("sweep people.csv -k 1-99999999999", "at most 1,000 settings"),
    ],
)
def test_bad_input(run, line, words):
    refused(run, line, 2, words)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{FIT} --max-size 10", "3 clusters of at most 10 hold 30 rows, but there are 60. Use k = 6 or --max-size 20"),
        ("fit people.csv -k 61", "Use k ≤ 60"),
        ("fit people.csv -k 20 --protect race", "race=c has 15 rows, too few for 20 clusters"),
        ("fit people.csv -k 20 --protect race", "or --allow-empty"),
        ("fit people.csv -k 2 --chromatic family", "has 3 rows, but 2 clusters can hold only one each"),
    ],
)
def test_impossible_requests(run, line, words):
    refused(run, line, 3, words)


@pytest.mark.parametrize(
    ("toml", "words"),
    [
        ("[size\n", "not valid TOML"),
        ("", "has no constraints"),
        ("[sizes]\nmin = 1", "Did you mean 'size'?"),
        ("size = 3", "on a line of its own"),
        ("[size]\nmim = 1", "Did you mean 'min'?"),
        ("[balance]", "needs the setting 'ratio'"),
        ("[size]\nmin = 'ten'", "has 'ten', which is not a number"),
        ("[size]\nmin = {a = 1}", "no cluster is called 'a'"),
        ("[proportional]\ntolerance = {sex = {F = 0.1}}", "tolerance"),
        ("[shares]\nlower = {F = [0.1, 0.2]}", "lower"),
        ("[linear]\ncoefficients = {F = [1, 2]}\nlower = 0", "coefficients"),
        ("[counts]\nmatrix = 3", "two-dimensional"),
        ("[counts]\nmatrix = [[[1]]]", "matrix"),
        ("[linear]\ncoefficients = [1, 2]\nlower = {F = 1}", "must be numbers"),
        ("[diversity]\nl = 2\ncolumns = 3", "'3', which is not in --protect"),
    ],
)
def test_bad_constraints_file(run, toml, words):
    Path("rules.toml").write_text(toml)
    refused(run, f"{FIT} --protect sex --constraints rules.toml", 2, words)


@pytest.mark.parametrize(
    ("text", "flags", "code", "words"),
    [
        ("a,g\n1,F\nNaN,M\n3,F\n", "", 2, "1 missing value, the first on row 2 (line 3 of the file)"),
        ("a,g\n1,F\ninf,M\n3,F\n", "", 2, "row 2"),
        ("a,g\n1,F\n2,\n3,F\n", "--protect g", 2, "--missing group"),
        ("a,w\n,1\n2,1\n3,9\n", "--weight w --missing drop --max-size 8", 3, "Row 3 (line 4 of the file) weighs 9"),
        ("a,time_limit\n1,F\n2,M\n", "--protect time_limit --min-share time_limit=F:0.9", 3, "Group time_limit=F"),
        ("a,n_init\n1,2\n", "--features n_int", 2, "Did you mean 'n_init'?"),
    ],
)
def test_bad_tables(run, text, flags, code, words):
    Path("in.csv").write_text(text)
    refused(run, f"fit in.csv -k 2 {flags}", code, words)


def test_too_many_groups_or_classes(run):
    codes = np.random.default_rng(0).integers(40, size=(30_000, 3))
    pl.DataFrame(codes, ["a", "b", "c"]).with_row_index("x").with_columns(y="x").write_csv("in.csv")
    refused(run, "fit in.csv -k 2 --features x --protect y", 2, "--protect y:")
    refused(run, "fit in.csv -k 2 --features x --protect y --chromatic x", 2, "bands")
    refused(run, "fit in.csv -k 2 --features x --protect a,b,c", 2, "combinations")


def test_running_out_of_time_has_its_own_code(run, monkeypatch):
    def late(*_, **__):
        raise TimeLimitError("Nothing was found. Raise time_limit.")

    monkeypatch.setattr(fit, "_fitted", late)
    refused(run, FIT, 4, "Raise --time-limit.")


def test_a_panic_is_a_fault_and_never_a_violation(people, monkeypatch):
    def panic(*_, **__):
        raise pl.exceptions.PanicException("not implemented")

    monkeypatch.setattr(fit, "_fitted", panic)
    result = CliRunner().invoke(app, FIT.split())
    assert result.exit_code == 70 and "This is a fault in equiclust" in result.stderr
