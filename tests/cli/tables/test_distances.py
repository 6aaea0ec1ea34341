"""A distance matrix in each of its layouts."""

import numpy as np
import polars as pl
import pytest

from equiclust.cli.tables import Table, TableError, read_distances

MATRIX = [[0, 1.5, 2], [1.5, 0, 3], [2, 3, 0]]
NAMED = ",a,b,c\na,0,1.5,2\nb,1.5,0,3\nc,2,3,0\n"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("0,1.5,2\n1.5,0,3\n2,3,0\n", [1, 2, 3]),
        ("0 1.5 2\n1.5 0 3\n2 3 0\n", [1, 2, 3]),
        ("a;b;c\n0;1,5;2\n1,5;0;3\n2;3;0\n", list("abc")),
        ("a,0,1.5,2\nb,1.5,0,3\nc,2,3,0\n", list("abc")),
        (NAMED, list("abc")),
        (",0,1,2\n0,0,1.5,2\n1,1.5,0,3\n2,2,3,0\n", list("012")),
    ],
)
def test_layouts(saved, text, names):
    distances = read_distances(saved(text))
    assert distances.matrix.tolist() == MATRIX
    assert distances.table.frame["name"].to_list() == names


def test_other_formats(tmp_path, workbook):
    np.save(tmp_path / "d.npy", MATRIX)
    pl.DataFrame(np.array(MATRIX)).write_parquet(tmp_path / "d.parquet")
    book = workbook(D=[[None, *"abc"], *([name, *row] for name, row in zip("abc", MATRIX, strict=True))])
    for path in (tmp_path / "d.npy", tmp_path / "d.parquet", book):
        assert read_distances(path).matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2,3\n1,0,2,3\n", "square"),
        ("0,-1\n-1,0\n", "row 1, column 2.*negative"),
        ("0,\n1,0\n", "no value"),
        ("1,0.5\n0.5,1\n", "itself"),
        (",a,b\nb,0,1\na,1,0\n", "same order"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(TableError, match=message):
        read_distances(saved(text))


def test_matching_a_table(saved):
    distances, kept = read_distances(saved(NAMED)), np.array([True, False, True])
    assert distances.among(Table(pl.DataFrame({"n": list("abc")})), kept).tolist() == [[0, 2], [2, 0]]
    for names, message in (("cba", "another order"), ("ab", "3 rows")):
        with pytest.raises(TableError, match=message):
            distances.among(Table(pl.DataFrame({"n": list(names)})), kept)
