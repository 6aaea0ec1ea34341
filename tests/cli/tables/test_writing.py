"""Output holds the input as it was, read back by other libraries where there is one."""

import datetime
import gzip
import json
import os

import numpy as np
import openpyxl
import polars as pl
import pytest

from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import (
    PrepareOptions,
    Table,
    TableError,
    prepare,
    write_frame,
)

TEXT = 'code;land;pay;n;note\n01234;NA;1,50;7;=1+1\n00501; Köln ;2,25;8;"a;b"\n90210;;3,00;9;{=A1}\n'
LABELLED = 'code;land;pay;n;note;cluster\n01234;NA;1,50;7;=1+1;1\n00501; Köln ;2,25;8;"a;b";\n90210;;3,00;9;{=A1};0\n'
KEPT = np.array([True, False, True])
TYPED = [
    ("01234", "NA", 1.5, 7, "=1+1", 1),
    ("00501", " Köln ", 2.25, 8, "a;b", None),
    ("90210", None, 3, 9, "{=A1}", 0),
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_comes_back_byte_for_byte(write_labelled, read, tmp_path, encoding):
    for name, unpack in (("out.csv", bytes), ("out.CSV.gz", gzip.decompress)):
        write_labelled(tmp_path / name, read(TEXT.encode(encoding)), [1, 0], KEPT)
        assert unpack((tmp_path / name).read_bytes()) == LABELLED.encode(encoding)


def test_the_header_comes_back_as_it_was(write_labelled, read, capfd):
    write_labelled("-", read(",a ,a \n0,1,2\n"), [4])
    assert capfd.readouterr().out == ",a ,a ,cluster\n0,1,2,4\n"


def test_typed_formats_get_numbers_and_keep_codes(write_labelled, read, tmp_path):
    for name in ("out.xlsx", "out.parquet", "out.jsonl"):
        write_labelled(tmp_path / name, read(TEXT), [1, 0], KEPT)
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert list(sheet.values)[1:] == TYPED
    assert {cell.data_type for cell in sheet["E"]} == {"s"}
    assert pl.read_parquet(tmp_path / "out.parquet").rows() == TYPED
    assert [tuple(json.loads(line).values()) for line in (tmp_path / "out.jsonl").read_bytes().splitlines()] == TYPED


@pytest.mark.parametrize("name", ["tsv", "txt", "csv.bz2", "csv.xz", "tsv.zst", "jsonl.gz", "parquet", "xlsx"])
def test_a_frame_survives_each_format(tmp_path, name):
    frame = pl.DataFrame({"x": [0.1, 1 / 3], "weight": [3, 4]})
    write_frame(tmp_path / f"out.{name}", frame)
    assert read_table_or_map(tmp_path / f"out.{name}").frame.cast(frame.schema).equals(frame)


def test_values_that_plain_cells_cannot_hold(write_labelled, tmp_path):
    moment = datetime.datetime(2024, 1, 31, 12)
    frame = pl.DataFrame({"id": [2**62 + 1], "tags": [["a"]], "raw": [b"\x01"], "at": [moment], "x": [np.nan]})
    write_labelled(tmp_path / "out.xlsx", Table(frame), [0])
    row = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)[1]
    assert row == (str(2**62 + 1), '["a"]', "01", moment, None, 0)
    write_labelled(tmp_path / "out.csv", Table(frame), [0])
    assert f'{2**62 + 1},"[""a""]",01,' in (tmp_path / "out.csv").read_text()


def test_refusals_before_the_work(write_labelled, read, tmp_path):
    table = read(TEXT)
    os.link(table.path, tmp_path / "link.csv")
    for name, message in [("in.csv", "input"), ("link.csv", "input"), ("a.doc", "format"), ("no/a.csv", "not exist")]:
        with pytest.raises(TableError, match=message):
            write_labelled(tmp_path / name, table, [0, 1, 2])
    for frame in (pl.DataFrame({"a": np.zeros(1_048_576)}), pl.DataFrame({"a": ["x" * 40_000]})):
        with pytest.raises(TableError, match="A sheet holds"):
            write_labelled(tmp_path / "out.xlsx", Table(frame), [])


def test_an_existing_column_is_replaced_only_on_request(write_labelled, read, tmp_path):
    table = read("Cluster,x\n7,1\n")
    with pytest.raises(TableError, match=r"--column.*--overwrite"):
        write_labelled(tmp_path / "out.csv", table, [0])
    write_labelled(tmp_path / "out.csv", table, [0], column="fair")
    assert (tmp_path / "out.csv").read_text() == "Cluster,x,fair\n7,1,0\n"
    write_labelled(table.path, table, [0], overwrite=True)
    assert table.path.read_text() == "Cluster,x\n0,1\n"


def test_a_failed_write_leaves_the_old_file(write_labelled, read, saved, tmp_path, monkeypatch):
    def fail(frame, file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    table, out = read(TEXT), saved("old", "out.csv")
    monkeypatch.setattr(pl.DataFrame, "write_csv", fail)
    with pytest.raises(TableError, match="No space"):
        write_labelled(out, table, [0, 1, 2])
    assert out.read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == ["in.csv", "out.csv"]


def test_a_sheet_comes_back_as_it_was(write_labelled, workbook, tmp_path):
    day = datetime.datetime(2024, 1, 31)
    rows = [("pay", "code", "day", "ok"), (1.5, "12", day, True), ("n/a", "34", day, False), (7, "56", None, True)]
    table = read_table_or_map(workbook(Data=rows))
    write_labelled(tmp_path / "out.xlsx", table, [0, 1, 2])
    assert [row[:-1] for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active.values] == rows
    with pytest.raises(TableError, match="other sheets"):
        write_labelled(table.path, table, [0, 1, 2], overwrite=True)


@pytest.mark.parametrize("extension", ["csv", "xlsx", "parquet", "jsonl"])
def test_names_that_look_like_patterns(write_labelled, read, tmp_path, extension):
    table = read("*,^a.*$,text\n1.5,u,p\n2.5,v,q\n")
    data = prepare(table, PrepareOptions(features=["*", "^a.*$"], protect=["^a.*$", "text"], scale="none"))
    assert data.features.tolist() == [[1.5, 1, 0], [2.5, 0, 1]]
    write_labelled(tmp_path / f"out.{extension}", table, [0, 1])
    assert read_table_or_map(tmp_path / f"out.{extension}").plain_frame().columns == ["*", "^a.*$", "text", "cluster"]
