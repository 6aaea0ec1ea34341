from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest

import equiclust as eq

LABELS, SEX = [0, 0, 0, 1, 1, 1], {"sex": list("FFMMMM")}


def test_a_share_exactly_on_its_bound_holds_and_a_hair_beyond_does_not():
    groups = list("FMMFMM")
    assert eq.audit(LABELS, groups, eq.Shares(lower={"F": 1 / 3}, upper={"F": 1 / 3}))
    assert not eq.audit(LABELS, groups, eq.Shares(lower={"F": 0.3333333334}))
    assert not eq.audit(LABELS, groups, eq.Shares(upper={"F": 0.3333333333}))


def test_ten_tenths_weigh_exactly_one():
    weights = [0.1] * 10 + [0.7, 0.3]
    assert eq.audit([0] * 10 + [1, 1], None, eq.Size(1, 1), sample_weight=weights)


def test_violations_give_the_cluster_the_group_and_exact_numbers():
    found = eq.audit(LABELS, SEX, eq.Proportional(0.5)).violations
    assert [(v.cluster, v.group, v.value, v.lower, v.upper) for v in found] == [
        (1, "sex=F", 0, Fraction(1, 6), Fraction(2, 3))
    ]


def test_it_prints_as_a_table():
    lines = str(eq.audit(LABELS, SEX, eq.Proportional(0.5))).splitlines()
    assert lines[0] == "1 of 6 checks fail."
    assert lines[-2].split() == ["1", "share", "of", "sex=F", "0.000%", "16.667%", "66.667%", "VIOLATED"]


def test_a_long_audit_prints_its_violations_only():
    colours = np.arange(3000) // 2
    labels = np.arange(3000) % 2
    labels[2001] = 0
    lines = str(eq.audit(labels, colours, eq.Chromatic())).splitlines()
    assert len(lines) == 4
    assert "rows of 1000" in lines[2]


@pytest.mark.parametrize(("backend", "kind"), [(None, pd.DataFrame), ("polars", pl.DataFrame)])
def test_it_converts_to_a_data_frame(backend, kind):
    frame = eq.audit(LABELS, SEX, [eq.Balance(0.5), eq.Size(max=3)]).to_frame(backend)
    assert isinstance(frame, kind)
    assert list(frame["ok"]) == [True, True, True, False, True, True]
    assert list(frame["value"])[:3] == [2, 0.5, 3]


def test_labels_may_be_names():
    (violation,) = eq.audit(["north", "north", "south"], None, eq.Size(min=2)).violations
    assert violation.cluster == "south"


def test_an_unused_cluster_fails_only_when_that_is_asked():
    assert eq.audit(LABELS, None, eq.Size(min=3), n_clusters=3)
    assert not eq.audit(LABELS, None, [], n_clusters=3, allow_empty=False)
    assert not eq.audit([0, 0, 0], list("aab"), eq.Counts([[2, 1], [1, 0]]))


@pytest.mark.parametrize(("labels", "options"), [([0, None], {}), ([[0, 1], [1, 0]], {}), ([0, 5], {"n_clusters": 2})])
def test_bad_labels_are_refused(labels, options):
    with pytest.raises(ValueError, match="labels must be"):
        eq.audit(labels, **options)
