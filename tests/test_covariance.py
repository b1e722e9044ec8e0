"""The graphical lasso, against its optimality conditions and scikit-learn."""

import contextlib
import inspect
import os
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from sklearn import covariance as theirs
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, LeaveOneOut, cross_val_score
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_limits

from cdlearn.covariance import GraphicalLasso, GraphicalLassoCV


def chain(n, p, seed=0):
    X = np.random.default_rng(seed).normal(size=(n, p))
    return X + 0.6 * np.roll(X, 1, axis=1)


def objective(S, alpha, precision):
    penalty = alpha * (np.abs(precision).sum() - np.trace(precision))
    return -np.linalg.slogdet(precision)[1] + np.sum(S * precision) + penalty


def assert_proved(model, X, alpha):
    """Weak duality, from the two matrices alone."""
    S, W = np.cov(X.T, bias=True), model.covariance_
    for matrix in W, model.precision_:
        assert_array_equal(matrix, matrix.T)
        np.linalg.cholesky(matrix)
    assert_allclose(W.diagonal(), S.diagonal(), rtol=1e-9)
    assert np.all(np.abs(W - S) <= alpha + 1e-9 * np.sqrt(np.outer(*[S.diagonal()] * 2)))
    gap = objective(S, alpha, model.precision_) - np.linalg.slogdet(W)[1] - len(S)
    assert gap == pytest.approx(model.dual_gap_, abs=1e-6, rel=1e-6)
    return gap


@parametrize_with_checks([GraphicalLasso(), GraphicalLassoCV(n_refinements=2, cv=3)])
@pytest.mark.filterwarnings("ignore:Only one sample")
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("cls", [GraphicalLasso, GraphicalLassoCV])
def test_the_parameters_are_scikit_learns(cls):
    def described(one):
        return {p.name: (p.default, p.kind) for p in inspect.signature(one).parameters.values()}

    assert described(cls) == described(getattr(theirs, cls.__name__))


@pytest.mark.parametrize("alpha", [0, 0.02, 0.3, 5])
@pytest.mark.parametrize("assume_centered", [False, True])
def test_it_agrees_with_scikit_learn(alpha, assume_centered):
    X, settings = chain(200, 12) + 0.2, {"tol": 1e-9, "assume_centered": assume_centered}
    model = GraphicalLasso(alpha, **settings).fit(X)
    other = theirs.GraphicalLasso(alpha, enet_tol=1e-12, **settings).fit(X)
    for name in "covariance_", "precision_", "location_":
        assert_allclose(getattr(model, name), getattr(other, name), atol=1e-4)
    assert_array_equal(model.precision_ == 0, other.precision_ == 0)
    assert model.score(X) == pytest.approx(other.score(X), rel=1e-5)
    assert alpha == 0 or model.costs_[-1][0] == pytest.approx(other.costs_[-1][0])


