"""Dense int8, uint8 and bool matrices are read where they lie."""

import tracemalloc

import numpy as np
import pytest
from sklearn.base import clone

from cdlearn import (
    NonconvexCDRegressor,
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLassoCV,
    ParallelCDLogisticRegression,
    PathCV,
)

RANGES = {np.int8: (-128, 128), np.uint8: (0, 256), np.bool_: (0, 2)}


def problem(dtype, n, p):
    rng = np.random.default_rng(0)
    X = rng.integers(*RANGES[dtype], size=(n, p), dtype=dtype)
    signal = X[:, :5] @ np.arange(1.0, 6)
    return X, (signal - signal.mean()) / signal.std() + 0.5 * rng.normal(size=n)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", RANGES)
@pytest.mark.parametrize(
    "model",
    [
        ParallelCDLasso(0.02, tol=1e-12),
        ParallelCDLasso(0.02, tol=1e-12, solver="plain", fit_intercept=False),
        ParallelCDGroupLasso(0.02, groups=np.arange(30) // 3, tol=1e-12),
        NonconvexCDRegressor(0.05, tol=1e-10),
        ParallelCDLogisticRegression(tol=1e-12),
        ParallelCDLassoCV(alphas=5, cv=3, tol=1e-12),
    ],
    ids=repr,
)
def test_bytes_give_the_model_of_their_floats(model, dtype, order):
    X, y = problem(dtype, 200, 30)
    y = y > 0 if isinstance(model, ParallelCDLogisticRegression) else y
    expected, fitted = clone(model).fit(X.astype(float), y), clone(model).fit(X.copy(order), y)
    np.testing.assert_allclose(fitted.coef_, expected.coef_, atol=1e-5 * abs(expected.coef_).max())
    assert fitted.score(X, y) == pytest.approx(expected.score(X.astype(float), y))


@pytest.mark.parametrize(
    "model",
    [
        ParallelCDLassoCV(alphas=5, eps=0.3, cv=3),
        PathCV(ParallelCDLasso(), values=[20.0, 10.0], cv=3),
    ],
    ids=repr,
)
def test_a_mapped_matrix_is_never_converted_whole(model, tmp_path):
    X, y = problem(np.int8, 2000, 6000)
    np.save(tmp_path / "X.npy", np.asfortranarray(X))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        predictions = model.fit(mapped, y).predict(mapped)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes
    np.testing.assert_allclose(predictions[:50], model.predict(X[:50].astype(float)))
    assert np.corrcoef(predictions, y)[0, 1] > 0.7
