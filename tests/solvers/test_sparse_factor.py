"""The sparse Cholesky factor, against a dense solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cdlearn._data.design import Design
from cdlearn._data.kinds import Compressed, stored_rows
from cdlearn._solvers.linalg.linear_maps import Columns
from cdlearn._solvers.linalg.sparse_factor import ENTRY_BYTES, SparseFactor


def factor_of(X, has_intercept, cache_bytes=2**25):
    source = Compressed(stored_rows(sparse.csr_array(X)), True, None, 1, cache_bytes)
    return SparseFactor(Columns(Design(source, (X**2).sum(axis=0), None), has_intercept))


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("density", [0, 0.005, 0.02, 0.5])
@pytest.mark.parametrize("n_entries", [50, 10**6])
def test_it_solves_for_one_set_of_weights_after_another(density, has_intercept, n_entries):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 150)) * (rng.random((200, 150)) < density)
    factor = factor_of(X, has_intercept, ENTRY_BYTES * n_entries)
    A = np.c_[X, np.ones(200)] if has_intercept else X
    for _ in range(2):
        weights, (diagonal, right) = rng.integers(3, size=200) / 2, rng.random((2, A.shape[1]))
        expected = np.linalg.solve(np.diag(diagonal) + (A.T * weights) @ A, right)
        assert_allclose(factor.factor(weights, diagonal)(right), expected, rtol=1e-8, atol=1e-11)


def test_a_chain_leaves_almost_no_core():
    X = np.eye(300) - np.eye(300, k=1)
    assert factor_of(X[:, np.random.default_rng(0).permutation(300)], True).core_size < 30
