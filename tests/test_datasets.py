"""The generators, against a separate implementation's figures and optimality conditions."""

import numpy as np
import pytest

from cdlearn.datasets import make_known_lasso, make_quadratic, make_sparse_lasso
from tests.support.data import dense

GENERATORS = (make_known_lasso, make_quadratic, make_sparse_lasso)


def test_the_sparse_lasso_has_its_fingerprints():
    X, y, _ = make_sparse_lasso()
    np.testing.assert_allclose([X.sum(), y[0]], [52.388684542, -0.046866214], rtol=1e-7)


@pytest.mark.parametrize(("per_row", "alpha"), [(10, 2.3838765e-4), (100, 2.6132307e-3)])
def test_the_sparse_lasso_has_the_alpha_of_the_experiments(per_row, alpha):
    X, y, _ = make_sparse_lasso(nonzeros_per_row=per_row)
    assert 0.05 * np.abs(X.T @ y).max() / len(y) == pytest.approx(alpha, rel=1e-7)


def test_the_sparse_lasso_has_the_asked_counts_and_noise():
    X, y, coef = make_sparse_lasso(4000, 30, nonzeros_per_row=7, n_informative=4, noise=0.5)
    assert (X.format, X.shape, np.count_nonzero(coef)) == ("csc", (4000, 30), 4)
    assert (np.count_nonzero(X.toarray(), axis=1) == 7).all()
    assert np.std(y - X @ coef) == pytest.approx(0.5, rel=0.05)


def test_the_quadratic_has_the_asked_rank_and_condition_number():
    X, y, coef = make_quadratic(30, rank=12, condition=400)
    spectrum = np.linalg.eigvalsh(X.T @ X)
    assert np.linalg.matrix_rank(X) == 12
    assert spectrum[-1] / spectrum[-12] == pytest.approx(400)
    np.testing.assert_allclose(X @ coef, y)


def test_an_aligned_quadratic_is_a_diagonal_plus_the_coupling():
    X, _, _ = make_quadratic(30, condition=50, alignment=1, coupling=3)
    rest = 4 * X.T @ X - 3
    np.testing.assert_allclose(rest, np.diag(np.diag(rest)), atol=1e-14)
    np.testing.assert_allclose([np.diag(rest).max(), np.diag(rest).min()], [1, 1 / 50])


def test_the_known_lasso_has_its_fingerprint():
    X, y, coef = make_known_lasso()
    objective = np.sum((y - X @ coef) ** 2) / 2 + np.abs(coef).sum()
    assert objective == pytest.approx(1.8225034620, rel=1e-10)


@pytest.mark.parametrize("alpha", [1e-4, 0.005, 3.0])
@pytest.mark.parametrize(("n", "p", "k"), [(200, 1000, 10), (50, 8, 8), (5, 40, 9), (1, 1, 1)])
def test_the_known_lasso_meets_the_optimality_conditions(n, p, k, alpha):
    X, y, coef = make_known_lasso(n, p, n_informative=k, alpha=alpha, random_state=3)
    residual = y - X @ coef
    pull = X.T @ residual / (n * alpha)
    assert np.flatnonzero(coef).tolist() == list(range(k))
    np.testing.assert_allclose(pull[:k], np.sign(coef[:k]), rtol=1e-9)
    assert (np.abs(pull[k:]) < 1).all()
    assert residual @ residual == pytest.approx(1)


@pytest.mark.parametrize("make", GENERATORS)
def test_the_seed_decides_the_problem(make):
    first, same, other = (make(random_state=s) for s in (1, np.random.RandomState(1), 2))
    for a, b, c in zip(first, same, other, strict=True):
        assert np.array_equal(dense(a), dense(b))
        assert not np.array_equal(dense(a), dense(c))


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        *((make, "n_features", value) for make in GENERATORS for value in (0, 2.5, None)),
        (make_sparse_lasso, "n_samples", -1),
        (make_sparse_lasso, "nonzeros_per_row", 2001),
        (make_sparse_lasso, "n_informative", 2001),
        (make_sparse_lasso, "noise", -0.1),
        (make_quadratic, "rank", 101),
        (make_quadratic, "rank", 1),
        (make_quadratic, "condition", 0.5),
        (make_quadratic, "alignment", 1.1),
        (make_quadratic, "coupling", np.nan),
        (make_known_lasso, "n_samples", True),
        (make_known_lasso, "n_informative", 0),
        (make_known_lasso, "alpha", 0),
        (make_known_lasso, "alpha", 1e308),
    ],
)
def test_a_bad_argument_is_refused_by_name(make, name, value):
    with pytest.raises(ValueError, match=name):
        make(**{name: value})
