"""Gram matrices of long vectors, which threads share out by positions."""

import tracemalloc

import numpy as np
import pytest
from cdlearn._kernels.data.blocks import outer_products
from cdlearn._kernels.data.gram import dense_gram
from cdlearn._kernels.data.outer_products import sum_outer_products
from cdlearn._kernels.data.storage import from_compressed, from_dense
from scipy import sparse


@pytest.mark.parametrize("n_threads", [1, 3, 16])
@pytest.mark.parametrize("is_rough", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("chosen", "known"), [(np.arange(1, 51), 0), (np.arange(60)[::-1].copy(), 33)]
)
def test_dense_products_equal_numpys(chosen, known, transposed, is_rough, n_threads):
    rng = np.random.default_rng(0)
    X, weights, shift = rng.standard_normal((20_011, 60)), rng.random(20_011), rng.random(60)
    stored = from_dense(X if transposed else np.ascontiguousarray(X.T))
    stored = stored.replace(**{"position_shift" if transposed else "vector_shift": shift})
    centred = (X - shift)[:, chosen]
    expected = centred.T @ (weights[:, None] * centred)
    gram = np.full_like(expected, np.nan)
    gram[:known, :known] = expected[:known, :known]
    dense_gram(stored, chosen, transposed, weights, known, gram, n_threads, is_rough=is_rough)
    np.testing.assert_allclose(gram, expected, rtol=0, atol=1e-2 if is_rough else 1e-9)


@pytest.mark.parametrize("share_weighted", [0.01, 0.5, 1])
def test_sparse_products_skip_the_positions_of_no_weight(share_weighted):
    rng = np.random.default_rng(0)
    X = sparse.csc_array(sparse.random(30_000, 40, density=0.1, random_state=rng))
    weights = rng.random(30_000) * (rng.random(30_000) < share_weighted)
    stored = from_compressed(X.data, X.indices, X.indptr, X.shape[0], True)
    expected = (X.T @ X.multiply(weights[:, None])).toarray()
    for n_threads in 1, 2, 16:
        found = sum_outer_products(stored, weights, n_threads, 1000)
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(("shape", "density"), [((20_000, 40), 0.1), ((300, 700), 0.3)])
def test_sparse_rows_are_summed_in_copies_or_in_shared_rows(shape, density):
    rng = np.random.default_rng(0)
    X, weights = sparse.random(*shape, density, "csr", random_state=rng), rng.random(shape[0])
    stored = from_compressed(X.data, X.indices, X.indptr, shape[1], X.has_sorted_indices)
    expected = np.tril((X.T @ X.multiply(weights[:, None])).toarray())
    for n_threads in 1, 3:
        np.testing.assert_allclose(outer_products(stored, weights, n_threads), expected, atol=1e-10)


def test_the_threads_of_a_dense_gram_matrix_keep_to_the_cache():
    X, every = np.random.default_rng(0).standard_normal((20_000, 100)), np.arange(100)
    gram, capacity = np.empty((100, 100)), 300
    tracemalloc.start()
    dense_gram(from_dense(X), every, True, None, 0, gram, 16, capacity=capacity)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * 8 * capacity**2
    np.testing.assert_allclose(gram, X.T @ X, atol=1e-8)
