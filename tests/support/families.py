"""Data of each family, and its loss in NumPy and in cvxpy. No code is shared with the package."""

import cvxpy as cp
import numpy as np
from scipy.special import expit, huber, xlogy

import cdlearn

POWERS = {"poisson": 1, "gamma": 2, "tweedie": 1.3}
DELTA = 0.4
FAMILIES = ("gaussian", *POWERS, "huber")


def make(family, **params):
    if family == "binomial":
        return cdlearn.ParallelCDLogisticRegression(**params)
    own = {"tweedie": {"power": POWERS["tweedie"]}, "huber": {"delta": DELTA}}.get(family, {})
    return cdlearn.ParallelCDGLM(family=family, **{**own, **params})


def sample(family, n=60, p=8, seed=0):
    """X, which is half zeros, y, the weights and the offset."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0.5, 1, (n, p)) * (rng.random((n, p)) < 0.5) * rng.uniform(0.5, 2, p)
    offset = rng.normal(0.3, 0.5, n)
    eta = X[:, :3] @ [0.6, -0.5, 0.3] + offset
    counts = rng.poisson(np.exp(eta)).astype(float)
    y = {
        "poisson": counts,
        "gamma": rng.gamma(2, np.exp(eta) / 2),
        "tweedie": rng.gamma(2 * counts, 0.5),
        "binomial": (rng.random(n) < expit(2 * eta - 1)).astype(int),
    }.get(family, 3 + eta + 0.3 * rng.standard_t(2, n))
    return X, y, rng.integers(4, size=n).astype(float), offset


def half_deviances(family, y, eta, power=POWERS["tweedie"], delta=DELTA):
    if family == "poisson":
        return xlogy(y, y) - y * eta - y + np.exp(eta)
    if family == "gamma":
        return eta - np.log(y) + y * np.exp(-eta) - 1
    if family == "tweedie":
        a, b = 1 - power, 2 - power
        return y**b / (a * b) - y * np.exp(a * eta) / a + np.exp(b * eta) / b
    if family == "binomial":
        return np.logaddexp(0, eta) - y * eta
    return huber(delta if family == "huber" else np.inf, y - eta)


def convex_losses(family, y, eta):
    """The same, of a cvxpy expression."""
    if family == "poisson":
        return xlogy(y, y) - cp.multiply(y, eta) - y + cp.exp(eta)
    if family == "gamma":
        return eta - np.log(y) + cp.multiply(y, cp.exp(-eta)) - 1
    if family == "tweedie":
        a, b = 1 - POWERS[family], 2 - POWERS[family]
        return y**b / (a * b) + cp.multiply(-y / a, cp.exp(a * eta)) + cp.exp(b * eta) / b
    if family == "binomial":
        return cp.logistic(eta) - cp.multiply(y, eta)
    return (cp.huber(y - eta, DELTA) if family == "huber" else cp.square(y - eta)) / 2
