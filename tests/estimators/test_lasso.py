"""The Lasso and the elastic net against scikit-learn, glmnet, SciPy and closed forms."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, Ridge

from cdlearn import ParallelCDElasticNet, ParallelCDLasso
from tests.support.data import base_problem, correlated_problem, random_weights, real_data
from tests.support.objectives import elastic_net
from tests.support.storages import LAYOUTS

both_solvers = pytest.mark.parametrize("solver", ["auto", "plain"])
every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
EXACT = {"tol": 1e-14, "max_iter": 10**6}


def assert_same_fit(model, expected, atol=1e-5):
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=atol)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=atol)


def minimum(model, X, y, weights=None):
    """The model's least objective, or just above: L-BFGS-B on w = u - v with u, v >= 0."""
    n, p = X.shape
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    if model.fit_intercept:
        X, y = X - share @ X, y - share @ y
    scale = model.alpha * (np.ones(p) if model.penalty_weights is None else model.penalty_weights)
    l1, l2 = scale * model.l1_ratio, scale * (1 - model.l1_ratio)

    def value_and_slope(z):
        w = z[:p] - z[p:]
        r = X @ w - y
        slope = X.T @ (share * r) + l2 * w
        return (share @ r**2 + l2 @ w**2) / 2 + l1 @ (z[:p] + z[p:]), np.r_[l1 + slope, l1 - slope]

    bounds = [(0, None)] * p + [(0, 0 if model.positive else None)] * p
    options = {"ftol": 0, "gtol": 1e-12, "maxcor": 30}
    start = np.zeros(2 * p)
    return optimize.minimize(value_and_slope, start, jac=True, bounds=bounds, options=options).fun


@both_solvers
@every_layout
@pytest.mark.parametrize("l1_ratio", [1, 0.5, 0.01])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("fit_intercept", "is_weighted"), [(True, True), (False, False)])
def test_matches_scikit_learn(solver, layout, l1_ratio, positive, fit_intercept, is_weighted):
    X, y = base_problem(50, 20, density=0.5)
    Y, weights = np.c_[y, X[:, 7] - y], random_weights(50) if is_weighted else None
    params = {"l1_ratio": l1_ratio, "positive": positive, "fit_intercept": fit_intercept, **EXACT}
    model = ParallelCDElasticNet(0.03, solver=solver, **params).fit(layout(X), Y, weights)
    assert_same_fit(model, ElasticNet(0.03, **params).fit(X, Y, weights))


@both_solvers
@pytest.mark.parametrize(
    "sampling", ["cyclic", "shuffle", "uniform", "importance", "independent", 0]
)
@pytest.mark.parametrize("batch_size", [1, 3, 8])
def test_every_safe_combination_of_settings_reaches_the_lasso(solver, sampling, batch_size):
    X, y = base_problem(40, 8, density=0.3)
    weights = random_weights(40)
    expected = Lasso(0.02, **EXACT).fit(X, y, weights)
    rules = {"auto", "descent", "full"}
    if batch_size == 1 or sampling not in ("cyclic", "shuffle"):
        rules |= {"eso", "eso_global"}
    if batch_size == 1 and sampling != "independent":
        rules |= {"max"}
    model = ParallelCDLasso(0.02, solver=solver, batch_size=batch_size, tol=1e-6)
    model.set_params(sampling=sampling or np.linspace(1, 2, 8))
    for rule, relaxation, monotone in itertools.product(sorted(rules), [0.9, 1.5], [False, True]):
        model.set_params(step_rule=rule, relaxation=relaxation, monotone=monotone)
        assert_same_fit(model.fit(LAYOUTS["csc"](X), y, weights), expected, atol=2e-3)


@both_solvers
def test_matches_the_stored_glmnet_fits(solver):
    stored = real_data("glmnet_reference")
    cases = list(zip(*(stored[key] for key in ("n", "p", "l1_ratio", "lam", "coef")), strict=True))
    assert len(cases) == 81
    for n, p, l1_ratio, strength, coef in cases:
        n, p = int(n), int(p)
        X, y = ((a - a.mean(0)) / a.std(0, ddof=1) for a in (stored["X"][:n, :p], stored["y"][:n]))
        # glmnet scales y to unit variance with ddof=0, which changes only the ridge term.
        l1, l2 = strength * l1_ratio, strength * (1 - l1_ratio) * np.sqrt(n / (n - 1))
        model = ParallelCDElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), solver=solver, tol=1e-14)
        model.set_params(fit_intercept=False).fit(X, y)
        np.testing.assert_allclose(model.coef_, coef[:p], atol=5e-6)


