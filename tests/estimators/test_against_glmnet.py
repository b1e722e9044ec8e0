"""Paths, relaxed fits and cross-validation, against the answers that glmnet.R stored."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit

from cdlearn import (
    ParallelCDCox,
    ParallelCDGLM,
    ParallelCDLasso,
    ParallelCDLogisticRegression,
    PathCV,
    fit_path,
)
from cdlearn._selection.supports import relaxed
from tests.support.reference import reference

R = reference("glmnet")
X = R["X"]
MODELS = {
    "gaussian": (ParallelCDLasso(), {}),
    "standardized": (ParallelCDLasso(standardize=True), {"sample_weight": R["weights"]}),
    "bounded": (ParallelCDLasso(bounds=(-0.2, 0.7)), {}),
    "binomial": (ParallelCDLogisticRegression(l1_ratio=0.7), {}),
    "multinomial": (ParallelCDLogisticRegression(multi_class="multinomial"), {}),
    "poisson": (ParallelCDGLM(family="poisson"), {"offset": R["offset"]}),
    "cox": (ParallelCDCox(), {}),
}


@pytest.fixture(params=MODELS)
def case(request):
    """The model, the further arguments of its `fit`, and R's answers."""
    model, params = MODELS[request.param]
    return clone(model).set_params(tol=1e-12), params, R["cases"][request.param]


def assert_same_coefs(coefs, intercepts, expected):
    """R's first row is the intercept, if any. A shift of all classes changes no probability."""
    if expected.shape[-2] > X.shape[1]:
        coefs = np.concatenate([np.expand_dims(intercepts, -2), coefs], axis=-2)
    if expected.ndim == 3:
        coefs, expected = coefs - coefs.mean(axis=0), expected - expected.mean(axis=0)
    np.testing.assert_allclose(coefs, expected, rtol=0, atol=5e-5)


def test_the_path_is_glmnets(case):
    model, params, answers = case
    _, coefs, intercepts = fit_path(model, X, answers["y"], values=answers["lambda"], **params)
    assert_same_coefs(coefs, intercepts, answers["coefs"][-1])
    np.testing.assert_array_equal(coefs != 0, answers["coefs"][-1][..., -X.shape[1] :, :] != 0)


def test_the_grid_starts_at_glmnets_first_lambda(case):
    model, params, answers = case
    [top] = fit_path(model, X, answers["y"], values=1, **params)[0]
    assert top == pytest.approx(answers["dfmax_4"]["lambda"][0], rel=1e-6)


def test_max_features_is_dfmax_without_the_model_that_exceeds_it(case):
    model, params, answers = case
    lambdas, counts = answers["dfmax_4"]["lambda"][1:], answers["dfmax_4"]["df"][1:]
    values, coefs, _ = fit_path(model, X, answers["y"], values=lambdas, max_features=4, **params)
    assert counts[-1] > 4
    np.testing.assert_array_equal(values, lambdas[:-1])
    is_used = coefs.reshape(-1, *coefs.shape[-2:]).any(axis=0)
    np.testing.assert_array_equal(is_used.sum(axis=0), counts[:-1])


def test_the_relaxed_coefficients_are_glmnets(case):
    model, params, answers = case
    y = answers["y"]
    fits = [clone(model).set_params(alpha=a).fit(X, y, **params) for a in answers["lambda"]]
    for gamma, expected in zip(R["gammas"], answers["coefs"], strict=True):
        blends = [relaxed(fit, gamma, X, y, **params) for fit in fits]
        coefs = np.stack([np.squeeze(blend.coef_) for blend in blends], axis=-1)
        intercepts = np.stack([np.squeeze(blend.intercept_) for blend in blends], axis=-1)
        assert_same_coefs(coefs, intercepts, expected)


def searched(case, **settings):
    model, params, answers = case
    search = PathCV(model, values=answers["lambda"], cv=PredefinedSplit(R["foldid"]), **settings)
    return search.fit(X, answers["y"], **params)


def assert_same_curves(search, case, expected, order=...):
    """glmnet 4.1 divides Cox's deviance by the number of events, and not of rows."""
    model, _, answers = case
    unit = answers["y"][:, 1].mean() if isinstance(model, ParallelCDCox) else 1
    means, spreads = (search.cv_results_[f"{key}_test_score"][order] for key in ("mean", "std"))
    errors = spreads / np.sqrt(search.n_splits_ - 1)
    np.testing.assert_allclose(-means / unit, np.ravel(expected["cvm"]), rtol=1e-4)
    np.testing.assert_allclose(errors / unit, np.ravel(expected["cvsd"]), rtol=1e-3)


@pytest.mark.parametrize(("rule", "suffix"), [("best", "min"), ("1se", "1se")])
def test_a_search_has_the_curve_and_the_choice_of_cv_glmnet(case, rule, suffix):
    search, expected = searched(case, rule=rule), case[2]["cv"]
    assert_same_curves(search, case, expected)
    assert search.best_params_ == {"alpha": expected[f"lambda.{suffix}"]}


@pytest.mark.parametrize(("rule", "suffix"), [("best", "min"), ("1se", "1se")])
def test_a_relaxed_search_has_the_curves_and_the_model_of_cv_glmnet(case, rule, suffix):
    search, answers = searched(case, rule=rule, relax=R["gammas"]), case[2]
    results, expected = search.cv_results_, answers["relaxed_cv"]
    order = np.lexsort([-results["param_alpha"].astype(float), results["param_relax"]])
    assert_same_curves(search, case, expected, order)
    alpha, gamma = expected[f"lambda.{suffix}"], expected[f"gamma.{suffix}"]
    if gamma == 0:
        # Equal supports give equal refits, and the first is chosen. glmnet's gamma is at least
        # 1e-5, which breaks such ties.
        means = expected["cvm"][0]
        alpha = answers["lambda"][np.isclose(means, means[answers["lambda"] == alpha], 1e-5)][0]
    assert search.best_params_ == {"alpha": alpha, "relax": gamma}
    coefs = answers["coefs"][R["gammas"] == gamma][0]
    assert_same_coefs(*search.path_[1:], coefs)
    best = (np.squeeze(part)[..., None] for part in (search.coef_, search.intercept_))
    assert_same_coefs(*best, coefs[..., answers["lambda"] == alpha])
