"""A drop-in may stop at scikit-learn's test of the gradient, with an objective no worse."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import log_softmax
from sklearn import linear_model as theirs
from sklearn.datasets import make_blobs
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import StratifiedKFold

from cdlearn import linear_model as ours


def problem(kind, n_classes):
    rng = np.random.default_rng(0)
    n, p = (150, 700) if kind == "wide" else (1500, 80)
    X = rng.normal(size=(n, p))
    if kind == "sparse":
        X = sparse.csr_array(np.tile(X, (3, 1)) * (rng.random((3 * n, p)) < 0.1))
    elif kind != "wide":
        X += rng.normal(size=(n, 3)) @ rng.normal(size=(3, p))
    scores = X @ rng.normal(size=(p, n_classes))
    y = np.argmax(2 * scores / scores.std() + rng.gumbel(size=scores.shape), axis=1)
    if kind == "unscaled":
        X = np.asfortranarray((X + 1) * np.geomspace(0.1, 30, p))
        X[:, 0], X[:, 1] = 2, X[:, 2]
    return X.astype(np.float32) if kind == "float32" else X, y


def measures(coef, intercept, X, y, weights, alpha=1.0):
    """The mean objective, and its gradient with the intercepts in the last column."""
    coef = coef.astype(np.float64)
    scores = X @ coef.T + intercept
    logs = log_softmax(np.c_[0 * scores, scores] if len(coef) == 1 else scores, axis=1)
    residuals = (weights[:, None] * (np.exp(logs) - np.eye(logs.shape[1])[y]))[:, -len(coef) :]
    objective = alpha * np.sum(coef**2) / 2 - weights @ logs[np.arange(len(y)), y]
    gradient = np.c_[(X.T @ residuals).T + alpha * coef, residuals.sum(axis=0)]
    return objective / weights.sum(), gradient / weights.sum()


@pytest.mark.filterwarnings("ignore:lbfgs failed")
@pytest.mark.parametrize("kind", ["correlated", "unscaled", "float32", "wide", "sparse"])
@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize("is_plain", [True, False], ids=["plain", "weights, no intercept"])
def test_the_gradient_meets_tol_and_the_objective_is_no_worse(kind, n_classes, is_plain):
    X, y = problem(kind, n_classes)
    weights = np.ones(len(y)) if is_plain else np.arange(len(y)) % 4.0
    models = (m.LogisticRegression(fit_intercept=is_plain) for m in (ours, theirs))
    fits = (model.fit(X, y, weights) for model in models)
    (own, gradient), (other, _) = (measures(m.coef_, m.intercept_, X, y, weights) for m in fits)
    assert np.abs(gradient if is_plain else gradient[:, :-1]).max() < 1e-4
    assert own <= other


@pytest.mark.filterwarnings("ignore:lbfgs failed")
@pytest.mark.parametrize("kind", ["correlated", "unscaled", "wide", "sparse"])
@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_the_same_holds_for_a_log_link(kind, power):
    X, labels = problem(kind, 5)
    y = np.random.default_rng(1).gamma(2, 1 + labels)

    def measure(library):
        model = library.TweedieRegressor(power=power, alpha=0.1).fit(X, y)
        means, coef = model.predict(X), model.coef_
        slopes = (means - y) * means ** (1 - power) / len(y)
        objective = mean_tweedie_deviance(y, means, power=power) / 2 + 0.05 * coef @ coef
        return objective, np.abs(np.r_[X.T @ slopes + 0.1 * coef, slopes.sum()]).max()

    (own, steepest), (other, _) = measure(ours), measure(theirs)
    assert steepest < 1e-4
    assert own <= other * (1 + 1e-9)


def test_a_sampled_hessian_may_miss_rare_features():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30_000, 4)) @ rng.normal(size=(4, 12)) + rng.normal(size=(30_000, 12)) / 9
    X[:, 8:] = 30 * (rng.random((30_000, 4)) < 2e-4)
    y = (X[:, 0] + rng.logistic(size=len(X)) > 3).astype(int)
    native = ours.LogisticRegression()._native(X, y, None).fit(X, y)
    assert native.methods_ == ("lbfgs",) and native.n_iter_ < 40
    assert np.abs(measures(native.coef_, native.intercept_, X, y, np.ones(len(y)))[1]).max() < 1e-4


@pytest.mark.parametrize("kind", ["correlated", "wide", "sparse"])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_every_point_of_a_folds_path_meets_tol(kind, n_classes):
    X, y = problem(kind, n_classes)
    search = ours.LogisticRegressionCV(alphas=4, cv=2, scoring="accuracy").fit(X, y)
    for fold, (train, test) in enumerate(StratifiedKFold(2).split(X, y)):
        for k, alpha in enumerate(search.alphas_):
            model = search.coefs_paths_[fold, 0, k]
            rows = X[train], y[train], np.ones(len(train))
            assert np.abs(measures(model[:, :-1], model[:, -1], *rows, alpha)[1]).max() < 1e-4
            scores = X[test] @ model[:, :-1].T + model[:, -1]
            found = scores[:, 0] > 0 if n_classes == 2 else scores.argmax(axis=1)
            assert search.scores_[fold, 0, k] == pytest.approx(np.mean(found == y[test]))


@pytest.mark.parametrize("start", [-1e6, 0.5, 1, 1e200])
def test_a_warm_start_good_or_bad_ends_at_a_flat_gradient(start):
    X, y = problem("correlated", 2)
    model = ours.LogisticRegression(warm_start=True).fit(X, y)
    model.coef_ *= start
    model.fit(X, y)
    assert np.abs(measures(model.coef_, model.intercept_, X, y, np.ones(len(y)))[1]).max() < 1e-4
    assert start != 1 or model.n_iter_[0] <= 2


def test_a_huge_vocabulary_needs_only_quasi_newton_steps():
    rng = np.random.default_rng(0)
    X = sparse.csr_array(
        (np.full(40_000, 0.2), (np.arange(40_000) % 2000, rng.integers(0, 50_000, 40_000)))
    )
    y = rng.integers(0, 2, 2000)
    native = ours.LogisticRegression()._native(X, y, None).fit(X, y)
    assert native.methods_ == ("lbfgs",)
    assert np.abs(measures(native.coef_, native.intercept_, X, y, np.ones(2000))[1]).max() < 1e-4


@pytest.mark.parametrize("n_classes", [2, 5])
def test_small_features_are_fitted_though_their_gradient_is_flat_at_zero(n_classes):
    X, y = problem("correlated", n_classes)
    small = ours.LogisticRegression(alpha=1e-12).fit(X * 1e-6, y)
    usual = ours.LogisticRegression(tol=1e-7).fit(X, y)
    weights = np.ones(len(y))
    found = measures(small.coef_ * 1e-6, small.intercept_, X, y, weights)[0]
    assert found <= (1 + 1e-4) * measures(usual.coef_, usual.intercept_, X, y, weights)[0]


@pytest.mark.parametrize("n_classes", [2, 4])
def test_classes_that_are_far_apart_take_few_steps(n_classes):
    X, y = make_blobs(3000, 100, centers=n_classes, random_state=0)
    fits = [module.LogisticRegression().fit(X, y) for module in (ours, theirs)]
    found, rival = (measures(f.coef_, f.intercept_, X, y, np.ones(len(y)))[0] for f in fits)
    assert found <= rival
    assert fits[0].n_iter_[0] < 9


def test_a_tiny_objective_is_no_worse_than_scikit_learns():
    X, y = make_blobs(20_000, 50, centers=10, random_state=4)
    fits = [module.LogisticRegression().fit(X, y) for module in (ours, theirs)]
    found, rival = (measures(f.coef_, f.intercept_, X, y, np.ones(len(y)))[0] for f in fits)
    assert found <= rival
