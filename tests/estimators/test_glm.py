"""The generalised linear models: their predictions and scores, offsets, and hard data."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import d2_tweedie_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdlearn import ParallelCDGLM, ParallelCDLasso, ParallelCDLogisticRegression
from tests.support.families import DELTA, FAMILIES, POWERS, half_deviances, make, sample


def assert_optimal(model, X, y, offset=0.0, accuracy=1e-6):
    """The Lasso's conditions, for each column in its own units."""
    eta = X @ model.coef_ + model.intercept_ + offset
    if model.family == "huber":
        slopes = np.clip(eta - y, -model.delta_, model.delta_)
    else:
        slopes = (np.exp(eta) - y) * np.exp((1 - POWERS[model.family]) * eta)
    centred, size = X - X.mean(axis=0), np.abs(slopes).mean()
    gradient, signs = slopes @ centred / len(y), np.sign(model.coef_)
    errors = np.abs(gradient + model.alpha * signs) - model.alpha * (signs == 0)
    assert model.converged_
    assert abs(slopes.mean()) <= accuracy * size
    assert np.all(errors <= accuracy * size * centred.std(axis=0))


@parametrize_with_checks([ParallelCDGLM(family=family, tol=1e-16) for family in FAMILIES[1:]])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("alpha", [0, 0.1])
@pytest.mark.parametrize("family", POWERS)
def test_it_predicts_and_scores_as_scikit_learn_does(family, alpha):
    X, y, weights, _ = sample(family)
    model = make(family, alpha=alpha, l1_ratio=0, tol=1e-12).fit(X, y, weights)
    peer = TweedieRegressor(power=POWERS[family], alpha=alpha, solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(model.predict(X), peer.fit(X, y, weights).predict(X), rtol=1e-5)
    assert model.score(X, y, weights) == pytest.approx(peer.score(X, y, weights))


def test_the_gaussian_family_is_the_lasso_of_y_less_the_offset():
    X, y, weights, offset = sample("gaussian")
    model = ParallelCDGLM(tol=1e-12).fit(X, y, weights, offset)
    lasso = ParallelCDLasso(0.01, tol=1e-12).fit(X, y - offset, weights)
    np.testing.assert_allclose(model.predict(X, offset), lasso.predict(X) + offset)
    assert model.score(X, y, offset=offset) == pytest.approx(lasso.score(X, y - offset))


def test_counts_with_an_offset_are_rates_weighted_by_exposure():
    X, y, _, offset = sample("poisson")
    exposure = np.exp(offset) / np.exp(offset).mean()
    counts = make("poisson", tol=1e-12).fit(X, y, offset=np.log(exposure))
    rates = make("poisson", tol=1e-12).fit(X, y / exposure, exposure)
    expected = exposure * rates.predict(X)
    np.testing.assert_allclose(counts.predict(X, offset=np.log(exposure)), expected, rtol=1e-5)
    score = counts.score(X, y, offset=np.log(exposure))
    weighing = {"sample_weight": exposure, "power": 1}
    assert score == pytest.approx(d2_tweedie_score(y / exposure, rates.predict(X), **weighing))


def test_hubers_score_compares_with_the_best_constant():
    X, y, weights, _ = sample("huber")
    model = make("huber").fit(X, y, weights)
    total = optimize.minimize_scalar(lambda b: weights @ half_deviances("huber", y, b)).fun
    left = weights @ half_deviances("huber", y, model.predict(X))
    assert model.score(X, y, weights) == pytest.approx(1 - left / total)


def test_an_offset_adds_to_the_log_odds():
    X, y, _, offset = sample("binomial")
    model = ParallelCDLogisticRegression().fit(X, y, offset=offset)
    scores = X @ model.coef_[0] + model.intercept_ + offset
    np.testing.assert_allclose(model.decision_function(X, offset), scores)
    np.testing.assert_allclose(model.predict_proba(X, offset=offset)[:, 1], expit(scores))
    np.testing.assert_array_equal(model.predict(X, offset), scores > 0)
    assert model.score(X, y, offset=offset) == np.mean(y == (scores > 0))
    assert model.score(X, y, offset=100 * (y - 0.5)) == 1
    with pytest.raises(ValueError, match="two classes"):
        model.fit(X, np.arange(len(y)) % 3, offset=offset)


@pytest.mark.parametrize("family", [*FAMILIES, "binomial"])
@pytest.mark.parametrize("offset", [[0.0] * 59, [np.nan] * 60, [-np.inf] * 60, np.ones((60, 2))])
def test_a_bad_offset_is_refused(family, offset):
    X, y, _, _ = sample(family)
    with pytest.raises(ValueError, match="offset"):
        make(family).fit(X, y, offset=offset)
    with pytest.raises(ValueError, match="offset"):
        make(family).fit(X, y).predict(X, offset=offset)


@pytest.mark.parametrize(("family", "value"), [("poisson", -1), ("tweedie", -1e-9), ("gamma", 0)])
def test_a_target_out_of_range_is_named(family, value):
    X, y, _, _ = sample(family)
    model, y[17] = make(family).fit(X, y), value
    for method in model.fit, model.score:
        with pytest.raises(ValueError, match="row 17"):
            method(X, y)


@pytest.mark.parametrize("power", [0.99, 2.01, 0, "1.5", np.nan])
def test_a_power_outside_the_family_is_refused(power):
    with pytest.raises(ValueError, match="power"):
        make("tweedie", power=power).fit(*sample("tweedie"))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("name", "owner"), [("power", "tweedie"), ("delta", "huber")])
