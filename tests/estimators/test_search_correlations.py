"""A search does not stop before the difference of two correlated columns has entered."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold

import cdlearn
from cdlearn import PathCV

SEARCHES = [
    PathCV(cdlearn.ParallelCDLasso()),
    PathCV(cdlearn.DualCDRidge(), values=10),
    PathCV(cdlearn.ParallelCDLogisticRegression(), values=10),
    cdlearn.ParallelCDLassoCV(),
    cdlearn.ParallelCDElasticNetCV(alphas=20),
]


def hidden_difference(distance, seed, effect=2):
    rng = np.random.default_rng(seed)
    a, b = rng.standard_normal((2, 100))
    X = np.c_[a, a + distance * b, rng.standard_normal((100, 20))]
    return X, X[:, 2] + effect * b + 0.5 * rng.standard_normal(100)


@pytest.mark.parametrize("search", SEARCHES, ids=str)
@pytest.mark.parametrize(("distance", "storage"), [(0.1, np.asarray), (1e-3, sparse.csr_matrix)])
def test_the_later_minimum_is_found(search, distance, storage):
    X, y = hidden_difference(distance, 2)
    target = y > 0 if is_classifier(search) else y
    least = 0.9 if is_classifier(search) else LinearRegression().fit(X, y).score(X, y) - 0.03
    assert clone(search).fit(storage(X), target).score(X, target) > least


def test_a_difference_that_predicts_nothing_does_not_delay_the_end():
    X, y = hidden_difference(1e-3, 2, effect=0)
    assert len(PathCV(cdlearn.ParallelCDLasso()).fit(X, y).path_[0]) < 30


def test_the_whole_range_is_covered_if_the_columns_are_too_many_to_test(monkeypatch):
    monkeypatch.setattr("cdlearn._selection.scales.MOST_COLUMNS", 10)
    X, y = hidden_difference(0.1, 2)
    assert PathCV(cdlearn.ParallelCDLasso()).fit(X, y).score(X, y) > 0.9


def test_a_model_with_an_estimated_threshold_is_scored_by_its_own_method():
    X, y = hidden_difference(1, 0)
    model, alphas, cv = cdlearn.ParallelCDGLM(family="huber", tol=1e-8), [0.1, 0.0], KFold(2)
    found = PathCV(model, values=alphas, cv=cv, scoring="score").fit(X, y)
    expected = GridSearchCV(model, {"alpha": alphas}, cv=cv).fit(X, y)
    assert found.best_score_ == pytest.approx(expected.best_score_, abs=1e-3)
