"""Weights, units, extreme values and degenerate columns, for every estimator."""

import re
import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from tests.support.data import dense, random_weights
from tests.support.storages import LAYOUTS

every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


@every_layout
def test_integer_weights_equal_repeated_rows(entry, solver, layout):
    X, y = entry.problem(density=0.7)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    repeated = entry.make().fit(np.repeat(X, counts, axis=0), np.repeat(y, counts, axis=0))
    weighted = entry.make(solver=solver).fit(layout(X), y, counts)
    entry.assert_same_model(weighted, repeated)
    # The logarithm of a risk set's weight depends on what the weights are rescaled to.
    shift = np.average(y[:, 1], weights=counts) * np.log(counts.mean()) if entry.is_survival else 0
    assert weighted.objective_ + shift == pytest.approx(repeated.objective_, rel=entry.atol)


@every_layout
def test_an_outlier_of_zero_weight_is_deleted(entry, layout):
    X, y = entry.problem(density=0.7)
    X[0] = 1e9
    model = entry.make().fit(layout(X), y, np.arange(len(y)) > 0)
    entry.assert_same_model(model, entry.make().fit(X[1:], y[1:]))


def test_a_scalar_weight_is_every_rows_weight(entry):
    X, y = entry.problem()
    entry.assert_same_model(entry.make().fit(X, y, 2), entry.make().fit([*X, *X], [*y, *y]))


@pytest.mark.classifiers
def test_balanced_classes_count_weight_not_rows(entry):
    X, y = entry.problem()
    weights = random_weights(len(y)) * (1 + 3 * y)
    balance = weights.sum() / (2 * np.bincount(y, weights))
    model = entry.make(class_weight="balanced").fit(X, y, weights)
    entry.assert_same_model(model, entry.make().fit(X, y, weights * balance[y]))


@pytest.mark.regressors
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_other_units_give_the_same_model(entry, solver, unit):
    X, y = entry.problem()
    model = entry.make(solver=solver, **entry.in_units(unit)).fit(X, unit * y)
    model.coef_, model.intercept_ = model.coef_ / unit, model.intercept_ / unit
    entry.assert_same_model(model, entry.make().fit(X, y))


@every_layout
@pytest.mark.parametrize("scale", [1e-320, 1e-200, 1e-90, 1e90, 1e200])
@pytest.mark.parametrize("where", ["X", "column", "y", "weights"])
def test_extreme_values_give_a_finite_model_or_a_clear_error(entry, layout, where, scale):
    X, y = entry.problem()
    weights = random_weights(len(y))
    scaled = {
        "X": X,
        "column": X[:, 0],
        "y": X[0] if entry.is_classifier else y[:, 0] if entry.is_survival else y,
        "weights": weights,
    }
    scaled[where] *= scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            model = entry.make(tol=1e-4, max_iter=50).fit(layout(X), y, weights)
        except ValueError as error:
            assert re.search("overflow|underflow|[Rr]escale", str(error))
            return
    assert np.isfinite([*model.coef_.ravel(), *np.ravel(model.intercept_), model.objective_]).all()


def degrade(X, flaw):
    X = X.copy()
    match flaw:
        case "constant_column":
            X[:, 3] = 0.1
        case "empty_column":
            X[:, 3] = 0
        case "duplicate_column":
            X[:, 3] = X[:, 0]
        case "empty_rows":
            X[::5] = 0
        case "one_column":
            X = X[:, :1]
        case "all_empty":
            X[:] = 0
        case "all_constant":
            X[:] = 0.3
    return X


@every_layout
@pytest.mark.parametrize(
    "flaw",
    [
        "constant_column",
        "empty_column",
        "duplicate_column",
        "empty_rows",
        "one_column",
        "all_empty",
        "all_constant",
    ],
)
def test_degenerate_data_gives_the_explicitly_centred_answer(entry, solver, layout, flaw):
    X, y = entry.problem()
    X = degrade(X, flaw)
    centred = X - X[0]
    centred -= centred.mean(axis=0)
    expected = entry.objective_of(entry.make().fit(centred, y), centred, y)
    model = entry.make(solver=solver).fit(layout(X), y)
    assert entry.objective_of(model, X, y) == pytest.approx(expected, rel=100 * entry.tol)
    assert np.abs(model.coef_).max() < 10


@pytest.mark.regressors
@every_layout
def test_one_row_is_fitted_by_the_intercept(entry, solver, layout):
    model = entry.make(solver=solver).fit(layout(np.array([[1.0, 0.0, -2.0]])), [5.0])
    assert (list(model.coef_), model.intercept_) == ([0, 0, 0], 5)


@pytest.mark.regressors
@every_layout
def test_a_constant_target_is_fitted_by_the_intercept(entry, solver, layout):
    X, y = entry.problem()
    model = entry.make(solver=solver).fit(layout(X), np.full(len(y), 0.1), random_weights(len(y)))
    np.testing.assert_allclose([*model.coef_, model.intercept_], [0] * 6 + [0.1], atol=1e-15)


@every_layout
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, 1e4), (np.float64, 1e6)])
def test_large_column_means_cost_no_accuracy(entry, solver, layout, dtype, mean, is_weighted):
    X, y = entry.problem(density=0.8)
    weights = random_weights(len(y)) if is_weighted else None
    X = layout((X + mean * np.array([1, 0, -1, 1, 0, 1])).astype(dtype))
    centred = dense(X) - dense(X).mean(axis=0)
    expected = entry.make().fit(centred, y, weights)
    model = entry.make(solver=solver).fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=entry.atol)
    difference = model.predict(X) - expected.predict(centred)
    level = difference.mean() if entry.is_survival else 0
    np.testing.assert_allclose(difference, level, atol=10 * entry.atol)


@every_layout
def test_a_large_mean_with_gaps_only_in_weightless_rows_costs_no_accuracy(entry, layout):
    X, y = entry.problem()
    weights, shifted = np.where(np.arange(len(y)) < 2, [[0], [1e-30]], 1), X + 1e7
    shifted[:2] = 0
    expected = entry.make().fit(X[2:], y[2:])
    for row_weights in weights:
        model = entry.make().fit(layout(shifted), y, row_weights)
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=entry.atol)
