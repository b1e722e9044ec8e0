"""The binomial and negative binomial losses, against 600-digit arithmetic and SciPy."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from cdlearn._kernels.losses.binomial import Cloglog, Logit, NegativeBinomial, Probit
from scipy.optimize import minimize_scalar
from scipy.special import erfcx

from tests.support.families import OF_TRIALS, THETA, half_deviances, log_probabilities

LOSSES = {"logit": Logit, "probit": Probit, "cloglog": Cloglog}


def loss_of(family, y, theta=THETA):
    y = np.array([y], float)
    return LOSSES[family](y) if family in LOSSES else NegativeBinomial(y, None, theta)


def derivatives(loss, eta):
    loss.least_curvature = 0
    return np.hstack(loss.at(np.array([eta], float)))


def exact(family, y, eta, theta):
    """The value, and two derivatives by differences."""

    def value(eta):
        rate = eta.exp()
        q = (-rate).exp() if family == "cloglog" else theta / (theta + rate)
        sides = (y, 1 - q), (1 - y if family in LOSSES else theta, q)
        trials = sum(count for count, _ in sides)
        return sum(count * (count / trials / p).ln() for count, p in sides if count)

    with localcontext() as context:
        context.prec = 600
        y, eta, theta, h = map(Decimal, (y, eta, theta, "1e-100"))
        left, here, right = (value(eta + k * h) for k in (-1, 0, 1))
        return np.array([here, (right - left) / 2 / h, (right - 2 * here + left) / h / h], float)


@pytest.mark.parametrize(
    ("family", "theta", "ys", "etas"),
    [
        ("logit", 1, [0, 1e-9, 0.3, 1], [-400, -30, 0, 2, 400]),
        ("cloglog", 1, [0, 1e-9, 0.3, 1], [-400, -30, -4.7, -4.5, 0, 3, 6]),
        ("negative_binomial", 2.5, [0, 3, 1e12], [-300, 0, 25, 300]),
        ("negative_binomial", 1e12, [0, 3], [-300, 0, 25]),
    ],
)
def test_the_tails_keep_their_digits(family, theta, ys, etas):
    for y in ys:
        for eta in etas:
            found = derivatives(loss_of(family, y, theta), eta)
            np.testing.assert_allclose(found, exact(family, y, eta, theta), rtol=1e-12)


@pytest.mark.parametrize("eta", [-1e4, -100, -12.01, -11.99, -3, 0, 3, 11.99, 12.01, 30])
def test_the_normal_tails_keep_their_digits(eta):
    hazard = np.sqrt(2 / np.pi) / erfcx(-eta / np.sqrt(2))
    # Far out the formula cancels, and its asymptotic series takes over.
    curvature = hazard * (hazard + eta) if eta > -50 else 1 - eta**-2 + 6 * eta**-4 - 50 * eta**-6
    expected = -log_probabilities("probit", eta)[0], -hazard, curvature
    for y, sign in (1, 1), (0, -1):
        found = derivatives(loss_of("probit", y), sign * eta) * [1, sign, 1]
        np.testing.assert_allclose(found, expected, rtol=1e-11)


@pytest.mark.parametrize("distance", [1e-9, -0.0099, 0.0101])
@pytest.mark.parametrize(
    ("family", "y", "theta"),
    [("logit", 0.5, 1), ("cloglog", -np.expm1(-1), 1), ("negative_binomial", 1, 2.5)],
)
def test_a_close_fit_keeps_its_digits(family, y, theta, distance):
    found, expected = derivatives(loss_of(family, y), distance), exact(family, y, distance, theta)
    np.testing.assert_allclose(found, expected, rtol=1e-10 + 1e-15 / abs(distance))


@pytest.mark.parametrize("y", [0, 0.3, 1])
@pytest.mark.parametrize("family", OF_TRIALS)
def test_the_divergence_bounds_a_rows_gap_closely(family, y):
    loss = loss_of(family, y)
    for eta, other in (0.5, 0.51), (0.5, -2), (-4, 1.5), (2, 1.9):
        (value, slope, _), dual = derivatives(loss, eta), derivatives(loss, other)[1]
        tilted = minimize_scalar(
            lambda z, dual=dual: half_deviances(family, y, z) - dual * z, (other - 0.1, other)
        )
        gap = value - dual * eta - tilted.fun
        assert gap <= loss.divergence(*np.array([[eta], [-slope], [-dual]])) <= 30 * gap


@pytest.mark.parametrize("family", OF_TRIALS)
def test_an_impossible_residual_has_no_finite_divergence(family):
    loss, eta = loss_of(family, 0), np.zeros(1)
    assert loss.divergence(eta, -loss.at(eta)[1], np.array([1e-3])) == np.inf
