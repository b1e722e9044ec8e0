"""The GLM and robust drop-ins, where the tests of all the drop-ins do not reach."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn import linear_model as theirs
from sklearn.model_selection import KFold
from sklearn.preprocessing import OneHotEncoder

from cdlearn import PathCV
from cdlearn import linear_model as ours

RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 4))
SCORES = X @ [0.5, -0.3, 0.2, 0]
AMOUNTS = np.exp(SCORES) * RNG.gamma(8, 1 / 8, 80)
Y = 5 * SCORES + RNG.standard_t(2, 80)
WEIGHTS = RNG.integers(0, 4, 80)


@pytest.mark.parametrize("power", [-1, 0, 0.5, 2.01, 3, 4.5])
@pytest.mark.parametrize("alpha", [0, 0.3])
def test_a_log_link_takes_any_power(power, alpha):
    y, params = AMOUNTS - 0.5 * (power <= 0), {"power": power, "alpha": alpha, "link": "log"}
    expected = theirs.TweedieRegressor(**params, tol=1e-9, max_iter=1000).fit(X, y, WEIGHTS)
    model = ours.TweedieRegressor(**params).fit(X, y, WEIGHTS)
    assert_allclose(model.predict(X), expected.predict(X), rtol=1e-3)
    if power != 0.5:
        assert_allclose(model.score(X, y), expected.score(X, y), rtol=1e-3)


@pytest.mark.parametrize("power", [-1, 0.5, 1, 1.5, 2, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_an_identity_link_takes_any_power(power, fit_intercept):
    rows, y = np.abs(X) + 1, 5 + AMOUNTS
    params = {"power": power, "alpha": 0.01, "link": "identity", "fit_intercept": fit_intercept}
    model = ours.TweedieRegressor(**params, tol=1e-6).fit(rows, y, WEIGHTS)
    means = model.predict(rows)
    slopes = WEIGHTS * (means - y) / means**power / WEIGHTS.sum()
    assert_allclose(slopes @ rows, -0.01 * model.coef_, atol=1e-5)
    assert not fit_intercept or abs(slopes.sum()) < 1e-5


def test_an_identity_link_stays_positive_where_the_best_mean_is_zero():
    counts, ones = np.floor(AMOUNTS), np.c_[X, np.ones(80)]
    best = optimize.minimize(
        lambda w: np.mean(ones @ w - counts * np.log(np.maximum(ones @ w, 1e-12))),
        [0, 0, 0, 0, 1],
        method="SLSQP",
        constraints=optimize.LinearConstraint(ones, 0),
        tol=1e-12,
    )
    means = ours.TweedieRegressor(power=1, link="identity", alpha=0).fit(X, counts).predict(X)
    assert 0 < means.min() < 1e-5
    assert_allclose(means, ones @ best.x, atol=1e-3)


@pytest.mark.parametrize("shift", [10, 100, 1000])
def test_an_identity_link_stays_positive_on_float32(shift):
    rows, counts = (X + shift).astype(np.float32), np.floor(AMOUNTS)
    model = ours.TweedieRegressor(power=1, link="identity", alpha=0).fit(rows, counts)
    assert 0 < model.predict(rows).min() < 1e-5
    assert model.score(rows, counts) > 0.2


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({"power": 1, "link": "identity", "fit_intercept": False}, AMOUNTS, "a positive mean"),
        ({"power": 2, "link": "identity"}, np.floor(AMOUNTS), "needs y > 0"),
        ({"power": 3}, np.floor(AMOUNTS), "needs y > 0"),
        ({"link": "log"}, -AMOUNTS, "mean of y"),
    ],
)
def test_a_tweedie_model_that_cannot_be_fitted_says_why(params, y, message):
    with pytest.raises(ValueError, match=message):
        ours.TweedieRegressor(**params).fit(X, y)


@pytest.mark.parametrize("power", [1, 3])
def test_an_l1_share_meets_its_optimality_conditions(power):
    model = ours.TweedieRegressor(power=power, alpha=0.1, l1_ratio=0.7).fit(X, AMOUNTS)
    means, w = model.predict(X), model.coef_
    pull = (AMOUNTS - means) * means ** (1 - power) @ X / len(X) - 0.03 * w
    assert 0 < np.count_nonzero(w) < len(w)
    assert_allclose(pull[w != 0], 0.07 * np.sign(w[w != 0]), atol=1e-4)
    assert (np.abs(pull[w == 0]) <= 0.07).all()


def huber_objective(model, X, y):
    sizes, scale = np.abs(y - model.predict(X)), max(model.scale_, 1e-100)
    inner = np.minimum(sizes, model.epsilon * scale)
    losses = scale + inner * (2 * sizes - inner) / scale
    return losses.sum() + model.alpha * model.coef_ @ model.coef_


@pytest.mark.parametrize(
    ("shape", "params"),
    [
        ((60, 4), {"epsilon": 1}),
        ((60, 4), {"epsilon": 1.01}),
        ((60, 4), {"epsilon": 100, "alpha": 0}),
        ((30, 20), {}),
        ((30, 27), {"fit_intercept": False}),
        ((20, 60), {"alpha": 30}),
    ],
)
def test_hubers_objective_is_no_worse_than_scikit_learns(shape, params):
    rng = np.random.default_rng(1)
    X = rng.normal(size=shape)
    y = X[:, 0] + rng.standard_t(2, shape[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = theirs.HuberRegressor(**params, max_iter=300).fit(X, y)
    model = ours.HuberRegressor(**params).fit(X, y)
    assert huber_objective(model, X, y) <= huber_objective(expected, X, y) * (1 + 1e-9)


def least_huber_objective(X, y, weights, model):
    """By the dual problem, in which a row's weight multiplies its variable."""
    q = cp.Variable(len(y))
    value = 2 * (weights * y) @ q - cp.sum_squares(X.T @ cp.multiply(weights, q)) / model.alpha
    limits = [
        cp.abs(q) <= model.epsilon,
        cp.norm(cp.multiply(weights**0.5, q)) <= sum(weights) ** 0.5,
    ]
    balance = [weights @ q == 0] * model.fit_intercept
    return cp.Problem(cp.Maximize(value), limits + balance).solve("CLARABEL")


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("levels", [(100, 90, 40), (600, 400, 300, 90, 3), 50, 60, 75])
def test_huber_is_optimal_on_nearly_square_data(levels, fit_intercept):
    rng = np.random.default_rng(2)
    if isinstance(levels, int):
        X = rng.normal(size=(100, levels))
    else:
        X = OneHotEncoder().fit_transform(rng.integers(levels, size=(3 * levels[0], len(levels))))
    n_rows = X.shape[0]
    y, weights = X @ rng.normal(size=X.shape[1]) + rng.standard_t(2, n_rows), np.arange(n_rows) % 7
    model = ours.HuberRegressor(alpha=0.01, fit_intercept=fit_intercept).fit(X, y, weights)
    repeated = np.repeat(np.arange(n_rows), weights)
    least = least_huber_objective(X, y, weights, model)
    assert huber_objective(model, X[repeated], y[repeated]) == pytest.approx(least, rel=1e-5)
    assert model.n_iter_ < 30


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_rows", [120, 200])
def test_huber_is_optimal_with_no_room_for_a_factor(n_rows, fit_intercept):
    rng = np.random.default_rng(4)
    X = OneHotEncoder().fit_transform(rng.integers([60, 30, 15, 3], size=(n_rows, 4)))
    y, weights = X @ rng.normal(size=X.shape[1]) + rng.standard_t(2, n_rows), np.arange(n_rows) % 7
    model = ours.HuberRegressor(fit_intercept=fit_intercept)
    native = model._native(X, y, weights).set_params(solver_options={"cache_size": 0})
    native.fit(X, y, weights)
    least = least_huber_objective(X, y, weights, model)
    assert 2 * weights.sum() * native.objective_ == pytest.approx(least, rel=1e-5)
    assert native.methods_ == ("halpern",)


