"""`save` and `load`, and the committed files of each version of the format."""

import datetime as dt
import io
import json
import os
import pickle
import zipfile
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from oracles import KINDS, cases, people
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError

import equiclust as eq

FIXTURES = Path(__file__).parents[1] / "fixtures"
POINTS = pd.DataFrame({"x": [0.0, 1, 10, 11] * 2, "y": [0.0] * 4 + [2.0] * 4})
GROUPS = {"sex": list("FMFMMFMF"), "since": [dt.date(2020, 1, 1)] * 4 + [dt.date(2021, 6, 1)] * 4}


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(value, **given):
        value.save(tmp_path / "file")
        return eq.load(tmp_path / "file", **given)

    return save_and_load


def test_models_of_version_1():
    model = eq.load(FIXTURES / "kmeans-1.eqc")
    assert type(model) is eq.FairKMeans and model.metadata_ == {"note": "synthetic"}
    assert (model.cluster_centers_.tolist(), model.inertia_) == ([[0.5, 1], [10.5, 1]], 10)
    assert (model.effort, model.fixed_centers, model.n_clusters_, model.progress_) == (1, None, 2, [])
    assert model.constraints_[:3] == [
        eq.Proportional({"sex": 0.1}),
        eq.Size(2, np.inf),
        eq.Shares({("sex", "F"): 0.25}),
    ]
    assert model.assign(POINTS, sensitive_features=GROUPS).labels.tolist() == model.labels_.tolist() == [0, 0, 1, 1] * 2
    model = eq.load(FIXTURES / "kmedoids-1.eqc")
    assert model.medoid_indices_.tolist() == [0, 2] and model.transform(POINTS)[1].tolist() == [2, 10]


def test_coresets_and_checkpoints_of_version_1():
    coreset = eq.load(FIXTURES / "coreset-1.eqc")
    assert coreset.weights.tolist() == list(range(1, 9)) and coreset.feature_names == ("x", "y")
    assert coreset.groups.names == eq.Groups.from_columns(GROUPS).names and coreset.distortion is None
    coreset = eq.load(FIXTURES / "stream-1.eqc").partial_fit(POINTS, sensitive_features=GROUPS).coreset()
    assert coreset.points.tolist() == POINTS.to_numpy().tolist() * 2 and coreset.indices.tolist() == list(range(16))
    assert coreset.groups.classes.tolist() == eq.Groups.from_columns(GROUPS).classes.tolist() * 2


@pytest.fixture(params=["file", "pickle"])
def version_2(request):
    """The same objects were saved and pickled."""
    if request.param == "file":
        return lambda name: eq.load(FIXTURES / f"{name}-2.eqc")
    pytest.importorskip("pandas", "3", "One pickle holds a value of pandas 3, which earlier versions cannot open.")
    return lambda name: pickle.loads(zipfile.Path(FIXTURES / "pickles-2.zip", name).read_bytes())


def test_models_of_version_2(version_2):
    model = version_2("kmeans")
    rules = [eq.Total("kg", max=7), eq.Mean("kg", within=0.5), eq.Size(tolerance=0), eq.Even("sex")]
    rules += [eq.Together(pairs=[(0, 4)]), eq.Apart([(0, 2)]), eq.Radius(5), eq.Connected(np.ones((8, 8), bool))]
    assert model.constraints == model.constraints_ == rules
    assert (model.effort, np.asarray(model.fixed_centers).tolist()) == (0.5, [[0, 1]])
    assert model.cluster_centers_.tolist() == [[0, 1], [10.5, 1]] and model.inertia_ == model.progress_[-1][1] == 11
    again = model.assign(POINTS, sensitive_features={"sex": GROUPS["sex"]}, attributes={"kg": [1.5, 2, 3, 0.5] * 2})
    assert again.labels.tolist() == model.labels_.tolist() == [0, 0, 1, 1] * 2
    model = version_2("kmedoids")
    assert (model.n_clusters, model.n_clusters_, model.inertia_) == ("auto", 2, 0.5)
    assert model.predict(pd.DataFrame({"a": ["no"], "b": ["gin"]})) == model.labels_[2] == model.labels_[3]
    (price,) = version_2("binding").assignment_.shadow_prices
    assert (type(price), price.constraint, price.side, price.clusters) == (eq.ShadowPrice, "Size(max=5)", "upper", (1,))
    model = version_2("teams")
    assert model.cluster_centers_.shape == (2, 0) and model.assignment_.counts.tolist() == [[2, 2], [2, 2]]
    assert model.assign(POINTS[[]], sensitive_features=GROUPS["sex"]).counts.tolist() == [[2, 2], [2, 2]]


def test_results_of_earlier_versions_have_their_cost_for_an_objective(version_2):
    found = version_2("kmeans").assignment_
    assert (found.objective, found.breaches, found.optimal) == (11, (), True)


