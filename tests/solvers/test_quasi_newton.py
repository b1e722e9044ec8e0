"""L-BFGS under a strong ridge, against the optimality conditions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from cdlearn import ParallelCDGLM

N, P = 4000, 70


def problem(factors=0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P)) + 0.1
    X += 0.3 * rng.normal(size=(N, factors)) @ rng.normal(size=(factors, P))
    X[:, 3] = 0
    scores = X @ rng.normal(size=P)
    return X, rng.gamma(2, np.exp(scores / scores.std() / 2) / 2), rng


def slopes(family, y, eta):
    return {"gaussian": eta - y, "poisson": np.exp(eta) - y, "gamma": 1 - y / np.exp(eta)}[family]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_the_gap_is_that_of_the_true_gradient(family, fit_intercept, container):
    X, y, rng = problem()
    weights, offset = rng.integers(0, 3, N), rng.normal(size=N) / 5
    model = ParallelCDGLM(1.0, family=family, l1_ratio=0, fit_intercept=fit_intercept, tol=1e-8)
    model.fit(container(X), y, weights, offset=offset)
    assert model.methods_ == ("lbfgs",)
    rows = weights * slopes(family, y, X @ model.coef_ + model.intercept_ + offset) / weights.sum()
    gradient = rows @ X + model.coef_
    assert_allclose(model.dual_gap_, gradient @ gradient / 2, rtol=0.05, atol=1e-14)
    assert model.dual_gap_ <= 1e-8 * model.objective_
    assert abs(rows.sum() if fit_intercept else model.intercept_) < 1e-8


def test_the_driver_finishes_what_is_slow(monkeypatch):
    monkeypatch.setattr("cdlearn._solvers.glm.quasi_newton.MOST_STEPS_LEFT", 0)
    X, y, _ = problem(factors=10)
    model = ParallelCDGLM(1.0, family="poisson", l1_ratio=0, tol=1e-10).fit(X, y)
    assert model.methods_[0] == "lbfgs" and len(model.methods_) > 1
    assert_allclose((y - model.predict(X)) @ X / N, model.coef_, atol=1e-5)
