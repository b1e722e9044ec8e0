"""`constraints` and `penalty_matrix`. The random problems compare them with Clarabel."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, lsq_linear
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.isotonic import isotonic_regression
from sklearn.model_selection import GridSearchCV, KFold

from cdlearn import (
    CompositeCDRegressor,
    ParallelCDGLM,
    ParallelCDLogisticRegression,
    PathCV,
    penalties,
)
from tests.support.convex import minimum
from tests.support.linear_maps import differences
from tests.support.oracle import Oracle
from tests.support.storages import STORAGES

P = 8
D = differences(P)
RISING = LinearConstraint(D, 0, np.inf)
NO_LIMITS = LinearConstraint(np.ones(P))
RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, P)) * RNG.uniform(0.5, 2, P)
SCORES = X @ np.repeat([-0.3, 0.1, 0.0, 0.4], 2)
Y = SCORES + 0.5 * RNG.normal(size=len(X))
COUNTS = RNG.poisson(np.exp(SCORES)).astype(float)
MODELS = {
    "gaussian": (ParallelCDGLM(), Y),
    "poisson": (ParallelCDGLM(family="poisson"), COUNTS),
    "gamma": (ParallelCDGLM(family="gamma"), np.exp(Y)),
    "tweedie": (ParallelCDGLM(family="tweedie"), COUNTS),
    "huber": (ParallelCDGLM(family="huber"), Y),
    "logistic": (ParallelCDLogisticRegression(), np.sign(Y)),
    "quantile": (CompositeCDRegressor(loss="quantile", quantile=0.7), Y),
    "primal_dual": (CompositeCDRegressor(solver="primal_dual"), Y),
}


def made(name, **parameters):
    model, y = MODELS[name]
    return clone(model).set_params(**{"alpha": 0.05, "tol": 1e-10, **parameters}), y


def fitted(name, **parameters):
    model, y = made(name, **parameters)
    return model.fit(X, y)


@pytest.mark.parametrize("name", MODELS)
def test_maps_that_change_nothing_give_the_plain_model(name):
    model, plain = fitted(name, penalty_matrix=np.eye(P), constraints=NO_LIMITS), fitted(name)
    assert_allclose(model.coef_, plain.coef_, atol=1e-4)
    assert_allclose(model.intercept_, plain.intercept_, atol=1e-4)
    assert_array_equal(model.coef_ == 0, plain.coef_ == 0)


@pytest.mark.parametrize(
    "setting",
    [
        {"l1_ratio": 0.3, "standardize": True},
        {"l1_ratio": 0.5, "penalty_weights": [0, 1, 2, np.inf, 1, 9, 1, 0.1]},
        {"bounds": (-0.1, 0.2)},
    ],
    ids=str,
)
def test_the_other_settings_of_the_penalty_keep_their_meaning(setting):
    model = fitted("poisson", penalty_matrix=np.eye(P), **setting)
    assert_allclose(model.coef_, fitted("poisson", **setting).coef_, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_what_is_fused_is_exactly_equal(name):
    model = fitted(name, alpha=0.1, penalty_matrix=D, constraints=RISING, tol=1e-4)
    jumps = np.diff(model.coef_.ravel())
    assert (jumps == 0).sum() >= 2
    assert jumps[jumps != 0].min() > 1e-6


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("cache_size", [0, 512])
def test_a_trend_filter_agrees_with_its_dual_as_bounded_least_squares(order, cache_size):
    y, matrix = np.sin(np.arange(60) / 8) + np.resize(Y, 60) / 4, differences(60, order)
    model = ParallelCDGLM(0.02, penalty_matrix=matrix, fit_intercept=False)
    model.set_params(solver_options={"cache_size": cache_size}).fit(sparse.identity(60), y)
    z = lsq_linear(matrix.T, y, (-1.2, 1.2), "bvls", tol=1e-14, max_iter=1000).x
    assert_allclose(model.coef_, y - matrix.T @ z, atol=1e-9)


def test_a_monotone_fit_of_one_hot_columns_is_isotonic_regression():
    """The columns are collinear with the intercept, and every constraint is given twice."""
    levels = np.arange(len(X)) % P
    y = Y + levels / 10
    model = ParallelCDGLM(0, constraints=[RISING, RISING]).fit(np.eye(P)[levels], y)
    expected = isotonic_regression(np.bincount(levels, y) / np.bincount(levels))
    assert_allclose(model.predict(np.eye(P)), expected, atol=1e-12)
    assert model.dual_gap_ < 1e-12


def test_dependent_equations_give_the_closed_form():
    rows, values = np.array([np.ones(P), D[0]]), np.array([1.0, 0.2])
    mix = np.array([[1, 0], [0, 1e-9], [3e9, 1e9]])
    equations = LinearConstraint(mix @ rows, mix @ values, mix @ values)
    model = fitted("gaussian", alpha=0, constraints=equations, fit_intercept=False)
    system = np.block([[X.T @ X, rows.T], [rows, np.zeros((2, 2))]])
    assert_allclose(model.coef_, np.linalg.solve(system, [*X.T @ Y, *values])[:P], atol=1e-12)


def test_a_level_with_no_rows_takes_the_value_of_its_neighbours():
    levels = np.array([0, 1, 3, 4] * 30)
    model = ParallelCDGLM(1e-3, family="poisson", penalty_matrix=differences(5))
    coef = model.fit(sparse.csr_matrix(np.eye(5)[levels]), COUNTS + levels).coef_
    assert coef[1] <= coef[2] <= coef[3]


@pytest.mark.parametrize(
    "penalty",
    [
        "l2",
        penalties.TotalVariation(0.3),
        "simplex",
        penalties.Box(-0.1, 0.3, total=0.5),
        penalties.AffineSet(np.arange(P), 1.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("solver", ["auto", "primal_dual"])
def test_a_composite_penalty_is_the_same_beside_constraints(penalty, solver):
    model = fitted("primal_dual", solver=solver, penalty=penalty, constraints=NO_LIMITS)
    assert_allclose(
        model.coef_, fitted("primal_dual", solver="auto", penalty=penalty).coef_, atol=1e-4
    )


@pytest.mark.parametrize(
    "setting", [{}, {"solver_options": {"duplicate": False}}, {"batch_size": 3, "relaxation": 1.5}]
)
def test_the_papers_method_reaches_the_optimum(setting):
    model = fitted("primal_dual", penalty_matrix=D, tol=1e-8, **setting)
    assert model.methods_ == ("primal_dual",)
    assert model.n_iter_ > 10
    assert model.objective_ == pytest.approx(Oracle(model, X, Y).upper_bound, rel=2e-8)


@pytest.mark.parametrize("storage", ["fortran", "csr", "csc"])
def test_integer_weights_and_an_offset_act_as_repeated_rows_and_exposure(storage):
    weights, exposure = np.arange(len(X)) % 3, np.linspace(0.5, 2, len(X))
    model, _ = made("poisson", penalty_matrix=D, constraints=RISING)
    model.fit(STORAGES[storage](X), COUNTS, weights, offset=np.log(exposure))
    rows = np.repeat(np.arange(len(X)), weights)
    rates = clone(model).set_params(alpha=0.05 / exposure[rows].mean())
    rates.fit(X[rows], (COUNTS / exposure)[rows], exposure[rows])
    assert_allclose([*model.coef_, model.intercept_], [*rates.coef_, rates.intercept_], atol=1e-6)


def test_constraints_see_the_coefficient_of_an_offset_column():
    total = LinearConstraint(np.ones(P), 3, 3)
    model = fitted("gaussian", constraints=total, offset_column=2)
    assert model.coef_[2] == 1
    assert model.coef_.sum() == pytest.approx(3, abs=1e-13)


def test_each_target_meets_the_constraints():
    model, _ = made("gaussian", constraints=RISING)
    expected = [clone(model).fit(X, y).coef_ for y in (Y, -Y)]
    assert_allclose(model.fit(X, np.c_[Y, -Y]).coef_, expected, atol=1e-12)


def test_a_warm_start_saves_steps_and_need_not_be_feasible():
    model, y = made("poisson", penalty_matrix=D, warm_start=True)
    cold = model.fit(X, y).n_iter_
    assert model.fit(X, y).n_iter_ < cold / 2
    expected = fitted("poisson", penalty_matrix=D, constraints=RISING).coef_
    assert_allclose(model.set_params(constraints=RISING).fit(X, y).coef_, expected, atol=1e-6)


def test_a_matrix_may_be_sparse_or_a_frame_and_is_not_changed():
    names, expected = list("abcdefgh"), fitted("gaussian", penalty_matrix=D).coef_
    compressed = sparse.csr_matrix(D)
    for matrix in compressed, sparse.dia_array(D), D.astype(int).tolist(), pd.DataFrame(D):
        assert_array_equal(fitted("gaussian", penalty_matrix=matrix).coef_, expected)
    assert_array_equal(compressed.toarray(), D)
    model, _ = made("gaussian", penalty_matrix=pd.DataFrame(D, columns=names).iloc[:, ::-1])
    assert_allclose(model.fit(pd.DataFrame(X, columns=names), Y).coef_, expected, atol=1e-12)


def test_a_series_is_one_row_by_name():
    model, _ = made("gaussian", alpha=9, penalty_matrix=pd.Series({"h": 1, "a": -1}))
    coef = model.fit(pd.DataFrame(X, columns=list("abcdefgh")), Y).coef_
    assert coef[0] == coef[-1] != coef[1]


def test_a_model_is_saved_cloned_and_shown():
    model = fitted("logistic", penalty_matrix=sparse.csr_array(D), constraints=[RISING])
    again = clone(pickle.loads(pickle.dumps(model))).fit(X, np.sign(Y))
    assert_array_equal(again.coef_, model.coef_)
    assert "LinearConstraint" in repr(model)


def test_a_level_without_claims_at_the_end_of_a_monotone_tariff_has_no_minimum():
    levels = np.arange(len(X)) % P
    model, counts = ParallelCDGLM(0, family="poisson", constraints=RISING), COUNTS + 1
    with pytest.warns(ConvergenceWarning, match="no minimum exists"):
        model.fit(np.eye(P)[levels], counts * (levels != 0))
    assert model.fit(np.eye(P)[levels], counts * (levels != 3)).converged_


@pytest.mark.parametrize("name", ["poisson", "logistic", "quantile"])
def test_path_cv_scores_as_a_grid_search_does(name):
    model, y = made(name, penalty_matrix=D, constraints=RISING)
    values, scoring = [0.3, 0.03], "neg_log_loss" if name == "logistic" else "r2"
    ours = PathCV(model, values=values, cv=KFold(2), scoring=scoring)
    theirs = GridSearchCV(model, {"alpha": values}, cv=KFold(2), scoring=scoring)
    with pytest.warns(UserWarning, match="still improving"):
        ours.fit(X, y)
    expected = theirs.fit(X, y).cv_results_["mean_test_score"]
    assert_allclose(ours.cv_results_["mean_test_score"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "matrix", "constraints"),
    [
        ("poisson", 1e-7 * D, RISING),
        ("logistic", 1e5 * differences(P, 2), None),
        ("quantile", D, None),
        ("gaussian", np.eye(P), LinearConstraint(np.eye(P)[0], 1, 1)),
    ],
)
def test_an_automatic_grid_starts_where_the_fit_begins_to_change(name, matrix, constraints):
    model, y = made(name, penalty_matrix=matrix, constraints=constraints, tol=1e-6)
    search = PathCV(model, values=8, cv=2).fit(X, y)
    values, coefs, _ = search.path_
    sizes = np.abs(matrix @ coefs).sum(axis=0)
    strongest = model.set_params(alpha=100 * values[0]).fit(X, y).coef_.ravel()
    assert sizes[0] == pytest.approx(np.abs(matrix @ strongest).sum(), abs=2e-3 * sizes.max())
    assert sizes[1] > sizes[0] + 0.02 * sizes.max()
    assert search.best_index_ > 0


def test_path_cv_tunes_a_ridge_under_constraints():
    for model in ParallelCDGLM(l1_ratio=0), CompositeCDRegressor(penalty="l2"):
        search = PathCV(model.set_params(constraints=RISING), values=6, cv=2).fit(X, Y)
        assert np.diff(search.path_[1], axis=0).min() == 0
        assert search.score(X, Y) > 0.7


SUM_OF_ONE = LinearConstraint(np.ones(P), 1, 1)
BAD = [
    ({"constraints": [RISING, LinearConstraint(D.sum(axis=0), ub=-1e-9)]}, "infeasible"),
    ({"constraints": [SUM_OF_ONE, LinearConstraint(np.ones(P), ub=1 - 1e-9)]}, "infeasible"),
    ({"constraints": LinearConstraint(D, 1, 0)}, "infeasible.*row 0"),
    ({"constraints": LinearConstraint(np.zeros(P), 1, 2)}, "infeasible.*row 0"),
    ({"constraints": LinearConstraint(D, np.nan)}, "NaN"),
    ({"constraints": LinearConstraint(D * np.nan, 0)}, "NaN"),
    ({"constraints": LinearConstraint(D[:, 1:], 0)}, "one column for each feature, 8"),
    ({"constraints": {"type": "ineq"}}, "LinearConstraint"),
    ({"constraints": (D, 0, 1)}, "LinearConstraint"),
    ({"penalty_matrix": D.T}, "one column for each feature, 8"),
    ({"penalty_matrix": sparse.csr_matrix(np.full((1, P), np.inf))}, "infinity"),
    ({"penalty_matrix": D + 0j}, "real numbers"),
    ({"penalty_matrix": "fused"}, "real numbers"),
    ({"penalty_matrix": 1e300 * D, "alpha": 1e100}, "overflow"),
    ({"penalty_matrix": D, "sampling": "cyclic"}, "settings of sweeps"),
]


@pytest.mark.parametrize("name", ["poisson", "logistic", "quantile"])
@pytest.mark.parametrize(("setting", "message"), BAD)
def test_bad_maps_are_refused(name, setting, message):
    with pytest.raises(ValueError, match=message):
        fitted(name, **setting)


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("poisson", {"groups": np.arange(P) // 2}, "groups"),
        ("poisson", {"penalty": "mcp"}, "mcp"),
        ("poisson", {"l1_ratio": 0}, "l1_ratio=0"),
        ("poisson", {"solver": "plain"}, "tie the coordinates"),
        ("poisson", {"offset_column": 0}, "zero in offset_column"),
        ("poisson", {"bounds": (0, 0.1), "constraints": SUM_OF_ONE}, "infeasible"),
        ("logistic", {"prune": 0.1}, "prune"),
        ("quantile", {"solver": "nesterov"}, "tie the coordinates"),
        ("quantile", {"solver": "primal_dual"}, "squared error"),
        ("quantile", {"penalty": "l2"}, "penalty='l1'"),
        ("quantile", {"penalty": "l2_ball", "penalty_matrix": None, "constraints": RISING}, "Box"),
    ],
)
def test_a_setting_that_cannot_act_is_refused(name, setting, message):
    with pytest.raises(ValueError, match=message):
        fitted(name, **{"penalty_matrix": D, **setting})


def test_a_classifier_needs_two_classes_with_weight():
    model = ParallelCDLogisticRegression(constraints=SUM_OF_ONE)
    for y in np.arange(len(X)) % 3, np.c_[Y > 0, Y > 1].astype(int):
        with pytest.raises(ValueError, match="OneVsRestClassifier"):
            model.fit(X, y)
    with pytest.raises(ValueError, match="no weight"):
        model.fit(X, Y > 0, sample_weight=1.0 * (Y > 0))


def test_a_huge_limit_acts_as_none():
    model = fitted("poisson", constraints=LinearConstraint(D, -1e300, 1e20))
    assert_allclose(model.coef_, fitted("poisson").coef_, atol=1e-5)


def test_rounding_in_long_sums_does_not_drive_one_hot_columns_against_the_intercept():
    rng, n = np.random.default_rng(0), 300_000
    levels = np.minimum(rng.geometric(0.5, n) - 1, P - 1)
    one_hot, y = sparse.csr_matrix(np.eye(P))[levels], rng.poisson(0.1 + levels / 50)
    model = ParallelCDGLM(0, family="poisson", constraints=RISING, tol=1e-9).fit(one_hot, y)
    counts = np.bincount(levels)
    expected = isotonic_regression(np.bincount(levels, y) / counts, sample_weight=counts)
    assert_allclose(model.predict(np.eye(P)), expected, rtol=1e-5)
    assert np.abs(model.coef_).max() < 10


@pytest.mark.parametrize("delta", [None, 0.5, 0.01])
def test_huber_converges_where_only_the_intercept_is_left_to_fit(delta):
    model = fitted("huber", alpha=5, delta=delta, constraints=RISING)
    assert model.converged_
    assert not model.coef_.any()
    assert np.clip(Y - model.intercept_, -model.delta_, model.delta_).sum() == pytest.approx(0)


def test_a_logistic_fit_has_a_gap_although_constraints_force_gross_errors():
    model, y = made("logistic", alpha=0, constraints=SUM_OF_ONE, tol=1e-6)
    wrong = y * expit(-y * model.fit(100 * X, y).decision_function(100 * X))
    assert model.converged_
    # At the minimum the gradient is a multiple of the constraint's row.
    assert_allclose(X.T @ wrong, np.mean(X.T @ wrong), rtol=1e-3)


def test_zeros_stored_in_an_affine_set_state_no_equation():
    rows = sparse.csr_matrix(([1.0, 1.0, 0.0], [0, 1, 2], [0, 2, 3]), shape=(2, P))
    model = fitted("quantile", penalty=penalties.AffineSet(rows, [-1, 0]), constraints=RISING)
    assert model.coef_[:2].sum() == pytest.approx(-1, abs=1e-13)
    assert rows.nnz == 3


@pytest.mark.parametrize("name", ["gaussian", "huber", "quantile"])
@pytest.mark.parametrize("kind", ["sum to zero", "signs", "fused and sparse"])
def test_a_wide_model_finds_features_outside_its_first_working_set(name, kind):
    rng, p = np.random.default_rng(1), 400
    wide = rng.normal(size=(len(X), p)) + rng.normal(size=(len(X), 1))
    wide[:, 200 : 200 + P] = X
    w, b, jumps = cp.Variable(p), cp.Variable(), sparse.identity(p, format="csr")
    if kind == "sum to zero":
        given, limits = {"constraints": LinearConstraint(np.ones(p), 0, 0)}, [cp.sum(w) == 0]
    elif kind == "signs":
        given, limits = {"constraints": LinearConstraint(jumps[::2], ub=0)}, [w[::2] <= 0]
    else:
        jumps = sparse.vstack([sparse.csr_matrix(differences(p)), jumps])
        given, limits = {"penalty_matrix": jumps}, []
    model, y = made(
        name, alpha=0.02, tol=1e-8, **given, **{"delta": 0.3} if name == "huber" else {}
    )
    eta = wide @ w + b
    losses = {
        "gaussian": cp.square(y - eta) / 2,
        "huber": cp.huber(y - eta, 0.3) / 2,
        "quantile": cp.maximum(0.7 * (y - eta), 0.3 * (eta - y)),
    }
    objective = cp.sum(losses[name]) / len(y) + 0.02 * cp.norm1(jumps @ w)
    best = minimum(objective, limits)
    w.value, b.value = model.fit(wide, y).coef_.ravel(), np.ravel(model.intercept_)[0]
    assert all(limit.value(1e-12) for limit in limits)
    assert objective.value == pytest.approx(best, abs=1e-6)
