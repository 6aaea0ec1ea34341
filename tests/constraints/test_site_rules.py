"""Bounds that follow sites, quotas among the centres, and how the estimators take their table."""

import numpy as np
import pandas as pd
import pytest

import equiclust as eq

SITES = {"seats": [1, 3, np.inf], "room": [0.3, 9, 9], "rent": [5, 7, 11], "side": ["east", "west", None]}
X, PLACES = np.array([[0.0], [1], [2], [9]]), np.array([[0.0], [3], [9]])


def test_the_audit_reads_each_clusters_own_site():
    def ok(rule, sites=None):
        given = {"attributes": {"kg": [0.1, 0.2, 4]}, "site_attributes": pd.DataFrame(SITES)}
        return eq.audit([0, 0, 1], None, rule, **given, sites=sites).ok

    assert not ok(eq.Size(max="seats")) and ok(eq.Size(max="seats"), [1, 0]) and ok(eq.Size(max="seats"), [2, 0])
    assert ok(eq.Total("kg", max="room")) and not ok(eq.Total("kg", max="room"), [1, 0])


def test_quotas_count_the_used_centres():
    def failing(rule, labels):
        verdict = eq.audit(labels, None, rule, site_attributes=SITES, sites=[1, 2, 0])
        return [(check.group, check.value) for check in verdict.violations]

    assert failing(eq.CenterCounts("side", min=1), [0, 1, 2]) == []
    assert failing(eq.CenterCounts("side", min=1), [0, 1, 1]) == [("side=east", 0)]
    assert failing(eq.CenterCounts("side", max={"west": 0}), [0, 1, 2]) == [("side=west", 1)]


def fit(rule, k=2, **given):
    return eq.FairKMedoids(k, constraints=rule).fit(X, **{"candidates": PLACES, "site_attributes": SITES} | given)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fit(eq.Size(max="seat")), "site_attributes has no column 'seat'. Did you mean 'seats'"),
        (lambda: fit(eq.Size(max="seats"), site_attributes=None), "Pass site_attributes="),
        (lambda: fit(eq.Size(max="seats"), site_attributes={"seats": [1, 2]}), "has 2 rows, but there are 3 sites"),
        (lambda: fit(eq.Size(max="seats"), site_attributes={"seats": [1, None, 2]}), "missing value for site 1"),
        (lambda: fit(eq.Size(max="seats"), site_attributes={"seats": [1, 2, -2]}), "has -2 for site 2"),
        (lambda: fit(eq.Soft(eq.Size(min="seats"))), "has inf for site 2"),
        (lambda: fit(eq.OpeningCost("seats")), "finite opening cost"),
        (lambda: fit(eq.OpeningCost("side")), "the text 'east' for site 0"),
        (lambda: eq.OpeningCost(-1), "0 or more"),
        (lambda: eq.FairKMeans(2, constraints=eq.Size(max="seats")).fit(X), "Use FairKMedoids or assign"),
        (lambda: eq.CenterCounts("side"), "needs a bound"),
        (lambda: eq.CenterCounts("side", min={"east": 2}, max=1), r"min \(2\) is above max \(1\)"),
        (lambda: fit(eq.CenterCounts("side", min={"eats": 1})), "Did you mean 'east'"),
        (
            lambda: fit(
                eq.CenterCounts("sdie", 1), candidates=None, site_attributes=None, attributes={"side": [1] * 4}
            ),
            "'side'",
        ),
        (lambda: eq.audit([0, 1], None, eq.CenterCounts("a", 1), attributes={"a": [1, 2]}), "Pass sites="),
        (lambda: eq.audit([0, 1], None, eq.Size(max="seats"), site_attributes=SITES, sites=[0, 3]), "from 0 to 2"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("rule", "k", "message"),
    [
        (eq.CenterCounts("side", min={"east": 2}), 2, "number of such sites is 1"),
        (eq.CenterCounts("side", min=1), 1, "use k ≥ 2"),
        (eq.CenterCounts("side", max=0), 2, "allows at most 1"),
    ],
)
def test_quotas_that_no_centres_meet_are_refused(rule, k, message):
    with pytest.raises(eq.InfeasibleError, match=message):
        fit(rule, k)


@pytest.mark.parametrize(
    "rule", [eq.LeaveOut(), eq.OpeningCost(1), eq.Size(max="seats"), eq.Soft(eq.Total("kg", max=1)), eq.Soft(eq.Pin(0))]
)
def test_summaries_refuse_what_they_cannot_keep(rule):
    with pytest.raises(ValueError, match="a coreset, a stream or split=True"):
        eq.FairKMedoids(2, constraints=rule).partial_fit(X)
    with pytest.raises(ValueError, match="a coreset, a stream or split=True"):
        eq.FairKMedoids(2, constraints=rule).fit(eq.build_coreset(X, 2, objective="median"))


def test_a_model_remembers_its_sites(tmp_path):
    rules = [eq.Size(max="seats"), eq.OpeningCost("rent"), eq.CenterCounts("side", max={"east": 1})]
    sites = pd.DataFrame({"seats": [0, 3, 2], "rent": [5, 7, 11], "side": pd.array(["east", "west", None], "string")})
    fit(rules, candidates=[[50.0], [1], [9]], site_attributes=sites).save(tmp_path / "model")
    model = eq.load(tmp_path / "model")
    assert sorted(model.medoid_indices_) == [1, 2] and model.assignment_.objective == 2 + 18
    assert model.assign(X).objective == 2 + 18
    assert model.assign(X, site_attributes=sites.assign(rent=[0, 1, 2])).objective == 2 + 3
    with pytest.raises(eq.InfeasibleError):
        model.assign(np.r_[X, X])


def test_a_refusal_does_not_advise_more_centres_than_there_are_sites():
    with pytest.raises(eq.InfeasibleError) as refusal:
        eq.assign(X, PLACES, eq.Size(max="seats"), site_attributes={"seats": [1, 1, 1]})
    assert "k =" not in str(refusal.value)
