"""What programs written for scikit-learn rely on, beyond the model itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.datasets import load_iris, make_classification
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning

from cdlearn._adapters import deprecations
from cdlearn.linear_model import (
    ElasticNet,
    HuberRegressor,
    Lasso,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
    RidgeCV,
    TweedieRegressor,
    lasso_path,
)
from cdlearn.svm import SVC, SVR

X, y = make_classification(60, 6, random_state=0)
SEARCH = {"alphas": 2, "cv": 2, "scoring": "accuracy"}


@pytest.mark.parametrize(
    ("fit", "phrase"),
    [
        (LogisticRegression(C=2).fit, "'C' was"),
        (LogisticRegression("l1").fit, "'penalty' was"),
        (LogisticRegression(dual=False).fit, "'dual' was"),
        (LogisticRegressionCV(solver="liblinear", **SEARCH).fit, "'liblinear' was"),
        (LogisticRegressionCV(alphas=2, cv=2).fit, "'scoring' will change"),
        (SVC(probability=True).fit, "probability parameter"),
        (lambda X, y: lasso_path(X, y, n_alphas=2), "'n_alphas' was"),
        (lambda X, y: lasso_path(X, y, alphas=None), "'alphas=None' is"),
    ],
)
@pytest.mark.parametrize("version", [(1, 7), (1, 10)])
def test_a_deprecation_is_heard_once_and_only_where_it_applies(fit, phrase, version, monkeypatch):
    monkeypatch.setattr(deprecations, "INSTALLED", version)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(X, y)
    heard = [phrase in str(each.message) for each in caught if each.category is FutureWarning]
    assert heard == [True] * (version == (1, 10))


def test_a_filter_for_scikit_learns_lasso_catches_ours():
    with pytest.warns(ConvergenceWarning, match="^Objective did not converge: Lasso stopped"):
        Lasso(1e-6, max_iter=1, tol=1e-12).fit(X[:5], y[:5] + np.arange(5))


@pytest.mark.parametrize("kind", [ElasticNet, HuberRegressor])
def test_a_warm_start_counts_iterations_only_if_it_moves(kind):
    model = kind(alpha=0.01, tol=1e-2, warm_start=True).fit(X, y)
    assert model.fit(X, y).n_iter_ == 0
    assert model.fit(X, X[:, 0] + y).n_iter_ > 0


@pytest.mark.parametrize("alphas", [[1.0, 10.0, 0.1], [0.1, 1.0, 10.0]])
def test_tied_alphas_go_to_the_first(alphas):
    assert RidgeCV(alphas, cv=2, scoring=lambda *_: 1.0).fit(X, y).alpha_ == alphas[0]


def test_a_gram_matrix_must_be_that_of_x():
    expected = Lasso(0.01).fit(X, y).coef_
    for rows in X, X - X.mean(axis=0), X.astype(np.float32):
        assert_allclose(Lasso(0.01, precompute=rows.T @ rows).fit(X, y).coef_, expected)
    for wrong in np.eye(6), np.eye(5):
        with pytest.raises(ValueError, match=r"Gram matrix.*did not pass validation"):
            Lasso(precompute=wrong).fit(X, y)


def test_ransac_needs_no_min_samples():
    target = X @ np.arange(6.0) + 100 * (np.arange(60) < 5)
    model = linear_model.RANSACRegressor(LinearRegression(), random_state=0).fit(X, target)
    assert_allclose(model.predict(X), X @ np.arange(6.0), atol=1e-6)


def shared_letters(left, right):
    return np.array([[len(set(a) & set(b)) for b in right] for a in left], float)


@pytest.mark.parametrize(("ours", "theirs"), [(SVC, svm.SVC), (SVR, svm.SVR)])
@pytest.mark.parametrize("holder", [list, np.array, lambda words: list(map(list, words))])
def test_a_callable_kernel_reads_strings(ours, theirs, holder):
    words, labels, new = ["ab", "a", "cd", "d", "ef", "f"], [0, 0, 1, 1, 2, 2], ["abe", "fe", "c"]
    reference = theirs(kernel="precomputed", tol=1e-8).fit(shared_letters(words, words), labels)
    model = ours(kernel=shared_letters, tol=1e-8).fit(holder(words), labels)
    expected = reference.predict(shared_letters(new, words))
    assert_allclose(model.predict(holder(new)), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", [LogisticRegression, PoissonRegressor])
def test_a_loop_of_warm_newton_steps_follows_the_single_fit(kind):
    rows, labels = load_iris(return_X_y=True)
    whole = kind(solver="newton-cholesky", max_iter=2).fit(rows, labels)
    looped = kind(solver="newton-cholesky", max_iter=1, warm_start=True)
    assert_allclose(looped.fit(rows, labels).fit(rows, labels).coef_, whole.coef_, rtol=1e-6)
    assert (np.max(looped.n_iter_), np.max(whole.n_iter_)) == (1, 2)


def test_a_logistic_fit_reports_its_limit_of_iterations_if_it_falls_short():
    rows, labels = load_iris(return_X_y=True)
    assert 2 < LogisticRegression(max_iter=20).fit(rows, labels).n_iter_[0] < 20
    with pytest.warns(ConvergenceWarning):
        assert LogisticRegression(l1_ratio=1, max_iter=3).fit(rows, labels).n_iter_[0] == 3


@pytest.mark.parametrize("change", [{"power": 0}, {"power": 2}, {"link": "identity"}])
def test_new_parameters_do_not_change_a_fitted_glm(change):
    target = np.exp(X[:, 0] / 4)
    model = TweedieRegressor(power=1.5).fit(X, target)
    means, score = np.exp(X @ model.coef_ + model.intercept_), model.score(X, target)
    model.set_params(**change)
    assert_allclose(model.predict(X), means)
    assert_allclose(model.to_sklearn().predict(X), means)
    with pytest.warns(DataConversionWarning):
        assert model.score(X, target[:, None]) == score


def test_a_frame_with_no_columns_is_called_empty():
    with pytest.raises(ValueError, match=r"0 feature\(s\)"):
        Lasso().fit(pd.DataFrame(index=range(len(y))), y)
