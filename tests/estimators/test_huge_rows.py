"""A row of fill values in X either does no harm, or is named in a warning."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from cdlearn import DualCDRidge, ParallelCDLasso, ParallelCDLogisticRegression


def problem():
    X = np.random.default_rng(0).standard_normal((60, 4))
    return X, X[:, 0] > X[:, 1]


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("model", [ParallelCDLasso, ParallelCDLogisticRegression, DualCDRidge])
def test_a_row_that_hides_the_others_is_named(model, storage):
    X, y = problem()
    X[7] = 1e20
    with pytest.warns(ConvergenceWarning, match="Row 7 of X"):
        assert not model(0.01).fit(storage(X), y).converged_


def test_huge_units_and_one_huge_entry_are_no_such_row():
    X, y = problem()
    model = ParallelCDLasso(1e18, tol=1e-12).fit(1e20 * X, y)
    assert model.converged_
    np.testing.assert_allclose(
        1e20 * model.coef_, Lasso(0.01, tol=1e-12).fit(X, y).coef_, atol=1e-6
    )
    X[7, 3] = 1e20
    model = ParallelCDLasso(0.01, tol=1e-12).fit(X, y)
    assert model.converged_
    # That feature fits its row for free, and is of no use to the others.
    others = Lasso(0.01 * 60 / 59, tol=1e-12).fit(np.delete(X, 7, 0)[:, :3], np.delete(y, 7))
    np.testing.assert_allclose(model.coef_[:3], others.coef_, atol=1e-6)
