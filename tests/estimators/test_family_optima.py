"""Every smooth loss with every convex penalty, against Clarabel's optimum."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from tests.support.convex import minimum
from tests.support.entries.lasso import concave_penalty
from tests.support.families import FAMILIES, convex_losses, half_deviances, make, sample

ALPHA, GROUPS = 0.03, np.array([2, 0, 0, 1, 2, 1, 3, 2])
PENALTIES = {
    "lasso": {},
    "elastic net": {"l1_ratio": 0.4},
    "ridge": {"l1_ratio": 0.0},
    "weighted": {"penalty_weights": np.array([0, 1, 2, 0.5, 0, 1, 3, 1])},
    "no intercept": {"fit_intercept": False},
    "groups": {"groups": GROUPS},
    "groups with a ridge": {"groups": GROUPS, "l1_ratio": 0.5},
    "bounds": {"bounds": (np.r_[-np.inf, -0.1, 0.05, [-1] * 5], 0.3)},
    "standardised": {"standardize": True, "l1_ratio": 0.7},
    "standardised groups": {"standardize": True, "groups": GROUPS},
}
# What Clarabel's optimum may be wrong by.
SLACK = 2e-9


@cache
def program(family, penalty):
    """The objective as a function of a model, and its minimum."""
    (X, y, weights, offset), params = sample(family), PENALTIES[penalty]
    w, b, ratio = cp.Variable(X.shape[1]), cp.Variable(), params.get("l1_ratio", 1.0)
    eta = X @ w + b * params.get("fit_intercept", True) + offset
    deviations = np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    scaled = cp.multiply(deviations, w) if "standardize" in params else w
    labels = params.get("groups", np.arange(X.shape[1]))
    parts = [scaled[labels == label] for label in np.unique(labels)]
    factors = params.get("penalty_weights", np.sqrt(np.bincount(labels)))
    objective = weights @ convex_losses(family, y, eta) / weights.sum() + ALPHA * sum(
        factor * (ratio * cp.norm2(part) + (1 - ratio) * cp.sum_squares(part) / 2)
        for factor, part in zip(factors, parts, strict=True)
    )
    lower, upper = params.get("bounds", (-np.inf, np.inf))
    best = minimum(objective, [w >= np.maximum(lower, -100), w <= min(upper, 100)])

    def value(model):
        w.value, b.value = model.coef_.ravel(), np.ravel(model.intercept_)[0]
        assert np.all((lower <= w.value) & (w.value <= upper))
        return objective.value

    return value, best


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("family", [*FAMILIES, "binomial", "logit", "negative_binomial"])
def test_a_pairing_reaches_the_optimum_and_its_gap_bounds_the_error(family, penalty):
    (X, *others), (value, best) = sample(family), program(family, penalty)
    model = make(family, alpha=ALPHA, **PENALTIES[penalty])
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model.set_params(tol=0, max_iter=1, solver="plain").fit(X, *others)
    assert SLACK < value(model) - best <= model.dual_gap_
    model.set_params(max_iter=10_000, solver="auto")
    for tol, stored in (0.1, X), (1e-3, sparse.csr_matrix(X)), (1e-10, sparse.csc_matrix(X)):
        model.set_params(tol=tol).fit(stored, *others)
        assert model.objective_ == pytest.approx(value(model), rel=1e-11)
        assert -SLACK <= value(model) - best <= model.dual_gap_ + SLACK
        assert model.dual_gap_ <= tol * model.objective_


@pytest.mark.parametrize("solver", ["plain", "accelerated", "async", "partitioned", "psca"])
@pytest.mark.parametrize("family", [*FAMILIES, "binomial"])
def test_a_named_solver_reaches_the_optimum(family, solver):
    value, best = program(family, "elastic net")
    model = make(family, alpha=ALPHA, l1_ratio=0.4, solver=solver, tol=1e-8).fit(*sample(family))
    assert solver in model.methods_
    assert value(model) == pytest.approx(best, rel=1e-8, abs=SLACK)


@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_concave_penalty_ends_where_no_small_move_pays(family, penalty, solver):
    X, y, weights, offset = data = sample(family)
    model = make(family, alpha=0.08, penalty=penalty, solver=solver, tol=1e-9).fit(*data)

    def objective(w):
        rows = half_deviances(family, y, X @ w + model.intercept_ + offset)
        return np.average(rows, weights=weights) + concave_penalty(model, w)

    assert model.coef_.any()
    assert model.objective_ == pytest.approx(objective(model.coef_))
    moves = 1e-4 * np.vstack([np.eye(8), -np.eye(8)])
    assert min(objective(model.coef_ + move) for move in moves) > model.objective_


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("family", ["poisson", "tweedie", "binomial"])
def test_tall_one_hot_data_has_the_optimum_of_its_dense_copy(family, index):
    X, y, weights, offset = sample(family, n=3000)
    levels = np.digitize(X[:, :4], [-1, 0, 0.5, 1, 3])
    dense = np.hstack([np.eye(7)[column] for column in levels.T])
    stored = sparse.csc_matrix(dense)
    stored.indices, stored.indptr = stored.indices.astype(index), stored.indptr.astype(index)
    model = make(family, alpha=1e-3, tol=1e-10)
    expected = model.fit(dense, y, weights, offset).objective_
    assert model.fit(stored, y, weights, offset).objective_ == pytest.approx(expected, rel=1e-10)
    assert "gram" in model.methods_
