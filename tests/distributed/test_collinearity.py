"""On Dask too, nearly collinear columns neither end a fit early nor pass for separation."""

from functools import partial

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from tests.support import partitions
from tests.support.collinear import CASES, A, B, N, collinear, least_objective

pytestmark = pytest.mark.usefixtures("local_scheduler")
ON_DASK = [
    "least squares",
    "only the difference matters",
    "unpenalised features",
    "logistic",
    "logistic, unpenalised features",
    "poisson",
    "gamma",
    "huber",
]


lazy = partial(partitions.lazy, rows=1001)


@pytest.mark.parametrize("share", [1e-5, 1e-7, 1e-9])
@pytest.mark.parametrize("case", ON_DASK)
def test_the_difference_of_two_columns_is_fitted(case, share):
    model, y = CASES[case]
    fitted = clone(model).set_params(max_iter=300).fit(*lazy(collinear(share), y))
    assert fitted.objective_ == pytest.approx(least_objective(model, y), rel=model.tol)


@pytest.mark.parametrize("case", ["least squares", "logistic"])
def test_a_dependence_that_only_rounding_breaks_is_not_fitted(case):
    (model, y), X = CASES[case], np.c_[A + 1e4, B / 3]
    fitted = clone(model).fit(*lazy(np.c_[X, X[:, 0] + X[:, 1]], y))
    assert fitted.objective_ == pytest.approx(clone(model).fit(X, y).objective_, rel=1e-6)
    assert np.abs(fitted.coef_).max() < 100


@pytest.mark.parametrize("share", [1, 1e-5])
@pytest.mark.parametrize("case", ["logistic", "poisson"])
def test_separation_is_reported_beside_collinear_columns(case, share):
    model, y = CASES[case]
    X = np.c_[collinear(share), (y == 0) & (np.arange(N) < 40)]
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        clone(model).fit(*lazy(X, y))


def test_a_far_row_on_the_right_side_changes_nothing():
    (model, y), X = CASES["logistic"], np.c_[A, B]
    fitted = clone(model).fit(*lazy(np.vstack([X, [1e6, 0]]), np.append(y, True)))
    np.testing.assert_allclose(fitted.coef_, clone(model).fit(X, y).coef_, rtol=1e-2)
