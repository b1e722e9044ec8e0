"""Cox's loss and the concordance for (start, stop] rows, against their definitions."""

import numpy as np
import pytest
from cdlearn._kernels.data.concordance import count_pairs
from cdlearn._kernels.losses.cox import Cox
from cdlearn._kernels.losses.cox_intervals import IntervalCox
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from cdlearn._kernels.losses.risk_sets import RiskSets
from tests.support.survival import PartialLikelihood, survival_problem, with_starts

both_rules = pytest.mark.parametrize("ties", ["breslow", "efron"])


def draw(n, n_times, n_strata):
    rng = np.random.default_rng(n_times)
    y = with_starts(survival_problem(n, n_times=n_times)[1])
    return rng, y, rng.uniform(0.1, 3, n) * (rng.random(n) < 0.85), rng.integers(n_strata, size=n)


def losses(y, weights, strata, ties):
    loss = IntervalCox(*y.T.copy(), strata, weights, ties == "efron")
    return loss, PartialLikelihood(y, weights, strata, ties)


@both_rules
@pytest.mark.parametrize("shape", [(30, 1, 2), (30, 6, 3), (400, 400, 1), (400, 100, 3)], ids=str)
@pytest.mark.parametrize("spread", [1, 30, 1e4])
def test_the_value_and_derivatives_are_exact_at_any_spread(shape, ties, spread):
    rng, y, weights, strata = draw(*shape)
    loss, truth = losses(y, weights, strata, ties)
    eta, v = spread * rng.standard_normal(len(y)), rng.standard_normal((2, len(y)))
    value, gradient, _ = loss.at(np.where(weights > 0, eta, 1e300))
    assert value + loss.saturated == pytest.approx(truth.value(eta), rel=1e-12)
    assert_allclose(gradient, truth.gradient(eta), atol=1e-9)
    assert_allclose(loss.hessian_products(eta, v), v @ truth.hessian(eta), atol=1e-8)
    assert loss.saturated == pytest.approx(truth.value(y @ [0, -100, 50]), abs=1e-7)


@pytest.mark.parametrize("huge", [40, 700, 1e5])
def test_a_row_of_huge_risk_leaves_nothing_behind(huge):
    rng, y, weights, strata = draw(200, 200, 1)
    eta = rng.standard_normal(200)
    y[:5], weights[:5], eta[:5] = [80, 120, 0], 1, huge
    loss, truth = losses(y, weights, strata, "breslow")
    is_apart = (y[:, 1] <= 80) | (y[:, 0] >= 120)
    assert_allclose(loss.at(eta)[1][is_apart], truth.gradient(eta)[is_apart], rtol=0, atol=1e-13)


@both_rules
@pytest.mark.parametrize("has_starts", [False, True])
def test_score_residuals_are_the_scores_slopes_in_the_weights(ties, has_starts):
    rng, y, weights, strata = draw(30, 6, 2)
    y, (eta, x) = y[:, 1 - has_starts :], rng.standard_normal((2, 30))
    loss = (IntervalCox if has_starts else Cox)(*y.T.copy(), strata, weights, ties == "efron")

    def score(change):
        return -x @ PartialLikelihood(y, weights * (1 + change), strata, ties).gradient(eta)

    slopes = [(score(step) - score(-step)) / 2e-6 for step in 1e-6 * np.eye(30)]
    assert_allclose(weights * loss.score_residuals(eta, x[None])[0], slopes, atol=1e-7)


@both_rules
@pytest.mark.parametrize("n_times", [4, 30])
@pytest.mark.parametrize("scale", [0.1, 0.9, 0.999])
def test_the_gap_bounds_that_of_the_conjugate_and_falls_as_fast(n_times, ties, scale):
    rng, y, weights, strata = draw(30, n_times, 2)
    loss, truth = losses(y, weights, strata, ties)
    eta = rng.standard_normal(30)
    dual = scale * truth.gradient(eta)
    tilted = minimize(
        lambda z: truth.value(z) - dual @ z, eta, jac=lambda z: truth.gradient(z) - dual, tol=1e-9
    )
    exact = truth.value(eta) - dual @ eta - tilted.fun
    assert exact <= loss.gap_at(eta, scale) <= 50 * exact


@pytest.mark.parametrize("n", [1000, 50_000])
def test_the_graph_grows_only_as_the_rows_do(n):
    rng = np.random.default_rng(0)
    stops, lengths = rng.random(n), float(n) ** -rng.random(n)
    sets = RiskSets(stops - lengths, stops, np.ones(n), np.zeros(n, int), np.ones(n))
    assert len(sets.edges()[0]) < 16 * n


@pytest.mark.parametrize("n_times", [4, 100])
def test_pairs_are_counted_as_by_two_loops(n_times):
    rng, y, weights, strata = draw(200, n_times, 3)
    (starts, stops, events), risks = y.T.copy(), rng.integers(20, size=200).astype(float)
    time = stops[:, None]
    outlasts = (starts < time) & ((time < stops) | ((time == stops) & (events == 0)))
    pairs = np.outer(weights * events, weights) * outlasts * (strata[:, None] == strata)
    expected = np.sum(pairs * (1 + np.sign(risks[:, None] - risks)) / 2), pairs.sum()
    assert count_pairs(stops, events, strata, weights, risks, starts) == pytest.approx(expected)
