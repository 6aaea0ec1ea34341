"""A column that a run does not use never stops it, and comes back as it was."""

import csv
import json
import zlib
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import Table, TableError, cutting, parquet

INDIA = pa.timestamp("us", "+05:30")
# A value, and its text in a CSV file.
ARROW = {
    "zone": (pa.array([0], INDIA), "1970-01-01T05:30:00+05:30"),
    "west": (pa.array([0], pa.timestamp("ms", "-03:30")), "1969-12-31T20:30:00-03:30"),
    "zones": (pa.array([[0]], pa.list_(INDIA)), '["1970-01-01T00:00:00+00:00"]'),
    "photo": (pa.array([{"bytes": b"\xff\x00"}]), '{"bytes":"ff00"}'),
    "photos": (pa.array([[{"raw": [b"\xff"]}, None]]), '[{"raw":["ff"]},null]'),
    "map": (pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8())), '[{"key":"a","value":1}]'),
    "half": (pa.array([1.5], pa.float32()).cast(pa.float16()), "1.5"),
    "wide": (pa.array([Decimal("1.25")], pa.decimal256(50, 2)), "1.25"),
    "ranked": (pa.array(pd.Categorical(["b"], ["b", "a"], ordered=True)), "b"),
    "spans": (pa.array([[3_600_000_000]], pa.list_(pa.duration("us"))), '["PT1H"]'),
    "never": (pa.array([2**31 - 1], pa.date32()), "5881580-07-11"),
    "pair": (pa.array([[1, 2]], pa.list_(pa.int8(), 2)), "[1,2]"),
    "clock": (pa.array([5], pa.time32("ms")), "00:00:00.005"),
    "nothing": (pa.nulls(1), ""),
    "*": (pa.array([2**64 - 1], pa.uint64()), str(2**64 - 1)),
}
if hasattr(pa, "json_"):  # PyArrow 19 is the first to have both types.
    ARROW["uuid"] = (pa.array([bytes(range(16))], pa.uuid()), "00010203-0405-0607-0809-0a0b0c0d0e0f")
    ARROW["document"] = (pa.array(['{"a":1}'], pa.json_()), '{"a":1}')


def test_every_arrow_type(write_labelled, tmp_path):
    pq.write_table(pa.table({name: values for name, (values, _) in ARROW.items()}), tmp_path / "in.parquet")
    table = read_table_or_map(tmp_path / "in.parquet")
    for extension in ("parquet", "csv", "jsonl", "xlsx"):
        write_labelled(tmp_path / f"out.{extension}", table, [0])
    assert pq.read_table(tmp_path / "out.parquet").drop_columns("cluster").equals(pq.read_table(table.path))
    with open(tmp_path / "out.csv", newline="") as file:
        assert next(csv.DictReader(file)) == {name: text for name, (_, text) in ARROW.items()} | {"cluster": "0"}
    assert json.loads((tmp_path / "out.jsonl").read_text())["photos"] == [{"raw": ["ff"]}, None]


@pytest.mark.parametrize("flags", ["", "--memory-limit 1MB"])
def test_a_pandas_frame_comes_back_whole(run, monkeypatch, flags):
    monkeypatch.setattr(cutting, "CHUNK_CELLS", 2**9)
    monkeypatch.setattr(parquet, "_ROWS_AT_ONCE", 50)
    frame = pd.DataFrame({"x": np.arange(300) ** 0.5, "grade": pd.Categorical(["b", "a"] * 150, ["b", "c", "a"], True)})
    frame = frame.assign(seen=pd.date_range("2020", periods=300, tz="+05:30")).set_axis(np.arange(300) ** 2)
    frame.to_parquet("in.parquet", row_group_size=170)
    run(f"fit in.parquet -k 2 --features x --protect grade -o out.parquet {flags}")
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet").drop(columns="cluster"), pd.read_parquet("in.parquet"))


def test_the_last_year_in_an_old_timestamp(tmp_path):
    last = datetime(9999, 12, 31)
    pq.write_table(pa.table({"until": [last]}), tmp_path / "in.parquet", use_deprecated_int96_timestamps=True)
    assert read_table_or_map(tmp_path / "in.parquet").frame.item() == last
    assert parquet.read_rows(tmp_path / "in.parquet", range(1), None, Table(pl.DataFrame())).frame.item() == last


def test_truth_values_among_json_numbers(saved):
    assert read_table_or_map(saved('{"a": true}\n{"a": 2}')).frame["a"].to_list() == ["true", "2"]


