"""Each way to solve Newton's system, against the matrix formed by NumPy."""

import numpy as np
import pytest
from scipy import sparse

from cdlearn._solvers.linalg.curvatures import Diagonal, RankOne, Weighted
from cdlearn._solvers.linalg.linear_maps import Columns, Explicit, Identity, Rows
from cdlearn._solvers.linalg.multipliers import Clipped, Round
from cdlearn._solvers.linalg.newton_system import Hessian, NewtonSystem
from tests.support.designs import design_and_matrix

every_layout = pytest.mark.parametrize("layout", ["columns", "rows", "centred sparse rows"])
every_intercept = pytest.mark.parametrize("damping", [None, 0.0, 3.0])


def system(n, p, layout, damping):
    """Its parts, its matrix and a right-hand side. `damping` is D at the intercept, if any."""
    rng, has_intercept = np.random.default_rng(0), damping is not None
    X, is_centred = (rng.standard_normal((n, p)) + 1) * (rng.random((n, p)) < 0.6), " " in layout
    side = layout.split()[-1]
    design, A, _ = design_and_matrix(
        sparse.csr_matrix(X) if is_centred else X, side, None, is_centred
    )
    A = np.c_[A if side == "rows" else A.T, np.ones((n, int(has_intercept)))]
    weights = rng.random(n) * (rng.random(n) < 0.8)
    diagonal = np.append(rng.uniform(0.5, 2, p), [damping] if has_intercept else [])
    matrix = (Rows if side == "rows" else Columns)(design, has_intercept)
    parts = [Diagonal(diagonal), Weighted(matrix, weights)]
    return parts, np.diag(diagonal) + (A.T * weights) @ A, rng.standard_normal(len(diagonal))


@every_layout
@every_intercept
@pytest.mark.parametrize(("n", "p"), [(30, 8), (8, 30)])
def test_a_factor_on_the_shorter_side_is_exact(n, p, layout, damping):
    parts, matrix, right = system(n, p, layout, damping)
    methods = []
    x = NewtonSystem(1, 10, methods.append).solve(parts, right)
    assert methods == ["cholesky"]
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), rtol=1e-8)


@every_layout
@every_intercept
def test_the_preconditioner_is_exact_on_one_feature(layout, damping):
    parts, matrix, right = system(30, 1, layout, damping)
    x = Hessian(parts, len(right)).jacobi()(right)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), rtol=1e-10)


@pytest.mark.parametrize("capacity", [0, 10, 100], ids=["no factor", "of rows", "of features"])
def test_a_sparse_part_counts_in_every_method(capacity):
    parts, matrix, right = system(8, 30, "columns", 0.0)
    D = np.diff(np.eye(30), axis=0)
    matrix[:30, :30] += 5 * D.T @ D
    x = NewtonSystem(1, capacity).solve([*parts, Weighted(Explicit(D), np.full(29, 5.0))], right)
    exact = np.linalg.solve(matrix, right)
    assert (x - exact) @ matrix @ (x - exact) <= 1e-2 * (exact @ right)


def test_a_round_on_an_l1_norm_ends_at_its_closed_form():
    target, sigma = np.array([-3.0, -0.5, 0.0, 1.2, 4.0]), 2.0
    term = Clipped((-1.0, 1.0), Identity(5), sigma, np.zeros(5), np.zeros(5))
    current = Round(NewtonSystem(1, 10), Diagonal(np.ones(5)), -target, [term], sigma)
    current.minimise(20, tolerance=1e-12)
    multiplier = np.clip(sigma * target / (1 + sigma), -1, 1)
    np.testing.assert_allclose(term.multiplier, multiplier, atol=1e-10)
    np.testing.assert_allclose(current.moved, target - multiplier, atol=1e-10)


def test_parts_change_basis_as_their_matrices_do():
    rng = np.random.default_rng(0)
    v, basis = rng.random(4), rng.standard_normal((4, 6))
    for part, matrix in (RankOne(v, -2.0), -2 * np.outer(v, v)), (Diagonal(v), np.diag(v)):
        np.testing.assert_allclose(part.in_basis(basis), basis.T @ matrix @ basis)
