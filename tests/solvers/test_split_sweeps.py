"""Sweeps in which each thread owns a range of the features."""

import numpy as np
import pytest
from cdlearn._kernels.data.storage import from_compressed
from cdlearn._kernels.penalties.penalty import BoxedQuadratic
from cdlearn._kernels.sweeps.samplers import Sampler
from cdlearn._kernels.sweeps.split_sweep import split_positions, split_sweep
from scipy import sparse


@pytest.mark.parametrize("n_parts", [1, 2, 3])
def test_an_epoch_takes_each_batchs_steps_from_one_point(n_parts):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(203, 40)) * (rng.random((203, 40)) < 0.1)
    X, mean, y = sparse.csr_matrix(rows), rows.mean(axis=0), rng.normal(size=203)
    vectors = from_compressed(X.data, X.indices, X.indptr, 40, True).replace(
        multiple=np.ones(203), overlap=rows @ mean, direction_square=mean @ mean
    )
    penalty = BoxedQuadratic(y, np.zeros(203), np.full(203, -0.1), np.full(203, 0.1))
    x, residual, step = np.zeros(203), np.zeros(42), np.full(203, 0.1)
    parts = split_positions(vectors, n_parts)
    split_sweep(vectors, parts, penalty, Sampler(203, 1, 0), 5, step, x, residual)

    expected, centred = np.zeros(203), rows - mean
    for batch in np.split(np.arange(203), range(5, 203, 5)):
        slopes = centred[batch] @ (expected @ centred) - y[batch]
        expected[batch] = np.clip(-0.1 * slopes, -0.1, 0.1)
    np.testing.assert_allclose(x, expected, atol=1e-13)
    np.testing.assert_allclose(residual[:-2] - residual[-2] * mean, x @ centred, atol=1e-13)
