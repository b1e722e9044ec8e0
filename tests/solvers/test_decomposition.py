"""The kernel SVM's solver, judged by a gap that is computed here, in extended precision."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import pairwise_kernels

from cdlearn import DualCDSVM
from cdlearn._data.kernel import Kernel, NotSemidefiniteError
from cdlearn._input.gate import read_training_data
from cdlearn._solvers.kernel import working_sets
from cdlearn._solvers.kernel.decomposition import solve_by_decomposition
from cdlearn._solvers.kernel.small_pairs import solve_small_pairs
from cdlearn._solvers.kernel.svm_problem import KernelDual
from cdlearn._solvers.settings import Settings

SETTINGS = Settings(None, None, None, None, False, 1e-6, 5000, 0, {})


@pytest.fixture(params=[False, True], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(working_sets, "FIRST_SIZE", 32)


def waves(n=150):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 3))
    return X, np.sin(2 * X.sum(axis=1)) + 0.3 * rng.normal(size=n)


def state(X, y, C, gamma=0.3, epsilon=None, is_squared=False, has_intercept=True):
    """The problem and its K. With no epsilon it is a classifier, and with no gamma X is K."""
    data = read_training_data(DualCDSVM(n_jobs=1), X, 0, None, by_columns=False)
    design = data.kernel_rows(Kernel("rbf", gamma) if gamma else Kernel("precomputed"))
    if epsilon is None:
        targets = sides = np.where(y > 0, 1.0, -1.0)
    else:
        sides = np.repeat([1.0, -1.0], len(y)) if epsilon else np.zeros(len(y))
        targets = np.resize(y, len(sides)) - epsilon * sides
    costs = np.resize(np.asarray(C, float), len(sides))
    K = np.exp(-gamma * cdist(X, X, "sqeuclidean").astype(np.longdouble)) if gamma else X
    return KernelDual(design, targets, sides, costs, is_squared, has_intercept), K


def solve(problem, guess=None, **settings):
    return solve_by_decomposition(problem, problem.start(guess), replace(SETTINGS, **settings))


def assert_certified(problem, K, solution, point):
    """The dual is feasible, and the objective and the gap are those of their definitions."""
    u, C, claim = point.dual.astype(np.longdouble), problem.costs, solution.certificate
    assert (problem.sides * u >= 0).all()
    assert (np.abs(u) <= np.where(problem.is_squared & (C > 0), np.inf, C)).all()
    assert abs(u.sum() if problem.has_intercept else point.intercept) <= 1e-14 * np.abs(u).sum()
    scores = np.resize(K @ point.coef, len(u))
    residuals = problem.targets - scores - point.intercept
    errors = np.abs(residuals) * (problem.sides * residuals >= 0)
    primal = u @ scores / 2 + C @ errors ** (1 + problem.is_squared)
    conjugates = problem.is_squared * np.sum(u[C > 0] ** 2 / (4 * C[C > 0]))
    dual = problem.targets @ u - u @ scores / 2 - conjugates
    assert claim.objective == pytest.approx(primal, rel=1e-12, abs=claim.floor)
    assert primal - dual <= claim.gap + claim.floor + 1e-15 * primal


def assert_solved(problem, K, tol=1e-6):
    solution, point = solve(problem, tol=tol)
    assert_certified(problem, K, solution, point)
    assert solution.stop_reason in ("tol", "rounding")
    assert solution.certificate.gap <= tol * solution.certificate.objective
    return solution, point


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("is_squared", [False, True])
@pytest.mark.parametrize("epsilon", [None, 0, 0.2])
def test_each_loss_is_solved_under_uneven_costs(blocks, epsilon, is_squared, has_intercept):
    problem, K = state(*waves(), [0, 1, 5, 0.1, 2], 0.3, epsilon, is_squared, has_intercept)
    solution, _ = assert_solved(problem, K, tol=1e-10)
    assert solve(problem, solution.x, tol=1e-4)[0].methods == ()


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("epsilon", [None, 0.1])
@pytest.mark.parametrize(
    ("C", "gamma"), [(1e-8, 0.3), (1e6, 0.3), (1, 1e-7), (1e6, 1e-6), (1, 1e6), (1e4, 1e6)]
)
@pytest.mark.parametrize("has_duplicates", [False, True])
def test_extreme_costs_and_widths(blocks, C, gamma, has_duplicates, epsilon, has_intercept):
    X, y = waves()
    if has_duplicates:
        X[:40], y[:20], y[20:40] = X[40:80], y[40:60], -y[60:80]
    assert_solved(*state(X, y, C, gamma, epsilon, has_intercept=has_intercept), tol=1e-4)


@pytest.mark.parametrize("is_squared", [False, True])
def test_a_hard_margin_has_no_error_from_rounding(blocks, is_squared):
    assert_solved(*state(*waves(), 1e20, 3.0, is_squared=is_squared))


def test_many_coupled_free_rows_take_few_epochs(monkeypatch):
    monkeypatch.setattr(working_sets, "FIRST_SIZE", 64)
    solution, _ = assert_solved(*state(*waves(600), 1e4, 2.0, 0.1), tol=1e-8)
    assert solution.n_epochs < 300


def test_one_huge_row_does_not_hide_the_gap_of_the_others(blocks):
    X, y = waves()
    X[0] *= 1e6
    problem, K = state((X @ X.T + 1) ** 2, y, np.arange(len(y)) > 0, None, 0.1)
    assert assert_solved(problem, K)[0].stop_reason == "tol"


@pytest.mark.parametrize("n", [30, 150])
@pytest.mark.parametrize("C", [1e-3, 1, [0.1, 2, 1]])
def test_the_short_way_for_a_pair_has_the_same_certificate(n, C):
    problem, K = state(*waves(n), C, 1.0)
    members = [np.flatnonzero(problem.sides == side) for side in (-1, 1)]
    [(*_, samples, solution)] = solve_small_pairs(
        problem.design, members, problem.costs, SETTINGS, True
    )
    solution = replace(solution, x=np.bincount(samples, solution.x, n))
    point = replace(problem.examine(solution.x), intercept=solution.intercept)
    assert_certified(problem, K, solution, point)
    assert solution.certificate.gap <= solution.certificate.allowed(SETTINGS.tol)
    assert solution.certificate.baseline == pytest.approx(problem.baseline)
    assert point.intercept == pytest.approx(problem.examine(point.dual).intercept)


def apart(dtype=np.float64, n=900):
    """Two classes with a few rows near their border."""
    rng = np.random.default_rng(0)
    y = rng.choice([-1.0, 1.0], n)
    return (rng.normal(size=(n, 5)) + 1.5 * y[:, None] + 3).astype(dtype), y


@pytest.mark.parametrize(
    ("kernel", "dtype"),
    [
        *((Kernel("linear"), dtype) for dtype in (np.float64, np.float32, np.int8)),
        *((Kernel(name, 0.02, 2, 1.0), np.float64) for name in ("rbf", "laplacian", "poly")),
        (Kernel("rbf", 0.02), np.float32),
    ],
)
@pytest.mark.parametrize("C", [1000, [1, 0.5, 3]])
def test_a_pair_with_few_supports_is_certified_with_no_stored_kernel(kernel, dtype, C):
    X, y = apart(dtype)
    data = read_training_data(DualCDSVM(n_jobs=1), X, 0, None, by_columns=False)
    # A view, whose rows are not numbered as those of X are.
    design, X, y = data.kernel_rows(kernel).take(np.arange(100, 900)), X[100:], y[100:]
    problem = KernelDual(design, y, y, np.resize(np.asarray(C, float), len(y)), False, True)
    members = [np.flatnonzero(y == side) for side in (-1, 1)]
    [(*_, samples, solution)] = solve_small_pairs(
        design, members, problem.costs, SETTINGS, True, may_store=False
    )
    u = np.bincount(samples, solution.x, len(y))
    point = SimpleNamespace(dual=u, coef=u, intercept=solution.intercept)
    parameters = {"gamma": kernel.gamma, "degree": kernel.degree, "coef0": kernel.coef0}
    K = pairwise_kernels(X.astype(float), metric=kernel.function, filter_params=True, **parameters)
    assert_certified(problem, K, solution, point)
    assert solution.certificate.gap <= SETTINGS.tol * solution.certificate.objective


def test_a_pair_with_many_supports_is_left_to_others():
    problem, _ = state(*waves(900), 1.0)
    members = [np.flatnonzero(problem.sides == side) for side in (-1, 1)]
    arguments = problem.design, members, problem.costs, SETTINGS, True
    assert not list(solve_small_pairs(*arguments, may_store=False))


def test_rows_that_are_all_the_same(blocks):
    X, y = waves()
    assert_solved(*state(np.ones_like(X), y, 10))


@pytest.mark.parametrize(
    ("settings", "reason"),
    [({"max_iter": 2}, "max_iter"), ({"observer": lambda epoch, *_: epoch == 2}, "callback")],
)
def test_a_fit_cut_short_has_an_exact_certificate(settings, reason):
    problem, K = state(*waves(1100), 10)
    solution, point = solve(problem, **settings)
    assert (solution.stop_reason, solution.n_epochs) == (reason, 2)
    assert_certified(problem, K, solution, point)


def test_a_smooth_curve_under_a_large_cost_is_not_hidden_by_rounding():
    X = np.random.default_rng(0).uniform(size=(400, 1))
    problem, K = state(X, np.sin(9 * X[:, 0]), 3e4, 12.0, 0.0)
    assert_solved(problem, K, tol=1e-2)


@pytest.mark.parametrize("is_squared", [False, True])
@pytest.mark.parametrize("has_intercept", [True, False])
def test_an_indefinite_kernel_is_refused(blocks, has_intercept, is_squared):
    X, y = waves()
    problem, _ = state(np.tanh(X @ X.T + 1), y, 100, None, None, is_squared, has_intercept)
    with pytest.raises(NotSemidefiniteError):
        solve(problem)
