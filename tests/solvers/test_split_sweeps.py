"""Sweeps in which each thread owns a range of the features."""

import numpy as np
import pytest
from cdlearn._kernels.data.storage import from_compressed
from cdlearn._kernels.penalties.penalty import BoxedQuadratic
from cdlearn._kernels.sweeps.samplers import Sampler
from cdlearn._kernels.sweeps.split_sweep import split_positions, split_sweep
from scipy import sparse

from cdlearn import DualCDSVM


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


def documents(common_part):
    rng = np.random.default_rng(0)
    words = 20 * np.arange(200) + rng.integers(20, size=(2100, 200))
    values = rng.normal(size=words.shape) / 14
    words[:, 0], values[:, 0] = 0, common_part
    X = sparse.csr_matrix((values.ravel(), words.ravel(), 200 * np.arange(2101)))
    return X, rng.random(2100) < 0.4


@pytest.mark.parametrize(
    ("common_part", "fit_intercept", "is_safe"),
    [(0.1, False, True), (2, True, True), (2, False, False)],
)
def test_batches_are_kept_only_where_they_descend(common_part, fit_intercept, is_safe):
    X, y = documents(common_part)
    one, two, again = (
        DualCDSVM(0.3, loss="squared_hinge", fit_intercept=fit_intercept, n_jobs=n_jobs).fit(X, y)
        for n_jobs in (1, 2, 2)
    )
    if two.n_threads_ < 2:
        pytest.skip("needs two threads")
    assert (one.batch_size_, two.batch_size_) == (1, 32 if is_safe else 1)
    assert two.objective_ == pytest.approx(one.objective_, rel=1e-4)
    np.testing.assert_array_equal(two.coef_, again.coef_)
