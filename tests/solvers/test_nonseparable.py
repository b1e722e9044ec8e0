"""solver="primal_dual" under a constraint that ties the coefficients together."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq
from sklearn.exceptions import ConvergenceWarning

from cdlearn import CompositeCDRegressor
from tests.support.convex import minimum
from tests.support.data import base_problem, random_weights

CONSTRAINTS = {
    "simplex": lambda w: [w >= 0, cp.sum(w) == 1],
    "l1_ball": lambda w: [cp.norm1(w) <= 1],
    "l2_ball": lambda w: [cp.norm2(w) <= 1],
}


@pytest.mark.parametrize("penalty", CONSTRAINTS)
@pytest.mark.parametrize(
    ("layout", "settings"),
    [(np.array, {}), (sparse.csr_array, {"sampling": "shuffle", "relaxation": 0.7})],
)
def test_it_reaches_the_optimum(penalty, layout, settings):
    X, y = base_problem(20, 30, density=0.7)
    X, weights = X * np.linspace(0, 3, 30), random_weights(20)
    w, b = cp.Variable(30), cp.Variable()
    loss = weights @ (y - X @ w - b) ** 2 / (2 * weights.sum())
    expected = minimum(loss, CONSTRAINTS[penalty](w))
    model = CompositeCDRegressor(penalty=penalty, solver="primal_dual", tol=1e-7, **settings)
    model.fit(layout(X), y, weights)
    w.value, b.value = model.coef_, model.intercept_
    assert model.methods_ == ("primal_dual",)
    assert max(np.max(each.violation()) for each in CONSTRAINTS[penalty](w)) < 1e-12
    assert loss.value == pytest.approx(expected, rel=1e-6)


def test_the_iterates_are_those_of_the_paper():
    X, y = base_problem(40, 6)
    X, y = X + 2 * X[:, :1], X.mean(axis=1) + 2 * X[:, 0] + 0.1 * y
    step = 0.95 / (X**2).sum(axis=0)

    def proximal_point(x):
        v = x + step * (X.T @ (y - X @ x))
        level = brentq(lambda t: np.maximum(v - t * step, 0).sum() - 1, -1e6, 1e6, xtol=1e-14)
        return np.maximum(v - level * step, 0)

    model = CompositeCDRegressor(penalty="simplex", solver="primal_dual", sampling="cyclic")
    with pytest.warns(ConvergenceWarning):
        model.set_params(max_iter=5, tol=0, fit_intercept=False).fit(X, y)
    x = np.full(6, 1 / 6)
    for i in list(range(6)) * 5:
        x[i] = proximal_point(x)[i]
    np.testing.assert_allclose(model.coef_, proximal_point(x), atol=1e-10)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"batch_size": 2}, "one coordinate at a time"),
        ({"relaxation": 1.5}, "step condition"),
        ({"solver_options": {"dual_step": 2}}, "no dual variable"),
        ({"solver_options": {"cache_size": 0}}, "cache budget"),
    ],
)
def test_a_setting_that_cannot_act_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        CompositeCDRegressor(penalty="simplex", solver="primal_dual", **settings).fit(
            *base_problem()
        )
