"""Each kind of storage gives what NumPy does, for the operations that solvers ask of a design."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from cdlearn import ParallelCDLasso
from cdlearn._data.kinds import Compressed
from cdlearn._data.source import Source
from cdlearn._input.gate import read_training_data
from tests.support.data import random_weights
from tests.support.designs import design_and_matrix
from tests.support.storages import STORAGES

NAMES = ["c", "fortran", "c_float32", "csr", "csc", "csr_unsorted", "csc_float32_int64"]
RNG = np.random.default_rng(0)
X = RNG.integers(1, 9, (23, 11)) * (RNG.random((23, 11)) < 0.5) * 1.0
BLOCK = RNG.standard_normal((7, 23))
# The year is shifted, and so is the last level, which is in every row.
FRAME = pd.DataFrame({"a": np.arange(23) % 3, "x": X[:, 0], "b": np.arange(23) ** 2 % 9 // 2})
FRAME = FRAME.assign(year=90 + X[:, 1] / 4, c=np.arange(23) // 12, d=0)
FRAME = FRAME.astype(dict.fromkeys("abcd", "category"))
INPUTS = {name: STORAGES[name](X) for name in NAMES} | {"categories": FRAME}


def close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-10)


def test_every_kind_is_tried():
    kinds = {type(design_and_matrix(STORAGES[n](X), "rows", None, False)[0].source) for n in NAMES}
    kinds.add(type(design_and_matrix(FRAME, "columns", None, False)[0].source))
    assert kinds == {*Source.__subclasses__(), *Compressed.__subclasses__()}


@pytest.mark.parametrize("storage", INPUTS)
@pytest.mark.parametrize("side", ["columns", "rows"])
@pytest.mark.parametrize("weights", [None, random_weights(len(X))], ids=["equal", "weighted"])
@pytest.mark.parametrize("is_centred", [False, True])
def test_operations_on_the_centred_vectors(storage, side, weights, is_centred):
    design, A, metric = design_and_matrix(INPUTS[storage], side, weights, is_centred)
    xs, vs = BLOCK[:, : len(A)], BLOCK[:, : A.shape[1]]
    close(design.combine_each(xs), xs @ A)
    close(design.products_with_each(vs), vs @ A.T)
    close(design.fetch(range(2, 7), range(3, 10)), A[2:7, 3:10])
    close(np.tril(design.lower_gram()), np.tril((A * metric) @ A.T))


@pytest.mark.parametrize("storage", INPUTS)
@pytest.mark.parametrize("side", ["columns", "rows"])
def test_sums_in_other_weights_over_some_vectors(storage, side):
    design, A, _ = design_and_matrix(INPUTS[storage], side, None, False)
    design, A = design.take(chosen := np.array([8, 1, 4], dtype=np.intp)), A[chosen]
    weights = np.maximum(BLOCK[0, : A.shape[1]], 0)
    close(design.weighted_squares(weights), A**2 @ weights)
    close(design.weighted_gram(weights), (A * weights) @ A.T)
    close(design.weighted_gram(0 * weights), np.zeros((3, 3)))
    close(np.tril(design.outer_products(np.arange(1.0, 4))), np.tril((A.T * [1, 2, 3]) @ A))


@pytest.mark.parametrize(
    "layout", [np.array, np.asfortranarray, sparse.csr_matrix, sparse.csc_matrix]
)
def test_a_column_is_fetched_exactly_though_the_data_are_shifted(layout):
    given = np.c_[X / 7, 1e9 + BLOCK[0]]
    data = read_training_data(ParallelCDLasso(), layout(given), 0, None, by_columns=True)
    assert_array_equal(np.transpose([data.column(j) for j in range(given.shape[1])]), given)
