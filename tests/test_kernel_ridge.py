"""The drop-in `KernelRidge`, against scikit-learn's."""

import threading
from inspect import signature

import numpy as np
import pytest
from scipy import linalg, sparse
from sklearn import kernel_ridge
from sklearn.datasets import load_breast_cancer
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdlearn.kernel_ridge import KernelRidge

RNG = np.random.default_rng(0)
X, NEW, Y = RNG.random((40, 5)), RNG.random((7, 5)), RNG.normal(size=(40, 2))


def intersection(x, z, power=1):
    return np.minimum(x, z).sum() ** power


def assert_agrees(X, y, new, weights=None, atol=1e-9, **parameters):
    ours = KernelRidge(**parameters).fit(X, y, weights)
    theirs = kernel_ridge.KernelRidge(**parameters).fit(X, y, weights)
    for pair in (ours.dual_coef_, theirs.dual_coef_), (ours.predict(new), theirs.predict(new)):
        np.testing.assert_allclose(*pair, atol=atol)
        assert (pair[0].shape, pair[0].dtype) == (pair[1].shape, pair[1].dtype)
    assert ours.X_fit_.shape == theirs.X_fit_.shape


def test_the_signature_is_that_of_scikit_learn():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in signature(kind).parameters.values()]
        for kind in (KernelRidge, kernel_ridge.KernelRidge)
    )
    assert ours == theirs


@pytest.mark.parametrize(
    "parameters",
    [
        {"gamma": 3.0},
        {"kernel": "rbf", "degree": 2.5},
        {"kernel": "laplacian", "gamma": 0.7},
        {"kernel": "poly"},
        {"kernel": "polynomial", "degree": 2.0, "coef0": 0.5},
        {"kernel": "cosine"},
        {"kernel": "chi2", "gamma": 0.5},
        {"kernel": intersection, "kernel_params": {"power": 2}},
    ],
)
def test_kernels_mean_what_they_do_in_scikit_learn(parameters):
    assert_agrees(X, Y[:, 0], NEW, **parameters)
    assert_agrees(X, Y, NEW, np.arange(40) % 3, alpha=[0.1, 2], **parameters)


@pytest.mark.parametrize("kernel", ["linear", "rbf", "cosine"])
def test_containers_shapes_and_types(kernel):
    assert_agrees(sparse.csc_matrix(X), Y[:, :1], sparse.csr_array(NEW), 2.0, kernel=kernel)
    assert_agrees(sparse.csr_matrix(X), Y, NEW, kernel=kernel)
    assert_agrees((9 * X).astype(int), Y.tolist(), NEW.tolist(), kernel=kernel)
    for y in Y, Y.astype("f4"):
        assert_agrees(X.astype("f4"), y, NEW.astype("f4"), atol=1e-4, kernel=kernel)


@pytest.mark.filterwarnings("ignore:Singular matrix")
@pytest.mark.parametrize("kernel", ["sigmoid", "additive_chi2", "poly"])
def test_an_indefinite_kernel_gives_scikit_learns_model(kernel):
    assert_agrees(X, Y[:, 0], NEW, kernel=kernel, coef0=-1)
    assert_agrees(X, Y, NEW, np.arange(40) % 3, alpha=2, kernel=kernel, coef0=-1)


def test_an_indefinite_kernel_takes_an_alpha_for_each_target():
    duals = KernelRidge([0.1, 2], kernel="sigmoid", gamma=1).fit(X, Y).dual_coef_
    np.testing.assert_allclose(np.tanh(X @ X.T + 1) @ duals + [0.1, 2] * duals, Y, atol=1e-9)


def test_a_long_indefinite_solve_leaves_the_callers_thread_free_for_ctrl_c(monkeypatch):
    solve, threads = linalg.lapack.dgetrf, []

    def noted(*args, **kwargs):
        threads.append(threading.current_thread())
        return solve(*args, **kwargs)

    monkeypatch.setattr(linalg.lapack, "dgetrf", noted)
    KernelRidge(kernel="sigmoid").fit(np.tile(X, (15, 1)), np.tile(Y, (15, 1)))
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()


def test_a_nearly_singular_indefinite_kernel_warns():
    with pytest.warns(linalg.LinAlgWarning, match="nearly singular"):
        KernelRidge(1e-30, kernel="poly", coef0=-1).fit(X[:, :2], Y)


def test_an_indefinite_kernel_must_fit_in_the_cache():
    with pytest.raises(ValueError, match="5000 rows"):
        KernelRidge(kernel="sigmoid").fit(np.ones((5000, 1)), np.ones(5000))


def test_a_precomputed_kernel():
    assert_agrees(rbf_kernel(X), Y, rbf_kernel(NEW, X), kernel="precomputed")


@pytest.mark.parametrize("kernel", ["linear", "cosine"])
def test_a_singular_kernel_with_no_penalty_gives_least_squares(kernel):
    rows = X / np.linalg.norm(X, axis=1, keepdims=True)
    model = KernelRidge(0, kernel=kernel).fit(rows, Y)
    expected = rows @ np.linalg.lstsq(rows, Y, rcond=None)[0]
    np.testing.assert_allclose(model.predict(rows), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"kernel": "sigmoid", "alpha": -1}, "alpha"),
        ({"kernel": "sigmoid", "gamma": 0, "alpha": 0}, "singular"),
        ({"kernel": lambda x, z: np.abs(x - z).sum()}, "semi-definite"),
        ({"kernel": "poly", "degree": 2.5}, "degree"),
        ({"kernel": "gaussian"}, "kernel"),
        ({"gamma": "scale"}, "gamma"),
        ({"kernel_params": 3}, "kernel_params"),
        ({"alpha": -1}, "alpha"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_no_model(parameters, message):
    model = KernelRidge(**parameters)
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)
    assert not hasattr(model, "n_features_in_")


@parametrize_with_checks([KernelRidge(), KernelRidge(kernel="rbf")])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("parameters", [{}, {"kernel": "rbf", "gamma": 1e-5, "alpha": 1e-6}])
def test_float32_predictions_keep_their_digits_where_the_duals_cancel(parameters):
    X, y = (each.astype(np.float32) for each in load_breast_cancer(return_X_y=True))
    exact = kernel_ridge.KernelRidge(**parameters).fit(X.astype(float), y.astype(float))
    predictions = KernelRidge(**parameters).fit(X, y).predict(X)
    assert predictions.dtype == np.float32
    np.testing.assert_allclose(predictions, exact.predict(X.astype(float)), atol=1e-4)