def test_each_cell_of_a_sheet_keeps_its_kind(write_labelled, tmp_path):
    long, day = timedelta(hours=36), datetime(2024, 1, 31)
    columns = {
        "x": ([1, 2, 3], ["1", "2", "3"]),
        "worked": ([long, "on leave", timedelta(hours=2)], ["36:00:00", "on leave", "2:00:00"]),
        "unknown": ([long, "NA", long], ["36:00:00", "NA", "36:00:00"]),
        "spans": ([long, None, long], ["36:00:00", "", "36:00:00"]),
        "either": ([long, day, 2.5], ["36:00:00", "2024-01-31", "2.5"]),
        "both": ([long, day, day], ["36:00:00", "2024-01-31", "2024-01-31"]),
        "born": ([datetime(1920, 5, 1), "unknown", day], ["1920-05-01", "unknown", "2024-01-31"]),
        "answer": ([True, 3, "007"], ["true", "3", "007"]),
        "markup": (["<r>a & b</r>", 1 / 3, "=1"], ["<r>a & b</r>", repr(1 / 3), "=1"]),
        "starts": ([time(6), time(7, 30), None], ["06:00:00", "07:30:00", ""]),
    }
    book = openpyxl.Workbook()
    book.active.append(["A title"])
    for row in [list(columns), *zip(*(values for values, _ in columns.values()), strict=True)]:
        book.active.append(row)
    book.active["I5"].data_type = "s"
    book.save(tmp_path / "in.xlsx")
    for extension in ("xlsx", "csv"):
        write_labelled(tmp_path / f"out.{extension}", read_table_or_map(tmp_path / "in.xlsx"), [0, 1, 2])
    cells = {
        name: list(values)
        for name, *values in openpyxl.load_workbook(tmp_path / "out.xlsx").active.iter_cols(values_only=True)
    }
    texts = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    for name, (values, shown) in columns.items():
        assert (name, cells[name], texts[name].tolist()) == (name, values, shown)


def test_a_cell_is_limited_in_utf16_units(write_labelled, tmp_path):
    write_labelled(tmp_path / "out.xlsx", Table(pl.DataFrame({"a": ["名" * 32_767], "b": [date(2024, 1, 1)]})), [0])
    for values in (["😀" * 16_384], [["a" * 20_000] * 2]):
        with pytest.raises(TableError, match="A sheet holds"):
            write_labelled(tmp_path / "out.xlsx", Table(pl.DataFrame({"a": values})), [0])


def test_json_records_keep_their_text(write_labelled, saved, tmp_path):
    lines = ['{"x": 1, "n": 123456789012345678901234, "v": {"a": [1, "b"]}}', '{"x":2.50,"v":7,"s":"\\ud800"}', "{ }"]
    table = read_table_or_map(saved("\n\n".join(lines)))
    write_labelled(tmp_path / "out.jsonl", table, [0, 1, 2])
    expected = [lines[0][:-1] + ',"cluster":0}', lines[1][:-1] + ',"cluster":1}', '{"cluster":2}']
    assert (tmp_path / "out.jsonl").read_text().splitlines() == expected
    assert table.frame.row(0) == (1, "123456789012345678901234", '{"a":[1,"b"]}', None)
    write_labelled(tmp_path / "out.jsonl", table, [0, 1, 2], column="x", overwrite=True)
    assert (tmp_path / "out.jsonl").read_text().splitlines()[1] == '{"x":1,"v":7,"s":"\\ud800"}'


@pytest.mark.parametrize("form", ['{"a":%s}', '[{"a":%s}]', '{"type":"FeatureCollection","features":%s}'])
def test_json_that_nests_too_deeply(saved, form):
    with pytest.raises(TableError, match="the limit is 100"):
        read_table_or_map(saved(form % ("[" * 100_000 + "]" * 100_000)))


def test_json_that_nests_as_deeply_as_it_may(write_labelled, saved, tmp_path):
    nested = "[" * 99 + '"]]"' + "]" * 99
    write_labelled(tmp_path / "out.csv", read_table_or_map(saved(f'{{"a":{nested}}}')), [0])
    assert pl.read_csv(tmp_path / "out.csv")["a"][0] == nested


def test_a_checksum_depends_on_the_values_alone():
    columns = [pl.Series([1, None, 3]), pl.Series(["a", "bc", ""])]
    nulls, numbers = b"\0\1\0", np.array([1, 3], "<i8").tobytes()
    assert cutting.checksum(columns) == zlib.crc32(nulls + numbers + b"a\x1fbc\x1f")
