"""Data of each family, and its loss in NumPy and in cvxpy. No code is shared with the package."""

import cvxpy as cp
import numpy as np
from scipy.special import expit, huber, log_ndtr, ndtr, xlogy

import cdlearn

POWERS = {"poisson": 1, "gamma": 2, "tweedie": 1.3}
DELTA = 0.4
THETA = 2.5
FAMILIES = ("gaussian", *POWERS, "huber")
# Each link stands for the GLM on proportions, and "binomial" for logistic regression on labels.
MEANS = {"logit": expit, "probit": ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}
OF_TRIALS = (*MEANS, "negative_binomial")


def make(family, **params):
    if family == "binomial":
        return cdlearn.ParallelCDLogisticRegression(**params)
    if family in MEANS:
        return cdlearn.ParallelCDGLM(family="binomial", link=family, **params)
    own = {
        "tweedie": {"power": POWERS["tweedie"]},
        "huber": {"delta": DELTA},
        "negative_binomial": {"theta": THETA},
    }.get(family, {})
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
    if family in MEANS:
        y = rng.binomial(3, MEANS[family](eta - 0.5)) / 3
    elif family == "negative_binomial":
        y = rng.poisson(rng.gamma(THETA, np.exp(eta) / THETA)).astype(float)
    return X, y, rng.integers(4, size=n).astype(float), offset


def log_probabilities(link, eta):
    """Of a success and of a failure."""
    if link == "probit":
        return log_ndtr(eta := np.asarray(eta, float)), log_ndtr(-eta)
    if link == "logit":
        return -np.logaddexp(0, -eta), -np.logaddexp(0, eta)
    rate = np.exp(np.clip(eta, -700, 340))
    return np.minimum(eta + 700, 0) - np.log1p(1 / np.expm1(np.minimum(rate, 700))), -rate


def _saturated(successes, failures):
    trials = successes + failures
    return xlogy(successes, successes / trials) + xlogy(failures, failures / trials)


def half_deviances(family, y, eta, power=POWERS["tweedie"], delta=DELTA):
    if family in MEANS:
        success, failure = log_probabilities(family, eta)
        return _saturated(y, 1 - y) - y * success - (1 - y) * failure
    if family == "negative_binomial":
        mean = np.exp(eta)
        return xlogy(y, y / mean) - (y + THETA) * np.log((y + THETA) / (mean + THETA))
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
    """The same, of a cvxpy expression. It has no cones for probit and cloglog."""
    if family in ("logit", "negative_binomial"):
        failures, eta = (1 - y, eta) if family == "logit" else (THETA, eta - np.log(THETA))
        rows = cp.multiply(y + failures, cp.logistic(eta)) - cp.multiply(y, eta)
        return rows + _saturated(y, failures)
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
