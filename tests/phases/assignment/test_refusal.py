import re

import numpy as np
import pytest

import equiclust as eq
from equiclust._row_names import naming_rows


def refuse(n, k, constraints, groups=None, **options):
    X = np.random.default_rng(0).normal(size=(n, 2))
    with pytest.raises(eq.InfeasibleError) as caught:
        eq.FairKMeans(k, constraints=constraints).fit(X, sensitive_features=groups, **options)
    return str(caught.value)


def test_too_little_room_gives_the_numbers_and_settings_that_work():
    assert refuse(4521, 5, eq.Size(max=10)) == (
        "5 clusters of at most 10 hold 50 rows, but there are 4,521. Use k = 453 or Size(max=905). "
        "To come as near as possible, use Soft(Size(max=10))."
    )


def test_too_few_rows_for_the_least_size():
    assert "4 clusters of at least 30 need 120 rows, but there are 100. Use k ≤ 3" in refuse(100, 4, eq.Size(min=30))


def test_a_rare_group_is_named():
    message = refuse(700, 10, eq.Proportional(0.2), np.repeat(["X", "Y"], [7, 693]))
    assert message.startswith("Group X has 7 rows, too few for 10 clusters. Use k ≤ 7 or allow_empty. To come")


def test_empty_clusters_are_not_advised_where_they_would_leave_the_bounds_as_they_are():
    loads = {"kg": np.r_[30, np.ones(69)]}
    message = refuse(70, 5, eq.Total("kg", tolerance=0.05), attributes=loads)
    assert "k ≤ 3" in message
    assert "allow_empty" not in message


def test_exact_proportions_with_coprime_totals_allow_one_cluster_only():
    groups = np.repeat(["a", "b"], [31, 70])
    message = refuse(101, 3, eq.Proportional(0), groups)
    assert "only clusters of at least 101 rows" in message
    assert "k ≤ 1" in message
    X = np.random.default_rng(0).normal(size=(101, 2))
    suggested = eq.Proportional(float(re.search(r"Proportional\((0\.\d+)\)", message)[1]))
    assert eq.audit(
        eq.FairKMeans(3, constraints=suggested).fit_predict(X, sensitive_features=groups), groups, suggested
    )
    single = eq.FairKMeans(3, constraints=eq.Proportional(0), allow_empty=True).fit(X, sensitive_features=groups)
    assert len(set(single.labels_)) == 1


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (eq.Shares(lower={"a": 0.4}), "a is 30% of the data (30 of 100 rows), so it cannot be at least 40%"),
        (eq.Diversity(2), "b is 70% of the data (70 of 100 rows), so it cannot be at most 50%"),
        (eq.Balance(0.9), "a ÷ b is only 30 ÷ 70 = 0.4286. Use Balance(ratio=0.428)"),
        (eq.Chromatic(), "a has 30 rows, but 2 clusters can hold only one each. Use k = 70"),
        (eq.Counts([[10, 35], [10, 35]]), "counts for group a add up to 20, but it has 30 rows"),
        (eq.Linear({"a": 1}, lower=20), "must add up to at least 40, but the data has 30"),
        ([eq.Proportional(0), eq.Size([45, 55], [45, 55])], "can meet Proportional(0) and Size"),
    ],
)
def test_each_kind_of_fault_is_named(constraints, words):
    assert words in refuse(100, 2, constraints, np.repeat(["a", "b"], [30, 70]))


def test_a_row_heavier_than_the_capacity_is_named():
    assert "Row 2 weighs 9, more than a cluster may hold (8)" in refuse(
        4, 2, eq.Size(max=8), sample_weight=[1, 1, 9, 1]
    )


def test_weights_that_fit_only_when_divided_are_refused():
    assert "cannot be packed whole into 2 clusters" in refuse(3, 2, eq.Size(max=8), sample_weight=[5, 5, 6])