def test_a_parameter_of_another_family_is_refused(family, name, owner):
    model, (X, y, _, _) = ParallelCDGLM(family=family, **{name: 1.2}), sample(family)
    if family == owner:
        assert model.fit(X, y).converged_
    else:
        with pytest.raises(ValueError, match=f"{name}=1.2 has no effect without family='{owner}'"):
            model.fit(X, y)


@pytest.mark.parametrize("family", ["poisson", "tweedie"])
class TestZeros:
    def levels(self, family):
        level = np.arange(60) % 4
        return np.eye(4)[level], sample(family)[1] * (level > 0)

    def test_a_penalty_keeps_a_level_of_zeros_finite(self, family):
        X, y = self.levels(family)
        assert_optimal(make(family, alpha=1e-6, tol=1e-14).fit(sparse.csr_matrix(X), y), X, y)

    @pytest.mark.parametrize(
        "params",
        [
            {"alpha": 0},
            {"penalty_weights": [0, 1, 1, 1]},
            {"penalty": "mcp"},
            {"penalty": "scad", "groups": [0, 1, 1, 2]},
        ],
    )
    def test_an_unpenalised_level_of_zeros_warns(self, family, params):
        X, y = self.levels(family)
        with pytest.warns(ConvergenceWarning, match="because of feature 0.*no count"):
            assert make(family, **params).fit(X, y).predict(X)[0] < 1e-3

    def test_only_zeros_are_refused(self, family):
        X, y = self.levels(family)
        with pytest.raises(ValueError, match="zero in every row"):
            make(family).fit(X, y, sample_weight=y == 0)


