"""The rules for all estimators, on the pairings that the composite model's entry leaves out."""

import pickle
import re
import warnings

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, QuantileRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from cdlearn import CompositeCDRegressor, PathCV, penalties
from tests.estimators.test_hard_data import degrade
from tests.support.data import base_problem, correlated_problem, random_weights
from tests.support.oracle import Oracle
from tests.support.storages import LAYOUTS, STORAGES

AUTO = {
    "quantile-l1": {"loss": "quantile", "quantile": 0.3},
    "absolute-tv": {"loss": "absolute_error", "penalty": "tv"},
    "chebyshev-l2": {"loss": "chebyshev", "penalty": "l2"},
    "quartic-l2_norm": {"loss": "quartic", "penalty": "l2_norm"},
    "squared-simplex": {"penalty": "simplex"},
}
SWEEPS = {
    "nesterov": {"solver": "nesterov", "loss": "absolute_error", "tol": 1e-3},
    "moreau": {"solver": "moreau", "penalty": "l2_norm"},
    "relative": {"solver": "relative", "loss": "quartic"},
}
OBJECTS = {
    "l1": penalties.L1(),
    "l2": penalties.L2(),
    "l2_norm": penalties.L2Norm(),
    "tv": penalties.TotalVariation(),
    "simplex": penalties.Simplex(),
}
every_method = pytest.mark.parametrize("params", (AUTO | SWEEPS).values(), ids=AUTO | SWEEPS)
every_pairing = pytest.mark.parametrize("params", AUTO.values(), ids=AUTO)


def make(params, **more):
    return CompositeCDRegressor(**{"alpha": 0.05, "tol": 1e-9, **params, **more})


def assert_gap_is_true(model, X, y):
    oracle = Oracle(clone(model).set_params(penalty=OBJECTS[model.penalty]), X, y)
    reached = float(oracle.objective(model.coef_, model.intercept_))
    assert model.objective_ == pytest.approx(reached, rel=1e-9, abs=1e-12)
    assert reached - oracle.upper_bound <= model.dual_gap_ + 1e-12 * (1 + reached)


def assert_as_good(model, expected):
    assert model.objective_ == pytest.approx(expected.objective_, rel=3 * model.tol, abs=1e-14)


