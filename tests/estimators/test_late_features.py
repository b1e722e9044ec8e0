"""Screening, working sets and threaded scans lose no feature, even one that enters late.

Each fit is held to the optimality conditions of every feature, computed in NumPy.
"""

from functools import cache

import numpy as np
import pytest
from scipy.special import expit
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold

import cdlearn
from tests.support.data import random_weights
from tests.support.storages import LAYOUTS
from tests.support.threads import on_threads

# Both have enough stored values, dense or sparse, for a scan to use two threads.
SHAPES = {"wide": (360, 3000), "tall": (2400, 450)}
GROUP_SIZE, N_SIGNALS, N_DECOYS = 3, 9, 150
COMMON = {"tol": 1e-10, "n_jobs": 2}
MODELS = {
    "lasso": lambda p: cdlearn.ParallelCDLasso(),
    "weighted_lasso": lambda p: cdlearn.ParallelCDLasso(penalty_weights=np.linspace(0.7, 1.3, p)),
    "elastic_net": lambda p: cdlearn.ParallelCDElasticNet(l1_ratio=0.8),
    "group": lambda p: cdlearn.ParallelCDGroupLasso(groups=np.arange(p) // GROUP_SIZE),
    "sparse_group": lambda p: cdlearn.ParallelCDGroupLasso(
        groups=np.arange(p) // GROUP_SIZE, l1_ratio=0.5
    ),
    # At this concavity there is one minimum near the path, however it is reached.
    "mcp": lambda p: cdlearn.NonconvexCDRegressor(penalty="mcp", concavity=30),
    "scad": lambda p: cdlearn.NonconvexCDRegressor(penalty="scad", concavity=30),
    "logistic": lambda p: cdlearn.ParallelCDLogisticRegression(),
    "logistic_net": lambda p: cdlearn.ParallelCDLogisticRegression(l1_ratio=0.8),
}
FOLDS = KFold(2)
every_layout = pytest.mark.parametrize("layout", LAYOUTS)
every_model = pytest.mark.parametrize("name", MODELS)
every_shape = pytest.mark.parametrize("shape", SHAPES)


def suppressors(p):
    """At the ends of a scan, and on both sides of where two threads divide it."""
    return np.array([0, p // 2 - 1, p // 2, p - 1])


@cache
def problem(shape):
    """X, y and weights. A suppressor is unrelated to y, but cancels noise in features that are.

    It is of use only once those are in the model, and until then many decoys look better.
    """
    (n, p), rng = SHAPES[shape], np.random.default_rng(0)
    X = 2 * rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.25)
    signals, weights = rng.standard_normal((n, N_SIGNALS)), random_weights(n)
    y = signals.sum(axis=1) / 3 + 0.1 * rng.standard_normal(n)
    noise = rng.standard_normal((n, 4))
    known = np.c_[np.ones(n), y]
    noise -= known @ np.linalg.solve(known.T * weights @ known, known.T * weights @ noise)
    places = rng.permutation(np.setdiff1d(np.arange(p), suppressors(p)))
    X[:, places[:N_SIGNALS]] = signals + 0.2 * noise.sum(axis=1, keepdims=True)
    X[:, places[-N_DECOYS:]] += 0.1 * y[:, None]
    # Screening must allow for a column's length.
    X *= rng.uniform(0.7, 1.2, p)
    X[:, suppressors(p)] = noise * [2, 3, 2.5, 1.5] + 1
    return X, y + 3, weights


@cache
def stored(shape, layout):
    return LAYOUTS[layout](problem(shape)[0])


def case(name, shape):
    """The model, its target, and falling alphas from about where it is empty."""
    (X, y, _), model = problem(shape), MODELS[name](SHAPES[shape][1]).set_params(**COMMON)
    alphas = np.geomspace(0.4, 0.03 if len(X) < X.shape[1] else 0.01, 8)
    return (model, y > 3, 0.4 * alphas) if is_classifier(model) else (model, y, alphas)


def violations(model, alpha, w, b, X, y, weights):
    """For each feature and the intercept, how far minus the gradient is from the subgradients."""
    params, scores = model.get_params(), X @ w + b
    errors = (y - (expit(scores) if is_classifier(model) else scores)) * weights / weights.sum()
    correlations, ratio = errors @ X, params.get("l1_ratio", 1)
    factors = 1 if model.penalty_weights is None else model.penalty_weights
    slopes = alpha * ratio * factors
    if params.get("penalty") in ("mcp", "scad"):
        k = model.concavity
        slopes = ((k * alpha - np.abs(w)) / (k if model.penalty == "mcp" else k - 1)).clip(0, alpha)
    elif params.get("groups") is not None:
        radius = alpha * (1 - ratio) * np.sqrt(GROUP_SIZE)
        norms = np.sqrt(np.bincount(model.groups, w**2))[model.groups]
        correlations -= radius * w / np.where(norms > 0, norms, 1)
    else:
        correlations -= alpha * (1 - ratio) * factors * w
    excess = np.where(w, abs(correlations - slopes * np.sign(w)), abs(correlations) - slopes)
    if params.get("positive"):
        excess = np.where(w, excess + (w < 0), correlations - slopes)
    if params.get("groups") is not None:
        lengths = np.sqrt(np.bincount(model.groups, excess.clip(0) ** 2))[model.groups]
        excess = np.where(norms > 0, excess, lengths - radius)
    return np.append(excess, model.fit_intercept * abs(errors.sum()))


def assert_optimal(model, alpha, w, b, X, y, weights):
    missed = violations(model, alpha, np.ravel(w), b, X, y, weights) / alpha
    assert missed.max() < 1e-3, f"at alpha={alpha:.3g}, see features {np.argsort(-missed)[:5]}"


def assert_fit_is_optimal(model, X, y, weights):
    assert_optimal(model, model.alpha, model.coef_, model.intercept_, X, y, weights)


@every_shape
def test_the_suppressors_enter_late_and_defeat_the_strong_rule(shape):
    X, y, weights = problem(shape)
    options = {"eps": 0.05, "alphas": 30, "sample_weight": weights, "fit_intercept": True}
    alphas, coefs, _, intercepts = cdlearn.lasso_path(X, y, tol=1e-8, **options)
    late = suppressors(X.shape[1])
    correlations = abs(X[:, late].T * weights @ (y[:, None] - X @ coefs - intercepts))
    correlations /= weights.sum()
    assert correlations[:, 0].max() < 1e-12
    assert coefs[late, -1].all()
    is_discarded = correlations[:, :-1] < 2 * alphas[1:] - alphas[:-1]
    assert (is_discarded & (coefs[late, 1:] != 0)).any()


@every_layout
@every_shape
@every_model
def test_a_single_fit_is_optimal_on_every_feature(name, shape, layout):
    (X, _, weights), (model, y, alphas) = problem(shape), case(name, shape)
    for alpha, given in (alphas[2], None), (alphas[4], weights), (alphas[-1], None):
        model.set_params(alpha=alpha)
        on_threads(lambda given=given: model.fit(stored(shape, layout), y, given))
        assert_fit_is_optimal(model, X, y, np.ones(len(y)) if given is None else given)
    assert model.coef_.ravel()[suppressors(X.shape[1])].any()


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("mcp", "scad")])
def test_the_gap_of_a_rough_fit_counts_the_features_left_out(name, n_jobs):
    (X, _, weights), (model, y, alphas) = problem("wide"), case(name, "wide")
    model.set_params(alpha=alphas[5], n_jobs=n_jobs).fit(stored("wide", "fortran"), y, weights)
    assert_fit_is_optimal(model, X, y, weights)
    for tol in (0.5, 0.1, 1e-2, 1e-4):
        rough = clone(model).set_params(tol=tol).fit(stored("wide", "fortran"), y, weights)
        assert rough.objective_ - model.objective_ <= rough.dual_gap_ + 1e-13


