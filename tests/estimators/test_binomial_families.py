"""The GLM's binomial family under each link, and the negative binomial."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from sklearn.utils import get_tags

from cdlearn import ParallelCDGLM, ParallelCDLogisticRegression, PathCV
from tests.support.families import MEANS, OF_TRIALS, half_deviances, make, sample
from tests.support.partitions import lazy
from tests.support.reference import reference

R = reference("families")


def whole(model):
    return np.append(model.intercept_, model.coef_)


def mean_loss(family, data, model):
    X, y, weights, offset = data
    return np.average(half_deviances(family, y, model[0] + X @ model[1:] + offset), weights=weights)


@pytest.mark.parametrize("family", OF_TRIALS)
class TestAgainstR:
    def fitted(self, family, **params):
        own = {} if family in MEANS else {"theta": R["theta"]}
        data = R["X"], R[family]["y"], R["weights"], R["offset"]
        return make(family, tol=1e-14, **own, **params).fit(*data), data, R[family]

    def test_no_penalty_gives_the_fit_of_glm(self, family):
        model, data, glm = self.fitted(family, alpha=0)
        np.testing.assert_allclose(whole(model), glm["coef"], atol=1e-7)
        np.testing.assert_allclose(model.predict(R["X"], R["offset"]), glm["fitted"], rtol=1e-6)
        assert 2 * R["weights"].sum() * model.objective_ == pytest.approx(glm["deviance"], rel=1e-9)
        assert model.score(*data) == pytest.approx(1 - glm["deviance"] / glm["null_deviance"])

    def test_the_standard_errors_are_those_of_glm(self, family):
        model, data, glm = self.fitted(family, alpha=0)
        np.testing.assert_allclose(model.coef_table(*data)["se"], glm["se"], rtol=1e-6)

    def test_an_elastic_net_is_that_of_glmnet(self, family):
        model, _, net = self.fitted(family, alpha=R["lambda"], l1_ratio=0.7, standardize=True)
        np.testing.assert_allclose(whole(model), net["penalised"], atol=1e-6)


@pytest.mark.parametrize("family", OF_TRIALS)
class TestEachFamily:
    @pytest.mark.parametrize("solver", ["auto", "plain", "accelerated"])
    def test_the_gap_bounds_the_error(self, family, solver):
        data = sample(family)

        def objective(v):
            return mean_loss(family, data, np.append(v[0], v[1:9] - v[9:])) + 0.02 * v[1:].sum()

        bounds, exactly = [(None, None)] + [(0, None)] * 16, {"ftol": 1e-15, "gtol": 1e-9}
        best = minimize(objective, np.zeros(17), bounds=bounds, options=exactly).fun
        for tol in 0.3, 1e-3, 1e-10:
            model = make(family, alpha=0.02, tol=tol, solver=solver).fit(*data)
            value = mean_loss(family, data, whole(model)) + 0.02 * np.abs(model.coef_).sum()
            assert model.objective_ == pytest.approx(value, rel=1e-11)
            assert -1e-9 < value - best <= model.dual_gap_ + 1e-14 <= tol * value + 1e-14

    def test_constraints_and_a_penalty_matrix_reach_the_optimum(self, family):
        data, D = sample(family), np.diff(np.eye(8), axis=0)
        sum_is_one = LinearConstraint(np.ones((1, 8)), 1, 1)
        model = make(family, penalty_matrix=D, constraints=sum_is_one, tol=1e-9).fit(*data)
        # The variables are the intercept, the coefficients, and bounds on their differences.
        sides = np.block([[np.zeros((7, 1)), sign * D, np.eye(7)] for sign in (1, -1)])
        total = np.r_[0, np.ones(8), np.zeros(7)]
        best = minimize(
            lambda v: mean_loss(family, data, v[:9]) + 0.01 * v[9:].sum(),
            total / 8,
            method="SLSQP",
            constraints=[LinearConstraint(sides, 0), LinearConstraint(total, 1, 1)],
            tol=1e-13,
        )
        assert model.objective_ == pytest.approx(best.fun, rel=1e-7)
        assert model.objective_ - best.fun - 1e-11 <= model.dual_gap_ <= 1e-9 * model.objective_

    def test_the_null_model_is_exact_and_scores_zero(self, family):
        X, y, weights, offset = sample(family)
        model = make(family, alpha=100).fit(X, y, weights)
        np.testing.assert_allclose(model.predict(X), np.average(y, weights=weights), rtol=1e-13)
        assert abs(model.fit(X, y, weights, offset).score(X, y, weights, offset)) < 1e-13

    def test_a_search_scores_the_held_out_deviance_from_the_empty_model_on(self, family):
        X, y, weights, offset = data = sample(family)
        search = PathCV(make(family, tol=1e-12), values=5, cv=KFold(2))
        search.fit(X, y, sample_weight=weights, offset=offset)
        alphas = np.array([each["alpha"] for each in search.cv_results_["params"]])
        assert not make(family, alpha=1.001 * alphas.max()).fit(*data).coef_.any()
        assert make(family, alpha=0.99 * alphas.max(), tol=1e-12).fit(*data).coef_.any()
        model = make(family, alpha=alphas[2], tol=1e-12).fit(*(each[30:] for each in data))
        expected = -2 * mean_loss(family, [each[:30] for each in data], whole(model))
        assert search.cv_results_["split0_test_score"][2] == pytest.approx(expected, rel=1e-5)

    @pytest.mark.parametrize("hold", [np.array, sparse.csr_matrix, "dask"])
    @pytest.mark.parametrize("params", [{"alpha": 0}, {"penalty_weights": [0, 1, 1]}])
    def test_a_level_of_zeros_has_no_minimum(self, family, params, hold):
        X, y = np.eye(4)[np.arange(60) % 4, :3], sample(family)[1] * (np.arange(60) % 4 > 0)
        with pytest.warns(ConvergenceWarning, match="no minimum"):
            model = make(family, **params).fit(*(lazy(X, y) if hold == "dask" else (hold(X), y)))
        assert model.predict(X)[0] < 1e-3

    @pytest.mark.parametrize("on_dask", [False, True])
    @pytest.mark.parametrize("size", [1e3, 1e8])
    def test_a_far_row_on_the_right_side_changes_nothing(self, family, size, on_dask):
        X, y, _, _ = sample(family)
        expected = make(family, alpha=0, tol=1e-10).fit(X[1:], y[1:])
        y[0] = family in MEANS
        X[0] = np.eye(8)[0] * size * (2 * y[0] - 1)
        model = make(family, alpha=0).fit(*(lazy(X, y) if on_dask else (X, y)))
        np.testing.assert_allclose(whole(model), whole(expected), atol=0.02)

    def test_the_intercept_absorbs_a_large_offset(self, family):
        X, y, _, offset = sample(family)
        expected = make(family, tol=1e-12).fit(X, y, offset=10 * offset)
        model = make(family, tol=1e-12).fit(X, y, offset=10 * offset + 1000)
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)

    def test_a_y_out_of_range_names_its_row(self, family):
        X, y, _, _ = sample(family)
        y[7] = 3 if family in MEANS else -1
        cure = "Pass successes / trials" if family in MEANS else ""
        with pytest.raises(ValueError, match=f"row 7 has y={y[7]:g}. ?{cure}"):
            make(family).fit(X, y)
        assert get_tags(make(family)).target_tags.positive_only


@pytest.mark.parametrize("link", MEANS)
class TestProportions:
    def test_they_give_the_model_of_their_trials(self, link):
        X, y, _, _ = sample(link)
        outcomes = (np.arange(3) < np.round(3 * y)[:, None]).ravel()
        expected = make(link, tol=1e-13).fit(X.repeat(3, axis=0), outcomes)
        model = make(link, tol=1e-13).fit(X, y, np.full(60, 3))
        np.testing.assert_allclose(whole(model), whole(expected), atol=1e-6)

    @pytest.mark.parametrize("on_dask", [False, True])
    @pytest.mark.parametrize("kind", ["a level of ones", "all rows"])
    def test_separation_warns(self, link, kind, on_dask):
        X, y, _, _ = sample(link)
        X[:, 7] = np.arange(60) < 5
        y = np.maximum(y, X[:, 7]) if kind == "a level of ones" else 1.0 * (X[:, 0] > 0.3)
        with pytest.warns(ConvergenceWarning, match="no minimum"):
            make(link, alpha=0).fit(*(lazy(X, y) if on_dask else (X, y)))

    @pytest.mark.parametrize(("value", "word"), [(0, "zero"), (1, "one")])
    def test_a_certain_outcome_is_refused(self, link, value, word):
        X, _, weights, _ = sample(link)
        data = X, np.where(weights > 0, value, 0.5), weights / 7
        for inputs in data, lazy(*data):
            with pytest.raises(ValueError, match=f"y is {word} in every row"):
                make(link).fit(*inputs)

    def test_an_exact_fit_keeps_its_digits(self, link):
        X = sample(link)[0]
        model = make(link, alpha=1e-14).fit(X, MEANS[link](1e-8 * X[:, 0]))
        np.testing.assert_allclose(model.coef_, 1e-8 * np.eye(8)[0], atol=1e-12)


@pytest.mark.parametrize("rare", [0, 1])
def test_no_fold_trains_without_a_rare_outcome(rare):
    X, y = sample("logit")[0], np.where(np.arange(60) < 2, rare, 1 - rare)
    for seed in range(8):
        search = PathCV(make("logit"), values=[10.0], cv=2, random_state=seed).fit(X, y)
        # Both halves have one such row in thirty.
        expected = -2 * half_deviances("logit", np.eye(30)[0], np.log(1 / 29)).mean()
        assert search.best_score_ == pytest.approx(expected)


def test_the_logit_link_on_labels_is_logistic_regression():
    data = sample("binomial")
    expected = ParallelCDLogisticRegression(alpha=0.01, l1_ratio=1, tol=1e-13).fit(*data)
    np.testing.assert_allclose(
        whole(make("logit", tol=1e-13).fit(*data)), whole(expected), atol=1e-6
    )


@pytest.mark.parametrize(
    ("family", "params"),
    [
        ("poisson", {"family": "negative_binomial", "theta": 1e12}),
        ("poisson", {"family": "tweedie", "power": 1}),
        ("gamma", {"family": "tweedie", "power": 2.0}),
    ],
)
def test_a_limit_gives_the_family_that_it_names(family, params):
    data = sample(family)
    model, expected = ParallelCDGLM(tol=1e-12, **params), make(family, tol=1e-12).fit(*data)
    np.testing.assert_allclose(whole(model.fit(*data)), whole(expected), atol=1e-6)
    assert model.score(*data) == pytest.approx(expected.score(*data))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"family": "poisson", "link": "probit"}, "no effect without family='binomial'"),
        ({"family": "gaussian", "link": "log"}, "no effect without family='binomial'"),
        ({"penalty": "l2"}, "set l1_ratio=0"),
        ({"family": "binomial", "theta": 2}, "no effect without family='negative_binomial'"),
        ({"family": "binomial", "link": "log"}, "link must be"),
        ({"family": "negative_binomial", "theta": 0}, "theta must be"),
        ({"family": "negative_binomial", "theta": None}, "theta must be"),
        ({"family": "tweedie", "power": 2}, "needs y > 0"),
    ],
)
def test_a_setting_that_cannot_act_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        ParallelCDGLM(**params).fit(*sample("logit"))


@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), ("gaussian", "identity")])
def test_a_family_takes_the_name_of_its_own_link(family, link):
    X, y, _, _ = sample("poisson")
    named, plain = ParallelCDGLM(family=family, link=link), ParallelCDGLM(family=family)
    np.testing.assert_array_equal(named.fit(X, y).predict(X), plain.fit(X, y).predict(X))


def test_a_model_saved_without_link_and_theta_opens_whole():
    X, y, _, _ = sample("poisson")
    model = make("poisson").fit(X, y)
    expected = model.predict(X)
    del model.link, model.theta
    opened = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(opened.predict(X), expected)
    np.testing.assert_array_equal(clone(opened).fit(X, y).predict(X), expected)
