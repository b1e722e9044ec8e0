"""What no model can explain does not loosen the stopping rule, and what rounding hides warns."""

import re
import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, QuantileRegressor

from cdlearn import (
    CompositeCDRegressor,
    DualCDRidge,
    DualCDSVM,
    NonconvexCDRegressor,
    ParallelCDGroupLasso,
    ParallelCDLasso,
    ParallelCDLassoCV,
    ParallelCDLogisticRegression,
    PathCV,
    TVClassifier,
    TVRegression,
    enet_path,
    penalties,
)
from cdlearn._solvers.certificate import Certificate
from cdlearn._solvers.monitor import Monitor
from cdlearn._solvers.settings import Choices, Settings
from tests.support.composite import QUANTILE, every_penalty, objective_at, optimum

POSITIVE = penalties.Box(0, np.inf)
SQUARES = {
    "lasso": ParallelCDLasso(0.01),
    "groups": ParallelCDGroupLasso(0.01),
    "mcp": NonconvexCDRegressor(0.01),
    "scad": NonconvexCDRegressor(0.01, penalty="scad"),
    "ridge": DualCDRidge(),
    "tv": TVRegression(0.01),
    "l2_norm": CompositeCDRegressor(0.01, penalty="l2_norm"),
    "positive": CompositeCDRegressor(penalty=POSITIVE),
    "quartic": CompositeCDRegressor(0.01, loss="quartic"),
}
LOGISTIC = {
    "logistic": ParallelCDLogisticRegression(0.01),
    "logistic_ridge": ParallelCDLogisticRegression(0.01, l1_ratio=0),
}


def linear(n_samples=200, intercept=10):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_samples, 5))
    return X, X @ [3, -2, 1, 0, 0] + intercept + rng.normal(0, 0.5, n_samples)


def with_outliers(y, size):
    return np.concatenate([[size, -size, -size], y[3:]])


@pytest.mark.parametrize("solver", ["auto", "nesterov"])
@pytest.mark.parametrize("size", [999999999, 1e30])
def test_an_outlier_leaves_the_median_model_alone(size, solver):
    X, y = linear(500)
    expected = QuantileRegressor(alpha=0.01).fit(X, with_outliers(y, 100))
    model = CompositeCDRegressor(0.01, loss="quantile", solver=solver)
    model.fit(X, with_outliers(y, size))
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=0.05)


@pytest.mark.parametrize("name", ["l2", "groups", "tv", "l1_ball", "simplex", "orthant", "affine"])
def test_every_penalty_ignores_the_size_of_outliers(name):
    (X, y), (penalty, formula) = linear(), every_penalty(5)[name]
    model = CompositeCDRegressor(0.01, loss="quantile", quantile=QUANTILE, penalty=penalty)
    model.fit(X, with_outliers(y, 1e30))
    mild = formula, X, with_outliers(y, 100), np.ones(len(y))
    assert objective_at(model, *mild) == pytest.approx(optimum(model, *mild), abs=2e-4)


@pytest.mark.parametrize("max_iter", [1, 3, 100])
def test_the_gap_knows_of_an_outlier_that_a_feature_explains(max_iter):
    X, y = linear()
    X, y[0] = np.column_stack([X, np.arange(len(y)) == 0]), 1e9
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = CompositeCDRegressor(1e-4, loss="quantile", max_iter=max_iter).fit(X, y)
    # Fitting it costs alpha * 1e9, and the other rows less than one.
    assert model.objective_ - model.dual_gap_ <= 1e5 + 1
    assert model.converged_ or max_iter < 100


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_heavy_row_does_not_loosen_stationarity(fit_intercept):
    (X, y), weights = linear(intercept=0), np.r_[1e11, np.ones(199)]
    expected = LinearRegression(fit_intercept=fit_intercept).fit(X, y, weights)
    model = CompositeCDRegressor(penalty=penalties.Box(-np.inf, np.inf))
    model.set_params(fit_intercept=fit_intercept).fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-3)


@pytest.mark.parametrize("size", [1e5, 1e9, 1e13])
@pytest.mark.parametrize("loss", ["squared_error", "quantile", "quartic"])
def test_a_huge_row_of_x_and_y_does_not_loosen_stationarity(loss, size):
    X, y = linear(intercept=0)
    X[0], y[0] = size * X[0], size * X[0] @ [3, -2, 1, 0, 0]
    model = CompositeCDRegressor(loss=loss, penalty=penalties.Box(-np.inf, np.inf), max_iter=300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(X, y)
    if model.converged_ or size == 1e5:
        np.testing.assert_allclose(model.coef_, [3, -2, 1, 0, 0], atol=0.2)


def fitted(model):
    return lambda *data: clone(model).set_params(fit_intercept=False).fit(*data).coef_


def path(model):
    def fit(X, y):
        search = PathCV(clone(model).set_params(fit_intercept=False), values=[1.5, 0.1, 0.01])
        return search.fit(X, y).path_[1]

    return fit


def enet_coefs(X, y):
    return enet_path(X, y, alphas=[1.5, 0.1, 0.01])[1]


def lasso_cv_coef(X, y):
    return ParallelCDLassoCV(alphas=[0.011, 0.01], fit_intercept=False).fit(X, y).coef_


FITS = {name: fitted(model) for name, model in SQUARES.items()}
FITS |= {f"{name}_search": path(SQUARES[name]) for name in ("lasso", "groups", "mcp")}
FITS |= {"enet_path": enet_coefs, "lasso_cv": lasso_cv_coef}


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9, 1e30])
@pytest.mark.parametrize("name", FITS)
def test_a_row_that_nothing_explains_changes_no_model_without_a_warning(name, size):
    X, y = linear(intercept=0)
    X[0], y[0] = 0, 0
    expected, y[0] = FITS[name](X, y), size
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*still improving")
        found = FITS[name](X, y)
    if not caught or size == 1e3:
        assert not caught
        np.testing.assert_allclose(found, expected, atol=0.03)
    for warning in caught:
        assert re.search("hide what the model could gain|path fell short", str(warning.message))


