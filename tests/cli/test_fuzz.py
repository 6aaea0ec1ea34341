"""Seeded random input: any file and any flags give a result or a clear error."""

import gzip
import io
import json
import os
import random
import shlex
import sys
import zipfile
from contextlib import suppress

import polars as pl
import pytest

from equiclust.cli import app
from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import TableError, prepare, write_frame

LONG = os.environ.get("EQUICLUST_LONG_TESTS") == "1"
FRAME = pl.DataFrame({"x": [1.5, 2, -3, 4e3], "n": [1, 2, None, 4], "text": ["a,b", 'é"', "", "NA"]})
SPLINTERS = [
    b'"',
    b"\n",
    b"\r",
    b",",
    b";",
    b"\0",
    b"\xff",
    b"{",
    b"]",
    b"1e999",
    b"null",
    b"\\ud800",
    b" ",
    b"-",
    b"9" * 30,
]


def sample(kind, folder):
    if kind == "geojson":
        point = {"type": "Point", "coordinates": [5, 50.5]}
        square = {"type": "Polygon", "coordinates": [[[0, 0], [0, 1], [1, 1], [0, 0]]]}
        features = [
            {"type": "Feature", "geometry": shape, "properties": FRAME.row(0, named=True)} for shape in (point, square)
        ]
        return json.dumps({"type": "FeatureCollection", "features": features}).encode()
    if kind == "json":
        return FRAME.with_columns(nested=pl.concat_list("x", "n")).write_json().encode()
    write_frame(folder / f"sample.{kind}", FRAME)
    return (folder / f"sample.{kind}").read_bytes()


def damaged(data, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        cut = rng.choice([0, 1, 1, 5, len(data) if rng.random() < 0.1 else 2])
        data = data[:at] + rng.choice([*SPLINTERS, b"", rng.randbytes(min(cut, 5))]) + data[at + cut :]
    return gzip.compress(data) if rng.random() < 0.05 else data


def damaged_inside(data, rng):
    """A workbook whose archive is sound, and one of whose members is not."""
    old, out = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    chosen = rng.choice([name for name in old.namelist() if "sheet" in name or "workbook" in name])
    with zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if name == chosen else old.read(name))
    return out.getvalue()


@pytest.mark.parametrize("kind", ["csv", "tsv", "csv.gz", "jsonl", "json", "geojson", "parquet", "xlsx"])
def test_a_damaged_file(write_labelled, tmp_path, kind):
    data, outcomes = sample(kind, tmp_path), set()
    for seed in range(1000 if LONG else 40):
        rng = random.Random(seed)
        (tmp_path / "in").write_bytes((damaged_inside if kind == "xlsx" and seed % 4 else damaged)(data, rng))
        try:
            table = read_table_or_map(tmp_path / "in")
            with suppress(TableError):
                prepare(table)
            extension = rng.choice(["csv", "jsonl", "parquet", "xlsx", "geojson"])
            write_labelled(tmp_path / f"out.{extension}", table, [0] * table.frame.height)
            outcomes.add("written")
        except TableError as error:
            assert str(error).endswith("."), seed
            outcomes.add("refused")
    assert "refused" in outcomes


NUMBERS = [
    "0",
    "1",
    "2",
    "-1",
    "0.1",
    "5%",
    "1/3",
    "1/0",
    "nan",
    "inf",
    "1e400",
    "1e99999999",
    "",
    "x",
    "3,3",
    "9" * 25,
]
COLUMNS = ["x", "y", "sex", "name", "family", "x,y", "X", "x:0", "x:", "none", "", ",", "absent", "*"]
BOUNDS = [
    f"{column}:{form}"
    for column in ("y", "sex", "")
    for form in ("..9e4", "5%", "900", "1..0", "..", "-9e4..", "..1,2")
]
FILES = ["people.csv", "absent", ".", ""]
FLAGS = {
    **dict.fromkeys(
        ["--tolerance", "--min-size", "--max-size", "--size-tolerance", "--balance", "--diversity"], NUMBERS
    ),
    **dict.fromkeys(["--min-share", "--max-share", "--radius", "--header-row", "--skip-footer"], NUMBERS),
    **dict.fromkeys(["--protect", "--weight", "--chromatic", "--even", "--together", "--id", "--coordinates"], COLUMNS),
    **dict.fromkeys(["--total", "--mean", "--center-counts"], BOUNDS),
    **dict.fromkeys(["--pin", "--keep", "--names", "--with-one-of", "--together-with", "--apart-from"], COLUMNS),
    **dict.fromkeys(["--leave-out", "--parts"], NUMBERS),
    "--soft": ("all", "all=2", "size", "=", "total:x=-1", ""),
    **dict.fromkeys(["--constraints", "--apart-pairs", "--together-pairs", "--neighbors"], FILES),
    **dict.fromkeys(
        ["--separator", "--encoding", "--decimal", "--format", "--missing", "--sheet"], ("", "x", "hex", "csv", "drop")
    ),
    **dict.fromkeys(["--equal-size", "--connected", "--no-header", "--json"], (None,)),
}
FIT_FLAGS = {
    **dict.fromkeys(["-k", "--effort", "--epsilon", "--coreset-size", "--memory-limit"], NUMBERS),
    **dict.fromkeys(["--opening-cost", "--leave-out-price", "--keep-price"], NUMBERS),
    **dict.fromkeys(["--features", "--categorical", "--column", "--alike"], COLUMNS),
    **dict.fromkeys(["--candidates", "--distances", "--fixed"], FILES + NUMBERS[:4]),
    **dict.fromkeys(["--allow-empty", "--explain", "--medoids"], (None,)),
}


@pytest.mark.parametrize(
    ("line", "flags", "count"),
    [
        ("audit people.csv --label race", FLAGS, 60),
        ("fit people.csv -k 2 -o out.csv --time-limit 2 --n-init 1", FLAGS | FIT_FLAGS, 15),
    ],
    ids=["audit", "fit"],
)
def test_any_flags(people, capsys, monkeypatch, line, flags, count):
    codes = set()
    for seed in range(10 * count if LONG else count):
        rng = random.Random(seed)
        chosen = [(flag, rng.choice(flags[flag])) for flag in rng.sample(sorted(flags), rng.randint(1, 2))]
        words = [*line.split(), *(flag if value is None else f"{flag}={value}" for flag, value in chosen)]
        monkeypatch.setattr(sys, "argv", ["equiclust", *words])
        with pytest.raises(SystemExit) as stop:
            app()
        error = capsys.readouterr().err
        assert stop.value.code in (0, 2, 3, 4) or (stop.value.code, words[0]) == (1, "audit"), (
            shlex.join(words),
            error,
        )
        assert stop.value.code < 2 or "Error" in error
        codes.add(stop.value.code)
    assert {0, 2} <= codes
