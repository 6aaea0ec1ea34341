"""Rows keep their own groups, weights and labels, whatever Dask's optimiser makes of each selection of columns."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import equiclust as eq

N = 400
FEATURES = ["a", "b"]
CENTERS = [[-1, 0], [1, 0]]
FAIR = eq.Proportional(0.1)
# Synthetic. Groups, weights and loads all follow from the features, so a row with another's values shows.
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 2)), columns=FEATURES).assign(
    id=range(N), group=lambda f: (f.a > 0).astype(int), weight=lambda f: 1 + 2 * (f.b > 0), kg=lambda f: f.a.round(1)
)
IDS = pd.DataFrame({"id": range(N), "other": 1})

IN_ORDER = {
    "filter": lambda lazy: lazy[lazy.b > -1].dropna(),
    "categories": lambda lazy: lazy.categorize("group"),
    "function": lambda lazy: lazy.map_partitions(lambda chunk: chunk[chunk.b > -1]),
    "persisted shuffle": lambda lazy: lazy.shuffle("id").persist(),
}
SHUFFLED = {
    "drop_duplicates": lambda lazy: lazy.drop_duplicates("id"),
    "merge": lambda lazy: lazy.merge(dd.from_pandas(IDS, npartitions=4), on="id"),
    "sort": lambda lazy: lazy.sort_values("b"),
}


@pytest.fixture(scope="module")
def lazy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frame")
    dd.from_pandas(FRAME, npartitions=4).to_parquet(folder)
    with dask.config.set(scheduler="synchronous"):
        yield dd.read_parquet(folder)


def assert_fair(rows, labels):
    assert eq.audit(np.asarray(labels), rows.a > 0, FAIR, sample_weight=1 + 2 * (rows.b > 0)).ok


@pytest.mark.parametrize("step", IN_ORDER)
def test_labels_attach_to_the_frame_that_they_came_from(lazy, step):
    frame = IN_ORDER[step](lazy)
    found = eq.assign(frame[FEATURES], CENTERS, FAIR, sensitive_features=frame.group, sample_weight=frame.weight)
    assert eq.audit(found, {"group": frame.group}, FAIR, sample_weight=frame.weight).ok
    frame["cluster"] = found.labels
    rows = frame.compute()
    assert_fair(rows, rows.cluster)


def test_steps_that_give_one_order_however_they_run_are_accepted(lazy):
    for frame in (lazy.merge(IDS, on="id", how="left"), dd.from_pandas(FRAME, npartitions=4).drop_duplicates("id")):
        found = eq.assign(frame[FEATURES], CENTERS, FAIR, sensitive_features=frame.group, sample_weight=frame.weight)
        assert_fair(frame.compute(), found.labels)


def test_labels_of_an_array_attach_to_its_frame(lazy):
    frame = lazy.assign(b=lazy.b * 2)
    found = eq.assign(frame[FEATURES].values, CENTERS, FAIR, sensitive_features=frame.group, sample_weight=frame.weight)
    rows = frame.assign(cluster=found.labels).compute()
    assert_fair(rows, rows.cluster)


def test_fitted_and_predicted_labels_attach_after_a_filter(lazy):
    frame = lazy[lazy.b > -1]
    model = eq.FairKMeans(2, constraints=FAIR, n_init=1, random_state=0)
    model.fit(frame[FEATURES], sensitive_features=frame.group, sample_weight=frame.weight)
    frame = frame.assign(cluster=model.labels_, nearest=model.predict(frame[FEATURES]))
    rows = frame.compute()
    assert eq.audit(frame.cluster, frame.group, FAIR, sample_weight=frame.weight).ok
    assert_fair(rows, rows.cluster)
    assert rows.nearest.tolist() == model.predict(rows[FEATURES]).tolist()


FORMS = {
    "frames": lambda f: (f[FEATURES], {"sensitive_features": f.group}),
    "arrays": lambda f: (f[FEATURES].values, {"sensitive_features": f.group.values}),
    "array and frame": lambda f: (f[FEATURES].values, {"sensitive_features": {"group": f.group}}),
    "X in memory": lambda f: (FRAME[FEATURES], {"sample_weight": f.weight}),
    "groups in memory": lambda f: (f, {"sensitive_features": FRAME.group}),
    "attributes": lambda f: (FRAME[FEATURES], {"attributes": f[["kg"]]}),
}


@pytest.mark.parametrize("step", SHUFFLED)
@pytest.mark.parametrize("form", FORMS)
def test_labels_are_refused_where_the_order_is_not_known(lazy, step, form):
    X, beside = FORMS[form](SHUFFLED[step](lazy))
    with pytest.raises(ValueError, match=r"persist\(\)"):
        eq.FairKMeans(2).fit(X, **beside)


def test_every_entry_point_checks_the_order(lazy):
    frame, X = SHUFFLED["merge"](lazy), FRAME[FEATURES]
    model, coreset = eq.FairKMeans(2, n_init=1).fit(X), eq.build_coreset(X, 2)
    for call in (
        lambda **given: eq.assign(X, CENTERS, **given),
        lambda **given: eq.audit(FRAME.group, **given),
        lambda **given: eq.build_coreset(X, 2, **given),
        lambda **given: eq.lower_bound(model, X, **given),
        lambda **given: eq.wcost(X, [[200], [200]], CENTERS, **given),
        lambda **given: eq.FairKMedoids(2).fit(X, **given),
        lambda **given: eq.FairKMeans(2).partial_fit(X, **given),
        lambda **given: coreset.lift(X, CENTERS, [[200], [200]], **given),
        lambda **given: coreset.estimate_error(X, **given),
        lambda **given: model.assign(X, **given),
        lambda **given: model.score(X, **given),
        lambda **_: model.predict(frame[FEATURES]),
    ):
        with pytest.raises(ValueError, match=r"persist\(\)"):
            call(sample_weight=frame.weight)


@pytest.mark.parametrize("step", SHUFFLED)
def test_calls_that_give_no_labels_take_any_order(lazy, step):
    rules = [FAIR, eq.Total("kg", max=0), eq.Mean("kg", within=0.1)]
    found, expected = (
        eq.audit(f.a > 0.5, {"group": f.group}, rules, sample_weight=f.weight, attributes=f)
        for f in (SHUFFLED[step](lazy), FRAME)
    )
    assert found.checks == expected.checks
    frame = SHUFFLED[step](lazy)
    coreset = eq.build_coreset(frame[FEATURES], 2, sensitive_features=frame.group, sample_weight=frame.weight)
    assert (coreset.groups.classes == (coreset.points[:, 0] > 0)).all()
    assert (coreset.weights == 1 + 2 * (coreset.points[:, 1] > 0)).all()


def test_a_function_that_shuffles_afresh_each_time_is_refused(lazy):
    frame = lazy.map_partitions(lambda chunk: chunk.sample(frac=1))
    with pytest.raises(ValueError, match=r"persist\(\)"):
        eq.audit(frame.a > 0, frame.group)
    with pytest.raises(ValueError, match=r"persist\(\)"):
        eq.assign(frame[FEATURES], CENTERS, sensitive_features=frame.group)


def test_columns_of_one_array_share_its_order(lazy):
    array = SHUFFLED["drop_duplicates"](lazy)[[*FEATURES, "group", "weight"]].to_dask_array()
    found = eq.assign(array[:, :2], CENTERS, FAIR, sensitive_features=array[:, 2], sample_weight=array[:, 3])
    assert_fair(pd.DataFrame(array[:, :2].compute(), columns=FEATURES), found.labels)


def test_unused_columns_of_a_file_stay_unread(lazy):
    from equiclust.data.dask_plans import as_written

    plan = as_written(lazy[lazy.b > -1][["a"]])
    assert plan.npartitions == lazy.npartitions and "columns=['a', 'b']" in plan.expr.tree_repr()