@pytest.mark.parametrize("form", ["file", "pickle", "saved again"])
def test_rules_of_version_3(form, reloaded):
    model = eq.load(FIXTURES / "rules-3.eqc")
    if form == "pickle":
        model = pickle.loads(zipfile.Path(FIXTURES / "pickles-3.zip", "rules").read_bytes())
    elif form == "saved again":
        model = reloaded(model)
    rules = [eq.Soft(eq.Total("kg", max=6), price=0.5), eq.Soft(eq.Apart([(0, 2)])), eq.LeaveOut(max=0), eq.Pin("desk")]
    rules += [eq.WithOneOf([(0, 1), (0, 2)]), eq.Size(max="seats", parts=[1, 1]), eq.Even(parts=[1, 1])]
    rules += [eq.Mean("mark", within=1, skip_missing=True), eq.OpeningCost("rent"), eq.CenterCounts("side", max=1)]
    assert model.constraints_ == rules and model.constraints == [*rules, eq.WorstGroup("sex")]
    assert (model.inertia_, model.assignment_.objective, model.assignment_.breaches) == (12, 20, (2, 0))
    assert model.assign(POINTS, constraints=eq.OpeningCost("rent")).objective == 12 + 3 + 4
    with pytest.raises(ValueError, match="speaks of the rows that the model was fitted on"):
        model.assign(POINTS[:4])


def test_coresets_and_checkpoints_of_version_2(version_2):
    coreset = version_2("coreset")
    # Each of the four rows stands for itself and one other, at a squared distance of 5.
    assert coreset.weights.tolist() == [2] * 4 and coreset.distortion == pytest.approx(20, rel=1e-4)
    coreset = version_2("stream").partial_fit(POINTS.to_numpy()).coreset()
    assert coreset.weights.sum() == 2**16 + 11 and coreset.distortion > 0


@pytest.mark.parametrize("kind", KINDS)
def test_constraints_survive(reloaded, kind):
    constraints = cases(12, 2, people(12)[1])[kind][0]
    model = eq.load(FIXTURES / "kmeans-1.eqc").set_params(constraints=constraints)
    assert reloaded(model).constraints == constraints


def length_difference(a, b):
    return abs(len(a) - len(b))


X = people(40)[0]
MODELS = {
    "frame": (eq.FairKMeans(2, init=pd.DataFrame(X[:2])), pd.DataFrame(X, columns=["âge", "pay"])),
    "sparse": (eq.FairKMedian(np.int64(2), random_state=np.random.default_rng(0)), sparse.csr_array(X)),
    "scaled": (eq.FairKMedoids(2, metric="mahalanobis"), X),
    "matrix": (eq.FairKMedoids(2, metric="precomputed", init=range(2)), cdist(X, X)),
    "function": (eq.FairKMedoids(2, metric=length_difference), [("a",) * length for length in range(40)]),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_behaves_as_the_saved_one(reloaded, name):
    (model, rows), groups = MODELS[name], np.arange(40) % 2
    model.set_params(n_init=1).fit(rows, sensitive_features=groups)
    loaded = reloaded(model, metric=length_difference if name == "function" else None)
    assert type(loaded) is type(model) and vars(loaded).keys() == {
        *vars(model),
        "metadata_",
        "n_clusters_",
        "progress_",
    }
    for attribute in vars(model).keys() - {"assignment_", "init", "random_state"}:
        np.testing.assert_equal(getattr(loaded, attribute), getattr(model, attribute))
    np.testing.assert_equal(vars(loaded.assignment_), vars(model.assignment_))
    np.testing.assert_array_equal(loaded.transform(rows[:9]), model.transform(rows[:9]))
    np.testing.assert_array_equal(*(each.assign(rows, sensitive_features=groups) for each in (loaded, model)))


def test_a_model_of_a_coreset_keeps_it_and_its_flows(reloaded):
    model = eq.FairKMeans(2, n_init=1).fit(eq.build_coreset(sparse.csr_array(X), 2, size=9))
    loaded = reloaded(model)
    assert (loaded.assignment_.flows != model.assignment_.flows).nnz == 0
    assert (loaded.coreset_.points != model.coreset_.points).nnz == 0


def test_a_function_must_be_given_back(reloaded):
    with pytest.raises(ValueError, match=r"^This file's metric is a function.*metric=function"):
        reloaded(eq.build_coreset(["a", "bb"], 1, metric=length_difference))
    with pytest.raises(ValueError, match=r"^This file's metric is 'euclidean'"):
        reloaded(eq.build_coreset(X, 1), metric=length_difference)


def test_names_keep_their_types(reloaded):
    names = [
        *("1", 1, 2**70, 2.5, np.inf, False, "", "naïve\udc80", b"\xff", ("a", 1), frozenset("xy"), 1j),
        *(dt.date(2020, 1, 2), dt.datetime(2020, 1, 2, 3, tzinfo=dt.UTC), dt.time(4, 5), dt.timedelta(-1, 5)),
        *(Decimal("0.10"), Fraction(1, 3), UUID(int=5), pd.Interval(0, 18)),
    ]
    groups = {("column", 7): np.fromiter(names, object)}
    coreset = eq.build_coreset(X[: len(names)], 2, sensitive_features=groups)
    assert repr(reloaded(coreset).groups.names) == repr(coreset.groups.names)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path, coreset = tmp_path / "file", eq.build_coreset(X, 2)
    coreset.save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="Cannot save the object"):
        eq.build_coreset(X, 2, sensitive_features=[object()] * 40).save(path)
    with pytest.raises(ValueError, match="metadata must hold only what JSON can"):
        coreset.save(path, {"when": dt.date.today()})
    with pytest.raises(NotFittedError):
        eq.FairKMeans().save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    eq.load(path).save(path)
    assert path.read_bytes() == before