@pytest.mark.parametrize("family", POWERS)
class TestOverflow:
    def test_a_raw_column_is_fitted(self, family):
        X, y, _, _ = sample(family)
        X[:, 0] = 2e4 * np.exp(X[:, 0])
        X[:, 1] += 2000
        assert_optimal(make(family, tol=1e-13).fit(X, y), X, y)

    @pytest.mark.parametrize("shift", [-1000, 1000])
    def test_the_intercept_absorbs_a_large_offset(self, family, shift):
        X, y, _, offset = sample(family)
        model = make(family, tol=1e-12).fit(X, y, offset=offset + shift)
        assert_optimal(model, X, y, offset + shift)

    def test_a_widely_spread_offset_is_fitted(self, family):
        X, y, _, offset = sample(family)
        assert_optimal(
            make(family, tol=1e-12).fit(X, y, offset=20 * offset), X, y, 20 * offset, 1e-4
        )

    def test_an_exposure_in_place_of_its_logarithm_is_refused(self, family):
        X, y, _, offset = sample(family)
        with pytest.raises(ValueError, match=r"log\(exposure\)"):
            make(family).fit(X, y, offset=365 * np.exp(offset))

    def test_a_row_of_no_weight_may_overflow(self, family):
        X, y, weights, offset = sample(family)
        expected = make(family, tol=1e-12).fit(X, y, weights, offset)
        X[weights == 0] *= 1e5
        model = make(family, tol=1e-12).fit(X, y, weights, np.where(weights, offset, 1e4))
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)

    def test_a_warm_start_in_other_units_is_harmless(self, family):
        X, y, _, _ = sample(family)
        model = make(family, tol=1e-13, warm_start=True).fit(X, y)
        assert_optimal(model.fit(1e4 * X, y), 1e4 * X, y)

    @pytest.mark.parametrize("unit", [1e-30, 1e30])
    def test_the_units_of_y_change_only_the_intercept(self, family, unit):
        X, y, _, _ = sample(family)
        expected = make(family, tol=1e-12).fit(X, y)
        model = make(family, alpha=0.01 * unit ** (2 - POWERS[family]), tol=1e-12).fit(X, unit * y)
        np.testing.assert_allclose(model.predict(X), unit * expected.predict(X), rtol=1e-5)

    def test_a_nearly_exact_fit_keeps_its_digits(self, family):
        X = sample(family)[0]
        model = make(family, alpha=1e-14).fit(X, np.exp(1e-8 * X[:, 0]))
        np.testing.assert_allclose(model.coef_, 1e-8 * np.eye(8)[0], atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_constant_is_fitted_exactly(family):
    X, _, weights, offset = sample(family)
    for shift in 0 * offset, offset:
        y = 3.3 * np.exp(shift) if family in POWERS else np.full(60, 3.3)
        model = make(family).fit(X, y, weights, shift if family in POWERS else None)
        assert model.converged_
        np.testing.assert_allclose(model.predict(X, offset=0), 3.3)


@pytest.mark.parametrize("outlier", [1e3, 1e8])
@pytest.mark.parametrize("family", FAMILIES[1:])
def test_a_huge_outlier_is_fitted(family, outlier):
    X, y, _, _ = sample(family, n=300)
    y[5] = outlier
    assert_optimal(make(family, tol=1e-13).fit(X, y), X, y, accuracy=1e-4)


@pytest.mark.parametrize("unit", [1e2, 1e5])
def test_hubers_loss_is_fitted_where_nearly_every_residual_exceeds_delta(unit):
    X, y, _, _ = sample("huber", n=300)
    model = make("huber", tol=1e-12).fit(X, unit * y)
    assert np.mean(np.abs(unit * y - model.predict(X)) > DELTA) > 0.9
    assert_optimal(model, X, unit * y)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "tweedie"])
def test_fitting_one_huge_target_does_not_end_an_unpenalised_fit(family):
    X, y, _, _ = sample(family)
    expected = make(family, alpha=0, tol=1e-10).fit(X[1:], y[1:])
    # A feature of its own fits the first row, which then says nothing of the others.
    X, y[0] = np.c_[X, np.arange(60) == 0], 1e9
    model = make(family, alpha=0, solver_options={"cache_size": 0}).fit(X, y)
    np.testing.assert_allclose(model.coef_[:-1], expected.coef_, atol=0.01)


@pytest.mark.parametrize("unit", [1e-14, 1e14])
@pytest.mark.parametrize("cache_size", [0, 1])
def test_unpenalised_features_are_fitted_in_any_units_of_y(unit, cache_size):
    X, y, _, _ = sample("poisson")
    params = {"penalty_weights": np.arange(8) % 2, "l1_ratio": 0.5, "tol": 1e-9}
    model = make("poisson", alpha=0.05 * unit, solver_options={"cache_size": cache_size}, **params)
    expected = make("poisson", alpha=0.05, **params).fit(X, y)
    np.testing.assert_allclose(model.fit(X, unit * y).coef_, expected.coef_, atol=1e-4)


@pytest.mark.parametrize(("power", "end"), [(1 + 1e-13, "poisson"), (2 - 1e-13, "gamma")])
def test_a_power_next_to_an_end_keeps_its_digits(power, end):
    X, y, _, _ = sample("gamma")
    model = make("tweedie", power=power, tol=1e-10).fit(X, y)
    assert model.objective_ == pytest.approx(make(end, tol=1e-10).fit(X, y).objective_, rel=1e-8)


def test_labels_as_a_binomial_y_are_refused_with_the_cure():
    with pytest.raises(ValueError, match="y == label"):
        ParallelCDGLM(family="binomial").fit([[0], [1]], ["no", "yes"])
