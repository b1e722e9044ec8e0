"""The penalty objects: their maps against Clarabel, their derivatives, and their parameters."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cdlearn._kernels.penalties.groups import SparseGroup
from cdlearn._kernels.penalties.penalty import ElasticNet
from sklearn.base import clone

from cdlearn import penalties
from tests.support.composite import PENALTIES, every_penalty, penalty_at
from tests.support.convex import minimum

SIZE = 9
each_penalty = pytest.mark.parametrize("name", PENALTIES)


def test_every_class_is_tested():
    tested = {type(penalty).__name__ for penalty, _ in every_penalty(SIZE).values()}
    assert tested == set(penalties.__all__)


@each_penalty
@pytest.mark.parametrize(("spread", "step"), [(0.1, 0.02), (2, 0.5), (1, 30), (0, 1), (1, 0)])
def test_prox_is_the_minimiser(name, spread, step):
    penalty, formula = every_penalty(SIZE)[name]
    v = spread * np.random.default_rng(0).standard_normal(SIZE).round(1)
    v.flags.writeable, u = False, cp.Variable(SIZE)
    (value, constraints), w = formula(u), penalty.prox(v, step)
    best = minimum(step * value + cp.sum_squares(u - v) / 2, constraints)
    assert penalty.value(w) == pytest.approx(penalty_at(formula, w))
    assert step * penalty.value(w) + np.sum((w - v) ** 2) / 2 == pytest.approx(best, abs=1e-7)


@each_penalty
def test_jacobians_pass_finite_differences(name):
    term = every_penalty(SIZE)[name][0]._term(SIZE, 1.0)
    v, direction = np.random.default_rng(1).standard_normal((2, SIZE))
    jacobian = term.jacobian(v, 0.3, w := term.proximal(v, 0.3))
    expected = (term.proximal(v + 1e-7 * direction, 0.3) - w) / 1e-7
    np.testing.assert_allclose(jacobian.times(direction), expected, atol=1e-6)
    np.testing.assert_allclose(direction - jacobian.complement() @ direction, expected, atol=1e-6)


@pytest.mark.parametrize("name", [name for name in PENALTIES if "tv" not in name])
def test_each_coordinate_can_have_a_step_of_its_own(name):
    penalty, formula = every_penalty(SIZE)[name]
    term, u, step = penalty._term(SIZE, 1.0), cp.Variable(SIZE), np.logspace(-2, 1, SIZE)
    v, direction = np.random.default_rng(1).standard_normal((2, SIZE))
    (value, constraints), (w, z) = formula(u), term.split(v, step)
    best = minimum(value + cp.sum(cp.square(u - v) / (2 * step)), constraints)
    assert penalty_at(formula, w) + np.sum((w - v) ** 2 / step) / 2 == pytest.approx(best, 1e-6)
    np.testing.assert_allclose(w + step * z, v, atol=1e-12)
    expected = (term.proximal(v + 1e-7 * np.sqrt(step) * direction, step) - w) / (
        1e-7 * np.sqrt(step)
    )
    np.testing.assert_allclose(term.jacobian(v, step, w).times(direction), expected, atol=1e-5)


def smooth_models_penalty(name, u):
    """One with weights, scales and a strength of 0.7; its formula in u; and its constraints."""
    scales, weights = np.linspace(0.5, 2, SIZE), np.arange(1.0, SIZE + 1) / 4
    scaled, ridge = cp.multiply(scales, u), 0.5 * name.endswith("ridge")
    if name.startswith("groups"):
        term = SparseGroup(0.2, 0.6, ridge, weights[:3], np.arange(0, SIZE + 1, 3), scales)
        parts = [scaled[j : j + 3] for j in range(0, SIZE, 3)]
        norms = cp.hstack([0.6 * cp.norm2(x) + ridge * cp.sum_squares(x) / 2 for x in parts])
        value, constraints = 0.2 * cp.norm1(scaled) + weights[:3] @ norms, []
    else:
        box = np.full(SIZE, -0.3), np.resize([np.inf, 0.4], SIZE)
        term = ElasticNet(0.6, ridge, weights, False, box, scales)
        value = weights @ (0.6 * cp.abs(scaled) + ridge * cp.square(scaled) / 2)
        constraints = [u >= -0.3, u[1::2] <= 0.4]
    term.strength = 0.7
    return term, 0.7 * value, constraints


@pytest.mark.parametrize("name", ["boxed", "boxed_ridge", "groups", "groups_ridge"])
def test_the_smooth_models_penalties_act_on_whole_vectors(name):
    term, value, constraints = smooth_models_penalty(name, u := cp.Variable(SIZE))
    v, direction = 2 * np.random.default_rng(2).standard_normal((2, SIZE))
    w, z = term.split(v, step := np.logspace(-1, 0.5, SIZE))
    best = minimum(value + cp.sum(cp.square(u - v) / (2 * step)), constraints)
    assert term.value(w) + np.sum((w - v) ** 2 / step) / 2 == pytest.approx(best, 1e-6)
    np.testing.assert_allclose(w + step * z, v, atol=1e-12)
    moved = term.proximal(v + 1e-7 * np.sqrt(step) * direction, step)
    expected = (moved - w) / (1e-7 * np.sqrt(step))
    np.testing.assert_allclose(term.jacobian(v, step, w).times(direction), expected, atol=1e-5)
    factor, conjugate = term.dual(v, np.zeros(SIZE))
    assert 0 < factor <= 1 and (factor == 1) == name.endswith("ridge")
    assert conjugate == pytest.approx(-minimum(value - factor * v @ u, constraints), abs=1e-6)


@pytest.mark.parametrize("step", [1e-3, 1, 1e30])
def test_total_variation_meets_its_optimality_conditions(step):
    v = np.random.default_rng(0).standard_normal(5000).cumsum()
    w = penalties.TotalVariation().prox(v, step)
    flow, jumps = np.cumsum(w - v), np.sign(np.diff(w))
    assert abs(flow[-1]) < 1e-6
    assert np.abs(flow).max() <= step + 1e-7
    np.testing.assert_allclose(flow[:-1][jumps != 0], step * jumps[jumps != 0], atol=1e-7)


def test_a_far_point_lands_exactly_on_the_simplex():
    w = penalties.Simplex().prox(1e12 + np.array([0, 0.25, 0.5, -3]), 1)
    np.testing.assert_allclose(w, np.array([1, 4, 7, 0]) / 12, atol=1e-15)


@pytest.mark.parametrize(
    "penalty", [penalties.Box(0, np.inf, normal=1, total=1), penalties.AffineSet(np.ones(4), 1)]
)
def test_a_far_point_meets_the_equation_of_its_set(penalty):
    np.testing.assert_allclose(penalty.prox(np.full(4, 1e30), 1), 0.25)


def test_a_far_point_meets_an_affine_set_under_uneven_steps():
    rng = np.random.default_rng(0)
    matrix, v = rng.standard_normal((SIZE, SIZE)), 1e30 * rng.standard_normal(SIZE)
    term = penalties.AffineSet(matrix, matrix.sum(axis=1))._term(SIZE, 1.0)
    np.testing.assert_allclose(term.proximal(v, np.logspace(-3, 3, SIZE)), 1)


@pytest.mark.parametrize("name", PENALTIES[PENALTIES.index("simplex") :])
def test_a_set_is_infinite_outside(name):
    assert every_penalty(SIZE)[name][0].value(np.full(SIZE, 3.0)) == np.inf


@each_penalty
def test_a_penalty_clones_and_pickles(name):
    penalty, v = every_penalty(SIZE)[name][0], np.arange(SIZE) - 3.0
    expected, saved = penalty.prox(v, 0.5), pickle.dumps(penalty)
    assert b"cdlearn._" not in saved
    for twin in (clone(penalty), pickle.loads(saved)):
        np.testing.assert_array_equal(twin.prox(v, 0.5), expected)


@pytest.mark.parametrize(
    ("penalty", "cause"),
    [
        (penalties.NormPower(1.5), "power"),
        (penalties.GroupNorm([0, 1]), "groups"),
        (penalties.GroupNorm(weights=[1, 0, 1]), "weights"),
        (penalties.TotalVariation(2), "l1_ratio"),
        (penalties.Simplex(0), "mass"),
        (penalties.L1Ball(-1), "radius"),
        (penalties.L2Ball(np.nan), "radius"),
        (penalties.Box(1, 0), "empty"),
        (penalties.Box(np.inf, np.inf), "empty"),
        (penalties.Box(total=4), "empty"),
        (penalties.Box(0, np.inf, total=-1), "empty"),
        (penalties.Box(normal=0, total=1), "empty"),
        (penalties.Box([0, 0]), "lower"),
        (penalties.Box(upper="1"), "upper"),
        (penalties.Box(np.nan), "lower"),
        (penalties.Box(normal=[1, 2, 3]), "total"),
        (penalties.AffineSet([[1, 1]]), "matrix"),
        (penalties.AffineSet([[1, 1, 1]], [1, 2]), "values"),
        (penalties.AffineSet([[1, 1, 1], [2, 2, 2]], [1, 1]), "empty"),
    ],
)
def test_a_bad_parameter_is_named(penalty, cause):
    with pytest.raises(ValueError, match=cause):
        penalty.prox(np.ones(3), 1)


@pytest.mark.parametrize(
    ("v", "step"), [([], 1), ([[1.0]], 1), ([np.nan], 1), (["a"], 1), ([1j], 1), ([1.0], -1)]
)
def test_a_bad_argument_is_refused(v, step):
    with pytest.raises(ValueError, match=r"^(v|step) "):
        penalties.Simplex().prox(v, step)
