"""`equiclust coreset`, from files to files."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from oracles import people
from typer.testing import CliRunner

import equiclust as eq
from equiclust.cli.commands.coreset import app


def run(line, stdin=None, code=0):
    result = CliRunner().invoke(app, line.split(), input=stdin)
    assert result.exit_code == code, result.stderr
    return result


@pytest.fixture
def frame(tmp_path, monkeypatch):
    """Synthetic people, in one file and in two halves of which each lacks a group. Every seventh has no pay."""
    monkeypatch.chdir(tmp_path)
    X, groups = people(600)
    frame = pd.DataFrame({"age": np.rint(40 + 9 * X[:, 0]), "weight": np.round(70 + X[:, 1], 2), **groups})
    frame = frame.sort_values("race", ignore_index=True).assign(pay=np.where(np.arange(600) % 7, 0.1, np.nan))
    for name, part in (("all", frame), ("first", frame[:300]), ("second", frame[300:])):
        part.to_csv(f"{name}.csv", index=False)
    return frame


def assert_summarises(exported, frame, columns):
    pd.testing.assert_frame_equal(
        exported[columns], frame.loc[exported.row, columns].reset_index(drop=True), check_exact=True
    )
    assert exported.groupby("race").weight_.sum().to_dict() == frame.race.value_counts().to_dict()


@pytest.mark.parametrize("files", ["all.csv", "first.csv second.csv"])
def test_build_and_export_give_back_the_tables_own_rows(frame, files):
    flags = "--features age,weight,pay,sex --protect race --missing drop --metric seuclidean"
    said = json.loads(run(f"build {files} -k 3 --size 40 {flags} -o c.eqc --json").stdout)
    assert (said["rows"], said["source_rows"], said["total_weight"], said["classes"]) == (40, 600, 514, 3)
    assert run("export c.eqc -o c.csv -q").output == ""
    exported = pd.read_csv("c.csv")
    assert list(exported) == ["row", "age", "weight", "pay", "sex", "race", "weight_"]
    assert_summarises(exported, frame.dropna(), ["age", "weight", "pay", "sex", "race"])
    run("export c.eqc --scaled -o c.jsonl")
    np.testing.assert_allclose(pd.read_json("c.jsonl", lines=True).iloc[:, 1:6], eq.load("c.eqc").points)


def test_parts_merge_only_when_scaled_alike(frame):
    for name in ("first", "second"):
        run(f"build {name}.csv -k 3 --size 50 --features age,weight --protect race -o {name}.eqc")
    assert "--like first.eqc" in run("merge first.eqc second.eqc -o all.eqc", code=2).stderr
    run("build second.csv -k 2 --size 50 --like first.eqc -o second.eqc")
    assert "100 rows for 600, in 3 classes" in run("merge first.eqc second.eqc -o all.eqc").stdout
    merged = run("merge first.eqc second.eqc --size 30 -o -").stdout_bytes
    exported = pd.read_csv(io.StringIO(run("export -", merged).stdout))
    assert len(exported) == 30
    assert_summarises(exported, frame, ["age", "weight", "race"])


def test_standard_input_gives_the_same_file(frame, tmp_path):
    run("build all.csv -k 2 --size 20 --features age -o c.eqc")
    piped = run("build - -k 2 --size 20 --features age -o -", frame.to_csv(index=False))
    assert piped.stdout_bytes == (tmp_path / "c.eqc").read_bytes()


def test_export_of_a_coreset_from_python(frame):
    groups = eq.Groups.from_membership([[1, 1], [0, 0]], ["x", "y"])
    eq.StreamingCoreset(2).partial_fit([[1.5], [2]], sensitive_features=groups, sample_weight=[2, 3]).save("c.eqc")
    assert run("export c.eqc").stdout == "row,column1,x,y,weight\n0,1.5,true,true,2\n1,2.0,false,false,3\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("build all.csv -k 2 --features age -o all.csv", "is an input file"),
        ("build absent.csv -k 2 -o .", "it is a folder or a device"),
        ("build all.csv -k 2 --features age --protect race --size 2 -o c", "Use --size 3 or more"),
        ("build all.csv -k 2 --features age --size 9 --epsilon 0.1 -o c", "Give one of them"),
        ("build all.csv -k 2 --like c --scale none -o d", "Leave those flags out"),
        ("build - - -k 2 -o c", "Only one file"),
        ("merge all.csv -o c", "all.csv is not a model, coreset"),
        ("export -", "standard input is empty"),
        ("export absent", "absent: No such file"),
    ],
)
def test_refusals(frame, tmp_path, line, message):
    assert message in run(line, "", 2).stderr
    assert len(list(tmp_path.iterdir())) == 3


def test_the_engine_is_imported_late():
    check = "import sys, equiclust.cli.commands.coreset; assert not {'numba', 'polars', 'sklearn'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.parametrize("files", ["all.csv", "first.csv second.csv"])
def test_an_error_picks_the_size(frame, files):
    record = json.loads(run(f"build {files} -k 2 --features age,weight --error 20% -o out.eqc --json").stdout)
    saved = eq.load("out.eqc")
    assert record["distortion"] == saved.distortion is not None and saved.weights.sum() == 600
    assert "--error" in run(f"build {files} -k 2 --features age --error 0.1 --size 50 -o out.eqc", code=2).stderr
