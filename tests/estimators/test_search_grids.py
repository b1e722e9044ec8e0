"""An automatic grid reaches every feature, and ends where the held-out loss has turned up."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold

import cdlearn
from cdlearn import (
    DualCDRidge,
    DualCDRidgeCV,
    ParallelCDElasticNetCV,
    ParallelCDLasso,
    ParallelCDLassoCV,
    PathCV,
    linear_model,
)
from cdlearn.plotting import CoefficientPathDisplay
from tests.support.data import base_problem, real_data

SEARCHES = [PathCV(ParallelCDLasso()), ParallelCDLassoCV(), ParallelCDElasticNetCV()]


def difference(n=500, p=10, noise=0.3):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    return X, X[:, 0] - X[:, 1] + noise * rng.standard_normal(n)


def with_long_column(n=500):
    X, y = difference(n)
    X[:, 5] = 10_000 + 4000 * X[:, 5] + 1000 * y
    return X, y


def values_of(search):
    if isinstance(search, PathCV):
        return search.path_[0]
    return search.alphas_


@pytest.mark.parametrize("search", SEARCHES, ids=repr)
def test_a_long_column_hides_nothing_in_any_storage(search):
    X, y = with_long_column()
    dense, compressed = (clone(search).fit(form, y) for form in (X, sparse.csr_matrix(X)))
    np.testing.assert_allclose(compressed.coef_[:2], [1, -1], atol=0.06)
    np.testing.assert_allclose(values_of(compressed), values_of(dense), rtol=1e-9)


@pytest.mark.parametrize("weights", [[1] * 9 + [1e-4], [1e6] + [1] * 8 + [np.inf]], ids=str)
def test_a_penalty_weight_hides_nothing(weights):
    X, y = difference()
    for search in (
        PathCV(ParallelCDLasso(penalty_weights=weights)),
        PathCV(cdlearn.ParallelCDElasticNet(l1_ratio=0, penalty_weights=weights)),
        PathCV(cdlearn.ParallelCDGroupLasso(penalty_weights=weights)),
        ParallelCDLassoCV(penalty_weights=weights),
    ):
        np.testing.assert_allclose(search.fit(X, y).coef_[:2], [1, -1], atol=0.06)
    coefs = cdlearn.lasso_path(X, y, penalty_weights=weights)[1]
    np.testing.assert_allclose(coefs[:2, -1], [1, -1], atol=0.06)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize(
    "model",
    [
        ParallelCDLasso(),
        cdlearn.ParallelCDElasticNet(),
        cdlearn.NonconvexCDRegressor(),
        cdlearn.ParallelCDGroupLasso(groups=[0, 0, 1, 1]),
        cdlearn.ParallelCDLogisticRegression(),
        cdlearn.ParallelCDLogisticRegression(l1_ratio=0),
        DualCDRidge(),
        cdlearn.DualCDSVM(),
        cdlearn.DualCDSVR(),
        cdlearn.TVRegression(),
        cdlearn.CompositeCDRegressor(loss="quantile"),
        cdlearn.CompositeCDRegressor(penalty="l2"),
        cdlearn.CompositeCDRegressor(penalty="l1_ball"),
    ],
    ids=repr,
)
def test_the_units_of_one_column_hide_no_feature(model, unit):
    X, y = difference(100, 4)
    X[:, 0] *= unit
    y = y > 0 if is_classifier(model) else y
    # Either feature alone would classify 75% of the rows, or explain half of the variance.
    assert PathCV(model, values=8, cv=2).fit(X, y).score(X, y) > 0.85


def test_long_columns_of_noise_do_not_end_the_search_as_they_raise_the_loss():
    X, y = difference(80, 30)
    X[:, 2:] *= 1e5
    search = PathCV(ParallelCDLasso()).fit(X, y)
    losses = -search.cv_results_["mean_test_score"]
    assert losses[: search.best_index_].max() > 1.2 * losses[0]
    np.testing.assert_allclose(search.coef_[:2], [1, -1], atol=0.15)


def test_a_path_without_folds_reaches_every_feature_unless_eps_ends_it():
    X, y = with_long_column()
    for path in cdlearn.lasso_path, cdlearn.enet_path:
        np.testing.assert_allclose(path(X, y, fit_intercept=True)[1][:2, -1], [1, -1], atol=0.06)
        alphas = path(X, y, eps=1e-3)[0]
        assert alphas[-1] == pytest.approx(1e-3 * alphas[0])
    display = CoefficientPathDisplay.from_estimator(ParallelCDLasso(), sparse.csr_matrix(X), y)
    np.testing.assert_allclose(display.coefs[:2, -1], [1, -1], atol=0.06)
    display.figure_.clear()


@pytest.mark.parametrize("search", SEARCHES, ids=repr)
def test_a_search_goes_on_while_the_loss_falls(search):
    X, y = difference(100, noise=1e-5)
    np.testing.assert_allclose(clone(search).fit(X, y).coef_[:2], [1, -1], atol=2e-5)


@pytest.mark.parametrize("n_folds", [5, 12])
def test_a_search_stops_early_with_the_choice_of_the_whole_grid(n_folds):
    X, y = difference(120, 400, noise=2)
    search = PathCV(ParallelCDLasso(tol=1e-8), cv=n_folds).fit(X, y)
    values, scores = search.path_[0], search.cv_results_["mean_test_score"]
    whole = clone(search).set_params(values=np.geomspace(values[0], values[0] / 100, 30)).fit(X, y)
    assert search.best_index_ == whole.best_index_ < len(values) < 20
    np.testing.assert_allclose(scores, whole.cv_results_["mean_test_score"][: len(values)], 1e-4)
    np.testing.assert_allclose(search.path_[1], whole.path_[1][:, : len(values)], atol=1e-4)


def test_a_search_waits_for_a_score_that_still_improves():
    X, y = difference(120, 400, noise=2)
    search = PathCV(ParallelCDLasso(), scoring=lambda model, X, y: -abs(np.log(model.alpha / 0.03)))
    assert search.fit(X, y).best_params_["alpha"] == pytest.approx(0.03, rel=0.1)


def test_where_a_search_stops_depends_on_neither_threads_nor_strides(monkeypatch):
    X, y = difference(120, 400, noise=2)
    expected = PathCV(ParallelCDLasso(), n_jobs=1).fit(X, y).cv_results_["mean_test_score"]
    monkeypatch.setattr("cdlearn._input.threads.SMALL_PROBLEM", 0)
    monkeypatch.setattr("cdlearn._selection.cross_validation.SMALL_PROBLEM", 0)
    for n_jobs in 2, 4:
        search = PathCV(ParallelCDLasso(n_jobs=1), n_jobs=n_jobs).fit(X, y)
        np.testing.assert_allclose(search.cv_results_["mean_test_score"], expected, rtol=1e-9)


def test_several_ratios_are_scored_on_grids_of_one_length():
    X, y = difference(60, 100, noise=1)
    search = ParallelCDElasticNetCV(l1_ratio=[0.05, 1], alphas=20, tol=1e-10).fit(X, y)
    for ratio, alphas, errors in zip([0.05, 1], search.alphas_, search.mse_path_, strict=True):
        alone = ParallelCDElasticNetCV(l1_ratio=ratio, alphas=alphas, tol=1e-10).fit(X, y)
        np.testing.assert_allclose(errors, alone.mse_path_, rtol=1e-4)


def searches_of(alphas):
    return [
        PathCV(ParallelCDLasso(), values=alphas),
        ParallelCDLassoCV(alphas=alphas),
        DualCDRidgeCV(100 * np.array(alphas)),
        DualCDRidgeCV(100 * np.array(alphas), cv=3),
    ]


@pytest.mark.parametrize(
    "search",
    [
        *searches_of([0.3, 1, 0.5]),
        ParallelCDLassoCV(eps=0.3),
        PathCV(cdlearn.DualCDSVR(), values=[1e-3, 1e-4]),
    ],
    ids=repr,
)
def test_given_values_that_end_too_soon_warn(search):
    with pytest.warns(UserWarning, match="still improving"):
        search.fit(*difference())


@pytest.mark.parametrize(
    "search",
    [
        *searches_of([1, 1e-8, 1e-9]),
        *searches_of([1, 0.3, 0])[:2],
        *searches_of([1]),
        linear_model.LassoCV(alphas=[0.3, 1]),
        linear_model.RidgeCV([30, 100]),
        linear_model.RidgeCV([30, 100], cv=KFold(3)),
    ],
    ids=repr,
)
def test_there_is_no_warning_if_nothing_lies_beyond_nor_in_a_drop_in(search):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        search.fit(*difference())


def test_ridges_grid_suits_spectra():
    data = real_data("gasoline_nir")
    assert DualCDRidgeCV().fit(data["X"], data["y"]).best_score_ == pytest.approx(-0.049, abs=1e-3)


@pytest.mark.parametrize("cv", [None, KFold(4)])
@pytest.mark.parametrize("shape", [(40, 6), (20, 50)])
def test_ridges_grid_follows_the_units_of_x_and_the_weights(shape, cv):
    X, y = base_problem(*shape, density=0.6)
    expected = DualCDRidgeCV(cv=cv, tol=1e-12).fit(X, y)
    search = clone(expected).fit(sparse.csr_matrix(1e-6 * X), y, sample_weight=100.0)
    np.testing.assert_allclose(search.alphas_, 1e-10 * expected.alphas_, rtol=1e-6)
    np.testing.assert_allclose(1e-6 * search.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_ridges_grid_is_fine_enough_beside_a_column_in_other_units(unit):
    X, y = difference(60, 30, noise=2)
    X[:, 9] *= unit
    best = DualCDRidgeCV(np.geomspace(1, 1e3, 60)).fit(X, y).best_score_
    assert DualCDRidgeCV().fit(X, y).best_score_ > 1.02 * best


def test_an_alpha_that_rounding_would_falsify_is_left_out():
    X, y = base_problem()
    X[:, 5], alphas = np.arange(len(y)) == 3, np.array([1e-15, 1e-3, 0.1, 10])
    expected = linear_model.RidgeCV(alphas[1:], store_cv_results=True).fit(X, y)
    for search in DualCDRidgeCV(alphas), linear_model.RidgeCV(alphas, store_cv_results=True):
        with pytest.warns(UserWarning, match="1 of the alphas, up to 1e-15"):
            search.fit(X, y)
        assert search.alpha_ == expected.alpha_
        assert search.best_score_ == pytest.approx(expected.best_score_)
    assert np.isnan(search.cv_results_[:, 0]).all()
    np.testing.assert_allclose(search.cv_results_[:, 1:], expected.cv_results_)
