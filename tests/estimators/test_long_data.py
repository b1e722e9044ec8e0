"""Many rows or columns, where the driver works in parts, on threads and on samples of rows."""

import numpy as np
import pytest
from scipy import sparse, special

from cdlearn import ParallelCDGLM, ParallelCDLasso, ParallelCDLogisticRegression

ALPHA = 2e-5


def dense_rows(rng):
    X = rng.standard_normal((40_000, 50)) + 2
    X[:, 1] += X[:, 0]
    # A constant column, and one so rare that a sample of the rows may miss it.
    X[:, 2], X[:, 3] = 1, np.arange(len(X)) % 9973 == 0
    return X


def categories(rng):
    n, sizes = 90_000, (4, 12, 30, 44)
    levels = np.column_stack([(size * rng.random(n) ** 4).astype(int) for size in sizes])
    columns = (levels + np.cumsum((0, *sizes[:-1]))).ravel()
    return sparse.csr_array((np.ones(4 * n), columns, np.arange(0, 4 * n + 1, 4)))


def wide_indices(X):
    return sparse.csc_array((X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)))


LAYOUTS = {
    "rows": dense_rows,
    "float32 rows": lambda rng: dense_rows(rng).astype(np.float32),
    "columns": lambda rng: np.asfortranarray(dense_rows(rng)),
    "csr": categories,
    "float32 csc": lambda rng: wide_indices(categories(rng).astype(np.float32).tocsc()),
}


def problem(layout, family):
    rng = np.random.default_rng(0)
    X = LAYOUTS[layout](rng)
    scores = X @ rng.standard_normal(X.shape[1])
    scores = (scores - scores.mean()) / scores.std()
    if family == "poisson":
        return X, rng.poisson(np.exp(scores / 2)), ParallelCDGLM(family="poisson")
    return X, rng.random(len(scores)) < special.expit(3 * scores), ParallelCDLogisticRegression()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("family", "l1_ratio", "fit_intercept"),
    [("binomial", 0, False), ("binomial", 0.9, True), ("poisson", 0, True)],
)
def test_the_conditions_of_optimality_hold(layout, family, l1_ratio, fit_intercept):
    X, y, model = problem(layout, family)
    weights = np.arange(len(y)) % 3
    model.set_params(alpha=ALPHA, l1_ratio=l1_ratio, fit_intercept=fit_intercept, tol=1e-11)
    model.set_params(n_jobs=3).fit(X, y, sample_weight=weights)
    X, coef = X.astype(np.float64), model.coef_.ravel().astype(np.float64)
    mean = (np.exp if family == "poisson" else special.expit)(X @ coef + model.intercept_)
    residual = weights * (mean - y) / weights.sum()
    slopes = X.T @ residual + ALPHA * (1 - l1_ratio) * coef
    excess = np.abs(slopes + ALPHA * l1_ratio * np.sign(coef)) - ALPHA * l1_ratio * (coef == 0)
    allowed = 1e-5 if "float32" in layout else 1e-7
    assert excess.max() < allowed
    assert not fit_intercept or abs(residual.sum()) < allowed


@pytest.mark.parametrize("layout", ["rows", "csr"])
def test_thread_counts_agree_and_each_repeats(layout):
    X, y, model = problem(layout, "binomial")
    model.set_params(alpha=ALPHA, l1_ratio=0.5, tol=1e-8)
    objective = model.set_params(n_jobs=1).fit(X, y).objective_
    for n_jobs in (2, 16):
        coef = model.set_params(n_jobs=n_jobs).fit(X, y).coef_
        assert model.objective_ == pytest.approx(objective, rel=1e-8)
        assert model.fit(X, y).coef_.tobytes() == coef.tobytes()


def test_a_warm_start_from_the_solution_stays_there():
    X, y, model = problem("rows", "binomial")
    model.set_params(alpha=ALPHA, l1_ratio=0, warm_start=True, tol=1e-10).fit(X, y)
    coef, n_epochs = model.coef_.copy(), model.n_iter_
    model.set_params(tol=1e-6).fit(X, y)
    assert np.all(model.n_iter_ < n_epochs / 3)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-6)


def test_the_certificate_of_many_features_agrees_with_the_objective_and_its_dual():
    rng = np.random.default_rng(0)
    X = sparse.csc_array(sparse.random(300, 80_000, density=0.01, random_state=rng))
    y = rng.standard_normal(300)
    alpha = np.abs(X.T @ y).max() / len(y) / 10
    model = ParallelCDLasso(alpha, fit_intercept=False, tol=1e-6, n_jobs=2).fit(X, y)
    residual = y - X @ model.coef_
    objective = np.mean(residual**2) / 2 + alpha * np.abs(model.coef_).sum()
    dual = residual * min(1, alpha * len(y) / np.abs(X.T @ residual).max())
    assert model.objective_ == pytest.approx(objective, rel=1e-12)
    assert objective - np.mean(dual * (y - dual / 2)) < 1e-6 * objective
