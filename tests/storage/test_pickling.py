"""Pickles name only public classes, and those of the first release still open."""

import copy
import inspect
import io
import pickle
import re
import subprocess
import sys
import zipfile
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, clone

import equiclust as eq
from equiclust.storage.pickling import Picklable

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIRST = zipfile.Path(FIXTURES / "pickles-1.zip")
X = pd.DataFrame({"x": [0.0, 1, 10, 11] * 2, "y": [0.0] * 4 + [2.0] * 4})
GROUPS = {"sex": list("FMFMMFMF")}
RULES = [eq.Proportional({"sex": 0.1}), eq.Size(2, 6)]


def first(name):
    return pickle.loads((FIRST / name).read_bytes())


def again(value):
    """A copy through a pickle that may name no private module, class or function."""

    class PublicOnly(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("equiclust.") and (module != "equiclust" or name == "_new_instance")
            return super().find_class(module, name)

    return PublicOnly(io.BytesIO(pickle.dumps(value))).load()


@pytest.fixture(params=[first, lambda name: again(first(name))], ids=["as it was", "pickled again"])
def opened(request):
    return request.param


def halves(labels):
    return [int(label != labels[0]) for label in labels]


@pytest.mark.parametrize(
    ("name", "cost"), [("means", 10), ("median", 8 * 1.25**0.5), ("medoids", 12), ("streamed", 10)]
)
def test_models_of_the_first_release(opened, name, cost):
    model = opened(name)
    assert model.inertia_ == pytest.approx(cost, rel=1e-3) and model.constraints == RULES
    assert model.get_params().keys() == type(model)().get_params().keys()
    assert halves(model.labels_) == halves(model.assign(X, sensitive_features=GROUPS).labels) == [0, 0, 1, 1] * 2
    assert name == "streamed" or (model.n_clusters_, model.progress_) == (2, [])


def test_other_estimators_of_the_first_release(opened):
    assert clone(opened("unfitted")).fit(X, sensitive_features=GROUPS).inertia_ == 10
    assert halves(opened("constrained").predict(X)) == [0, 0, 1, 1] * 2
    model = opened("on_coreset")
    assert model.assignment_.flows.sum(axis=1).tolist() == model.coreset_.weights.tolist() == list(range(1, 9))
    model = opened("on_dask")
    assert model.labels_ is None and halves(model.predict(X.to_numpy())) == [0, 0, 1, 1] * 2


def test_values_of_the_first_release(opened):
    others = [eq.Shares({("sex", "F"): 0.25}), eq.Balance(0.5), eq.Diversity(2), eq.Chromatic()]
    others += [eq.Counts([[2, 2], [2, 2]]), eq.Linear({"F": 1, "M": -1}, 0, 1)]
    assert opened("constraints") == RULES + others and set(opened("constraints")) == {*RULES, *others}
    assert opened("assignment").labels.tolist() == [0, 0, 1, 1] * 2 and opened("assignment").optimal
    assert opened("groups").names == (("sex", "F"), ("sex", "M"))
    assert opened("groups").classes.tolist() == [0, 1, 0, 1, 1, 0, 1, 0]
    assert opened("estimate").trials == 2 and type(opened("error")) is eq.InfeasibleError
    audit, expected = opened("audit"), eq.audit([0, 0, 0, 1, 1, 1, 1, 1], GROUPS, RULES)
    assert not audit and repr(audit) == repr(expected) and audit.violations == expected.violations
    assert audit.to_frame().equals(expected.to_frame())


def test_coresets_and_streams_of_the_first_release(opened):
    coreset = opened("coreset")
    assert coreset.points.tolist() == X.to_numpy().tolist() and coreset.feature_names == ("x", "y")
    assert coreset.merge(coreset).reduce(4).weights.sum() == 72
    stream = opened("stream").partial_fit(X, sensitive_features=GROUPS)
    assert stream.n_rows == stream.coreset().weights.sum() == 16


def test_values_of_version_2():
    """The models and coresets in this file are opened beside the saved ones."""
    stored = FIXTURES / "pickles-2.zip"
    groups, audit, burden = (
        pickle.loads(zipfile.Path(stored, name).read_bytes()) for name in ("groups", "audit", "burden")
    )
    assert groups.names == (("sex", "F"), ("sex", "M")) and len(groups) == 4
    assert [(check.cluster, check.value) for check in audit.violations if check.measure == "total"] == [(0, 9)]
    assert burden == eq.burden(X, [0, 1] * 4, [[0, 0], [10, 0]], GROUPS)


def test_an_audit_of_version_3():
    audit = pickle.loads(zipfile.Path(FIXTURES / "pickles-3.zip", "audit").read_bytes())
    expected = eq.audit([0, 0, 1, -1], None, [eq.Soft(eq.Apart([(0, 1)])), eq.LeaveOut(max=0)])
    assert (audit.violations, audit.breaches, audit.left_out) == (expected.violations, expected.breaches, 1)


def test_a_new_process_needs_no_import_first():
    script = "import pickle, sys; sys.stdout.buffer.write(pickle.dumps(pickle.load(sys.stdin.buffer)))"
    old = (FIRST / "groups").read_bytes()
    new = subprocess.run([sys.executable, "-c", script], input=old, capture_output=True, check=True).stdout
    assert b"equiclust." in old and b"equiclust." not in new


def test_every_public_class_takes_part():
    """A class that is neither a dataclass nor an estimator must say what its plain state is."""
    for kind in (getattr(eq, name) for name in eq.__all__):
        if isinstance(kind, type):
            assert issubclass(kind, Picklable | Exception)
            automatic = is_dataclass(kind) or issubclass(kind, BaseEstimator | Exception)
            assert automatic or kind._plain_state is not Picklable._plain_state


def test_the_source_of_every_public_name_can_be_shown():
    for name in eq.__all__:
        assert re.search(rf"^(class|def) {name}\b", inspect.getsource(getattr(eq, name)), re.MULTILINE)


@pytest.mark.parametrize("kind", [eq.InfeasibleError, eq.TimeLimitError])
def test_an_error_keeps_its_message_and_notes(kind):
    error = kind("the cause")
    error.add_note("a note")
    opened = again(error)
    assert (type(opened), str(opened), opened.__notes__) == (kind, "the cause", ["a note"])


class Size(eq.Size):
    """A user's subclass that has the name of a public class."""


def test_a_users_subclass_keeps_its_own_class():
    assert type(copy.deepcopy(Size(3))) is Size and copy.deepcopy(Size(3)).min == 3


def manhattan(a, b):
    return float(np.abs(a - b).sum())


@cache
def fitted():
    return eq.FairKMeans(2, constraints=RULES, random_state=0).fit(X, sensitive_features=GROUPS)


def test_new_pickles_hold_everything():
    model = again(fitted())
    np.testing.assert_equal(vars(model.assignment_), vars(fitted().assignment_))
    assert vars(model).keys() == vars(fitted()).keys() and model.labels_ is model.assignment_.labels
    rules = [eq.Total("kg", max=[5, 6]), eq.Mean("kg", within=0.1), eq.Even("sex"), eq.Size(tolerance=0)]
    audit = eq.audit([0, 1] * 4, GROUPS, rules, attributes={"kg": [1.5] * 8})
    assert again(rules) == rules and again(audit).checks == audit.checks and repr(again(audit)) == repr(audit)
    burden = eq.burden(X, [0, 1] * 4, [[0, 0], [10, 0]], GROUPS)
    assert again(burden) == burden
    coreset = eq.build_coreset(X, 2, metric=manhattan)
    coreset.metadata_ = {"source": "synthetic"}
    assert (again(coreset).metric, again(coreset).metadata_) == (manhattan, {"source": "synthetic"})
    assert again(eq.StreamingCoreset(2)).partial_fit(X).n_rows == 8


def test_lazy_labels_last_as_long_as_the_release(monkeypatch):
    found = eq.assign(da.from_array(X.to_numpy(), (4, 2)), [[0, 0], [10, 0]], eq.Size(4, 4))
    assert copy.deepcopy(found).labels.compute().tolist() == [0, 0, 1, 1] * 2
    pickled = pickle.dumps(found)
    monkeypatch.setattr("equiclust.storage.pickling.__version__", "99")
    assert pickle.loads(pickled).labels is None and pickle.loads(pickled).cost == found.cost


def test_a_newer_pickle_says_to_upgrade(monkeypatch):
    pickled = pickle.dumps(eq.Size(1))
    monkeypatch.setattr("equiclust.storage.pickling.VERSION", 1)
    with pytest.raises(pickle.UnpicklingError, match="Upgrade equiclust"):
        pickle.loads(pickled)
