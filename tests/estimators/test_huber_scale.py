"""Huber's threshold, when it is estimated with the model."""

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor
from sklearn.model_selection import KFold

from cdlearn import ParallelCDGLM, PathCV


def huber(alpha=0.0, **params):
    return ParallelCDGLM(alpha, family="huber", **params)


def contaminated(n=300):
    """A tenth of the rows are outliers, all on one side."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 5))
    y = X @ [3, -2, 1, 0, 0] + 4 + rng.normal(0, 0.5, n)
    return X, y + 50 * (np.arange(n) % 10 == 0), rng.integers(4, size=n)


def scale_of(residuals, weights=None):
    def excess(scale):
        return np.average(np.minimum((residuals / scale) ** 2, 1.35**2), weights=weights) - 1

    return optimize.brentq(excess, 1e-9, 1e9)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e9, 1e40])
def test_it_is_scikit_learns_model_in_any_unit(unit, fit_intercept):
    X, y, weights = contaminated()
    peer = HuberRegressor(alpha=0, tol=1e-10, fit_intercept=fit_intercept).fit(X, y, weights)
    model = huber(fit_intercept=fit_intercept).fit(X, unit * y, weights)
    np.testing.assert_allclose(model.predict(X) / unit, peer.predict(X), atol=5e-3 * peer.scale_)
    assert model.delta_ / unit == pytest.approx(1.35 * peer.scale_, rel=3e-3)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize(
    "params",
    [{}, {"l1_ratio": 0}, {"groups": [1, 0, 1, 0, 2]}, {"solver": "plain"}, {"penalty": "mcp"}],
    ids=str,
)
def test_a_penalised_model_and_its_threshold_agree(params, storage):
    X, y, weights = contaminated()
    model = huber(0.05, tol=1e-10, **params).fit(storage(X), y, weights)
    assert model.delta_ == pytest.approx(1.35 * scale_of(y - model.predict(X), weights), rel=1e-5)
    fixed = clone(model).set_params(delta=model.delta_).fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, fixed.coef_, atol=1e-4)
    assert model.objective_ == pytest.approx(fixed.objective_)
    assert model.score(X, y) == pytest.approx(fixed.score(X, y), abs=1e-5)
    assert fixed.delta_ == model.delta_


def test_each_target_has_its_own_threshold():
    X, y, _ = contaminated()
    model, one = huber().fit(X, np.c_[y, 1000 * y]), huber().fit(X, y)
    np.testing.assert_allclose(model.delta_, [one.delta_, 1000 * one.delta_], rtol=1e-3)
    assert model.score(X, np.c_[y, 1000 * y]) == pytest.approx(one.score(X, y), abs=1e-3)
    assert not hasattr(model.set_params(family="gaussian").fit(X, y), "delta_")


@pytest.mark.parametrize("size", [1e9, 1e20, 1e100])
def test_the_size_of_an_outlier_does_not_matter(size):
    X, y, _ = contaminated()
    expected, y[0] = huber(0.01).fit(X, y), size
    model = huber(0.01).fit(X, y)
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=0.05)
    assert model.delta_ == pytest.approx(expected.delta_, rel=0.02)


@pytest.mark.parametrize("share", [0, 0.1])
def test_rows_that_fit_exactly_give_the_exact_model(share):
    X = contaminated()[0]
    y = X @ [3, -2, 1, 0, 0] + 4 + 50 * (np.arange(300) < 300 * share)
    np.testing.assert_allclose(huber().fit(X, y).coef_, [3, -2, 1, 0, 0], atol=1e-5)


def test_a_strong_feature_does_not_hide_the_outliers():
    X, y, _ = contaminated()
    peer, model = HuberRegressor(alpha=0).fit(X, y), huber().fit(X, y + 1e8 * X[:, 4])
    np.testing.assert_allclose(model.coef_[:4], peer.coef_[:4], atol=0.01)


def test_a_constant_target_is_met():
    X = contaminated()[0]
    np.testing.assert_array_equal(huber().fit(X, np.full(300, 7.0)).predict(X), 7)


def test_a_warm_start_keeps_its_threshold():
    X, y, _ = contaminated()
    model = huber(0.01, warm_start=True)
    assert model.fit(X, y).n_iter_ > 5 * model.fit(X, y).n_iter_


def test_the_cap_holds_for_all_fits_together():
    X, y, _ = contaminated()
    for max_iter in range(1, huber(0.01).fit(X, y).n_iter_ - 1, 4):
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            model = huber(0.01, max_iter=max_iter).fit(X, y)
        assert model.history_["epoch"][-1] == model.n_iter_ == max_iter


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_search_estimates_the_threshold_at_every_value(unit):
    X, y, _ = contaminated()
    search = PathCV(huber(tol=1e-8), cv=KFold(3)).fit(X, unit * y)
    values, coefs, _ = search.path_
    assert not coefs[:, 0].any()
    for k in 1, len(values) // 2:
        expected = huber(values[k], tol=1e-8).fit(X, unit * y).coef_
        assert expected.any()
        np.testing.assert_allclose(coefs[:, k] / unit, expected / unit, atol=2e-3)
    np.testing.assert_allclose(search.coef_ / unit, [3, -2, 1, 0, 0], atol=0.15)


def test_a_callback_can_score_the_model_so_far():
    callback, scores = pytest.importorskip("sklearn.callback"), []
    X, y, _ = contaminated()

    def note(model, X, y):
        scores.append(model.score(X, y))
        return {"score": scores[-1]}

    # Version 1.10 renamed the parameter.
    keyword = "scoring_train" if hasattr(callback, "AutoPropagatedCallbackMixin") else "scoring"
    huber().set_callbacks(callback.ScoringMonitor(**{keyword: note})).fit(X, y)
    assert scores[0] < 0.01 < scores[-2] < 1