def test_running_out_of_time_is_a_different_error():
    # Splitting forty large numbers evenly is far beyond one second of branch and bound.
    weights = np.random.default_rng(0).integers(10**10, 10**11, 40) * 2
    half = eq.Size(int(weights.sum()) // 2, int(weights.sum()) // 2)
    with pytest.raises(eq.TimeLimitError, match="none was ruled out") as caught:
        eq.assign(np.arange(40.0)[:, None], [[0], [9]], half, sample_weight=weights, allow_empty=False, time_limit=0.1)
    assert not isinstance(caught.value, eq.InfeasibleError)


KG = np.random.default_rng(0).integers(5, 60, 120)
COLUMNS = {"kg": KG, "debt": -KG / 10, "age": 20 + KG / 2, "big": np.where(np.arange(120) == 7, 3000, KG)}


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (
            eq.Total("kg", max=900),
            f"4 clusters with kg of at most 900 hold 3,600 in all, but kg adds up to {KG.sum():,}",
        ),
        (eq.Total("kg", min=1500), "4 clusters with kg of at least 1,500 need 6,000 in all"),
        (eq.Total("kg", max=[500, 500, 1000, 1000]), "with kg of at most the given totals hold 3,000 in all"),
        (eq.Total("debt", min=-50), "4 clusters with debt of at least -50 need -200 in all"),
        (eq.Total("big", max=2500), "Row 7 has big of 3,000, more than a cluster may hold (2,500)"),
        (eq.Total("big", tolerance=0.05), "Row 7 has big of 3,000, more than a cluster may hold"),
        (eq.Mean("age", max=30), f"mean of age over all rows is {20 + KG.mean() / 2:.6g}, so it cannot be at most 30"),
        (eq.Mean("age", min=45), "so it cannot be at least 45 in every cluster"),
    ],
)
def test_an_impossible_total_or_mean_gets_its_cause_and_a_setting_that_works(constraint, words):
    message = refuse(120, 4, constraint, attributes=COLUMNS)
    assert words in message
    suggested = eval(
        re.search(r" Use .*?((Total|Mean)\(.*\))\. To come", message)[1], {"Total": eq.Total, "Mean": eq.Mean}
    )
    X = np.random.default_rng(1).normal(size=(120, 2))
    labels = eq.assign(X, X[:4], suggested, attributes=COLUMNS, allow_empty=False).labels
    assert eq.audit(labels, constraints=suggested, attributes=COLUMNS, n_clusters=4, allow_empty=False)


def test_totals_that_fit_only_when_divided_are_refused():
    message = refuse(3, 2, eq.Total("kg", max=8), attributes={"kg": [5, 5, 6]})
    assert message.startswith("These rows cannot be packed whole into 2 clusters under Total(")
    assert "Use k = 3 or Total(" in message


def test_equal_sizes_of_heavy_rows_get_a_tolerance_that_works():
    message = refuse(4, 2, eq.Size(tolerance=0), sample_weight=[10, 10, 10, 14])
    assert "cannot be packed whole" in message and "Size(tolerance=0.05)" in message


def test_groups_that_cannot_all_be_even_get_one_column_that_can():
    # Each two of these rows differ from the other two in one column.
    groups = {"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "c": [0, 1, 1, 0]}
    message = refuse(4, 2, eq.Even(), groups)
    assert "No division of the 4 rows into 2 clusters meets Even()" in message and "Even(columns='a')" in message


@pytest.mark.parametrize(
    ("constraints", "soft"),
    [
        ([eq.Size(max=60), eq.Shares(lower={"a": 0.4})], "Soft(Shares(lower={'a': 0.4}))"),
        ([eq.Size(max=10), eq.Diversity(2)], "Soft(Size(max=10)) and Soft(Diversity(l=2))"),
        ([eq.Soft(eq.Even(), 1), eq.Apart([(0, 1)]), eq.Size(max=10)], "Soft(Size(max=10))"),
    ],
)
def test_a_refusal_ends_with_the_rules_to_make_soft(constraints, soft):
    assert refuse(100, 2, constraints, np.repeat(["a", "b"], [30, 70])).endswith(f" use {soft}.")


def test_advice_keeps_to_parts_and_pins():
    message = refuse(120, 4, eq.Total("big", tolerance=0.05, parts=[1, 1, 1, 2]), attributes=COLUMNS)
    assert "Use Total(" in message and "k ≤" not in message
    pins = {"pin": [3, *[None] * 99]}
    assert "k ≤" not in refuse(100, 4, [eq.Size(min=30), eq.Pin("pin")], attributes=pins)


def test_a_refusal_of_pins_keeps_the_capitals_in_the_names_of_rows():
    names, rules = ["Ada", "Bo", "Cy", "Di"], [eq.Pin("team"), eq.Connected([(0, 1), (2, 3)])]
    with naming_rows(lambda row: f"pupil {names[row]}"), pytest.raises(eq.InfeasibleError) as refused:
        eq.assign([[0], [1], [2], [3]], [[0], [3]], rules, attributes={"team": [0, None, 0, None]})
    assert str(refused.value).startswith("Pupil Ada and pupil Cy are pinned to one cluster")
