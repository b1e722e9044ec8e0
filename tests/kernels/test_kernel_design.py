"""Kernel matrices and their products, against differences taken one pair at a time."""

import threading
import tracemalloc

import numpy as np
import pytest
from cdlearn._kernels.work import Cancelled, cancel_when
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator
from sklearn.metrics.pairwise import rbf_kernel, sigmoid_kernel

from cdlearn import DualCDRidge
from cdlearn._data.kernel import Kernel, NotSemidefiniteError
from cdlearn._data.kernel_design import kernel_products
from cdlearn._input.gate import read_training_data
from cdlearn._input.kernels import read_kernel
from cdlearn._solvers.pool import side_by_side

STORAGES = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "float32": lambda X: X.astype(np.float32),
    "bytes": lambda X: X.astype(np.int8),
    "CSR": sparse.csr_matrix,
    "CSC": lambda X: sparse.csc_matrix(X, dtype=np.float32),
}
KERNELS = [Kernel("rbf", 0.01), Kernel("laplacian", 0.03), Kernel("poly", 0.02, 3, 1.0)]
KERNELS += [Kernel("linear"), Kernel(lambda A, B: (A / 3) @ (B * 3).T)]


class Model(BaseEstimator):
    kernel, gamma, degree, coef0 = "rbf", "scale", 3, 0.0
    n_jobs, fit_intercept, _reads_bytes = 1, True, True
    drop_first, handle_unknown = False, "error"


def read(X, weights=None, n_threads=1, megabytes=100, **parameters):
    model = Model()
    vars(model).update(parameters, solver_options={"cache_size": megabytes})
    data = read_training_data(model, X, 0, weights, by_columns=False)
    data.n_threads = n_threads
    return model, data


def design(X, kernel, **options):
    return read(X, **options)[1].kernel_rows(kernel)


def reference(kernel, A, B):
    if kernel.function in ("rbf", "laplacian"):
        metric = "sqeuclidean" if kernel.function == "rbf" else "cityblock"
        return np.exp(-kernel.gamma * cdist(A, B, metric))
    if kernel.function == "poly":
        return (kernel.gamma * A @ B.T + kernel.coef0) ** kernel.degree
    return A @ B.T


def points(n, p, seed=0):
    """Whole numbers, which every storage holds. The columns go from empty to full."""
    rng = np.random.default_rng(seed)
    return rng.integers(-2, 6, (n, p)) * (rng.random((n, p)) < np.linspace(0, 1, p)) * 1.0


def assert_products(K, expected, x, at=None):
    for rough in (False, True):
        error = (K.entry_error(rough) + 4e-16 * np.abs(expected).max()) * np.abs(x).sum(-1).max()
        exact = x @ (expected if at is None else expected[at]).T
        assert_allclose(K.gram_products(x, rough, at), exact, rtol=0, atol=error)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_blocks_and_predictions_match_the_formula(kernel, storage):
    X, new = points(203, 21), points(50, 21, seed=1)
    K, expected = design(STORAGES[storage](X), kernel, n_threads=3), reference(kernel, X, X)
    rows, columns = np.array([5, 200, 5, 17]), np.arange(202, 30, -2)
    for rough in (False, True):
        close = {"rtol": 0, "atol": K.entry_error(rough)}
        assert_allclose(K.gram(rough), expected, **close)
        assert_allclose(K.block(rows, columns, rough), expected[rows][:, columns], **close)
    assert_allclose(K.squared_norms, expected.diagonal(), rtol=1e-14)
    coef = np.random.default_rng(0).normal(size=(3, len(columns)))
    for form in (np.asfortranarray, sparse.csc_matrix):
        scores = kernel_products(kernel, form(new), K.training_rows(columns), coef, 2)
        assert_allclose(scores, reference(kernel, new, X[columns]) @ coef.T, atol=1e-10)


@pytest.mark.parametrize("storage", ["C", "CSR"])
@pytest.mark.parametrize(("function", "p"), [("rbf", 3), ("rbf", 230), ("precomputed", 3)])
def test_products_match_the_matrix(function, p, storage):
    rng, X = np.random.default_rng(0), points(700, p)
    expected = reference(Kernel("rbf", 0.1 / p), X, X)
    given = expected if function == "precomputed" else X
    K = design(STORAGES[storage](given), Kernel(function, 0.1 / p), n_threads=2)
    view, x = rng.permutation(700)[:300], rng.normal(size=(3, 700))
    for share in (0, 0.1, 0.45, 0.8, 1):
        some = x * (rng.random(700) < share)
        assert_products(K, expected, some)
        assert_products(K, expected, some[0], at=rng.integers(700, size=600))
        assert_products(K.take(view), expected[view][:, view], some[1, view])


