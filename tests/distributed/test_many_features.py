"""Models whose support is too large for a Gram matrix."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import cdlearn
from tests.support.families import FAMILIES, make, sample
from tests.support.partitions import assert_right_or_warned, lazy

pytestmark = pytest.mark.usefixtures("local_scheduler")
ALL = [*FAMILIES, "binomial"]


def assert_bounded(model, best):
    assert "lbfgs" in model.methods_
    assert -1e-12 < model.objective_ - best.objective_ <= model.dual_gap_ + 1e-12
    lower_bounds = model.history_["objective"] - model.history_["gap"]
    assert lower_bounds.max() <= best.objective_ + 1e-12


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_text_classifier_is_that_of_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    X = sparse.random(300, 6000, 0.02, "csr", random_state=rng)
    y = (X @ rng.standard_normal((6000, n_classes))).argmax(axis=1)
    model = cdlearn.ParallelCDLogisticRegression(
        1 / 300, l1_ratio=0, multi_class="multinomial", tol=1e-8
    ).fit(*lazy(X, y, rows=150))
    expected = LogisticRegression(tol=1e-10).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-4)
    assert model.methods_ == ("lbfgs",)
    assert model.n_iter_ < 25


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize(
    "params",
    [
        {"l1_ratio": 1.0},
        {"l1_ratio": 0.0, "fit_intercept": False},
        {"l1_ratio": 0.0, "standardize": True, "penalty_weights": [0, 1, 2, np.inf, 1, 1, 3, 1]},
        {"l1_ratio": 0.5, "penalty_weights": [0, 1, 2, 0.5, 0, 1, 3, 1]},
    ],
    ids=["lasso", "ridge", "standardised", "weighted"],
)
@pytest.mark.parametrize("family", ALL)
def test_a_fit_has_the_optimum_of_one_machine_and_a_true_gap(family, params):
    X, y, weights, offset = data = sample(family)
    best = make(family, alpha=0.003, tol=1e-13, **params).fit(*data)
    model = clone(best).set_params(tol=1e-9).fit(*lazy(sparse.csr_matrix(X), y), weights, offset)
    assert_bounded(model, best)
    assert model.dual_gap_ <= 1e-9 * model.objective_
    np.testing.assert_allclose(model.predict(X, offset), best.predict(X, offset), atol=1e-3)
    np.testing.assert_array_equal(model.coef_ == 0, best.coef_ == 0)


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_positive_coefficients(l1_ratio):
    X, y, _, _ = sample("gaussian", p=20)
    weights = np.r_[0, 0, np.ones(18)]
    best = cdlearn.ParallelCDElasticNet(
        0.003, l1_ratio=l1_ratio, positive=True, penalty_weights=weights, tol=1e-13
    ).fit(X, y)
    model = clone(best).set_params(tol=1e-9).fit(*lazy(X, y))
    assert_bounded(model, best)
    np.testing.assert_array_equal(np.sign(model.coef_), np.sign(best.coef_))


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize("family", ALL)
@pytest.mark.parametrize("case", ["large offset", "outlier", "units"])
def test_hard_data_gives_the_model_of_one_machine(family, case):
    X, y, _, offset = sample(family)
    if case == "large offset":
        offset = 5 * offset + 1000
    elif case == "outlier" and family != "binomial":
        y[5] = 1e6
    elif case == "units":
        X = (X + 100) * np.logspace(-3, 4, 8)
    model = make(family, l1_ratio=0, tol=1e-6)
    expected = clone(model).fit(X, y, offset=offset).objective_
    assert model.fit(*lazy(X, y), offset=offset).objective_ == pytest.approx(expected, rel=2e-6)


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize("unit", [1e-45, 1e45])
def test_the_unit_of_x_does_not_matter(unit):
    X, y, _, _ = sample("poisson")
    expected = make("poisson", l1_ratio=0, tol=1e-10).fit(X, y).coef_
    model = make("poisson", alpha=0.01 * unit**2, l1_ratio=0, tol=1e-10).fit(*lazy(unit * X, y))
    np.testing.assert_allclose(unit * model.coef_, expected, atol=1e-4)


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize(("y_size", "weight"), [(1e9, 1), (1e20, 1), (1, 1e14), (1, 1e30)])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "huber", "binomial"])
def test_a_row_that_nothing_explains_changes_no_model_without_a_warning(family, y_size, weight):
    X, y, _, _ = sample(family)
    X[0], weights = 0, np.r_[weight, np.ones(59)]
    model = make(family, l1_ratio=0.1, fit_intercept=False, tol=1e-6)
    expected, y[0] = model.fit(X, y).coef_, 1 if family == "binomial" else y_size
    # The objective is a weighted mean, so this alpha keeps its minimiser.
    model.alpha *= len(y) / weights.sum()
    assert_right_or_warned(model, lazy(X, y, weights), expected)


@pytest.mark.usefixtures("crowded")
def test_hubers_threshold_is_estimated_as_on_one_machine():
    X, y, _, _ = sample("huber")
    expected = make("huber", delta=None, l1_ratio=0, tol=1e-6).fit(X, y)
    model = clone(expected).fit(*lazy(X, y))
    assert model.delta_ == pytest.approx(expected.delta_, rel=1e-2)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-2)


@pytest.mark.usefixtures("crowded")
def test_an_observer_sees_each_model_and_can_stop_the_fit(monkeypatch):
    (X, y, _, _), seen = sample("binomial"), []

    def observe(progress, epoch, certificate, snapshot, is_last):
        seen.append(progress.attributes_of(*snapshot()))
        return len(seen) == 4

    monkeypatch.setattr("cdlearn._base.progress.Progress.__call__", observe)
    model = make("binomial", l1_ratio=0, tol=1e-10).fit(*lazy(X, y))
    assert (model.stop_reason_, model.n_iter_) == ("callback", 5)
    np.testing.assert_array_equal(seen[-1]["coef_"], model.coef_)


@pytest.mark.usefixtures("crowded")
def test_a_capped_fit_is_certified_and_a_warm_start_resumes_it():
    X, y, _, _ = sample("binomial")
    best = make("binomial", l1_ratio=0, tol=1e-13).fit(X, y)
    model = clone(best).set_params(tol=1e-8, warm_start=True)
    cold = clone(model).fit(*lazy(X, y)).n_iter_
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.set_params(max_iter=cold - 3).fit(*lazy(X, y))
    assert_bounded(model, best)
    assert model.n_iter_ == cold - 3
    assert model.dual_gap_ < 1e-3 * model.objective_
    assert model.set_params(max_iter=100).fit(*lazy(X, y)).n_iter_ < cold


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_tol_of_zero_ends_at_rounding(family):
    X, y, _, _ = sample(family)
    assert make(family, l1_ratio=0, tol=0).fit(*lazy(X, y)).stop_reason_ == "rounding"


@pytest.mark.usefixtures("crowded")
def test_an_unpenalised_feature_that_separates_rows_warns():
    X, y, _, _ = sample("binomial")
    X[:, 0] = (y == 0) & (np.arange(len(y)) < 20)
    with pytest.warns(ConvergenceWarning, match="separate some rows"):
        make("binomial", l1_ratio=0, penalty_weights=[0] + [1] * 7).fit(*lazy(X, y))


@pytest.mark.usefixtures("crowded")
@pytest.mark.parametrize(
    ("params", "message"),
    [({"alpha": 0}, "at most 3 coefficients"), ({"sampling": "shuffle"}, "make no sweeps")],
)
def test_what_cannot_be_done_is_refused(params, message):
    with pytest.raises(ValueError, match=message):
        make("binomial", l1_ratio=0, **params).fit(*lazy(*sample("binomial")[:2]))
