"""solver="plain" is the published method, iterate for iterate."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from cdlearn import ParallelCDElasticNet, ParallelCDLasso
from cdlearn._solvers.sweeps.sampling import Sampling
from tests.support.data import base_problem, random_weights
from tests.support.storages import LAYOUTS

ALPHA, L1_RATIO, N_EPOCHS, SEED = 0.02, 0.7, 3, 11


def forward_backward(X, y, batches, step, monotone=False):
    """Algorithm 1.1 of Salzo and Villa, and how many batches were rejected."""
    l1, l2 = len(y) * ALPHA * L1_RATIO, len(y) * ALPHA * (1 - L1_RATIO)

    def objective(w):
        return np.sum((X @ w - y) ** 2) / 2 + l1 * np.abs(w).sum() + l2 * (w @ w) / 2

    w, n_rejected = np.zeros(X.shape[1]), 0
    for S in batches:
        z, new = w[S] - step[S] * (X[:, S].T @ (X @ w - y)), w.copy()
        new[S] = np.sign(z) * np.maximum(np.abs(z) - step[S] * l1, 0) / (1 + step[S] * l2)
        if monotone and objective(new) > objective(w):
            n_rejected += 1
        else:
            w = new
    return w, n_rejected


def drawn_batches(sampling, batch_size, X):
    sampler = Sampling.of(sampling, batch_size, (X**2).sum(axis=0)).sampler(SEED)
    return [batch for _ in range(N_EPOCHS) for batch in sampler.next_epoch()]


def iterate(X, y, weights=None, **params):
    model = ParallelCDElasticNet(ALPHA, l1_ratio=L1_RATIO, solver="plain", random_state=SEED)
    with pytest.warns(ConvergenceWarning):
        return model.set_params(tol=0, max_iter=N_EPOCHS, **params).fit(X, y, weights).coef_


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(
    ("sampling", "rule", "crowding"),
    [
        ("uniform", "eso", lambda counts: 1 + 3 / 14 * (counts - 1)),
        ("uniform", "eso_global", lambda counts: 1 + 3 / 14 * (counts.max() - 1) + 0 * counts),
        ("independent", "eso", lambda counts: 1 + 4 / 15 * (counts - 1)),
        ("cyclic", "descent", lambda counts: np.minimum(counts, 4)),
        ("importance", "descent", lambda counts: np.minimum(counts, 4)),
        ("shuffle", "full", lambda counts: counts),
    ],
)
def test_batches_follow_the_paper(layout, sampling, rule, crowding):
    X, y = base_problem(40, 15, density=0.3)
    step = 1.4 / (crowding(np.count_nonzero(X, axis=1)) @ X**2)
    expected, _ = forward_backward(X, y, drawn_batches(sampling, 4, X), step)
    params = {"sampling": sampling, "step_rule": rule, "batch_size": 4, "relaxation": 1.4}
    actual = iterate(layout(X), y, fit_intercept=False, **params)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize("rule", ["auto", "max"])
@pytest.mark.parametrize("sampling", ["cyclic", "shuffle", "uniform", "importance"])
def test_serial_steps_are_those_on_centred_weighted_data(layout, rule, sampling):
    X, y = base_problem(40, 15, density=0.3)
    share = random_weights(40) / random_weights(40).sum()
    A, b = np.sqrt(40 * share)[:, None] * (X - share @ X), np.sqrt(40 * share) * (y - share @ y)
    norms = (A**2).sum(axis=0)
    step = 1 / (np.full(15, norms.max()) if rule == "max" else norms)
    expected, _ = forward_backward(A, b, drawn_batches(sampling, 1, A), step)
    actual = iterate(layout(X), y, share, sampling=sampling, step_rule=rule)
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_monotone_rejects_just_the_batches_that_raise_the_objective(layout):
    X = np.repeat(np.eye(6), 2, axis=1) * random_weights(12)
    y = 10 * random_weights(6, seed=1)
    step = 1.9 / ((1 + 3 / 11) * (X**2).sum(axis=0))
    expected, n_rejected = forward_backward(X, y, drawn_batches("uniform", 4, X), step, True)
    params = {"sampling": "uniform", "batch_size": 4, "relaxation": 1.9, "monotone": True}
    actual = iterate(layout(X), y, fit_intercept=False, step_rule="eso", **params)
    assert n_rejected > 0
    np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("layout", ["fortran", "csc"])
@pytest.mark.parametrize("monotone", [False, True])
def test_threaded_batches_give_the_serial_iterates(layout, monotone):
    X, y = base_problem(3000, 600, density=0.4)
    model = ParallelCDLasso(1e-4, solver="plain", batch_size=600, monotone=monotone, max_iter=3)
    with pytest.warns(ConvergenceWarning):
        fits = [model.set_params(n_jobs=n).fit(LAYOUTS[layout](X), y).coef_ for n in (1, 3)]
    assert np.count_nonzero(fits[0]) > 500
    np.testing.assert_allclose(*fits, atol=1e-13)