@parametrize_with_checks(
    [
        CompositeCDRegressor(loss="quantile", penalty="l2", tol=1e-16),
        CompositeCDRegressor(penalty=penalties.L2Ball(), tol=1e-16),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@every_method
@pytest.mark.parametrize("layout", ["c", "csr"])
def test_integer_weights_equal_repeated_rows(params, layout):
    X, y = base_problem(density=0.7)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    repeated = make(params).fit(np.repeat(X, counts, axis=0), np.repeat(y, counts))
    X[counts == 0], y[counts == 0] = 1e9, -1e12
    assert_as_good(make(params).fit(LAYOUTS[layout](X), y, counts), repeated)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names", "ignore:.*DIA")
@pytest.mark.parametrize("storage", STORAGES)
def test_every_storage_gives_one_model(storage):
    X, y = base_problem(300, density=0.7)
    X, params = np.round(2 * X), AUTO["quantile-l1"]
    assert_as_good(make(params).fit(STORAGES[storage](X), y), make(params).fit(X, y))


@every_method
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_other_units_give_the_same_model(params, unit):
    X, y = base_problem()
    degree = {"quartic": 4, "squared_error": 2}.get(make(params).loss, 1)
    model = make(params, alpha=0.05 * unit**degree).fit(unit * X, unit * y)
    model.objective_ /= unit**degree
    assert_as_good(model, make(params).fit(X, y))


@every_pairing
def test_unscaled_and_collinear_features_converge(params):
    X, y = correlated_problem(80, 12)
    X = np.column_stack([X, X[:, 0] + 1e-6 * X[:, 1]]) * np.logspace(-3, 3, 13)
    model = make(params, tol=1e-6).fit(X, y)
    assert model.n_iter_ < 1000
    assert_gap_is_true(model, X, y)


@every_pairing
@pytest.mark.parametrize("alpha", [1e-7, 1e7])
@pytest.mark.parametrize("shape", [(40, 6), (20, 40)])
def test_weak_and_strong_penalties_converge(params, alpha, shape):
    model = make(params, alpha=alpha, tol=1e-5).fit(*base_problem(*shape))
    assert model.n_iter_ < 1000
    assert_gap_is_true(model, *base_problem(*shape))


def test_huge_outliers_leave_the_median_alone():
    X, y = base_problem(100)
    fits = [make({"loss": "absolute_error"}, tol=0).fit(X, y + far * (np.arange(100) < 9))
            for far in (1e2, 1e7)]  # fmt: skip
    np.testing.assert_allclose(fits[1].coef_, fits[0].coef_, atol=1e-4)


@every_method
@pytest.mark.parametrize(
    "flaw", ["constant_column", "duplicate_column", "empty_rows", "one_column", "all_constant"]
)
def test_degenerate_data_gives_the_explicitly_centred_answer(params, flaw):
    X, y = base_problem()
    X = degrade(X, flaw)
    expected = make(params, solver="auto").fit(X - X[0], y)
    assert_as_good(make(params).fit(sparse.csc_matrix(X), y), expected)


@every_method
def test_a_large_column_mean_costs_no_accuracy(params):
    X, y = base_problem()
    X = (X + 1e6) - 1e6
    assert_as_good(make(params).fit(sparse.csr_matrix(X + 1e6), y), make(params).fit(X, y))


@every_method
def test_one_row_is_fitted_exactly(params):
    assert make(params).fit([[1.0, 0.0, -2.0]], [5.0]).predict([[1, 0, -2]]) == pytest.approx(5)


@every_method
@pytest.mark.parametrize("scale", [1e-200, 1e-90, 1e90, 1e200])
@pytest.mark.parametrize("where", ["X", "column", "y", "weights"])
def test_extreme_values_give_a_finite_model_or_a_clear_error(params, where, scale):
    (X, y), weights = base_problem(), random_weights(40)
    {"X": X, "column": X[:, 0], "y": y, "weights": weights}[where] *= scale
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            model = make(params, tol=1e-4, max_iter=50).fit(X, y, weights)
        except ValueError as error:
            assert re.search("overflow|underflow", str(error))
            return
    assert np.isfinite([*model.coef_, model.intercept_, model.objective_]).all()


@every_pairing
def test_a_tol_below_rounding_stops_at_the_floor(params):
    model = make(params, tol=0).fit(*base_problem())
    assert model.stop_reason_ == "rounding"
    assert model.dual_gap_ < 1e-10 * model.objective_
    assert_gap_is_true(model, *base_problem())


@every_method
def test_a_capped_fit_warns_with_a_true_gap(params):
    X, y = correlated_problem()
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        model = make(params, max_iter=2).fit(X, y)
    assert model.n_iter_ == 2
    assert model.objective_ > make(params, solver="auto").fit(X, y).objective_
    assert_gap_is_true(model, X, y)


@every_method
def test_a_warm_start_reaches_the_cold_objective(params):
    X, y = base_problem()
    model = make(params, warm_start=True).fit(X, y)
    X[:, 0] = 0
    assert_as_good(model.fit(X, y), make(params).fit(X, y))


@every_method
def test_several_targets_are_separate_fits(params):
    X, y = base_problem()
    Y = np.column_stack([y, X[:, 4] ** 3 - y])
    apart = np.transpose([make(params).fit(X, column).predict(X) for column in Y.T])
    np.testing.assert_allclose(make(params).fit(X, Y).predict(X), apart, atol=1e-9)


def test_a_penalty_is_searched_and_saved():
    X, y = base_problem()
    model = make({"penalty": penalties.L1Ball(), "loss": "absolute_error"})
    search = GridSearchCV(model, {"penalty__radius": [0.1, 4]}, cv=2).fit(X, y)
    assert search.best_params_ == {"penalty__radius": 4}
    saved = pickle.dumps(search)
    assert b"cdlearn._" not in saved
    np.testing.assert_array_equal(pickle.loads(saved).predict(X), search.predict(X))


@pytest.mark.parametrize("penalty", ["l1", "l1_ball"])
def test_path_cv_finds_a_good_strength(penalty):
    X, y = base_problem()
    model = make({"loss": "absolute_error", "penalty": penalty}, tol=1e-4)
    assert PathCV(model, values=6, cv=2).fit(X, y).score(X, y) > 0.99


PLAIN = {"accelerated": False}


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"solver": "plain"}, "does not suit"),
        ({"solver": "primal_dual", "penalty": "l2"}, "'l1' or 'tv'.*'auto'"),
        ({"solver": "primal_dual", "loss": "quantile"}, "squared_error.*'auto'"),
        ({"solver": "forward_backward", "loss": "chebyshev"}, "squared_error.*'auto'"),
        ({"solver": "moreau"}, "l2_norm.*'auto'"),
        ({"solver": "moreau", "penalty": "tv", "solver_options": {"smoothing": 1e5}}, "smoothing"),
        ({"solver": "nesterov", "loss": "quartic"}, "quartic.*'auto'"),
        ({"solver": "relative"}, "quartic.*'auto'"),
        ({"solver": "relative", "loss": "quartic", "penalty": "tv"}, "'l1' or 'l2'"),
        ({"solver": "relative", "loss": "quartic", "relaxation": 1.5}, "relaxation"),
        ({"loss": "quantile", "sampling": "cyclic"}, "sampling.*Newton"),
        ({"loss": "quantile", "monotone": True}, "monotone.*Newton"),
        ({"solver": "nesterov", "monotone": True}, "monotone"),
        ({"solver": "nesterov", "sampling": "shuffle"}, "sampling"),
        ({"solver": "nesterov", "batch_size": 2}, "batch_size"),
        ({"solver": "nesterov", "solver_options": {**PLAIN, "restart": 5}}, "restart"),
        ({"solver": "nesterov", "solver_options": {"smoothing": 1e-300}}, "smoothing"),
        ({"solver": "douglas_rachford", "solver_options": {"smoothing": 1}}, "smoothing"),
    ],
)
def test_what_a_solver_cannot_do_is_refused(params, cause):
    with pytest.raises(ValueError, match=cause):
        make(params).fit(*base_problem())


