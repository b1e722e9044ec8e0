"""DualCDSVM on raw columns, outliers and heavy rows, and what it reports of its methods."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning

from cdlearn import DualCDSVM
from tests.support.convex import minimum

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
every_loss = pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
with_and_without_intercept = pytest.mark.parametrize("fit_intercept", [True, False])


def labelled(n_samples, n_features, density=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_samples, n_features)) * (rng.random((n_samples, n_features)) < density)
    scores = X @ rng.normal(size=n_features)
    return X, np.sign(scores + 0.5 * scores.std() * rng.normal(size=n_samples))


def raw_columns(kind, n_samples):
    rng = np.random.default_rng(1)
    start = 1.7e12 + 1e10 * rng.uniform(-1, 1, n_samples)
    columns = {
        "milliseconds": [start],
        "nanoseconds": [1e6 * start],
        "start and end": [start, start + 1e7 * rng.random(n_samples)],
        "powers": [np.linspace(300, 400, n_samples) ** k for k in range(1, 5)],
        "scales": [10.0**k * rng.normal(size=n_samples) for k in range(-8, 9, 2)],
    }
    return np.column_stack(columns[kind])


def objective(model, X, y, weights=1.0):
    losses = np.maximum(1 - y * model.decision_function(X), 0)
    losses = losses if model.loss == "hinge" else losses**2
    return np.sum(model.coef_**2) / 2 + model.C * np.sum(weights * losses)


def optimum(model, X, y, weights=1.0):
    """Clarabel's, in variables that make the penalised columns orthonormal."""
    X = X - model.fit_intercept * X.mean(axis=0)
    basis = np.linalg.qr(np.vstack([X, np.eye(X.shape[1])]))[0]
    v, b = cp.Variable(X.shape[1]), cp.Variable() if model.fit_intercept else 0
    losses = cp.pos(1 - cp.multiply(y, basis[: len(X)] @ v + b))
    losses = losses if model.loss == "hinge" else cp.square(losses)
    return minimum(cp.sum_squares(basis[len(X) :] @ v) / 2 + model.C * cp.sum(weights * losses))


@every_loss
@with_and_without_intercept
@pytest.mark.parametrize(
    "kind", ["milliseconds", "nanoseconds", "start and end", "powers", "scales"]
)
@pytest.mark.parametrize("shape", [(40, 90, 0.2), (210, 5, 1.0)], ids=["wide", "tall"])
def test_raw_columns_reach_the_optimum_in_any_cache(shape, kind, fit_intercept, loss):
    X, y = labelled(*shape)
    X = np.column_stack([X, raw_columns(kind, len(X))])
    model = DualCDSVM(loss=loss, fit_intercept=fit_intercept)
    expected = optimum(model, X, y)
    # Room for any factor, for one of 42 vectors, and for none.
    for megabytes, layout in (100, np.array), (0.042, sparse.csr_matrix), (1e-4, np.array):
        model.set_params(solver_options={"cache_size": megabytes}).fit(layout(X), y)
        assert model.stop_reason_ == "tol"
        assert objective(model, X, y) == pytest.approx(expected, rel=1e-4)
        assert model.objective_ - model.dual_gap_ <= expected * (1 + 1e-7)


@pytest.mark.parametrize("seed", [2, 9, 11])
def test_collinear_timestamps_are_certified_without_a_factor_in_any_order(seed):
    X, y = labelled(40, 90, 0.2)
    X = np.column_stack([X, raw_columns("start and end", len(X))])
    model = DualCDSVM(fit_intercept=False, random_state=seed, solver_options={"cache_size": 0})
    assert objective(model.fit(X, y), X, y) == pytest.approx(optimum(model, X, y), rel=1e-4)


def test_a_column_of_timestamps_does_no_harm_to_wide_sparse_data():
    X, y = labelled(600, 3000, 0.01)
    without = DualCDSVM(loss="squared_hinge").fit(sparse.csr_matrix(X), y)
    X = sparse.csr_matrix(np.column_stack([X, raw_columns("milliseconds", 600)]))
    model = DualCDSVM(loss="squared_hinge").fit(X, y)
    assert objective(model, X, y) <= without.objective_ * (1 + 1e-4)


