"""In cross-validation, dicts of columns follow the folds, and positions of rows are refused."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import equiclust as eq

RNG = np.random.default_rng(0)
X, KG, SEX = RNG.normal(size=(60, 2)), RNG.integers(1, 50, 60), RNG.choice(["F", "M"], 60)
FOLDS = KFold(2, shuffle=True, random_state=0)
COLUMNS = {"attributes": {"kg": KG.tolist()}, "sensitive_features": {"sex": SEX}}


def model():
    return eq.FairKMeans(2, constraints=[eq.Mean("kg", within=3), eq.Proportional(0.3)], effort=0.1, random_state=0)


def labels_on(rows):
    return model().fit(X[rows], attributes={"kg": KG[rows]}, sensitive_features={"sex": SEX[rows]}).labels_.tolist()


@pytest.mark.parametrize("folds", [list(FOLDS.split(X)), [(RNG.permutation(60), [0])], [(KG > 9, KG <= 9)]])
def test_dicts_of_columns_are_cut_down_to_each_fold(folds):
    found = cross_validate(model(), X, cv=folds, params=COLUMNS, return_estimator=True, error_score="raise")
    assert [each.labels_.tolist() for each in found["estimator"]] == [labels_on(train) for train, _ in folds]


def test_the_folds_of_nested_searches_are_combined():
    outer, inner, seen = np.arange(10, 60), np.arange(0, 50, 2), []

    def note(fitted, *_):
        seen.append(fitted.labels_.tolist())
        return 0.0

    search = GridSearchCV(model(), {"n_clusters": [2]}, cv=[(inner, [1])], scoring=note, error_score="raise")
    cross_validate(search, X, cv=[(outer, [0])], params=COLUMNS, error_score="raise")
    assert seen == [labels_on(outer[inner]), labels_on(outer)]


BY_POSITION = [
    eq.FairKMeans(2, constraints=eq.Apart([(0, 1)])),
    eq.FairKMeans(2, constraints=[eq.Size(min=2), eq.Together(pairs=[(0, 1)])]),
    make_pipeline(StandardScaler(), eq.FairKMedian(2, constraints=eq.Connected([(0, 1)]))),
    eq.FairKMedoids(2, fixed_centers=[3]),
    eq.FairKMedoids(2, init=[3, 4]),
]


@pytest.mark.parametrize("estimator", BY_POSITION)
def test_positions_are_refused_in_a_fold(estimator):
    with pytest.raises(ValueError, match=r"names rows by position.* 30 of the 60 rows"):
        cross_val_predict(estimator, X, cv=FOLDS)


def test_positions_are_accepted_when_every_candidate_is_fitted_on_all_rows():
    everything = [(range(len(X)), range(len(X)))]
    search = GridSearchCV(eq.FairKMedoids(fixed_centers=[3]), {"n_clusters": [2]}, cv=everything, error_score="raise")
    assert 3 in search.fit(X).best_estimator_.medoid_indices_


class FixesItsFirstRow(BaseEstimator):
    def fit(self, X):
        self.model_ = eq.FairKMedoids(2, fixed_centers=[0]).fit(X)
        return self

    def score(self, X):
        return float(0 in self.model_.medoid_indices_)


def test_positions_that_were_chosen_inside_the_fold_are_accepted():
    assert cross_validate(FixesItsFirstRow(), X, cv=FOLDS, error_score="raise")["test_score"].tolist() == [1, 1]
