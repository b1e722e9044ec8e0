"""Fit models on two threads with the installed cdlearn, and compare them with scikit-learn's.

Usage: python tools/smoke_test.py, in an environment that has the wheel and nothing more.
"""

import pickle
import pkgutil
import platform
import sys
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn import linear_model, svm

import cdlearn

N, P = 2100, 200  # enough for two threads, even when 60% of the entries are stored


def check_contents() -> None:
    package = Path(cdlearn.__file__).parent
    assert package.parent.name.endswith("-packages"), f"{package} is not an installed copy"
    for name in "py.typed", "_kernels/losses/loss.pxd", "_kernels/penalties/penalty.pxd":
        assert (package / name).exists(), f"{name} is missing"
    for module in pkgutil.walk_packages([str(package / "_kernels")], "cdlearn._kernels."):
        import_module(module.name)


def cases():
    """Each is a model, its equal in scikit-learn, and their data."""
    rng = np.random.default_rng(0)
    X = rng.integers(-3, 4, (N, P)) * (rng.random((N, P)) < 0.7) * 1.0
    y = X[:, :10] @ rng.normal(scale=0.2, size=10) + rng.normal(size=N)
    labels, counts = np.digitize(y, [-0.5, 0.5]), rng.poisson(np.exp(y / 4))
    lasso = linear_model.Lasso(0.02, tol=1e-10)
    yield cdlearn.ParallelCDLasso(0.02), lasso, X, y
    yield cdlearn.ParallelCDLasso(0.02, solver="async"), lasso, X, y
    yield cdlearn.CompositeCDRegressor(0.02), lasso, X, y
    yield cdlearn.TVRegression(0.02, l1_ratio=1), lasso, X, y
    yield cdlearn.ParallelCDLassoCV(alphas=[0.02, 9], cv=2), lasso, X, y
    yield cdlearn.DualCDRidge(10), linear_model.Ridge(10), X, y
    yield cdlearn.KaczmarzRegressor(), linear_model.LinearRegression(), X, y
    softmax = cdlearn.ParallelCDLogisticRegression(0.1, l1_ratio=0, multi_class="multinomial")
    yield softmax, linear_model.LogisticRegression(C=1 / (0.1 * N), tol=1e-8), X, labels
    poisson = cdlearn.ParallelCDGLM(0.1, family="poisson", l1_ratio=0)
    yield poisson, linear_model.PoissonRegressor(alpha=0.1, tol=1e-8), X, counts
    hinge = {"C": 0.001, "loss": "squared_hinge", "fit_intercept": False}
    yield cdlearn.DualCDSVM(**hinge), svm.LinearSVC(**hinge, tol=1e-8), X, y > 0


def main() -> None:
    warnings.simplefilter("error", UserWarning)
    check_contents()
    for model, reference, X, y in cases():
        expected = reference.fit(X, y).coef_
        model.set_params(n_jobs=2, tol=1e-10)
        for stored in X, np.asfortranarray(X, np.float32), X.astype(np.int8), sparse.csr_array(X):
            fitted = pickle.loads(pickle.dumps(model.fit(stored, y)))
            assert fitted.n_threads_ == 2, f"{model} ran on one thread: is OpenMP missing?"
            np.testing.assert_allclose(fitted.coef_, expected, atol=1e-4, err_msg=repr(model))
    print(f"cdlearn {cdlearn.__version__} works on {sys.platform} {platform.machine()}.")


if __name__ == "__main__":
    main()
