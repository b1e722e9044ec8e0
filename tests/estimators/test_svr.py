"""DualCDSVR against LIBSVM, Clarabel and ridge regression."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.svm import SVR

from cdlearn import DualCDSVR, PathCV
from tests.support.convex import minimum
from tests.support.data import base_problem, random_weights

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
every_loss = pytest.mark.parametrize("loss", ["epsilon_insensitive", "squared_epsilon_insensitive"])
every_epsilon = pytest.mark.parametrize("epsilon", [0.0, 0.3])


def noisy(n_samples):
    X, y = base_problem(n_samples, 6)
    return X, y + np.random.default_rng(1).normal(size=n_samples)


def optimum(model, X, y, weights=1.0):
    X = X - model.fit_intercept * X.mean(axis=0)
    scales = np.maximum(np.abs(X).max(axis=0), 1)
    v, b = cp.Variable(X.shape[1]), cp.Variable() if model.fit_intercept else 0
    losses = cp.pos(cp.abs(y - X / scales @ v - b) - model.epsilon)
    losses = losses if model.loss == "epsilon_insensitive" else cp.square(losses)
    return minimum(cp.sum_squares(v / scales) / 2 + model.C * cp.sum(cp.multiply(weights, losses)))


@every_epsilon
def test_matches_libsvm(epsilon):
    X, y = noisy(61)
    model = DualCDSVR(epsilon=epsilon, tol=1e-12).fit(X, y)
    peer = SVR(kernel="linear", epsilon=epsilon, tol=1e-9).fit(X, y)
    np.testing.assert_allclose(model.predict(X), peer.predict(X), atol=1e-4)
    np.testing.assert_array_equal(model.support_, peer.support_)
    np.testing.assert_allclose(model.dual_coef_[model.support_], peer.dual_coef_[0], atol=1e-4)


def test_the_squared_loss_with_no_tube_is_ridge_regression():
    X, y = noisy(60)
    model = DualCDSVR(0.1, loss="squared_epsilon_insensitive", tol=1e-12).fit(X, y)
    np.testing.assert_allclose(model.predict(X), Ridge(5).fit(X, y).predict(X), atol=1e-5)


@every_loss
@every_epsilon
@pytest.mark.parametrize("solver", ["auto", "plain", "primal_dual"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weighted_fit_matches_clarabel_and_its_own_dual(fit_intercept, solver, epsilon, loss):
    X, y = noisy(210 if solver == "auto" else 40)
    weights = random_weights(len(y))
    model = DualCDSVR(0.2, epsilon=epsilon, loss=loss, fit_intercept=fit_intercept, solver=solver)
    model.set_params(tol=1e-7).fit(sparse.csr_matrix(X), y, weights)
    assert model.objective_ == pytest.approx(optimum(model, X, y, weights), rel=2e-7)
    np.testing.assert_allclose(model.dual_coef_ @ X, model.coef_, atol=1e-9)


@every_loss
@every_epsilon
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_timestamps_and_targets_of_any_size_reach_the_optimum(unit, epsilon, loss):
    X, y = noisy(210)
    X = np.column_stack([X, 1.7e12 + 1e10 * np.sin(np.arange(210))])
    model = DualCDSVR(epsilon=epsilon, loss=loss)
    expected = optimum(model, X, y)
    model.set_params(epsilon=unit * epsilon, C=unit if loss == "epsilon_insensitive" else 1)
    errors = np.maximum(np.abs(y - model.fit(X, unit * y).predict(X) / unit) - epsilon, 0)
    loss = errors.sum() if loss == "epsilon_insensitive" else errors @ errors
    assert np.sum((model.coef_ / unit) ** 2) / 2 + loss == pytest.approx(expected, rel=1e-4)
    assert model.objective_ / unit**2 == pytest.approx(expected, rel=1e-4)


@every_epsilon
def test_the_size_of_an_outlier_does_not_matter(epsilon):
    X, y = noisy(300)
    mild, wild = (
        DualCDSVR(epsilon=epsilon, tol=1e-7).fit(X, np.append(outlier, y[1:]))
        for outlier in (100, 999999999)
    )
    np.testing.assert_allclose(wild.predict(X), mild.predict(X), atol=0.02)


def test_a_tube_that_holds_every_target_gives_a_constant():
    X, y = noisy(50)
    model = DualCDSVR(epsilon=np.ptp(y)).fit(X, y)
    assert not model.coef_.any()
    assert len(model.support_) == model.objective_ == 0
    assert np.abs(y - model.intercept_).max() <= np.ptp(y)


def test_path_cv_scores_as_a_grid_search_does():
    X, y = noisy(60)
    model, values = DualCDSVR(epsilon=0.2, tol=1e-10), [0.003, 0.03, 0.3]
    path = PathCV(model, values=values, cv=KFold(3), scoring="r2").fit(X, y)
    grid = GridSearchCV(model, {"C": values}, cv=3).fit(X, y)
    assert path.best_params_ == grid.best_params_
    assert path.best_score_ == pytest.approx(grid.best_score_, abs=1e-4)


@every_loss
def test_the_automatic_grid_follows_the_units_of_y(loss):
    X, y = noisy(60)
    search = PathCV(DualCDSVR(loss=loss), values=6, cv=3)
    expected = search.fit(X, y).score(X, y)
    assert search.fit(X, 1e6 * y).score(X, 1e6 * y) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("epsilon", [0.0, 1e-16])
@pytest.mark.parametrize("constant", [10.0, -1e4, 1e7])
def test_a_constant_that_rounds_an_exact_target_costs_few_epochs(constant, epsilon):
    X = np.random.default_rng(0).standard_normal((300, 40)) * np.logspace(3, -3, 40)
    y = 1e-5 * X[:, 0] + constant
    model = DualCDSVR(epsilon=epsilon, max_iter=200, random_state=0).fit(X, y)
    assert model.converged_
    assert model.coef_[0] == pytest.approx(1e-5, rel=1e-6)
    np.testing.assert_allclose(model.predict(X), y, rtol=1e-11)
