"""Nearly collinear columns neither end a fit early nor pass for separation.

The right answer is the fit on a well-conditioned basis of the same columns.
"""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from cdlearn import NonconvexCDRegressor, ParallelCDLasso, ParallelCDLogisticRegression, PathCV
from tests.support.collinear import CASES, LABELS, A, B, N, Y, collinear, least_objective

WITH_A_FLAT_TAIL = ["logistic", "multinomial", "poisson", "tweedie", "cox"]


@pytest.mark.parametrize("way", ["dense", "sparse", "no room for a Gram matrix"])
@pytest.mark.parametrize("share", [1e-5, 1e-6, 1e-7, 1e-9])
@pytest.mark.parametrize("case", CASES)
def test_the_difference_of_two_columns_is_fitted(case, share, way):
    (model, y), X = CASES[case], collinear(share)
    options = {"cache_size": 0} if "room" in way else None
    fitted = clone(model).set_params(solver_options=options)
    fitted.fit(sparse.csr_matrix(X) if way == "sparse" else X, y)
    assert fitted.converged_
    assert fitted.objective_ == pytest.approx(least_objective(model, y), rel=model.tol)


@pytest.mark.parametrize("settings", [{}, {"sampling": "shuffle"}], ids=str)
def test_mcp_follows_the_difference_across_its_kinks(settings):
    X = collinear(1e-5)[:, :2]
    assert NonconvexCDRegressor(0.001, **settings).fit(X, Y).score(X, Y) > 0.994


def test_non_negative_coefficients_can_grow_together():
    X = 1000 * np.c_[A, 1e-7 * B - A]
    assert ParallelCDLasso(0, positive=True).fit(X, Y).score(X, Y) > 0.994


def test_every_point_of_a_search_sees_the_difference():
    search = PathCV(NonconvexCDRegressor(), values=[1e-3, 1e-4, 1e-5], cv=3, scoring="r2")
    assert search.fit(collinear(1e-5), Y).cv_results_["mean_test_score"].min() > 0.99


@pytest.mark.parametrize("solver", ["plain", "accelerated", "partitioned", "psca"])
@pytest.mark.parametrize("case", ["least squares", "unpenalised features", "logistic", "cox"])
def test_a_published_method_that_crawls_says_so(case, solver):
    model, y = CASES[case]
    with pytest.warns(ConvergenceWarning, match="slow on correlated data"):
        clone(model).set_params(solver=solver, max_iter=40).fit(collinear(1e-6), y)


@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("case", ["least squares", "logistic", "poisson", "cox"])
def test_a_dependence_that_only_rounding_breaks_is_not_fitted(case, offset):
    (model, y), X = CASES[case], np.c_[A + offset, B / 3]
    fitted = clone(model).fit(np.c_[X, X[:, 0] + X[:, 1]], y)
    assert fitted.objective_ == pytest.approx(clone(model).fit(X, y).objective_, rel=1e-6)
    assert np.abs(fitted.coef_).max() < 100


@pytest.mark.parametrize("spread", [1e5, 3e7, 1e9])
@pytest.mark.parametrize("case", WITH_A_FLAT_TAIL)
def test_two_timestamps_act_as_the_first_and_their_difference(case, spread):
    (model, y), first = CASES[case], 1.7e9 + spread * A
    second = first + 20 + 5 * B
    fitted = clone(model).fit(np.c_[first, second], y)
    expected = clone(model).set_params(tol=1e-10).fit(np.c_[first, second - first], y)
    assert fitted.objective_ == pytest.approx(expected.objective_, rel=1e-6)
    error = np.atleast_2d(fitted.coef_ - expected.coef_)[:, 1]
    # A softmax ignores a shift of all classes.
    assert (np.ptp(error) if case == "multinomial" else abs(error[0])) < 1e-3


@pytest.mark.parametrize("share", [1, 1e-5, 1e-7])
@pytest.mark.parametrize("case", WITH_A_FLAT_TAIL)
def test_separation_is_reported_beside_collinear_columns(case, share):
    model, y = CASES[case]
    # A level whose rows all lack the event, or are all of one class.
    is_zero = (y[:, 1] if case == "cox" else y) == 0
    X = np.c_[collinear(share), is_zero & (np.arange(N) < 40)]
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        clone(model).fit(X, y)


@pytest.mark.parametrize("share", [1e-3, 1e-6])
def test_classes_that_only_a_difference_separates_are_reported(share):
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        ParallelCDLogisticRegression(0).fit(collinear(share), B > 0)


@pytest.mark.parametrize("size", [1e4, 1e6, 1e9])
def test_a_far_row_on_the_right_side_changes_nothing(size):
    X, model = np.c_[A, B], ParallelCDLogisticRegression(0)
    expected = clone(model).fit(X, LABELS).coef_
    model.fit(np.vstack([X, [size, 0]]), np.append(LABELS, True))
    np.testing.assert_allclose(model.coef_, expected, rtol=1e-2)
