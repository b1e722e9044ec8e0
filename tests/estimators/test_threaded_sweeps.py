"""Working sets so large that threads share their sweeps, and X so wide that they share scans."""

import numpy as np
import pytest
from scipy import sparse, special

from cdlearn import (
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
    lasso_path,
)

# Its Gram matrices hold about 200 columns, so larger working sets are swept on the data.
SMALL_CACHE = {"cache_size": 1}


def words(rng, n=3000, p=40_000, per_row=250):
    """Columns whose lengths fall as those of words do. Some are empty."""
    columns = (p * rng.random(n * per_row) ** 5).astype(int)
    rows = np.repeat(np.arange(n), per_row)
    return sparse.csc_array((rng.random(len(rows)), (rows, columns)), shape=(n, p))


def one_factor(rng):
    """Columns so alike that lanes would all make the same correction."""
    return sparse.csc_array(rng.standard_normal((1000, 600)) + rng.standard_normal((1000, 1)))


def independent(rng):
    """Its support is large enough for threads to share the rows of its Gram matrix."""
    return np.asfortranarray(rng.standard_normal((1500, 1200)))


def problem(make):
    rng = np.random.default_rng(0)
    X = make(rng)
    scores = X[:, :600] @ rng.standard_normal(600)
    y = (scores - scores.mean()) / scores.std() + rng.standard_normal(len(scores)) / 2
    return X, y, np.abs(X.T @ (y - y.mean())).max() / len(y)


def violation(X, residual, coef, alpha):
    """Of the Lasso's conditions of optimality, as a share of alpha."""
    slopes = X.T @ residual / alpha
    return (np.abs(slopes + np.sign(coef)) - (coef == 0)).max()


@pytest.mark.parametrize(
    ("make", "options"),
    [(words, SMALL_CACHE), (one_factor, SMALL_CACHE), (independent, None)],
)
def test_the_lasso_is_optimal_and_repeats_on_any_threads(make, options):
    X, y, top = problem(make)
    weights = np.arange(len(y)) % 4
    for n_jobs in (1, 2, 16):
        model = ParallelCDLasso(top / 60, tol=1e-9, n_jobs=n_jobs, solver_options=options)
        coef = model.fit(X, y, sample_weight=weights).coef_
        residual = weights * (model.predict(X) - y) / weights.sum()
        assert violation(X, residual, coef, model.alpha) < 1e-5
        assert abs(residual.sum()) < 1e-10
        if n_jobs == 2:
            assert model.fit(X, y, sample_weight=weights).coef_.tobytes() == coef.tobytes()


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_logistic_regression_is_optimal(fit_intercept):
    X, y, top = problem(words)
    model = ParallelCDLogisticRegression(
        top / 100, l1_ratio=1, fit_intercept=fit_intercept, tol=1e-9, solver_options=SMALL_CACHE
    )
    model.set_params(n_jobs=2).fit(X.astype(np.float32), y > 0)
    X, coef = X.astype(np.float32).astype(np.float64), model.coef_.ravel().astype(np.float64)
    residual = (special.expit(X @ coef + model.intercept_) - (y > 0)) / len(y)
    assert violation(X, residual, coef, model.alpha) < 1e-3


def test_a_path_and_a_warm_start_miss_no_feature():
    X, y, top = problem(words)
    alphas = top * np.geomspace(1, 0.1, 14)
    coefs = lasso_path(X, y, alphas=alphas, tol=1e-10, n_jobs=2)[1]
    model = ParallelCDLasso(fit_intercept=False, tol=1e-10, n_jobs=2, warm_start=True)
    for alpha, coef in zip(alphas, coefs.T, strict=True):
        assert violation(X, (X @ coef - y) / len(y), coef, alpha) < 1e-5
    for alpha in alphas[[-1, 3, 9]]:
        coef = model.set_params(alpha=alpha).fit(X, y).coef_
        assert violation(X, (X @ coef - y) / len(y), coef, alpha) < 1e-5


def test_many_groups_are_optimal():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((30, 40_000)), rng.standard_normal(30)
    groups = np.arange(X.shape[1]) // 2
    # Columns of one direction make every group a candidate.
    X = X / 2 + y[:, None]
    model = ParallelCDGroupLasso(0.5, groups=groups, fit_intercept=False, tol=1e-10, n_jobs=2)
    coef = model.fit(X, y).coef_.reshape(-1, 2)
    slopes = (X.T @ (model.predict(X) - y)).reshape(-1, 2) / (len(y) * 0.5 * np.sqrt(2))
    sizes = np.linalg.norm(coef, axis=1)
    assert sizes.any()
    assert np.linalg.norm(slopes, axis=1).max() < 1 + 1e-6
    assert np.allclose(slopes[sizes > 0], -coef[sizes > 0] / sizes[sizes > 0, None], atol=1e-4)
