"""Ridge with a kernel, against a direct solve of its optimality conditions."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel

from cdlearn import DualCDRidge

# Too little room for a factor of 300 rows, and the default.
SMALL_CACHE = {"cache_size": 0.9}
BY_METHOD = pytest.mark.parametrize(
    ("method", "options"), [("conjugate_gradients", SMALL_CACHE), ("cholesky", None)]
)


def waves(n=300, p=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, np.sin(X.sum(axis=1)) + 0.3 * rng.normal(size=n)


def ridge(alpha=0.1, gamma=0.3, **parameters):
    return DualCDRidge(alpha, kernel="rbf", gamma=gamma, **parameters)


def exact(K, y, alpha, weights=None, fit_intercept=True):
    """The dual and intercept at which weights * errors = alpha * dual."""
    n = len(y)
    weights = np.ones(n) if weights is None else weights
    system = np.zeros((n + 1, n + 1))
    system[:n] = weights[:, None] * np.c_[K, np.ones(n)] + alpha * np.eye(n, n + 1)
    system[n] = np.r_[np.ones(n), 0] if fit_intercept else np.r_[np.zeros(n), 1]
    solution = np.linalg.solve(system, np.r_[weights * y, 0])
    return solution[:n], solution[n]


def objective(K, y, alpha, dual, intercept, weights=1.0):
    return np.sum(weights * (y - K @ dual - intercept) ** 2) + alpha * dual @ K @ dual


@BY_METHOD
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("tol", [1e-2, 1e-10])
def test_the_gap_bounds_the_true_error(method, options, fit_intercept, tol):
    X, y = waves(330)
    weights = 7 * np.random.default_rng(1).exponential(size=len(y))
    weights[::11] = 0
    model = ridge(tol=tol, fit_intercept=fit_intercept, solver_options=options)
    model.fit(X, y + 2, weights)
    K = rbf_kernel(X, gamma=0.3)
    best = objective(K, y + 2, 0.1, *exact(K, y + 2, 0.1, weights, fit_intercept), weights)
    reached = objective(K, y + 2, 0.1, model.dual_coef_, model.intercept_, weights)
    assert model.methods_ == (method,)
    assert model.objective_ == pytest.approx(reached, rel=1e-11)
    assert reached - best <= model.dual_gap_ + 1e-12 * best
    assert model.dual_gap_ <= tol * reached
    np.testing.assert_array_equal(model.support_, np.flatnonzero(weights))


@BY_METHOD
@pytest.mark.parametrize("alpha", [0.1, [0.1, 3.0, 0.1, 0.1]])
def test_each_target_gets_its_own_model(method, options, alpha):
    X, y = waves()
    Y = np.c_[y, 1e-6 * X[:, 0] ** 2, 1e6 * X[:, 1], np.full(len(y), 5.0)]
    model = ridge(alpha, tol=1e-14, solver_options=options).fit(X, Y)
    K = rbf_kernel(X, gamma=0.3)
    alphas = np.broadcast_to(alpha, 4)
    for target, own, predicted in zip(Y.T, alphas, model.predict(X).T, strict=True):
        dual, intercept = exact(K, target, own)
        np.testing.assert_allclose(predicted, K @ dual + intercept, atol=1e-6 * abs(target).max())


@pytest.mark.parametrize("container", [np.asfortranarray, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize(
    "kernel",
    [{"kernel": "laplacian", "gamma": 0.2}, {"kernel": "poly", "gamma": 0.5, "coef0": 1.0}],
)
def test_other_kernels_and_storages(container, kernel):
    X, y = waves()
    X[X < 0] = 0
    K = pairwise_kernels(X, metric=kernel["kernel"], filter_params=True, **kernel)
    dual, intercept = exact(K, y, 1.0)
    model = DualCDRidge(tol=1e-14, solver_options=SMALL_CACHE, **kernel).fit(container(X), y)
    np.testing.assert_allclose(model.predict(container(X)), K @ dual + intercept, atol=1e-6)


@BY_METHOD
@pytest.mark.parametrize(
    ("gamma", "alpha"), [(1e-7, 1e-6), (0.0, 1.0), (1e4, 1e-3), (0.05, 1e-7), (0.3, 1e9)]
)
def test_extreme_kernels_on_duplicate_rows_and_a_huge_mean(method, options, gamma, alpha):
    X, y = waves()
    X[200:] = X[:100]
    K = np.exp(-gamma * ((X[:, None] - X) ** 2).sum(axis=2))
    dual, intercept = exact(K, y, alpha)
    model = ridge(alpha, gamma, tol=1e-11, solver_options=options).fit(X, y + 1e8)
    np.testing.assert_allclose(model.predict(X) - 1e8, K @ dual + intercept, atol=1e-4)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("alpha", [0, 1e-15])
def test_no_penalty_interpolates_and_averages_duplicates(alpha, fit_intercept):
    (X, y), new = waves(60), waves(9, seed=1)[0]
    dual, intercept = exact(rbf_kernel(X, gamma=0.3), y, 0.0, None, fit_intercept)
    expected = rbf_kernel(new, X, gamma=0.3) @ dual + intercept
    model = ridge(alpha, fit_intercept=fit_intercept)
    np.testing.assert_allclose(model.fit(X, y).predict(new), expected, atol=1e-8)
    assert model.methods_ == ("cholesky",)
    model.fit(np.r_[X, X], np.r_[y + 3, y - 1], np.repeat([1, 3], 60))
    np.testing.assert_allclose(model.predict(new), expected, atol=1e-8)
    assert model.objective_ == pytest.approx(60 * 12)


def test_no_penalty_is_refused_if_the_matrix_does_not_fit():
    with pytest.raises(ValueError, match="cache_size of at least 2 MB"):
        ridge(0, solver_options=SMALL_CACHE).fit(*waves())


def test_an_interpolant_that_rounding_forbids_is_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="alpha"):
        ridge(0).fit(*waves(100, 1))


@BY_METHOD
@pytest.mark.parametrize("alpha", [1e-2, 0])
def test_an_indefinite_matrix_is_refused(method, options, alpha):
    X, y = waves()
    # Its negative direction is spread over all rows, so that small blocks look sound.
    signs = np.random.default_rng(0).choice([-1, 1], len(y))
    K = rbf_kernel(X) + np.eye(len(y)) - 3 * np.outer(signs, signs) / len(y)
    with pytest.raises(ValueError, match=r"semi-definite|cache_size"):
        DualCDRidge(alpha, kernel="precomputed", solver_options=options).fit(K, y)


def test_a_warm_start_saves_iterations():
    X, y = waves()
    model = ridge(tol=1e-10, warm_start=True, solver_options=SMALL_CACHE)
    cold = model.fit(X, y).n_iter_
    assert model.fit(X, y).methods_ == ()
    assert 1 < model.set_params(alpha=0.101).fit(X, y).n_iter_ < cold


def test_max_iter_stops_with_a_true_gap():
    X, y = waves()
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        model = ridge(max_iter=3, solver_options=SMALL_CACHE).fit(X, y)
    K = rbf_kernel(X, gamma=0.3)
    reached = objective(K, y, 0.1, model.dual_coef_, model.intercept_)
    assert model.n_iter_ == 3
    assert 0 < reached - objective(K, y, 0.1, *exact(K, y, 0.1)) <= model.dual_gap_


def test_a_fit_keeps_to_the_cache_and_repeats(capsys):
    X, y = waves(3000)
    model = ridge(solver_options={"cache_size": 12})
    first = model.set_params(verbose=1).fit(X, y).dual_coef_
    assert "100%" in capsys.readouterr().err
    tracemalloc.start()
    try:
        model.set_params(verbose=0).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 13 * 2**20
    np.testing.assert_array_equal(model.dual_coef_, first)


def test_a_singular_matrix_that_has_been_through_float32_is_fitted_with_a_warning():
    X, y = waves(100)
    K = (X @ X.T).astype(np.float32)
    with pytest.warns(ConvergenceWarning, match="Raise alpha"):
        model = DualCDRidge(1e-9, kernel="precomputed", fit_intercept=False).fit(K, y)
    expected = X @ np.linalg.lstsq(X, y, rcond=None)[0]
    np.testing.assert_allclose(model.predict(K), expected, atol=1e-5)


@BY_METHOD
@pytest.mark.parametrize("factor", [9e3, 1e4, 1.01e4])
def test_one_huge_row_does_not_make_alpha_look_like_rounding(method, options, factor):
    X, y = waves()
    X[0] *= factor
    K = (X @ X.T) ** 2
    model = DualCDRidge(kernel="poly", degree=2, gamma=1.0, tol=1e-10, solver_options=options)
    dual, intercept = exact(K, y, 1.0)
    predicted = model.fit(X, y).predict(X[1:])
    np.testing.assert_allclose(predicted, K[1:] @ dual + intercept, atol=1e-4)
    assert model.methods_ == (method,)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_polynomial_of_raw_features_is_as_accurate_as_rounding_allows():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    Z = np.c_[X / np.sqrt(10), np.ones(len(X))]
    features = np.einsum("ni,nj,nk->nijk", Z, Z, Z).reshape(len(X), -1)
    vectors, values, _ = np.linalg.svd(features, full_matrices=False)
    expected = vectors @ (values**2 / (values**2 + 1) * (y @ vectors))
    model = DualCDRidge(kernel="poly", gamma=0.1, coef0=1.0, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(model.predict(X), expected, atol=0.05 * y.std())
