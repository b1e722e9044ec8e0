"""The loops that read several dense vectors at a time, at every remainder, against NumPy."""

import numpy as np
import pytest
from cdlearn._kernels.data.block_products import as_block
from cdlearn._kernels.data.scans import Term, across, along
from cdlearn._kernels.data.storage import from_dense
from cdlearn._kernels.losses.softmax_rows import SoftmaxRows
from numpy.testing import assert_allclose
from scipy.special import log_softmax


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
@pytest.mark.parametrize("shifted", [None, "vector_shift", "position_shift"])
def test_scans_of_every_small_shape(dtype, shifted):
    rng = np.random.default_rng(0)
    for n, p in np.ndindex(10, 19):
        X = (20 * rng.normal(size=(n + 1, p + 1))).astype(dtype)
        shift = rng.normal(size=X.shape[shifted == "position_shift"])
        vectors = from_dense(X).replace(**{shifted: shift} if shifted else {})
        X = X - {None: 0.0, "vector_shift": shift[:, None], "position_shift": shift}[shifted]
        X, v, weights = X.astype(float), rng.normal(size=p + 1), rng.integers(0, 3, n + 1) / 2
        assert_allclose(along(vectors, v, 1), X @ v, atol=1e-11)
        assert_allclose(across(vectors, weights, 1), weights @ X, atol=1e-11)
        moments = np.c_[weights @ X, weights @ X**2]
        assert_allclose(across(vectors, weights, 1, Term.MOMENTS), moments, atol=1e-10)


@pytest.mark.parametrize("n_classes", [3, 16, 17, 1100])
@pytest.mark.parametrize("scale", [1, 200])
def test_the_softmax_in_float32(n_classes, scale):
    rng = np.random.default_rng(0)
    scores = scale * rng.normal(size=(600, n_classes)).astype(np.float32)
    labels, weights = rng.integers(0, n_classes, 600).astype(np.intp), rng.integers(0, 3, 600) / 2
    block, intercepts = as_block(scores, np.float32), rng.normal(size=n_classes)
    loss, sums = SoftmaxRows(labels, weights, n_classes, 2).residuals(block, intercepts)
    logs = log_softmax(scores + intercepts, axis=1)
    residuals = weights[:, None] * (np.exp(logs) - (labels[:, None] == np.arange(n_classes)))
    assert loss == pytest.approx(-weights @ logs[np.arange(600), labels], rel=1e-7)
    assert_allclose(block[:, :n_classes], residuals, atol=1e-6 * scale)
    assert_allclose(sums, residuals.sum(axis=0), atol=2e-5 * scale)
