"""Sweeps in which each thread has buckets of rows and a copy of the residual."""

import numpy as np
import pytest
from cdlearn._kernels.data.storage import from_compressed
from cdlearn._kernels.penalties.penalty import BoxedQuadratic
from cdlearn._kernels.sweeps.buckets import BoxedSweeps, count_lanes
from scipy import optimize, sparse
from scipy.special import expit
from sklearn.base import clone

from cdlearn import DualCDSVM, ParallelCDGLM, ParallelCDLogisticRegression


def clicks(n_rows=20_003, common_part=None, n_levels=200):
    rng = np.random.default_rng(0)
    levels = (n_levels * rng.random((n_rows, 30)) ** 3).astype(int) + n_levels * np.arange(30)
    values = np.full(levels.shape, 30**-0.5)
    if common_part:
        levels[:, 0], values[:, 0] = 0, common_part
    X = sparse.csr_matrix((values.ravel(), levels.ravel(), 30 * np.arange(n_rows + 1)))
    score = X @ rng.normal(size=X.shape[1]) + rng.normal(size=n_rows) / 2
    return X, np.where(score > np.quantile(score, 0.7), 1.0, -1.0)


def rows_of(X):
    return from_compressed(X.data, X.indices, X.indptr, X.shape[1], True)


@pytest.mark.parametrize(
    ("n_lanes", "n_rows", "dtype", "index_type"),
    [
        (1, 20_003, np.float64, np.int32),
        (2, 20_003, np.float32, np.int64),
        (3, 501, np.float32, np.int32),
        (16, 5, np.float64, np.int64),
        (16, 501, np.float64, np.int32),
    ],
)
def test_lanes_solve_the_dual_of_centred_ridge(n_lanes, n_rows, dtype, index_type):
    X, y = clicks(n_rows)
    X = X.astype(dtype)
    X.indices = X.indices.astype(index_type)
    exact = X.astype(float)
    mean = np.asarray(exact.mean(axis=0)).ravel()
    rows = rows_of(X).replace(
        multiple=np.ones(n_rows), overlap=exact @ mean, direction_square=mean @ mean
    )
    squares = np.asarray(exact.power(2).sum(axis=1)).ravel() - 2 * (exact @ mean) + mean @ mean
    penalty = BoxedQuadratic(y, *(np.full(n_rows, value) for value in (2.0, -np.inf, np.inf)))
    x, residual = np.zeros(n_rows), np.zeros(X.shape[1] + 2)
    BoxedSweeps(rows, squares, penalty, n_lanes, 0).run(x, residual, 80 if n_lanes > 3 else 30)
    w = x @ exact - x.sum() * mean
    np.testing.assert_allclose(exact @ w - mean @ w + 2 * x, y, atol=1e-4)
    np.testing.assert_allclose(residual[:-2] - residual[-2] * mean, w, atol=1e-10)


def test_an_epoch_that_moves_more_than_the_last_brings_the_safe_gain():
    X, y = clicks(501)
    penalty = BoxedQuadratic(y, np.zeros(501), np.minimum(y, 0), np.maximum(y, 0))
    sweeps = BoxedSweeps(rows_of(X), np.ones(501), penalty, 4, 0)
    sweeps.run(np.zeros(501), np.zeros(X.shape[1] + 2), 5)
    assert 2 < sweeps.gain < 4
    sweeps.run(np.zeros(501), np.zeros(X.shape[1] + 2), 1)
    assert sweeps.gain == 4


def test_the_copies_fit_the_budget():
    X, _ = clicks()
    assert count_lanes(rows_of(X), 16, 1e9) > 4
    assert count_lanes(rows_of(X), 16, 3.5 * 8 * X.shape[1]) == 3


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("loss", "common_part"), [("hinge", None), ("squared_hinge", 2)])
def test_the_svm_closes_its_gap_on_any_number_of_threads(loss, common_part, fit_intercept):
    X, y = clicks(common_part=common_part)
    models = [
        DualCDSVM(0.1, loss=loss, fit_intercept=fit_intercept, n_jobs=n_jobs).fit(X, y)
        for n_jobs in (1, 2, 16, 16)
    ]
    is_squared = loss == "squared_hinge"
    for model in models:
        w, u = model.coef_[0], model.dual_coef_[0]
        errors = np.maximum(1 - y * model.decision_function(X), 0)
        primal = w @ w / 2 + 0.1 * np.sum(errors ** (1 + is_squared))
        dual = y @ u - np.sum((u @ X) ** 2) / 2 - is_squared * (u @ u) / 0.4
        assert 0 <= primal - dual <= 1e-4 * primal
    np.testing.assert_array_equal(models[2].coef_, models[3].coef_)


