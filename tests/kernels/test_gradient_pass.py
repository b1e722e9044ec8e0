"""The loss and its gradient from one pass over X, against NumPy."""

import numpy as np
import pytest
from cdlearn._kernels.losses.gradient_pass import gradient_pass
from cdlearn._kernels.losses.logistic import Logistic
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

from cdlearn._data.kinds import stored_rows


@pytest.mark.parametrize("layout", ["rows", "columns", "sparse"])
@pytest.mark.parametrize("shape", [(2, 1), (1025, 3), (9001, 45)])
@pytest.mark.parametrize("n_threads", [1, 3])
def test_it_equals_two_products(layout, shape, n_threads):
    rng, (n, p) = np.random.default_rng(0), shape
    X = rng.normal(size=shape).astype(np.float32)
    w, shift, offset = rng.normal(size=p), rng.normal(size=p), rng.normal(size=n)
    y, weights = rng.choice([-1.0, 1.0], n), rng.integers(0, 3, n) / 2
    if layout == "columns":
        stored = stored_rows(X.T.copy()).replace(vector_shift=shift)
    else:
        stored = stored_rows(X if layout == "rows" else sparse.csr_array(X))
        stored = stored.replace(position_shift=shift)
    rows, loss = np.empty((3, n)), Logistic(y, weights)
    found = gradient_pass(stored, layout == "columns", loss, w, 0.5, offset, rows, n_threads)
    eta = (X - shift) @ w + 0.5 + offset
    slopes = -weights * y * expit(-y * eta)
    expected = weights @ np.logaddexp(0, -y * eta), slopes.sum(), slopes @ (X - shift)
    assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-11, atol=1e-11)
    assert_allclose(rows[:2], [eta, slopes], atol=1e-12)
