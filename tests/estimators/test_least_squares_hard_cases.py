"""Ridge and Kaczmarz on one-hot factors, chosen sweeps, raw units, outliers and heavy rows."""

import warnings

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import OneHotEncoder

from cdlearn import DualCDRidge, KaczmarzRegressor
from tests.support.data import base_problem, correlated_problem, dense

NO_FACTORS = {"cache_size": 0}
SETTINGS = [
    *({"sampling": name} for name in ("cyclic", "shuffle", "uniform", "importance")),
    {"sampling": "independent"},
    {"sampling": np.linspace(1, 3, 400)},
    {"relaxation": 0.5},
    {"relaxation": 1.5},
    {"batch_size": 4},
    {"batch_size": 4, "relaxation": 1.9, "monotone": True},
]


def make(alpha, **params):
    return DualCDRidge(alpha, **params) if alpha else KaczmarzRegressor(**params)


def one_hot(n_samples, levels, skew=0):
    rng = np.random.default_rng(0)
    shares = [1 / np.arange(1, count + 1) ** skew for count in levels]
    codes = [rng.choice(len(share), n_samples, p=share / share.sum()) for share in shares]
    X = OneHotEncoder().fit_transform(np.column_stack(codes))
    return X, X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(n_samples)


def noisy_sparse_system():
    rng = np.random.default_rng(0)
    X = sparse.random(400, 40, density=0.15, format="csr", random_state=0)
    X = sparse.hstack([X, X[:, :1]], format="csr")
    return X, X @ rng.standard_normal(41) + rng.standard_normal(400)


