"""The graphical lasso, against its optimality conditions and scikit-learn."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from sklearn import covariance as theirs
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold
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
