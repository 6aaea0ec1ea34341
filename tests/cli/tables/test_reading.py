"""One synthetic table, saved in many ways, always reads the same; what cannot be read says why."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import PrepareOptions, ReadOptions, TableError, prepare

PLAIN = "age,income,town\n31,1200.5,Köln\n45,980.25,Paris\n27,15000,Köln\n52,2100.75,Paris\n"
ROWS = [
    ["age", "income", "town"],
    [31, 1200.5, "Köln"],
    [45, 980.25, "Paris"],
    [27, 15000, "Köln"],
    [52, 2100.75, "Paris"],
]
SEMICOLONS = PLAIN.replace(",", ";")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def assert_is_the_sample(table):
    data = prepare(table, PrepareOptions(features=["age,income"], protect=["town"], scale="none"))
    assert data.features.tolist() == [row[:2] for row in ROWS[1:]]
    assert data.groups.to_series().to_list() == [row[2] for row in ROWS[1:]]
    assert table.frame.width == 3


FORMS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(PLAIN.encode()) for module in (gzip, bz2, lzma)},
    "zip": zipped(table=PLAIN),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "mixed line ends": PLAIN.replace("\n", "\r", 2),
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", "|"),
    "spaces": PLAIN.replace(",", "  "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("15000", "15.000"),
    "thousands commas": PLAIN.replace("15000", '"15,000"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Survey of 2024\n\n" + PLAIN,
    "padded title": "Survey,,\n,,\n" + PLAIN,
    "export details": "Exported,2024-01-01\nRows,4\n" + PLAIN,
    "group names": "Person,Person,Place\n" + PLAIN,
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n  \n,,\n"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "trailing separators below the header": PLAIN.replace("\n", ",\n").replace("town,", "town"),
    "padding": PLAIN.replace(",", " , "),
    "padded quotes": PLAIN.replace("Paris", ' "Paris" '),
    "capitals": PLAIN.replace("age,income,town", "AGE,Income,TOWN"),
    "totals": PLAIN + "Total,19281.5,\n",
    "code fence": f"```csv\n{PLAIN}```\n",
    "json lines": pl.DataFrame(ROWS[1:], ROWS[0], orient="row").write_ndjson(),
    "json array": pl.DataFrame(ROWS[1:], ROWS[0], orient="row").write_json(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_table(read, form):
    assert_is_the_sample(read(FORMS[form]))


def test_standard_input_and_names_like_patterns(monkeypatch, saved):
    buffer = io.BytesIO()
    pl.DataFrame(ROWS[1:], ROWS[0], orient="row").write_parquet(buffer)
    assert_is_the_sample(read_table_or_map(saved(buffer.getvalue(), "a[1]*.parquet")))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(PLAIN.encode()))))
    assert_is_the_sample(read_table_or_map("-"))


@pytest.mark.parametrize(
    ("form", "words"), [("cp1252", "'Köln' on line 2"), ("title", "'Survey of 2024'"), ("totals", "--skip-footer 0")]
)
def test_a_guess_is_announced(read, form, words):
    assert words in " ".join(read(FORMS[form]).notices)
    assert read(PLAIN).notices == ()


def test_no_header(read):
    table = read("5.1;3.5;a\n4.9;3.0;b\n4.7;3.2;a\n")
    assert table.frame.columns == ["column1", "column2", "column3"]
    assert table.frame.height == 3
    assert "no header" in table.notices[0]


def test_empty_and_repeated_names(read):
    assert read(",a,a,a_2\n0,1,2,3\n1,4,5,6\n").frame.columns == ["column1", "a", "a_3", "a_2"]
    assert read("n,,s\nAl,F,a\nBo,M,b\nCy,M,c\n").frame.columns == ["n", "column2", "s"]


def test_values_stay_text(read):
    assert read("country,postcode\nNA,01234\nnull, 7\n").frame.rows() == [("NA", "01234"), ("null", " 7")]


def test_a_short_row_is_reported_and_a_stray_quote_is_text(read):
    table = read('a,b,c\n1,2,5" pipe\n3,4\n5,6,7" pipe\n')
    assert table.frame["c"].to_list() == ['5" pipe', None, '7" pipe']
    assert "line 3" in table.notices[0]
    assert "line 3" in read("a,b,c\n1,2,3\n3,4\n,,\n").notices[0]
    assert read("a,b,c\n1,2,3\n3,4,\n").notices == ()


@pytest.mark.parametrize(
    ("content", "message", "options", "first_row"),
    [
        ("a,b\n1,Москва\n".encode("cp1251"), "line 2.*--encoding", {"encoding": "cp1251"}, ("1", "Москва")),
        ("land,2019,2020\nA,1.5,2\nB,3,4\n", "--header-row", {"header_row": 1}, ("A", "1.5", "2")),
        ("0,1,2\n5,3,9\n7,8,1\n", "--no-header", {"no_header": True}, ("0", "1", "2")),
        ("x\n1,5\n2,5\n3,5\n", "--separator", {"separator": "semicolon"}, ("1,5",)),
        ("a,b\nx,1\ny,2\nTotal,9\n", "--skip-footer", {"skip_footer": 1}, ("x", "1")),
    ],
)
def test_the_flag_in_the_message_settles_the_doubt(read, content, message, options, first_row):
    with pytest.raises(TableError, match=message):
        read(content)
    assert read(content, **options).frame.row(0) == first_row


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 fields"),
        ('a,b\n1,"x\n2,y\n3,"z"\n', "Line 2 .* quote"),
        ("a,b\n1,é\n".encode() + b"2,\xe9\n", "Line 3 .* not UTF-8"),
        (gzip.compress(PLAIN.encode())[:-9], "cut short"),
        (zipped(a="1", b="2"), "several files"),
        (b"PAR1\x15\x00\x00\x00", "Parquet"),
        (b"\xd0\xcf\x11\xe0\x00\x00", "workbook"),
        (b"\x89PNG\x00\x01\x02", "not text"),
        ('{"a": 1}\n{"a": \n', "line 2"),
        ("<html><table>", "web page"),
        pytest.param("," * 20_000 + "a\n", "limit is 20,000", id="too wide"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(TableError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"separator": "ab"},
        {"decimal": ";"},
        {"header_row": 0},
        {"header_row": 99},
        {"encoding": "x"},
        {"format": "x"},
        {"sheet": "x"},
    ],
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(TableError, match="--" + next(iter(options)).replace("_", "-")):
        read(PLAIN, **options)


@settings(
    max_examples=150, deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    st.lists(st.lists(st.text('a1é ,;"\n\r', max_size=5), min_size=2, max_size=2), min_size=1, max_size=5),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_the_standard_library_writes_comes_back(read, cells, quoting):
    rows = [["k", *row] for row in cells]
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows([["x", "y", "z"], *rows])
    assert read(text.getvalue(), header_row=1, separator=",").frame.fill_null("").rows() == list(map(tuple, rows))


def test_sheets(workbook):
    path = workbook(Notes=[["Read me"]], Data=[[], [None, "Survey"], [], *([None, *row] for row in ROWS)])
    for sheet in (None, "data", "2"):
        assert_is_the_sample(read_table_or_map(path, ReadOptions(sheet=sheet)))
    assert "'Data'" in read_table_or_map(path).notices[0]
    assert read_table_or_map(path, ReadOptions(header_row=4)).where(1) == "row 2 (row 6 of the sheet)"
    with pytest.raises(TableError, match="'Notes', 'Data'"):
        read_table_or_map(path, ReadOptions(sheet="Date"))


def test_cells_keep_their_types_and_digits(workbook):
    day = datetime.date(2024, 1, 31)
    rows = [["n", "code", "day", "mixed"], [1, "007", day, 1.5e-12], [2, "010", day, "n/a"], [3, "011", day, 2.5]]
    frame = read_table_or_map(workbook(Data=rows)).frame
    assert frame.row(0) == (1, "007", day, "1.5e-12")
    assert frame["n"].dtype == pl.Int64
    assert read_table_or_map(workbook(Data=[["land", "n"], ["NA", 1], ["NA", 2]])).frame["land"].to_list() == [
        "NA",
        "NA",
    ]


def test_reading_text_loads_no_excel_library(saved):
    script = """
import sys
from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import prepare
prepare(read_table_or_map(sys.argv[1]))
print(*sys.modules)
"""
    loaded = subprocess.run([sys.executable, "-c", script, saved(PLAIN)], capture_output=True, text=True, check=True)
    assert not {"fastexcel", "xlsxwriter"} & set(loaded.stdout.split())
