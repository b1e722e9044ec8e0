"""Composite objectives in NumPy and in CVXPY, sharing no code with the package."""

import cvxpy as cp
import numpy as np

from cdlearn import penalties

from .convex import minimum

LOSSES = ("squared_error", "absolute_error", "quantile", "chebyshev", "quartic")
QUANTILE = 0.8


def loss_of(name, r, weights):
    """A CVXPY expression, which has a `value` if r is an array."""
    share = weights / weights.sum()
    match name:
        case "squared_error":
            return share @ cp.square(r) / 2
        case "absolute_error":
            return share @ cp.abs(r)
        case "quantile":
            return share @ cp.maximum(QUANTILE * r, (QUANTILE - 1) * r)
        case "chebyshev":
            return cp.max(cp.abs(r[np.flatnonzero(weights)]))
    return share @ cp.power(r, 4) / 4


def every_penalty(p):
    """By name: the object, and a function of w that gives its value and its constraints."""
    labels, normal = np.arange(p) % 3, np.resize([1.0, -2.0, 0.0, 0.5], p)
    matrix = np.random.default_rng(0).standard_normal((2, p))
    matrix, values = np.vstack([matrix, matrix.sum(axis=0)]), np.array([1.0, -2.0, -1.0])

    def groups(w, weights):
        return sum(weight * cp.norm2(w[labels == g]) for g, weight in enumerate(weights))

    def variation(w):
        return cp.norm1(cp.diff(w))

    return {
        "l1": (penalties.L1(), lambda w: (cp.norm1(w), [])),
        "l2": (penalties.L2(), lambda w: (cp.sum_squares(w) / 2, [])),
        "l2_norm": (penalties.L2Norm(), lambda w: (cp.norm2(w), [])),
        "power": (penalties.NormPower(3), lambda w: (cp.power(cp.norm2(w), 3), [])),
        "groups": (
            penalties.GroupNorm(labels),
            lambda w: (groups(w, np.bincount(labels) ** 0.5), []),
        ),
        "sparse_groups": (
            penalties.GroupNorm(labels, l1_ratio=0.3, weights=[1, 2, 9]),
            lambda w: (0.3 * cp.norm1(w) + 0.7 * groups(w, [1, 2, 9]), []),
        ),
        "tv": (penalties.TotalVariation(), lambda w: (variation(w), [])),
        "sparse_tv": (
            penalties.TotalVariation(0.4),
            lambda w: (0.4 * cp.norm1(w) + 0.6 * variation(w), []),
        ),
        "simplex": (penalties.Simplex(2), lambda w: (0, [w >= 0, cp.sum(w) == 2])),
        "l1_ball": (penalties.L1Ball(1.5), lambda w: (0, [cp.norm1(w) <= 1.5])),
        "l2_ball": (penalties.L2Ball(1.2), lambda w: (0, [cp.norm2(w) <= 1.2])),
        "box": (penalties.Box(-0.1, 0.3), lambda w: (0, [w >= -0.1, w <= 0.3])),
        "cut_box": (
            penalties.Box(-0.2, 0.5, normal=normal, total=0.3),
            lambda w: (0, [w >= -0.2, w <= 0.5, normal @ w == 0.3]),
        ),
        "open_simplex": (
            penalties.Box(0, np.inf, total=1),
            lambda w: (0, [w >= 0, cp.sum(w) == 1]),
        ),
        "orthant": (penalties.Box(-np.inf, 0), lambda w: (0, [w <= 0])),
        "affine": (penalties.AffineSet(matrix, values), lambda w: (0, [matrix @ w == values])),
    }


PENALTIES = tuple(every_penalty(3))
WITHOUT_A_GAP = ("orthant", "affine")


def penalty_at(formula, w):
    """The penalty of an array, which must meet the constraints."""
    value, constraints = formula(cp.Constant(w))
    assert all(np.max(constraint.violation()) < 1e-9 for constraint in constraints)
    return float(getattr(value, "value", value))


def objective_at(model, formula, X, y, weights):
    misfit = loss_of(model.loss, y - X @ model.coef_ - model.intercept_, weights).value
    return float(misfit) + model.alpha * penalty_at(formula, model.coef_)


def optimum(model, formula, X, y, weights):
    w, b = cp.Variable(X.shape[1]), cp.Variable() if model.fit_intercept else 0
    value, constraints = formula(w)
    return minimum(loss_of(model.loss, y - X @ w - b, weights) + model.alpha * value, constraints)


def level_of(loss):
    """The parameter that only the quantile loss takes."""
    return {"quantile": QUANTILE} if loss == "quantile" else {}
