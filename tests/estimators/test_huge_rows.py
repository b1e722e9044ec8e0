"""A row of fill values in X either does no harm, or is named in a warning."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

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
    assert ParallelCDLasso(1e18).fit(1e20 * X, y).converged_
    X[7, 3] = 1e20
    assert ParallelCDLasso(0.01).fit(X, y).converged_
