"""The multi-task Lasso, which sweeps over the Gram matrix or over working sets of columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

from cdlearn import ParallelCDMultiTaskLasso, PathCV, fit_path


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
@pytest.mark.parametrize(("n_samples", "noise"), [(60, 1.0), (8, 1.0), (60, 1e-3)])
def test_every_point_meets_the_optimality_conditions(n_samples, noise, l1_ratio, container):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_samples, 1)) + noise * rng.normal(size=(n_samples, 12)) + 2
    X[:, 3] = 5
    Y = X[:, :2] @ rng.normal(size=(2, 3)) + rng.normal(size=(n_samples, 3)) + 4
    weights, factors = rng.uniform(0.5, 2, n_samples), rng.uniform(0.5, 2, 12)
    model = ParallelCDMultiTaskLasso(l1_ratio=l1_ratio, penalty_weights=factors, tol=1e-10)
    values = np.geomspace(10, 1e-5, 12)
    alphas, coefs, intercepts = fit_path(
        model, container(X), Y, values=values, sample_weight=weights
    )
    for alpha, W, b in zip(alphas, coefs.T, intercepts.T, strict=True):
        errors = weights[:, None] * (Y - X @ W - b) / weights.sum()
        assert_allclose(errors.sum(axis=0), 0, atol=1e-9)
        slopes = X.T @ errors - alpha * (1 - l1_ratio) * factors[:, None] * W
        radii, norms = alpha * l1_ratio * factors, np.linalg.norm(W, axis=1)
        assert np.all(np.linalg.norm(slopes, axis=1) <= radii + 2e-5)
        is_used = norms > 0
        assert_allclose(
            slopes[is_used].T, W[is_used].T * radii[is_used] / norms[is_used], atol=2e-5
        )


def tall_data():
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((3000, 12)).cumsum(axis=1) + 5) * np.geomspace(0.1, 10, 12)
    X[:, 3] = 7
    Y = X[:, ::4] @ rng.standard_normal((3, 6)) + rng.standard_normal((3000, 6)) + 2
    return X, Y, rng.integers(3, size=3000)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("order", "CF")
def test_the_model_and_its_certificate_are_those_of_all_the_rows(fit_intercept, order):
    X, Y, counts = tall_data()
    model = ParallelCDMultiTaskLasso(0.1, tol=1e-7, fit_intercept=fit_intercept)
    model.fit(np.asarray(X, order=order), Y, counts)
    X, Y = X.repeat(counts, axis=0), Y.repeat(counts, axis=0)
    best = linear_model.MultiTaskLasso(0.1, tol=1e-12, max_iter=10**4, fit_intercept=fit_intercept)

    def objective(fitted):
        loss = np.square(Y - fitted.predict(X)).sum() / (2 * len(X))
        return loss + 0.1 * np.linalg.norm(fitted.coef_, axis=0).sum()

    assert model.methods_[0] == "gram"
    assert model.objective_ == pytest.approx(objective(model), rel=1e-10)
    assert objective(model) - objective(best.fit(X, Y)) <= model.dual_gap_ + 1e-12
    assert model.dual_gap_ <= 1e-7 * model.objective_


def test_held_out_scores_equal_those_of_separate_fits():
    X, Y, _ = tall_data()
    rows, alphas = np.random.default_rng(1).permutation(len(X)), [1.0, 0.1, 0.01]
    train, test = rows[700:], rows[:700]
    model, scoring = ParallelCDMultiTaskLasso(tol=1e-8), "neg_mean_squared_error"
    search = PathCV(model, values=[*alphas, 1e-5], cv=[(train, test)], scoring=scoring)
    scores = search.fit(X, Y).cv_results_["mean_test_score"]
    for alpha, score in zip(alphas, scores, strict=False):
        alone = linear_model.MultiTaskLasso(alpha, tol=1e-10, max_iter=10**4).fit(
            X[train], Y[train]
        )
        assert_allclose(-score, np.square(Y[test] - alone.predict(X[test])).mean(), rtol=1e-5)


@pytest.mark.parametrize("trouble", ["twin columns", "exact fit"])
def test_data_that_a_gram_matrix_would_blur_converge(trouble):
    X, Y, _ = tall_data()
    if trouble == "twin columns":
        X[:, 1] = X[:, 0] + 1e-10 * X[:, 1]
    else:
        Y = X[:, :6].copy()
    assert ParallelCDMultiTaskLasso(0.1).fit(X, Y).converged_


def wide_data(n_samples, n_features, n_targets):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 200, (n_samples, n_features))
    X[:, 3] = 5
    Y = X[:, :30] @ rng.normal(size=(30, n_targets)) / 50 + rng.normal(size=(n_samples, n_targets))
    return X, Y, rng.integers(3, size=n_samples)


def duality_gap(X, Y, weights, W, b, alpha, l1_ratio):
    """Relative to the objective."""
    errors, shares = Y - X @ W - b, weights[:, None] / weights.sum()
    norms, slopes = np.linalg.norm(W, axis=1), np.linalg.norm(X.T @ (shares * errors), axis=1)
    l1, l2, loss = alpha * l1_ratio, alpha * (1 - l1_ratio), (shares * errors**2).sum() / 2
    scale = 1 if l2 else min(1, l1 / slopes.max())
    dual = scale * (shares * errors * Y).sum() - scale**2 * loss
    dual -= np.square(np.maximum(slopes - l1, 0)).sum() / (2 * l2) if l2 else 0
    return 1 - dual / (loss + l1 * norms.sum() + l2 * norms @ norms / 2)


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f4", "F"), ("u1", "C")])
@pytest.mark.parametrize("shape", [(7, 150, 2), (45, 400, 9), (1301, 230, 3)])
@pytest.mark.parametrize(("alpha", "l1_ratio"), [(10, 1.0), (1, 1.0), (500, 0.001)])
def test_working_sets_end_within_tol_of_the_optimum(shape, dtype, order, alpha, l1_ratio):
    X, Y, weights = wide_data(*shape)
    model = ParallelCDMultiTaskLasso(alpha, l1_ratio=l1_ratio, tol=1e-7)
    model.fit(np.asarray(X, dtype, order), Y, weights)
    assert duality_gap(X, Y, weights, model.coef_.T, model.intercept_, alpha, l1_ratio) < 1.1e-7


@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_a_wide_path_is_within_tol_at_every_point(l1_ratio):
    X, Y, weights = wide_data(40, 300, 4)
    model = ParallelCDMultiTaskLasso(l1_ratio=l1_ratio, tol=1e-6)
    alphas, coefs, intercepts = fit_path(model, X, Y, values=20, sample_weight=weights)
    for alpha, W, b in zip(alphas, coefs.T, intercepts.T, strict=True):
        assert duality_gap(X, Y, weights, W, b, alpha, l1_ratio) < 1.1e-6


@pytest.mark.parametrize("shape", [(40, 300, 4), (300, 40, 4)])
def test_a_capped_fit_says_so_and_a_warm_start_finishes_it(shape):
    X, Y, weights = wide_data(*shape)
    model = ParallelCDMultiTaskLasso(5, tol=1e-8, max_iter=2, warm_start=True)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, Y, weights)
    assert model.n_iter_ == 2
    model.set_params(max_iter=10_000).fit(X, Y, weights)
    assert duality_gap(X, Y, weights, model.coef_.T, model.intercept_, 5, 1) < 1.1e-8
    assert model.fit(X, Y, weights).n_iter_ == 1


@pytest.mark.parametrize("n_features", [40, 150])
def test_a_tol_below_rounding_gives_every_digit_of_the_coefficients(n_features):
    X, Y, _ = wide_data(300, n_features, 3)
    model = ParallelCDMultiTaskLasso(100, l1_ratio=0, tol=1e-25).fit(X, Y)
    X = X - X.mean(axis=0)
    exact = np.linalg.solve(X.T @ X + 100 * 300 * np.eye(n_features), X.T @ Y)
    assert_allclose(model.coef_.T, exact, atol=1e-13)
    loss = np.square(Y - Y.mean(axis=0) - X @ exact).sum() / 600
    assert model.objective_ == pytest.approx(loss + 50 * np.square(exact).sum())
