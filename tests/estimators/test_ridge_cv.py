"""DualCDRidgeCV against refits without each row and against RidgeCV; several targets and alphas."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import GroupKFold
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_limits

from cdlearn import DualCDRidge, DualCDRidgeCV, KaczmarzRegressor, linear_model
from cdlearn._data.design import Design
from tests.support.data import base_problem, correlated_problem, random_weights
from tests.support.storages import LAYOUTS

ALPHAS = np.logspace(-2, 3, 11)
SHAPES = [(40, 6), (20, 50)]


def many_targets(shape, count):
    X, rng = base_problem(*shape, density=0.6)[0], np.random.default_rng(1)
    noise = np.logspace(-1, 1, count) * rng.standard_normal((len(X), count))
    return X, X[:, :5] @ rng.standard_normal((5, count)) + noise + 3


def score_by_refits(X, y, weights, alpha, fit_intercept):
    """Minus the weighted mean squared error, with each fit by QR on columns of one length."""
    errors, penalty = [], np.sqrt(alpha) * np.eye(X.shape[1], X.shape[1] + fit_intercept)
    X = np.column_stack([X, np.ones(len(y))]) if fit_intercept else X
    for i in range(len(y)):
        root = np.sqrt(weights) * (np.arange(len(y)) != i)
        stacked = np.vstack([root[:, None] * X, penalty])
        norms = np.linalg.norm(stacked, axis=0)
        q, r = np.linalg.qr(stacked / norms)
        errors.append(y[i] - X[i] / norms @ np.linalg.solve(r, (root * y) @ q[: len(y)]))
    return -np.mean(weights * np.square(errors))


@parametrize_with_checks([DualCDRidgeCV(tol=1e-16), DualCDRidgeCV(cv=2, tol=1e-16)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("layout", ["c", "csr", "csc"])
@pytest.mark.parametrize("spread", [0, 6])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_score_is_that_of_refits_without_each_row(shape, spread, layout, fit_intercept):
    X, y = base_problem(*shape, density=0.6)
    X = X * np.logspace(spread, -spread, shape[1])
    weights = 3 * random_weights(len(y)) * (np.arange(len(y)) != 2)
    scores = [score_by_refits(X, y, weights, alpha, fit_intercept) for alpha in ALPHAS[::3]]
    model = DualCDRidgeCV(ALPHAS[::3], fit_intercept=fit_intercept)
    model.fit(LAYOUTS[layout](X), y, weights)
    assert model.alpha_ == ALPHAS[::3][np.argmax(scores)]
    assert model.best_score_ == pytest.approx(max(scores), rel=1e-5)


@pytest.mark.parametrize("scoring", [None, "r2", "neg_mean_absolute_error"])
@pytest.mark.parametrize(("count", "per_target"), [(1, True), (3, False), (8, True)])
@pytest.mark.parametrize("shape", SHAPES)
def test_it_chooses_as_scikit_learn_does(shape, count, per_target, scoring):
    X, Y = many_targets(shape, count)
    params = {"scoring": scoring, "alpha_per_target": per_target}
    model, peer = (cls(ALPHAS, **params).fit(X, Y) for cls in (DualCDRidgeCV, RidgeCV))
    for name in "alpha_", "best_score_", "coef_", "intercept_":
        np.testing.assert_allclose(
            np.squeeze(getattr(model, name)), np.squeeze(getattr(peer, name)), rtol=1e-6
        )
    assert set(model.methods_) - {"cholesky"} == {"eigendecomposition"}


def test_errors_that_rounding_would_falsify_are_refused():
    X, y = base_problem()
    X[:, 0] = 1e9 * (np.arange(len(y)) == 0)
    with pytest.raises(ValueError, match="Rounding hides"):
        DualCDRidgeCV([0.1, 1, 10]).fit(X, y)


def test_a_scorer_gets_the_weights():
    X, y = base_problem()
    weights = random_weights(len(y))
    model = DualCDRidgeCV([2.0], scoring="neg_mean_squared_error").fit(X, y, weights)
    expected = score_by_refits(X, y, weights, 2.0, True) / weights.mean()
    assert model.best_score_ == pytest.approx(expected)


@pytest.mark.parametrize("routing", [False, True])
def test_folds_choose_as_scikit_learn_does(routing):
    X, Y = many_targets((40, 6), 2)
    groups = np.arange(40) % 7
    peer = RidgeCV(ALPHAS, cv=list(GroupKFold(3).split(X, groups=groups))).fit(X, Y)
    with config_context(enable_metadata_routing=routing):
        model = DualCDRidgeCV(ALPHAS, cv=GroupKFold(3)).fit(X, Y, groups=groups)
    assert (model.alpha_, model.best_score_) == pytest.approx((peer.alpha_, peer.best_score_))
    np.testing.assert_allclose(model.coef_, peer.coef_)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"solver_options": {"cache_size": 0}}, "too long.*Give cv"),
        ({"alphas": [1, 0]}, "positive"),
        ({"alphas": []}, "empty"),
        ({"alphas": [1, -1]}, "alphas"),
        ({"alphas": [np.nan], "cv": 2}, "alphas"),
        ({"alphas": [[1, 2]]}, "alphas"),
        ({"alpha_per_target": True, "cv": 3}, "cv=None"),
        ({"scoring": "best"}, "scoring"),
        ({"scoring": lambda *_: np.nan}, "NaN"),
    ],
)
def test_bad_parameters_are_refused_and_leave_no_model(params, message):
    model = DualCDRidgeCV(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(*base_problem())
    assert not hasattr(model, "alpha_")


@pytest.mark.parametrize("solver", ["auto", "plain"])
@pytest.mark.parametrize("shape", SHAPES)
def test_each_target_takes_its_own_alpha(shape, solver):
    (X, Y), alphas = many_targets(shape, 5), np.array([3, 0.5, 3, 40, 7])
    weights = 2 * random_weights(len(X))
    model = DualCDRidge(alphas, solver=solver, tol=1e-14).fit(X, Y, weights)
    np.testing.assert_allclose(model.coef_, Ridge(alphas).fit(X, Y, weights).coef_, atol=1e-5)
    centred = X - np.average(X, axis=0, weights=weights)
    np.testing.assert_allclose(model.dual_coef_ @ centred, model.coef_, atol=1e-8)
    with pytest.raises(ValueError, match="alpha must have one entry for each target"):
        model.fit(X, Y[:, :4])


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_many_targets_are_multiplied_together(shape, layout, alpha, monkeypatch):
    (X, Y), passes = many_targets(shape, 40), []
    X, combine = np.round(8 * X) + 100 * (np.arange(shape[1]) == 1), Design.combine
    monkeypatch.setattr(Design, "combine", lambda *args: passes.append(1) or combine(*args))
    model = (DualCDRidge(alpha) if alpha else KaczmarzRegressor()).fit(LAYOUTS[layout](X), Y)
    centred = X - X.mean(axis=0)
    expected = np.linalg.pinv(centred.T @ centred + alpha * np.eye(shape[1]), 1e-12) @ centred.T @ Y
    np.testing.assert_allclose(model.coef_, expected.T, atol=1e-7)
    assert len(passes) < 10


@pytest.mark.parametrize("model", [DualCDRidge(), KaczmarzRegressor()], ids=repr)
@pytest.mark.parametrize("kind", ["tall", "wide", "sparse"])
def test_the_limits_of_blas_do_not_change_a_byte_of_a_cholesky_solve(model, kind):
    X, y = correlated_problem(*((300, 500) if kind == "wide" else (500, 300)))
    found = set()
    for limit in 1, 2:
        with threadpool_limits(limit, user_api="blas"):
            model.fit(sparse.csr_matrix(X) if kind == "sparse" else X, y)
        found.add(model.coef_.tobytes())
    assert len(found) == 1


@pytest.mark.parametrize(("n_rows", "fit_intercept"), [(12, False), (12, True), (13, True)])
def test_a_tiny_alpha_is_scored_where_x_just_fits_every_row(n_rows, fit_intercept):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((n_rows, 12)), rng.standard_normal(n_rows)
    errors = []
    for kept in ~np.eye(n_rows, dtype=bool):
        x_mean, y_mean = fit_intercept * X[kept].mean(axis=0), fit_intercept * y[kept].mean()
        coef = np.linalg.lstsq(X[kept] - x_mean, y[kept] - y_mean, rcond=1e-10)[0]
        errors.append(y[~kept] - y_mean - (X[~kept] - x_mean) @ coef)
    model = DualCDRidgeCV([1e-16], fit_intercept=fit_intercept).fit(X, y)
    assert model.best_score_ == pytest.approx(-np.mean(np.square(errors)))


@pytest.mark.filterwarnings("ignore:.*smaller alphas")
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    "layout", [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_array]
)
@pytest.mark.parametrize("shape", [(260, 210), (150, 220)])
def test_a_few_alphas_are_scored_by_cholesky_factors(shape, layout, fit_intercept):
    (X, Y), weights = many_targets(shape, 7), random_weights(shape[0])
    alphas, params = [0.1, 10, 1000], {"alpha_per_target": True, "fit_intercept": fit_intercept}
    peer = RidgeCV(alphas, **params).fit(X, Y, weights)
    native = DualCDRidgeCV(alphas, tol=1e-16, **params).fit(layout(X), Y, weights)
    assert native.methods_ == ("cholesky",)
    for model in native, linear_model.RidgeCV(alphas, **params).fit(layout(X), Y, weights):
        for name in "alpha_", "best_score_", "coef_", "intercept_":
            np.testing.assert_allclose(getattr(model, name), getattr(peer, name), 1e-6, 1e-9)


@pytest.mark.filterwarnings("ignore:.*smaller alphas")
def test_an_alpha_too_small_for_a_factor_is_scored_otherwise():
    X, y = base_problem(130, 120, density=1.0)
    X[:, 0] = X[:, 1] + 1e-5 * X[:, 0]
    model = linear_model.RidgeCV([1e-9]).fit(X, y)
    expected = score_by_refits(X, y, np.ones(len(y)), 1e-9, True)
    assert model.best_score_ == pytest.approx(expected, rel=1e-5)
