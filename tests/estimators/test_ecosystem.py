"""Every estimator among scikit-learn's tools, data frames and ways of saving."""

import io

import joblib
import numpy as np
import polars as pl
import pytest
import skops.io
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV

import cdlearn
from tests.support.data import base_problem

SEARCHES = [
    cdlearn.ParallelCDLassoCV(alphas=5),
    cdlearn.ParallelCDElasticNetCV(alphas=5),
    cdlearn.PathCV(cdlearn.DualCDRidge(), values=5),
]


def assert_works_on_polars(model, X, y):
    frame = pl.DataFrame(X, schema=list("abcdef"))
    expected = model.fit(X, y).predict(X)
    np.testing.assert_allclose(
        model.fit(frame, (pl.Series if y.ndim == 1 else pl.DataFrame)(y)).predict(frame),
        expected,
        atol=1e-5,
    )
    assert list(model.feature_names_in_) == list("abcdef")
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.select(list("fedcba")))


def assert_survives_saving(model, X):
    joblib.dump(model, file := io.BytesIO())
    saved = skops.io.dumps(model)
    names = skops.io.get_untrusted_types(data=saved)
    assert all(name.startswith("cdlearn.") and "._" not in name for name in names)
    for loaded in (joblib.load(io.BytesIO(file.getvalue())), skops.io.loads(saved, trusted=names)):
        np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
        assert vars(loaded).keys() == vars(model).keys()


def test_polars_frames_and_saving(entry):
    X, y = entry.problem()
    assert_works_on_polars(entry.make(), X, y)
    assert_survives_saving(entry.make().fit(X, y), X)


@pytest.mark.parametrize("search", SEARCHES, ids=str)
def test_searches_take_polars_frames_and_are_saved(search):
    X, y = base_problem()
    assert_works_on_polars(search, X, y)
    assert_survives_saving(search.fit(X, y), X)


@pytest.mark.not_survival
def test_grid_search_on_two_workers_with_memory_mapped_input(entry):
    X, y = entry.problem(60)
    search = GridSearchCV(entry.make(), {"fit_intercept": [True, False]}, cv=2, error_score="raise")
    expected = search.fit(X, y).cv_results_["mean_test_score"]
    with joblib.parallel_backend("loky"), joblib.parallel_config(max_nbytes=0):
        scores = search.set_params(n_jobs=2).fit(X, y).cv_results_["mean_test_score"]
    np.testing.assert_allclose(scores, expected)


@pytest.mark.parametrize(
    "model",
    [
        cdlearn.ParallelCDLasso(0.1),
        cdlearn.ParallelCDElasticNet(0.2),
        cdlearn.ParallelCDGroupLasso(0.1, groups=[0, 0, 0, 1, 1, 1]),
        cdlearn.NonconvexCDRegressor(0.1),
        cdlearn.ParallelCDLogisticRegression(0.04),
    ],
    ids=str,
)
def test_select_from_model_finds_the_true_features(model):
    X, y = base_problem(1000)
    y = y > 3 if hasattr(model, "predict_proba") else y
    assert list(SelectFromModel(model, threshold=1e-5).fit(X, y).get_support(True)) == [0, 1, 2]


def test_the_svm_can_be_calibrated():
    X, y = base_problem(300)
    chances = CalibratedClassifierCV(cdlearn.DualCDSVM()).fit(X, y > 3).predict_proba(X)[:, 1]
    assert np.mean((chances - (y > 3)) ** 2) < 0.05
