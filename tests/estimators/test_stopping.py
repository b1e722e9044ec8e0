"""The certificate, the cap, the rounding floor and warm starts, for every estimator."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tests.support.data import correlated_problem, random_weights
from tests.support.storages import LAYOUTS


def assert_certificate_is_true(entry, model, X, y, weights=None):
    objective = entry.objective_of(model, X, y, weights)
    assert model.objective_ == pytest.approx(objective, rel=1e-9)
    if entry.has_gap:
        best = entry.objective_of(entry.make().fit(X, y, weights), X, y, weights)
        assert objective - best <= model.dual_gap_ + 1e-13 * objective
        assert np.isnan(model.stationarity_)
    else:
        assert np.isnan(model.dual_gap_)
        assert model.stationarity_ >= 0


def meets_tol(entry, model):
    if entry.has_gap:
        return model.dual_gap_ <= model.tol * model.objective_
    return model.stationarity_ <= model.tol


@pytest.mark.parametrize("layout", ["c", "csc"])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
def test_the_gap_bounds_the_error_and_meets_tol(entry, solver, tol, layout):
    X, y = entry.problem(40, 12, source=correlated_problem)
    weights = random_weights(len(y))
    model = entry.make(solver=solver, tol=tol).fit(LAYOUTS[layout](X), y, weights)
    assert (model.stop_reason_, model.converged_) == ("tol", True)
    assert meets_tol(entry, model)
    assert_certificate_is_true(entry, model, X, y, weights)


@pytest.mark.parametrize("tol", [0.3, 1e-6])
@pytest.mark.parametrize("max_iter", [1, 3, 10])
def test_a_capped_fit_warns_exactly_when_it_falls_short(entry, solver, max_iter, tol):
    X, y = entry.problem(40, 12, source=correlated_problem)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = entry.make(solver=solver, tol=tol, max_iter=max_iter).fit(X, y)
    assert 1 <= model.n_iter_ <= max_iter
    assert model.converged_ == meets_tol(entry, model)
    assert [w.category for w in caught] == ([] if model.converged_ else [ConvergenceWarning])
    assert_certificate_is_true(entry, model, X, y)


def test_the_warning_gives_the_shortfall_and_the_cure(entry):
    X, y = entry.problem(source=correlated_problem)
    with pytest.warns(ConvergenceWarning, match="(gap|stationarity).*raise max_iter") as caught:
        model = entry.make(solver=entry.solvers[1], max_iter=2).fit(X, y)
    assert (model.stop_reason_, model.converged_, model.n_iter_) == ("max_iter", False, 2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("layout", ["c", "csc"])
@pytest.mark.parametrize("tol", [0, 1e-30])
def test_a_tol_below_rounding_stops_at_the_floor(entry, solver, tol, layout):
    X, y = entry.problem()
    model = entry.make(solver=solver, tol=tol).fit(LAYOUTS[layout](X), y)
    assert (model.stop_reason_, model.converged_) == ("rounding", True)
    assert np.fmax(model.dual_gap_ / model.objective_, model.stationarity_) < 1e-9


@pytest.mark.parametrize("change", ["zero_column", "y", "penalty", "rows", "columns", "weights"])
def test_a_warm_start_reaches_the_cold_objective(entry, solver, change):
    X, y = entry.problem()
    model = entry.make(solver=solver, warm_start=True).fit(X, y)
    earlier, kept, params, weights = model.coef_, model.coef_.copy(), {}, None
    match change:
        case "zero_column":
            X[:, 0] = 0
        case "y":
            y = y[::-1]
        case "penalty":
            params = {k: v / 7 for k, v in model.get_params().items() if k in ("alpha", "C")}
        case "rows":
            X, y = X[:30], y[:30]
        case "columns":
            X = X[:, :4]
        case "weights":
            weights = np.arange(len(y)) % 3
    model.set_params(**params).fit(X, y, weights)
    entry.assert_same_model(model, entry.make(**params).fit(X, y, weights))
    np.testing.assert_array_equal(earlier, kept)


def test_a_warm_start_saves_epochs_and_a_cold_one_forgets(entry):
    X, y = entry.problem()
    model = entry.make(solver=entry.solvers[1], tol=1e-6).fit(X, y)
    cold = model.n_iter_
    assert model.fit(X, y).n_iter_ == cold
    assert model.set_params(warm_start=True).fit(X, y).n_iter_ < cold
