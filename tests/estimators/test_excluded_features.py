"""An infinite penalty weight gives the fit without that column, and a constant may be one too."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier

import cdlearn as cd

WEIGHTS = np.array([np.inf, 1, 0, 2, np.inf, 0.5])
KEPT = np.isfinite(WEIGHTS)
LAYOUTS = [np.asfortranarray, sparse.csr_matrix]
MODELS = [
    cd.ParallelCDLasso(0.05),
    cd.ParallelCDLasso(0.0),
    cd.ParallelCDLasso(0.05, bounds=(0.1, 1), standardize=True),
    cd.ParallelCDLasso(0.05, batch_size=3, sampling="uniform"),
    *(cd.ParallelCDLasso(0.05, solver=solver) for solver in ("plain", "accelerated", "psca")),
    cd.ParallelCDElasticNet(0.05, l1_ratio=0, fit_intercept=False),
    cd.ParallelCDGroupLasso(0.05, l1_ratio=0.5),
    cd.ParallelCDMultiTaskLasso(0.05),
    cd.NonconvexCDRegressor(0.05),
    cd.ParallelCDGLM(0.0, family="poisson"),
    cd.ParallelCDGLM(family="gamma", solver="plain"),
    cd.ParallelCDLogisticRegression(),
    cd.ParallelCDLogisticRegression(multi_class="grouped"),
    cd.ParallelCDCox(),
]


def problem(model, n=80):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 6)) + rng.standard_normal((n, 1)) + 1
    y = np.exp(X @ [0.4, 0.2, -0.2, 0.1, -0.3, 0] + 0.4 * rng.standard_normal(n))
    if is_classifier(model):
        return X, np.digitize(y, np.quantile(y, [0.3, 0.7]))
    if isinstance(model, cd.ParallelCDCox | cd.ParallelCDMultiTaskLasso):
        return X, np.c_[y, rng.random(n) < 0.8]
    return X, y


def fitted(model, X, y, **params):
    return clone(model).set_params(tol=1e-11, **params).fit(X, y)


@pytest.mark.parametrize("n", [80, 3000])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_an_infinite_weight_gives_the_fit_without_the_column(model, layout, n):
    X, y = problem(model, n)
    found = fitted(model, layout(X), y, penalty_weights=WEIGHTS)
    expected = fitted(model, X[:, KEPT], y, penalty_weights=WEIGHTS[KEPT])
    assert not found.coef_[..., ~KEPT].any()
    # Under a softmax, an unpenalised feature's coefficients are not unique.
    output = "predict_proba" if is_classifier(model) else "predict"
    outputs = getattr(found, output)(X), getattr(expected, output)(X[:, KEPT])
    np.testing.assert_allclose(*outputs, rtol=1e-3, atol=1e-4)
    assert found.objective_ == pytest.approx(expected.objective_, rel=1e-8)


@pytest.mark.parametrize("alpha", [0, 0.05])
@pytest.mark.parametrize("cls", [cd.ParallelCDGroupLasso, cd.ParallelCDGLM, cd.ParallelCDCox])
def test_an_infinite_weight_excludes_a_whole_group(cls, alpha):
    X, y = problem(model := cls(alpha))
    found = fitted(model, X, y, groups=list("abcbac"), penalty_weights=[np.inf, 1, 2])
    expected = fitted(model, X[:, KEPT], y, groups=list("bcbc"), penalty_weights=[1, 2])
    assert not found.coef_[~KEPT].any()
    np.testing.assert_allclose(found.coef_[KEPT], expected.coef_, atol=1e-4)


def test_with_every_feature_excluded_the_mean_is_left():
    X, y = problem(model := cd.ParallelCDLasso(penalty_weights=np.full(6, np.inf)))
    np.testing.assert_allclose(model.fit(X, y).predict(X), y.mean())


def test_a_warm_start_drops_a_feature_that_is_now_excluded():
    X, y = problem(model := cd.ParallelCDLasso(0.01, warm_start=True))
    assert model.fit(X, y).coef_[0]
    assert not model.set_params(penalty_weights=WEIGHTS).fit(X, y).coef_[~KEPT].any()


def test_paths_leave_excluded_features_out_of_their_grids():
    X, y = problem(cd.ParallelCDLasso())
    grid, coefs, _ = cd.lasso_path(X, y, alphas=5, penalty_weights=WEIGHTS, tol=1e-12)
    expected = cd.lasso_path(X[:, KEPT], y, alphas=5, penalty_weights=WEIGHTS[KEPT], tol=1e-12)
    np.testing.assert_allclose(grid, expected[0])
    np.testing.assert_allclose(coefs[KEPT], expected[1], atol=1e-5)
    assert not coefs[~KEPT].any()
    search = cd.ParallelCDLassoCV(alphas=5, penalty_weights=WEIGHTS).fit(X, y)
    assert not search.coef_[~KEPT].any()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("cls", "alpha", "own", "usual"),
    [
        (cd.ParallelCDLasso, 0.05, {"penalty_weights": [1, 1, 1, 1, 1, 1, 0]}, {}),
        (cd.ParallelCDLasso, 0, {}, {}),
        *(
            (
                cls,
                0.02,
                {"groups": list("aabbccc"), "penalty_weights": [1, 1, 0]},
                {"groups": list("aabbcc"), "penalty_weights": [1, 1, 0]},
            )
            for cls in (cd.ParallelCDGroupLasso, cd.ParallelCDLogisticRegression)
        ),
    ],
)
def test_an_unpenalised_column_of_ones_is_the_intercept(cls, alpha, own, usual, layout):
    X, y = problem(model := cls(alpha, standardize=True))
    found = fitted(model, layout(np.c_[X, np.ones(len(X))]), y, fit_intercept=False, **own)
    expected = fitted(model, X, y, **usual)
    np.testing.assert_allclose(found.coef_[..., -1], expected.intercept_, atol=1e-4)
    np.testing.assert_allclose(found.coef_[..., :-1], expected.coef_, atol=1e-4)


@pytest.mark.parametrize("n", [80, 3000])
@pytest.mark.parametrize("params", [{}, {"solver": "plain"}, {"sampling": [1, 2, 3]}])
def test_a_penalised_constant_does_not_stall_its_standardised_group(params, n):
    model = cd.ParallelCDGroupLasso(0.05, penalty_weights=[1, 1, 2], standardize=True, **params)
    X, y = problem(model.set_params(fit_intercept=False), n)
    found = fitted(model, np.c_[np.ones(n), X], y + 5, groups=list("aaabbcc"))
    expected = fitted(model, X, y + 5, groups=list("aabbcc"))
    assert found.converged_
    np.testing.assert_allclose(found.coef_, np.append(0, expected.coef_), atol=1e-4)