def test_lanes_leave_no_more_error_along_a_shared_column_than_one_lane():
    X, y = clicks(common_part=1)
    squares = np.asarray(X.power(2).sum(axis=1)).ravel()
    penalty = BoxedQuadratic(y, np.zeros(len(y)), np.minimum(y, 0), np.maximum(y, 0))
    objectives = []
    for n_lanes in (1, 2):
        u, residual = np.zeros(len(y)), np.zeros(X.shape[1] + 2)
        BoxedSweeps(rows_of(X), squares, penalty, n_lanes, 0).run(u, residual, 4)
        w = u @ X
        objectives.append(w @ w / 2 + np.maximum(1 - y * (X @ w), 0).sum())
    assert objectives[1] < 1.1 * objectives[0]


@pytest.mark.parametrize(("n_levels", "needs_newton"), [(100, False), (10, True)])
def test_threads_do_not_choose_between_sweeps_and_newton(n_levels, needs_newton):
    X, y = clicks(15_000, n_levels=n_levels)
    for n_jobs in (1, 2, 16):
        model = DualCDSVM(30, loss="squared_hinge", tol=1e-4, n_jobs=n_jobs).fit(X, y)
        assert ("newton" in model.methods_) == needs_newton


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_gap_of_dual_sweeps_is_a_close_bound(family, fit_intercept, monkeypatch):
    # L-BFGS would take a ridge this strong.
    monkeypatch.setattr("cdlearn._solvers.costs.LEAST_QUASI_NEWTON_SCAN", np.inf)
    X, y = clicks(5000)
    rng, alpha, y = np.random.default_rng(1), 2 / len(y), y > 0
    weights, offset = rng.integers(3, size=len(y)), rng.normal(size=len(y)) / 3
    shares, per_row = weights / weights.sum(), {"offset": offset} if family == "poisson" else {}

    def objective(model):
        w, eta = model[:-1], X @ model[:-1] + model[-1]
        means = np.exp(eta + offset) if per_row else expit(eta)
        losses, slopes = (
            (means if per_row else np.logaddexp(0, eta)) - y * eta,
            shares * (means - y),
        )
        gradient = np.append(slopes @ X + alpha * w, fit_intercept * slopes.sum())
        return shares @ losses + alpha * (w @ w) / 2, gradient

    start, options = np.zeros(X.shape[1] + 1), {"ftol": 0, "gtol": 1e-10}
    least = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).fun
    model = ParallelCDGLM(family=family) if per_row else ParallelCDLogisticRegression()
    model.set_params(alpha=alpha, l1_ratio=0, fit_intercept=fit_intercept)
    for tol in (1e-2, 1e-4, 1e-7):
        model.set_params(tol=tol).fit(X, y, weights, **per_row)
        excess = objective(np.append(model.coef_, model.intercept_))[0] - least
        assert model.methods_ == ("dual_sweeps",)
        assert excess <= model.dual_gap_ < 5 * excess


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_ridge_glms_are_stationary_on_any_number_of_threads(family, fit_intercept):
    X, y = clicks()
    rng, alpha = np.random.default_rng(1), 2 / len(y)
    weights, offset = rng.integers(3, size=len(y)), rng.normal(size=len(y)) / 3
    per_row = {"offset": offset} if family == "poisson" else {}
    settings = {"alpha": alpha, "l1_ratio": 0, "fit_intercept": fit_intercept, "tol": 1e-10}
    model = ParallelCDGLM(family=family) if per_row else ParallelCDLogisticRegression()
    coefs = []
    for n_jobs in (1, 2, 16, 16):
        model.set_params(n_jobs=n_jobs, **settings).fit(X, y > 0, weights, **per_row)
        assert model.methods_ == ("dual_sweeps",)
        w = model.coef_.ravel().copy()
        eta = X @ w + model.intercept_
        slopes = weights * ((np.exp(eta + offset) if per_row else expit(eta)) - (y > 0))
        np.testing.assert_allclose(slopes @ X / weights.sum() / alpha, -w, atol=1e-3)
        assert not fit_intercept or abs(slopes.sum()) < 1e-6
        coefs.append(w)
    np.testing.assert_array_equal(coefs[2], coefs[3])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_and_shifted_columns_are_swept_to_the_optimum(dtype):
    X, y = clicks()
    extra = np.c_[np.full(len(y), 0.3), 1e4 + np.random.default_rng(1).random(len(y))]
    X = sparse.hstack([X, extra], format="csr").astype(dtype)
    model = ParallelCDLogisticRegression(alpha=1 / len(y), l1_ratio=0, tol=1e-9, n_jobs=2).fit(X, y)
    assert "dual_sweeps" in model.methods_
    assert model.coef_[0, -2] == 0
    by_columns = clone(model).fit(X.tocsc(), y)
    assert "dual_sweeps" not in by_columns.methods_
    np.testing.assert_allclose(model.coef_, by_columns.coef_, atol=1e-3)
