"""Products and factorisations, against NumPy's."""

import numpy as np
import pytest
from cdlearn._kernels.data.gram import dense_gram
from cdlearn._kernels.data.storage import from_dense
from cdlearn._kernels.linalg.definite import invert_upper

from cdlearn._solvers.linalg.factors import (
    NullSpace,
    PivotedQR,
    cholesky,
    eigendecompose,
    times,
    triangulate,
)

each_team = pytest.mark.parametrize("n_threads", [1, 2])
SIZES = [1, 2, 25, 97, 430]


def normal(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


@pytest.mark.parametrize("shape", [(6, 1, 1), (25, 130, 49), (500, 260, 100)])
@pytest.mark.parametrize("order", "CF")
@each_team
def test_products_of_any_layout(shape, order, n_threads):
    left = np.array(normal(*shape[:2]), order=order)
    right = np.array(normal(*shape[1:]), order=order)
    np.testing.assert_allclose(times(left, right, n_threads), left @ right, atol=1e-10)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("count", [1, 30])
@each_team
def test_cholesky_solves_for_one_or_many(size, count, n_threads):
    vectors, rights = normal(size, 2 * size), normal(count, size)
    gram = vectors @ vectors.T
    found = cholesky(np.tril(gram), n_threads).solve(rights)
    np.testing.assert_allclose(found @ gram, rights, atol=1e-10)


@each_team
def test_a_large_gram_matrix_and_its_factor_are_formed_in_wider_blocks(n_threads):
    vectors, right = normal(1250, 900), normal(1250)
    gram, chosen = np.empty((1250, 1250)), np.arange(1250, dtype=np.intp)
    for is_rough, error in (True, 1e-2), (False, 1e-10):
        dense_gram(from_dense(vectors), chosen, False, None, 0, gram, n_threads, None, is_rough)
        assert np.abs(gram - vectors @ vectors.T).max() < error
    found = cholesky(np.tril(gram) + np.eye(1250), n_threads).solve(right)
    np.testing.assert_allclose(found @ gram + found, right, atol=1e-10)


@each_team
def test_cholesky_sets_many_dependent_vectors_aside(n_threads):
    vectors = normal(200, 60) @ normal(60, 300)
    vectors[3] = 0
    factor = cholesky(vectors @ vectors.T, n_threads, 1e-7)
    null_vectors = factor.null_vectors(np.linalg.norm(vectors, axis=1))
    assert (len(factor.kept), len(null_vectors)) == (60, 139)
    np.testing.assert_allclose(null_vectors @ vectors, 0, atol=1e-6)


@pytest.mark.parametrize("size", SIZES)
@each_team
def test_qr_solves_least_squares_a_block_at_a_time(size, n_threads):
    rows = normal(size + 2, 2 * size + 3)
    short = triangulate(np.zeros((size + 2, size)), np.array_split(rows, 3, axis=1), n_threads)
    expected = np.linalg.lstsq(rows[:size].T, rows[size:].T, rcond=None)[0].T
    found = PivotedQR(short[:size], n_threads).least_squares(short[size:])
    np.testing.assert_allclose(found, expected, atol=1e-11)


@each_team
def test_pivoting_finds_the_rank_and_the_combinations(n_threads):
    vectors = normal(40, 7) @ normal(7, 30)
    qr = PivotedQR(vectors, n_threads, share=1e-12)
    assert len(qr.factor.kept) == 7
    np.testing.assert_allclose(qr.echelon_form().T @ vectors[qr.factor.kept], vectors, atol=1e-11)


def test_a_null_space_keeps_unrelated_entries_apart():
    basis = np.array([[0, 0, 1, 0, -1], [0, 1, 0, -1, 0.0]])
    found = NullSpace(basis, np.ones(5), 0, 1).remove(np.array([1e-30, 1e20, 1e-20, 0, 0]))
    np.testing.assert_allclose(found, [1e-30, 5e19, 5e-21, 5e19, 5e-21], rtol=1e-14)


@pytest.mark.parametrize("size", [1, 30, 450])
@pytest.mark.parametrize("kind", ["full", "low rank", "identity", "zero"])
def test_eigenvectors_are_orthonormal_and_rebuild_the_matrix(size, kind):
    vectors = normal(size, size if kind == "full" else 2)
    gram = {"identity": np.eye(size), "zero": np.zeros((size, size))}.get(kind, vectors @ vectors.T)
    values, basis = eigendecompose(np.tril(gram))
    np.testing.assert_allclose(values, np.linalg.eigvalsh(gram), atol=1e-10)
    np.testing.assert_allclose(basis @ basis.T, np.eye(size), atol=1e-11)
    np.testing.assert_allclose(basis.T * values @ basis, gram, atol=1e-9)


@pytest.mark.parametrize("size", SIZES)
@each_team
def test_a_factor_is_inverted_in_place(size, n_threads):
    vectors = normal(size, 2 * size)
    gram = vectors @ vectors.T
    invert_upper(inverse := cholesky(gram.copy(), n_threads).upper, n_threads)
    np.testing.assert_allclose(inverse @ inverse.T @ gram, np.eye(size), atol=1e-10)


@pytest.mark.parametrize("pivot", [1e-80, 1e-140])
def test_an_inverse_that_overflows_does_not_pass_for_well_conditioned(pivot):
    factor = cholesky(np.diag([1, pivot**2, 1]), 1)
    assert factor.smallest_eigenvalue(np.ones(3)) <= pivot**2
