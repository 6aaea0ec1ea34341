"""Numbers as people write them have one right value, or are refused."""

import numpy as np
import polars as pl
import pytest

from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.tables import Table, TableError, prepare
from equiclust.cli.tables.numbers import has_leading_zeros, read_numbers


def column(cells, separator=";", other="a"):
    return f"x{separator}y\n" + "".join(f'"{cell}"{separator}"{other}"\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1e3", "+2", ".5", " 7 "], [1000, 2, 0.5, 7]),
        (["1,5", "1.234", "1.234.567,25"], [1.5, 1234, 1234567.25]),
        (["1.5", "1,234", "12,34,567.5"], [1.5, 1234, 1234567.5]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1\u00a0234,5", "2 000", "3'000"], [1234.5, 2000, 3000]),
        (["−1.5", "(2.5)", "3.5-", "４２"], [-1.5, -2.5, -3.5, 42]),
        (["$1,200.50", "-$3", "($4)"], [1200.5, -3, -4]),
        (["12%", "7,5 %"], [12, 7.5]),
        (["1", "NA", "", "#DIV/0!", "NaN", "?"], [1, *[np.nan] * 5]),
    ],
)
def test_values(read, cells, expected):
    np.testing.assert_array_equal(read_numbers(read(column(cells)), "x"), expected)


@pytest.mark.parametrize(
    "cells", [["1.5", "2.5", "3,5"], ["$1", "€2"], ["5%", "0.1"], ["1", "10²"], ["1", "inf"], ["1", "1 2"]]
)
def test_no_value_is_made_up(read, cells):
    with pytest.raises(TableError, match=r"Column 'x'.*row \d"):
        read_numbers(read(column(cells)), "x")


@pytest.mark.parametrize(("cell", "separator"), [("1,234", ","), ("1,234", ";"), ("1.234", ";")])
def test_three_digits_after_a_sign_need_a_flag_or_another_column(read, cell, separator):
    with pytest.raises(TableError, match=r"line 3.*--decimal"):
        read_numbers(read(column(["5", cell], separator)), "x")
    for decimal in ".,":
        expected = [5, 1.234 if decimal in cell else 1234]
        assert read_numbers(read(column(["5", cell], separator), decimal=decimal), "x").tolist() == expected
        assert read_numbers(read(column(["5", cell], separator, f"0{decimal}5")), "x").tolist() == expected


@pytest.mark.parametrize("texts", [1, 60_000])
def test_a_column_that_turns_to_text_far_down(read, texts):
    with pytest.raises(TableError, match=r"row 50,000 \(line 50,001 of the file\) has 'soon'"):
        prepare(read("x,y\n" + "1.5,2\n" * 49_999 + "soon,2\n" * texts))


def test_lines_count_titles_blank_rows_and_breaks_in_values(read):
    with pytest.raises(TableError, match=r"row 3 \(line 7 of the file\)"):
        read_numbers(read('Title\nx,y\n1,"a\nb"\n\n2,c\noops,d\n3,e\n4,f\n'), "x")


def test_a_true_number_among_decimal_commas_is_not_taken_for_thousands(workbook):
    with pytest.raises(TableError, match="stored as text"):
        read_numbers(read_table_or_map(workbook(Data=[["x"], ["2,5"], [1.234], ["3,5"]])), "x")


@pytest.mark.parametrize("units", ["kg,cm", "-,-"])
def test_a_row_of_units_is_named(read, units):
    with pytest.raises(TableError, match="units"):
        prepare(read(f"x,y\n{units}\n1,2\n3,4\n5,6\n"))


@pytest.mark.parametrize(
    ("cell", "is_code"),
    [("00", True), ("0999", True), (" 07", True), ("\u00a007 ", True), ("0", False), ("0.5", False), ("01a", False)],
)
def test_one_value_with_a_leading_zero_marks_a_code(cell, is_code):
    assert has_leading_zeros(Table(pl.DataFrame({"x": ["12", None, "0.25", cell]})), "x") == is_code
