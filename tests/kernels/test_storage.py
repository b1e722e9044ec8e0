"""Scans, Gram matrices and transposition against NumPy, for all six storages."""

import threading

import numpy as np
import pytest
from cdlearn._kernels.data.scans import Term, across, along
from cdlearn._kernels.data.storage import from_compressed, from_dense
from cdlearn._kernels.data.transpose import Transpose
from cdlearn._kernels.work import Cancelled, cancel_when
from scipy import sparse

from tests.support.data import base_problem, random_weights
from tests.support.designs import design_and_matrix
from tests.support.storages import LAYOUTS, STORAGES

TYPES = [(v, i) for v in ("float32", "float64") for i in (None, "int32", "int64")]
# Lengths on both sides of the SIMD widths; and one size that is shared among threads.
SHAPES = [(1, 1), (3, 7), (5, 33), (70, 131), (900, 701)]


def matrix(shape):
    return base_problem(*shape, density=0.6, seed=1)[0].astype(np.float32).astype(float)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-9)


@pytest.fixture(params=TYPES, ids=str)
def store(request):
    value_type, index_type = request.param

    def vectors(S):
        if index_type is None:
            return from_dense(S.astype(value_type))
        S = sparse.csr_matrix(S, dtype=value_type)
        return from_compressed(S.data, S.indices.astype(index_type), S.indptr, S.shape[1], True)

    return vectors


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("shift", [None, "vector_shift", "position_shift"])
def test_scans_equal_numpy(store, shape, shift):
    S = matrix(shape)
    A = store(S)
    if shift:
        axis = shift == "position_shift"
        amounts = random_weights(shape[axis])
        A = A.replace(**{shift: amounts})
        S = S - (amounts if axis else amounts[:, None]) * (A.is_dense | (S != 0))
    for scan, M in ((along, S), (across, S.T)):
        v = random_weights(M.shape[1], seed=2)
        assert_close(scan(A, v, 3), M @ v)
        for given, weights in ((v, v), (None, np.ones_like(v))):
            assert_close(scan(A, given, 3, Term.MOMENTS), np.c_[M @ weights, M**2 @ weights])
            assert_close(scan(A, given, 3, Term.PATTERN), (M != 0) @ weights)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_transpose_filled_in_parts_equals_numpy(store, shape):
    S, v = matrix(shape), random_weights(shape[0])
    transpose = Transpose(store(S), 3)
    for stride in (5, 2, 1):
        chosen = np.arange(0, shape[1], stride)
        assert_close(along(transpose.take(chosen), v, 1), v @ S[:, chosen])


def test_a_transpose_whose_filling_was_cut_short_hands_out_nothing():
    """Folds share one, and the others run on for a moment after Ctrl-C has stopped the first."""
    transpose, every = Transpose(from_dense(np.ones((2400, 2000), np.float32)), 1), np.arange(2000)
    cancel_when(flag := threading.Event())
    flag.set()
    with pytest.raises(Cancelled):
        transpose.take(every)
    cancel_when(None)
    with pytest.raises(Cancelled):
        transpose.take(every)


@pytest.mark.parametrize(
    "storage",
    [
        *LAYOUTS,
        "c_float32",
        "fortran_float32",
        "csr_float32",
        "csc_int64_indices",
        "csc_float32_int64",
    ],
)
@pytest.mark.parametrize("side", ["columns", "rows"])
@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("shape", [(9, 7), (650, 600)], ids=str)
def test_products_and_growing_gram_matrices_equal_numpy(storage, side, is_centred, shape):
    X, weights = matrix(shape), random_weights(shape[0]) if is_centred else None
    X[:, 2] += 1024
    design, A, metric = design_and_matrix(STORAGES[storage](X), side, weights, is_centred, n_jobs=3)
    assert_close(design.squared_norms, A**2 @ metric)
    for stride in (14, 4, 2, 6):
        chosen = np.arange(2, min(len(A), 200), stride)
        part, B = design.take(chosen), A[chosen]
        x, v = random_weights(len(B)), random_weights(B.shape[1])
        assert_close(part.products(v), B @ v)
        assert_close(part.combine(x), x @ B)
        assert_close(part.gram(), (B * metric) @ B.T)