@every_loss
@pytest.mark.parametrize("solver", ["auto", "plain"])
def test_a_loss_that_no_model_can_lower_does_not_loosen_tol(solver, loss):
    X, y = labelled(250, 5)
    model = DualCDSVM(0.01, loss=loss, fit_intercept=False, solver=solver)
    expected, weights = optimum(model, X, y), np.append(np.ones(250), 1e9)
    model.fit(np.vstack([X, np.zeros(5)]), np.append(y, 1), weights)
    assert objective(model, X, y) - expected <= 1e-4 * (0.01 * 250 - expected)


@every_loss
def test_tol_is_relative_to_the_gain_on_a_rare_class(loss):
    X, _ = labelled(400, 8)
    y = np.where(X[:, 0] + X[:, 1] > 2.2, 1, -1)
    model = DualCDSVM(1e-3, loss=loss, tol=1e-3).fit(X, y)
    rare = np.sum(y > 0)
    baseline = 1e-3 * (2 * rare if loss == "hinge" else 4 * rare * (1 - rare / 400))
    assert model.dual_gap_ <= 1e-3 * (baseline - objective(model, X, y))


@pytest.mark.parametrize("solver", ["auto", "plain", "primal_dual"])
@pytest.mark.parametrize("max_iter", [1, 3, 10])
def test_a_fit_cut_short_is_no_worse_than_the_empty_model(solver, max_iter):
    X, y = labelled(250, 5)
    X = np.column_stack([X, raw_columns("powers", 250)])
    with pytest.warns(ConvergenceWarning):
        model = DualCDSVM(solver=solver, max_iter=max_iter).fit(X, y)
    assert objective(model, X, y) == pytest.approx(model.objective_)
    assert model.objective_ <= 2 * min(np.sum(y > 0), np.sum(y < 0))


def test_methods_name_what_ran():
    small, text = labelled(60, 5), labelled(300, 2000, 0.01)
    assert DualCDSVM().fit(*small).methods_ == ("gram", "greedy", "newton")
    assert DualCDSVM(0.1, solver="plain").fit(*small).methods_ == ("plain",)
    assert "newton" not in DualCDSVM().fit(sparse.csr_matrix(text[0]), text[1]).methods_
    no_room = DualCDSVM(solver_options={"cache_size": 1e-4}).fit(*load_wine(return_X_y=True))
    assert "conjugate_gradients" in no_room.methods_
    assert "cholesky" not in no_room.methods_


def test_spelling_out_the_defaults_changes_nothing():
    X, y = load_wine(return_X_y=True)
    spelt = DualCDSVM(batch_size=1, relaxation=1.0).fit(X, y)
    np.testing.assert_array_equal(spelt.dual_coef_, DualCDSVM().fit(X, y).dual_coef_)


@every_loss
@pytest.mark.parametrize(
    "setting", [{"sampling": "cyclic"}, {"relaxation": 1.3}, {"batch_size": 2}, {"monotone": True}]
)
def test_a_chosen_setting_leaves_the_work_to_sweeps_where_they_can_finish(setting, loss):
    X, y = labelled(100, 5)
    model = DualCDSVM(0.1, loss=loss, **setting).fit(X, y)
    assert set(model.methods_) <= {"sweeps", "shrinking"}
    X = np.column_stack([X, raw_columns("milliseconds", 100)])
    assert objective(model.fit(X, y), X, y) == pytest.approx(optimum(model, X, y), rel=1e-4)


@with_and_without_intercept
@pytest.mark.parametrize("unit", [1e6, 1e10])
def test_separable_data_in_large_units_gives_the_hard_margin(unit, fit_intercept):
    X, y = labelled(30, 60)
    model = DualCDSVM(1e3, fit_intercept=fit_intercept)
    expected = optimum(model, X, y)
    model.fit(unit * X, y)
    assert (y * model.decision_function(unit * X)).min() > 1 - 1e-4
    assert np.sum((unit * model.coef_) ** 2) / 2 == pytest.approx(expected, rel=1e-4)
    assert model.objective_ * unit**2 == pytest.approx(expected, rel=1e-4)


@every_loss
@pytest.mark.parametrize("size", [1e6, 1e12, 1e18])
def test_a_huge_row_far_beyond_the_margin_changes_nothing(size, loss):
    X, y = labelled(250, 5)
    model = DualCDSVM(10, loss=loss, fit_intercept=False, tol=1e-8)
    expected, direction = optimum(model, X, y), y @ X
    model.fit(np.vstack([X, size * direction]), np.append(y, 1))
    assert objective(model, X, y) == pytest.approx(expected, rel=2e-8)
