"""The certificate, the cap, the rounding floor and warm starts, for every estimator."""

import warnings
from functools import cache

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tests.support.data import correlated_problem, random_weights
from tests.support.draws import ENTRIES
from tests.support.oracle import Oracle
from tests.support.oracle_survival import SurvivalOracle
from tests.support.storages import LAYOUTS


@cache
def problem(name, weighting=None):
    """X, y, the weights, and their oracle. "unexplained" adds two heavy rows that no model fits."""
    entry = ENTRIES[name]
    X, y = entry.problem(40, 12, source=correlated_problem)
    weights = np.ones(len(y)) if weighting is None else random_weights(len(y))
    if weighting == "unexplained":
        X[:2], weights[:2] = 0, 30
        y[:2] = (0, 1) if entry.is_classifier else (-300, 300)
    target = 2.0 * y - 1 if entry.is_classifier else y
    return (
        X,
        y,
        weights,
        (SurvivalOracle if entry.is_survival else Oracle)(entry.make(), X, target, weights),
    )


@cache
def least_objective(name):
    """The oracle's, on the base problem."""
    entry = ENTRIES[name]
    X, y = entry.problem()
    target = 2.0 * y - 1 if entry.is_classifier else y
    return (SurvivalOracle if entry.is_survival else Oracle)(entry.make(), X, target).upper_bound


def assert_certificate_is_true(entry, model, X, y, weights, oracle):
    objective = entry.objective_of(model, X, y, weights)
    assert model.objective_ == pytest.approx(objective, rel=1e-9)
    if entry.has_gap:
        assert objective - oracle.upper_bound <= model.dual_gap_ + 1e-13 * objective
        assert np.isnan(model.stationarity_)
    else:
        assert np.isnan(model.dual_gap_)
        assert model.stationarity_ >= 0
        if model.converged_:
            assert oracle.violations(model.coef_, model.intercept_).max() <= model.tol * oracle.unit


def meets_tol(entry, model, oracle):
    if entry.has_gap:
        gain = oracle.baseline - model.objective_
        return model.dual_gap_ <= model.tol * min(model.objective_, gain)
    return model.stationarity_ <= model.tol


@pytest.mark.parametrize("layout", ["c", "csc"])
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
def test_the_gap_bounds_the_error_and_meets_tol(entry, solver, tol, layout):
    X, y, weights, oracle = problem(entry.name, "uneven")
    model = entry.make(solver=solver, tol=tol).fit(LAYOUTS[layout](X), y, weights)
    assert (model.stop_reason_, model.converged_) == ("tol", True)
    assert meets_tol(entry, model, oracle)
    assert_certificate_is_true(entry, model, X, y, weights, oracle)


@pytest.mark.not_survival
def test_what_no_model_explains_does_not_loosen_tol(entry, solver):
    X, y, weights, oracle = problem(entry.name, "unexplained")
    model = entry.make(solver=solver, tol=1e-2).fit(X, y, weights)
    assert meets_tol(entry, model, oracle)
    assert_certificate_is_true(entry, model, X, y, weights, oracle)


@pytest.mark.parametrize("tol", [0.3, 1e-6])
@pytest.mark.parametrize("max_iter", [1, 3, 10])
def test_a_capped_fit_warns_exactly_when_it_falls_short(entry, solver, max_iter, tol):
    X, y, weights, oracle = problem(entry.name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = entry.make(solver=solver, tol=tol, max_iter=max_iter).fit(X, y)
    assert 1 <= model.n_iter_ <= max_iter
    assert model.converged_ == meets_tol(entry, model, oracle)
    assert [w.category for w in caught] == ([] if model.converged_ else [ConvergenceWarning])
    assert_certificate_is_true(entry, model, X, y, weights, oracle)
    assert model.objective_ <= oracle.baseline * (1 + 1e-12)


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
    if entry.has_gap:
        assert entry.objective_of(model, X, y) <= (1 + 1e-9) * least_objective(entry.name)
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
