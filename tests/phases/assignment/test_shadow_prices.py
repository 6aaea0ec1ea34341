import numpy as np
import oracles
import pytest

import equiclust as eq

X, PEOPLE = oracles.people(6000)
CENTERS = np.array([[-1.0, 0], [0.2, 0], [2.5, 0]])
GIVEN = {"sensitive_features": PEOPLE["sex"], "attributes": {"v": (10 + X[:, 0]).round(2)}, "allow_empty": False}


@pytest.mark.parametrize("weight", [1, 0.5])
@pytest.mark.parametrize(
    ("rule", "side"),
    [
        (lambda f, w: eq.Size(max=2200 * w * f), "upper"),
        (lambda f, w: eq.Size(min=1500 * w / f), "lower"),
        (lambda f, w: eq.Shares(lower={"M": 0.45 / f}), "lower"),
        (lambda f, w: eq.Shares(upper={"F": 0.55 * f}), "upper"),
        (lambda f, w: eq.Total("v", max=22_000 * f), "upper"),
        (lambda f, w: eq.Mean("v", max=11 * f), "upper"),
    ],
)
def test_the_saving_is_about_what_relaxing_the_bound_saves(rule, side, weight):
    tight, loose = (eq.assign(X, CENTERS, rule(f, weight), sample_weight=weight, **GIVEN) for f in (1, 1.01))
    (found,) = tight.shadow_prices
    assert found.side == side and found.constraint == repr(rule(1, weight))
    assert found.saving == pytest.approx(tight.cost - loose.cost, rel=0.35)


def test_a_bound_with_room_to_spare_is_not_listed():
    assert eq.assign(X, CENTERS, eq.Size(10, 5900), **GIVEN).shadow_prices == ()


def test_equal_sizes_are_not_priced_in_every_cluster_at_once():
    found = eq.assign(X, CENTERS, [eq.Size(2000, 2000), eq.Proportional(0.05)], **GIVEN).shadow_prices
    clusters = [cluster for each in found if each.measure == "size" for cluster in each.clusters]
    assert clusters and len(set(clusters)) == len(clusters)