def test_a_truncated_file_is_never_misread(tmp_path):
    path, whole = tmp_path / "file", (FIXTURES / "coreset-1.eqc").read_bytes()
    for length in range(0, len(whole), 13):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"cut short|empty"):
            eq.load(path)


TRIALS = 20_000 if os.environ.get("EQUICLUST_LONG_TESTS") else 400


def refused(path):
    try:
        eq.load(path)
    except ValueError as error:
        assert str(error).startswith((str(path), "This file's metric"))
        return True
    return False


@pytest.mark.filterwarnings("error")
def test_a_flipped_bit_gives_a_clear_error_or_changes_nothing(tmp_path):
    # ZIP reads ahead, and so checks a short array before its header is parsed. This one is too long for that.
    path, rng = tmp_path / "file", np.random.default_rng(0)
    eq.build_coreset(rng.normal(size=(60, 20)), 2, sensitive_features=np.arange(60) % 2).save(path)
    whole = path.read_bytes()
    header = whole.index(b"\x93NUMPY")
    places = np.r_[
        header : header + 128, rng.integers(len(whole), size=TRIALS), len(whole) - rng.integers(1, 500, TRIALS)
    ]
    for at in places:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << int(rng.integers(8))]) + whole[at + 1 :])
        if not refused(path):
            eq.load(path).save(path)
            assert path.read_bytes() == whole


def replaced_somewhere(value, rng):
    if not (isinstance(value, dict | list) and value) or rng.random() < 0.1:
        others = [None, -1, 10**30, 0.5, "x", [], {}, {"array": 0}, {"array": 99}, {"tuple": 1}, [[]]]
        return others[rng.integers(len(others))]
    keys = list(value) if isinstance(value, dict) else range(len(value))
    key, value = keys[rng.integers(len(keys))], value.copy()
    value[key] = replaced_somewhere(value[key], rng)
    return value


@pytest.mark.parametrize("fixture", sorted(path.name for path in FIXTURES.glob("*.eqc")))
def test_nonsense_with_right_checksums_gives_a_clear_error_or_a_result(tmp_path, fixture):
    rng = np.random.default_rng(0)

    def change(name, content):
        if name.endswith("json"):
            return json.dumps(replaced_somewhere(json.loads(content), rng))
        at = int(rng.integers(len(content) * 8))
        return content[:at] + b"(" + content[at + 1 :]

    assert sum(refused(rewritten(tmp_path / "file", change, fixture)) for _ in range(TRIALS // 10)) > TRIALS // 40


def rewritten(path, change, fixture="coreset-1.eqc"):
    with zipfile.ZipFile(FIXTURES / fixture) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, change(name, source.read(name)))
    return path


@pytest.mark.parametrize("name", ["名" * 85, "é" * 127, "a" + "😀" * 63, "a" * 255], ids=len)
def test_names_may_be_as_long_as_the_file_system_allows(tmp_path, name):
    eq.load(FIXTURES / "coreset-1.eqc").save(tmp_path / name)
    assert len(eq.load(tmp_path / name)) == 8 and os.listdir(tmp_path) == [name]


def test_foreign_and_newer_files(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    np.savez(tmp_path / "arrays.npz", X)
    for name in ("table.csv", "arrays.npz"):
        with pytest.raises(ValueError, match="is not a model, coreset or checkpoint"):
            eq.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        eq.load(tmp_path / "absent")
    newer = json.dumps({"version": 99, "written_by": "9.0"})
    with pytest.raises(ValueError, match=r"format version 99, from equiclust 9\.0.*Upgrade"):
        eq.load(rewritten(tmp_path / "newer", lambda name, content: newer if name.endswith("json") else content))


@pytest.mark.parametrize("array", [np.array([{}], object), np.arange(3)])
def test_pickled_or_misfitting_arrays_are_refused(tmp_path, array):
    np.save(buffer := io.BytesIO(), array)
    with pytest.raises(ValueError, match="is damaged"):
        eq.load(rewritten(tmp_path / "file", lambda name, content: buffer.getvalue() if name == "2.npy" else content))
