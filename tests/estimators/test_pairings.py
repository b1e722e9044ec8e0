"""Every permitted pairing of solver and model reaches an independent optimum."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LassoLars

import cdlearn
from tests.support.convex import minimum
from tests.support.data import base_problem, correlated_problem, random_weights
from tests.support.threads import on_threads

X, Y = base_problem(50, 12, density=0.6)
SIGNS = np.where(Y + np.random.default_rng(1).normal(size=50) > 3, 1.0, -1.0)
WEIGHTS = random_weights(50)
GROUPS = np.array([7, 2, 7, 5, 2, 2, 9, 5, 7, 7, 1, 5])
SWEEPS = ("auto", "plain", "accelerated", "async", "partitioned", "psca")


def squares(scores):
    return WEIGHTS @ (Y - scores) ** 2


def half_mean(scores):
    return squares(scores) / (2 * WEIGHTS.sum())


def log_loss(scores):
    return WEIGHTS @ cp.logistic(cp.multiply(-SIGNS, scores)) / WEIGHTS.sum()


def hinge(scores):
    return WEIGHTS @ cp.pos(1 - cp.multiply(SIGNS, scores))


def net(w):
    return cp.norm1(w) / 2 + cp.sum_squares(w) / 4


def sparse_group(w):
    blocks = [np.flatnonzero(label == GROUPS) for label in np.unique(GROUPS)]
    return 0.3 * cp.norm1(w) + 0.7 * sum(len(g) ** 0.5 * cp.norm(w[g]) for g in blocks)


def fused(w):
    return (cp.norm1(w) + cp.norm1(cp.diff(w))) / 2


# Each model's parameters, objective and solvers.
MODELS = {
    "ParallelCDLasso": ({"alpha": 0.05}, lambda s, w: half_mean(s) + 0.05 * cp.norm1(w), SWEEPS),
    "ParallelCDElasticNet": ({"alpha": 0.05}, lambda s, w: half_mean(s) + 0.05 * net(w), SWEEPS),
    "ParallelCDGroupLasso": (
        {"alpha": 0.05, "groups": GROUPS, "l1_ratio": 0.3},
        lambda s, w: half_mean(s) + 0.05 * sparse_group(w),
        SWEEPS,
    ),
    "ParallelCDLogisticRegression": (
        {"alpha": 0.03, "l1_ratio": 0.5},
        lambda s, w: log_loss(s) + 0.03 * net(w),
        SWEEPS,
    ),
    "DualCDRidge": ({"alpha": 3}, lambda s, w: squares(s) + 3 * cp.sum_squares(w), SWEEPS),
    "DualCDSVM": (
        {"C": 0.2},
        lambda s, w: 0.2 * hinge(s) + cp.sum_squares(w) / 2,
        (*SWEEPS, "primal_dual"),
    ),
    "DualCDSVR": (
        {"C": 0.01, "epsilon": 0.1},
        lambda s, w: 0.01 * WEIGHTS @ cp.pos(cp.abs(Y - s) - 0.1) + cp.sum_squares(w) / 2,
        (*SWEEPS, "primal_dual"),
    ),
    "KaczmarzRegressor": ({}, lambda s, w: squares(s), SWEEPS),
    "TVRegression": (
        {"alpha": 0.05},
        lambda s, w: half_mean(s) + 0.05 * fused(w),
        ("auto", "primal_dual"),
    ),
    "TVClassifier": (
        {"alpha": 0.03},
        lambda s, w: log_loss(s) + 0.03 * fused(w),
        ("auto", "primal_dual"),
    ),
    # So slight a concavity leaves the Lasso.
    "NonconvexCDRegressor": (
        {"alpha": 0.05, "concavity": 1e12},
        lambda s, w: half_mean(s) + 0.05 * cp.norm1(w),
        ("auto", "plain", "psca"),
    ),
}


@cache
def optimum(name):
    w = cp.Variable(X.shape[1])
    return minimum(MODELS[name][1](X @ w + cp.Variable(), w))


def fit(name, X=X, **params):
    """X may hold several copies of the rows, which then share their weight."""
    model = getattr(cdlearn, name)(**{**MODELS[name][0], "tol": 1e-8, **params})
    y, copies = SIGNS if hasattr(model, "class_weight") else Y, X.shape[0] // len(Y)
    return model.fit(X, np.tile(y, copies), np.tile(WEIGHTS, copies) / copies)


@cache
def enlarged(is_dual, is_sparse, copies):
    """X with each coordinate's vector repeated, in the layout that is read. The optimum stays."""
    if is_dual:
        wide = np.tile(X, copies) / copies**0.5
        return sparse.csr_array(wide) if is_sparse else wide
    return (sparse.csc_array if is_sparse else np.asfortranarray)(np.tile(X, (copies, 1)))


def assert_optimal(name, model, X):
    w = model.coef_.ravel()
    scores = (X @ w)[: len(Y)] + model.intercept_
    objective = MODELS[name][1](cp.Constant(scores), cp.Constant(w)).value
    assert objective == pytest.approx(optimum(name), rel=max(model.tol, 1e-7))
    assert model.objective_ == pytest.approx(objective, rel=1e-9)


every_pairing = pytest.mark.parametrize(
    ("name", "solver"), [(name, solver) for name in MODELS for solver in MODELS[name][2]]
)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array], ids=["dense", "sparse"])
@every_pairing
def test_a_pairing_reaches_clarabels_optimum(name, solver, layout):
    assert_optimal(name, fit(name, layout(X), solver=solver), X)


