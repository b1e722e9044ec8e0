"""Every loss with every penalty against Clarabel, under each solver that takes the pairing."""

import copy
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.preprocessing import scale

from cdlearn import CompositeCDRegressor, penalties
from tests.support.composite import (
    LOSSES,
    PENALTIES,
    WITHOUT_A_GAP,
    every_penalty,
    level_of,
    objective_at,
    optimum,
)
from tests.support.data import base_problem, correlated_problem, random_weights, real_data

TALL, WIDE, WIDER = (40, 8), (20, 30), (30, 200)
# The absolute error is the quantile loss with other slopes, so the wider grids leave it out.
KINDS = ("squared_error", "quantile", "chebyshev", "quartic")


@cache
def data(shape):
    X, y = base_problem(*shape, density=0.7)
    weights = random_weights(len(y))
    weights[::9] = 0
    return X + 0.5 * X[:, :1], y, weights


def make(loss, penalty, **params):
    return CompositeCDRegressor(
        **{"alpha": 0.05, "tol": 1e-8, **params}, loss=loss, penalty=penalty, **level_of(loss)
    )


@cache
def reference(loss, name, shape, fit_intercept):
    penalty, formula = every_penalty(shape[1])[name]
    return optimum(make(loss, penalty, fit_intercept=fit_intercept), formula, *data(shape))


def assert_optimal(loss, name, shape=TALL, layout=np.array, penalty=None, **params):
    """Fit, and compare the objective, and the certificate, with Clarabel's minimum."""
    (X, y, weights), (built_in, formula) = data(shape), every_penalty(shape[1])[name]
    model = make(loss, penalty or built_in, **params).fit(layout(X), y, weights)
    objective = objective_at(model, formula, X, y, weights)
    best = reference(loss, name, shape, model.fit_intercept)
    assert model.objective_ == pytest.approx(objective, rel=1e-9, abs=1e-12)
    if penalty is None and name not in WITHOUT_A_GAP:
        # Clarabel's point is slightly infeasible: it can be 1e-10 of the minimum too low.
        assert objective - best <= model.dual_gap_ + max(1e-9, 2e-10 * best)
        assert model.dual_gap_ <= model.tol * objective + 1e-12
    else:
        assert np.isnan(model.dual_gap_)
        assert model.stationarity_ <= model.tol or model.stop_reason_ == "rounding"
    assert objective == pytest.approx(best, rel=max(10 * model.tol, 1e-6), abs=1e-8)
    return model


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_pairing(loss, name):
    assert_optimal(loss, name)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("loss", KINDS)
class TestAuto:
    def test_sparse_with_no_intercept(self, loss, name):
        assert_optimal(loss, name, layout=sparse.csr_matrix, fit_intercept=False)

    def test_conjugate_gradients(self, loss, name, no_room_for_factors):
        assert_optimal(loss, name, layout=sparse.csc_matrix)

    def test_a_loose_gap_is_a_true_bound(self, loss, name):
        assert_optimal(loss, name, tol=0.1 if name not in WITHOUT_A_GAP else 1e-3)


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray])
@pytest.mark.parametrize("loss", KINDS)
def test_dense_data_that_is_too_large_to_copy(loss, layout, monkeypatch):
    monkeypatch.setattr("cdlearn._solvers.costs.FEW_ENTRIES", 0)
    assert_optimal(loss, "simplex", layout=layout)


@pytest.mark.parametrize("name", [name for name in PENALTIES if name != "affine"])
@pytest.mark.parametrize("loss", KINDS[:3])
def test_more_features_than_rows(loss, name):
    assert_optimal(loss, name, WIDE)


@pytest.mark.parametrize("loss", LOSSES)
def test_an_exact_fit_inside_a_set_converges(loss):
    X, y, _ = data(WIDE)
    model = make(loss, every_penalty(WIDE[1])["affine"][0]).fit(X, y)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-6)


@pytest.mark.parametrize("name", ["l1", "simplex", "l1_ball"])
@pytest.mark.parametrize("loss", KINDS[:3])
def test_working_sets_miss_no_feature(loss, name):
    model = assert_optimal(loss, name, WIDER, layout=sparse.csr_matrix)
    assert np.count_nonzero(model.coef_) <= WIDER[0] + 1


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("solver", ["forward_backward", "douglas_rachford"])
def test_envelopes_take_every_penalty(solver, name):
    assert_optimal("squared_error", name, solver=solver)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("loss", KINDS[:3])
def test_nesterovs_smoothing_shrinks_until_tol_is_met(loss, name):
    assert_optimal(loss, name, layout=sparse.csc_matrix, solver="nesterov", tol=1e-3)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"solver_options": {"restart": None}},
        {"solver_options": {"restart": 3, "smoothing": 0.9}, "sampling": "importance"},
        {"solver_options": {"strong_convexity": 1e-3}, "sampling": np.linspace(1, 2, WIDE[1])},
        {"solver_options": {"accelerated": False}, "monotone": True},
        {"solver_options": {"accelerated": False}, "sampling": "cyclic", "relaxation": 1.5},
    ],
    ids=["restarted", "accelerated", "importance", "strongly_convex", "plain", "cyclic"],
)
@pytest.mark.parametrize("solver", ["nesterov", "forward_backward", "douglas_rachford", "moreau"])
def test_the_papers_problem_with_more_features_than_rows(solver, params):
    assert_optimal("squared_error", "l2_norm", WIDE, solver=solver, tol=1e-4, **params)