@pytest.mark.parametrize("storage", ["C", "CSR"])
@pytest.mark.parametrize("function", ["rbf", "laplacian"])
@pytest.mark.parametrize("gamma", [0, 1e-60, 1e-9, 0.1, 30, 1e12, 1e300])
@pytest.mark.parametrize("layout", ["large means", "far clusters", "tiny", "huge"])
def test_no_digits_are_lost(layout, gamma, function, storage):
    X = np.random.default_rng(0).normal(size=(90, 5))
    X += 1e6 * (layout == "large means") + 1e6 * (layout == "far clusters") * (X[:, :1] > 0)
    X *= {"tiny": 1e-30, "huge": 1e30}.get(layout, 1)
    X[7, 2], X[70] = 0, X[3]
    K = design(STORAGES[storage](X), kernel := Kernel(function, gamma))
    with np.errstate(over="ignore"):
        expected = reference(kernel, X, X)
    for rough in (False, True):
        gram = K.block(None, np.arange(89, -1, -1), rough)[:, ::-1]
        assert np.abs(gram - expected).max() <= K.entry_error(rough) < (2e-5 if rough else 1e-13)
        assert_array_equal(gram, K.gram(rough))
        assert_array_equal(gram[70], gram[3])
        assert_array_equal(gram.diagonal(), 1)


@pytest.mark.parametrize("storage", ["C", "CSR"])
@pytest.mark.parametrize("function", ["rbf", "laplacian", "poly"])
@pytest.mark.parametrize("p", [190, 3000])
def test_the_error_bound_holds_where_roundings_add_up(p, function, storage):
    rng = np.random.default_rng(0)
    for X in (rng.random((20, 1)) * np.ones(p), 0.1 * (rng.random((20, p)) < 0.4)):
        gamma = 1 / p / (X.std() if function == "laplacian" else X.var())
        K, long = design(STORAGES[storage](X), Kernel(function, gamma)), X.astype(np.longdouble)
        distances = (np.abs(long[:, None] - long) ** (1 + (function == "rbf"))).sum(axis=2)
        exact = (gamma * long @ long.T) ** 3 if function == "poly" else np.exp(-gamma * distances)
        for rough in (False, True):
            assert np.abs(K.gram(rough) - exact).max() <= K.entry_error(rough)


@pytest.mark.parametrize("function", ["rbf", "laplacian"])
def test_very_long_rows(function):
    X, kernel = points(40, 40_000), Kernel(function, 1e-5)
    K, expected = design(X, kernel, n_threads=2), reference(kernel, X, X)
    assert_allclose(K.gram(), expected, rtol=1e-12)
    for _ in range(2):
        assert_products(K, expected, np.arange(40.0))