@pytest.mark.parametrize("weight", [1e3, 1e9, 1e14, 1e18, 1e30])
@pytest.mark.parametrize("is_search", [False, True])
@pytest.mark.parametrize("name", ["lasso", "groups", "logistic", "logistic_ridge"])
def test_a_heavy_row_that_nothing_explains_changes_no_model_without_a_warning(
    name, is_search, weight
):
    X, y = linear(intercept=0)
    X[0], model = 0, clone({**SQUARES, **LOGISTIC}[name]).set_params(fit_intercept=False)
    y, weights = y > 0 if name in LOGISTIC else y, np.r_[weight, np.ones(199)]
    expected = model.fit(X, y).coef_.ravel()
    # The objective is a weighted mean, so this alpha keeps its minimiser.
    alpha = model.alpha * len(y) / weights.sum()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*still improving")
        if is_search:
            found = PathCV(model, values=[alpha, 9 * alpha]).fit(X, y, weights).path_[1][:, 0]
        else:
            found = model.set_params(alpha=alpha).fit(X, y, weights).coef_.ravel()
    assert all(warning.category is ConvergenceWarning for warning in caught)
    if not caught or weight == 1e3:
        assert not caught
        np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.parametrize("label", ["no", "yes"])
@pytest.mark.parametrize("model", [DualCDSVM(), TVClassifier(1e-30)], ids=["svm", "tv"])
def test_a_heavy_row_that_hides_all_others_from_a_classifier_warns(model, label):
    X, y = linear(intercept=0)
    labels, weights = np.where(y > 0, "yes", "no"), np.r_[1e30, np.ones(199)]
    X[0], labels[0] = 0, label
    with pytest.warns(ConvergenceWarning, match="hide what the model could gain"):
        clone(model).set_params(fit_intercept=False).fit(X, labels, weights)


@pytest.mark.parametrize("outlier", [0, 1e9])
@pytest.mark.parametrize("share", [10, 1, 1 - 1e-7, 1 - 1e-12])
@pytest.mark.parametrize("name", ["lasso", "groups", "l2_norm"])
def test_a_model_that_is_rightly_all_but_empty_converges(name, share, outlier):
    X, y = linear()
    y[0] += outlier
    emptying = np.linalg.norm(X.T @ (y - y.mean()) / len(y), 2 if name == "l2_norm" else np.inf)
    model = clone(SQUARES[name]).set_params(alpha=share * emptying).fit(X, y)
    assert model.converged_
    assert np.abs(model.coef_).max() <= 1e-6 * emptying


def test_spelling_out_the_defaults_of_sweeps_is_not_refused():
    X, y = linear()
    model = CompositeCDRegressor(0.01, loss="quantile")
    spelt = clone(model).set_params(batch_size=1, relaxation=1.0).fit(X, y)
    np.testing.assert_array_equal(spelt.coef_, model.fit(X, y).coef_)
    assert spelt.methods_ == ("augmented_lagrangian",)


def run(certificates, max_iter):
    """The iterate that a monitor returns, as its place in the list, and the solution."""
    monitor = Monitor(Settings(None, None, None, None, False, 1e-4, max_iter, 0, {}), patience=2)
    while not monitor.stops_at(certificates[k := min(monitor.n_epochs, 2)], iterate=k):
        monitor.spend(1, "plain")
    return monitor.iterate, monitor.solution(np.zeros(1), Choices("cyclic", 1, 1.0))


@pytest.mark.parametrize(("max_iter", "reason"), [(2, "max_iter"), (100, "stalled")])
def test_a_run_that_ends_early_returns_its_best_iterate(max_iter, reason):
    certificates = [Certificate(objective, objective - 1, 0.0) for objective in (5.0, 3.0, 9.0)]
    k, solution = run(certificates, max_iter)
    assert (k, solution.stop_reason, solution.certificate) == (1, reason, certificates[1])
    assert tuple(solution.history[-1, 2:]) == (3, 2)


@pytest.mark.parametrize(("gap", "reason"), [(1e-5, "rounding"), (1.0, "stalled")])
def test_a_stall_near_the_floor_converges_only_if_its_error_is_harmless(gap, reason):
    certificate = Certificate(1.0, gap, gap / 500, baseline=1.01)
    assert run([certificate] * 3, 100)[1].stop_reason == reason
