"""Cox's loss and the concordance, against their definitions."""

import numpy as np
import pytest
from cdlearn._kernels.data.concordance import count_pairs
from cdlearn._kernels.losses.cox import Cox
from scipy.optimize import minimize

from tests.support.survival import PartialLikelihood, survival_problem

pytestmark = pytest.mark.parametrize("n_times", [1, 4, 30])
both_rules = pytest.mark.parametrize("ties", ["breslow", "efron"])


def draw(n_times, n=30):
    rng = np.random.default_rng(n_times)
    weights = rng.uniform(0.1, 3, n) * (rng.random(n) < 0.85)
    return rng, survival_problem(n, n_times=n_times)[1], weights, rng.integers(3, size=n)


def losses(y, weights, strata, ties):
    loss = Cox(*y.T.copy(), strata, weights, ties == "efron")
    return loss, PartialLikelihood(y, weights, strata, ties)


@both_rules
@pytest.mark.parametrize("spread", [1, 30, 1e4])
def test_the_value_and_derivatives_are_exact_at_any_spread(n_times, ties, spread):
    rng, y, weights, strata = draw(n_times)
    loss, truth = losses(y, weights, strata, ties)
    eta, v = spread * rng.standard_normal(30), rng.standard_normal(30)
    value, gradient, _ = loss.at(np.where(weights > 0, eta, 1e300))
    assert value + loss.saturated == pytest.approx(truth.value(eta), rel=1e-12)
    np.testing.assert_allclose(gradient, truth.gradient(eta), atol=1e-10)
    product, root, _ = loss.second_order(eta, v, 1)
    # An event that is hardly expected at all is given a little curvature.
    added = np.maximum(1e-4 * truth.observed - (gradient + truth.observed), 0)
    np.testing.assert_allclose(product, truth.hessian(eta) @ v + added * v, atol=1e-9)
    slack = 1e-9 + added.sum() * np.ptp(v) ** 2
    assert root @ root == pytest.approx(v @ truth.hessian(eta) @ v, abs=slack)


@both_rules
def test_the_saturated_model_has_no_loss(n_times, ties):
    _, y, weights, strata = draw(n_times)
    loss, truth = losses(y, weights, strata, ties)
    eta = -100 * y[:, 0] + 50 * y[:, 1]
    assert loss.saturated == pytest.approx(truth.value(eta), abs=1e-9)


@both_rules
@pytest.mark.parametrize("scale", [0.1, 0.9, 0.999])
def test_the_gap_bounds_that_of_the_conjugate_and_is_of_its_order(n_times, ties, scale):
    rng, y, weights, strata = draw(n_times)
    loss, truth = losses(y, weights, strata, ties)
    eta = rng.standard_normal(30)
    dual = scale * truth.gradient(eta)
    tilted = minimize(
        lambda z: truth.value(z) - dual @ z, eta, jac=lambda z: truth.gradient(z) - dual, tol=1e-9
    )
    exact = truth.value(eta) - dual @ eta - tilted.fun
    assert exact <= loss.second_order(eta, eta, scale)[2] <= 20 * exact


def test_pairs_are_counted_as_by_two_loops(n_times):
    rng, y, weights, strata = draw(n_times, 200)
    (times, events), risks = y.T.copy(), rng.integers(20, size=200).astype(float)
    outlasts = (times[:, None] < times) | ((times[:, None] == times) & (events == 0))
    pairs = np.outer(weights * events, weights) * outlasts * (strata[:, None] == strata)
    expected = np.sum(pairs * (1 + np.sign(risks[:, None] - risks)) / 2), pairs.sum()
    assert count_pairs(times, events, strata, weights, risks) == pytest.approx(expected)