def minimiser(X, y, alpha, weights=None):
    """With no intercept, by QR on columns of one length."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    stacked = np.vstack([root[:, None] * dense(X), np.sqrt(alpha) * np.eye(X.shape[1])])
    norms = np.linalg.norm(stacked, axis=0)
    q, r, order = linalg.qr(stacked / norms, mode="economic", pivoting=True)
    return linalg.solve_triangular(r, (root * y) @ q[: len(y)])[np.argsort(order)] / norms


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("n_samples", "levels", "skew"),
    [(10_000, (1000, 20, 5), 0), (10_000, (2000, 50, 7, 2), 1), (20_000, (5000, 300), 0)],
)
def test_large_factors_take_about_as_many_passes_as_lsqr(n_samples, levels, skew):
    X, y = one_hot(n_samples, levels, skew)
    mean = np.asarray(X.mean(axis=0)).ravel()
    centred = LinearOperator(X.shape, lambda w: X @ w - mean @ w, lambda r: X.T @ r - mean * sum(r))
    expected, _, n_iterations, *_ = lsqr(centred, y - y.mean(), atol=1e-7, btol=1e-7)
    model = KaczmarzRegressor().fit(X, y)
    assert set(model.methods_) <= {"sweeps", "conjugate_gradients", "elimination"}
    assert model.n_iter_ < 1.5 * n_iterations + 10
    assert relative_error(model.coef_, expected) < 2e-3


@pytest.mark.parametrize("layout", [dense, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("shape", [(1000, (100, 20, 5)), (120, (300, 100, 5))])
def test_small_factors_take_one_cholesky_factorisation(shape, layout):
    X, y = one_hot(*shape)
    model = KaczmarzRegressor().fit(layout(X), y)
    assert (model.methods_, model.n_iter_) == (("cholesky",), 1)
    expected = np.linalg.pinv(dense(X) - dense(X).mean(axis=0), 1e-10) @ y
    assert relative_error(model.coef_, expected) < 1e-10


@pytest.mark.parametrize("alpha", [0, 1e-3])
@pytest.mark.parametrize("options", [None, NO_FACTORS])
def test_chosen_sweeps_steer_a_noisy_system_to_its_answer(alpha, options):
    X, y = noisy_sparse_system()
    centred = dense(X) - dense(X).mean(axis=0)
    expected = np.linalg.pinv(centred.T @ centred + alpha * np.eye(41), 1e-12) @ (y @ centred)
    last_steps = set()
    for setting in SETTINGS:
        model = make(alpha, tol=1e-10, solver_options=options, **setting).fit(X, y)
        assert model.methods_ == ("sweeps", "conjugate_gradients")
        assert model.n_iter_ < 100
        assert relative_error(model.coef_, expected) < 1e-5
        last_steps.add(model.coef_.tobytes())
    assert len(last_steps) == len(SETTINGS)


def test_chosen_sweeps_steer_after_the_plain_ones_have_given_up(monkeypatch):
    monkeypatch.setattr(
        "cdlearn._solvers.least_squares.minimum_norm.sweep_conjugately", lambda *_: None
    )
    with pytest.warns(ConvergenceWarning):
        coefs = [make(0, max_iter=3, **s).fit(*noisy_sparse_system()).coef_ for s in SETTINGS]
    assert min(relative_error(a, b) for k, a in enumerate(coefs) for b in coefs[:k]) > 1e-3


@pytest.mark.parametrize("alpha", [0, 1])
def test_defaults_that_are_spelled_out_keep_the_fast_path(alpha):
    X, y = noisy_sparse_system()
    model = make(alpha, batch_size=1, relaxation=1.0, monotone=False).fit(X, y)
    assert model.methods_ == ("cholesky",)
    assert model.coef_.tobytes() == make(alpha).fit(X, y).coef_.tobytes()


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("solver", ["plain", "accelerated"])
def test_a_named_solver_is_the_method(alpha, solver):
    assert make(alpha, solver=solver, tol=0.01).fit(*base_problem()).methods_ == (solver,)


@pytest.mark.parametrize("params", [{}, {"solver_options": NO_FACTORS}, {"sampling": "uniform"}])
@pytest.mark.parametrize(("alpha", "shape"), [(0, (200, 20)), (1e-3, (200, 20)), (1, (30, 40))])
def test_columns_in_units_from_1e_minus_8_to_1e8(alpha, shape, params):
    X, y = base_problem(*shape)
    X = X * np.logspace(8, -8, shape[1])
    model = make(alpha, fit_intercept=False, **params).fit(X, y)
    coef = minimiser(X, y, alpha)
    least = np.sum((y - X @ coef) ** 2) + alpha * coef @ coef
    reached = np.sum((y - X @ model.coef_) ** 2) + alpha * model.coef_ @ model.coef_
    assert (reached, model.objective_) == pytest.approx((least, least), rel=1e-4)


@pytest.mark.parametrize("options", [None, NO_FACTORS])
def test_wide_ridge_converges_beside_a_timestamp(options):
    X, y = base_problem(20, 50)
    X[:, 7] = 1.7e12 + 1e10 * X[:, 7]
    model = DualCDRidge(1e-3, fit_intercept=False, solver_options=options).fit(X, y)
    assert relative_error(model.coef_, minimiser(X, y, 1e-3)) < 1e-2


def test_a_factor_of_the_rows_serves_beside_huge_columns_and_under_weights():
    X, y = base_problem(40, 500)
    X[:, :3] *= [1e9, 1e8, 1e7]
    weights = np.arange(40) % 4
    # The Gram matrix of the columns does not fit.
    model = DualCDRidge(fit_intercept=False, solver_options={"cache_size": 1}).fit(X, y, weights)
    assert model.n_iter_ < 20
    assert relative_error(model.coef_, minimiser(X, y, 1, weights)) < 1e-2


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("params", [{"solver_options": NO_FACTORS}, {"solver": "plain"}])
def test_a_target_that_no_model_explains_does_not_loosen_the_rule(alpha, params):
    X, y = correlated_problem(100, 5)
    X[0], y[0] = 0, 1e6
    model = make(alpha, fit_intercept=False, **params).fit(X, y)
    assert relative_error(X @ model.coef_, X @ minimiser(X, y, alpha)) < 2e-2


@pytest.mark.parametrize("fault", ["weight", "outlier"])
def test_a_row_that_is_easy_to_fit_does_not_end_kaczmarz(fault):
    X, y = correlated_problem(200, 30)
    weights = np.ones(200)
    if fault == "weight":
        weights[0] = 1e10
    else:
        X[0], X[:, 0] = 0, 0
        X[0, 0], y[0] = 15, 1e9
    model = make(0, fit_intercept=False, solver_options=NO_FACTORS).fit(X, y, weights)
    assert relative_error(X[1:] @ model.coef_, X[1:] @ minimiser(X, y, 0, weights)) < 1e-2


@pytest.mark.parametrize("alpha", [0, 1e-3])
@pytest.mark.parametrize("params", [{"sampling": "cyclic"}, {"solver": "plain"}])
def test_a_fit_that_is_cut_short_is_no_worse_than_its_start(alpha, params):
    X, y = noisy_sparse_system()
    y, objectives = y + 10 * np.random.default_rng(1).standard_normal(400), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for max_iter in (1, 2, 12, 30):
            model = make(alpha, max_iter=max_iter, **params).fit(X, y)
            found = np.sum((y - model.predict(X)) ** 2) + alpha * model.coef_ @ model.coef_
            assert model.objective_ == pytest.approx(found)
            objectives.append(found)
    assert max(objectives) <= np.sum((y - y.mean()) ** 2) * (1 + 1e-12)
    assert objectives[-1] < objectives[0] or model.solver == "plain"
