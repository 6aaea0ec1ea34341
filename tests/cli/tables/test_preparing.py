"""Features, groups and weights against scikit-learn and values worked out from the input; and the saved recipe."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from equiclust.cli.tables import PrepareOptions, Recipe, Table, TableError, prepare

PEOPLE = "age,pay,job,sex,w\n17,10,nurse,Female,1\n18,20,cook, female ,2\n30,30,Nurse,Male,1\n65,40,nurse,Female,4\n"


def run(table, **options):
    return prepare(Table(pl.DataFrame(table)) if isinstance(table, dict) else table, PrepareOptions(**options))


@pytest.mark.parametrize(("scale", "scaler"), [("standard", StandardScaler), ("minmax", MinMaxScaler)])
def test_scaling_and_its_inverse(scale, scaler):
    values = np.random.default_rng(0).normal(size=(50, 4)) * [1e-9, 1e12, 1, 0] + [0, 0, 1e9, 0.1]
    data = run(dict(zip("abcd", values.T, strict=True)), scale=scale)
    np.testing.assert_allclose(data.features, scaler().fit_transform(values), atol=1e-5)
    np.testing.assert_allclose(data.recipe.units().restored(data.features), values, rtol=1e-9)


def test_weighted_rows_scale_like_repeated_rows(read):
    data = run(read(PEOPLE), features=["age"], weight="W")
    assert data.weights.tolist() == [1, 2, 1, 4]
    repeated = run({"age": [17, 18, 18, 30, 65, 65, 65, 65]})
    np.testing.assert_allclose(data.features, repeated.features[[0, 1, 3, 4]])


def test_automatic_features():
    n = list(range(12))
    columns = {"": n, "customerId": n[::-1], "geonameid": [7 * i for i in n], "area": ["08"] * 12, "name": ["a"] * 12}
    data = run({**columns, "paid": [3 * i for i in n], "age": [i + 20 for i in n], "g": [1] * 12}, protect=["g"])
    assert data.recipe.feature_names == ["paid", "age"]
    assert "'paid', 'age'" in data.notices[0]


def test_one_hot_and_spellings(read):
    data = run(read(PEOPLE), features=["JOB"], categorical=["w"], protect=["sex"])
    assert data.recipe.feature_names == ["job=cook", "job=nurse", "w=1", "w=2", "w=4"]
    assert data.features.tolist() == [[0, 1, 1, 0, 0], [1, 0, 0, 1, 0], [0, 1, 1, 0, 0], [0, 1, 0, 0, 1]]
    assert data.groups["sex"].to_list() == ["Female", "Female", "Male", "Female"]
    assert "'Female', 'female'" in data.notices[0]


def test_what_is_one_group():
    same = [["é", "e\u0301", "É"], ["18 - 30", "18-30"], ["a  b", "a\u00a0b"], ["1", "1.0"], ["Straße", "STRASSE"]]
    for values in same:
        assert run({"g": values}, features=[], protect=["g"]).groups["g"].n_unique() == 1
    apart = ["NA", "01", "1", "1.000", "A+", "A-", "Male", "Male."]
    data = run({"g": apart}, features=[], protect=["g"])
    assert data.groups["g"].to_list() == apart
    assert "punctuation" in data.notices[0]


def test_bands_and_names_with_commas(read):
    data = run(read(PEOPLE), protect=["sex,age:18,30,65,job"])
    assert data.groups.columns == ["sex", "age", "job"]
    assert data.groups["age"].to_list() == ["under 18", "18 to under 30", "30 to under 65", "65 and over"]
    data = run({"pay, net": [1, 2], "a:b": [1, 2], "x": [3, 4]}, features=["x,pay, net"], protect=["a:b,pay, net:2"])
    assert data.recipe.feature_names == ["x", "pay, net"]
    assert data.groups.rows() == [("1", "under 2"), ("2", "2 and over")]


def test_missing_policies(read):
    table = read("x,g\n1,a\n2,\n3,?\n8,b\n", missing_values=["?"])
    with pytest.raises(TableError, match=r"'g' has 2 missing values, the first on row 2 .*--missing group"):
        run(table, protect=["g"])
    assert run(table, protect=["g"], missing="group").groups["g"].to_list() == ["a", "(missing)", "(missing)", "b"]
    dropped = run(table, protect=["g"], missing="drop")
    assert dropped.kept.tolist() == [True, False, False, True]
    assert dropped.features.tolist() == [[-1], [1]]
    with pytest.raises(TableError, match="only protected"):
        run({"x": [1.0, np.nan]}, missing="group")
    with pytest.raises(TableError, match="No row"):
        run({"x": [1, None], "y": [None, 2]}, features=["x,y"], missing="drop")


def test_coordinates():
    data = run({"lon": [180, -45], "lat": [90, 0]}, coordinates=["lat,lon"])
    np.testing.assert_allclose(data.features, [[np.pi / 2, np.pi], [0, -np.pi / 4]])
    np.testing.assert_allclose(data.recipe.units().restored(data.features), [[90, 180], [0, -45]])
    with pytest.raises(TableError, match=r"180 on row 1.*latitude"):
        run({"lon": [180], "lat": [90]}, coordinates=["lon,lat"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"protect": ["sxe"]}, "--protect.*Did you mean 'sex'"),
        ({"protect": ["age:30,18"]}, "rising"),
        ({"protect": ["age:old"]}, "rising"),
        ({"protect": ["job:1"]}, "should hold numbers"),
        ({"protect": ["age,pay,w"]}, "no numeric column"),
        ({"scale": "log"}, "--scale"),
        ({"missing": "zero"}, "--missing"),
        ({"coordinates": ["age"]}, "two columns"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(TableError, match=message):
        run(read(PEOPLE), **options)


def test_a_few_whole_amounts_are_categories():
    assert run({"term": ["36 months", "60 months"]}, features=["term"]).features.tolist() == [[1, 0], [0, 1]]
    assert run({"d": ["3.3 km", "12 km"]}, features=[], categorical=["d"]).features.shape == (2, 2)


def test_bad_columns_and_limits():
    many = {"v": np.arange(3000) / 3, "t": [f"t{i}" for i in range(3000)]}
    for table, options, message in [
        (many, {"protect": ["v"], "features": []}, "3,000 different values.*--protect v:250,500,750"),
        (many, {"features": ["t"]}, "at most 1,000"),
        ({"d": ["2024-01-31"]}, {"features": ["d"]}, "dates"),
        ({"d": ["3.3 km", "12 km"]}, {"features": ["d"]}, "with a unit.*--categorical"),
        ({"d": [f"{kilos}kg" for kilos in range(50, 70)]}, {"features": ["d"]}, "with a unit"),
        ({"x": [1], "w": [-1]}, {"weight": "w"}, "negative"),
        ({"x": [1], "w": [0]}, {"weight": "w"}, "is 0"),
        ({"Ab": [1], "aB": [2]}, {"features": ["ab"]}, "exactly"),
        ({"x": [[1]]}, {"features": ["x"]}, "List"),
    ]:
        with pytest.raises(TableError, match=message):
            run(table, **options)
    assert run(many, protect=["t"], limit_groups=False).groups["t"].to_list() == many["t"]


def test_the_saved_recipe(read):
    fixture = json.loads((Path(__file__).parent / "recipe-1.json").read_text())
    fitted = run(read(PEOPLE), features=["pay,job"], protect=["sex,age:18"], scale="minmax").recipe
    assert json.loads(json.dumps(fitted.to_dict())) == fixture
    assert Recipe.from_dict(fixture) == fitted
    data = prepare(read("SEX;Job;age;pay\nMALE;COOK;3;25\nOther;pilot;50;70\n"), Recipe.from_dict(fixture))
    assert data.features.tolist() == [[0.5, 1, 0], [2, 0, 0]]
    assert data.groups.to_dict(as_series=False) == {"sex": ["Male", "Other"], "age": ["under 18", "18 and over"]}
    assert data.recipe.protected[0].groups == ("Female", "Male", "Other")
    assert "'Other'" in data.notices[0] and "'pilot'" in data.notices[1]
    assert prepare(read("pay,job\n10,nurse\n"), fitted.features_only()).features.tolist() == [[0, 0, 1]]
    for broken, message in [({**fixture, "version": 2}, "version 2"), ({"version": 1}, "damaged"), (3, "damaged")]:
        with pytest.raises(TableError, match=message):
            Recipe.from_dict(broken)


def test_chunks_equal_the_whole(read):
    table = read(PEOPLE + ",5,cook,Male,1\n")
    whole = run(table, features=["age,job"], protect=["sex,pay:25"], weight="w", missing="drop")
    chunks = [prepare(Table(frame), whole.recipe) for frame in table.frame.iter_slices(2)]
    np.testing.assert_array_equal(np.vstack([chunk.features for chunk in chunks]), whole.features)
    assert pl.concat(chunk.groups for chunk in chunks).equals(whole.groups)
    with pytest.raises(TableError, match="row 5"):
        prepare(Table(table.frame[4:], rows_before=4), replace(whole.recipe, missing="stop"))