@pytest.mark.parametrize("seed", range(30))
def test_it_converges_on_singular_and_uneven_data(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(3, 40), rng.integers(3, 50)
    X = chain(n, p, seed) + rng.choice([0, 3]) * rng.normal(size=(n, 1))
    X[:, 1] = X[:, 0] if seed % 3 == 0 else X[:, 1]
    X, alpha = X * 10 ** rng.uniform(-1, 1, p) + 1e4 * (seed % 2), 10 ** rng.uniform(-3, 0)
    assert assert_proved(GraphicalLasso(alpha).fit(X), X, alpha) <= 1.01e-4


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_gap_bounds_the_error_against_clarabel(seed):
    rng = np.random.default_rng([int(os.environ.get("CDLEARN_SEED", 0)), seed])
    n, p, alpha = rng.integers(3, 14), rng.integers(3, 9), 10 ** rng.uniform(-1.7, 0)
    X = rng.normal(size=(n, p)) @ (np.eye(p) + rng.normal(size=(p, p)) / 2)
    X[:, 1] = X[:, 0] if seed % 3 == 0 else X[:, 1]
    S, P = np.cov(X.T, bias=True), cp.Variable((p, p), symmetric=True)
    penalty = alpha * cp.sum(cp.abs(cp.multiply(1 - np.eye(p), P)))
    cp.Problem(cp.Minimize(cp.trace(S @ P) - cp.log_det(P) + penalty)).solve("CLARABEL")
    least = objective(S, alpha, P.value)
    for max_iter in 1, 2, 3, 100:
        model = GraphicalLasso(alpha, max_iter=max_iter).fit(X)
        error = objective(S, alpha, model.precision_) - least
        assert error <= model.dual_gap_ + 1e-10
    assert abs(error) <= 1e-4


@pytest.mark.parametrize("units", [1e4, 1e7, 1e11])
def test_a_few_columns_of_wide_data_may_have_huge_units(units):
    X = chain(10, 25)
    X[:, :3] *= [units, 3 * units, units / 50]
    assert assert_proved(GraphicalLasso(0.1).fit(X), X, 0.1) <= 1.01e-4


@pytest.mark.parametrize("units", 10 ** np.arange(3, 8, 0.5))
def test_an_alpha_near_rounding_gives_the_model_or_an_error(units):
    X = units * chain(6, 14)
    if units < 1e4:
        assert assert_proved(GraphicalLasso(0.5).fit(X), X, 0.5) <= 1.01e-4
    elif units > 1e5:
        with pytest.raises(ValueError, match="raise alpha or standardise"):
            GraphicalLasso(0.5).fit(X)
    else:
        with contextlib.suppress(np.linalg.LinAlgError):
            assert GraphicalLasso(0.5).fit(X).dual_gap_ <= 1e-4


def test_strongly_correlated_columns_converge_to_a_tight_tolerance():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(200, 30)).cumsum(axis=1), 3, axis=1)
    X = scale(X + (rng.random(X.shape) < 0.02))
    assert assert_proved(GraphicalLasso(0.02, tol=1e-9).fit(X), X, 0.02) <= 1.1e-9


@pytest.mark.parametrize("max_iter", [0, 1, 2])
def test_a_fit_cut_short_is_positive_definite_and_has_a_true_gap(max_iter):
    X = chain(8, 40)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = GraphicalLasso(0.01, max_iter=max_iter).fit(X)
    assert assert_proved(model, X, 0.01) > 1e-4


def test_components_are_solved_apart_and_alike_on_any_threads():
    blocks = [np.cov(chain(50, p, p).T) for p in (150, 90, 120, 2)]
    S, model = block_diag(*blocks, 3), GraphicalLasso(0.3, covariance="precomputed", tol=1e-8)
    apart = block_diag(*(model.fit(block).precision_ for block in blocks), 1 / 3)
    with threadpool_limits(1, "openmp"):
        serial = model.fit(S).precision_
    assert_array_equal(model.fit(S).precision_, serial)
    assert_allclose(serial, apart, atol=1e-4)


def test_units_layout_and_containers_do_not_matter():
    X = chain(30, 10)
    expected, given = GraphicalLasso(0.1).fit(X).precision_, X.copy()
    for same in np.asfortranarray(X), pd.DataFrame(X).add_prefix("x"), X.tolist():
        assert_allclose(GraphicalLasso(0.1).fit(same).precision_, expected, atol=1e-9)
    assert_allclose(GraphicalLasso(0.1e-40).fit(1e-20 * X).precision_ / 1e40, expected, atol=1e-9)
    assert_array_equal(X, given)
    assert_allclose(GraphicalLasso(0.1).fit(X + 1e9).precision_, expected, atol=1e-5)
    assert_allclose(GraphicalLasso(0.1).fit(X.astype("f4")).precision_, expected, atol=1e-5)


def test_a_covariance_summed_by_blocks_of_rows_is_the_same(monkeypatch):
    monkeypatch.setattr("cdlearn._input.covariances.BLOCK_WORK", 1)
    X = chain(300, 5)
    assert assert_proved(GraphicalLasso(0.1).fit(X), X, 0.1) <= 1e-4


