"""Salzo and Villa's iteration on a Gram matrix, against the linear duals, NumPy and LIBSVM."""

import tracemalloc

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC, SVR

from cdlearn import DualCDRidge, DualCDSVM, DualCDSVR
from cdlearn._solvers.sweeps.sampling import Sampling

N_ROWS, N_EPOCHS, SEED = 40, 6, 3
# Blocks of eight rows, so that an epoch has several parts, and a larger batch has no block.
TINY_CACHE = {"solver_options": {"cache_size": 0}}
MODELS = {
    "ridge": DualCDRidge(2.0),
    "hinge": DualCDSVM(0.5, loss="hinge"),
    "squared_hinge": DualCDSVM(0.5, loss="squared_hinge"),
    "pairs": DualCDSVM(0.5, multi_class="ovo"),
    "tube": DualCDSVR(0.5, epsilon=0.2),
}
SETTINGS = {
    "default": {},
    "cyclic": {"sampling": "cyclic", "relaxation": 1.5, "step_rule": "max"},
    "importance": {"sampling": "importance", "monotone": True},
    "weighted": {"sampling": np.linspace(1, 3, N_ROWS), "batch_size": 3},
    "nice": {"batch_size": 4, "step_rule": "eso_global", "relaxation": 1.9},
    "coins": {"sampling": "independent", "batch_size": 8, "monotone": True},
    "full": {"sampling": "shuffle", "batch_size": 25, "step_rule": "full"},
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def problem(model=None, n_rows=N_ROWS):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, 4)) + 0.5
    y = np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * rng.standard_normal(n_rows)
    if model is not None and is_classifier(model):
        y = np.digitize(y, [0, 1] if model.multi_class == "ovo" else [0.5])
    return X, y, rng.uniform(0.5, 2, n_rows)


def after_epochs(model, *data, **params):
    """The model after N_EPOCHS of the published method."""
    common = {"solver": "plain", "tol": 0, "max_iter": N_EPOCHS, "random_state": SEED}
    with pytest.warns(ConvergenceWarning):
        return clone(model).set_params(**common | params).fit(*data)


def ridge_solution(K, y, alpha, weights):
    """The duals and the intercept, from their linear system."""
    ones = np.ones((len(y), 1))
    system = np.block([[K + np.diag(alpha / weights), ones], [ones.T, 0]])
    *duals, intercept = np.linalg.solve(system, np.append(y, 0))
    return np.array(duals), intercept


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
@pytest.mark.parametrize(
    ("name", "fit_intercept"),
    # With an intercept, a pair of classes is centred on its own mean only under a kernel.
    [(name, False) for name in MODELS] + [(name, True) for name in MODELS if name != "pairs"],
)
def test_a_linear_gram_matrix_gives_the_linear_models_iterates(name, fit_intercept, settings):
    model, params = MODELS[name], settings | {"fit_intercept": fit_intercept}
    X, y, weights = problem(model)
    linear = after_epochs(model, X, y, weights, **params)
    for cache in ({}, TINY_CACHE):
        kernel = after_epochs(model, X @ X.T, y, weights, kernel="precomputed", **params, **cache)
        np.testing.assert_allclose(kernel.history_["objective"], linear.history_["objective"], 1e-9)
        scores = "decision_function" if is_classifier(model) else "predict"
        expected = getattr(linear, scores)(X)
        np.testing.assert_allclose(getattr(kernel, scores)(X @ X.T), expected, atol=1e-9)


@pytest.mark.parametrize("cache", [{}, TINY_CACHE], ids=["blocks", "no_blocks"])
@pytest.mark.parametrize("monotone", [False, True])
def test_ridge_follows_the_paper_and_rejects_batches_that_climb(monotone, cache):
    (X, y, _), alpha, tau, delta, objectives = problem(), 0.1, 12, 1.99, []
    # On a nearly constant K, a batch that is larger than its mean size overshoots.
    K, y, u, n_climbs = rbf_kernel(X, gamma=1e-3), y + 10, np.zeros(N_ROWS), 0
    sampler = Sampling.of("independent", tau, np.ones(N_ROWS)).sampler(SEED)
    step = delta / (1 + tau / N_ROWS * (N_ROWS - 1))
    for _ in range(N_EPOCHS):
        for S in sampler.next_epoch():
            new = u.copy()
            new[S] = (u - step * (K @ u - y))[S] / (1 + step * alpha)
            climbs = (new - u) @ ((K + alpha * np.eye(N_ROWS)) @ (new + u) / 2 - y) > 0
            u, n_climbs = u if climbs and monotone else new, n_climbs + climbs
        objectives.append(np.sum((y - K @ u) ** 2) + alpha * u @ K @ u)
    model = DualCDRidge(alpha, kernel="rbf", gamma=1e-3, fit_intercept=False, monotone=monotone)
    params = {"sampling": "independent", "batch_size": tau, "relaxation": delta}
    history = after_epochs(model, X, y, **params, **cache).history_
    assert n_climbs > 0
    # The last row is that of the best iterate.
    np.testing.assert_allclose(history["objective"][1:-1], objectives[:-1], rtol=1e-9)


