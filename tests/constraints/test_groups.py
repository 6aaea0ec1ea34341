import numpy as np
import pandas as pd
import polars as pl
import pytest

import equiclust as eq

SEX, RACE = ["M", "F", "F", "M", "F"], ["b", "a", "b", "b", "b"]
COLUMNS = {"sex": SEX, "race": RACE}


@pytest.mark.parametrize(
    "given",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS, index=[9, 7, 5, 3, 1]),
        pd.DataFrame(COLUMNS).astype("category"),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast(pl.Categorical),
        np.array([SEX, RACE]).T,
        list(zip(SEX, RACE, strict=True)),
    ],
)
def test_every_kind_of_table_gives_the_same_overlapping_groups(given):
    groups = eq.Groups.from_columns(given)
    assert [value for _, value in groups.names] == ["F", "M", "a", "b"]
    expected = [[sex == "F", sex == "M", race == "a", race == "b"] for sex, race in zip(SEX, RACE, strict=True)]
    assert groups.membership[groups.classes].tolist() == expected
    assert len(groups.membership) == 3


def test_the_same_value_in_two_columns_is_two_groups():
    groups = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}
    assert len(eq.Groups.from_columns(groups).names) == 4
    with pytest.raises(ValueError, match=r"more than one column.*\('a', 1\)"):
        eq.audit([0, 0, 1, 1], groups, eq.Shares(lower={1: 0.5}))
    assert eq.audit([0, 0, 1, 1], groups, eq.Shares(lower={"b": {1: 0.5}}))
    assert not eq.audit([0, 0, 1, 1], groups, eq.Shares(lower={("a", 1): 0.5}))


def test_membership_allows_any_overlap_and_rows_in_no_group():
    matrix = np.random.default_rng(0).random((50, 4)) < 0.4
    groups = eq.Groups.from_membership(matrix, names="wxyz")
    assert not matrix.any(axis=1).all()
    assert np.array_equal(groups.membership[groups.classes], matrix)
    assert np.array_equal(groups[10:20].membership[groups[10:20].classes], matrix[10:20])
    with pytest.raises(ValueError, match="only True and False"):
        eq.Groups.from_membership([[0, 2], [1, 1]])


@pytest.mark.parametrize(
    "column",
    [
        ["a", None, "b"],
        ["a", float("nan"), "b"],
        np.array([1, np.nan, 2]),
        pd.Series(["a", pd.NA, "b"], dtype="string"),
        pd.Series([1, None, 2], dtype="Int64"),
        pd.Series(["a", None, "b"], dtype="category"),
        pl.Series([1, None, 2]),
        pl.Series(["a", None, "b"]),
        pd.Series(pd.to_datetime(["2020-01-01", None, "2021-01-01"])),
    ],
)
def test_a_missing_group_is_reported_with_its_row(column):
    with pytest.raises(ValueError, match=r"1 missing value .* first in row 1"):
        eq.Groups.from_columns(column)


def test_the_text_na_is_a_group():
    assert [value for _, value in eq.Groups.from_columns(["NA", "nan", ""]).names] == ["", "NA", "nan"]


@pytest.mark.parametrize(("given", "message"), [([SEX, RACE], "2 rows, but the data has 5"), ("sex", "values")])
def test_misshapen_groups_are_explained(given, message):
    with pytest.raises(ValueError, match=message):
        eq.audit([0] * 5, given)
