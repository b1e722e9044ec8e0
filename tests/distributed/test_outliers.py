"""Huge rows on Dask: the right model, or the warning that one machine gives."""

from functools import partial

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning

import cdlearn
from tests.support import partitions
from tests.support.partitions import assert_right_or_warned

pytestmark = pytest.mark.usefixtures("local_scheduler")
MODELS = {
    "lasso": cdlearn.ParallelCDLasso(0.01),
    "huber": cdlearn.ParallelCDGLM(family="huber", delta=1.0),
    "poisson": cdlearn.ParallelCDGLM(family="poisson"),
    "logistic": cdlearn.ParallelCDLogisticRegression(0.01),
    "ridge": cdlearn.DualCDRidge(),
    "kaczmarz": cdlearn.KaczmarzRegressor(),
    "svm": cdlearn.DualCDSVM(),
}


def linear():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 5))
    return X, X @ [3, -2, 1, 0, 0] + rng.normal(0, 0.5, 200)


lazy = partial(partitions.lazy, rows=100)


@pytest.mark.parametrize("delta", [1.0, None])
@pytest.mark.parametrize(("alpha", "size"), [(0.01, 1e13), (0.01, -1e20), (0, 1e20)])
def test_hubers_model_ignores_the_size_of_an_outlier(alpha, size, delta):
    (X, y), model = linear(), cdlearn.ParallelCDGLM(alpha, family="huber", delta=delta, tol=1e-8)
    y[0] = 100 * np.sign(size)
    expected, y[0] = clone(model).fit(X, y), size
    model.fit(*lazy(X, y))
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=2e-3)
    assert model.delta_ == pytest.approx(expected.delta_, rel=1e-3)
    assert model.objective_ == pytest.approx(model.delta_ * abs(size) / 200)


def test_an_outlier_that_a_feature_explains_is_still_fitted():
    (X, y), model = linear(), cdlearn.ParallelCDGLM(1e-4, family="huber", delta=1.0)
    X, y[0] = np.c_[X, np.arange(200) == 0], 1e6
    assert model.fit(*lazy(X, y)).coef_[-1] == pytest.approx(1e6, rel=1e-2)


def test_a_cap_that_cuts_the_search_for_the_threshold_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        cdlearn.ParallelCDGLM(family="huber", max_iter=15).fit(*lazy(*linear()))


@pytest.mark.parametrize(("y_size", "weight"), [(1e9, 1), (1e20, 1), (1, 1e14), (1, 1e30)])
@pytest.mark.parametrize("name", MODELS)
def test_a_row_that_nothing_explains_changes_no_model_without_a_warning(name, y_size, weight):
    (X, y), model = linear(), clone(MODELS[name]).set_params(fit_intercept=False)
    X[0], weights = 0, np.r_[weight, np.ones(199)]
    y = y > 0 if is_classifier(model) else np.exp(y / 4).round() if name == "poisson" else y
    expected, y[0] = model.fit(X, y).coef_, y_size
    if type(model).__name__.startswith("Parallel"):
        # The objective is a weighted mean, so this alpha keeps its minimiser.
        model.alpha *= len(y) / weights.sum()
    assert_right_or_warned(model, lazy(X, y, weights), expected)


@pytest.mark.parametrize("name", ["lasso", "logistic", "ridge"])
def test_a_row_of_fill_values_is_named(name):
    (X, y), model = linear(), clone(MODELS[name])
    X[107] = 1e20
    with pytest.warns(ConvergenceWarning, match="Row 7 of a partition"):
        assert not model.fit(*lazy(X, y > 0)).converged_