@pytest.mark.parametrize(
    ("settings", "X", "message"),
    [
        ({}, pd.DataFrame({"a": [1, 2, 4], "b": [0.1] * 3}), "'b' has a variance of 0. .* drop"),
        ({}, 1e200 * chain(5, 3), "Rescale"),
        ({}, [[1, np.nan], [2, 3]], "NaN"),
        ({"alpha": 0}, chain(4, 6), "raise alpha"),
        ({"alpha": -1}, chain(9, 3), "alpha"),
        ({"mode": "qr"}, chain(9, 3), "mode"),
        ({"covariance": "precomputed"}, chain(9, 3), "square"),
        ({"covariance": "precomputed"}, [[1, 0.5], [0.2, 1]], "symmetric"),
        ({"covariance": "precomputed"}, [[1, 2], [2, 1]], "semi-definite"),
    ],
)
def test_bad_input_is_named(settings, X, message):
    with pytest.raises(ValueError, match=message):
        GraphicalLasso(**settings).fit(X)


@pytest.mark.parametrize("alphas", [4, [0.3, 0.1, 0.03]])
def test_the_search_agrees_with_scikit_learn(alphas):
    X, settings = chain(100, 8), {"alphas": alphas, "tol": 1e-8, "enet_tol": 1e-12, "max_iter": 500}
    search, other = (cls(**settings).fit(X) for cls in (GraphicalLassoCV, theirs.GraphicalLassoCV))
    assert search.alpha_ == pytest.approx(other.alpha_)
    assert search.cv_results_.keys() == other.cv_results_.keys()
    for name, values in other.cv_results_.items():
        assert_allclose(search.cv_results_[name], values, atol=1e-3)
    assert_proved(pickle.loads(pickle.dumps(search)), X, search.alpha_)


def test_the_search_takes_wide_data_groups_and_a_column_that_is_constant_in_a_fold():
    X, groups = chain(24, 40), np.arange(24) % 3
    X[groups > 0, 5] = 2.0
    search = GraphicalLassoCV(cv=GroupKFold(3), n_refinements=2).fit(X, groups=groups)
    assert np.isfinite(search.cv_results_["mean_test_score"][:-1]).all()
    assert assert_proved(search, X, search.alpha_) <= 1.01e-4


def test_the_search_passes_over_an_alpha_that_is_too_small_for_the_data():
    search = GraphicalLassoCV(alphas=[0.3, 1e-15]).fit(chain(15, 20))
    assert search.alpha_ == 0.3
    assert_array_equal(search.cv_results_["mean_test_score"][1:], -np.inf)


def test_the_search_is_the_same_on_any_threads_and_with_no_cache(monkeypatch):
    X, settings = chain(60, 260), {"alphas": [0.9, 0.6], "cv": 3}
    expected = GraphicalLassoCV(n_jobs=1, **settings).fit(X).cv_results_["mean_test_score"]
    monkeypatch.setattr("cdlearn.covariance.DEFAULT_CACHE_BYTES", 0)
    search = GraphicalLassoCV(n_jobs=2, **settings).fit(X)
    assert_array_equal(search.cv_results_["mean_test_score"], expected)


def test_a_single_held_out_row_is_scored_about_the_training_mean():
    X = chain(12, 4)
    search = GraphicalLassoCV(alphas=[0.2], cv=LeaveOneOut()).fit(X)
    with pytest.warns(UserWarning, match="one sample"):
        expected = cross_val_score(theirs.GraphicalLasso(0.2), X, cv=LeaveOneOut()).mean()
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("cv", [[], [([0], [1, 2])], [([0, 1, 2], [])]])
def test_folds_without_enough_rows_are_refused(cv):
    with pytest.raises(ValueError, match="two or more training rows"):
        GraphicalLassoCV(cv=cv).fit(chain(9, 3))


@pytest.mark.parametrize("seed", range(4))
def test_the_results_have_a_row_for_each_point_of_each_grid(seed):
    """A grid of three has the best alpha so far in its middle, often to the last bit."""
    X = np.random.default_rng(seed).normal(size=(60, 4)) @ np.triu(np.ones((4, 4)))
    results = GraphicalLassoCV(alphas=3, n_refinements=5).fit(X).cv_results_
    assert {len(column) for column in results.values()} == {3 * 5 + 1}
