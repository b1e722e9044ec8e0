"""The composite models on raw columns, against Clarabel on rescaled variables."""

import cvxpy as cp
import numpy as np
import pytest

from cdlearn import CompositeCDRegressor, penalties
from tests.support.composite import every_penalty, level_of, loss_of, objective_at
from tests.support.convex import minimum


def raw_data(kind):
    rng = np.random.default_rng(0)
    if kind == "powers":
        t = rng.uniform(300, 400, 100)
        return t[:, None] ** np.arange(1, 5), 3 * np.sin(t / 15) + rng.normal(0, 0.3, 100)
    X = rng.standard_normal((60, 8))
    y = X[:, :3] @ [3, -2, 1] + rng.normal(0, 0.5, 60)
    if kind == "scales":
        return X * rng.permutation(np.logspace(-8, 8, 8)), y
    X[:, 1] = 1.7e12 + 1e10 * X[:, 1]
    return X, y


def assert_optimal(loss, penalty, formula, X, y):
    model = CompositeCDRegressor(0.05, loss=loss, penalty=penalty, max_iter=1000, **level_of(loss))
    weights, centred = np.ones(len(y)), X - X.mean(axis=0)
    reached = objective_at(model.fit(X, y), formula, X, y, weights)
    # Clarabel fails on an objective of 1e10, so the residuals get a unit that brings it near one.
    degree = 4 if loss == "quartic" else 1
    unit = max(reached, 1) ** (1 / degree)
    scales, u = np.maximum(centred.std(axis=0), 1), cp.Variable(X.shape[1])
    value, constraints = formula(unit * u / scales)
    misfit = loss_of(loss, y / unit - (centred / scales) @ u - cp.Variable(), weights)
    best = unit**degree * minimum(misfit + 0.05 * value / unit**degree, constraints)
    assert reached <= best * (1 + 2e-4) + 1e-7


@pytest.mark.parametrize(
    "name", ["l1", "l2_norm", "power", "sparse_groups", "tv", "l2_ball", "cut_box", "affine"]
)
@pytest.mark.parametrize("loss", ["quantile", "chebyshev", "quartic"])
@pytest.mark.parametrize("kind", ["powers", "scales", "timestamps"])
def test_raw_columns_converge(kind, loss, name):
    X, y = raw_data(kind)
    assert_optimal(loss, *every_penalty(X.shape[1])[name], X, y)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", ["chebyshev", "quantile"])
def test_non_negative_coefficients_do_not_depend_on_the_scales_of_wide_data(loss, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((30, 40)), rng.standard_normal(30)
    model = CompositeCDRegressor(loss=loss, penalty=penalties.Box(0, np.inf), **level_of(loss))
    w = cp.Variable(40)
    best = minimum(loss_of(loss, y - X @ w - cp.Variable(), np.ones(30)), [w >= 0])
    X *= 10 ** rng.uniform(-8, 8, 40)
    reached = objective_at(model.fit(X, y), lambda w: (0, [w >= 0]), X, y, np.ones(30))
    assert (reached, model.objective_) == pytest.approx((best, best), rel=1e-4, abs=1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("penalty", ["simplex", penalties.Box(0, np.inf, normal=1, total=1)])
@pytest.mark.parametrize(("solver", "max_iter"), [("auto", 2), ("auto", 100), ("nesterov", 20)])
@pytest.mark.parametrize(("kind", "outlier"), [("scales", 0), ("timestamps", 0), ("scales", 1e15)])
def test_a_minimax_model_lies_in_its_simplex(kind, outlier, solver, max_iter, penalty):
    X, y = raw_data(kind)
    y[0] += outlier
    model = CompositeCDRegressor(
        loss="chebyshev", penalty=penalty, solver=solver, max_iter=max_iter
    )
    assert model.fit(X, y).coef_.min() >= 0
    assert model.coef_.sum() == pytest.approx(1, abs=1e-13)