@pytest.mark.parametrize("solver", ["forward_backward", "douglas_rachford", "moreau"])
def test_a_dense_matrix_that_would_not_fit_is_refused(solver):
    X = sparse.eye(10, 300_000, format="csr")
    with pytest.raises(ValueError, match=r"300000 x 300000.*'auto'"):
        make({"solver": solver, "penalty": "l2_norm"}).fit(X, np.arange(10))


@pytest.mark.parametrize("solver", ["auto", "forward_backward", "nesterov"])
@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [
        (lambda v: v[1:], ValueError, "penalty.prox.*shape"),
        (lambda v: None, ValueError, "penalty.prox.*shape"),
        (lambda v: v * np.nan, ValueError, "penalty.prox.*NaN"),
        (lambda v: {}["its own"], KeyError, "its own"),
    ],
)
def test_a_fault_in_a_users_prox_surfaces(solver, fault, error, cause):
    class Faulty:
        n_calls = 0

        def value(self, w):
            return 0

        def prox(self, v, step):
            self.n_calls += 1
            return fault(v) if self.n_calls > 10 else v

    with pytest.raises(error, match=cause):
        make({"solver": solver, "penalty": Faulty()}).fit(*base_problem())


@pytest.mark.parametrize("trap", ["a large signal", "near copies"])
def test_small_slopes_do_not_end_a_fit_that_has_no_gap(trap):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 6))
    y = X @ [2, 1, 0.5, 0, 1, -1] + rng.normal(size=100)
    if trap == "near copies":
        X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    else:
        y += 1e5 * X[:, 0]
    median = QuantileRegressor(alpha=0).fit(X, y)
    model = CompositeCDRegressor(0, loss="absolute_error").fit(X, y)
    assert model.objective_ == pytest.approx(np.abs(y - median.predict(X)).mean(), 1e-3)
    positive = LinearRegression(positive=True).fit(X, y)
    model = CompositeCDRegressor(penalty=penalties.Box(0, np.inf)).fit(X, y)
    assert model.objective_ == pytest.approx(np.mean((y - positive.predict(X)) ** 2) / 2, 1e-3)
