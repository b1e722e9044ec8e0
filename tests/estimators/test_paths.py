"""Paths and their cross-validation, against scikit-learn and against single fits."""

import numpy as np
import pytest
import sklearn
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdlearn import (
    ParallelCDElasticNet,
    ParallelCDElasticNetCV,
    ParallelCDLassoCV,
    enet_path,
    lasso_path,
)
from tests.support.data import base_problem, correlated_problem, large_problem, random_weights
from tests.support.storages import LAYOUTS

PROBLEMS = {
    "wide": lambda: correlated_problem(40, 400),
    "tall": lambda: correlated_problem(3000, 30),
    "thin": lambda: base_problem(300, 700, density=0.05),
}
EXACT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("l1_ratio", "positive"), [(1, False), (0.5, False), (1, True)])
@pytest.mark.parametrize("has_factors", [True, False])
def test_every_point_meets_the_optimality_conditions(
    layout, name, l1_ratio, positive, has_factors, request
):
    if not has_factors:
        request.getfixturevalue("no_room_for_factors")
    X, y = PROBLEMS[name]()
    v, p = random_weights(len(y)), random_weights(X.shape[1], seed=1)
    alphas, coefs, gaps, intercepts = enet_path(
        layout(X), y, l1_ratio=l1_ratio, positive=positive, eps=0.02, alphas=25,
        sample_weight=v, penalty_weights=p, fit_intercept=True, tol=1e-9,
    )  # fmt: skip
    residuals = (v / v.sum())[:, None] * (y[:, None] - X @ coefs - intercepts)
    pulls = (X.T @ residuals / np.outer(p, alphas) - (1 - l1_ratio) * coefs) / l1_ratio
    np.testing.assert_allclose(residuals.sum(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(pulls[coefs != 0], np.sign(coefs[coefs != 0]), atol=1e-3)
    assert (pulls if positive else np.abs(pulls)).max() < 1 + 1e-3
    assert (coefs[:, 0].any(), coefs[:, 1].any()) == (False, True)
    assert gaps.max() < 1e-9 * y.var()


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("tol", [1e-1, 1e-3])
def test_the_gaps_bound_the_errors(name, tol, no_room_for_factors):
    X, y = PROBLEMS[name]()
    alphas, coefs, gaps = lasso_path(X, y, eps=0.03, alphas=30, tol=tol)
    exact = linear_model.lasso_path(X, y, alphas=alphas, tol=1e-9, max_iter=10**6)[1]
    ours, best = (
        np.mean((y[:, None] - X @ w) ** 2, axis=0) / 2 + alphas * np.abs(w).sum(axis=0)
        for w in (coefs, exact)
    )
    assert (ours - best <= gaps + 1e-12).all()
    assert (gaps <= tol * ours).all()


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
def test_a_default_path_is_scikit_learns(name):
    X, y = base_problem()
    ours, theirs = globals()[name](X, y, tol=1e-12), getattr(linear_model, name)(X, y, **EXACT)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-12)
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-7)


@pytest.mark.parametrize(
    "params",
    [
        {"solver": "accelerated"},
        {"sampling": "uniform", "batch_size": 2},
        {"penalty_weights": [0, 1, 2, 0, 1, 1]},
        {"l1_ratio": 0},
    ],
    ids=str,
)
def test_any_setting_gives_the_single_fits_for_each_target(params):
    X, y = base_problem()
    Y, alphas = np.c_[y, X[:, 4] - y], [0.01, 1, 0, 0.1]
    path = enet_path(
        X, Y, alphas=alphas, fit_intercept=True, return_n_iter=True, tol=1e-12, **params
    )
    assert (list(path[0]), len(path[4])) == ([1, 0.1, 0.01, 0], 4)
    for k, alpha in enumerate(path[0]):
        model = ParallelCDElasticNet(alpha, tol=1e-12, **params).fit(X, Y)
        np.testing.assert_allclose(path[1][..., k], model.coef_, atol=1e-5)
        np.testing.assert_allclose(path[3][..., k], model.intercept_, atol=1e-5)


def test_the_grid_starts_where_only_unpenalised_features_are_left():
    X, y = correlated_problem(40, 6)
    coefs = lasso_path(X, y, penalty_weights=[0, 1, 1, 1, 1, 0], eps=0.999, alphas=2, tol=1e-14)[1]
    assert list(np.sum(np.abs(coefs) > 1e-9, axis=0)) == [2, 3]


def test_a_capped_path_warns_once():
    with pytest.warns(ConvergenceWarning, match="raise max_iter") as caught:
        lasso_path(*correlated_problem(), solver="plain", max_iter=1)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "params",
    [
        {"alphas": 0},
        {"alphas": []},
        {"alphas": [1, -1]},
        {"alphas": [np.nan]},
        {"alphas": 0.5},
        {"eps": 0},
        {"eps": 2},
        {"l1_ratio": 0},
        {"warm_start": True},
        {"solver": "newton"},
        {"tol": -1},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        enet_path(*base_problem(), **params)
    with pytest.raises(ValueError, match=next(iter(params))):
        ParallelCDElasticNetCV(**params).fit(*base_problem())


@parametrize_with_checks(
    [cls(alphas=4, cv=3, tol=1e-16) for cls in (ParallelCDLassoCV, ParallelCDElasticNetCV)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("layout", ["c", "fortran", "csc"])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs", "params"),
    [
        (ParallelCDLassoCV, linear_model.LassoCV, {}),
        (ParallelCDLassoCV, linear_model.LassoCV, {"alphas": [0.01, 1], "fit_intercept": False}),
        (ParallelCDElasticNetCV, linear_model.ElasticNetCV, {"l1_ratio": [0.3, 1], "cv": 3}),
    ],
)
def test_cross_validation_has_scikit_learns_attributes(ours, theirs, params, layout, is_weighted):
    X, y = base_problem(50, 10, density=0.7)
    weights = random_weights(len(y)) if is_weighted else None
    params = params if "alphas" in params else {**params, "eps": 1e-3}
    params = {**params, "cv": KFold(params.get("cv", 5))}
    model = ours(**params, **EXACT).fit(LAYOUTS[layout](X), y, weights)
    peer = theirs(**params, **EXACT).fit(X, y, sample_weight=weights)
    for name in ("alpha_", "alphas_", "mse_path_", "coef_", "intercept_", "l1_ratio_"):
        np.testing.assert_allclose(getattr(model, name, 0), getattr(peer, name, 0), atol=1e-7)


@pytest.mark.parametrize("is_routed", [False, True])
def test_groups_reach_the_splitter(is_routed):
    (X, y), groups = base_problem(), np.arange(40) % 4
    expected = ParallelCDLassoCV(alphas=5, cv=list(GroupKFold(2).split(X, y, groups))).fit(X, y)
    with sklearn.config_context(enable_metadata_routing=is_routed):
        model = ParallelCDLassoCV(alphas=5, cv=GroupKFold(2)).fit(X, y, groups=groups)
    np.testing.assert_array_equal(model.mse_path_, expected.mse_path_)


def test_folds_side_by_side_equal_folds_in_turn(monkeypatch):
    monkeypatch.setattr("cdlearn._input.threads.SMALL_PROBLEM", 0)
    one, two = (ParallelCDLassoCV(alphas=9, n_jobs=n).fit(*large_problem(True)) for n in (1, 2))
    np.testing.assert_allclose(one.mse_path_, two.mse_path_, rtol=1e-9)