@both_solvers
@pytest.mark.parametrize("layout", ["c", "csc"])
@pytest.mark.parametrize("l1_ratio", [1, 0.3, 0])
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("penalty_weights", [None, np.arange(12) % 3], ids=["equal", "zeros"])
def test_the_gap_bounds_the_error_at_every_cap_and_tol(
    solver, layout, l1_ratio, positive, penalty_weights
):
    X, y = correlated_problem(30, 12)
    weights = random_weights(30)
    model = ParallelCDElasticNet(0.1, l1_ratio=l1_ratio, positive=positive, solver=solver)
    best = minimum(model.set_params(penalty_weights=penalty_weights), X, y, weights)
    limits = [(cap, 0) for cap in (1, 2, 3, 5, 10)] + [(10**5, tol) for tol in (0.5, 1e-2, 1e-6)]
    for max_iter, tol in limits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if tol == 0 else "error", ConvergenceWarning)
            model.set_params(max_iter=max_iter, tol=tol).fit(LAYOUTS[layout](X), y, weights)
        objective = elastic_net(model, X, y, model.coef_, model.intercept_, weights)
        assert model.objective_ == pytest.approx(objective, rel=1e-10)
        assert objective - best <= model.dual_gap_ + 1e-13
    assert objective == pytest.approx(best, rel=1e-6)


@both_solvers
@every_layout
@pytest.mark.parametrize(
    ("params", "peer"),
    [
        ({"alpha": 0}, LinearRegression()),
        ({"alpha": 0, "positive": True}, LinearRegression(positive=True)),
        ({"penalty_weights": np.zeros(6)}, LinearRegression()),
        ({"alpha": 0.5, "l1_ratio": 0}, Ridge(20)),
        ({"alpha": 0.5, "l1_ratio": 0, "positive": True}, Ridge(20, positive=True, tol=1e-12)),
    ],
    ids=["least_squares", "non_negative", "weightless", "ridge", "non_negative_ridge"],
)
def test_the_limits_of_the_penalty_are_the_classical_models(solver, layout, params, peer):
    X, y = base_problem()
    model = ParallelCDElasticNet(solver=solver, tol=1e-12, **params).fit(layout(X), y)
    assert_same_fit(model, peer.fit(X, y))
    assert model.n_iter_ < 200
    assert np.isnan(model.dual_gap_) != np.isnan(model.stationarity_)


@every_layout
def test_a_tiny_alpha_on_wide_noiseless_data_gives_the_sparse_solution(layout):
    X, truth = base_problem(40, 80)[0], np.zeros(80)
    truth[[3, 20, 41, 77]] = [2, -1, 0.5, 1.5]
    model = ParallelCDLasso(1e-6).fit(layout(X), X @ truth)
    np.testing.assert_allclose(model.coef_, truth, atol=1e-4)


def test_more_unpenalised_features_than_rows_interpolate_with_positive_coefficients():
    scale = np.arange(300) % 4
    model = ParallelCDElasticNet(0.01, l1_ratio=0, positive=True, penalty_weights=scale, tol=1e-10)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((20, 300)), rng.standard_normal(20)
        np.testing.assert_allclose(model.fit(X, y).predict(X), y, atol=1e-6)
        assert model.coef_.max() < 100


@both_solvers
def test_the_model_is_empty_from_the_largest_correlation_on(solver):
    X, y = base_problem()
    largest = np.abs(X.T @ (y - y.mean())).max() / len(y)
    fits = [ParallelCDLasso(c * largest, solver=solver, tol=0).fit(X, y) for c in (1.001, 0.999)]
    assert [np.count_nonzero(model.coef_) for model in fits] == [0, 1]
    assert fits[0].intercept_ == pytest.approx(y.mean())