@pytest.mark.parametrize("is_sparse", [False, True], ids=["dense", "sparse"])
@every_pairing
def test_a_pairing_reaches_it_on_two_threads(name, solver, is_sparse):
    is_dual = name.startswith(("Dual", "Kaczmarz"))
    # A named solver's data is too small for threaded scans, so its sweeps must start the thread.
    large = enlarged(is_dual, is_sparse, 1700 if solver == "auto" else 600)
    params = {"solver": solver, "n_jobs": 2, "tol": 1e-4 if name.startswith("DualCDSV") else 1e-6}
    if solver not in ("auto", "async", "partitioned"):
        params["batch_size"] = 16 if is_dual else 4
    assert_optimal(name, on_threads(lambda: fit(name, large, **params)), large)


def test_one_job_starts_no_thread():
    large = enlarged(False, False, 1700)
    on_threads(lambda: fit("ParallelCDLasso", large, n_jobs=1), expected=False)


@pytest.mark.parametrize("name", MODELS)
def test_every_other_pairing_is_refused_with_a_reason(name):
    for solver in {*SWEEPS, "primal_dual", "moreau", "relative"} - set(MODELS[name][2]):
        with pytest.raises(ValueError, match=f"solver='{solver}' does not suit {name}: it "):
            fit(name, solver=solver)


@pytest.mark.parametrize("name", ["ParallelCDLasso", "ParallelCDGroupLasso", "DualCDRidge"])
@pytest.mark.parametrize(
    ("solver", "params"),
    [
        ("plain", {"batch_size": 3, "step_rule": "eso_global"}),
        ("plain", {"batch_size": 3, "sampling": "importance", "monotone": True}),
        ("accelerated", {"batch_size": 3}),
        ("accelerated", {"solver_options": {"restart": 2}, "sampling": "independent"}),
        ("accelerated", {"solver_options": {"strong_convexity": 0.1, "restart": None}}),
        ("accelerated", {"solver_options": {"strong_convexity": 1}}),
        ("partitioned", {"solver_options": {"n_parts": 4}}),
        ("psca", {"solver_options": {"damping": 0.2}, "sampling": "cyclic"}),
        ("psca", {"solver_options": {"step": "diminishing", "decay": 1e-4}, "batch_size": 2}),
        ("psca", {"solver_options": {"surrogate": "linear", "proximal": 2}, "sampling": "uniform"}),
    ],
    ids=str,
)
def test_a_methods_options_act_and_keep_the_optimum(name, solver, params):
    model, default = fit(name, solver=solver, **params), fit(name, solver=solver)
    assert_optimal(name, model, X)
    assert model.history_["objective"].tolist() != default.history_["objective"].tolist()


@pytest.mark.parametrize("solver", ["accelerated", "psca"])
def test_methods_that_only_approach_zeros_end_on_exact_zeros(solver):
    model = fit("ParallelCDLasso", solver=solver, tol=1e-6)
    peer = Lasso(0.05, tol=1e-12).fit(X, Y, WEIGHTS)
    assert 0 < np.count_nonzero(peer.coef_) < len(peer.coef_)
    np.testing.assert_array_equal(model.coef_ == 0, peer.coef_ == 0)


def test_partitions_give_the_same_bytes_on_any_number_of_threads():
    options = {"solver": "partitioned", "solver_options": {"n_parts": 3}}
    large = enlarged(False, False, 600)
    one = fit("ParallelCDLasso", large, n_jobs=1, **options)
    two = on_threads(lambda: fit("ParallelCDLasso", large, n_jobs=2, **options))
    assert one.coef_.tobytes() == two.coef_.tobytes()


def test_lock_free_threads_descend_on_nearly_equal_columns():
    X, y = correlated_problem(7000, 30)
    options = {"alpha": 0.05, "n_jobs": 8, "relaxation": 1.9, "tol": 1e-3}
    model, X = cdlearn.ParallelCDLasso(solver="async", **options), np.asfortranarray(X)
    on_threads(lambda: model.fit(X, y))
    assert (np.diff(model.history_["objective"]) <= 1e-12).all()
    reached, least = (
        np.mean((y - each.predict(X)) ** 2) / 2 + 0.05 * np.abs(each.coef_).sum()
        for each in (model, LassoLars(0.05).fit(X, y))
    )
    assert model.history_["objective"][-1] == pytest.approx(reached, rel=1e-9)
    assert -1e-12 <= reached - least <= model.dual_gap_ <= 1e-3 * reached


@pytest.mark.parametrize(
    ("solver", "params", "message"),
    [
        ("accelerated", {"sampling": "cyclic"}, "sampling"),
        ("accelerated", {"relaxation": 1.5}, "relaxation"),
        ("accelerated", {"monotone": True}, "monotone"),
        ("async", {"batch_size": 2}, "batch_size"),
        ("partitioned", {"monotone": True}, "monotone"),
        ("partitioned", {"solver_options": {"n_parts": 0}}, "n_parts"),
        ("psca", {"step_rule": "eso"}, "step_rule"),
        ("psca", {"solver_options": {"decay": 0.1}}, "decay"),
        ("psca", {"solver_options": {"damping": 0.5, "step": "line_search"}}, "damping"),
        ("psca", {"solver_options": {"damping": 1}}, "diverged"),
    ],
)
def test_a_setting_that_a_method_cannot_obey_is_refused(solver, params, message):
    with pytest.raises(ValueError, match=message):
        cdlearn.ParallelCDLasso(0.01, solver=solver, **params).fit(*correlated_problem())
