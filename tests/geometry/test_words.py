"""Rows of words: a result under the Hamming distance, and a clear error under any other."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

import equiclust as eq

RNG = np.random.default_rng(0)
CODES = RNG.integers(3, size=(30, 4))
WORDS = np.array(["yes", "no", "maybe"])[CODES]
MIXED = {
    "size": (CODES[:, 0] / 2).tolist(),
    "answer": WORDS[:, 1].tolist(),
    "day": [dt.date(2020, 1, 1 + code) for code in CODES[:, 2].tolist()],
    "postcode": np.array(["01", "1", "1.0"])[CODES[:, 3]].tolist(),
}
TABLES = {
    "array": WORDS,
    "lists": WORDS.tolist(),
    "categories": pd.DataFrame(WORDS, dtype="category"),
    "pandas": pd.DataFrame(MIXED),
    "polars": pl.DataFrame(MIXED),
}


@pytest.mark.parametrize("name", TABLES)
def test_hamming_counts_the_columns_that_differ(name, tmp_path):
    X = TABLES[name]
    eq.FairKMedoids(3, metric="hamming", constraints=eq.Size(10, 10), n_init=1, random_state=0).fit(X).save(
        tmp_path / "m"
    )
    model = eq.load(tmp_path / "m")
    expected = (CODES[:, None] != CODES[model.medoid_indices_]).mean(axis=2)
    assert model.transform(X).tolist() == expected.tolist()
    assert model.inertia_ == expected[np.arange(30), model.labels_].sum() == model.assign(X).cost
    assert expected[np.arange(30), model.predict(X)].tolist() == expected.min(axis=1).tolist()
    assert model.cluster_centers_[:, 1].tolist() == WORDS[model.medoid_indices_, 1].tolist()


def test_new_words_differ_from_every_centre():
    found = eq.assign([["a", "b"], ["c", "d"]], [["a", "b"], ["x", "d"]], metric="hamming", objective="median")
    assert (found.labels.tolist(), found.cost) == ([0, 1], 0.5)


def test_bands_are_words_too():
    X = pd.DataFrame({"age": pd.cut([5, 9, 40, 50], [0, 18, 99])})
    assert eq.FairKMedoids(2, metric="hamming").fit(X).inertia_ == 0
    with pytest.raises(ValueError, match="must hold numbers, but has Interval"):
        eq.FairKMeans(2).fit(X)


def test_words_can_be_summarised():
    coreset = eq.StreamingCoreset(2, size=10, metric="hamming", objective="median").partial_fit(WORDS).coreset()
    assert coreset.points.tolist() == WORDS[coreset.indices].tolist() and len(coreset) <= 10
    assert set(eq.FairKMedoids(2, metric="hamming").fit(coreset).cluster_centers_.flat) <= {"yes", "no", "maybe"}


@pytest.mark.parametrize(("odd", "message"), [(None, "a missing value"), (pd.NA, "a missing value"), ([1], "a list")])
def test_values_that_cannot_be_compared_are_refused(odd, message):
    X = pd.DataFrame({"answer": pd.Series(["yes", "no", odd], dtype=object)})
    with pytest.raises(ValueError, match=f"X has {message} in row 2, column 'answer'"):
        eq.FairKMedoids(2, metric="hamming").fit(X)


@pytest.mark.parametrize("name", TABLES)
def test_other_metrics_name_the_word_and_the_way_out(name):
    medoids = [eq.FairKMedoids(2, metric=metric) for metric in ("jaccard", "cosine", "haversine")]
    for model in (eq.FairKMeans(2), eq.KMeansConstrained(2), *medoids):
        with pytest.raises(
            ValueError, match=r"X must hold numbers, but has '\w+' in row 0, column (0|'answer')\..*hamm"
        ):
            model.fit(TABLES[name])


def test_dates_beside_numbers_are_named():
    with pytest.raises(ValueError, match=r"has Timestamp.*column 'day'"):
        eq.FairKMeans(2).fit(pd.DataFrame({"x": range(3), "day": pd.date_range("2020", periods=3)}))
