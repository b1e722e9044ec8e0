"""The multinomial model on Dask, against scikit-learn and the same fits in memory."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from cdlearn import ParallelCDLogisticRegression
from tests.support import partitions

pytestmark = pytest.mark.usefixtures("local_scheduler")


@pytest.fixture(params=["newton", "lbfgs"])
def method(request, monkeypatch):
    if request.param == "lbfgs":
        monkeypatch.setattr("cdlearn._distributed.summary.LARGEST_WORKING_SET", 8)
    return request.param


def make(alpha=0.01, **params):
    return ParallelCDLogisticRegression(alpha, multi_class="multinomial", **params)


def sample(n=120, p=6):
    """Sorted by class, so that each partition lacks some."""
    rng = np.random.default_rng(0)
    X = rng.normal(0.5, 1, (n, p)) * (rng.random((n, p)) < 0.6) * rng.uniform(0.5, 2, p)
    y = (X[:, :4] + rng.gumbel(size=(n, 4))).argmax(axis=1)
    order = np.argsort(y)
    return X[order], np.array(list("abcd"))[y[order]], rng.integers(4, size=n).astype(float)


lazy = partial(partitions.lazy, rows=60)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"l1_ratio": 0.0, "fit_intercept": False},
        {"l1_ratio": 0.0, "standardize": True, "penalty_weights": [1, 0, 2, np.inf, 1, 3]},
        {"l1_ratio": 0.5, "class_weight": "balanced", "penalty_weights": [0, 1, 2, 0.5, 1, 3]},
        {"l1_ratio": 0.5, "class_weight": {"b": 0}},
    ],
    ids=["lasso", "ridge", "standardised", "weighted", "weightless class"],
)
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_matrix])
def test_a_fit_has_the_optimum_of_one_machine_and_a_true_gap(method, stored, params):
    X, y, weights = sample()
    best = make(tol=1e-13, **params).fit(X, y, weights)
    model = make(tol=1e-9, **params).fit(*lazy(stored(X), y, weights))
    assert method in model.methods_
    assert -1e-12 < model.objective_ - best.objective_ <= model.dual_gap_ + 1e-12
    assert (model.history_["objective"] - model.history_["gap"]).max() <= best.objective_ + 1e-12
    assert model.dual_gap_ <= 1e-9 * model.objective_
    np.testing.assert_allclose(model.predict_proba(*lazy(X)), best.predict_proba(X), atol=1e-4)
    assert model.n_iter_ < (20 if method == "newton" else 90)


def test_the_coefficients_are_those_of_scikit_learn(method):
    X, y, _ = sample()
    X = (X + 3).astype(np.float32)
    model = make(1 / len(y), l1_ratio=0, tol=1e-11).fit(*lazy(X, y))
    expected = LogisticRegression(solver="newton-cg", tol=1e-10).fit(X.astype(float), y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-3)


def test_with_no_penalty_it_finds_the_minimum_or_warns_that_there_is_none():
    X, y, _ = sample()
    model = make(0, tol=1e-8).fit(*lazy(X, y))
    expected = LogisticRegression(C=1e12, solver="newton-cg", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    X[:, 0] = y == "a"
    with pytest.warns(ConvergenceWarning, match="separate some rows"):
        model.fit(*lazy(X, y))


def test_newtons_method_takes_over_from_slow_quasi_newton_steps(monkeypatch):
    monkeypatch.setattr("cdlearn._distributed.penalised.COSTLY_SET", 10)
    monkeypatch.setattr("cdlearn._distributed.quasi_newton.TRIAL_ROUNDS", 3)
    X, y, _ = sample()
    model = make(l1_ratio=0.5, tol=1e-10).fit(*lazy(X, y))
    assert model.methods_ == ("lbfgs", "gram", "sweeps", "newton")
    assert model.objective_ == pytest.approx(clone(model).fit(X, y).objective_, rel=1e-9)


def test_a_warm_start_saves_rounds(method):
    model, data = make(l1_ratio=0.2, tol=1e-8, warm_start=True), lazy(*sample())
    assert model.fit(*data).n_iter_ > model.fit(*data).n_iter_
    # Under a ridge penalty alone, a feature's coefficients must come to sum to zero.
    model.set_params(l1_ratio=0).fit(*data)
    np.testing.assert_allclose(model.coef_.sum(axis=0), 0, atol=1e-3)


@pytest.mark.parametrize("n_classes", [1, 2])
def test_few_classes_give_the_model_of_one_machine(n_classes):
    X, y, _ = sample()
    weights = np.isin(y, list("ab")[:n_classes]) * 1.0
    for data in (X, y, weights), (X, y == "a", weights):
        model = make(tol=1e-9).fit(*lazy(*data))
        expected = clone(model).fit(*data).predict_proba(X)
        np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-4)


def test_a_row_of_fill_values_warns(method):
    X, y, _ = sample()
    X[67] = 1e20
    with pytest.warns(ConvergenceWarning, match="Row 7 of a partition|any huge"):
        assert not make(l1_ratio=0).fit(*lazy(X, y)).converged_


def test_groups_of_classes_are_refused():
    with pytest.raises(ValueError, match="refuses multi_class='grouped'"):
        make().set_params(multi_class="grouped").fit(*lazy(*sample()))


def test_a_penalty_matrix_is_refused():
    X, y, *_ = sample()
    with pytest.raises(ValueError, match="refuses constraints or penalty_matrix"):
        make().set_params(penalty_matrix=np.eye(X.shape[1])).fit(*lazy(X, y == y[0]))
