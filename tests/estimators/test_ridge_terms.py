"""The driver's two methods for a ridge term: Woodbury's identity, and sweeps over the rows."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from cdlearn import ParallelCDGLM, ParallelCDLogisticRegression, PathCV

MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


def problem(family, X):
    rng = np.random.default_rng(1)
    eta = X @ rng.normal(size=X.shape[1])
    mean = MEANS[family]((eta - eta.mean()) / eta.std())
    draw = {"gaussian": rng.normal, "binomial": lambda p: rng.binomial(1, p)}
    # A weight of zero is how a fold leaves a row out.
    return draw.get(family, rng.poisson)(mean), rng.integers(0, 4, size=len(mean))


def model_of(family, **settings):
    if family == "binomial":
        return ParallelCDLogisticRegression(**settings)
    return ParallelCDGLM(family=family, **settings)


def violation(model, family, X, y, weights, offset=0.0):
    """The largest breach of the optimality conditions, over alpha."""
    w, alpha, mix = model.coef_.ravel(), model.alpha, model.l1_ratio
    residual = weights * (MEANS[family](X @ w + model.intercept_ + offset) - y) / weights.sum()
    slopes = X.T @ residual + alpha * (1 - mix) * w
    breach = np.where(w == 0, abs(slopes) - alpha * mix, abs(slopes + alpha * mix * np.sign(w)))
    return max(breach.max(), model.fit_intercept * abs(residual.sum())) / alpha


def genes():
    rng = np.random.default_rng(0)
    return rng.normal(size=(40, 900)) + rng.normal(size=(40, 1)) + 1


def text():
    X = sparse.random(400, 3000, density=0.01, format="csr", random_state=0)
    return X / np.sqrt(10)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("l1_ratio", [0, 0.02])
@pytest.mark.parametrize("family", MEANS)
def test_wide_dense_data_is_solved_in_its_rows(family, l1_ratio, fit_intercept):
    X = genes()
    y, weights = problem(family, X)
    model = model_of(family, alpha=0.3, l1_ratio=l1_ratio, fit_intercept=fit_intercept, tol=1e-12)
    model.fit(X, y, sample_weight=weights)
    assert "woodbury" in model.methods_
    assert violation(model, family, X, y, weights) < 1e-5


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_ridge_term_alone_needs_few_certificates_from_any_start(family):
    """Between two of them, the steps never read X."""
    X = genes()
    X[1] = X[0]
    y, weights = problem(family, X)
    per_row = {"offset": np.linspace(-1, 1, len(y))} if family == "poisson" else {}
    model = model_of(family, l1_ratio=0, tol=1e-7, warm_start=True)
    for alpha in 0.01, 0.001, 3:
        model.set_params(alpha=alpha).fit(X, y, sample_weight=weights, **per_row)
        assert len(model.history_["epoch"]) <= 3
        assert violation(model, family, X, y, weights, **per_row) < 1e-3


def test_steps_in_the_rows_stop_at_max_iter():
    X = genes()
    y, _ = problem("binomial", X)
    with pytest.warns(ConvergenceWarning):
        model = model_of("binomial", alpha=0.001, l1_ratio=0, max_iter=2).fit(X, y)
    assert model.n_iter_ == 2


@pytest.mark.parametrize("l1_ratio", [0.01, 0.1, 0.5])
@pytest.mark.parametrize("family", MEANS)
def test_steps_in_the_rows_follow_the_kinks_under_a_faint_ridge(family, l1_ratio):
    """A step that is merely clipped at them is useless here, and sweeps take many thousands."""
    X = genes()[:12, :400] * np.geomspace(0.01, 10, 400)
    y, weights = problem(family, X)
    model = model_of(family, alpha=0.002, l1_ratio=l1_ratio, tol=1e-10, max_iter=1000)
    model.fit(X, y, sample_weight=weights)
    assert "woodbury" in model.methods_
    assert violation(model, family, X, y, weights) < 1e-4


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_sparse_rows_are_swept_in_the_dual(family, fit_intercept):
    X = text()
    y, weights = problem(family, X)
    per_row = {"offset": np.linspace(-1, 1, len(y))} if family == "poisson" else {}
    model = model_of(family, alpha=0.003, l1_ratio=0, fit_intercept=fit_intercept, tol=1e-12)
    model.fit(X, y, sample_weight=weights, **per_row)
    assert "dual_sweeps" in model.methods_
    assert violation(model, family, X, y, weights, **per_row) < 1e-4


def test_newton_takes_over_where_the_rows_are_alike():
    X = sparse.hstack([text(), np.ones((400, 3)) + np.eye(400, 3)], format="csr")
    y, weights = problem("binomial", X)
    model = model_of("binomial", alpha=1e-5, l1_ratio=0, tol=1e-10).fit(X, y, weights)
    assert "conjugate_gradients" in model.methods_
    assert violation(model, "binomial", X, y, weights) < 1e-3


@pytest.mark.parametrize(("make", "l1_ratio"), [(genes, 0), (genes, 0.05), (text, 0)])
def test_what_is_carried_along_a_path_gives_the_scores_of_single_fits(make, l1_ratio):
    X, alphas = make(), np.geomspace(1, 0.003, 12)
    y, _ = problem("binomial", X)
    train, test = np.split(np.arange(len(y)), [len(y) * 3 // 4])
    model = model_of("binomial", l1_ratio=l1_ratio, tol=1e-12)
    search = PathCV(model, values=alphas, cv=[(train, test)], scoring="neg_log_loss").fit(X, y)
    for alpha, score in zip(alphas, search.cv_results_["split0_test_score"], strict=True):
        model.set_params(alpha=alpha).fit(X[train], y[train])
        eta = model.decision_function(X[test])
        assert -score == pytest.approx(np.mean(np.logaddexp(0, eta) - y[test] * eta), rel=1e-5)
