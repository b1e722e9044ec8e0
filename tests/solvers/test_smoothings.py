"""The four smoothings' gradients and constants, and the descent methods that run on them."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from cdlearn._kernels.sweeps.smoothed import accelerated_epochs

from benchmarks.papers import proximal_gradient
from cdlearn import CompositeCDRegressor, penalties
from cdlearn._solvers.composite.envelopes import DouglasRachford, ForwardBackward, Moreau
from cdlearn._solvers.composite.nesterov import Nesterov
from cdlearn._solvers.composite.problem import CompositeProblem
from cdlearn._solvers.sweeps.sampling import Sampling
from tests.support.data import base_problem, random_weights
from tests.support.storages import LAYOUTS

PENALTIES = ("l1", "l2", "l2_norm", "tv", "simplex")
CASES = [
    (Moreau, "squared_error", "l2_norm"),
    (Moreau, "squared_error", "tv"),
    *((kind, "squared_error", p) for kind in (ForwardBackward, DouglasRachford) for p in PENALTIES),
    *(
        (Nesterov, loss, p)
        for loss in ("squared_error", "quantile", "chebyshev")
        for p in PENALTIES
    ),
]


def smoothing_of(kind, loss, penalty):
    X, y = base_problem(12, 15, density=0.7)
    level = 0.7 if loss == "quantile" else 0.5
    model = CompositeCDRegressor(0.2, loss=loss, penalty=penalty, quantile=level)
    data, _ = model._read(LAYOUTS["csc"](X), y, random_weights(12) * (np.arange(12) > 0))
    parts = data.centre_target(y)[0], model._read_loss(data), model._read_term(data)[0]
    return kind(CompositeProblem(data.columns, *parts, True), 0.7)


@pytest.mark.parametrize("case", CASES)
def test_gradients_pass_finite_differences_and_keep_their_bounds(case):
    smoothing = smoothing_of(*case)
    size = len(smoothing.bound)
    x = 0.2 * np.random.default_rng(0).standard_normal(size)

    def value(x):
        return smoothing.examine(smoothing.state(x))[1]

    def gradient(x):
        return smoothing.kernel.gradient(smoothing.state(x))

    expected = [(value(x + h) - value(x - h)) / 2e-6 for h in 1e-6 * np.eye(size)]
    np.testing.assert_allclose(gradient(x), expected, atol=1e-6)
    curvatures = np.diag([gradient(x + h) - gradient(x) for h in 0.01 * np.eye(size)]) / 0.01
    assert np.all((curvatures > -1e-9) & (curvatures <= smoothing.bound * (1 + 1e-9)))


@pytest.mark.parametrize("sigma", [0, 1e-4])
def test_accelerated_epochs_follow_the_published_recurrences(sigma):
    smoothing = smoothing_of(Nesterov, "quantile", "l2_norm")
    bound, size = smoothing.bound, len(smoothing.bound)
    law = Sampling.of("importance", 1, np.sqrt(bound))
    chance, twin = law.probabilities, law.sampler(0)
    x, v, total, scale = np.zeros(size), np.zeros(size), 0.0, 1.0
    state = smoothing.state(x)
    lead = np.zeros(len(state))
    accelerated_epochs(
        smoothing.kernel, law.sampler(0), 1 / bound, chance, state, lead, 0, sigma, 20
    )

    for i in np.concatenate([np.concatenate(twin.next_epoch()) for _ in range(20)]):
        c = np.roots([1 - sigma, -scale - sigma * total, -total * scale]).max()
        total, scale = total + c, scale + sigma * c
        alpha, beta = c / total, sigma * c / scale
        y = x + alpha * (1 - beta) / (1 - alpha * beta) * (v - x)
        move = np.eye(size)[i] * smoothing.kernel.gradient(smoothing.state(y)) / bound
        x, v = y - move, (1 - beta) * v + beta * y - c * chance[i] / scale * move
    np.testing.assert_allclose(state, smoothing.state(x), atol=1e-9)


def minimiser(X, y, strength, pull=0.0, towards=0.0):
    """Clarabel's, for squares with total variation and a pull towards a point."""
    w = cp.Variable(X.shape[1])
    squares = cp.sum_squares(X @ w - y) + pull * cp.sum_squares(w - towards)
    problem = cp.Problem(cp.Minimize(squares / 2 + strength * cp.tv(w)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return w.value, problem.value


@pytest.mark.parametrize("factor", [0.5, 1e3])
def test_moreaus_envelope_has_the_proximal_point_of_the_whole_objective(factor):
    X, y = base_problem(12, 15)
    model = CompositeCDRegressor(0.2, penalty="tv", fit_intercept=False)
    data, _ = model._read(X, y, None)
    parts = y, model._read_loss(data), model._read_term(data)[0]
    envelope = Moreau(CompositeProblem(data.columns, *parts, False), factor)
    for x in np.random.default_rng(0).standard_normal((2, 15)):
        expected, least = minimiser(X, y, 0.2 * 12, np.linalg.norm(X, 2) ** 2 / factor, x)
        point, value = envelope.examine(envelope.state(x))
        np.testing.assert_allclose(point.coef, expected, atol=1e-6)
        assert value == pytest.approx(least, rel=1e-9)


def test_the_proximal_baselines_meet_beck_and_teboulles_rates():
    (X, y), penalty = base_problem(12, 15), penalties.TotalVariation()
    X = X + 2 * X[:, :1]
    best, least = minimiser(X, y, 1.0)
    scale, k = np.linalg.norm(X, 2) ** 2 * (best @ best), np.arange(1, 1001)
    plain, fast = (
        np.array([np.sum((X @ w - y) ** 2) / 2 + penalty.value(w) for w in islice(run, 1, 1001)])
        for run in (
            proximal_gradient.iterates(X.T @ X, y @ X, penalty.prox, accelerated)
            for accelerated in (False, True)
        )
    )
    assert np.all(plain - least <= scale / (2 * k))
    assert np.all(fast - least <= 2 * scale / (k + 1) ** 2)
    assert np.diff(plain).max() < 1e-12
    assert fast[100] - least < (plain[100] - least) / 10