@pytest.fixture(scope="module", params=[(500, 700, 1), (1000, 3000, 0.08), (4000, 80, 1)], ids=str)
def large_case(request):
    """Large enough for threads, several working sets, screening and extrapolation."""
    n, p, density = request.param
    X, y = base_problem(n, p, density)
    X[:, 1:] += 0.7 * X[:, :-1] * (X[:, 1:] != 0)
    X = X.astype(np.float32).astype(float)
    y += X[:, :: max(1, p // 150)].sum(axis=1)
    weights, alpha = random_weights(n), np.abs(X.T @ (y - y.mean())).max() / n / 30
    return X, y, weights, Lasso(alpha, tol=1e-11, max_iter=10**5).fit(X, y, weights)


@every_layout
@pytest.mark.parametrize(
    ("dtype", "params"),
    [
        (np.float64, {"n_jobs": 1}),
        (np.float32, {"n_jobs": 3}),
        (np.float64, {"n_jobs": 2, "sampling": "uniform", "batch_size": 4, "monotone": True}),
    ],
    ids=["serial", "threads", "batches"],
)
def test_large_problems_match_scikit_learn(large_case, layout, dtype, params):
    X, y, weights, expected = large_case
    model = ParallelCDLasso(expected.alpha, tol=1e-11, **params)
    assert_same_fit(model.fit(layout(X.astype(dtype)), y, weights), expected, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["leukemia_golub", "riboflavin", "gasoline_nir", "chicago_ridership"]
)
@pytest.mark.parametrize("fraction", [0.1, 0.001])
def test_real_data_meets_the_optimality_conditions(name, fraction):
    stored = real_data(name)
    X, y = stored["X"], stored["y"].astype(float)
    alpha = fraction * np.abs(X.T @ (y - y.mean())).max() / len(y)
    model = ParallelCDLasso(alpha, tol=1e-10).fit(X, y)
    pull, support = X.T @ (y - model.predict(X)) / len(y) / alpha, model.coef_ != 0
    assert np.abs(pull).max() < 1 + 1e-4
    np.testing.assert_allclose(pull[support], np.sign(model.coef_[support]), atol=1e-4)


@given(
    seed=st.integers(0, 2**16),
    shape=st.tuples(st.integers(1, 12), st.integers(1, 12)),
    layout=st.sampled_from(sorted(LAYOUTS)),
    has_penalty_weights=st.booleans(),
    params=st.fixed_dictionaries(
        {
            "alpha": st.sampled_from([0, 1e-3, 0.1, 3]),
            "l1_ratio": st.sampled_from([1, 0.5, 0]),
            "positive": st.booleans(),
            "fit_intercept": st.booleans(),
            "batch_size": st.sampled_from(["auto", 3]),
        }
    ),
)
def test_small_problems_full_of_ties_are_solved(seed, shape, layout, has_penalty_weights, params):
    rng = np.random.default_rng(seed)
    X, y = rng.integers(-1, 3, shape).astype(float), rng.integers(-3, 4, shape[0]).astype(float)
    weights = np.r_[1.0, rng.integers(0, 3, shape[0] - 1)]
    scale = rng.integers(0, 3, shape[1]) if has_penalty_weights else None
    model = ParallelCDElasticNet(tol=1e-9, penalty_weights=scale, **params)
    model.fit(LAYOUTS[layout](X), y, weights)
    objective = elastic_net(model, X, y, model.coef_, model.intercept_, weights)
    assert objective <= minimum(model, X, y, weights) * (1 + 1e-8) + 1e-12
    assert not model.positive or model.coef_.min() >= 0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_tall_data_with_a_full_support_takes_few_rounds(dtype, is_weighted):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(5000, 300)) + 100 * rng.integers(-1, 2, 300)).astype(dtype)
    y = X @ rng.normal(size=300) + rng.normal(size=5000)
    X[:, 7], weights = 3, rng.integers(0, 3, 5000) if is_weighted else None
    model = ParallelCDLasso(0.01, tol=1e-9).fit(X, y, weights)
    expected = Lasso(0.01, tol=1e-12).fit(X.astype(float), y, weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert len(model.history_["epoch"]) < 8