def test_a_nearly_constant_kernel_keeps_what_varies():
    X, x = points(100, 5), np.resize([1.0, -1.0], 100)
    expected = np.expm1(-1e-13 * cdist(X, X, "sqeuclidean")) @ x
    products = design(X, Kernel("rbf", 1e-13)).gram_products(x, rough=True)
    assert_allclose(products, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize("storage", ["C", "CSR"])
def test_no_result_depends_on_the_cache(storage):
    rng, X = np.random.default_rng(0), STORAGES[storage](points(600, 200) / 7)
    xs = [rng.normal(size=600) * (rng.random(600) < share) for share in [0.3, 1, 0.1, 1, 1, 0.4]]
    results = []
    for megabytes in (0, 0.6, 100):
        data = read(X, n_threads=2, megabytes=megabytes)[1]

        def multiply(share, k):
            return share.kernel_rows(KERNELS[0]).gram_products(xs[k], rough=True)

        results.append(side_by_side(multiply, data, len(xs)))
        assert 0.2 * min(megabytes, 1) <= data.kernel_cache.n_bytes / 2**20 <= megabytes
    assert_array_equal(results[0], results[1])
    assert_array_equal(results[0], results[2])


def test_folds_share_the_cache():
    data = read(points(300, 200))[1]
    x = np.r_[np.ones(10), np.zeros(290)]
    for held_out in (slice(100, 150), slice(200, 250)):
        weights = np.ones(300)
        weights[held_out] = 0
        used = np.flatnonzero(weights)
        data.fold(weights, 1, 0).kernel_rows(KERNELS[0]).take(used).gram_products(x[used], True)
        assert data.kernel_cache.n_bytes == 10 * 300 * 4


@pytest.mark.parametrize("kernel", [KERNELS[0], KERNELS[-1]])
def test_no_product_holds_the_whole_matrix(kernel):
    X = points(4000, 3)
    tracemalloc.start()
    design(X, kernel, megabytes=1).gram_products(np.ones(4000))
    kernel_products(kernel, X, X, np.ones(4000), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000**2 * 8 / 4


def test_a_product_can_be_cancelled():
    K, flag = design(points(100, 3), KERNELS[0]), threading.Event()
    flag.set()
    cancel_when(flag)
    try:
        with pytest.raises(Cancelled):
            K.gram_products(np.ones(100))
    finally:
        cancel_when(None)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("storage", STORAGES)
def test_gamma_is_that_of_repeated_rows(storage, fit_intercept):
    X, counts = points(40, 6), np.arange(40) % 4
    given = read(STORAGES[storage](X), counts, fit_intercept=fit_intercept)
    assert read_kernel(*given).gamma == pytest.approx(1 / 6 / X.repeat(counts, axis=0).var())
    assert read_kernel(*read(X, gamma="auto")).gamma == 1 / 6
    assert read_kernel(*read(np.full((7, 3), 0.1))).gamma == 1


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"kernel": "sigmoid"}, "not positive semi-definite"),
        ({"kernel": "gaussian"}, "kernel must be one of"),
        ({"gamma": -1}, "gamma must be"),
        ({"gamma": "wide"}, "gamma must be"),
        ({"degree": 2}, "no effect without kernel='poly'"),
        ({"kernel": "linear", "gamma": 1.0}, "no effect"),
        ({"kernel": "poly", "degree": 2.5}, "degree must be an integer"),
        ({"kernel": "poly", "coef0": -1}, "not positive semi-definite"),
        ({"kernel": "poly", "gamma": 10, "degree": 400}, "overflows"),
        ({"kernel": "precomputed"}, "square"),
        ({"kernel": lambda A, B: np.ones(len(A))}, "expected shape"),
        ({"kernel": lambda A, B: A @ B.T * np.nan}, "NaN"),
        ({"kernel": lambda A, B: A @ B.T + A[:, 3:4]}, "not symmetric"),
        ({"kernel": sigmoid_kernel}, "not positive semi-definite"),
    ],
)
@pytest.mark.parametrize("megabytes", [0, 100])
def test_a_bad_kernel_is_refused(parameters, message, megabytes):
    model, data = read(points(30, 4), megabytes=megabytes, **parameters)
    with pytest.raises(ValueError, match=message):
        data.kernel_rows(read_kernel(model, data))


@pytest.mark.parametrize("storage", ["C", "F", "float32", "CSR"])
def test_a_precomputed_matrix_is_checked(storage):
    def check(K):
        return read_kernel(*read(STORAGES[storage](K), kernel="precomputed"))

    X = np.random.default_rng(0).normal(size=(300, 3)).astype(np.float32)
    K = rbf_kernel(X).astype(float)
    for sound in (K, X @ X.T, K.round(6), np.zeros((5, 5))):
        assert check(sound).is_precomputed
    for indefinite in (cdist(X, X), K - 0.001 * np.eye(300), -K):
        with pytest.raises(NotSemidefiniteError):
            check(indefinite)
    K[290, 4] += 0.01
    with pytest.raises(ValueError, match=r"not symmetric: .*K\[290, 4\]"):
        check(K)


def test_a_pair_outside_the_sample_is_checked():
    K = np.eye(2000)
    K[1, 3] = K[3, 1] = 1.1
    with pytest.raises(NotSemidefiniteError):
        read_kernel(*read(K, kernel="precomputed"))


@pytest.mark.parametrize("function", ["poly", "precomputed"])
def test_a_row_outside_a_view_does_not_loosen_its_bound_on_rounding(function):
    X = np.random.default_rng(0).normal(size=(30, 4))
    X[0] = 1e9
    X = X @ X.T if function == "precomputed" else X
    rest = X[1:, 1:] if function == "precomputed" else X[1:]
    whole, alone = design(X, Kernel(function)), design(rest, Kernel(function))
    for rough in (False, True):
        assert whole.take(slice(1, None)).entry_error(rough) <= alone.entry_error(rough)


def test_gamma_is_not_scaled_by_a_variance_that_has_underflowed():
    with pytest.raises(ValueError, match="squares underflow"):
        read_kernel(*read(1e-150 * np.random.default_rng(0).normal(size=(30, 4))))


def test_a_stored_callable_kernel_counts_against_ridges_budget():
    X, megabytes = 3 * np.random.default_rng(0).normal(size=(2500, 5)), 72
    options = {"cache_size": megabytes}
    model = DualCDRidge(1e-3, kernel=rbf_kernel, tol=1e-10, solver_options=options)
    tracemalloc.start()
    try:
        model.fit(X, X[:, 0] > 0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.25 * megabytes * 2**20