@pytest.mark.parametrize(
    "options",
    [{}, {"accelerated": False}, {"restart": None}, {"smoothing": 100}],
    ids=["restarted", "plain", "accelerated", "long_steps"],
)
@pytest.mark.parametrize(
    ("name", "shape", "layout"), [("tv", WIDE, np.array), ("sparse_tv", TALL, sparse.csr_matrix)]
)
def test_moreaus_envelope_of_total_variation(name, shape, layout, options):
    params = {"solver": "moreau", "solver_options": options, "tol": 1e-6}
    assert_optimal("squared_error", name, shape, layout, **params)


def test_nesterovs_smoothing_takes_the_absolute_error():
    assert_optimal("absolute_error", "l1", solver="nesterov", tol=1e-3)


@pytest.mark.parametrize("name", ["l1", "tv", "sparse_tv"])
def test_primal_dual(name):
    assert_optimal("squared_error", name, solver="primal_dual")


@pytest.mark.parametrize("layout", [np.array, sparse.csc_matrix])
@pytest.mark.parametrize("name", ["l1", "l2"])
def test_relative_descent_is_monotone_and_optimal(name, layout):
    model = assert_optimal("quartic", name, layout=layout, solver="relative")
    assert np.diff(model.history_["objective"]).max() < 1e-14


def test_the_published_kernel_converges_more_slowly():
    params = {"solver": "relative", "tol": 1e-2}
    published = assert_optimal("quartic", "l2", solver_options={"restart": None}, **params)
    assert published.n_iter_ > assert_optimal("quartic", "l2", **params).n_iter_


class Own:
    """A user's class, which also scribbles on its arguments."""

    def __init__(self, penalty):
        self.penalty = penalty

    def value(self, w):
        value, w[:] = self.penalty.value(w), np.nan
        return value

    def prox(self, v, step):
        v[:] = self.penalty.prox(v, step)
        return list(v)


@pytest.mark.parametrize("name", ["l1", "l2_norm", "tv", "simplex"])
@pytest.mark.parametrize("loss", KINDS)
def test_a_users_own_penalty(loss, name):
    assert_optimal(loss, name, penalty=Own(every_penalty(TALL[1])[name][0]), tol=1e-7)


@pytest.mark.parametrize("loss", ["squared_error", "quantile"])
def test_a_users_own_penalty_on_many_features(loss, no_room_for_factors):
    assert_optimal(loss, "l1", WIDE, penalty=Own(penalties.L1()), tol=1e-6)


@pytest.mark.parametrize("solver", ["nesterov", "forward_backward", "douglas_rachford"])
def test_a_users_own_penalty_in_compiled_sweeps(solver):
    own = Own(penalties.L2Norm())
    assert_optimal("squared_error", "l2_norm", penalty=own, solver=solver, tol=1e-4)


def test_a_subclass_with_its_own_methods_is_obeyed():
    class Doubled(penalties.L1):
        def value(self, w):
            return 2 * super().value(w)

        def prox(self, v, step):
            return super().prox(v, 2 * step)

    X, y = base_problem()
    expected = make("squared_error", "l1", alpha=0.1).fit(X, y)
    model = make("squared_error", Doubled()).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        ("l1", penalties.L1()),
        ("l2", penalties.L2()),
        ("l2_norm", penalties.L2Norm()),
        ("tv", penalties.TotalVariation()),
        ("simplex", penalties.Simplex(1)),
        ("l1_ball", penalties.L1Ball(0.05)),
        ("l2_ball", penalties.L2Ball(0.05)),
    ],
)
def test_a_string_names_its_object(name, penalty):
    named, given = (make("quantile", p).fit(*data(TALL)) for p in (name, penalty))
    np.testing.assert_array_equal(named.coef_, given.coef_)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("name", ["l1", "l2", "l2_norm", "tv"])
def test_an_alpha_of_zero_leaves_the_loss(loss, name):
    model = make(loss, name, alpha=0).fit(*data(TALL))
    best = optimum(copy.copy(model), lambda w: (cp.Constant(0), []), *data(TALL))
    reached = objective_at(model, lambda w: (0, []), *data(TALL))
    assert (reached, model.objective_) == pytest.approx((best, best), rel=1e-6, abs=1e-9)
    assert np.isnan(model.dual_gap_)


@pytest.mark.parametrize("quantile", [0.01, 0.5, 0.9])
@pytest.mark.parametrize("source", ["generated", "chicago_ridership"])
def test_quantile_regression_agrees_with_scikit_learn(source, quantile):
    if source == "generated":
        X, y = correlated_problem(200, 20)
    else:
        X, y = scale(real_data(source)["X"][:600]), real_data(source)["y"][:600]
    peer = QuantileRegressor(alpha=0.01, quantile=quantile).fit(X, y)
    model = CompositeCDRegressor(0.01, loss="quantile", quantile=quantile, tol=1e-9).fit(X, y)
    best, reached = (
        mean_pinball_loss(y, each.predict(X), alpha=quantile) + 0.01 * np.abs(each.coef_).sum()
        for each in (peer, model)
    )
    assert (reached, model.objective_) == pytest.approx((best, best), rel=1e-7)
