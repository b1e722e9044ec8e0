"""Where no gap exists, nearly collinear columns must not pass for convergence.

The answer is the fit on well-conditioned columns with the same span.
"""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss

from cdlearn import (
    CompositeCDRegressor,
    DualCDRidge,
    KaczmarzRegressor,
    TVClassifier,
    TVRegression,
    penalties,
)
from tests.support.draws import Fit, Problem
from tests.test_properties import check

N, P = 400, 6


def columns(closeness):
    """Nearly collinear columns, well-conditioned ones with their span, and y."""
    rng = np.random.default_rng(0)
    plain = rng.standard_normal((N, P))
    X = plain.copy()
    X[:, 0], X[:, 1] = 1000 * plain[:, 0], 1000 * (plain[:, 0] + closeness * plain[:, 1])
    return X, plain, plain[:, 0] + plain[:, 1] + 0.1 * rng.standard_normal(N)


def excess(model, X, plain, y):
    least = 1 - LinearRegression().fit(plain, y).score(plain, y)
    return (1 - model.score(X, y)) / least - 1


class NoPenalty:
    def value(self, w):
        return 0.0

    def prox(self, v, step):
        return v


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("closeness", [1e-5, 1e-6, 1e-7])
@pytest.mark.parametrize(
    "model",
    [
        KaczmarzRegressor(),
        KaczmarzRegressor(relaxation=0.5),
        DualCDRidge(0),
        CompositeCDRegressor(0, penalty="l2_norm"),
        CompositeCDRegressor(penalty=NoPenalty()),
        CompositeCDRegressor(penalty=penalties.Box(-1e9, np.inf)),
    ],
    ids=["Kaczmarz", "steered", "ridge", "alpha=0", "own penalty", "half-space"],
)
def test_least_squares_finds_the_weak_direction(model, closeness, layout):
    X, plain, y = columns(closeness)
    assert excess(clone(model).fit(layout(X), y), X, plain, y) < 1e-4


@pytest.mark.parametrize("closeness", [1e-5, 1e-6])
def test_iterations_find_it_with_no_room_for_a_factor(closeness):
    X, plain, y = columns(closeness)
    model = KaczmarzRegressor(solver_options={"cache_size": 0}).fit(X, y)
    assert excess(model, X, plain, y) < 1e-3


@pytest.mark.parametrize("closeness", [1e-5, 1e-6])
def test_it_is_found_inside_an_affine_set(closeness):
    X, plain, y = columns(closeness)
    model = CompositeCDRegressor(penalty=penalties.AffineSet(np.r_[1, 1, np.zeros(P - 2)], 1e-3))
    # The equation fixes the coefficient of the first plain column at one.
    rest, target = plain[:, 1:], y - plain[:, 0]
    least = np.mean((target - LinearRegression().fit(rest, target).predict(rest)) ** 2)
    assert np.mean((y - model.fit(X, y).predict(X)) ** 2) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("closeness", [1e-5, 1e-7])
def test_the_least_absolute_error_is_that_of_a_linear_program(closeness):
    X, plain, y = columns(closeness)
    equations = np.column_stack([plain, np.ones(N)]).T
    least = -linprog(-y, A_eq=equations, b_eq=np.zeros(P + 1), bounds=(-1, 1)).fun / N
    model = CompositeCDRegressor(0, loss="absolute_error", max_iter=300).fit(X, y)
    assert np.abs(y - model.predict(X)).mean() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("loss", ["quantile", "chebyshev", "quartic"])
def test_other_losses_reach_their_minimum_on_the_plain_columns(loss):
    X, plain, y = columns(1e-7)
    model = CompositeCDRegressor(0, loss=loss, max_iter=300)
    least = model.fit(plain, y).objective_
    assert model.fit(X, y).objective_ == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("closeness", [1e-5, 1e-7])
def test_the_classifier_finds_the_weak_direction(closeness):
    X, plain, y = columns(closeness)
    labels = y + plain[::-1, 2] > 0
    best = LogisticRegression(C=1e12, tol=1e-10).fit(plain, labels).predict_proba(plain)
    found = TVClassifier(0).fit(X, labels).predict_proba(X)
    assert log_loss(labels, found) == pytest.approx(log_loss(labels, best), rel=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        KaczmarzRegressor(solver="plain"),
        DualCDRidge(0, solver="accelerated"),
        TVRegression(0, solver="primal_dual"),
        CompositeCDRegressor(0, penalty="l2_norm", solver="nesterov"),
        CompositeCDRegressor(0, loss="quartic", solver="relative"),
    ],
    ids=lambda model: model.solver,
)
def test_a_published_method_that_misses_it_warns(model):
    X, plain, y = columns(1e-6)
    with pytest.warns(ConvergenceWarning):
        model = clone(model).set_params(max_iter=300, random_state=0).fit(X, y)
    assert excess(model, X, plain, y) > 1


def test_rounding_in_the_errors_of_heavy_rows_does_not_lengthen_the_solution():
    problem = Problem(
        "KaczmarzRegressor",
        7,
        240,
        144,
        pattern="repeats",
        density=0.15,
        y_outlier=1e9,
        x_outlier=1e6,
        weighting="extreme",
        fit_intercept=False,
    )
    fit = Fit({"tol": 0, "max_iter": 30}, storage="csr_int64_indices", has_room=False)
    assert check(problem, fit)[0] == ["converged (rounding)"]


@pytest.mark.parametrize(("n", "p", "seed"), [(10, 6, 731), (9, 41, 957)])
def test_columns_that_one_huge_row_makes_collinear_do_not_stall_a_composite_fit(n, p, seed):
    own = {"loss": "quantile", "penalty": "l2"}
    problem = Problem("CompositeCDRegressor", n, p, seed, "repeats", x_outlier=1e6, own=own)
    assert check(problem, Fit({"max_iter": 1000}))[0][0].startswith("converged")


SLOW_DRIFTS = {
    "a proximal step that large means round away": Problem(
        "CompositeCDRegressor", 19, 6, 516, "repeats", dtype="float32", y_scale=1e3, offset=1e4,
        weighting="with zeros", fit_intercept=False, own={"loss": "quantile", "penalty": "tv"}),
    "long rounds along a null space": Problem(
        "TVRegression", 2, 10, 449, "suppressor", y_outlier=1e9, x_outlier=1e3, weighting="uneven",
        fit_intercept=False, own={"l1_ratio": 0.01, "isotropic": True, "structure": "mask"}),
    "sweeps that creep, before Newton's method has had a turn": Problem(
        "TVRegression", 6, 326, 14, "integers", dtype="float32", y_scale=1e-12, y_outlier=1e9,
        x_outlier=1e6, weighting="uneven", own={"l1_ratio": 0.99, "structure": "graph"}),
}  # fmt: skip


@pytest.mark.parametrize("case", SLOW_DRIFTS)
def test_the_method_of_multipliers_does_not_stall_far_from_the_minimum(case):
    assert check(SLOW_DRIFTS[case], Fit({"max_iter": 2000}))[0][0].startswith("converged")