@every_layout
@every_model
def test_warm_starts_are_optimal_down_a_path_and_up_again(name, layout):
    (X, _, weights), (model, y, alphas) = problem("wide"), case(name, "wide")
    # After a short step the gap is small, so screening is at its boldest.
    for alpha in (*alphas[:6], 0.97 * alphas[5], alphas[1]):
        model.set_params(alpha=alpha, warm_start=True).fit(stored("wide", layout), y, weights)
        assert_fit_is_optimal(model, X, y, weights)


@every_layout
@every_shape
@pytest.mark.parametrize("n_alphas", [5, 40])
@pytest.mark.parametrize(("l1_ratio", "positive"), [(1, False), (0.8, False), (1, True)])
def test_every_point_of_a_path_is_optimal(l1_ratio, positive, n_alphas, shape, layout):
    X, y, weights = problem(shape)
    # A suppressor's coefficient is negative, so it is turned round where that is forbidden.
    if positive:
        X = X.copy()
        X[:, suppressors(X.shape[1])] *= -1
    given = LAYOUTS[layout](X) if positive else stored(shape, layout)
    options = {"eps": 0.06, "alphas": n_alphas, "sample_weight": weights, "fit_intercept": True}
    alphas, coefs, _, intercepts = on_threads(
        lambda: cdlearn.enet_path(
            given, y, l1_ratio=l1_ratio, positive=positive, **options, **COMMON
        )
    )
    model = cdlearn.ParallelCDElasticNet(l1_ratio=l1_ratio, positive=positive)
    for alpha, w, b in zip(alphas, coefs.T, intercepts, strict=True):
        assert_optimal(model, alpha, w, b, X, y, weights)
    assert coefs[suppressors(X.shape[1]), -1].any()


