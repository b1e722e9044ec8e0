"""What is particular to the group Lasso, logistic regression and the nonconvex penalties."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoLars

from cdlearn import NonconvexCDRegressor, ParallelCDGroupLasso, ParallelCDLogisticRegression
from tests.support.convex import minimum
from tests.support.data import base_problem, correlated_problem
from tests.support.entries.lasso import concave_penalty

every_layout = pytest.mark.parametrize("layout", [np.array, sparse.csc_array])


def assert_gap_bounds_error(model, X, y, objective_at):
    """`objective_at` gives a CVXPY expression, from the coefficients and the intercept."""
    expected = minimum(objective_at(cp.Variable(X.shape[1]), model.fit_intercept * cp.Variable()))
    for tol in (1e-1, 1e-4, 1e-8):
        model.set_params(tol=tol).fit(X, y)
        reached = objective_at(cp.Constant(model.coef_.ravel()), model.intercept_).value
        assert model.objective_ == pytest.approx(reached, rel=1e-9)
        assert -1e-8 <= reached - expected <= model.dual_gap_ + 1e-8


@every_layout
@pytest.mark.parametrize("l1_ratio", [0, 0.6])
@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("sizes", [[3] * 30, [1, 12, 2, 230, 5]], ids=["small", "large"])
def test_scattered_groups_with_one_unpenalised(layout, l1_ratio, solver, sizes):
    X, y = base_problem(30, sum(sizes), density=0.5)
    X[:, 7] = 0
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    weights = np.linspace(0, 2, len(sizes))

    def objective_at(w, b):
        norms = sum(p * cp.norm(w[labels == g]) for g, p in enumerate(weights))
        penalty = l1_ratio * cp.norm1(w) + (1 - l1_ratio) * norms
        return cp.sum_squares(y - X @ w - b) / 60 + 0.1 * penalty

    names = [f"g{label:02}" for label in labels]
    model = ParallelCDGroupLasso(0.1, groups=names, l1_ratio=l1_ratio, penalty_weights=weights)
    assert_gap_bounds_error(model.set_params(solver=solver), layout(X), y, objective_at)


def test_groups_are_what_is_sampled():
    X, y = base_problem()
    model = ParallelCDGroupLasso(0.1, groups=[0, 1, 0, 1, 2, 2], batch_size=5)
    for sampling in ([1, 1, 2], [1, 1, 1, 1, 2, 2]):
        model.set_params(sampling=sampling).fit(X, y)
        assert (model.batch_size_, model.sampling_.tolist()) == (3, [0.25, 0.25, 0.5])


@every_layout
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_logistic_with_unpenalised_features(layout, l1_ratio, fit_intercept):
    X, y = correlated_problem(40, 250)
    signs, weights = np.sign(y - np.median(y)), np.r_[np.ones(248), 0, 0]

    def objective_at(w, b):
        penalty = weights @ (l1_ratio * cp.abs(w) + (1 - l1_ratio) * w**2 / 2)
        return cp.sum(cp.logistic(cp.multiply(-signs, X @ w + b))) / 40 + 0.02 * penalty

    model = ParallelCDLogisticRegression(
        0.02, l1_ratio=l1_ratio, penalty_weights=weights, fit_intercept=fit_intercept
    )
    assert_gap_bounds_error(model, layout(X), signs, objective_at)


def test_unpenalised_logistic_meets_its_score_equations():
    X, y = base_problem(200)
    labels = y + 2 * np.random.default_rng(1).normal(size=200) > 3
    model = ParallelCDLogisticRegression(0, tol=1e-10).fit(X, labels)
    errors = labels - expit(model.decision_function(X))
    np.testing.assert_allclose([*X.T @ errors, errors.sum()], 0, atol=1e-7)
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], labels - errors)


@pytest.mark.parametrize("weights", [[0] * 6, [0, 0, 0, 1, 1, 1]])
def test_separable_classes_warn_and_end_in_a_finite_model(weights):
    X, _ = base_problem()
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        model = ParallelCDLogisticRegression(penalty_weights=weights).fit(X, X[:, 0] > 0)
    assert model.score(X, X[:, 0] > 0) == 1
    assert model.objective_ < 1e-3


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("length", [0.1, 0.5, 0.7, 2])
def test_one_coordinate_reaches_the_best_of_its_minima(penalty, solver, length):
    grid = np.linspace(-40, 40, 400_001)
    model = NonconvexCDRegressor(0.5, penalty=penalty, fit_intercept=False, solver=solver)
    penalties = concave_penalty(model, grid[:, None], axis=1)
    for y in np.linspace(-3, 3, 14):
        best = np.min((y - length * grid) ** 2 / 2 + penalties)
        w = model.fit([[length]], [y]).coef_
        reached = (y - length * w[0]) ** 2 / 2 + concave_penalty(model, w)
        assert reached == pytest.approx(best, abs=1e-7)


@every_layout
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("solver", ["auto", "plain", "psca"])
def test_a_nonconvex_fit_is_unbiased_on_strong_features(layout, penalty, solver):
    X, y = base_problem(60, 300)
    model = NonconvexCDRegressor(0.1, penalty=penalty, solver=solver, tol=1e-10).fit(layout(X), y)
    oracle = np.linalg.lstsq(np.c_[X[:, :3], np.ones(60)], y, rcond=None)[0]
    np.testing.assert_allclose(model.coef_, np.r_[oracle[:3], np.zeros(297)], atol=1e-8)


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("solver", ["auto", "plain", "psca"])
def test_no_small_move_of_one_coordinate_improves_a_nonconvex_fit(penalty, solver):
    X, y = correlated_problem(30, 60)
    weights = np.linspace(0, 2, 60)
    model = NonconvexCDRegressor(0.02, penalty=penalty, penalty_weights=weights, solver=solver)
    w = model.set_params(tol=1e-9).fit(X, y).coef_
    moved = w + 1e-5 * np.vstack([np.eye(60), -np.eye(60)])
    losses = np.var(y - moved @ X.T, axis=1) / 2
    assert np.min(losses + concave_penalty(model, moved, axis=1)) >= model.objective_ - 1e-13


@pytest.mark.parametrize("shape", [{}, {"groups": np.arange(40) // 5, "l1_ratio": 1}])
def test_a_group_penalty_that_separates_converges_as_the_lasso_does(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 40)) + 20
    y = X[:, 0] - X[:, 1] + rng.normal(size=30)
    model = ParallelCDGroupLasso(0.003, fit_intercept=False, max_iter=1000, tol=1e-8, **shape)
    exact = LassoLars(0.003, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(model.fit(X, y).coef_, exact.coef_, atol=1e-4)


def test_a_fit_with_an_unpenalised_feature_that_separates_names_that_cause():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 6))
    y = X[:, 1] + rng.normal(size=200) > 0
    X[:, 0] = y & (np.arange(200) < 10)
    with pytest.warns(ConvergenceWarning, match="unpenalised features separate"):
        ParallelCDLogisticRegression(penalty_weights=[0, 1, 1, 1, 1, 1]).fit(X, y)
    X[-1, 0], y[-1] = 1, False
    assert ParallelCDLogisticRegression(penalty_weights=[0, 1, 1, 1, 1, 1]).fit(X, y).converged_
