"""DualCDSVM against LIBSVM and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from cdlearn import DualCDSVM
from tests.support.convex import minimum
from tests.support.data import base_problem, dense, large_problem, random_weights, real_data

every_loss = pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
every_solver = pytest.mark.parametrize("solver", ["auto", "plain", "primal_dual"])


def optimum(X, signs, costs, loss, fit_intercept=True):
    X = dense(X) - fit_intercept * dense(X).mean(axis=0)
    w, b = cp.Variable(X.shape[1]), cp.Variable() if fit_intercept else 0
    losses = cp.pos(1 - cp.multiply(signs, X @ w + b))
    losses = losses if loss == "hinge" else cp.square(losses)
    return minimum(cp.sum_squares(w) / 2 + cp.sum(cp.multiply(costs, losses)))


def assert_within_tol(model, X, signs):
    """By weak duality, from the fitted coefficients alone."""
    X, w, u = dense(X), model.coef_[0], model.dual_coef_[0]
    shortfalls, a = np.maximum(1 - signs * (X @ w + model.intercept_[0]), 0), u * signs
    is_squared = model.loss == "squared_hinge"
    assert a.min() >= 0
    assert is_squared or a.max() <= model.C
    assert abs(u.sum()) <= 1e-12 * a.sum()
    primal = w @ w / 2 + model.C * np.sum(shortfalls ** (1 + is_squared))
    dual = a.sum() - np.sum((u @ X) ** 2) / 2 - is_squared * (a @ a) / (4 * model.C)
    assert primal - dual <= model.tol * primal


def noisy_labels():
    X, y = base_problem(60, 8, density=0.6)
    return X, np.where(y + np.random.default_rng(1).normal(size=60) > 2.5, 1, -1)


@every_solver
def test_matches_libsvm_on_heart_scale(solver):
    data = real_data("heart_scale")
    model = DualCDSVM(solver=solver, tol=1e-10).fit(data["X"], data["y"])
    peer = SVC(kernel="linear", tol=1e-9).fit(dense(data["X"]), data["y"])
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-4)
    np.testing.assert_allclose(model.intercept_, peer.intercept_, atol=1e-4)
    np.testing.assert_array_equal(model.support_, np.sort(peer.support_))


@every_loss
@every_solver
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weighted_fit_matches_clarabel_and_its_own_dual(loss, solver, fit_intercept):
    X, y = noisy_labels()
    weights = random_weights(len(y))
    model = DualCDSVM(
        0.5, loss=loss, class_weight={1: 2}, fit_intercept=fit_intercept, solver=solver, tol=1e-8
    ).fit(sparse.csr_matrix(X), y, weights)
    expected = optimum(X, y, 0.5 * weights * np.where(y > 0, 2, 1), loss, fit_intercept)
    assert model.objective_ == pytest.approx(expected, rel=1e-7)
    np.testing.assert_allclose(model.dual_coef_ @ X, model.coef_, atol=1e-9)
    assert (model.dual_coef_ * y >= 0).all()


@every_solver
def test_the_intercept_is_not_penalised(solver):
    model = DualCDSVM(solver=solver, tol=1e-12).fit([[99], [101]], [-1, 1])
    np.testing.assert_allclose([model.coef_[0, 0], model.intercept_[0]], [1, -100], rtol=1e-5)


@every_loss
@pytest.mark.parametrize("source", [load_wine, load_breast_cancer])
def test_unscaled_data_converges_at_default_settings(source, loss):
    X, y = source(return_X_y=True)
    model = DualCDSVM(loss=loss).fit(X, y)
    labels = model.classes_[-len(model.coef_) :]
    expected = sum(optimum(X, np.where(y == label, 1, -1), 1.0, loss) for label in labels)
    assert model.objective_ == pytest.approx(expected, rel=1e-4)


@every_loss
@pytest.mark.parametrize("name", ["chicago_ridership", "gasoline_nir"])
def test_collinear_data_converges_at_default_settings(name, loss):
    data = real_data(name)
    signs = np.where(data["y"] > np.median(data["y"]), 1, -1)
    model = DualCDSVM(loss=loss).fit(data["X"], signs)
    assert_within_tol(model, data["X"], signs)
    assert model.stop_reason_ == "tol"
    assert model.n_iter_ < 2000


def test_newton_steps_need_no_factor(no_room_for_factors):
    X, y = load_wine(return_X_y=True)
    expected = optimum(X, np.where(y == 0, 1, -1), 1.0, "hinge")
    assert DualCDSVM().fit(X, y == 0).objective_ == pytest.approx(expected, rel=1e-4)


def test_classes_fitted_side_by_side_equal_those_fitted_in_turn():
    X, y = large_problem(is_sparse=True)
    labels = np.digitize(y, [2.5, 3.5])
    one, two = (DualCDSVM(0.01, tol=1e-8, n_jobs=n_jobs).fit(X, labels) for n_jobs in (1, 2))
    np.testing.assert_allclose(one.coef_, two.coef_, atol=1e-4)


def test_one_dual_copy_reaches_the_same_optimum():
    X, y = noisy_labels()
    options = {"solver": "primal_dual", "solver_options": {"duplicate": False}}
    model = DualCDSVM(tol=1e-8, **options).fit(X, y)
    assert model.objective_ == pytest.approx(optimum(X, y, 1.0, "hinge"), rel=1e-7)
    with pytest.raises(ValueError, match="fit_intercept is False"):
        DualCDSVM(fit_intercept=False, **options).fit(X, y)


@pytest.mark.parametrize("seed", range(20))
def test_a_small_c_converges_whatever_the_order_of_the_rows(seed):
    X, y = load_breast_cancer(return_X_y=True)
    rows = np.random.default_rng(seed).permutation(len(y))[:340]
    X, signs = scale(X[rows]), 2 * y[rows] - 1
    model = DualCDSVM(0.01).fit(X, signs)
    assert_within_tol(model, X, signs)
    assert model.stop_reason_ == "tol"