@cache
def held_out_losses(name, shape):
    """For each alpha and fold, from fits to a copy of its rows that are checked to be optimal."""
    X, (model, y, alphas) = problem(shape)[0], case(name, shape)
    losses = np.empty((len(alphas), FOLDS.n_splits))
    for k, (train, test) in enumerate(FOLDS.split(X)):
        fold, rows = clone(model).set_params(warm_start=True), np.asfortranarray(X[train])
        for i, alpha in enumerate(alphas):
            fold.set_params(alpha=alpha).fit(rows, y[train])
            assert_fit_is_optimal(fold, rows, y[train], np.ones(len(train)))
            scores = (X @ fold.coef_.ravel() + fold.intercept_)[test]
            log_losses = np.logaddexp(0, scores) - y[test] * scores
            losses[i, k] = np.mean(log_losses if is_classifier(model) else (y[test] - scores) ** 2)
    return losses


@pytest.mark.parametrize(
    ("shape", "layout"), [("wide", "fortran"), ("wide", "csr"), ("tall", "c"), ("tall", "csc")]
)
@every_model
def test_cross_validation_scores_optimal_fits(name, shape, layout):
    X, (model, y, alphas) = problem(shape)[0], case(name, shape)
    scoring = "neg_log_loss" if is_classifier(model) else "neg_mean_squared_error"
    search = cdlearn.PathCV(model, values=alphas, cv=FOLDS, scoring=scoring, n_jobs=2)
    results = on_threads(lambda: search.fit(stored(shape, layout), y)).cv_results_
    order = np.argsort([-params["alpha"] for params in results["params"]])
    scores = np.array([results[f"split{k}_test_score"][order] for k in range(FOLDS.n_splits)])
    np.testing.assert_allclose(-scores.T, held_out_losses(name, shape), rtol=1e-4)
    assert_fit_is_optimal(search.best_estimator_, X, y, np.ones(len(y)))


@every_layout
@every_shape
@pytest.mark.parametrize("name", ["lasso", "elastic_net"])
def test_the_cv_classes_score_optimal_fits(name, shape, layout):
    X, (model, y, alphas) = problem(shape)[0], case(name, shape)
    search = cdlearn.ParallelCDLassoCV()
    if name == "elastic_net":
        search = cdlearn.ParallelCDElasticNetCV(l1_ratio=model.l1_ratio)
    search.set_params(alphas=alphas, cv=FOLDS, **COMMON)
    on_threads(lambda: search.fit(stored(shape, layout), y))
    np.testing.assert_allclose(search.mse_path_, held_out_losses(name, shape), rtol=1e-4)
    assert_optimal(model, search.alpha_, search.coef_, search.intercept_, X, y, np.ones(len(y)))


@pytest.mark.parametrize("seed", [1, 3, 9, 15])
def test_a_screened_feature_that_stays_in_the_working_set_may_return(seed):
    """Long steps in alpha, on correlated columns, free features that the strong rule left out."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 150)) + 0.5 * rng.normal(size=(40, 150))
    X, y = np.asfortranarray(X), X[:, :8] @ rng.normal(size=8) + rng.normal(size=40)
    assert_fit_is_optimal(
        cdlearn.NonconvexCDRegressor(0.1, concavity=3, tol=1e-8).fit(X, y), X, y, np.ones(40)
    )
    alphas = abs(y @ X).max() / 40 * np.array([0.5, 0.2, 0.1, 0.1, 0.03, 0.03, 0.01, 0.01, 0.003])
    model = cdlearn.ParallelCDLasso(fit_intercept=False)
    for alpha, w in zip(
        alphas, cdlearn.lasso_path(X, y, alphas=alphas, tol=1e-8)[1].T, strict=True
    ):
        assert_optimal(model, alpha, w, 0, X, y, np.ones(40))