@pytest.mark.parametrize(("seed", "shape"), [(20, (40, 20)), (21, (100, 4))])
def test_huber_is_optimal_where_a_heavy_row_makes_interior_points_diverge(seed, shape):
    rng, n = np.random.default_rng(seed), shape[0]
    X = rng.normal(size=shape)
    X[0] = 0
    y, weights = X[:, 0] + rng.standard_t(2, n), np.r_[1e6, np.arange(n - 1) % 3]
    model = ours.HuberRegressor(epsilon=1, alpha=0, fit_intercept=False).fit(X, y, weights)
    # This is the model of least absolute errors, which the empty row does not affect.
    limits = np.outer(weights[1:], [-1, 1])
    dual = optimize.linprog(y[1:], A_eq=X[1:].T, b_eq=np.zeros(shape[1]), bounds=limits)
    assert weights[1:] @ np.abs(y - model.predict(X))[1:] == pytest.approx(-dual.fun, rel=1e-4)


def test_hubers_small_steps_do_not_hide_a_weak_direction():
    rng = np.random.default_rng(3)
    X, hidden = rng.normal(size=(2000, 100)), rng.normal(size=2000)
    X[:, 1] = X[:, 0] + 1e-5 * hidden
    y = 100 * X[:, 2] + hidden + rng.normal(size=2000)
    model = ours.HuberRegressor(alpha=1e-8).fit(X, y)
    assert 1e-5 * model.coef_[1] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("alpha", [0, 1e-4])
def test_huber_on_wide_data_is_the_exact_fit_of_smallest_norm(container, alpha):
    wide, y = X.T, Y[:4]
    model = ours.HuberRegressor(alpha=alpha).fit(container(wide), y, [1, 2, 3, 1])
    assert_allclose(model.coef_, np.linalg.pinv(wide - wide.mean(axis=0), 1e-10) @ y, atol=1e-9)
    assert model.scale_ < 1e-9


def test_huber_recovers_a_line_on_which_most_rows_lie():
    is_wrong = np.arange(80) % 8 == 0
    model = ours.HuberRegressor().fit(X, np.where(is_wrong, 1e3, SCORES + 2))
    assert_allclose(model.predict(X), SCORES + 2, atol=1e-7)
    assert (model.outliers_ == is_wrong).all()


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (ours.PoissonRegressor(), AMOUNTS),
        (ours.TweedieRegressor(power=3), AMOUNTS),
        (ours.TweedieRegressor(power=1, link="identity"), AMOUNTS),
        (ours.HuberRegressor(epsilon=1.6), Y),
        (ours.QuantileRegressor(quantile=0.33), Y),
    ],
    ids=["poisson", "tweedie", "identity", "huber", "quantile"],
)
def test_a_search_scores_the_drop_ins_own_models(model, y):
    search = PathCV(model, values=[0.1], cv=KFold(2), scoring="neg_mean_absolute_error").fit(X, y)
    errors = [
        np.abs(
            y[test] - model.set_params(alpha=0.1).fit(X[train], y[train]).predict(X[test])
        ).mean()
        for train, test in KFold(2).split(X)
    ]
    assert_allclose(-search.best_score_, np.mean(errors), rtol=1e-3)
    assert PathCV(model, values=4, cv=2).fit(X, y).score(X, y) > 0.2