@pytest.mark.parametrize("solver", ["plain", "auto"])
def test_ridge_reaches_the_solution_with_rows_of_no_weight(solver):
    X, y, weights = problem()
    weights[::7], kept = 0, np.arange(N_ROWS) % 7 > 0
    model = DualCDRidge(0.1, kernel="rbf", gamma=0.3, solver=solver, tol=1e-14, random_state=0)
    model.set_params(sampling=np.linspace(1, 2, N_ROWS), batch_size=2).fit(X, y, weights)
    duals, intercept = ridge_solution(rbf_kernel(X[kept], gamma=0.3), y[kept], 0.1, weights[kept])
    expected = rbf_kernel(X, X[kept], gamma=0.3) @ duals + intercept
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-5)
    # "auto" leaves slow sweeps for its own method, and reports both.
    assert model.methods_[0] == ("plain" if solver == "plain" else "sweeps")
    assert (len(model.methods_) > 1) == (solver == "auto")
    assert model.history_["epoch"][0] == 0
    assert model.batch_size_ == 2


@pytest.mark.parametrize("solver", ["plain", "auto"])
@pytest.mark.parametrize(("ours", "theirs"), [(DualCDSVM, SVC), (DualCDSVR, SVR)])
def test_the_svms_reach_libsvms_model_and_restart_from_it(ours, theirs, solver):
    shared = {"C": 3.0, "kernel": "rbf", "gamma": 0.3} | ({"epsilon": 0.1} if theirs is SVR else {})
    model = ours(**shared, solver=solver, relaxation=1.3, batch_size=2, tol=1e-9, random_state=0)
    X, y, weights = problem(model)
    scores = "decision_function" if theirs is SVC else "predict"
    expected = getattr(theirs(**shared, tol=1e-10).fit(X, y, weights), scores)(X)
    np.testing.assert_allclose(getattr(model.fit(X, y, weights), scores)(X), expected, atol=1e-4)
    assert model.set_params(warm_start=True, tol=1e-7).fit(X, y, weights).n_iter_ == 1


@every_model
def test_a_warm_start_near_the_minimum_stays_near_it(model):
    X, y, weights = problem(model)
    model = clone(model).set_params(kernel="poly", degree=2, gamma=0.2, tol=1e-8, warm_start=True)
    best = clone(model).fit(X, y, 1.001 * weights).objective_
    model.fit(X, y, weights).set_params(solver="plain", random_state=0).fit(X, y, 1.001 * weights)
    assert model.n_iter_ > 1
    np.testing.assert_allclose(model.history_["objective"], best, rtol=2e-3)


@pytest.mark.parametrize("name", ["ridge", "hinge"])
def test_rows_that_importance_never_draws_are_solved(name):
    X, y, _ = problem(MODELS[name])
    X[:3] = 0
    model = clone(MODELS[name]).set_params(fit_intercept=False, tol=1e-7, random_state=0)
    best = model.fit(X, y).objective_
    model.set_params(kernel="precomputed", solver="plain", sampling="importance").fit(X @ X.T, y)
    assert model.objective_ == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("batch_size", [1, 3000])
@pytest.mark.parametrize("name", ["ridge", "hinge"])
def test_the_gram_matrix_is_never_formed(name, batch_size):
    X, y, _ = problem(MODELS[name], 3000)
    params = {"kernel": "rbf", "solver_options": {"cache_size": 1}, "max_iter": 1, "monotone": True}
    tracemalloc.start()
    after_epochs(MODELS[name], X, y, batch_size=batch_size, **params)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 2**20


@every_model
def test_the_other_solvers_are_refused(model):
    for solver in set(model._solvers) - {"auto", "plain"}:
        with pytest.raises(ValueError, match=f"{solver}.*kernel.*'plain'"):
            clone(model).set_params(kernel="rbf", solver=solver).fit(*problem(model))


def test_ridge_without_a_penalty_is_refused():
    with pytest.raises(ValueError, match="Raise alpha"):
        DualCDRidge(0.0, kernel="rbf", solver="plain").fit(*problem())
